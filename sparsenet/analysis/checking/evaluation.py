"""A property's formula, from its operators outwards. Everything is collective."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from sparsenet.analysis.checking import finite, truncated
from sparsenet.analysis.checking.brackets import Bracket, applied
from sparsenet.analysis.checking.courses import Aim
from sparsenet.analysis.checking.space import AllStates
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.kinds.prism.operators import Filter, Query, is_plain
from sparsenet.generators.kinds.prism.syntax import PlacedError
from sparsenet.solvers.balance import EPSILON
from sparsenet.truncation.space import StateSpace

_COMPARISONS = ("less", "less_equal", "equal", "not_equal")
_TIE = 1e-11  # of a value: an error as small as rounding can make it


class UndecidedError(ConvergenceError):
    """A comparison falls within the errors."""


@dataclass(eq=False)
class Evaluation:
    """On a `listed`; or with none, in the start alone. If it `allows_ties`, values that differ by
    no more than rounding are equal."""

    space: StateSpace
    listed: AllStates | None
    aim: Aim
    allows_ties: bool
    notes: list[str] = field(default_factory=list)
    sizes: list[tuple[int, int]] = field(default_factory=list)  # of each truncation

    def of(self, formula: Formula, needed: Mask) -> Bracket:
        if is_plain(formula):
            if self.listed:
                return Bracket.exact(self.listed.states.values(formula))
            return Bracket.exact(evaluate([formula], np.array([self.space.start.lengths]))[0, 0])
        assert isinstance(formula, tuple)  # a number is plain
        if formula[0] == "operator":
            return self._operator(formula[1], needed)
        operands = [self.of(operand, needed) for operand in formula[1:]]
        if formula[0] in _COMPARISONS:
            return self._compared(formula[0], *operands, needed=needed)
        return applied(formula[0], *operands)

    def _has(self, mask: Mask) -> bool:
        return bool(self.space.comm.max(int(np.any(mask))))

    def _compared(self, name: str, left: Bracket, right: Bracket, *, needed: Mask) -> Bracket:
        found = applied(name, left, right)
        is_open = (found.low != found.high) & needed
        if not self._has(is_open):
            return Bracket.exact(found.value)
        error = left.error + right.error
        is_tie = error <= _TIE * np.maximum(np.abs(left.value), np.abs(right.value))
        if not self.allows_ties or self._has(is_open & ~is_tie):
            worst = self.space.comm.max(float(np.where(is_open, error, 0.0).max(initial=0)))
            raise UndecidedError(
                f"a value is within its error, {worst:.0e}, of what it is compared with; move the "
                "bound, or ask for the value itself with =?"
            )
        self.notes.append("values that agree to within rounding were taken to be equal")
        return Bracket.exact(
            np.where(is_open, 1.0 * (name in ("equal", "less_equal")), found.value)
        )

    def _values(self, formula: Formula) -> Floats:
        """Of an operator's operand, in every state."""
        assert self.listed
        everywhere = np.ones(len(self.listed.states.keys), bool)
        values = np.broadcast_to(self.of(formula, everywhere).value, len(everywhere))
        if self._has(~np.isfinite(values)):
            raise InputError("a reward is infinite or undefined in some state; add a guard to it")
        return values

    def _operator(self, operator: Query | Filter, needed: Mask) -> Bracket:
        if isinstance(operator, Filter):
            return self._filtered(operator)
        if self.listed:
            return finite.answer(operator, self.listed, self._values, needed, self.aim)
        found = truncated.answer(operator, self.space, self.aim)
        self.sizes.append((found.states, found.transitions))
        self.notes += found.notes
        return found.value

    def _filtered(self, asked: Filter) -> Bracket:
        comm = self.space.comm
        chosen = self._values(asked.states) > 0
        name = asked.operation
        count = comm.sum(int(chosen.sum()))
        if not count and name in ("count", "sum", "exists", "forall"):
            return Bracket.exact(float(name == "forall"))
        if not count or (name == "state" and count > 1):
            raise PlacedError(
                f"{asked.where}: the filter {name} meets {count:,} states; change them"
            )
        if name in ("first", "state"):
            before = sum(comm.allgather(int(chosen.sum()))[: comm.rank])
            chosen &= chosen.cumsum() + before == 1
        values = self.of(asked.operand, chosen)
        if name in ("count", "sum", "avg"):
            share = count if name == "avg" else 1
            value, low, high = (comm.sum(float(x.sum())) / share for x in values.at(chosen))
            slack = 0.0 if low == high else 32 * EPSILON * max(abs(low), abs(high))
            return Bracket(value, low - slack, high + slack)
        found = self.extreme(values, chosen, is_least=name in ("min", "argmin", "forall"))
        if name.startswith("arg"):
            return Bracket.exact(chosen * self._at_extreme(values, found, chosen))
        return found

    def _at_extreme(self, values: Bracket, extreme: Bracket, chosen: Mask) -> Floats:
        """The state that has it is always within the errors of it, so that is no tie."""
        is_near = chosen & (values.low <= extreme.high) & (extreme.low <= values.high)
        if self.space.comm.sum(int(is_near.sum())) == 1:
            return 1.0 * is_near
        return self._compared("equal", values, extreme, needed=chosen).value

    def extreme(self, values: Bracket, chosen: Mask, *, is_least: bool) -> Bracket:
        sign = -1 if is_least else 1
        comm = self.space.comm
        ends = (float((sign * x).max(initial=-math.inf)) for x in values.at(chosen))
        return Bracket(*(sign * comm.max(end) for end in ends))


def needs_all_states(formula: Formula) -> bool:
    if not isinstance(formula, tuple):
        return False
    if formula[0] == "operator":
        return isinstance(formula[1], Filter) or not truncated.can_answer(formula[1])
    return any(map(needs_all_states, formula[1:]))
