"""A design problem: the user's expressions at each point, with the errors of their figures."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparsenet.analysis.parameters.design.figures import ALL_STEPS, FOR_DIGITS, Solved, Solver
from sparsenet.analysis.parameters.design.intervals import (
    applied,
    are_equal,
    distance,
    enclosure,
    range_around,
)
from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.expressions.arithmetic import Expression, Inequality
from sparsenet.generators.expressions.ranges import ANY, Range

# Two sides that the errors do not tell apart are equal, if every figure has this relative error.
TIE = 1e-10
_LEAST_NOISE = 1e-14  # the relative error that rounding alone gives an expression's values
_VAGUE = 1e-4  # the relative error of a figure in the objective, above which it is solved again
_ROUGH_MARGIN = 10.0  # the factor on the errors of a rough solve
_OVERLOADED = 2000.0  # more than the range of the logarithms of doubles

Point = tuple[float, ...]  # the value of each parameter that varies


@dataclass(frozen=True, eq=False)
class Trial:
    """What is known of the objective and the constraints at a point `x`.

    value:     the objective as computed; NaN if the point has no figures.
    objective: an interval that holds it.
    excesses:  for each inequality, an interval that holds the amount by which it is broken. An
               inequality is met if that is not above 0.
    ranges:    an interval for each name in the expressions.
    equal:     the constraints whose sides cannot be told apart.
    """

    x: Point
    solved: Solved
    value: float
    objective: Range
    excesses: Floats
    ranges: Mapping[str, Range]
    equal: tuple[str, ...] = ()

    @property
    def excess(self) -> float:
        """The most by which a constraint may be broken; inf if the objective is not known."""
        return float(self.excesses[:, 1].max(initial=-1.0)) if self.value < math.inf else math.inf

    @property
    def is_feasible(self) -> bool:
        return self.excess <= 0

    @property
    def is_infeasible(self) -> bool:
        """Whether that is established. A trial that is neither this nor feasible is unknown."""
        is_broken = bool((self.excesses[:, 0] > 0).any())
        return self.solved.is_excluded or is_broken or self.objective[0] == math.inf

    @property
    def shortfall(self) -> float:
        """A guide to the feasible points, at which it is 0. It rises with the excess, and then
        further with the overload; it is inf if neither is known."""
        if self.excess < math.inf:
            return math.asinh(max(self.excess, 0.0))
        return _OVERLOADED + math.log(self.solved.overload + math.ulp(0.0))

    @property
    def rank(self) -> tuple[float, float, Point]:
        """A key that sorts the best first: by shortfall, and the feasible ones by objective."""
        return self.shortfall, self.value if self.excess < math.inf else 0.0, self.x

    @property
    def noise(self) -> float:
        """The greatest relative error of a figure that has its digits."""
        errors = [own.relative_error for own in self.solved.figures.values()]
        return max([_LEAST_NOISE, *(error for error in errors if error <= _VAGUE)])


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective and some constraints, on the `ranges` of a model's parameters.

    constraints: the inequalities of each text.
    fixed:       further settings, of parameters or of prices that only the expressions have.
    is_strict:   whether a trial is solved again until its constraints are settled, and two sides
                 that still cannot be told apart are taken as equal. If not, its figures only get
                 their digits; that is enough where a parameter can move off the edge.
    tie_holds:   whether an inequality holds if its sides are so taken; None is by its sign.
    least_steps: the further solves that every trial gets.
    """

    solver: Solver
    ranges: Mapping[str, Range]
    integers: Sequence[str]
    objective: Expression
    constraints: Mapping[str, list[Inequality]]
    fixed: Mapping[str, float] = field(default_factory=dict)
    is_strict: bool = False
    tie_holds: bool | None = None
    least_steps: int = 0

    @cached_property
    def trials(self) -> dict[Point, Trial]:
        """Every trial so far."""
        return {}

    @cached_property
    def is_direct(self) -> bool:
        """Whether the objective needs no figures."""
        return not set(self.objective.names) & set(self.solver.names)

    @cached_property
    def free(self) -> list[int]:
        """The positions of the parameters that are not whole."""
        return [i for i, name in enumerate(self.ranges) if name not in self.integers]

    @cached_property
    def inequalities(self) -> list[tuple[str, Inequality]]:
        return [(text, part) for text, parts in self.constraints.items() for part in parts]

    @cached_property
    def limits(self) -> Floats:
        """For each inequality, the magnitude of a side that is constant; 0 if neither is."""
        known = self._unsolved([ANY] * len(self.ranges))
        found = []
        for _, part in self.inequalities:
            sides = (enclosure(side, known) for side in (part.lesser, part.greater))
            constants = (abs(low) for low, high in sides if math.isclose(low, high))
            found.append(next(constants, 0.0))
        return np.array(found)

    def point(self, x: Point) -> dict[str, float]:
        pairs = zip(self.ranges, x, strict=True)
        return {name: round(value) if name in self.integers else value for name, value in pairs}

    def at(self, x: Point) -> Trial:
        """The trial at a point, solved as tightly as its constraints need."""
        if x not in self.trials:
            solved = self.solver.at({**self.point(x), **self.fixed})
            while self.solver.tighten(solved, self.least_steps):
                pass
            trial = self._judged(x, solved)
            while self._is_tightened(trial):
                trial = self._judged(x, solved)
            self.trials[x] = self._with_ties(trial) if self.is_strict else trial
        return self.trials[x]

    def tighten(self, trial: Trial, most_steps: int = ALL_STEPS) -> bool:
        """Solve a trial's point again with a smaller error. False if that cannot be done."""
        if not self.solver.tighten(trial.solved, most_steps):
            return False
        del self.trials[trial.x]
        self.at(trial.x)
        return True

    def with_digits(self, trial: Trial) -> Trial:
        """The trial, solved again if a figure is too rare to have its digits."""
        while self.tighten(trial, FOR_DIGITS):
            pass
        return self.at(trial.x)

    def is_ruled_out(self, x: Point, best: Trial) -> bool:
        """Whether a rough solve shows a point to be infeasible or worse than the `best`, with a
        wide margin beyond its errors."""
        solved = self.solver.at({**self.point(x), **self.fixed}, is_rough=True)
        figures = {
            name: Estimate(own.value, _ROUGH_MARGIN * own.error)
            for name, own in solved.figures.items()
        }
        return not self.may_beat(self._judged(x, replace(solved, figures=figures)), best)

    def least_objective(self, box: Sequence[Range]) -> float:
        """A bound from below on the objective of the feasible points in a box, with no solve."""
        ranges = self._unsolved(box)
        if (self._excesses(ranges)[:, 0] > 0).any():
            return math.inf
        return enclosure(self.objective, ranges)[0]

    def may_beat(self, trial: Trial, best: Trial) -> bool:
        """Whether a trial is not known to be infeasible, nor to be worse than the `best`."""
        if trial.is_infeasible:
            return False
        if not best.is_feasible:
            return True
        if self.is_direct and not self.free:  # costs that differ only by rounding are equal
            return trial.objective[1] < best.objective[0]
        return trial.objective[0] <= best.objective[1]

    def slack(self, trial: Trial, text: str) -> Range:
        """An interval that holds the least amount by which the parts of a constraint hold."""
        parts = [_difference(part, trial.ranges) for part in self.constraints[text]]
        return -max(high for _, high in parts), -max(low for low, _ in parts)

    def values(self, solved: Solved, x: Point) -> dict[str, float]:
        """The value of every name in the expressions; NaN for a figure that is missing."""
        figures = dict.fromkeys(self.solver.names, math.nan)
        figures |= {name: own.value for name, own in solved.figures.items()}
        parameters = (solved.model or self.solver.model).parameters
        return {**parameters, **figures, **self.point(x), **self.fixed}

    def _is_tightened(self, trial: Trial) -> bool:
        """Solve again if a constraint is not settled, or the objective has too few digits."""
        if trial.is_infeasible:
            return False
        if not trial.is_feasible and self.is_strict:
            return self.solver.tighten(trial.solved)
        is_vague = distance(trial.value, trial.objective) > _VAGUE * abs(trial.value)
        return (is_vague or not trial.is_feasible) and self.solver.tighten(trial.solved, FOR_DIGITS)

    def _judged(self, x: Point, solved: Solved) -> Trial:
        values = self.values(solved, x)
        ranges = {name: (float(value), float(value)) for name, value in values.items()}
        for name in self.solver.names:
            low, high = range_around(solved.figures[name]) if solved.figures else ANY
            ranges[name] = (max(low, min(self.solver.prior(name)[0], high)), high)
        objective = enclosure(self.objective, ranges)
        value = float(self.objective(values))
        if solved.has_failed or solved.is_excluded:
            value = math.nan
        elif self._is_undefined(solved, values):
            solved = replace(solved, is_undefined=True)
        return Trial(x, solved, value, objective, self._excesses(ranges), ranges)

    def _is_undefined(self, solved: Solved, values: Mapping[str, float]) -> bool:
        """Whether an expression is such as 0 / 0 or log(-1), though the figures have digits."""
        sides = [side for _, part in self.inequalities for side in (part.lesser, part.greater)]
        has_nan = any(math.isnan(side(values)) for side in (self.objective, *sides))
        return has_nan and solved.has_digits(_VAGUE)

    def _excesses(self, ranges: Mapping[str, Range]) -> Floats:
        """An interval for each inequality, relative to its constant side if it has one."""
        ends = [_difference(part, ranges) for _, part in self.inequalities]
        with np.errstate(over="ignore"):
            found = np.reshape(ends, (-1, 2)) / np.where(self.limits, self.limits, 1.0)[:, None]
        is_strict = np.array([part.is_strict for _, part in self.inequalities], bool)
        found[is_strict[:, None] & (found == 0)] = math.ulp(0.0)
        return found

    def _with_ties(self, trial: Trial) -> Trial:
        """The trial with each inequality decided whose sides are equal, to within the errors."""
        if trial.is_feasible or trial.is_infeasible or math.isnan(trial.value):
            return trial
        excesses = trial.excesses.copy()
        values = self.values(trial.solved, trial.x)
        equal = []
        for ends, (text, part) in zip(excesses, self.inequalities, strict=True):
            names = {*part.lesser.names, *part.greater.names}
            figures = {name: x for name, x in trial.solved.figures.items() if name in names}
            is_precise = replace(trial.solved, figures=figures).has_digits(TIE)
            if is_precise and -math.inf < ends[0] <= 0 < ends[1] < math.inf:
                # Sides with no figures that are equal as decimals are known to be equal.
                is_known = not figures and are_equal(part.lesser, part.greater, values)
                holds = not part.is_strict if is_known or self.tie_holds is None else self.tie_holds
                ends[:] = 0.0 if holds else math.ulp(0.0)
                if not is_known:
                    equal.append(text)
        return replace(trial, excesses=excesses, equal=tuple(equal))

    def _unsolved(self, box: Sequence[Range]) -> dict[str, Range]:
        """The range of every name on a box of the parameters, as far as it needs no solve."""
        model = self.solver.model
        given = model.document["parameters"]
        ranges = {name: self.solver.prior(name) for name in self.solver.names}
        for name, value in model.parameters.items():
            is_derived = not isinstance(given.get(name), int | float)
            ranges[name] = ANY if is_derived else (float(value), float(value))
        ranges |= {name: (float(value), float(value)) for name, value in self.fixed.items()}
        return ranges | dict(zip(self.ranges, box, strict=True))


def _difference(part: Inequality, ranges: Mapping[str, Range]) -> Range:
    return applied("subtract", enclosure(part.lesser, ranges), enclosure(part.greater, ranges))
