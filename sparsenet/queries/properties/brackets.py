"""Interval arithmetic on the values of a property's parts, in one state or in many.

A truth value is 0 or 1, and is not settled where the ends of its bracket differ. A number may be
positive and yet too small for a double. So an end that is nearer to 0 than `TINY` gives only a
sign, and the end that is further from 0 is never so near.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core.estimate import Estimate, Interval
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.solvers.balance import EPSILON

TINY = 1e-300
_LEAST = 5e-324  # the low end of what is only known to be above 0
_GREATEST = sys.float_info.max
_HALF_MANTISSA = 2.0**26  # the product of two numbers with so few binary digits is not rounded


class Bracket(NamedTuple):
    """A value between two ends. Each is one number for all states, or an array with one for each
    local state. Unlike an `Estimate` it can be lopsided, as for a chance known to be above 0."""

    value: Any
    low: Any
    high: Any

    @classmethod
    def exact(cls, value: Floats | float) -> Bracket:
        return cls(value, value, value)

    @classmethod
    def around(cls, value: Floats | float, error: Floats | float, top: float = np.inf) -> Bracket:
        """For a quantity from 0 to `top`. An infinite value is exact."""
        return cls(*(np.clip(x, 0, top) for x in cls.within(value, error)))

    @classmethod
    def within(cls, value: Floats | float, error: Floats | float) -> Bracket:
        """For a quantity of any sign. An infinite value is exact."""
        error = np.where(np.isinf(value) | (error == 0), 0.0, np.maximum(error, TINY))
        with np.errstate(invalid="ignore"):
            return cls(value, _sum(value, -error, -np.inf), _sum(value, error, np.inf))

    @classmethod
    def of(cls, number: Estimate) -> Bracket:
        return cls.within(number.value, number.error)

    @classmethod
    def of_rational(cls, number: Fraction | float) -> Bracket:
        """The doubles on either side of an exact number."""
        if isinstance(number, float):
            return cls.exact(number)
        if 0 < abs(number) < TINY:
            sign = 1 if number > 0 else -1
            return cls(sign * _LEAST, *sorted((sign * _LEAST, sign * TINY)))
        value = float(min(max(number, -Fraction(_GREATEST)), Fraction(_GREATEST)))
        low = math.nextafter(value, -math.inf) if value > number else value
        high = math.nextafter(value, math.inf) if value < number else value
        return cls(value, low, high)

    @classmethod
    def of_sign(cls, is_positive: Mask | bool) -> Bracket:
        """For a quantity of which it is only known where it is above 0, and that it is else 0."""
        return cls(*(np.where(is_positive, x, 0.0) for x in (_LEAST, _LEAST, _GREATEST)))

    @property
    def is_wide(self) -> Any:
        """Where the ends differ. For a truth, that is where it is not settled."""
        return np.less(self.low, self.high)

    @property
    def error(self) -> Any:
        """The distance from the value to the further end."""
        with np.errstate(invalid="ignore", over="ignore"):
            reach = np.maximum(self.high - self.value, self.value - self.low)
        return np.where(self.is_wide, np.where(np.isfinite(self.value), reach, np.inf), 0.0)

    def estimate(self) -> Estimate:
        """The number that is reported for a bracket of single numbers."""
        return Estimate(float(self.value), float(self.error))

    def at(self, states: Mask) -> Bracket:
        """The entries of these states."""
        return Bracket(*(np.broadcast_to(x, len(states))[states] for x in self))

    def above_zero(self, where: Mask | bool) -> Bracket:
        """The same, given that the value is above 0 in these states."""
        least = (_LEAST, _LEAST, TINY)
        ends = zip(self, least, strict=True)
        return Bracket(*(np.where(where, np.maximum(x, floor), x) for x, floor in ends))

    def replaced(self, where: Mask, other: Bracket) -> Bracket:
        """The `other` in some states, and this one in the rest."""
        return Bracket(*(np.where(where, new, old) for new, old in zip(other, self, strict=True)))

    def hull(self, other: Bracket) -> Bracket:
        """For a value that is anywhere from one of the two to the other."""
        return Bracket(self.value, np.fmin(self.low, other.low), np.fmax(self.high, other.high))

    def meet(self, other: Bracket) -> Bracket:
        """For a value that is in both."""
        low = np.fmax(self.low, other.low)
        high = np.fmin(self.high, other.high)
        is_sharper = (other.error < self.error) & ~np.isnan(other.value)
        return Bracket(np.clip(np.where(is_sharper, other.value, self.value), low, high), low, high)

    def is_apart(self, other: Bracket) -> Any:
        """Where the two have no value in common."""
        return np.less(self.high, other.low) | np.less(other.high, self.low)


class Solved(NamedTuple):
    """An operator's value; and an interval that is proved to hold it in all the states that were
    asked for, if the solve gave one."""

    value: Bracket
    interval: Interval | None = None

    @classmethod
    def net(cls, parts: Sequence[Solved]) -> Solved:
        """What is gained, less what is lost if there is a second part."""
        value = net([part.value for part in parts])
        proved = [Bracket(part.value.value, *part.interval) for part in parts if part.interval]
        if len(proved) < len(parts):
            return cls(value)
        ends = net(proved)
        return cls(value, (float(ends.low), float(ends.high)))


def applied(name: str, *operands: Bracket) -> Bracket:
    """The bracket of one of the operations that a formula can have."""
    with np.errstate(all="ignore"):
        value = 1.0 * getattr(np, name)(*(x.value for x in operands))
        match name, operands:
            case "where", _:
                low, high = _ends_of_choice(*operands)
            case "add", (a, b):
                low = _sum(a.low, b.low, -np.inf)
                high = _sum(a.high, b.high, np.inf)
            case "subtract", (a, b):
                low = _sum(a.low, -b.high, -np.inf)
                high = _sum(a.high, -b.low, np.inf)
            case "multiply" | "divide", _:
                low, high = _ends_of_product(name, *operands)
            case "power", _:
                low, high = _ends_of_power(*operands)
            case _, (a, b):
                low, high = _ends_of_pair(name, a, b)
            case _:
                low, high = _ends_of_function(name, *operands)
        return Bracket(np.clip(value, low, high), low, high)


def net(parts: Sequence[Bracket]) -> Bracket:
    """What is gained, less what is lost if there is a second part."""
    return applied("subtract", *parts) if len(parts) > 1 else parts[0]


def _sum(a: Any, b: Any, towards: float) -> Floats:
    """a + b, rounded towards an infinity. What rounding loses is found by Knuth's two-sum."""
    total = np.add(a, b)
    part = total - a
    lost = (a - (total - part)) + (b - part)
    has_overflowed = (total == -towards) & np.isfinite(a) & np.isfinite(b)
    return np.where((lost * towards > 0) | has_overflowed, np.nextafter(total, towards), total)


def _ends_of_choice(condition: Bracket, yes: Bracket, no: Bracket) -> tuple[Floats, Floats]:
    may_hold = condition.high != 0
    may_fail = condition.low == 0
    low = np.minimum(np.where(may_hold, yes.low, np.inf), np.where(may_fail, no.low, np.inf))
    high = np.maximum(np.where(may_hold, yes.high, -np.inf), np.where(may_fail, no.high, -np.inf))
    return low, high


def _ends_of_function(name: str, a: Bracket) -> tuple[Floats, Floats]:
    """For a function that increases; and for the magnitude."""
    if name == "floor":
        return np.floor(a.low), np.floor(a.high)
    if name == "absolute":
        return np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high)
    function = getattr(np, name)
    low, high = map(function, _magnitudes(a))
    low = np.where(np.isnan(low) & ~np.isnan(high), -np.inf, low)
    return _widened(low, high, ~a.is_wide & (a.low == 1) & (name == "log"))


def _ends_of_pair(name: str, a: Bracket, b: Bracket) -> tuple[Floats, Floats]:
    """For an operation that does not round."""
    low, high = _corners(name, (a.low, a.high), (b.low, b.high))
    is_wide = a.is_wide | b.is_wide
    if name in ("equal", "not_equal"):
        is_open = is_wide & ~a.is_apart(b)
        return np.where(is_open, 0.0, low), np.where(is_open, 1.0, high)
    if name == "remainder":
        least = np.minimum(b.low, 0.0)
        most = np.maximum(b.high, 0.0)
        return np.where(is_wide, least, low), np.where(is_wide, most, high)
    return low, high


def _ends_of_product(name: str, a: Bracket, b: Bracket) -> tuple[Floats, Floats]:
    """For a product or a ratio. Its sign is found apart, since underflow would lose that."""
    low, high = _corners(name, _magnitudes(a), _magnitudes(b))
    if name == "multiply":
        is_whole = (a.low % 1 == 0) & (b.low % 1 == 0) & (np.abs(low) < 2**53)
        is_unrounded = is_whole | (_is_short(a.low) & _is_short(b.low))
    else:
        is_unrounded = _is_short(low) & _is_short(b.low) & (low * b.low == a.low)
    is_exact = ~a.is_wide & ~b.is_wide & is_unrounded
    is_unchanged = _is_one(b) | (_is_one(a) & (name == "multiply"))
    is_extreme = (~a.is_wide & np.isinf(a.low)) | (~b.is_wide & ((b.low == 0) | np.isinf(b.low)))
    low, high = _widened(low, high, is_exact | is_unchanged | is_extreme)
    signs = [np.sign(x) for x in (b.low, b.high)]
    if name == "divide":  # a ratio to infinity is 0
        signs = [np.sign(x) * np.isfinite(x) for x in (b.low, b.high)]
        may_be_zero = [(x.low <= 0) & (x.high >= 0) for x in (a, b)]
        is_unknown = may_be_zero[1] & (b.is_wide | (a.is_wide & may_be_zero[0]))
        low = np.where(is_unknown, -np.inf, low)
        high = np.where(is_unknown, np.inf, high)
    return _with_signs(low, high, *_corners("multiply", (np.sign(a.low), np.sign(a.high)), signs))


def _ends_of_power(a: Bracket, b: Bracket) -> tuple[Floats, Floats]:
    low, high = _corners("power", _magnitudes(a), (b.low, b.high))
    is_wide = a.is_wide | b.is_wide
    is_whole = (a.low % 1 == 0) & (b.low % 1 == 0) & (b.low >= 0) & (np.abs(low) <= 2**53)
    is_exact = (~is_wide & (is_whole | (a.high == 0))) | _is_one(a) | _is_one(b)
    low, high = _widened(low, high, is_exact)
    is_natural = ~b.is_wide & (b.low % 1 == 0) & (b.low >= 0)
    low = np.where((a.low < 0) & (a.high > 0), np.minimum(low, 0.0), low)
    least = np.where(a.low < 0, -1.0, np.sign(a.low))
    low, high = _with_signs(low, high, least, np.where((a.low == 0) & (a.high == 0), 0.0, 1.0))
    is_unknown = is_wide & (a.low < 0) & ~is_natural & (b.is_wide | (a.high >= 0))
    return np.where(is_unknown, -np.inf, low), np.where(is_unknown, np.inf, high)


def _corners(name: str, a: Sequence[Any], b: Sequence[Any]) -> tuple[Floats, Floats]:
    """The least and the greatest value of an operation at the ends of its operands."""
    function = getattr(np, name)
    corners = 1.0 * np.array(np.broadcast_arrays(*(function(x, y) for x in a for y in b)))
    return np.fmin.reduce(corners), np.fmax.reduce(corners)


def _magnitudes(a: Bracket) -> tuple[Floats, Floats]:
    """Its ends, with 0 of the right sign for one that gives only a sign."""
    low = np.where((a.low > 0) & (a.low < TINY), 0.0, a.low)
    high = np.where((a.high < 0) & (a.high > -TINY), -0.0, a.high)
    return low, high


def _widened(low: Floats, high: Floats, is_exact: Mask) -> tuple[Floats, Floats]:
    """The ends of a rounded result, moved out by a rounding. An infinite one may be an overflow."""
    lower = np.minimum(low * (1 - 2 * EPSILON * np.sign(low)), _GREATEST)
    higher = np.maximum(high * (1 + 2 * EPSILON * np.sign(high)), -_GREATEST)
    return np.where(is_exact, low, lower), np.where(is_exact, high, higher)


def _with_signs(low: Floats, high: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Ends that may have underflowed, made to agree with the `least` and the `most` sign."""
    low = np.where(np.abs(low) < TINY, np.where(least < 0, -TINY, least * _LEAST), low)
    high = np.where(np.abs(high) < TINY, np.where(most > 0, TINY, most * _LEAST), high)
    return low, high


def _is_short(number: Floats) -> Mask:
    return np.isfinite(number) & (np.frexp(number)[0] * _HALF_MANTISSA % 1 == 0)


def _is_one(a: Bracket) -> Mask:
    return np.equal(a.low, 1) & np.equal(a.high, 1)
