"""The derivative of the multiplicative cycle: a linear W-cycle on the chains as last lumped.

Near the solution it has the same effect, and spares the lumping. But it corrects by a residual,
which is a difference, so it can miss a slow mode; the acceptance test then sends the answer back.
"""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, kernel, summing_kernel
from sparsenet.solvers.balance import FLOOR
from sparsenet.solvers.multilevel.cycle import CoarseGrid, CoarsestLevel, FineLevel, Level

_ONE = np.uint32(1)


def cycle(top: FineLevel, x: Floats) -> float:
    """Improve x, a local vector with room for its ghosts. Returns the L1 size of this rank's
    part of the coarse correction. Collective."""
    rows = top.inflow
    coarse = top.coarse
    assert coarse is not None
    group = coarse.aggregates.group[: rows.owned]
    right, mass = np.zeros((2, coarse.aggregates.inflow.owned))
    rows.halo.update(x)
    _restrict(rows.indptr, rows.columns, rows.values, top.exit, x, group, right, mass)
    size = _scale(x, group, _solve(coarse, right), mass, 1 + coarse.over_correction)
    top.smooth(x)
    return size


def _solve(coarse: CoarseGrid, right: Floats) -> Floats:
    """Approximately the change of mass d with (exit - inflow) d = right, on the lumped chain."""
    level = coarse.level
    rows = coarse.aggregates.inflow

    def solved(right: Floats) -> Floats:
        if isinstance(level, CoarsestLevel):
            return level.inverse() @ right
        change = np.zeros(level.inflow.width)
        for visit in range(coarse.visits):
            _visit(level, right, change, is_zero=visit == 0)
        return change

    if not coarse.gathered:
        return solved(right)
    whole = rows.comm.concatenate(right)
    return rows.comm.once(lambda: solved(whole))[rows.first : rows.first + rows.owned].copy()


def _visit(level: Level, right: Floats, change: Floats, is_zero: bool) -> None:
    """Improve `change` by a coarse correction and two sweeps. It starts as 0 if `is_zero`."""
    rows = level.inflow
    coarse = level.coarse
    assert coarse is not None
    csr = (rows.indptr, rows.columns, rows.values)
    group = coarse.aggregates.group[: rows.owned]
    left = np.zeros(coarse.aggregates.inflow.owned)
    if not is_zero:
        rows.halo.update(change)
    _lump_residual(*csr, level.exit, right, change, is_zero, group, left)
    correction = _solve(coarse, left)
    _prolong(change, level.weights, group, correction, coarse.mass, 1 + coarse.over_correction)
    rows.halo.update(change)
    sweeps(*csr, level.exit, right, change)


@kernel
def _restrict(
    indptr: Index,
    sources: Index,
    rates: Floats,
    exit: Floats,
    x: Floats,
    group: Index,
    imbalance: Floats,
    mass: Floats,
) -> None:
    """Add up, for each aggregate, the inflow less the outflow of x, and its mass."""
    for i in range(np.uint32(len(group))):
        net = -exit[i] * x[i]
        for e in range(indptr[i], indptr[i + _ONE]):
            net += rates[e] * x[sources[e]]
        imbalance[group[i]] += net
        mass[group[i]] += x[i]


@summing_kernel
def _scale(x: Floats, group: Index, change: Floats, mass: Floats, factor: float) -> float:
    """Add about factor * change to the mass of each aggregate, by scaling x with a ratio that stays
    from 1/4 to 4. Returns the L1 norm of the change, and overwrites `mass`."""
    size = 0.0
    for g in range(len(mass)):
        size += abs(change[g])
        half = min(max(factor * change[g] / (2 * mass[g]), -0.6), 0.6)
        mass[g] = (1 + half) / (1 - half)
    for i in range(len(group)):
        x[i] = max(x[i] * mass[group[i]], FLOOR)
    return size


@kernel
def _lump_residual(
    indptr: Index,
    sources: Index,
    rates: Floats,
    exit: Floats,
    right: Floats,
    x: Floats,
    is_zero: bool,
    group: Index,
    left: Floats,
) -> None:
    """Add right - (exit - inflow) x to `left`, by aggregates."""
    for i in range(np.uint32(len(group))):
        net = right[i]
        if not is_zero:
            net -= exit[i] * x[i]
            for e in range(indptr[i], indptr[i + _ONE]):
                net += rates[e] * x[sources[e]]
        left[group[i]] += net


@kernel
def _prolong(
    x: Floats, weights: Floats, group: Index, change: Floats, mass: Floats, factor: float
) -> None:
    """Share each aggregate's change among its members, by weight. Overwrites `change`."""
    for g in range(len(change)):
        change[g] *= factor / mass[g]
    for i in range(len(group)):
        x[i] += weights[i] * change[group[i]]


@kernel
def sweeps(
    indptr: Index, sources: Index, rates: Floats, exit: Floats, right: Floats, x: Floats
) -> None:
    """Gauss-Seidel on (exit - rates) x = right, once forward and once back."""
    n = len(indptr) - 1
    for forward in (True, False):
        for k in range(n):
            i = np.uint32(k if forward else n - 1 - k)
            time = 1 / exit[i]
            inflow = right[i]
            for e in range(indptr[i], indptr[i + _ONE]):
                inflow += rates[e] * x[sources[e]]
            x[i] = inflow * time
