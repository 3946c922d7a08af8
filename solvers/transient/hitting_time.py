"""The distribution function of the time until a chain hits a target, and its quantiles.

The chain is followed in time, with one more state that collects what has hit.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.solvers.linear.subgenerator import with_sink
from sparsenet.solvers.transient import evolution

_BATCH = 12  # times, whose distributions are held at once
_STRETCHES = 40  # among which the tolerance is shared
_MOST_TRIES = 200  # to find one quantile
_DIGITS = 1e6  # times its error, below which a chance is worked out again


class Point(NamedTuple):
    """The `chance` of a hit by some `time`, within `error`, and its derivative, the `density`."""

    time: float
    chance: float
    density: float
    error: float


class _Snapshot(NamedTuple):
    """The chain's `law` at a point's time. `undecided` is the mass that is still on its way."""

    point: Point
    undecided: float
    law: Floats


@dataclass(frozen=True)
class Curve:
    """Points of a distribution function.

    values:    by time, at the times that were asked for.
    quantiles: by level, for each level that was asked for and is reached.
    grid:      all those that were passed on the way.
    """

    values: dict[float, Point]
    quantiles: dict[float, Point]
    grid: list[Point]


class HittingTime:
    """The time until a chain is left at the rates `hit`. At the rates `miss` it is left for good
    with no hit. In discrete time these are probabilities. Every method is collective."""

    def __init__(self, chain: FiniteChain, hit: Floats, miss: Floats, tol: float) -> None:
        rates = with_sink(chain.rates, hit)
        self.sink = (0, rates.owned - len(hit))  # pads a vector with the collecting state
        self.forward = Metzler.generator(rates).shifted(-np.pad(miss, self.sink)).transpose()
        self.loops = None
        if chain.loops is not None:
            self.loops = np.pad(chain.loops, self.sink, constant_values=1.0)
        self.comm = chain.comm
        self.is_discrete = chain.is_discrete
        self.hit = hit
        self.tol = tol

    def curve(
        self,
        start: Floats,
        at_once: float,
        times: Sequence[float],
        levels: Sequence[float],
        scale: tuple[float, float],
    ) -> Curve:
        """The distribution function at these `times`, and its quantiles at these `levels`.

        The chain starts with the chances `start`, and has hit already with the chance `at_once`.
        `scale` has about the time at which hits begin, and the length of time that they span.
        """
        first = self._snapshot(0.0, np.pad(start, self.sink, constant_values=at_once))
        last = first
        passed: dict[float, Point] = {}
        quantiles: dict[float, Point] = {}
        grid = [first.point]
        pending = sorted(set(times), reverse=True)
        wanted = sorted(set(levels), reverse=True)
        for stops in self._stretches(pending, wanted, *scale):
            for later in self._advance(last, stops):
                while wanted and self._has_reached(later.point, wanted[-1]):
                    level = wanted.pop()
                    quantiles[level] = self._quantile(last, later.point, level)
                passed[later.point.time] = later.point
                grid.append(later.point)
                last = later
            if last.undecided <= self.tol / _STRETCHES**2:
                break
        final = last.point._replace(error=last.point.error + last.undecided)
        values = {time: passed.get(time, final)._replace(time=time) for time in times}
        return Curve(values | self._rare(first, values), quantiles, grid)

    def _has_reached(self, point: Point, level: float) -> bool:
        """A count of steps may reach a level exactly, which rounding must not hide."""
        return point.chance >= (level - point.error if self.is_discrete else level)

    def _stretches(
        self, pending: list[float], wanted: list[float], onset: float, length: float
    ) -> Iterator[list[float]]:
        """Batches of times to stop at, while a time is `pending` or a level is still `wanted`.

        The first stretch goes up to the `onset`, and the later ones double from the `length`.
        """
        ends = (onset + length * 2.0**k for k in itertools.count())
        begin = 0.0
        for end in itertools.chain([onset] if onset else [], ends):
            if not (pending or wanted):
                return
            if not wanted:
                end = min(end, pending[0])
            grid = np.linspace(begin, end, _BATCH + 1)[1 if begin else 0 :]
            stops = set((np.floor(grid) if self.is_discrete else grid).tolist())
            while pending and pending[-1] <= end:
                stops.add(pending.pop())
            ordered = sorted(stops)
            begin = end
            yield from (ordered[i : i + _BATCH + 1] for i in range(0, len(ordered), _BATCH + 1))

    def _snapshot(self, time: float, law: Floats) -> _Snapshot:
        """Its point has no error yet."""
        own = law[: len(self.hit)]
        sums = self.comm.sum(np.array([law[len(own) :].sum(), own @ self.hit, np.abs(own).sum()]))
        chance, density, undecided = sums.tolist()
        return _Snapshot(Point(time, min(max(chance, 0.0), 1.0), density, 0.0), undecided, law)

    def _advance(self, now: _Snapshot, times: list[float], floor: float = 0.0) -> list[_Snapshot]:
        """The snapshots at some later times. With a `floor`, each chance has a relative error."""
        begin = now.point.time
        if self.loops is not None:
            steps = [math.floor(time) - math.floor(begin) for time in times]
            found = evolution.iterate(self.forward.off, self.loops, now.law, steps)
        else:
            offsets = [time - begin for time in times]
            tol = self.tol / _STRETCHES
            found = evolution.evolve(self.forward, now.law, offsets, tol, "auto", floor=floor)
        snapshots = []
        for time, solution in zip(times, found, strict=True):
            later = self._snapshot(time, solution.probability)
            size = later.point.chance if floor else 1.0
            error = now.point.error + solution.floor + solution.relative * size
            snapshots.append(later._replace(point=later.point._replace(error=error)))
        return snapshots

    def _quantile(self, low: _Snapshot, high: Point, level: float) -> Point:
        """The first time at which the chance reaches the level, which is between two points."""
        if self._has_reached(low.point, level):
            return low.point
        nearest = low.point
        for _ in range(_MOST_TRIES):
            begin = low.point.time
            width = high.time - begin
            if self.is_discrete:  # bisection
                if math.floor(high.time) - math.floor(begin) <= 1:
                    return high._replace(time=float(math.floor(high.time)))
                time = float(math.ceil(begin + width / 2 - 0.5))
            else:  # Newton's method, or bisection where that would leave the bracket
                lacking = level - nearest.chance
                time = nearest.time + (lacking / nearest.density if nearest.density > 0 else 0.0)
                if abs(lacking) <= nearest.error or width <= 1e-14 * begin:
                    return nearest._replace(time=min(max(time, begin), high.time))
                if not (nearest.density > 0 and begin < time < begin + 0.99 * width):
                    time = begin + width / 2
            (tried,) = self._advance(low, [time])
            nearest = tried.point
            if self._has_reached(nearest, level):
                high = nearest
            else:
                low = tried
        raise ConvergenceError(f"the time with the chance {level:g} could not be found")

    def _rare(self, first: _Snapshot, values: dict[float, Point]) -> dict[float, Point]:
        """The small ones of these values again, with their own digits, if a method that never
        subtracts can get that far."""
        small = sorted(
            time for time, at in values.items() if time and at.chance < _DIGITS * at.error
        )
        found: dict[float, Point] = {}
        with suppress(ConvergenceError):
            for i in range(0, len(small), _BATCH):
                later = self._advance(first, small[i : i + _BATCH], LEAST_FLOOR)
                found |= {own.point.time: own.point for own in later}
        return found
