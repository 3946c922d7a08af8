"""The values of a price or a parameter at which the best design jumps."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsenet.analysis import scanning
from sparsenet.analysis.parameters.design import optimum
from sparsenet.analysis.parameters.design.optimum import Optimum
from sparsenet.analysis.parameters.design.problem import Problem, Trial
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.options import option

_JUMP = 0.05  # of a parameter's range; a smaller move of the optimum is taken as gradual
# At a jump itself the objective may be flat, so continuous designs are taken this far to each side,
# relative to the value.
_ASIDE = 1e-6
_END = 0.02  # the share of an interval at each end, a split in which gains too little
_MOST_SEARCHES = 400


class Crossing(NamedTuple):
    """An interval that holds a jump, with the best designs just `below` and just `above` it."""

    low: float
    high: float
    below: Optimum
    above: Optimum


def jumps(problem: Problem, name: str, low: float, high: float) -> list[Crossing]:
    """The jumps as `name` moves from `low` to `high`.

    Between two values whose designs are far apart, it finds where one of those takes over from the
    other. If each is still the best on its side there, that is a jump. Otherwise the designs that
    are found there split the interval.
    """
    searches = 0

    def best(value: float) -> Optimum:
        nonlocal searches
        searches += 1
        if searches > _MOST_SEARCHES:
            raise ConvergenceError(
                f"{option('critical')}: the best design moves too often; give a narrower range"
            )
        return optimum.solve(replace(problem, fixed={name: value}))

    found = []
    intervals = [Crossing(low, high, best(low), best(high))]
    finest = _ASIDE**3 * (high - low)
    while intervals:
        whole = intervals.pop()
        low, high, before, after = whole
        if not _are_apart(before, after):
            continue
        first, last = _takeover(name, before, after)
        aside = _ASIDE * max(abs(first), abs(last)) + finest if problem.free else 0.0
        if high - low <= last - first + 3 * aside:
            found.append(whole)
            continue
        left = max(first - aside, low)
        right = min(last + aside, high)
        if problem.free and min(right - low, high - left) < _END * (high - low):
            left = right = math.sqrt(low * high) if 0 < 4 * low < high else (low + high) / 2
        below = best(left)
        above = below if right == left else best(right)
        if _are_apart(below, above):
            is_same = below.best.x == before.best.x and above.best.x == after.best.x
            ends = (first, last) if is_same else (left, right)
            found.append(Crossing(*ends, below, above))
        intervals += [Crossing(low, left, before, below), Crossing(right, high, above, after)]
    return sorted(found, key=lambda crossing: crossing.low)


def _are_apart(first: Optimum, second: Optimum) -> bool:
    if not (first.best.is_feasible and second.best.is_feasible):
        return first.best.is_feasible != second.best.is_feasible
    problem = first.problem
    least = np.zeros(len(problem.ranges))
    widths = np.array([high - low for low, high in problem.ranges.values()])
    least[problem.free] = _JUMP * widths[problem.free]
    return bool((np.abs(np.subtract(first.best.x, second.best.x)) > least).any())


def _takeover(name: str, before: Optimum, after: Optimum) -> tuple[float, float]:
    """Two values near each other: at the first the design `before` is known to be the better of the
    two, and at the second it is known not to be."""
    low = before.problem.fixed[name]
    high = after.problem.fixed[name]

    def read(value: float) -> scanning.Reading:
        problem = replace(before.problem, fixed={name: value}, is_strict=False)
        old = problem.at(before.best.x)
        new = problem.at(after.best.x)
        reading = _is_better(old, new)
        if not before.best.is_feasible:
            reading = (_is_infeasible(new), new.excess)
        elif not after.best.is_feasible and old.is_feasible:
            reading = (True, old.excess)
        return {low: True, high: False}.get(value, reading[0]), reading[1]

    change = next(own for own in scanning.changes(read, [low, high]) if own.above is False)
    return (change.low if change.below else low), change.high


def _is_better(old: Trial, new: Trial) -> scanning.Reading:
    """Whether one trial is feasible and the other is infeasible or worse; None if that is open."""
    if not old.is_feasible:
        return (False if old.is_infeasible else None), old.excess
    if new.objective[0] > old.objective[1]:
        return True, min(new.value - old.value, -old.excess)
    if new.objective[1] < old.objective[0] or new.is_infeasible:
        return _is_infeasible(new), min(old.value - new.value, abs(new.excess))
    return None, new.value - old.value


def _is_infeasible(trial: Trial) -> bool | None:
    return None if trial.is_feasible == trial.is_infeasible else trial.is_infeasible
