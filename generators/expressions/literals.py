"""The rational numbers that doubles stand for.

A bound such as 0.9999999999999 or 1 - 1e-20 loses its distance from 1 when it is rounded to a
double. A `Literal` keeps the exact number beside the double.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

MOST_BITS = 8000  # of an exact number; a longer one is left as its double
SHORT_DIGITS = 13  # of a decimal; a double is seldom so near to one by chance
_SMALL_DENOMINATOR = 10_000  # of a fraction; likewise
ARITHMETIC: dict[str, Callable[[Fraction, Fraction], Fraction]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "minimum": min,
    "maximum": max,
}


class Literal(float):
    """A double that knows the `exact` number that was written."""

    exact: Fraction

    @classmethod
    def of(cls, rounded: float, exact: Fraction) -> Literal:
        found = cls(rounded)
        found.exact = exact
        return found


def literal(text: str) -> float:
    """The number that a decimal spells."""
    decimal = Decimal(text)
    rounded = float(text)
    if math.isinf(rounded) or 4 * (abs(decimal.adjusted()) + len(text)) > MOST_BITS:
        return rounded
    return Literal.of(rounded, Fraction(decimal))


def folded(name: str, operands: Sequence[float], rounded: float) -> float:
    """The `rounded` result of an operation; as a Literal, if it is arithmetic on one."""
    is_literal = any(isinstance(x, Literal) for x in operands)
    if not (is_literal and name in ARITHMETIC and all(map(math.isfinite, (*operands, rounded)))):
        return rounded
    left, right = map(exact_value, operands)
    if bits_needed(name, left, right) >= MOST_BITS:
        return rounded
    try:
        return Literal.of(rounded, ARITHMETIC[name](left, right))
    except ZeroDivisionError:
        return rounded


def exact_value(number: float) -> Fraction:
    """What a finite constant means: what was written, or else the simplest number that rounds to
    it."""
    if isinstance(number, Literal):
        return number.exact
    if number.is_integer() and abs(number) <= 2**53:
        return Fraction(number)
    return simple_number(number, 0) or Fraction(repr(float(number)))


def simple_number(number: float, roundings: int) -> Fraction | None:
    """A short decimal, or a small fraction times a power of 10, whose double is within so many
    units in the last place of a finite number. None if there is neither."""
    decimal = Decimal(f"{number:.{SHORT_DIGITS - 1}e}")
    scale = Fraction(10) ** decimal.adjusted()
    fraction = (Fraction(number) / scale).limit_denominator(_SMALL_DENOMINATOR) * scale
    reach = Fraction(math.ulp(number)) * (roundings + Fraction(1, 2))
    for candidate in (fraction, Fraction(decimal)):
        if abs(candidate - Fraction(number)) <= reach:
            return candidate
    return None


def bits_needed(name: str, left: Fraction, right: Fraction) -> int:
    """About how long the exact result of an operation is; MOST_BITS if it may not be rational."""
    if name != "power":
        return bits_of(left) + bits_of(right)
    if right.denominator != 1:
        return MOST_BITS
    return 1 if left in (-1, 0, 1) else bits_of(left) * abs(right.numerator)


def bits_of(number: Fraction) -> int:
    return number.numerator.bit_length() + number.denominator.bit_length()
