"""A user's expression in interval arithmetic, with its rounding."""

import math
import operator
from collections.abc import Mapping
from fractions import Fraction

from sparsenet.core.estimate import Estimate
from sparsenet.generators.expressions import Expression, formulas
from sparsenet.generators.expressions.integers import is_rounded
from sparsenet.generators.expressions.ranges import ANY, Range, range_of

_ARITHMETIC = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
}
_ROUNDED = (*_ARITHMETIC, "power", "sqrt", "exp", "log")
_ROUNDING = 4e-16  # of one operation, and of the decimal constants in it
_LARGEST_WHOLE = 2.0**53


def enclosure(expression: Expression, ranges: Mapping[str, Range]) -> Range:
    """An interval that holds the expression's value, if its names lie in their ranges."""
    return _as_range(expression.fold(ranges, applied))


def applied(name: str, *operands: Range | float) -> Range:
    """An interval that holds the NumPy function of this name, on these intervals."""
    ranges = list(map(_as_range, operands))
    formula = formulas.apply(name, *(("variable", j) for j in range(len(ranges))))
    if all(low == high for low, high in ranges):
        points = [low for low, _ in ranges]
        low = high = float(formulas.value_of(formula, points.__getitem__))
        if name not in _ROUNDED or _is_exact(name, points, low):
            return ANY if math.isnan(low) else (low, high)
    else:
        low, high = range_of(formula, ranges)
    if math.isnan(low):
        return ANY
    return _widened(low, -1), _widened(high, 1)


def are_equal(first: Expression, second: Expression, values: Mapping[str, float]) -> bool:
    """Whether exact arithmetic shows two expressions to be equal, if each number is read as the
    decimal that it is written as."""

    def decimal(number: Fraction | float) -> Fraction:
        return number if isinstance(number, Fraction) else Fraction(str(float(number)))

    def exactly(name: str, *operands: Fraction | float) -> Fraction:
        return Fraction(_ARITHMETIC[name](*map(decimal, operands)))

    try:
        return decimal(first.fold(values, exactly)) == decimal(second.fold(values, exactly))
    except (KeyError, ValueError, ZeroDivisionError):  # another operation, or no finite number
        return False


def range_around(number: Estimate) -> Range:
    """The interval that a number's error leaves. One that is infinite is taken as it stands."""
    value = number.value
    if math.isinf(value) or number.error == 0:
        return value, value
    if math.isnan(value + number.error):
        return ANY
    low = math.nextafter(value - number.error, -math.inf)
    return low, math.nextafter(value + number.error, math.inf)


def distance(value: float, ends: Range) -> float:
    """The greatest distance from a value to a point of an interval."""
    return max(0.0 if end == value else abs(end - value) for end in ends)


def _as_range(operand: Range | float) -> Range:
    if isinstance(operand, tuple):
        return operand
    if is_rounded(operand):
        return _widened(operand, -1), _widened(operand, 1)
    return operand, operand


def _is_exact(name: str, operands: list[float], result: float) -> bool:
    if not all(map(math.isfinite, [*operands, result])):
        return True
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*map(Fraction, operands)) == Fraction(result)
    is_whole = all(float(x).is_integer() for x in (*operands, result))
    return name == "power" and is_whole and 0 < abs(result) < _LARGEST_WHOLE


def _widened(end: float, direction: int) -> float:
    return end + direction * _ROUNDING * abs(end) if math.isfinite(end) else end
