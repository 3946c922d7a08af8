"""Interval arithmetic on formulas, and how fast a formula can grow."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsenet.generators.expressions.duals import Dual
from sparsenet.generators.expressions.formulas import CONDITIONS, LARGEST, Formula
from sparsenet.generators.expressions.integers import is_rounded

Range = tuple[float, float]
ANY: Range = (-math.inf, math.inf)
_ROUNDING = 1e-14  # the relative widening of an end that may have been rounded
_NEAR_ZERO = 1e-100  # stands for the infinitesimal of a dual number, and survives a few products
_MOST_POWER = 8  # a higher power of a variable may overflow


class _Values(NamedTuple):
    """The values that a formula may take: numbers from `low` to `high`, and perhaps others.

    An infinite end says only that there is no limit, unless the formula `may_be_infinite`. A
    polynomial in the variables is taken never to overflow. The sign of a zero matters to a divisor.
    """

    low: float
    high: float
    may_be_nan: bool = False
    may_be_infinite: bool = False
    may_be_minus_zero: bool = False

    @property
    def may_be_zero(self) -> bool:
        return self.low <= 0 <= self.high

    @property
    def may_be_true(self) -> bool:
        """NaN is true, as it is not 0."""
        return self.may_be_nan or self.low != 0 or self.high != 0


_ANYTHING = _Values(*ANY, may_be_nan=True, may_be_infinite=True, may_be_minus_zero=True)
_UNUSED = _Values(1.0, 1.0)  # in place of an operand that an operation does not have


def range_of(formula: Formula, variables: Sequence[Range]) -> Range:
    """An interval that holds every value of the formula, NaN aside, on the box `variables`."""
    with np.errstate(all="ignore"):
        found = _values(formula, variables, {})
    return float(found.low), float(found.high)


def may_be_undefined(formula: Formula, variables: Sequence[Range]) -> bool:
    """False if the formula is shown to be NaN nowhere on the box `variables`."""
    with np.errstate(all="ignore"):
        return _values(formula, variables, {}).may_be_nan


def _values(formula: Formula, variables: Sequence[Range], met: dict[int, _Values]) -> _Values:
    """`met` has the parts that were already done, by their ids, since many may share one."""
    if isinstance(formula, Dual):
        value = float(formula.jet.value)
        reach = max(_ROUNDING * abs(value), _NEAR_ZERO)
        return _Values(value - reach, value + reach)
    if isinstance(formula, float):
        if math.isnan(formula):
            return _ANYTHING
        if is_rounded(formula) and math.isfinite(formula):
            return _Values(*_hull([formula]))
        is_minus_zero = formula == 0 and math.copysign(1, formula) < 0
        return _Values(formula, formula, False, math.isinf(formula), is_minus_zero)
    name, *operands = formula
    if name == "variable":
        return _Values(*variables[operands[0]])
    if name == "call":
        return _ANYTHING
    if id(formula) not in met:
        met[id(formula)] = _apply(name, *(_values(operand, variables, met) for operand in operands))
    return met[id(formula)]


def _apply(name: str, a: _Values, b: _Values = _UNUSED, c: _Values = _UNUSED) -> _Values:
    if name in CONDITIONS:
        return _Values(*_truth(name, a, b))
    if name == "where":
        if a.may_be_true and a.may_be_zero:
            return _Values(
                min(b.low, c.low),
                max(b.high, c.high),
                b.may_be_nan or c.may_be_nan,
                b.may_be_infinite or c.may_be_infinite,
                b.may_be_minus_zero or c.may_be_minus_zero,
            )
        return b if a.may_be_true else c
    if name == "checked":  # an infinite or undefined rate counts as 0
        low = max(a.low, 0.0) if a.high < math.inf and not a.may_be_nan else 0.0
        return _Values(low, max(a.high, 0.0), may_be_minus_zero=a.may_be_minus_zero)
    low, high = _ends(name, a, b)
    is_signed = name not in ("add", "subtract") and (a.low < 0 or b.low < 0)
    may_be_minus_zero = is_signed or a.may_be_minus_zero or b.may_be_minus_zero
    return _Values(
        low,
        high,
        a.may_be_nan or b.may_be_nan or _makes_nan(name, a, b),
        (math.isinf(low) or math.isinf(high)) and _makes_infinity(name, a, b),
        may_be_minus_zero and low <= 0 <= high and name not in ("absolute", "exp"),
    )


def _makes_nan(name: str, a: _Values, b: _Values) -> bool:
    """Whether the operation may make NaN of numbers."""
    match name:
        case "add" | "subtract":
            return a.may_be_infinite and b.may_be_infinite
        case "multiply":
            return (a.may_be_infinite and b.may_be_zero) or (b.may_be_infinite and a.may_be_zero)
        case "divide":
            return (a.may_be_zero and b.may_be_zero) or (a.may_be_infinite and b.may_be_infinite)
        case "floor_divide" | "remainder":
            return a.may_be_infinite or b.may_be_zero
        case "power":
            return a.low < 0 and not _is_whole_constant(b)
    return name in ("sqrt", "log") and a.low < 0


def _makes_infinity(name: str, a: _Values, b: _Values) -> bool:
    """Whether an infinite end of the operation's range may be a value."""
    is_bounded = math.isfinite(a.high - a.low) and math.isfinite(b.high - b.low)
    if is_bounded or a.may_be_infinite or b.may_be_infinite:
        return True
    match name:
        case "divide" | "floor_divide":
            return b.may_be_zero
        case "power":
            return b.low < 0 or b.high > _MOST_POWER
        case "log":
            return a.may_be_zero
    return name == "exp"


def _is_whole_constant(a: _Values) -> bool:
    return a.low == a.high and float(a.low).is_integer()


def _ends(name: str, a: _Values, b: _Values) -> Range:
    """The range of an arithmetic operation, NaN aside."""
    match name:
        case "minimum":
            return min(a.low, b.low), min(a.high, b.high)
        case "maximum":
            return max(a.low, b.low), max(a.high, b.high)
        case "floor":
            return np.floor(a.low), np.floor(a.high)
        case "absolute":
            return max(a.low, -a.high, 0.0), max(-a.low, a.high)
        case "remainder":
            return (0.0, b.high) if b.low > 0 else ANY
        case "floor_divide":
            low, high = _ends("divide", a, b)
            # A quotient may round up to a whole number, as 1 / 0.1 does, though 1 // 0.1 is 9.
            is_exact = all(float(end).is_integer() for end in (a.low, b.low, b.high))
            is_exact = is_exact or (low == 0 and min(a.low, b.low) >= 0)
            if low == np.floor(low) and not is_exact:
                low -= 1
            return np.floor(low), np.floor(high)
    return _hull(_corners(name, a, b))


def _corners(name: str, a: _Values, b: _Values) -> list[Any]:
    """The values at the corners, for functions that are monotone in each operand."""
    match name:
        case "add":
            return [a.low + b.low, a.high + b.high]
        case "subtract":
            return [a.low - b.high, a.high - b.low]
        case "multiply":
            return [x * y if x and y else 0.0 for x in a[:2] for y in b[:2]]
        case "divide" if (b.low >= 0 and not b.may_be_minus_zero) or not b.may_be_zero:
            return [
                np.divide(x, y + 0.0) if x and math.isfinite(y) else 0.0
                for x in a[:2]
                for y in b[:2]
            ]
        case "power" if a.low >= 0 and not (a.may_be_minus_zero and b.low < 0):
            of_nan = [1.0] if a.may_be_nan or b.may_be_nan else []  # NaN ** 0 and 1 ** NaN
            return [np.power(x + 0.0, y) for x in a[:2] for y in b[:2]] + of_nan
        case "power" if _is_whole_constant(b) and b.low > 0 and not b.may_be_nan:
            return [np.power(x, b.low) for x in (a.low, min(a.high, 0.0), a.high)]
        case "exp":
            return list(np.exp(a[:2]))
        case "sqrt" | "log":
            return list(getattr(np, name)(np.maximum(a[:2], 0.0)))
    return list(ANY)


def _hull(values: list[Any]) -> Range:
    """The least interval around the values, widened for rounding at an end that is not whole or is
    past 2^53."""
    if any(map(math.isnan, values)):
        return ANY
    low = float(min(values))
    high = float(max(values))
    return low - _slack(low), high + _slack(high)


def _slack(end: float) -> float:
    is_exact = math.isinf(end) or (end.is_integer() and abs(end) < LARGEST)
    return 0.0 if is_exact else _ROUNDING * abs(end)


def _truth(name: str, a: _Values, b: _Values) -> Range:
    """The range of a condition: (1, 1) if it must hold, (0, 0) if it cannot, and else (0, 1).

    NaN is unequal to everything, and fails every other comparison.
    """
    if name.startswith("logical"):
        join = all if name == "logical_and" else any
        sure = join(not x.may_be_zero for x in (a, b))
        return float(sure), float(join(x.may_be_true for x in (a, b)))
    are_numbers = not (a.may_be_nan or b.may_be_nan)
    apart = a.high < b.low or b.high < a.low
    same = are_numbers and a.low == a.high == b.low == b.high
    low, high = {
        "less": (are_numbers and a.high < b.low, a.low < b.high),
        "less_equal": (are_numbers and a.high <= b.low, a.low <= b.high),
        "equal": (same, not apart),
        "not_equal": (apart, not same),
    }[name]
    return float(low), float(high)


def growth(formula: Formula, variables: Sequence[Range], scales: Sequence[float]) -> Range:
    """C and p such that |formula| <= C s^p, for any s >= 1 with each n_j <= scales[j] s."""
    low, high = range_of(formula, variables)
    if math.isfinite(high - low):
        return max(-low, high), 0.0
    if isinstance(formula, float) or formula[0] == "call":
        return math.inf, math.inf
    name, *operands = formula
    if name == "variable":
        return scales[operands[0]], 1.0
    parts = [growth(operand, variables, scales) for operand in operands]
    c, p = parts[0]
    d, q = parts[-1]
    last = range_of(operands[-1], variables)
    match name:
        case "checked" | "absolute":
            return c, p
        case "floor":
            return c + 1, p
        case "add" | "subtract":
            return c + d, max(p, q)
        case "minimum" | "maximum" | "where":
            return max(parts[-2][0], d), max(parts[-2][1], q)
        case "multiply":
            return (c * d, p + q) if c and d else (0.0, 0.0)
        case "divide" if last[0] > 0:
            return c / last[0], p
        case "floor_divide" if last[0] > 0:
            return c / last[0] + 1, p
        case "power" if isinstance(operands[1], float) and 0 < operands[1] <= _MOST_POWER:
            with np.errstate(over="ignore"):
                return float(np.power(c, operands[1])), p * operands[1]
        case "sqrt" | "log" if name == "sqrt" or last[0] >= 1:
            return math.sqrt(c), p / 2
    return math.inf, math.inf
