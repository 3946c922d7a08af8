"""The value of a property's formula, from its operators outwards. Everything is collective."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.kinds.prism.operators import Accrued, Filter, is_plain
from sparsenet.generators.kinds.prism.operators import Query as Operator
from sparsenet.generators.kinds.prism.syntax import PlacedError
from sparsenet.queries.properties import from_start, on_all_states
from sparsenet.queries.properties.all_states import AllStates
from sparsenet.queries.properties.brackets import Bracket, applied
from sparsenet.solvers.balance import EPSILON
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import ModelFunction
from sparsenet.sources.model import ModelSource

_COMPARISONS = ("less", "less_equal", "equal", "not_equal")
_TIE = 1e-11  # a relative error that is as small as rounding can make it


class UndecidedError(ConvergenceError):
    """The two sides of a comparison are within their errors of each other."""


@dataclass(eq=False)
class Evaluation:
    """Evaluates formulas on all the `states`; or if there are none, in a model's start alone.

    allows_ties: whether values that differ by no more than rounding count as equal.
    sizes:       the states and the transitions of each truncation that was solved.
    """

    source: ChainSource
    states: AllStates | None
    tolerance: Tolerance
    allows_ties: bool
    notes: list[str] = field(default_factory=list)
    sizes: list[tuple[int, int]] = field(default_factory=list)

    def of(self, formula: Formula, needed: Mask) -> Bracket:
        """Its value, which means something only in the `needed` states."""
        if is_plain(formula) and self.states:
            return Bracket.exact(self.states.values(formula))
        if is_plain(formula):
            return Bracket.exact(ModelFunction(formula).at_state(self._model.space.start))
        assert isinstance(formula, tuple)  # a number is plain
        name, *parts = formula
        if name == "operator":
            return self._operator(parts[0], needed)
        operands = [self.of(part, needed) for part in parts]
        if name in _COMPARISONS:
            return self._compared(name, *operands, needed=needed)
        return applied(name, *operands)

    def extreme(self, values: Bracket, chosen: Mask, *, is_least: bool) -> Bracket:
        """The least or the greatest of the values in the chosen states."""
        sign = -1 if is_least else 1
        ends = (float((sign * x).max(initial=-math.inf)) for x in values.at(chosen))
        return Bracket(*(sign * self.source.comm.max(end) for end in ends))

    @property
    def _model(self) -> ModelSource:
        assert isinstance(self.source, ModelSource)  # a matrix always has all its states
        return self.source

    def _anywhere(self, mask: Mask) -> bool:
        return bool(self.source.comm.max(int(np.any(mask))))

    def _compared(self, name: str, left: Bracket, right: Bracket, *, needed: Mask) -> Bracket:
        found = applied(name, left, right)
        is_open = (found.low != found.high) & needed
        if not self._anywhere(is_open):
            return Bracket.exact(found.value)
        error = left.error + right.error
        is_tie = error <= _TIE * np.maximum(np.abs(left.value), np.abs(right.value))
        if not self.allows_ties or self._anywhere(is_open & ~is_tie):
            worst = self.source.comm.max(float(np.where(is_open, error, 0.0).max(initial=0)))
            raise UndecidedError(
                f"a value is within its error, {worst:.0e}, of what it is compared with; move the "
                "bound, or ask for the value itself with =?"
            )
        self.notes.append("values that agree to within rounding were taken to be equal")
        if_equal = 1.0 if name in ("equal", "less_equal") else 0.0
        return Bracket.exact(np.where(is_open, if_equal, found.value))

    def _everywhere(self, operand: Formula) -> Floats:
        """The value of an operator's operand in every state."""
        assert self.states
        needed = np.ones(len(self.states.initial), bool)
        values = np.broadcast_to(self.of(operand, needed).value, len(needed))
        if self._anywhere(~np.isfinite(values)):
            raise InputError("a reward is infinite or undefined in some state; add a guard to it")
        return values

    def _operator(self, operator: Operator | Filter, needed: Mask) -> Bracket:
        if isinstance(operator, Filter):
            return self._filtered(operator)
        if isinstance(operator, Accrued):
            self.source.require_unit()
        if self.states:
            return on_all_states.value_of(
                operator, self.states, self._everywhere, needed, self.tolerance
            )
        found = from_start.value_of(operator, self._model, self.tolerance)
        self.sizes.append((found.states, found.transitions))
        self.notes += found.notes
        return found.value

    def _filtered(self, asked: Filter) -> Bracket:
        comm = self.source.comm
        chosen = self._everywhere(asked.states) > 0
        name = asked.operation
        count = comm.sum(int(chosen.sum()))
        if not count and name in ("count", "sum", "exists", "forall"):
            return Bracket.exact(float(name == "forall"))
        if not count or (name == "state" and count > 1):
            raise PlacedError(
                f"{asked.where}: the filter {name} meets {count:,} states; change them"
            )
        if name in ("first", "state"):
            on_earlier_ranks = comm.offsets(int(chosen.sum()))[comm.rank]
            chosen &= chosen.cumsum() + on_earlier_ranks == 1
        values = self.of(asked.operand, chosen)
        if name in ("count", "sum", "avg"):
            divisor = count if name == "avg" else 1
            value, low, high = (comm.sum(float(x.sum())) / divisor for x in values.at(chosen))
            rounding = 0.0 if low == high else 32 * EPSILON * max(abs(low), abs(high))
            return Bracket(value, low - rounding, high + rounding)
        found = self.extreme(values, chosen, is_least=name in ("min", "argmin", "forall"))
        if name.startswith("arg"):
            return Bracket.exact(np.where(chosen, self._at_extreme(values, found, chosen), 0.0))
        return found

    def _at_extreme(self, values: Bracket, extreme: Bracket, chosen: Mask) -> Floats:
        """1 in the states that have the extreme value. If only one is near it, that is no tie."""
        is_near = chosen & (values.low <= extreme.high) & (extreme.low <= values.high)
        if self.source.comm.sum(int(is_near.sum())) == 1:
            return 1.0 * is_near
        return self._compared("equal", values, extreme, needed=chosen).value


def needs_all_states(formula: Formula) -> bool:
    """Whether it has a filter, or an operator that no truncation can answer."""
    if not isinstance(formula, tuple):
        return False
    if formula[0] == "operator":
        return isinstance(formula[1], Filter) or not from_start.can_answer(formula[1])
    return any(map(needs_all_states, formula[1:]))
