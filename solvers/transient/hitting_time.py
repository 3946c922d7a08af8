"""The distribution function of the time until a chain hits a target, and its quantiles.

The chain is followed in time, with one more state that collects what has hit.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.linear.subgenerator import with_sink
from sparsenet.solvers.transient import evolution

_BATCH = 12  # times, whose distributions are held at once
_STRETCHES = 40  # among which the tolerance is shared
_MOST_TRIES = 200
_DIGITS = 1e6  # times its error, below which a chance is worked out again


class Point(NamedTuple):
    """The `chance` of a hit by some time, within `error`, and its derivative."""

    time: float
    chance: float
    density: float
    error: float


class _State(NamedTuple):
    """`left` is the mass that is still on its way."""

    point: Point
    left: float
    x: Floats


@dataclass(frozen=True)
class Curve:
    """`quantiles` has a point for each chance that is reached. `grid` has those on the way."""

    values: dict[float, Point]
    quantiles: dict[float, Point]
    grid: list[Point]


class HittingTime:
    """In discrete time the rates are the chances of a step to another state. All is collective."""

    def __init__(
        self, rates: RowBlock, hit: Floats, miss: Floats, tol: float, *, is_discrete: bool
    ) -> None:
        whole = with_sink(rates, hit)
        self.comm = rates.comm
        self.forward = Metzler.generator(whole).shifted(-self._padded(miss, whole)).transpose()
        self.hit = hit
        self.tol = tol
        self.is_discrete = is_discrete

    @staticmethod
    def _padded(x: Floats, whole: RowBlock) -> Floats:
        return np.pad(x, (0, whole.owned - len(x)))

    def curve(
        self,
        start: Floats,
        atom: float,
        times: Sequence[float],
        chances: Sequence[float],
        scale: tuple[float, float],
    ) -> Curve:
        """From the chances `start`, with the `atom` already in the target. The grid's stretches
        begin at scale[0], and grow from the length scale[1]."""
        x = self._padded(start, self.forward.off)
        x[len(start) :] = atom
        first = last = self._state(0.0, x, 0.0)
        found = Curve({}, {}, [last.point])
        pending = sorted(set(times), reverse=True)
        wanted = sorted(set(chances), reverse=True)
        for stops in self._stretches(pending, wanted, *scale):
            for later in self._advance(last, stops):
                while (
                    wanted
                    and later.point.chance >= wanted[-1] - self.is_discrete * later.point.error
                ):
                    chance = wanted.pop()
                    found.quantiles[chance] = self._quantile(last, later.point, chance)
                found.values[later.point.time] = later.point
                last = later
                found.grid.append(later.point)
            if last.left <= self.tol / _STRETCHES**2:
                break
        final = last.point._replace(error=last.point.error + last.left)
        values = {t: found.values.get(t, final)._replace(time=t) for t in times}
        return replace(found, values=values | self._rare(first, values))

    def _stretches(
        self, pending: list[float], wanted: list[float], first: float, length: float
    ) -> Iterator[list[float]]:
        """Times to stop at, while any of the user's is `pending` or a chance is still `wanted`."""
        begin = 0.0
        for k in count(-bool(first)):
            end = first + length * 2.0**k * (k >= 0)
            if not (pending or wanted):
                return
            end = end if wanted else min(end, pending[0])
            grid = np.linspace(begin, end, _BATCH + 1)
            stops = set((np.floor(grid) if self.is_discrete else grid)[bool(begin) :].tolist())
            while pending and pending[-1] <= end:
                stops.add(pending.pop())
            ordered = sorted(stops)
            begin = end
            yield from (ordered[i : i + _BATCH + 1] for i in range(0, len(ordered), _BATCH + 1))

    def _state(self, time: float, x: Floats, error: float) -> _State:
        own = x[: len(self.hit)]
        sums = self.comm.sum(np.array([x[len(own) :].sum(), own @ self.hit, np.abs(own).sum()]))
        chance, density, left = sums.tolist()
        return _State(Point(time, min(max(chance, 0.0), 1.0), density, error), left, x)

    def _advance(self, now: _State, times: list[float], floor: float = 0.0) -> list[_State]:
        """With a `floor`, the error is relative to each chance."""
        forward = self.forward
        begin = now.point.time
        if self.is_discrete:
            steps = [math.floor(t) - math.floor(begin) for t in times]
            loops = np.maximum(1 + forward.diagonal, 0)
            found = evolution.iterate(forward.off, loops, now.x, steps)
        else:
            offsets = [t - begin for t in times]
            tol = self.tol / _STRETCHES
            found = evolution.evolve(forward, now.x, offsets, tol, "auto", floor=floor)
        states = []
        for time, at in zip(times, found, strict=True):
            later = self._state(time, at.probability, 0.0)
            error = now.point.error + at.floor + at.relative * (later.point.chance if floor else 1)
            states.append(later._replace(point=later.point._replace(error=error)))
        return states

    def _quantile(self, low: _State, high: Point, chance: float) -> Point:
        """Newton's method within the bracket, which is halved wherever that does not serve."""
        if low.point.chance >= chance - self.is_discrete * low.point.error:
            return low.point
        near = low.point
        for _ in range(_MOST_TRIES):
            begin = low.point.time
            width = high.time - low.point.time
            if self.is_discrete and math.floor(high.time) - math.floor(begin) <= 1:
                return high._replace(time=float(math.floor(high.time)))
            off = chance - near.chance
            if not self.is_discrete and (abs(off) <= near.error or width <= 1e-14 * begin):
                step = off / near.density if near.density > 0 else 0.0
                return near._replace(time=min(max(near.time + step, begin), high.time))
            time = near.time + off / near.density if near.density > 0 else math.inf
            if self.is_discrete or not begin < time < begin + 0.99 * width:
                time = math.ceil(begin + width / 2 - 0.5) if self.is_discrete else begin + width / 2
            (tried,) = self._advance(low, [float(time)])
            near = tried.point
            is_short = near.chance < chance - self.is_discrete * near.error
            low, high = (tried, high) if is_short else (low, near)
        raise ConvergenceError(f"the time with the chance {chance:g} could not be found")

    def _rare(self, first: _State, values: dict[float, Point]) -> dict[float, Point]:
        """Small chances with their own digits, if a method that never subtracts can get there."""
        small = sorted(t for t, at in values.items() if t and at.chance < _DIGITS * at.error)
        found: dict[float, Point] = {}
        with suppress(ConvergenceError):
            for i in range(0, len(small), _BATCH):
                later = self._advance(first, small[i : i + _BATCH], evolution.LEAST_FLOOR)
                found |= {state.point.time: state.point for state in later}
        return found
