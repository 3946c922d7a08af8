"""The exact values of formulas in the states where their errors leave a matter open.

Everything is collective.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.expressions.formulas import LARGEST, Formula
from sparsenet.generators.expressions.literals import exact_value
from sparsenet.generators.expressions.overflow import doubt_of
from sparsenet.generators.kinds.prism.operators import (
    Filter,
    LongRun,
    Next,
    Sojourn,
    is_plain,
    operands_of,
)
from sparsenet.generators.kinds.prism.operators import Query as Operator
from sparsenet.queries.properties import filters, paths
from sparsenet.queries.properties.all_states import AllStates
from sparsenet.queries.properties.brackets import Bracket
from sparsenet.queries.properties.exact.chain import (
    MOST_ENTRIES,
    Exact,
    NotExactError,
    RationalChain,
)

_MOST_EXPONENT = 1000  # of a power that is taken exactly
_COMPARISONS = {
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
COMPARISONS = tuple(_COMPARISONS)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "remainder": operator.mod,
    "minimum": min,
    "maximum": max,
    "absolute": abs,
    "logical_and": lambda a, b: bool(a and b),
    "logical_or": lambda a, b: bool(a or b),
}
_REDUCTIONS: dict[str, Callable[[list[Exact]], Exact]] = {
    **dict.fromkeys(("min", "forall"), min),
    **dict.fromkeys(("max", "exists"), max),
    **dict.fromkeys(("sum", "count"), sum),
    **dict.fromkeys(("first", "state"), operator.itemgetter(0)),
    "avg": lambda values: sum(values) / len(values),
}


class Ties:
    """Evaluates formulas in rational arithmetic, within one budget of work.

    states:  gives all the states; or for an infinite model, those near its start.
    settled: gives a condition's value in each local state, or None if that is open in some.
    """

    def __init__(
        self, states: Callable[[], AllStates], settled: Callable[[Formula], Floats | None]
    ) -> None:
        self.settled = settled
        self._states = states
        self._known: dict[Operator, dict[int, Exact]] = {}

    @cached_property
    def states(self) -> AllStates:
        return self._states()

    @cached_property
    def chain(self) -> RationalChain:
        chain = self.states.chain
        if chain.size + chain.comm.sum(chain.rates.entries) > MOST_ENTRIES:
            raise NotExactError
        return RationalChain(chain)

    def value(self, formula: Formula, needed: Mask) -> Bracket | None:
        """The formula's value in the `needed` states, if it can be had exactly."""
        try:
            join = self.chain.join
            numbers = np.flatnonzero(join(needed)).tolist()
            values = self._values(formula, numbers)
        except NotExactError:
            return None
        table = np.zeros((self.states.size, 3))
        table[numbers] = [Bracket.of_rational(value) for value in values]
        return Bracket(*table[self.states.chain.rates.numbers].T)

    def are_alike(self, formula: Formula, chosen: Mask) -> bool:
        """Whether the formula has one value in the chosen states, by a symmetry of the chain."""
        try:
            join = self.chain.join
            functions = [self._unrounded(part) for part in _plain_parts(formula)]
            return self.chain.are_alike(np.flatnonzero(join(chosen)).tolist(), functions)
        except NotExactError:
            return False

    def _unrounded(self, formula: Formula) -> Floats:
        """A formula with no operator in all the states, unless it rounds a large whole number."""
        doubts = self.states.each_chunk(lambda _, column: np.any(doubt_of(formula, column)))
        if self.states.source.comm.max(int(any(doubts))):
            raise NotExactError
        return self.chain.join(self.states.values(formula))

    def _values(self, formula: Formula, states: list[int]) -> list[Exact]:
        chain = self.chain
        chain.spend(len(states))
        if isinstance(formula, float):
            exact = exact_value(formula) if math.isfinite(formula) else chain.number(formula)
            return [exact] * len(states)
        if is_plain(formula):
            values = self._unrounded(formula)[states]
            if (np.isfinite(values) & (np.abs(values) >= LARGEST)).any():
                raise NotExactError
            return list(map(chain.number, values.tolist()))
        name, *parts = formula
        if name == "operator" and isinstance(parts[0], Filter):
            return self._filtered(parts[0], states)
        if name == "operator":
            known = self._known.setdefault(parts[0], {})
            lacking = [i for i in states if i not in known]
            if lacking:
                known |= self._operator(parts[0], lacking)
            return [known[i] for i in states]
        operands = zip(*(self._values(part, states) for part in parts), strict=True)
        return [self._applied(name, *own) for own in operands]

    def _applied(self, name: str, *operands: Exact) -> Exact:
        if name in _COMPARISONS:
            self._require_clear(*operands)
            return Fraction(_COMPARISONS[name](*operands))
        if name == "where":
            return operands[1] if operands[0] else operands[2]
        if any(isinstance(x, float) for x in operands):
            raise NotExactError
        first = operands[0]
        last = operands[-1]
        try:
            if name == "floor":
                self._require_clear(first, Fraction(round(first)))
                return Fraction(math.floor(first))
            if name == "power" and last == round(last) and abs(round(last)) <= _MOST_EXPONENT:
                self.chain.spend(round(last) ** 2, first)
                return first ** round(last)
            return Fraction(_OPERATIONS[name](*operands))
        except (KeyError, ZeroDivisionError):
            raise NotExactError from None

    def _require_clear(self, left: Exact, right: Exact) -> None:
        """Rounded rates do not make two values equal by chance, but they can make them differ."""
        if left != right and not self.chain.is_faithful:
            raise NotExactError

    def _operand(self, formula: Formula) -> Floats:
        values = self.states.values(formula) if is_plain(formula) else self.settled(formula)
        if values is None:
            raise NotExactError
        return values

    def _operator(self, asked: Operator, states: list[int]) -> dict[int, Exact]:
        chain = self.chain
        if isinstance(asked, Next):
            goal = chain.join(self._operand(asked.goal))
            return {i: chain.next_chance(goal, i) for i in states}
        if isinstance(asked, Sojourn):
            amount = chain.join(self._operand(asked.amount))
            return {i: chain.number(float(amount[i])) / chain.outflow(i) for i in states}
        if isinstance(asked, LongRun):
            return chain.long_run(chain.join(self._operand(asked.amount)), states)
        parts = paths.stopped_chains(asked, self.states.chain, self._operand)
        gained, *lost = (chain.earned(stopped, states) for stopped in parts)
        return {i: gained[i] - sum(own[i] for own in lost) for i in states}

    def _filtered(self, asked: Filter, states: list[int]) -> list[Exact]:
        is_chosen = self._operand(asked.states) > 0
        is_chosen, _ = filters.narrowed_choice(self.states, asked, is_chosen, is_chosen)
        chosen = np.flatnonzero(self.chain.join(is_chosen)).tolist()
        values = self._values(asked.operand, chosen)
        found = _REDUCTIONS[asked.operation.removeprefix("arg")](values)
        if not asked.operation.startswith("arg"):
            return [found] * len(states)
        own = dict(zip(chosen, values, strict=True))
        return [self._applied("equal", own[i], found) if i in own else Fraction(0) for i in states]


def _plain_parts(formula: Formula) -> list[Formula]:
    """The functions of the state on which a formula's value depends."""
    if is_plain(formula):
        return [formula]
    assert isinstance(formula, tuple)  # a number is plain
    parts = operands_of(formula[1]) if formula[0] == "operator" else formula[1:]
    return [plain for part in parts for plain in _plain_parts(part)]
