"""The chance of reaching a set of states, and the mean time, from every state at once."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.functionals.costs import Costs
from sparsenet.solvers.functionals.hitting import LEAST_CHANCE
from sparsenet.solvers.graph.classes import reach_from


class FromEveryState:
    """With N the inverse of -Q on the undecided states and r the rates into the target, the chance
    is p = N r, and the mean time on the paths that arrive is N p / p (Kemeny and Snell, 1960).

    Whether a chance is 0 or 1 is read from the graph. Everything is collective.
    """

    def __init__(self, rates: RowBlock, target: Mask, tol: float, method: str) -> None:
        self.rates = rates
        inflow = rates.transpose()
        self.is_open = reach_from(inflow, target) & ~target
        is_dead = ~self.is_open & ~target
        self.is_certain = target.copy()
        inner = rates.restrict(self.is_open)
        lost = rates.multiply(1.0 * is_dead)[self.is_open]
        self.costs = Costs(
            inner, rates.multiply(1.0 * ~self.is_open)[self.is_open], tol / 4, method
        )
        self.is_certain[self.is_open] = ~reach_from(self.costs.inflow, lost > 0)
        is_doubtful = rates.comm.max(int((self.is_open & ~self.is_certain).any()))
        chance = self.chance_of(target) if is_doubtful else np.zeros(rates.owned)
        self.probability = np.where(self.is_certain, 1.0, chance)
        is_known = self.probability >= LEAST_CHANCE
        self.too_rare = rates.comm.sum(int((self.is_open & ~is_known).sum()))
        with np.errstate(all="ignore"):
            given_hit = self._accrued(self.probability) / self.probability
        self.given_hit = np.where(is_known, given_hit, np.nan)
        self.mean_time = np.where(self.is_certain, self.given_hit, np.inf)

    @property
    def error(self) -> float:
        """Relative, of each value so far."""
        return 4 * self.costs.error

    def chance_of(self, part: Mask) -> Floats:
        """That the target is first met in this `part` of it."""
        return np.minimum(self._accrued(self.rates.multiply(1.0 * part)) + part, 1.0)

    def reward(self, f: Floats) -> Floats:
        """The mean total until the target; infinite where that may never be reached."""
        gain, loss = (self._accrued(np.maximum(sign * f, 0)) for sign in (1, -1))
        return np.where(self.is_certain, gain - loss, np.inf)

    def _accrued(self, f: Floats) -> Floats:
        found = np.zeros(self.rates.owned)
        found[self.is_open] = self.costs.solve(f[self.is_open])
        return found
