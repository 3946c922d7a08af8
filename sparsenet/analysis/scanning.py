"""Scanning a parameter's range for the values at which an answer changes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

_RESOLUTION = 1e-13  # the relative width at which a bracket is narrow enough
_FINEST = 1e-30  # the same as a share of the range, for a bracket at 0
_WIDE = 1000  # a range whose ends have this ratio is also cut into pieces of equal ratio
_BAND_SHARE = 1 / 32  # of an undecided stretch, to which its ends are found if no margin guides

# An answer, or None if it is undecided; and a margin, which is smooth and is 0 where the answer
# changes, or NaN if there is none.
Reading = tuple[bool | None, float]


@dataclass(frozen=True)
class Change:
    """The answer is `below` at the value `low`, and `above` at `high`. None is undecided."""

    low: float
    high: float
    below: bool | None
    above: bool | None

    @property
    def value(self) -> float:
        return (self.low + self.high) / 2

    @property
    def error(self) -> float:
        return (self.high - self.low) / 2 + 2 * math.ulp(self.value)


def grid(low: float, high: float, pieces: int) -> list[float]:
    """Evenly spaced values; and in a range of several decades, as many in a constant ratio."""
    values = np.linspace(low, high, pieces + 1).tolist()
    if 0 < _WIDE * low <= high or low <= _WIDE * high < 0:
        values += np.geomspace(low, high, pieces + 1)[1:-1].tolist()
    return sorted(set(values))


def dips(values: Iterable[float]) -> list[int]:
    """The positions of the finite values that are below one neighbour, and above neither."""
    padded = [math.inf, *values, math.inf]
    triples = zip(padded, padded[1:], padded[2:], strict=False)
    return [
        i
        for i, (before, own, after) in enumerate(triples)
        if math.isfinite(own) and own < before and own <= after
    ]


def descend(function: Callable[[float], float], low: float, high: float, rtol: float) -> None:
    """Call a function at the points that Brent's method tries for its least value on an interval.

    In an interval of several decades the method works on the logarithm.
    """
    from scipy.optimize import minimize_scalar

    is_wide = 0 < _WIDE * low <= high

    def finite(x: float) -> float:
        value = function(min(max(math.exp(x), low), high) if is_wide else float(x))
        return value if math.isfinite(value) else 1e100

    bounds = (math.log(low), math.log(high)) if is_wide else (low, high)
    size = 1.0 if is_wide else max(min(abs(low), abs(high)), rtol * (high - low))
    minimize_scalar(finite, method="bounded", bounds=bounds, options={"xatol": rtol * size})


def changes(read: Callable[[float], Reading], points: list[float]) -> list[Change]:
    """The changes of an answer between the first and the last of some increasing `points`.

    Two changes may cancel between neighbours, so the least magnitude of the margin is sought
    wherever that dips. An undecided stretch between opposite answers is part of one change.
    """
    from scipy.optimize import brentq

    readings = {x: read(x) for x in points}
    finest = _FINEST * (points[-1] - points[0])

    def signed(x: float, answer: bool | None) -> float:
        """The magnitude of the margin, made negative where the answer is not this one."""
        own, margin = readings[x] if x in readings else readings.setdefault(x, read(x))
        size = min(abs(margin), 1e150) + 1e-150 if math.isfinite(margin) else 1.0
        return size if own is answer else -size

    for i in dips(abs(readings[x][1]) for x in points):
        near = points[max(i - 1, 0) : i + 2]
        answer, margin = readings[points[i]]
        is_flat = all(math.isclose(readings[x][1], margin, rel_tol=1e-9) for x in near)
        if answer is None or is_flat or any(readings[x][0] is not answer for x in near):
            continue
        # At an end of the range, one step inwards shows whether the margin dips at all.
        inside = points[i] + 1e-4 * (sum(near) - 2 * points[i])
        if len(near) == 3 or signed(inside, answer) < signed(points[i], answer):
            descend(lambda x, answer=answer: signed(x, answer), near[0], near[-1], 1e-6)  # type: ignore[misc]

    while gap := _open_gap(readings, finest):
        low, high = gap
        decided = next(readings[x][0] for x in gap if readings[x][0] is not None)
        if all(math.isfinite(readings[x][1]) for x in gap) and not _is_wide(low, high):
            brentq(
                signed, low, high, args=(decided,), xtol=finest, rtol=_RESOLUTION / 2, disp=False
            )
        else:
            signed(math.sqrt(low * high) if _is_wide(low, high) else (low + high) / 2, decided)
    return _between(_runs(readings))


def _is_wide(low: float, high: float) -> bool:
    return 0 < 4 * low < high


def _runs(readings: dict[float, Reading]) -> list[tuple[bool | None, list[float]]]:
    """The values in order, in runs that have one answer."""
    runs = groupby(sorted(readings), key=lambda x: readings[x][0])
    return [(answer, list(values)) for answer, values in runs]


def _open_gap(readings: dict[float, Reading], finest: float) -> tuple[float, float] | None:
    """Two neighbours with different answers that are not yet near enough to each other."""
    for (below, before), (above, after) in pairwise(_runs(readings)):
        low = before[-1]
        high = after[0]
        allowed = _RESOLUTION * max(abs(low), abs(high)) + 2 * finest
        has_margin = math.isfinite(readings[low][1] + readings[high][1])
        if None in (below, above) and not has_margin:
            band = before if below is None else after
            width = min(band[-1] - band[0], max(abs(low), abs(high)))
            allowed = max(allowed, _BAND_SHARE * width, 1e-6 * abs(high))
        if high - low > allowed:
            return low, high
    return None


def _between(runs: list[tuple[bool | None, list[float]]]) -> list[Change]:
    """The changes from run to run, without the undecided runs that lie between opposite answers."""
    answers = [None, *(answer for answer, _ in runs), None]
    kept = [run for i, run in enumerate(runs) if not _is_passed(*answers[i : i + 3])]
    return [
        Change(before[-1], after[0], below, above)
        for (below, before), (above, after) in pairwise(kept)
    ]


def _is_passed(before: bool | None, own: bool | None, after: bool | None) -> bool:
    return own is None and {before, after} == {True, False}
