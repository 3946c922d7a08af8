"""exp(t M) x as a Poisson mixture of the powers of I + M / q, with nothing subtracted."""

import math

import numpy as np

from sparsenet.core import progress
from sparsenet.core.kernels.compiled import Floats, Index, kernel
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.sparse.stencils.rows import StencilRows, Unstored
from sparsenet.core.sparse.stencils.stencil import Diagonal
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.stencil import kernels

_TINY = 1e-280  # below this lie the subnormal numbers, on which processors crawl


def poisson_weights(mean: float, tail: float) -> tuple[int, Floats]:
    """The first count, and the probabilities from there on; under `tail` is left out in all.

    The range is from Bernstein's inequality. The weights are products outward from the mode,
    which cannot overflow, and are then normalised (Fox and Glynn, 1988).
    """
    depth = math.log(2 / tail)
    mode = int(mean)
    left = max(0, math.floor(mean - math.sqrt(2 * depth * mean)))
    right = math.ceil(mean + depth / 3 + math.sqrt(depth**2 / 9 + 2 * depth * mean))
    below = np.cumprod(np.arange(mode, left, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, right + 1))])
    return left, weights / weights.sum()


def fastest_rate(matrix: Metzler) -> float:
    """q. Collective."""
    return matrix.comm.max(float(np.abs(matrix.diagonal).max(initial=0))) or 1.0


def propagate(matrix: Metzler, x: Floats, time: float) -> tuple[Floats, float]:
    """exp(t M) x for x >= 0, and the estimated relative error of each entry. Collective.

    The powers may grow, so the series goes on until no entry notices its last term.
    """
    off = matrix.off
    rate = fastest_rate(matrix)
    left, weights = poisson_weights(rate * time, 1e-17)
    stay = 1 + matrix.diagonal / rate
    power = off.with_ghosts(x)
    following = np.empty(off.width)
    total = weights[0] * x * (left == 0)
    count = 0
    weight = 1.0
    while count < left + len(weights) or _matters(matrix, weight * power[: off.owned], total):
        count += 1
        is_listed = count < left + len(weights)
        weight = (
            (weights[count - left] if count >= left else 0.0)
            if is_listed
            else weight * rate * time / count
        )
        step(off.indptr, off.columns, off.values, 1 / rate, stay, power, following, weight, total)
        off.halo.update(following)
        power, following = following, power
        if weight == 0 and not is_listed:
            break
        progress.report("stepping in time", min(count / (left + len(weights)), 1.0))
    return total, EPSILON * (8 + rate * time)


def sweep(
    matrix: Metzler, x: Floats, times: list[float], tail: float
) -> list[tuple[Floats, float]]:
    """A distribution at several times, from one run of powers that leaves out `tail` of the Poisson
    weights; each with an allowance for the rounding of every entry. Collective."""
    off = matrix.off
    rate = fastest_rate(matrix)
    windows = _windows(rate, times, tail)
    lefts, stops = np.array([(left, left + len(weights)) for left, weights in windows]).T
    totals = [weights[0] * x * (left == 0) for left, weights in windows]
    stay = 1 + matrix.diagonal / rate
    count = 0
    power = off.with_ghosts(x)
    following = off.with_ghosts(x)
    while (count := count + 1) < stops.max():
        if (idle := int(lefts[stops > count].min()) - count) > 0:
            later = powers(off, 1 / rate, stay, power[: off.owned], idle, (count, stops.max()))
            power = off.with_ghosts(later)
            count = count + idle
        open_now = np.flatnonzero((lefts <= count) & (count < stops)).tolist()
        first, *others = [(windows[i][1][count - lefts[i]], totals[i]) for i in open_now]
        step(off.indptr, off.columns, off.values, 1 / rate, stay, power, following, *first)
        for weight, total in others:
            _add(weight, following, total)
        off.halo.update(following)
        power, following = following, power
        progress.report(f"stepping {matrix.size:,} states in time", count / stops.max())
    return list(zip(totals, _roundings(rate, times), strict=True))


def sweep_stencil(
    matrix: Metzler, stencil: Unstored, x: Floats, times: list[float], tail: float
) -> list[tuple[Floats, float]]:
    """`sweep`, with the matrix off the diagonal as a stencil, and in its threads. Collective."""
    rate = fastest_rate(matrix)
    found = np.empty((len(times), len(x)))
    windows = _windows(rate, times, tail)
    last = max(left + len(weights) for left, weights in windows)

    def work(rows: StencilRows, own: slice) -> None:
        stay = Diagonal.sharing(rows.lanes_of(1 + matrix.diagonal[own] / rate))
        power = rows.lanes_of(x[own])
        following = rows.stencil.zeros()
        totals = {}
        for count in range(last):
            for k, (left, weights) in enumerate(windows):
                if count == left:
                    totals[k] = rows.stencil.zeros()
                if k in totals:
                    _add(weights[count - left], power, totals[k])
                if count == left + len(weights) - 1:
                    rows.states_of(totals.pop(k), found[k, own])
            rows.stencil.update(power)
            kernels.step(*rows.stencil.entries, *stay, 1 / rate, _TINY, power, following)
            power, following = following, power
            progress.report(f"stepping {matrix.size:,} states in time", count / last)

    stencil.by_shares(work)  # type: ignore[arg-type]
    return list(zip(found, _roundings(rate, times), strict=True))


def _windows(rate: float, times: list[float], tail: float) -> list[tuple[int, Floats]]:
    return [poisson_weights(rate * time, tail) if time else (0, np.ones(1)) for time in times]


def _roundings(rate: float, times: list[float]) -> list[float]:
    return [EPSILON * (4 + rate * time) * (time > 0) for time in times]


def powers(
    off: RowBlock,
    interval: float,
    stay: Floats,
    x: Floats,
    count: int,
    share: tuple[int, int] | None = None,
) -> Floats:
    """x after so many of `step`. `share` has the steps done before, and in all. Collective."""
    before, last = share or (0, count)
    power = off.with_ghosts(x)
    spare = off.with_ghosts(x)
    # With no ghosts to exchange, a kernel takes many steps between reports.
    batch = 1 if off.comm.size > 1 else 1 + 10**7 // (len(off.values) + off.owned)
    for done in range(0, count, batch):
        progress.report(f"stepping {off.size:,} states in time", (before + done) / last)
        rows = (off.indptr, off.columns, off.values)
        steps = min(batch, count - done)
        power, spare = _steps(*rows, interval, stay, power, spare, steps)
        off.halo.update(power)
    return power[: off.owned]


@kernel
def _steps(
    indptr: Index,
    columns: Index,
    values: Floats,
    interval: float,
    stay: Floats,
    x: Floats,
    y: Floats,
    count: int,
) -> tuple[Floats, Floats]:
    for _ in range(count):
        step(indptr, columns, values, interval, stay, x, y, 0.0, y)
        x, y = y, x
    return x, y


@kernel
def _add(weight: float, x: Floats, total: Floats) -> None:
    for i in range(len(total)):
        total[i] += weight * x[i]


def _matters(matrix: Metzler, term: Floats, total: Floats) -> bool:
    return bool(matrix.comm.max(int((term > 0.1 * EPSILON * total).any())))


@kernel
def step(
    indptr: Index,
    columns: Index,
    values: Floats,
    interval: float,
    stay: Floats,
    x: Floats,
    y: Floats,
    weight: float,
    total: Floats,
) -> None:
    """y = (I + M / q) x, and total += weight y."""
    for i in range(len(stay)):
        inflow = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            inflow += values[e] * x[columns[e]]
        value = stay[i] * x[i] + interval * inflow
        y[i] = value if value > _TINY else 0.0
    if weight > 0:
        for i in range(len(stay)):
            total[i] += weight * y[i]
