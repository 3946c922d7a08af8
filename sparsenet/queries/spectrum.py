"""The slowest eigenvalues of a chain; for a model, on a box so large that they no longer move."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.long_run.truncated.estimator import ErrorEstimator
from sparsenet.queries.long_run.truncated.other_modes import find_other_modes
from sparsenet.route.loop import Query
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.graph.potential import periods
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.solvers.spectral.spectrum import slowest_modes
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.theory.overload import check_stable
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.probes import Well
from sparsenet.truncation.region import box_states
from sparsenet.truncation.space import StateSpace

_MOST_STATES = 300_000  # of a box that is still growing, unless the user sets a limit
_HELD = 1e-4  # the truncation error of a box that holds the stationary mass
_MARGIN = 8  # customers, by which a box reaches past the start
_MOST_GROWTH = 8  # the factor on the number of states, from one box to the next
_SOLVER_SHARE = 0.25  # of the tolerance, on a model; the rest is for the truncation


@dataclass(eq=False)
class Spectrum:
    """The slowest nonzero eigenvalues of Q, or of P - I, on so many `states`.

    modes:       slowest first.
    subdominant: in discrete time, the one that has the greatest modulus as an eigenvalue of P.
    period:      the greatest period of a closed class; 1 in continuous time.
    """

    modes: list[Mode]
    subdominant: Mode | None
    period: int
    states: int

    def accurate_modes(self, tol: float) -> list[Mode]:
        """The leading modes with the relative error `tol`; the first must have it in its decay."""
        if self.modes and self.modes[0].error > tol * self.modes[0].decay:
            return []
        return list(takewhile(lambda mode: mode.error <= tol * abs(mode.value), self.modes))

    def has_absolute_gap(self, tol: float) -> bool:
        """Whether 1 - |the subdominant eigenvalue|, if there is one, has the relative error."""
        mode = self.subdominant
        return mode is None or mode.error <= tol * max(mode.modulus_gap, 0)

    def compared_with(self, smaller: Spectrum) -> Spectrum:
        """The spectrum, with how far each eigenvalue is from a smaller box's added to its error."""
        modes = [
            replace(new, error=new.error + abs(new.value - old.value))
            for new, old in zip(self.modes, smaller.modes, strict=False)
        ]
        subdominant = self.subdominant
        if subdominant and smaller.subdominant:
            moved = abs(subdominant.modulus_gap - smaller.subdominant.modulus_gap)
            subdominant = replace(subdominant, error=subdominant.error + moved)
        return replace(self, modes=modes, subdominant=subdominant)


class SlowestModes(Query[Spectrum]):
    """Up to `count` eigenvalues. A model's box grows until the first `needed` have settled."""

    def __init__(self, count: int, needed: int) -> None:
        self.count = count
        self.needed = needed
        self.solver_share = 1.0
        self.previous: Spectrum | None = None
        self.wells: list[Well] | None = None  # the far modes, once they have been looked for

    def first_states(self, space: StateSpace) -> StateSet:
        """A box with the whole range of each limited queue, and a little of each other."""
        if not space.caps:
            check_stable(space.model, space.start, space.structure)
        self.solver_share = _SOLVER_SHARE
        self.estimator = ErrorEstimator(space, Tolerance(_HELD, prove=False))
        self.most_states = space.run.most_states
        if not space.run.is_limit_chosen:
            self.most_states = min(self.most_states, _MOST_STATES)
        ceiling = space.capped.ceiling
        near = space.irregular_lengths + space.corner.sum() + _MARGIN
        return box_states(space, np.where(ceiling < UNLIMITED, ceiling, near))

    def truncate(self, space: StateSpace, states: StateSet) -> TruncatedChain:
        """Customers past a cap are dropped: a boundary that absorbs would add a slow mode."""
        return space.assemble(states)

    def solve(self, chain: FiniteChain, tolerance: Tolerance, last: Spectrum | None) -> Spectrum:
        self.previous = last
        order, rates = ordering.improved(chain.rates)
        period = 1 if chain.loops is None else _period(rates, order.forward(chain.loops))
        modes, subdominant = slowest_modes(
            rates,
            self.count,
            self.solver_share * tolerance.tol,
            with_subdominant=chain.is_discrete and period == 1,
        )
        if period > 1:  # P has an eigenvalue of modulus 1, for which -1 stands
            subdominant = Mode(-2 + 0j, 0.0, "exact")
        return Spectrum(modes, subdominant, period, chain.size)

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: Spectrum, tolerance: Tolerance
    ) -> Shortfall | None:
        """None once the eigenvalues agree with those of the last box. Their errors in `answer`
        then include the difference."""
        if not self.estimator.is_open(chain):
            return None
        tol = tolerance.tol
        excess = math.inf
        if self.previous:
            moved = answer.compared_with(self.previous)
            has_settled = len(moved.accurate_modes(tol)) >= self.needed
            if has_settled and moved.has_absolute_gap(tol) and self._holds_the_mass(space, chain):
                answer.modes = moved.modes
                answer.subdominant = moved.subdominant
                return None
            if moved.modes:
                excess = moved.modes[0].error / (tol * moved.modes[0].decay)
        return self._larger_box(space.capped, chain, excess)

    def _larger_box(self, space: StateSpace, chain: TruncatedChain, excess: float) -> Shortfall:
        """A slow mode can live where there is next to no mass, so every state costs the same."""
        states = chain.states
        exits = chain.exits
        costs = Costs(states, np.ones(len(states.keys)), exits.lengths, np.ones(len(exits.rate)), 0)
        past_wells = (well.corner for well in self.wells or ())
        corner = np.minimum(
            np.vstack([states.lattice.caps, *past_wells]).max(axis=0), space.ceiling
        )
        return Shortfall(
            costs,
            excess,
            space.start,
            kept=np.array([np.zeros_like(corner), corner]),
            is_box=True,
            drops=True,
            growth=min(2.0 ** (~space.is_narrow).sum(), _MOST_GROWTH),
            most=self.most_states,
        )

    def _holds_the_mass(self, space: StateSpace, chain: TruncatedChain) -> bool:
        """Until a box does, its gap may be that of the environment, or of one mode among several,
        and so may stand still as the box grows."""
        solver = self.estimator.solver
        stage = solver.solve(chain, solver.classify(chain), 1e-8, None)
        if self.estimator.errors_of(stage).truncation > _HELD:
            return False
        if space.model.has_formulas and self.wells is None:
            prover = self.estimator.prover
            self.wells = find_other_modes(space.capped, prover, stage, is_settled=True) or []
        return all((well.high <= stage.states.extent).all() for well in self.wells or ())

    def out_of_reach(self, last: Spectrum | None, cause: TooManyStatesError) -> Spectrum:
        if last is None:
            raise TooManyStatesError(
                f"even the first box has more than {self.estimator.space.run.limit}. Use a smaller "
                f"{option('max_queue')}, or {option('max_states')} to go on"
            ) from None
        so_far = f"; the last box had {last.modes[0].decay:.4g}" if last.modes else ""
        raise TooManyStatesError(
            f"the gap does not settle within {self.most_states:,} states{so_far}. Use "
            f"{option('max_queue')} for that of a finite box, a larger {option('tol')}, or "
            f"{option('max_states')} to go on"
        ) from None


def _period(rates: RowBlock, loops: Floats) -> int:
    """The greatest period of a closed class."""
    chain = Classified.of(rates)
    return max(periods(rates, chain.label, chain.is_root, loops), default=1)
