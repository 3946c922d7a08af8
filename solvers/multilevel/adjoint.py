"""Mean hitting times, to about one digit in each equation: BiCGStab with the transposed W-cycle."""

import numpy as np

from sparsenet.core import progress
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.rows import RowBlock
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.multilevel.aggregation import aggregate
from sparsenet.solvers.multilevel.cycle import DENSE, CoarseGrid, CoarsestLevel, CycleOptions, Level
from sparsenet.solvers.multilevel.linearized import sweeps
from sparsenet.solvers.multilevel.smoothing import gauss_seidel

_MOST_CYCLES, _PATIENCE = 120, 24
_FLAT = 1e-6  # of the greatest probability: below it, states weigh about the same
_OVER_CORRECTION = 1.45
_SLACK = 0.5  # of each equation


def hitting_times(balance: Balance, rates: RowBlock, x: Floats, target: int) -> Floats:
    """h with h[target] = 0, and Q h within 1/2 of -1 elsewhere. x is about the stationary
    distribution, and `rates` the transpose of the inflow. Collective.

    The system is kept singular, as the cycle has it: the target's row takes what the others give.
    """
    x, comm, is_target = balance.normalized(x), balance.comm, rates.numbers == target
    # Far out, x is so steep that an aggregate would stand for its likeliest state alone.
    weights = balance.inflow.with_ghosts(x + _FLAT * comm.max(float(x.max(initial=0))))
    with np.errstate(all="ignore"):
        gauss_seidel(balance.inflow, balance.exit, weights, (True, False))
        top = _Transposed(Level(balance.inflow, balance.exit), rates, weights, 3)
        h = _bicgstab(top, 1 - is_target / x, ~is_target)
    return h - comm.sum(float(h[is_target].sum()))


class _Transposed:
    """A level with the equations (exit - rates) h = right, and those that are lumped from it."""

    def __init__(self, level: Level, rates: RowBlock, weights: Floats, pairings: int) -> None:
        level.inflow.halo.update(weights)
        self.coarse = CoarseGrid(level, aggregate(level.inflow, weights, pairings))
        mass, below = self.coarse.lump(level.inflow, weights), self.coarse.level
        self.rates, self.exit = rates, level.exit[: rates.owned]
        self.group = self.coarse.aggregates.group[: rates.owned]
        self.shares = weights[: rates.owned] / self.coarse.mass[self.group]
        self.below: CoarsestLevel | _Transposed
        if isinstance(below, CoarsestLevel):
            below.cycle(mass.copy(), CycleOptions(0.0, False, np.inf))
            self.below = below
        else:
            self.below = _Transposed(
                below, below.inflow.transpose(), mass.copy(), 2 + (below.density >= DENSE)
            )

    def multiply(self, h: Floats) -> Floats:
        return self.exit * h - self.rates.multiply(h)

    def cycle(self, right: Floats, visits: int = 1) -> Floats:
        rates, h = self.rates, np.zeros(self.rates.width)
        for visit in range(visits):
            left = right - self.multiply(h[: rates.owned]) if visit else right
            lumped = np.bincount(
                self.group, self.shares * left, self.coarse.aggregates.inflow.owned
            )
            change = _OVER_CORRECTION * self._solve_below(lumped.astype(float))
            h[: rates.owned] += change[self.group]
            rates.halo.update(h)
            sweeps(rates.indptr, rates.columns, rates.values, self.exit, right, h)
        return h[: rates.owned]

    def _solve_below(self, right: Floats) -> Floats:
        rows, below = self.coarse.aggregates.inflow, self.below
        whole = rows.comm.concatenate(right) if self.coarse.gathered else right
        if isinstance(below, CoarsestLevel):
            h = whole @ below.inverse()
        else:
            h = below.cycle(whole, self.coarse.visits)
        return h[rows.first : rows.first + rows.owned] if self.coarse.gathered else h


def _bicgstab(system: _Transposed, right: Floats, counts: Floats) -> Floats:
    """Van der Vorst's method, until the residual is within the slack wherever it `counts`."""
    comm, sizes = system.rates.comm, list[float]()

    def dot(a: Floats, b: Floats) -> float:
        return np.float64(comm.sum(float(a @ b)))

    def is_solved(residual: Floats) -> bool:
        sizes.append(
            comm.max(float(np.nan_to_num(np.abs(residual) * counts, nan=np.inf).max(initial=0)))
        )
        progress.report(f"proving, cycle {len(sizes)}")
        is_stalled = len(sizes) > 2 * _PATIENCE and not 2 * min(sizes[-_PATIENCE:]) < min(
            sizes[_PATIENCE // 2 : -_PATIENCE]
        )
        if is_stalled or len(sizes) > _MOST_CYCLES or sizes[-1] == np.inf:
            raise ConvergenceError("the hitting times did not converge")
        return sizes[-1] <= _SLACK

    h, residual = np.zeros(len(right)), right.copy()
    shadow = np.random.default_rng(system.rates.first).random(len(right))
    direction, rho = residual.copy(), dot(shadow, residual)
    while True:
        image = system.multiply(step := system.cycle(direction))
        alpha = rho / dot(shadow, image)
        h += alpha * step
        residual -= alpha * image
        if is_solved(residual):
            return h
        second = system.multiply(step := system.cycle(residual))
        omega = dot(second, residual) / dot(second, second)
        h += omega * step
        residual -= omega * second
        if is_solved(residual):
            return h
        before, rho = rho, dot(shadow, residual)
        direction = residual + (rho / before) * (alpha / omega) * (direction - omega * image)
