"""The law of a chain after an exponential time, by elimination with no subtraction."""

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers import elimination
from sparsenet.solvers.linear.subgenerator import Factors

MOST_WORK = 3e11  # multiplications of one elimination: about a minute


class Resolvent:
    """(I - h M)^-1, where M is the transpose of a sub-generator and h is the `mean` of the time.

    Each entry of a result has the relative `error`, however large h is beside the chain's own
    times. Raises ConvergenceError if the elimination would take over `work` multiplications. Every
    method is collective.
    """

    def __init__(self, forward: Metzler, mean: float, work: float = MOST_WORK) -> None:
        if forward.leak is None:
            raise ConvergenceError("the rounding of the rates would hide what happens so late")
        self.inflow = forward.off
        self.mean = mean
        # A state that is never left needs no elimination, and might widen the band to all states.
        self.is_moving = forward.diagonal < 0
        rates = forward.off.transpose()
        outflow = (rates.multiply(1.0 * ~self.is_moving) + forward.leak)[self.is_moving] + 1 / mean
        rates = rates.restrict(self.is_moving)
        try:
            banded = Factors.of(rates, outflow)
            self.factors = banded or elimination.Elimination(rates, outflow, work)
        except ConvergenceError as cause:
            raise ConvergenceError(
                f"so late a time needs the chain to be eliminated, but {cause}; use earlier times"
            ) from None
        self.error = self.factors.error

    def apply(self, x: Floats) -> Floats:
        """The law after that time, from the law x >= 0."""
        times = np.zeros(len(x))
        times[self.is_moving] = self.factors.solve(x[self.is_moving], left=True)
        return np.where(self.is_moving, times / self.mean, x + self.inflow.multiply(times))
