"""The value of a property's formula, from its operators outwards. Everything is collective."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from sparsenet.core.estimate import Interval
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.expressions.formulas import LARGEST, Formula
from sparsenet.generators.expressions.literals import exact_value
from sparsenet.generators.expressions.ranges import range_of
from sparsenet.generators.kinds.prism.operators import (
    Accrued,
    Filter,
    is_chance,
    is_plain,
    operands_of,
    opposite,
)
from sparsenet.generators.kinds.prism.operators import Query as Operator
from sparsenet.queries.properties import filters, from_start, on_all_states, paths, signs
from sparsenet.queries.properties.all_states import AllStates, ModelStates
from sparsenet.queries.properties.brackets import Bracket, applied
from sparsenet.queries.properties.exact.ties import COMPARISONS, Ties
from sparsenet.queries.properties.whole_numbers import WholeNumbers, Work
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import ModelFunction
from sparsenet.sources.model import ModelSource

_ZERO = Bracket.exact(0.0)
_ONE = Bracket.exact(1.0)
# For each filter of a chance p, the filter of 1 - p that gives 1 less its result.
_OPPOSITE_FILTERS = {"min": "max", "max": "min", "avg": "avg", "first": "first", "state": "state"}


class Evaluation:
    """Evaluates formulas on all the `states`; or if there are none, in a model's start alone.

    A comparison that is not settled is carried outwards as a truth that may be either.

    open_states: the most states in which one comparison was left so, at the present tolerance.
    open_error:  the greatest error of the sides of those comparisons.
    sizes:       the states and the transitions of each truncation that was solved.
    intervals:   for some operators, an interval that is proved to hold the last value found.
    has_overflowed: whether, on this rank, a part was past 2^53 and not exact.
    """

    def __init__(self, source: ChainSource, states: AllStates | None, tolerance: Tolerance) -> None:
        self.source = source
        self.states = states
        self.sizes: list[tuple[int, int]] = []
        self._ties = Ties(lambda: states or ModelStates.near_start(self._model), self._if_settled)
        self._signs: dict[Operator, Bracket | None] = {}
        self.whole_numbers = WholeNumbers(source.comm, self._each_chunk, self.of)
        self.has_overflowed = False
        self.aim_at(tolerance)

    def aim_at(self, tolerance: Tolerance) -> None:
        """Forget the values so far, and solve to this tolerance from now on."""
        self.tolerance = tolerance
        self.notes: list[str] = []
        self.intervals: dict[Operator, Interval | None] = {}
        self.open_states = 0
        self.open_error = 0.0
        self._solved: dict[Operator | Filter, tuple[Mask, Bracket]] = {}
        self._opposites: dict[Operator | Filter, Operator | Filter | None] = {}

    def of(self, formula: Formula, needed: Mask) -> Bracket:
        """Its value, which means something only in the `needed` states."""
        found = self._of(formula, needed)
        is_large = np.abs(found.value) >= LARGEST
        self.has_overflowed |= bool(np.any(is_large & found.is_wide & needed))
        return found

    def _of(self, formula: Formula, needed: Mask) -> Bracket:
        if isinstance(formula, float) and math.isfinite(formula):
            return Bracket.of_rational(exact_value(formula))
        if is_plain(formula):
            doubts = self.whole_numbers.doubts(formula, len(needed))
            if not np.any(doubts):
                return Bracket.exact(self._plain(formula))
            self.has_overflowed |= bool(np.any(needed & (doubts > 0)))
            return Bracket.within(self._plain(formula), doubts)
        assert isinstance(formula, tuple)  # a number is plain
        name, *parts = formula
        if name == "operator":
            return self._operator(parts[0], needed)
        if name in COMPARISONS:
            return self._compared(name, *parts, needed=needed)
        found = applied(name, *(self.of(part, needed) for part in parts))
        if name == "floor":
            return self._settled(formula, found, needed, self.of(parts[0], needed).error)
        if name in ("add", "subtract") and self.tolerance.floor:
            return found.meet(applied("add", *self._split(formula, needed)))
        return found

    def least_reward(self, amount: Formula) -> float:
        """Its least magnitude other than 0. On an infinite model that is sought near the start;
        failing which it is its greatest, or 0 if it has none."""
        states = self.states or ModelStates.near_start(self._model)
        sizes = np.abs(states.values(amount)) if is_plain(amount) else np.ones(1)
        least = self.source.comm.min(float(sizes[sizes > 0].min(initial=math.inf)))
        if least == math.inf and not self.states:
            least = max(map(abs, range_of(amount, self._model.space.capped.ranges)))
        return least if least < math.inf else 0.0

    def _exactly(self, formula: Formula, found: Bracket, needed: Mask) -> Bracket:
        """What was `found`, with exact values in the `needed` states if they can be had."""
        if self.states:
            exact = self._ties.value(formula, needed)
        else:
            initial = self._ties.states.initial
            exact = self._ties.value(formula, initial)
            exact = exact and filters.extreme(self.source.comm, exact, initial, is_least=True)
        if exact is None:
            return found
        paths.require_agreement(self.source.comm, found.at(needed), exact.at(needed))
        return found.replaced(needed, exact) if self.states else exact

    @property
    def _model(self) -> ModelSource:
        assert isinstance(self.source, ModelSource)  # a matrix always has all its states
        return self.source

    def _anywhere(self, mask: Mask) -> bool:
        return bool(self.source.comm.max(int(np.any(mask))))

    def _each_chunk(self, work: Work) -> list[Any]:
        if self.states:
            return self.states.each_chunk(work)
        start = self._model.space.start
        return [work(slice(None), np.array([[*start.lengths, start.environment]]).T.__getitem__)]

    def _plain(self, formula: Formula) -> Floats | float:
        if self.states:
            return self.states.values(formula)
        return ModelFunction(formula).at_state(self._model.space.start)

    def _compared(self, name: str, left: Formula, right: Formula, *, needed: Mask) -> Bracket:
        sides = [self._beside(left, right, needed), self._beside(right, left, needed)]
        found = applied(name, *sides)
        is_open = found.is_wide & needed
        if self.tolerance.floor and self._anywhere(is_open):
            difference = self.of(("subtract", left, right), needed)
            is_sharper = is_open & ~np.isnan(difference.value)
            found = found.replaced(is_sharper, applied(name, difference, _ZERO))
        error = np.add(sides[0].error, sides[1].error)
        return self._settled((name, left, right), found, needed, error)

    def _beside(self, side: Formula, other: Formula, needed: Mask) -> Bracket:
        """One side of a comparison. If the other is 0, an operator's sign is enough."""
        is_operator = isinstance(side, tuple) and side[0] == "operator"
        if is_operator and isinstance(other, float) and not other and not exact_value(other):
            assert isinstance(side, tuple)
            sign = None if isinstance(side[1], Filter) else self._sign(side[1])
            if sign:
                return sign
        return self.of(side, needed)

    def _settled(self, formula: Formula, found: Bracket, needed: Mask, error: Floats) -> Bracket:
        """The value of a formula that jumps, by exact arithmetic where it is too near a jump."""
        comm = self.source.comm
        if self._anywhere(found.is_wide & needed):
            found = self._exactly(formula, found, found.is_wide & needed)
        is_open = found.is_wide & needed
        self.open_states = max(self.open_states, comm.sum(int(is_open.sum())))
        worst = comm.max(float(np.where(is_open, error, 0.0).max(initial=0)))
        self.open_error = max(self.open_error, worst)
        return found

    def _split(self, formula: Formula, needed: Mask) -> tuple[Bracket, Bracket]:
        """Its value as a sum of two parts, of which the first is as good as exact.

        A chance over 1/2 is split as 1 less its opposite, and a constant as a double and what that
        misses. The first parts of a difference can then cancel at no cost in digits.
        """
        if isinstance(formula, float) and math.isfinite(formula):
            exact = exact_value(formula)
            lead = float(round(exact) if abs(exact - round(exact)) < Fraction(1, 1000) else exact)
            return Bracket.exact(lead), Bracket.of_rational(exact - Fraction(lead))
        if is_plain(formula):
            return self.of(formula, needed), _ZERO
        assert isinstance(formula, tuple)  # a number is plain
        name, *parts = formula
        if name in ("add", "subtract", "multiply"):
            (a, a_rest), (b, b_rest) = (self._split(part, needed) for part in parts)
            if name != "multiply":
                return applied(name, a, b), applied(name, a_rest, b_rest)
            whole_b = applied("add", b, b_rest)
            rest = applied("add", applied(name, a, b_rest), applied(name, a_rest, whole_b))
            return applied(name, a, b), rest
        found = self.of(formula, needed)
        other = self._opposite(parts[0]) if name == "operator" else None
        is_likely = needed & (found.value > 0.5)
        if other is None or not self._anywhere(is_likely & found.is_wide):
            return _ZERO, found
        unlikely = self._operator(other, needed)
        complement = applied("subtract", _ONE, unlikely)
        paths.require_agreement(self.source.comm, found.at(needed), complement.at(needed))
        rest = found.replaced(is_likely, applied("subtract", _ZERO, unlikely))
        return Bracket.exact(1.0 * is_likely), rest

    def _opposite(self, operator: Operator | Filter) -> Operator | Filter | None:
        """The operator whose value is 1 less this one's, if this is a chance or a filter of one."""
        if operator in self._opposites:
            return self._opposites[operator]
        found: Operator | Filter | None = None
        match operator:
            case Filter(operation, ("operator", inner)) if operation in _OPPOSITE_FILTERS:
                other = self._opposite(inner)
                name = _OPPOSITE_FILTERS[operation]
                found = other and replace(operator, operation=name, operand=("operator", other))
            case Filter():
                pass
            case _ if is_chance(operator):
                found = opposite(operator)
        self._opposites[operator] = found
        return found

    def _everywhere(self, operand: Formula) -> Bracket:
        """The value of an operator's operand in every state."""
        assert self.states
        needed = np.ones(len(self.states.initial), bool)
        self.whole_numbers.require_sound(operand, needed)
        if is_plain(operand):
            found = Bracket.exact(self.states.values(operand))
        else:
            found = self.of(operand, needed).at(needed)
        paths.require_finite(self.source.comm, found.value)
        return found

    def _if_settled(self, condition: Formula) -> Floats | None:
        found = self._everywhere(condition)
        return None if self._anywhere(found.is_wide) else found.value

    def _spanned(
        self, operator: Operator, solve: Callable[[paths.Values], Bracket | None]
    ) -> Bracket | None:
        """An operator's value, with the states where a condition in it is open counted out and
        counted in. Each operator is monotone in its conditions, so the truth lies between."""
        nested = {id(f): self._everywhere(f) for f in operands_of(operator) if not is_plain(f)}

        def at_end(end: Callable[[Bracket], Floats]) -> Bracket | None:
            return solve(lambda f: end(nested.get(id(f)) or self._everywhere(f)))

        fewest = at_end(lambda own: own.low)
        if fewest is None or not any(self._anywhere(own.is_wide) for own in nested.values()):
            return fewest
        if isinstance(operator, Accrued):
            is_negative = self._everywhere(operator.amount).value < 0
            if self._anywhere(is_negative):  # so an earlier goal may raise the total or lower it
                return Bracket(fewest.value, -math.inf, math.inf)
        most = at_end(lambda own: own.high)
        return most and fewest.hull(most)

    def _sign(self, operator: Operator) -> Bracket | None:
        """Whether its value is above 0, if the graph shows that."""
        states = self.states
        if states:

            def solve(values: paths.Values) -> Bracket | None:
                is_positive = signs.on_all_states(operator, states, values)
                return None if is_positive is None else Bracket.of_sign(is_positive)

            return self._spanned(operator, solve)
        if operator not in self._signs:
            start = from_start.sign_of(operator, self._model, self.tolerance)
            self._signs[operator] = self._noted(start) if start else None
        return self._signs[operator]

    def _operator(self, operator: Operator | Filter, needed: Mask) -> Bracket:
        known = self._solved.get(operator)
        if known is None or self._anywhere(needed & ~known[0]):
            known = (needed, self._solve(operator, needed))
            self._solved[operator] = known
        return known[1]

    def _solve(self, operator: Operator | Filter, needed: Mask) -> Bracket:
        if isinstance(operator, Filter):
            return self._filtered(operator)
        if isinstance(operator, Accrued):
            self.source.require_unit()
        states = self.states
        if not states:
            start = from_start.value_of(operator, self._model, self.tolerance)
            self.intervals[operator] = start.interval
            return self._noted(start)

        def solve(values: paths.Values) -> Bracket:
            solved = on_all_states.value_of(operator, states, values, needed, self.tolerance)
            # A nested comparison rests on estimated errors, so nothing that follows is proved.
            if all(map(is_plain, operands_of(operator))):
                self.intervals[operator] = solved.interval
            return solved.value

        found = self._spanned(operator, solve)
        assert found
        return found

    def _noted(self, start: from_start.StartValue) -> Bracket:
        self.sizes.append((start.states, start.transitions))
        self.notes += start.notes
        return start.value

    def chosen_by(self, asked: Filter) -> tuple[Mask, Mask]:
        """The states that a filter is sure to use, and those that it may. Raises if none can be."""
        assert self.states
        chosen = self._everywhere(asked.states)
        return filters.narrowed_choice(self.states, asked, chosen.low > 0, chosen.high > 0)

    def _filtered(self, asked: Filter) -> Bracket:
        comm = self.source.comm
        sure, may = self.chosen_by(asked)
        self.whole_numbers.require_sound(asked.operand, may)
        values = self.of(asked.operand, may)
        if asked.operation == "sum":  # a partial sum may be large though the total is not
            with np.errstate(over="ignore"):
                size = comm.sum(float(np.abs(values.at(may).value).sum()))
            self.has_overflowed |= size >= LARGEST
        if not asked.operation.startswith("arg"):
            return filters.reduced(comm, asked.operation, values, sure, may)
        name = asked.operation
        if self.tolerance.floor:
            # Chances near 1 are told apart by their distances from it.
            lead, rest = self._split(asked.operand, may)
            best = filters.reduced(comm, name, lead, may, may)
            values = applied("add", applied("subtract", lead, best), rest)
        best = filters.reduced(comm, name, values, sure, may)
        is_near = may & ~values.is_apart(best)
        is_best = applied("equal", values, best).low > 0
        if not self._anywhere(is_near & ~sure) and self._anywhere(is_near & ~is_best):
            # One of the near states has the extreme value; so all have, if they share a value.
            is_alone = comm.sum(int(is_near.sum())) == 1
            is_constant = not (np.ndim(values.value) or self.open_states)
            if is_alone or is_constant or self._ties.are_alike(asked.operand, is_near):
                is_best = is_near
        found = Bracket(1.0 * is_near, 1.0 * (is_best & sure), 1.0 * is_near)
        return self._settled(("operator", asked), found, may, values.error)


def needs_all_states(formula: Formula) -> bool:
    """Whether it has a filter, or an operator that no truncation can answer."""
    if not isinstance(formula, tuple):
        return False
    if formula[0] == "operator":
        return isinstance(formula[1], Filter) or not from_start.can_answer(formula[1])
    return any(map(needs_all_states, formula[1:]))
