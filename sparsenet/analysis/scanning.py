"""Scanning a parameter's range for the values at which an answer changes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise

import numpy as np

_RESOLUTION = 1e-13  # the relative width at which a bracket is narrow enough
_FINEST = 1e-30  # the same as a share of the range, for a bracket at 0
_WIDE = 1000  # a range whose ends have this ratio is also cut into pieces of equal ratio
_BAND_SHARE = 1 / 32  # of an undecided stretch, to which its ends are found if no margin guides
_BLUR = 1e-6  # the relative distance within which rounding may blur one change into several

# An answer, or None if it is undecided; and a margin, which is smooth and is 0 where the answer
# changes, or NaN if there is none.
Reading = tuple[bool | None, float]
_Gap = tuple[float, float]  # two neighbouring values at which the answer has been read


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
    """The positions of the finite values that are below one neighbour, and above neither.

    NaN counts as infinite, so that a value beside one may be a dip.
    """
    padded = [math.inf, *(math.inf if math.isnan(x) else x for x in values), math.inf]
    triples = zip(padded, padded[1:], padded[2:], strict=False)
    return [
        i
        for i, (before, own, after) in enumerate(triples)
        if math.isfinite(own) and own < before and own <= after
    ]


def descend(
    function: Callable[[float], float], low: float, dip: float, high: float, rtol: float
) -> None:
    """Call a function at the points that Brent's method tries for its least value on an interval.

    If the function is lower at `dip` than at both ends, the method starts there, and so keeps to
    that valley. Otherwise, in an interval of several decades, it works on the logarithm.
    """
    from scipy.optimize import minimize_scalar

    def finite(x: float) -> float:
        value = function(min(max(float(x), low), high))
        return value if math.isfinite(value) else 1e100

    if finite(dip) < min(finite(low), finite(high)):
        unit = 2.0 ** math.frexp(high - low)[1]  # a power of 2, so that no point is rounded
        bracket = (low / unit, dip / unit, high / unit)
        minimize_scalar(lambda x: finite(x * unit), bracket, method="brent", tol=rtol)
        return
    is_wide = 0 < _WIDE * low <= high
    bounds = (math.log(low), math.log(high)) if is_wide else (low, high)
    size = 1.0 if is_wide else max(min(abs(low), abs(high)), rtol * (high - low))
    minimize_scalar(
        lambda x: finite(math.exp(x) if is_wide else x),
        method="bounded",
        bounds=bounds,
        options={"xatol": rtol * size},
    )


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

    def until_undecided(x: float, answer: bool) -> float:
        found = signed(x, answer)
        return 0.0 if readings[x][0] is None else found

    def where_decided(x: float, answer: bool) -> float:
        found = signed(x, answer)
        return math.inf if readings[x][0] is None or math.isnan(readings[x][1]) else found

    for i in dips(abs(readings[x][1]) for x in points):
        near = points[max(i - 1, 0) : i + 2]
        answer, margin = readings[points[i]]
        is_flat = all(math.isclose(readings[x][1], margin, rel_tol=1e-9) for x in near)
        if answer is None or is_flat or any(readings[x][0] is (not answer) for x in near):
            continue
        # At an end of the range, one step inwards shows whether the margin dips at all.
        inside = points[i] + 1e-4 * (sum(near) - 2 * points[i])
        if len(near) == 3 or signed(inside, answer) < signed(points[i], answer):
            descend(partial(where_decided, answer=answer), near[0], points[i], near[-1], 1e-6)

    while gap := _open_gap(readings, finest):
        low, high = gap
        decided = next(readings[x][0] for x in gap if readings[x][0] is not None)
        if _is_wide(low, high) or not all(math.isfinite(readings[x][1]) for x in gap):
            signed(middle(low, high), decided)
        elif resolution := _beside_band(readings, finest).get(gap):
            # The band is about as wide as rounding, so its end is sought on a logarithmic scale.
            step = min(math.sqrt(resolution) * math.sqrt(high - low), (high - low) / 2)
            signed(low + step if readings[low][0] is None else high - step, decided)
        else:
            function = signed if None in (readings[low][0], readings[high][0]) else until_undecided
            brentq(function, *gap, args=(decided,), xtol=finest, rtol=_RESOLUTION / 2, disp=False)
    return _unblurred(_between(_runs(readings)))


def middle(low: float, high: float) -> float:
    """The value at which to halve an interval: in ratio if it is wide, and else in length."""
    return math.sqrt(low * high) if _is_wide(low, high) else (low + high) / 2


def _is_wide(low: float, high: float) -> bool:
    return 0 < 4 * low < high


def _runs(readings: dict[float, Reading]) -> list[tuple[bool | None, list[float]]]:
    """The values in order, in runs that have one answer."""
    runs = groupby(sorted(readings), key=lambda x: readings[x][0])
    return [(answer, list(values)) for answer, values in runs]


def _resolution(low: float, high: float, finest: float) -> float:
    return _RESOLUTION * max(abs(low), abs(high)) + 2 * finest


def _beside_band(readings: dict[float, Reading], finest: float) -> dict[_Gap, float]:
    """The gaps on each side of an undecided stretch between opposite answers, with the width at
    which each adds little to the error that the stretch gives anyway."""
    runs = _runs(readings)
    found = {}
    for (below, before), (own, band), (above, after) in zip(runs, runs[1:], runs[2:], strict=False):
        if _is_passed(below, own, above):
            width = max((band[-1] - band[0]) / 4, _resolution(band[0], band[-1], finest))
            found[before[-1], band[0]] = width
            found[band[-1], after[0]] = width
    return found


def _open_gap(readings: dict[float, Reading], finest: float) -> _Gap | None:
    """Two neighbours with different answers that are not yet near enough to each other."""
    beside_band = _beside_band(readings, finest)
    for (below, before), (above, after) in pairwise(_runs(readings)):
        low = before[-1]
        high = after[0]
        allowed = _resolution(low, high, finest)
        if math.isfinite(readings[low][1] + readings[high][1]):
            allowed = beside_band.get((low, high), allowed)
        elif None in (below, above):
            band = before if below is None else after
            width = min(band[-1] - band[0], max(abs(low), abs(high)))
            allowed = max(allowed, _BAND_SHARE * width, _BLUR * abs(high))
        if high - low > allowed:
            return low, high
    return None


def _unblurred(changes: list[Change]) -> list[Change]:
    """The changes, with one in place of each cluster in which the answer flickers to undecided."""
    clusters: list[list[Change]] = []
    for change in changes:
        if clusters and change.low - clusters[-1][-1].high <= _BLUR * abs(change.low):
            clusters[-1].append(change)
        else:
            clusters.append([change])
    found = []
    for cluster in clusters:
        whole = Change(cluster[0].low, cluster[-1].high, cluster[0].below, cluster[-1].above)
        flips = sum({own.below, own.above} == {True, False} for own in cluster)
        found += [whole] if whole.below is not whole.above and flips <= 1 else cluster
    return found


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
