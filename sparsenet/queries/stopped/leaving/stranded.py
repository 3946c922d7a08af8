"""States that a path may visit, and from which no path within the set reaches the target."""

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.options import option
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.queries.stopped.arrival import Arrival
from sparsenet.solvers.functionals.absorption import anywhere, leading_to

_MOST_ROUNDS = 4  # of growth for the sake of the same states


class Stranded:
    """Tells the states that a face of the set has cut off from those that are stranded for good.

    The second kind make the mean time infinite, however rare they are. Only the first kind find a
    way to the target once the set has grown around them.
    """

    def __init__(self) -> None:
        self.rounds = 0
        self._before: tuple[StateSet, Floats] | None = None

    def doubted(self, chain: TruncatedChain, answer: Arrival) -> Mask | None:
        """The stranded states, around which the set must grow; None if there are none, or if those
        that it last grew for have found their way. Collective.

        Raises ConvergenceError if they do not.
        """
        is_visited = answer.rearranged.back(answer.hitting.occupation.running)
        is_stranded = is_visited & ~leading_to(chain, answer.target)
        is_still = is_stranded
        if self._before:
            is_still = is_stranded & (chain.states.carry(*self._before)[0] > 0)
        if not anywhere(chain, is_still):
            return None
        self._before = (chain.states, 1.0 * is_still)
        self.rounds += 1
        if self.rounds > _MOST_ROUNDS:
            raise ConvergenceError(
                "some paths enter states from which no way to the target was found, so the mean "
                f"time may be infinite. Use {option('max_queue')} for a finite box"
            )
        return is_stranded
