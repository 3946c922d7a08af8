"""One multiplicative W-cycle of multilevel aggregation (after Horton and Leutenegger, 1994).

The iterate x lumps the chain: the rate from aggregate I to J is the flux from I to J under x, over
the mass of I. That chain is solved roughly, by the same cycle, and each aggregate of x is scaled to
its new mass. Smoothing then mends the shape within the aggregates.

Each coarse chain is lumped anew with the current iterate. Nothing is subtracted, so entries stay
positive and rare states keep their digits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Index, Mask, kernel, summing_kernel
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.solvers import gth
from sparsenet.solvers.balance import FLOOR
from sparsenet.solvers.multilevel.aggregation import Aggregates, aggregate
from sparsenet.solvers.multilevel.smoothing import IncompleteLU, gauss_seidel

DENSE = 12  # entries in a row, from which a coarse level takes larger aggregates
_IN_CACHE = 100_000  # states, below which a second step of smoothing costs little
# A state is in a valley if its flux is under this share of the greatest in its aggregate.
_VALLEY = 1e-8
_DIRECT_BELOW = 128  # a level with no more states is solved by elimination
_SHARED_FROM = 50_000  # entries for each rank, with which a small level is worth the messages
_LEAST_SHRINK = 1.02  # aggregation is stuck if it cuts the states by less than this factor
# The factor by which the levels must have shrunk for a second visit to pay.
_SHRINK_FOR_TWO_VISITS = 2.5


class CycleOptions(NamedTuple):
    """One way to run a cycle.

    over_correction: the share by which a coarse correction is stretched.
    is_cautious:     small aggregates, and Gauss-Seidel both ways before each correction too.
    step_limit:      the greatest factor of a correction. Where a wave passes through an aggregate,
                     the lumped chain can take it for a trap, and the cycles swing wildly.
    damping:         the share of each old value that Gauss-Seidel keeps.
    softens:         whether a stencil's coarse chains lose the diffusion that lumping adds.
    """

    over_correction: float
    is_cautious: bool
    step_limit: float
    damping: float = 0.0
    softens: bool = False


def visits_after(shrink: float) -> tuple[int, float]:
    """How often to visit a level that is `shrink` times smaller than the last one that is visited
    twice; and the `shrink` to hand down to the next."""
    return (2, 1.0) if shrink >= _SHRINK_FOR_TWO_VISITS else (1, shrink)


class Level:
    """A chain of the hierarchy. Its coarser levels are built during its first cycle."""

    def __init__(self, inflow: RowBlock, exit: Floats, shrink: float = 1.0) -> None:
        """`shrink` is how much smaller it is than the last level that is visited twice."""
        self.inflow = inflow
        self.exit = exit
        self.shrink = shrink
        self.density = inflow.comm.sum(len(inflow.columns)) / inflow.size
        self.coarse: CoarseGrid | None = None
        self.weights: Floats = np.empty(0)  # those of the last lumping

    def forget(self, below: int) -> None:
        """Have the levels with fewer than `below` states choose their aggregates again."""
        if self.inflow.size < below:
            self.coarse = None
        elif self.coarse is not None and isinstance(self.coarse.level, Level):
            self.coarse.level.forget(below)

    def cycle(self, x: Floats, options: CycleOptions) -> None:
        """Improve x, a local vector with room for its ghosts. Collective."""
        before = (False, True) if options.is_cautious else ()
        gauss_seidel(self.inflow, self.exit, x, before, options.damping)
        self.correct(x, options, 2 if options.is_cautious or self.density < DENSE else 3)
        gauss_seidel(self.inflow, self.exit, x, (True, False), options.damping)

    def after_grouping(self, x: Floats) -> None:
        """A hook, called with the weights x that have just chosen the aggregates."""

    def before_lumping(self, x: Floats) -> None:
        """Keep the weights x, by which a linear cycle shares out its corrections."""
        self.weights = x.copy()

    def correct(self, x: Floats, options: CycleOptions, pairings: int) -> None:
        """Apply the coarse correction to x. If there are no aggregates yet, they are chosen by so
        many rounds of pairing. Collective."""
        self.inflow.halo.update(x)
        if self.coarse is None:
            self.coarse = CoarseGrid(self, aggregate(self.inflow, x, pairings))
            self.after_grouping(x)
        self.before_lumping(x)
        self.coarse.over_correction = options.over_correction * (1 + (pairings - 2) / 5)
        self.coarse.correct(self.inflow, x, options)


class FineLevel(Level):
    """The chain itself. Its rates stay the same, so that a stronger smoother pays."""

    def __init__(self, inflow: RowBlock, exit: Floats) -> None:
        super().__init__(inflow, exit)
        self.smoother = IncompleteLU(inflow, exit)
        self.spare: Floats = np.empty(0)  # a local vector, lent for each cycle
        self.steps = 2 if inflow.size < _IN_CACHE else 1  # of smoothing, in each cycle

    def has_new_valley(self, x: Floats) -> bool:
        """Whether a state now has far less flux than the rest of its aggregate, unlike when that
        was chosen. It may be all that joins two modes. Collective."""
        is_new = self._low(x, _VALLEY) & ~self.was_low
        return bool(self.inflow.comm.max(int(is_new.any())))

    def _low(self, x: Floats, share: float) -> Mask:
        assert self.coarse is not None
        groups = self.coarse.aggregates
        return _low(groups.group, x[: len(self.exit)], self.exit, groups.inflow.owned, share)

    def after_grouping(self, x: Floats) -> None:
        self.was_low = self._low(x, _VALLEY**0.25)

    def before_lumping(self, x: Floats) -> None:
        """No copy is needed: on this level a linear cycle scales the iterate itself."""

    def smooth(self, x: Floats) -> None:
        self.smoother.smooth(x, self.steps, self.spare)

    def cycle(self, x: Floats, options: CycleOptions) -> None:
        if options.is_cautious:
            return super().cycle(x, options)
        if self.coarse is None:
            self.smoother.smooth(x, 2, self.spare)  # for the weights that choose the aggregates
        self.correct(x, options, 3)
        return self.smooth(x)


class CoarsestLevel:
    """The coarsest level, solved exactly."""

    def __init__(self, inflow: RowBlock) -> None:
        self.inflow = inflow
        self.band = gth.band_of(inflow, reorder=False)
        self.law: Floats = np.empty(0)
        self._inverse: Floats | None = None

    def cycle(self, x: Floats, options: CycleOptions) -> None:
        self.law = gth.eliminate(self.inflow, self.band)[0]
        self._inverse = None
        np.maximum(self.law * x.sum(), FLOOR, out=x)

    def inverse(self) -> Floats:
        """The matrix that takes an imbalance r to the change of mass d with (exit - inflow) d = r
        and sum(d) = 0. It is NaN if the system is singular to rounding."""
        if self._inverse is None:
            rates = np.zeros((self.inflow.size,) * 2)
            np.add.at(rates, (self.inflow.entry_rows(), self.inflow.columns), self.inflow.values)
            exit = rates.sum(axis=0)
            # The likeliest state is held fixed, and a multiple of the law restores the total mass.
            held = self.law.argmax()
            matrix = np.eye(len(exit)) - rates / exit
            matrix[held, :] = 0
            matrix[:, held] = 0
            matrix[held, held] = 1
            try:
                inverse = np.linalg.inv(matrix) / exit[:, None]
            except np.linalg.LinAlgError:
                inverse = np.full_like(matrix, np.nan)
            inverse[held, held] = 0
            self._inverse = inverse - np.outer(self.law, inverse.sum(axis=0))
        return self._inverse


class CoarseGrid:
    """The lumped chain below a level, and the correction that it gives.

    A small one is `gathered`: every rank holds it whole, which spares the messages of its cycles.
    """

    def __init__(self, fine: Level, aggregates: Aggregates) -> None:
        self.aggregates = aggregates
        self.over_correction = 0.0
        rows = aggregates.inflow
        is_stuck = fine.inflow.size < _LEAST_SHRINK * rows.size
        is_light = rows.comm.sum(len(rows.columns)) < _SHARED_FROM * rows.comm.size
        self.gathered = (
            rows.comm is not SERIAL and rows.size < GATHER_BELOW and (is_light or is_stuck)
        )
        if is_stuck and not self.gathered:
            raise ConvergenceError(f"aggregation stopped at {rows.size:,} states")
        self.mass, self.exit, self.x = np.empty((3, rows.width))
        if self.gathered:
            rows = rows.gather()
        visits, shrink = visits_after(fine.shrink * fine.inflow.size / rows.size)
        self.visits = visits if rows.size > _DIRECT_BELOW else 1
        exit = np.empty(rows.size) if self.gathered else self.exit
        self.level: Level | CoarsestLevel = (
            Level(rows, exit, shrink) if rows.size > _DIRECT_BELOW else CoarsestLevel(rows)
        )

    def lump(self, fine: RowBlock, x: Floats) -> Floats:
        """Set the coarse rates with the weights x; returns the masses of its level. Collective."""
        a = self.aggregates
        rows = self.aggregates.inflow
        mass = self.mass[: rows.owned]
        join = rows.comm.concatenate
        _lump_flux(fine.columns, fine.values, x, a.group[: fine.owned], a.slot, a.flux, mass)
        rows.halo.update(self.mass)
        _to_rates(rows.columns, rows.values, np.reciprocal(self.mass, out=self.x), self.exit)
        rows.halo.accumulate(self.exit)
        if not self.gathered:
            return self.mass
        self.level.inflow.values[:] = join(rows.values)
        if isinstance(self.level, Level):
            self.level.exit[:] = join(self.exit[: rows.owned])
        return join(mass)

    def correct(self, fine: RowBlock, x: Floats, options: CycleOptions) -> None:
        """Scale each aggregate of x to its mass in a rough solution of the lumped chain.
        Collective."""
        a = self.aggregates
        whole = self.lump(fine, x)
        if self.gathered:
            solved, scale = self._solve_gathered(whole, options)
        else:
            solved, scale = self._solve(options)
        group = a.group[: fine.owned]
        mass = self.mass[: a.inflow.owned]
        _rescale(x, group, solved, mass, scale, self.over_correction, options.step_limit)

    def _solve(self, options: CycleOptions) -> tuple[Floats, float]:
        """The masses after the cycles on the lumped chain, and the factor that restores their
        sum."""
        rows = self.aggregates.inflow
        self.x[:] = self.mass
        for _ in range(self.visits):
            self.level.cycle(self.x, options)
        before, after = rows.comm.sum(_two_sums(self.mass, self.x, rows.owned))
        return self.x, before / after

    def _solve_gathered(self, mass: Floats, options: CycleOptions) -> tuple[Floats, float]:
        rows = self.aggregates.inflow

        def cycled() -> Floats:
            x = mass.copy()
            for _ in range(self.visits):
                self.level.cycle(x, options)
            return x

        x = rows.comm.once(cycled)
        return x[rows.first : rows.first + rows.owned].copy(), mass.sum() / x.sum()


@kernel
def _lump_flux(
    sources: Index, rates: Floats, x: Floats, group: Index, slot: Index, flux: Floats, mass: Floats
) -> None:
    """Add up the flux between the aggregates, and their masses."""
    flux[:] = 0.0
    mass[:] = 0.0
    for i in range(len(group)):
        mass[group[i]] += x[i]
    for e in range(len(sources)):
        flux[slot[e]] += rates[e] * x[sources[e]]


@kernel
def _to_rates(sources: Index, flux: Floats, per_mass: Floats, exit: Floats) -> None:
    """Turn the fluxes into rates, in place, and add up the rates out of each aggregate."""
    exit[:] = 0.0
    for e in range(len(sources)):
        source = sources[e]
        rate = flux[e] * per_mass[source]
        flux[e] = rate
        exit[source] += rate


@kernel
def _low(group: Index, x: Floats, exit: Floats, count: int, share: float) -> Mask:
    """The states whose outflow is under this share of the greatest in their aggregate."""
    top = np.zeros(count)
    is_low = np.empty(len(x), np.bool_)
    for i in range(len(x)):
        top[group[i]] = max(top[group[i]], x[i] * exit[i])
    for i in range(len(x)):
        is_low[i] = x[i] * exit[i] < share * top[group[i]]
    return is_low


@summing_kernel
def _two_sums(first: Floats, second: Floats, count: int) -> Floats:
    return np.array([first[:count].sum(), second[:count].sum()])


@kernel
def _rescale(
    x: Floats,
    group: Index,
    solved: Floats,
    mass: Floats,
    scale: float,
    over_correction: float,
    step_limit: float,
) -> None:
    """Multiply x by its aggregate's ratio r = scale * solved / mass. Overwrites `solved`.

    A ratio near 1 becomes about r^(1 + over_correction), which makes up for the stiffness of a
    correction that is constant on each aggregate.
    """
    for g in range(len(mass)):
        ratio = min(max(scale * solved[g] / mass[g], 1 / step_limit), step_limit)
        stretch = over_correction * (ratio - 1) / (ratio + 1)
        solved[g] = ratio * (1 + stretch) / (1 - stretch)
    for i in range(len(group)):
        x[i] = max(x[i] * solved[group[i]], FLOOR)
