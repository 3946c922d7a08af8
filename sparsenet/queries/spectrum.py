"""The states for the slowest modes: a box so large that a larger one does not change them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.long_run.truncated.estimator import ErrorEstimator
from sparsenet.queries.long_run.truncated.other_modes import find_other_modes
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.solvers.spectral.spectrum import slowest_modes
from sparsenet.truncation import growth
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.region import box_states
from sparsenet.truncation.space import StateSpace

_MOST_STATES = 300_000  # of a box that is still growing, unless the user sets a limit
_HELD = 1e-4  # the truncation error of a box that holds the mass


def truncated_modes(
    space: StateSpace,
    count: int,
    tol: float,
    suffice: Callable[[list[Mode]], bool],
) -> tuple[list[Mode], TruncatedChain]:
    """The modes, with the change from the last box in each error; and its chain. Collective."""
    limited = space.capped
    search = _Search(space, count, tol, suffice)
    near = space.irregular_lengths + space.corner.sum() + 8
    try:
        growth.grow(
            limited,
            box_states(space, np.where(limited.ceiling < UNLIMITED, limited.ceiling, near)),
            search.attempt,
        )
    except TooManyStatesError:
        so_far = f"; the last box had {search.modes[0].decay:.4g}" if search.modes else ""
        raise TooManyStatesError(
            f"the gap does not settle within {min(space.run.most_states, search.most):,} "
            f"states{so_far}. Use "
            f"{option('max_queue')} for that of a finite box, a larger {option('tol')}, or "
            f"{option('max_states')} to go on"
        ) from None
    return search.modes, search.chain


class _Search:
    def __init__(
        self,
        space: StateSpace,
        count: int,
        tol: float,
        suffice: Callable[[list[Mode]], bool],
    ) -> None:
        self.space = space
        self.count = count
        self.tol = tol
        self.suffice = suffice
        self.limited = space.capped
        self.has_scouted = False
        self.estimator = ErrorEstimator(space, Tolerance(_HELD, prove=False))
        self.modes = list[Mode]()
        self.wells = list[np.ndarray]()
        self.most = space.run.most_states if space.run.is_limit_chosen else _MOST_STATES

    def attempt(self, states: StateSet, _: object) -> Shortfall | None:
        self.chain, last = (chain := self.space.assemble(states)), self.modes
        self.modes = slowest_modes(chain.rates, self.count, self.tol / 4, with_subdominant=False)[0]
        if not self.estimator.is_open(chain):
            return None
        pairs = zip(self.modes, last, strict=False)
        moved = [replace(a, error=a.error + abs(a.value - b.value)) for a, b in pairs]
        if self.suffice(moved) and self._holds_the_mass(chain):
            self.modes = moved
            return None
        # A slow mode can live where there is next to no mass, so every state costs the same.
        costs = Costs(
            states,
            np.ones(len(states.keys)),
            chain.exits.lengths,
            np.ones(len(chain.exits.rate)),
            0.0,
        )
        excess = moved[0].error / (self.tol * moved[0].decay) if moved else math.inf
        high = np.max([states.lattice.caps, *(1.25 * well[1] + 8 for well in self.wells)], axis=0)
        kept = np.minimum([0 * high, high], self.limited.ceiling)
        growth = min(2.0 ** (~self.limited.is_narrow).sum(), 8)
        return Shortfall(costs, excess, self.space.start, kept, True, True, growth, self.most)

    def _holds_the_mass(self, chain: TruncatedChain) -> bool:
        """Until it does, the gap may be the environment's in every box, or that of one well."""
        stage = self.estimator.solver.solve(
            chain, self.estimator.solver.classify(chain), 1e-8, None
        )
        if self.estimator.errors_of(stage).truncation > _HELD:
            return False
        if self.space.model.has_formulas and not self.has_scouted:
            self.has_scouted = True
            self.wells = (
                find_other_modes(self.limited, self.estimator.prover, stage, is_settled=True) or []
            )
        return all((well[1] <= stage.states.extent).all() for well in self.wells)
