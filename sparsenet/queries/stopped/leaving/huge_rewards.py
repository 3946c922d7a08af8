"""Truncations that stop short of the states where a reward passes the range of a double."""

import math
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.options import option
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.solvers.functionals.absorption import anywhere
from sparsenet.sources.functions import ModelFunction
from sparsenet.truncation.space import StateSpace

_GREATEST = 1e220  # a greater reward would magnify the mass that underflows into an error


@dataclass(eq=False)
class RewardCut:
    """Cuts back the sets of states of one query in turn. Every method is collective.

    is_cut: whether the present set was cut back.
    """

    reward: ModelFunction
    is_cut: bool = False
    _escaped: float = math.inf  # the chance of leaving the last set that was cut back

    def states(self, space: StateSpace, states: StateSet, from_size: float = _GREATEST) -> StateSet:
        """Those with a moderate reward, if some have one of at least this size."""
        sizes = np.abs(self.reward.on_states(states))
        limit = _GREATEST * max(abs(self.reward.at_state(space.start)), 1.0)
        # With no large value on the way there, an infinite one is a fault in the formula.
        is_large = np.isfinite(sizes) & (sizes > math.sqrt(limit))
        is_huge = sizes >= max(limit, from_size)
        self.is_cut = all(space.comm.max(int(own.any())) for own in (is_large, is_huge))
        return states.subset(~(sizes >= limit)) if self.is_cut else states

    def require_finite_exits(self, chain: TruncatedChain) -> None:
        """Raise ConvergenceError if the cut hides how large the reward is beyond the states."""
        if self.is_cut and anywhere(chain, np.isinf(self.reward.at(*chain.exits.targets))):
            raise _too_great()

    def require_progress(self, escaped: float) -> None:
        """For a set that falls short. Raises ConvergenceError if the cut keeps it from helping."""
        if self.is_cut and escaped >= self._escaped / 2:
            raise _too_great()
        self._escaped = escaped if self.is_cut else math.inf


def _too_great() -> ConvergenceError:
    return ConvergenceError(
        f"the mean depends on states whose reward is over {_GREATEST:g}, and may be infinite; "
        f"give {option('max_queue')} for a finite box"
    )
