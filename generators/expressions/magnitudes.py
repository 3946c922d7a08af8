"""A quick test, on bounds alone, of whether a formula can meet an overflow of whole numbers.

Nearly all formulas pass it, and their values then need no further check.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from sparsenet.generators.expressions.duals import Dual
from sparsenet.generators.expressions.formulas import CONDITIONS, Formula
from sparsenet.generators.expressions.integers import LIMIT, WHOLE_PARTS, Undefined, is_rounded

# Rounding keeps a number past 2^53 far from any number under this, so the two cannot tie or cancel.
_FAR_BELOW = 2.0**40


class Magnitude(NamedTuple):
    """What is known of a formula wherever its variables are within their bounds.

    size:        a bound on its absolute value.
    is_whole:    it is made of whole numbers, and not of quotients or other real numbers.
    is_rounded:  it may come from a whole number that was rounded.
    is_fragile:  that rounding may change more than its last digits, or it may have no value.
    """

    size: float
    is_whole: bool = True
    may_be_negative: bool = False
    may_be_nan: bool = False
    is_rounded: bool = False
    is_fragile: bool = False


_TRUTH = Magnitude(1.0)
_FRAGILE_TRUTH = Magnitude(1.0, is_fragile=True)
_ANY_REAL = Magnitude(math.inf, is_whole=False, may_be_negative=True, may_be_nan=True)


class Magnitudes:
    """Gives the `Magnitude` of formulas, from the least and the greatest value of each variable.
    Parts that they share are taken once."""

    def __init__(self, ends: Callable[[int], tuple[float, float]]) -> None:
        self._ends = ends
        self._variables: dict[int, Magnitude] = {}
        self._numbers: dict[float, Magnitude] = {}
        self._met: dict[int, tuple[Formula, Magnitude]] = {}  # by id; each is held, to keep its id

    def is_safe(self, formula: Formula, *, is_whole: bool = False) -> bool:
        """Whether doubles are sure to give its value: every digit if it `is_whole`, and else to
        the usual rounding."""
        found = self.of(formula)
        return not (found.is_fragile or (is_whole and found.is_rounded))

    def of(self, formula: Formula) -> Magnitude:
        if isinstance(formula, float):
            if formula not in self._numbers:
                self._numbers[formula] = _of_number(formula)
            return self._numbers[formula]
        name = formula[0]
        if name == "variable":
            return self._variables.get(formula[1]) or self._of_variable(formula[1])
        if name == "call":
            return _ANY_REAL
        if id(formula) not in self._met:
            parts = formula[1:]
            operands = [self.of(part) for part in parts]
            self._met[id(formula)] = formula, _of_operation(name, operands, parts[-1])
        return self._met[id(formula)][1]

    def _of_variable(self, j: int) -> Magnitude:
        low, high = map(float, self._ends(j))
        size = max(-low, high) if low <= high else math.inf
        self._variables[j] = Magnitude(size, may_be_negative=low < 0, is_rounded=size >= LIMIT)
        return self._variables[j]


def _of_number(number: float) -> Magnitude:
    if math.isnan(number):
        return Magnitude(0.0, may_be_nan=True, is_fragile=isinstance(number, Undefined))
    value = float.__float__(number)
    is_whole = value.is_integer() and not isinstance(number, Dual)
    return Magnitude(abs(value), is_whole, value < 0, is_rounded=is_rounded(number))


def _of_operation(name: str, operands: list[Magnitude], last: Formula) -> Magnitude:
    """The magnitude of an operation, of whose `operands` the `last` is given as a formula too."""
    if name == "checked":
        return operands[0]
    is_fragile = any(x.is_fragile for x in operands)
    a = operands[1] if name == "where" else operands[0]
    b = operands[-1]
    is_rounded = a.is_rounded or b.is_rounded
    may_tie = is_rounded and min(a.size, b.size) >= _FAR_BELOW
    if name in CONDITIONS:
        return _FRAGILE_TRUTH if is_fragile or may_tie else _TRUTH
    divisor = abs(float.__float__(last)) if isinstance(last, float) else 0.0
    size = _size(name, a, b, divisor)
    is_signed = a.may_be_negative or b.may_be_negative
    is_whole = a.is_whole and b.is_whole
    may_be_nan = a.may_be_nan or b.may_be_nan
    match name:
        case "add" | "subtract":
            is_fragile |= may_tie and (is_signed or name == "subtract")
            is_signed |= name == "subtract"
        case "power":
            is_fragile |= b.is_rounded and a.may_be_negative
            may_be_nan |= a.may_be_negative and not b.is_whole
        case "divide" | "floor_divide" | "remainder":
            is_whole = is_whole and name == "remainder"
            may_be_nan |= not divisor > 0
        case "sqrt" | "exp" | "log":
            is_whole = False
            may_be_nan |= is_signed
            is_signed = name == "log"
    if name in WHOLE_PARTS:
        is_fragile |= is_rounded or may_be_nan or (name == "remainder" and a.size >= LIMIT)
        is_whole |= name != "remainder"
    is_rounded |= is_whole and size >= LIMIT
    return Magnitude(size, is_whole, is_signed, may_be_nan, is_rounded, is_fragile)


def _size(name: str, a: Magnitude, b: Magnitude, divisor: float) -> float:
    """A bound on the result. `divisor` is the size of b if that is a constant, and else 0."""
    match name:
        case "add" | "subtract":
            return a.size + b.size
        case "multiply":
            return a.size * b.size if a.size and b.size else 0.0
        case "divide" | "floor_divide" if divisor > 0:
            return a.size / divisor + 1
        case "remainder":
            return b.size
        case "minimum" if not (a.may_be_negative or b.may_be_negative):
            return min(a.size, b.size)
        case "minimum" | "maximum" | "where" | "absolute":
            return max(a.size, b.size)
        case "floor" | "sqrt":
            return a.size + 1
        case "power" if a.is_whole or not b.may_be_negative:
            bits = math.log2(max(a.size, 2.0)) * b.size
            return 2.0 ** math.ceil(bits) if bits < 1000 else math.inf
    return math.inf
