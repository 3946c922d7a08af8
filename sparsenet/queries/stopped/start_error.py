"""The errors of a passage whose start is an earlier result, and so has an error of its own.

Each number is linear in the start, or a ratio of two that are. A mass e on the wrong states changes
it by at most e times its range over all starts, which the passage from every state gives.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.laws.vector import VectorError, range_on
from sparsenet.queries.stopped.durations import CdfRequest
from sparsenet.results.times.passage import Passage, Passages

_LEAST_SHIFT = 1e-11  # in percent: a percentile's level that is moved by less has the same name


def of_all_starts(every: Passages, start: VectorError) -> Passages:
    """The same result, with the start's error in the numbers of that start."""
    assert every.start
    assert every.errors
    errors = _widened(every.start, every.errors["start"], every, start)
    intervals = {**(every.intervals or {}), "start": _no_intervals(errors)}
    return replace(every, errors={**every.errors, "start": errors}, intervals=intervals)


def of_one_start(
    found: Passage, every: Passages, start: VectorError, solve: Callable[[CdfRequest], Passage]
) -> Passage:
    """The same result with the start's error. `solve` gives other percentiles. Collective."""
    assert found.errors
    errors = _widened(vars(found), found.errors, every, start)
    intervals = _no_intervals(found.intervals or {})
    cdf = found.cdf
    if cdf is not None:
        cdf = tuple(replace(at, error=at.error + start.of_mean(at.probability, 1)) for at in cdf)
        errors["cdf"] = [{"probability": at.error} for at in cdf]
        errors["percentiles"] = _of_percentiles(found, start, solve)
    reward_error = errors.get("reward")
    return replace(found, errors=errors, intervals=intervals, cdf=cdf, reward_error=reward_error)


def _no_intervals(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _no_intervals(x) if isinstance(x, Mapping) else None for key, x in table.items()}


def _widened(
    values: Mapping[str, Any], errors: Mapping[str, Any], every: Passages, start: VectorError
) -> dict[str, Any]:
    """The errors of the chances, the moments and the reward. Collective."""
    columns = every.stored()
    assert columns

    def span(column: Floats) -> float:
        low, high = range_on(every.comm, column[np.isfinite(column)])
        return max(high, 0.0) - min(low, 0.0)

    chance = values["probability"]
    low, high = range_on(every.comm, columns.probability)
    more = {"probability": start.of_mean(chance, high - low) if high > low else 0.0}
    longest = span(columns.more["conditional_mean_time"])
    if chance > more["probability"]:
        time = values["conditional_mean_time"]
        total = start.of_mean(chance * time, longest) + time * more["probability"]
        more["conditional_mean_time"] = total / (chance - more["probability"])
    else:
        more["conditional_mean_time"] = math.inf if chance else 0.0
    mean = values["mean_time"]
    if mean < math.inf:
        shift = start.of_mean(mean, longest)
        more |= {"mean_time": shift, "mean": shift}
        # No start gives the time a second moment over twice the square of the longest mean.
        square = start.of_mean((values.get("variance") or 0.0) + mean**2, 2 * longest**2)
        more["variance"] = square + (2 * mean + shift) * shift
    if "reward" in columns.more:
        more["reward"] = 2 * start.total * span(columns.more["reward"])
    found = {key: x + more[key] if key in more else x for key, x in errors.items()}
    fates = values.get("fates") or {}
    if fates:
        found["fates"] = {
            key: x + start.of_mean(fates[key], 1) for key, x in errors["fates"].items()
        }
    for key in errors:
        if key.startswith("fate."):
            found[key] += start.of_mean(values[key], 1)
    return found


def _of_percentiles(
    found: Passage, start: VectorError, solve: Callable[[CdfRequest], Passage]
) -> dict[str, float]:
    """A true percentile lies between those at the levels that the start's error moves it to."""
    times = found.percentiles or {}
    levels = {}
    for key in times:
        shift = max(100 * start.of_mean(float(key) / 100, 1), _LEAST_SHIFT)
        levels[key] = (float(key) - shift, float(key) + shift)
    inside = tuple(level for pair in levels.values() for level in pair if 0 < level < 100)
    moved = solve(CdfRequest((), inside)) if inside else found
    assert moved.errors
    own = moved.errors["percentiles"]

    def distance(level: float, time: float) -> float:
        if not 0 < level < 100:
            return time if level <= 0 else math.inf
        name = f"{level:.15g}"
        other = (moved.percentiles or {})[name]
        return (0.0 if other == time else abs(other - time)) + own[name]

    return {key: max(distance(level, times[key]) for level in pair) for key, pair in levels.items()}
