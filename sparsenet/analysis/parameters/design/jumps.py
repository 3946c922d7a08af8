"""The values of a price or a parameter at which the best design jumps."""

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
_ABRUPT = 0.75  # the share of a movement in one half of its interval, that suggests a jump
_MOST_SEARCHES = 400


class Crossing(NamedTuple):
    """An interval that holds a jump, with the best designs just `below` and just `above` it."""

    low: float
    high: float
    below: Optimum
    above: Optimum


def jumps(problem: Problem, name: str, low: float, high: float) -> list[Crossing]:
    """The jumps as `name` moves from `low` to `high`.

    An interval whose ends have designs that are far apart is halved, for as long as continuous
    parameters move in both halves. Otherwise this finds where one of the two designs takes over
    from the other. If each is still the best on its side there, that is a jump. If not, the designs
    that are found there split the interval.
    """
    searches = 0

    def best(value: float) -> Optimum:
        nonlocal searches
        searches += 1
        if searches > _MOST_SEARCHES:
            raise ConvergenceError(
                f"{option('critical')}: the best design moves too often; give a narrower range"
            )
        return optimum.locate(replace(problem, fixed={name: value}))

    found = []
    # Each interval, and whether it had nearly all the movement of the one that it is a half of.
    intervals = [(Crossing(low, high, best(low), best(high)), False)]
    finest = _ASIDE**3 * (high - low)
    while intervals:
        whole, is_abrupt = intervals.pop()
        low, high, before, after = whole
        if not _are_apart(before, after):
            continue
        if problem.free and not is_abrupt:
            middle = scanning.middle(low, high)
            between = best(middle)
            most = _ABRUPT * _movement(before, after)
            halves = Crossing(low, middle, before, between), Crossing(middle, high, between, after)
            intervals += [(half, _movement(half.below, half.above) > most) for half in halves]
            continue
        first, last = _takeover(name, before, after)
        aside = _ASIDE * max(abs(first), abs(last)) + finest if problem.free else 0.0
        if high - low <= last - first + 3 * aside:
            found.append(whole)
            continue
        left = max(first - aside, low)
        right = min(last + aside, high)
        if problem.free and min(right - low, high - left) < _END * (high - low):
            left = right = scanning.middle(low, high)
        below = best(left)
        above = below if right == left else best(right)
        if _are_apart(below, above):
            is_same = below.best.x == before.best.x and above.best.x == after.best.x
            # Only designs that stay the same on both sides change just where those two do.
            ends = (first, last) if is_same and low < left and right < high else (left, right)
            found.append(Crossing(*ends, below, above))
        intervals.append((Crossing(low, left, before, below), True))
        intervals.append((Crossing(right, high, above, after), True))
    return sorted(map(_with_errors, found), key=lambda crossing: crossing.low)


def _with_errors(crossing: Crossing) -> Crossing:
    if not crossing.below.problem.free:
        return crossing
    below = optimum.solve(crossing.below.problem)
    above = optimum.solve(crossing.above.problem)
    return Crossing(crossing.low, crossing.high, below, above)


def _movement(first: Optimum, second: Optimum) -> float:
    """The greatest difference of two designs, as a share of its range; 1 if one is infeasible."""
    if not (first.best.is_feasible and second.best.is_feasible):
        return float(first.best.is_feasible != second.best.is_feasible)
    pairs = zip(first.best.x, second.best.x, first.problem.ranges.values(), strict=True)
    return max((abs(a - b) / (high - low) for a, b, (low, high) in pairs if a != b), default=0.0)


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
        if before.best.is_feasible and after.best.is_feasible:
            reading = _is_better(old, new)
        else:
            # The point that came nearest on one side may be the last to be feasible on the other.
            reading = _has_feasible(old, new)
            if not (before.best.is_feasible or reading[0] is None):
                reading = (not reading[0], reading[1])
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


def _has_feasible(*trials: Trial) -> scanning.Reading:
    """Whether any of these trials is feasible; None if that is open."""
    excess = min(trial.excess for trial in trials)
    is_known = excess <= 0 or all(trial.is_infeasible for trial in trials)
    return (excess <= 0 if is_known else None), excess


def _is_infeasible(trial: Trial) -> bool | None:
    return None if trial.is_feasible == trial.is_infeasible else trial.is_infeasible
