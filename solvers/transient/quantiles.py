"""Values and quantiles of the distribution function of a hitting time, each with its error.

A quantile's error is not taken from the density, which says nothing at an atom or on a plateau.
It is the distance to two times at which the chance is surely under the level and surely not.
Every function is collective.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.estimate import Estimate
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.transient.hitting_time import STRETCHES, HittingTime, Point, Snapshot

_BATCH = 12  # times, whose distributions are held at once
_DOUBLINGS = 10  # of the stretches of time, after which they grow ever faster
_MOST_TRIES = 200  # to find one quantile, or a time on one side of it
_DIGITS = 1e6  # times its error, below which a chance is worked out again
_TIE = 8 * EPSILON  # a count of steps whose chance is this near a level reaches it exactly
_LATEST = 1e300  # of the times that are tried

# The error of a point's chance that is not the solver's, such as that of a truncation.
Doubt = Callable[[Point], float]


@dataclass(frozen=True)
class Curve:
    """Points of a distribution function.

    values:    by time, at the times that were asked for.
    quantiles: by level, for each level that was asked for and is reached.
    grid:      all those that were passed on the way.
    """

    values: dict[float, Point]
    quantiles: dict[float, Estimate]
    grid: list[Point]


def curve_of(
    law: HittingTime,
    times: Sequence[float],
    levels: Sequence[float],
    drawn: float,
    scale: tuple[float, float],
    doubt: Doubt,
) -> Curve:
    """The distribution function at these `times`, its quantiles at these `levels`, and a grid that
    goes on at least to the level `drawn`.

    `scale` has about the time at which hits begin, and the length of time that they span.
    """
    last = law.first
    passed: dict[float, Point] = {}
    quantiles: dict[float, Estimate] = {}
    grid = [last.point]
    pending = sorted(set(times), reverse=True)
    wanted = sorted({*levels, drawn} - {0.0}, reverse=True)
    for stops in _stretches(pending, wanted, *scale, law.is_discrete):
        for later in law.advance(last, stops):
            while wanted and _has_reached(law, later.point, wanted[-1]):
                level = wanted.pop()
                if level in levels:
                    quantiles[level] = _quantile(law, last, later.point, level, doubt)
            passed[later.point.time] = later.point
            grid.append(later.point)
            last = later
        is_over = last.undecided <= law.tol / STRETCHES**2 * last.point.chance
        if is_over or not last.undecided:
            break
    rest = last.undecided
    final = last.point._replace(error=last.point.error + rest, missed=last.point.missed + rest)
    values = {time: passed.get(time, final)._replace(time=time) for time in times}
    return Curve(values | _with_digits(law, values), quantiles, grid)


def _has_reached(law: HittingTime, point: Point, level: float) -> bool:
    return point.chance >= (level * (1 - _TIE) if law.is_discrete else level)


def _stretches(
    pending: list[float], wanted: list[float], onset: float, length: float, is_discrete: bool
) -> Iterator[list[float]]:
    """Batches of times to stop at, while a time is `pending` or a level is still `wanted`.

    The first stretch goes up to the `onset`, and the later ones double from the `length`.
    """
    powers = (max(k, k * k / _DOUBLINGS) for k in range(100))
    ends = (min(onset + length * 2.0**power, _LATEST) for power in powers)
    begin = 0.0
    for end in itertools.chain([onset] if onset else [], ends, [_LATEST], pending[:1]):
        if not (pending or wanted):
            return
        if not wanted:
            end = min(end, pending[0])
        grid = np.linspace(begin, end, _BATCH + 1)[1 if begin else 0 :]
        stops = set((np.floor(grid) if is_discrete else grid).tolist())
        while pending and pending[-1] <= end:
            stops.add(pending.pop())
        ordered = sorted(stops)
        begin = end
        yield from (ordered[i : i + _BATCH + 1] for i in range(0, len(ordered), _BATCH + 1))


def _with_digits(law: HittingTime, values: dict[float, Point]) -> dict[float, Point]:
    """The small ones of these values again, with their own digits, if a method that keeps those can
    get that far."""
    small = sorted(time for time, at in values.items() if time and at.chance < _DIGITS * at.error)
    early = [time for time in small if not law.is_late(time)]
    batches = [early[i : i + _BATCH] for i in range(0, len(early), _BATCH)]
    batches += [[time] for time in small[len(early) :]]
    found: dict[float, Point] = {}
    for batch in batches:
        with suppress(ConvergenceError):
            points = (later.point for later in law.advance(law.first, batch, LEAST_FLOOR))
            found |= {at.time: at for at in points if at.error < values[at.time].error}
    return found


def _quantile(law: HittingTime, low: Snapshot, high: Point, level: float, doubt: Doubt) -> Estimate:
    """The first time at which the chance reaches the level, which is between two points."""
    found = _Search(law, level, doubt, 0.0).between(low, high.time)
    if law.first.point.chance < level < _DIGITS * high.error:
        with suppress(ConvergenceError):
            floor = max(level * law.tol / STRETCHES, LEAST_FLOOR)
            again = _Search(law, level, doubt, floor).between(law.first, math.inf, found.value)
            return again if again.error < found.error else found
    return found


@dataclass(frozen=True)
class _Search:
    """The search for the quantile at one `level`. The `floor` is that of `HittingTime.advance`."""

    law: HittingTime
    level: float
    doubt: Doubt
    floor: float

    def between(self, low: Snapshot, high: float, guess: float = 0.0) -> Estimate:
        """The quantile, which the solver's chances put after `low` and no later than `high`.
        A `guess` is tried first.

        Newton's steps go from the point whose chance is nearest to the level. One that does not
        halve that distance is followed by a bisection.
        """
        start = low
        nearest = low.point
        has_stalled = False
        for tries in range(_MOST_TRIES):
            begin = low.point.time
            if _has_reached(self.law, low.point, self.level):
                return self._with_error(begin, low.point, [low])
            time = guess if guess and not tries else self._by_newton(nearest)
            is_inside = begin <= time <= high if self.law.is_discrete else begin < time < high
            is_close = abs(self.level - nearest.chance) <= nearest.error + EPSILON * self.level
            if self.law.is_discrete:
                is_close = is_close and nearest.error > 4 * nearest.density > 0
            if self.law.is_discrete and math.floor(begin) + 1 >= high:
                return self._with_error(float(math.floor(high)), nearest, [low, start])
            if (is_close and tries) or high - begin <= 1e-14 * begin:
                time = min(max(time if is_inside else nearest.time, begin), high)
                return self._with_error(self._allowed(time), nearest, [low, start])
            is_newton = is_inside and not has_stalled
            if not is_newton:
                time = self._middle(begin, high)
            if self.law.is_discrete:
                time = min(max(self._allowed(time), math.floor(begin) + 1.0), high - 1)
            (tried,) = self.law.advance(low, [time], self.floor)
            has_stalled = is_newton and not self._misfit(tried.point) < self._misfit(nearest) / 2
            nearest = min(tried.point, nearest, key=self._misfit)
            if _has_reached(self.law, tried.point, self.level):
                high = time
            else:
                low = tried
        raise ConvergenceError(f"the time with the chance {self.level:g} could not be found")

    def _misfit(self, at: Point) -> float:
        return abs(math.log(at.chance / self.level)) if at.chance > 0 else math.inf

    def _allowed(self, time: float) -> float:
        return float(math.floor(time)) if self.law.is_discrete else time

    def _by_newton(self, at: Point) -> float:
        """Newton's next time, or NaN. Early chances grow as a power of the time, and so for a small
        level it works on their logarithms."""
        if not at.density > 0:
            return math.nan
        at_once = self.law.first.point.chance
        gained = at.chance - at_once
        if self.level - at_once < 0.1 and gained > 0 and at.time:
            power = gained / at.density / at.time
            return at.time * math.exp(min(power * math.log((self.level - at_once) / gained), 600))
        return at.time + (self.level - at.chance) / at.density

    def _middle(self, begin: float, high: float) -> float:
        """Halfway; on a logarithmic scale, if the two times are of different orders."""
        one_step = 1 / self.law.rate
        if high == math.inf:
            return max(begin, one_step) * max(begin / one_step, 4.0) ** 0.5
        least = begin or min(one_step, high / 1e3)
        return math.sqrt(least) * math.sqrt(high) if high > 16 * least else (begin + high) / 2

    def _with_error(self, time: float, near: Point, known: list[Snapshot]) -> Estimate:
        """The quantile's `time`, with a distance to either side that is sure to hold the truth.

        `near` is a point close by, and the `known` snapshots are ones to go on from, latest first.
        """
        is_discrete = self.law.is_discrete
        unsure = 3 * near.error + 1.25 * self.doubt(near) + 4 * EPSILON * self.level
        most = max(time, 1 / self.law.rate)
        first = min(unsure / near.density if near.density > 0 else most, most)
        first = max(first, 8 * EPSILON * time)
        if is_discrete:
            first = math.ceil(first)
        may_be_exact = not time or (is_discrete and time < 2**52)
        distance = 0.0 if may_be_exact else first
        for tries in range(_MOST_TRIES):
            before = time - distance - (1 if is_discrete else 0)
            stops = [before, time + distance] if before >= 0 and time else [time + distance]
            now = next(at for at in (*known, self.law.first) if at.point.time <= stops[0])
            *under, over = self.law.advance(now, stops, self.floor)
            if self._is_over(over.point) and all(self._is_under(at.point) for at in under):
                return Estimate(time, float(distance))
            distance = max(first, distance * 2 ** (1 + tries // 4))
            if over.point.chance + over.undecided < self.level or distance > _LATEST:
                break
        return Estimate(time, math.inf)

    def _is_under(self, at: Point) -> bool:
        return at.chance + at.error + self.doubt(at) < self.level

    def _is_over(self, at: Point) -> bool:
        is_exact = self.law.is_discrete or not at.time
        doubt = self.doubt(at)
        is_tie = is_exact and max(abs(at.chance - self.level), doubt) <= _TIE * self.level
        return is_tie or at.chance - at.error - doubt >= self.level
