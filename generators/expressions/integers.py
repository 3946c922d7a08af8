"""Constants past 2^53, where doubles no longer hold every whole number.

Arithmetic on such constants is done in fractions, and the result keeps its exact value beside its
double. A large number whose digits cannot be had serves only as a real number. A constant that has
no value, such as a remainder by 0, is a NaN that says why. It is an error only if something comes
to depend on it.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from numbers import Integral
from typing import Any, TypeGuard

import numpy as np

from sparsenet.generators.expressions.literals import (
    ARITHMETIC,
    MOST_BITS,
    SHORT_DIGITS,
    Literal,
    bits_needed,
    simple_number,
)

LIMIT = 2.0**53
TOLERANCE = 1e-9  # the relative error that roundings past the limit may leave in a real number
PAST_DOUBLES = "is past 1.8e308, the largest number that a double holds; keep the numbers smaller"
WHOLE_PARTS = ("floor", "floor_divide", "remainder")
_HALF_MANTISSA = 2.0**26  # a double with so few binary digits is seldom the result of rounding
_BLUR = 2.0**-48  # the relative error of an `Inexact` number: some units in its last place
_EXACT: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "absolute": abs,
    "floor": math.floor,
}


class Unrounded(Literal):
    """A number past 2^53, or one that was computed from such a number, with its `exact` value."""

    def __eq__(self, other: object) -> bool:
        """Two large numbers that round to one double differ, so formulas do not merge them."""
        if not isinstance(other, float) or abs(self) < LIMIT:
            return float(self) == other
        return float(self) == float.__float__(other) and self.exact == exact_of(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(float(self))


class Inexact(float):
    """A number past 2^53 whose low digits are unknown: a whole part such as floor(exp(40)), or
    one that is infinite only because it overflowed, such as 9 ** 9 ** 9."""


class Undefined(float):
    """A NaN that stands for a constant with no value, for the given `reason`."""

    reason: str

    @classmethod
    def because(cls, reason: str) -> Undefined:
        found = cls(math.nan)
        found.reason = reason
        return found


OVERFLOW = Undefined.because(
    f"integer overflow: a whole number passes 2^53 = {LIMIT:,.0f}, and rounding it would change "
    "the result; keep the numbers smaller"
)
NO_DIVISOR = Undefined.because(
    "a remainder has no value, since its divisor is 0 (or, for mod, negative); correct the "
    "divisor, or add a condition on it"
)
NO_WHOLE_PART = Undefined.because(
    "an undefined number, such as 0/0, is rounded or divided with a remainder; add a condition"
)
TOO_LARGE = Undefined.because(f"a result {PAST_DOUBLES}")
FRACTION = Undefined.because(
    "mod is given a fraction, by a negative exponent; give it whole numbers"
)


def constant(number: Any) -> float:
    """A real number as a constant of a formula. An integer keeps all its digits."""
    if isinstance(number, Unrounded | Inexact | Undefined):
        return number
    return _kept(Fraction(int(number))) if isinstance(number, Integral) else float(number)


def _kept(exact: Fraction) -> float:
    """The nearest double, with the `exact` value unless it is small and equal to that."""
    try:
        rounded = float(exact)
    except OverflowError:
        rounded = math.inf if exact > 0 else -math.inf
    if abs(rounded) < LIMIT and rounded == exact:
        return rounded
    return Unrounded.of(rounded, exact)


def exact_of(number: float) -> Fraction | None:
    """What a constant stands for. None if it is not finite, or its low digits are unknown."""
    if isinstance(number, Literal):
        return number.exact
    if isinstance(number, Inexact) or not math.isfinite(number):
        return None
    plain = float.__float__(number)
    is_small = abs(plain) < LIMIT
    if (is_small and plain.is_integer()) or (math.frexp(plain)[0] * _HALF_MANTISSA).is_integer():
        return Fraction(plain)
    if is_small:
        return simple_number(plain, 0) or Fraction(plain)
    decimal = Decimal(f"{plain:.{SHORT_DIGITS}g}")
    return Fraction(decimal) if float(decimal) == plain else None


def is_rounded(number: float) -> bool:
    """Whether a constant is past 2^53, and its double may differ from what it stands for."""
    plain = float.__float__(number)
    if math.isinf(plain):
        return is_past_doubles(number)
    return abs(plain) >= LIMIT and exact_of(number) != plain


def is_past_doubles(number: object) -> bool:
    """Whether a constant is finite, but too large for a double."""
    return isinstance(number, Unrounded | Inexact) and math.isinf(number)


def is_long_integer(number: object) -> TypeGuard[Unrounded]:
    """Whether a constant is a whole number that was given or computed with all its digits, which
    its double does not have."""
    return isinstance(number, Unrounded) and number.exact.denominator == 1 and is_rounded(number)


def folded(name: str, operands: Sequence[float], rounded: float) -> float | None:
    """The result of an operation that gives `rounded` on doubles, if it meets a number that is
    large or undefined. None if it meets neither."""
    undefined = [x for x in operands if isinstance(x, Undefined)]
    if undefined:
        is_or = name == "logical_or"
        others = [bool(x) for x in operands if not isinstance(x, Undefined)]
        is_decided = name.startswith("logical") and is_or in others
        return float(is_or) if is_decided else undefined[0]
    if name == "remainder" and not operands[1]:
        return NO_DIVISOR
    if name in _EXACT and any(
        isinstance(x, Unrounded) or abs(x) >= LIMIT for x in (*operands, rounded)
    ):
        found = _in_fractions(name, operands)
        if found is not None:
            return found
        if name == "remainder" and abs(operands[0]) >= LIMIT:
            return OVERFLOW
    if math.isnan(rounded) and any(map(is_past_doubles, operands)):
        return TOO_LARGE
    if math.isnan(rounded):
        return NO_WHOLE_PART if name in WHOLE_PARTS else None
    return _without_digits(name, operands, rounded)


def _without_digits(name: str, operands: Sequence[float], rounded: float) -> float | None:
    """The result of an operation that fractions cannot do, if it takes or gives an `Inexact`."""
    has_inexact = any(isinstance(x, Inexact) for x in operands)
    if has_inexact and _needs_digits(name, operands, rounded):
        return OVERFLOW
    if math.isinf(rounded):  # 1/0 and log(0) are truly infinite, and so is what comes of them
        is_inexact = all(x and (math.isfinite(x) or is_past_doubles(x)) for x in operands)
        is_inexact |= has_inexact and name in ("add", "subtract", "minimum", "maximum")
    else:
        is_inexact = abs(rounded) >= LIMIT and (has_inexact or name in WHOLE_PARTS)
    return Inexact(rounded) if is_inexact else None


def _needs_digits(name: str, operands: Sequence[float], rounded: float) -> bool:
    """Whether the unknown digits of an operand may change more than the last ones of the result."""
    first = operands[0]
    if name == "power" and first < 0 and isinstance(operands[1], Inexact):
        return True
    if name in ("less", "less_equal", "equal", "not_equal") and all(map(is_past_doubles, operands)):
        return (first > 0) == (operands[1] > 0)
    for k, x in enumerate(operands):
        if isinstance(x, Inexact):
            with np.errstate(all="ignore"):
                ends = x * np.array([1 - _BLUR, 1 + _BLUR])
                moved = getattr(np, name)(*operands[:k], ends, *operands[k + 1 :])
            if not np.allclose(moved, rounded, rtol=TOLERANCE, atol=0):
                return True
    return False


def _in_fractions(name: str, operands: Sequence[float]) -> float | None:
    """The exact result; None if there is none, or it is too long, or an operand is not exact."""
    exact = [x for x in map(exact_of, operands) if x is not None]
    if len(exact) < len(operands) or bits_needed(name, exact[0], exact[-1]) >= MOST_BITS:
        return None
    try:
        return _kept(Fraction(_EXACT[name](*exact)))
    except ZeroDivisionError:
        return None
