"""The slowest eigenvalues of a finite chain: a matrix, or a model whose queues all have limits."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import takewhile

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.route.loop import Query
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.graph.potential import periods
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.solvers.spectral.spectrum import slowest_modes
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.truncation.region import box_states
from sparsenet.truncation.space import StateSpace

EDGE = "rates far out"  # the method of the mode that stands for the edge of a continuous spectrum
PERIODIC = Mode(-2 + 0j, 0.0, "exact")  # stands for the eigenvalues of P that have the modulus 1


@dataclass(eq=False)
class Spectrum:
    """The slowest nonzero eigenvalues of Q, or of P - I, found on so many `states`.

    modes:       slowest first. The last may be the edge of the continuous spectrum.
    subdominant: in discrete time, the one that has the greatest modulus as an eigenvalue of P.
    period:      the greatest period of a closed class; 1 in continuous time.
    is_cut_short: whether it may have fewer modes than were asked for, though there are more.
    """

    modes: list[Mode]
    subdominant: Mode | None
    period: int
    states: int
    is_cut_short: bool = False

    @property
    def edge(self) -> Mode | None:
        return next((mode for mode in self.modes if mode.method == EDGE), None)

    def accurate_modes(self, tol: float) -> list[Mode]:
        """The leading modes with the relative error `tol`; the first must have it in its decay. An
        edge at 0 can have no relative error."""
        if self.edge and not self.edge.decay:
            return [self.edge]
        if self.modes and not self.modes[0].error <= tol * self.modes[0].decay:
            return []
        return list(takewhile(lambda mode: mode.error <= tol * abs(mode.value), self.modes))

    def has_absolute_gap(self, tol: float) -> bool:
        """Whether 1 - |the subdominant eigenvalue|, if there is one, has the relative error."""
        mode = self.subdominant
        return mode is None or mode.error <= tol * max(mode.modulus_gap, 0)


def spectrum_of(chain: FiniteChain, count: int, tol: float) -> Spectrum:
    """Up to `count` eigenvalues of a finite chain. Collective."""
    period = period_of(chain)
    modes, subdominant = slowest_modes(
        ordering.improved(chain.rates)[1],
        count,
        tol,
        with_subdominant=chain.is_discrete and period == 1,
    )
    return Spectrum(modes, PERIODIC if period > 1 else subdominant, period, chain.size)


def period_of(chain: FiniteChain) -> int:
    """The greatest period of a closed class; 1 in continuous time. Collective."""
    if chain.loops is None:
        return 1
    classified = Classified.of(chain.rates)
    return max(periods(chain.rates, classified.label, classified.is_root, chain.loops), default=1)


@dataclass(frozen=True)
class FiniteSpectrum(Query[Spectrum]):
    """Up to `count` eigenvalues of a source that has finitely many states."""

    count: int

    def first_states(self, space: StateSpace) -> StateSet:
        return box_states(space, space.capped.ceiling)

    def truncate(self, space: StateSpace, states: StateSet) -> TruncatedChain:
        """Customers past the user's caps are dropped."""
        return space.assemble(states)

    def solve(self, chain: FiniteChain, tolerance: Tolerance, last: Spectrum | None) -> Spectrum:
        return spectrum_of(chain, self.count, tolerance.tol)

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: Spectrum, tolerance: Tolerance
    ) -> None:
        return None

    def out_of_reach(self, last: Spectrum | None, cause: TooManyStatesError) -> Spectrum:
        raise TooManyStatesError(
            f"the model has too many states. Use a smaller {option('max_queue')}, or "
            f"{option('max_states')} to go on"
        ) from None
