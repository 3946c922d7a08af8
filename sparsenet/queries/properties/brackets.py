"""Interval arithmetic on the values of a property's parts, in one state or in many.

A truth value is 0 or 1, and is undecided where the ends of its bracket differ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.solvers.balance import EPSILON

_LEAST = 5e-324  # the low end of what is only known to be above 0
_ROUNDED = ("add", "subtract", "multiply", "divide", "power", "remainder")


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
        with np.errstate(invalid="ignore"):
            error = np.where(np.isinf(value), 0.0, error)
        return cls(*(np.clip(x, 0, top) for x in (value, value - error, value + error)))

    @classmethod
    def of(cls, number: Estimate) -> Bracket:
        return cls(number.value, number.value - number.error, number.value + number.error)

    @property
    def error(self) -> Any:
        """The distance from the value to the further end."""
        with np.errstate(invalid="ignore"):
            reach = np.maximum(self.high - self.value, self.value - self.low)
        return np.where((self.low == self.high) | np.isnan(self.value), 0.0, reach)

    def estimate(self) -> Estimate:
        """The number that is reported for a bracket of single numbers."""
        return Estimate(float(self.value), float(self.error))

    def at(self, states: Mask) -> Bracket:
        """The entries of these states."""
        return Bracket(*(np.broadcast_to(x, len(states))[states] for x in self))

    def above_zero(self, where: Mask | bool) -> Bracket:
        """The same, given that the value is not 0 in these states."""
        return Bracket(*(np.where(where, np.maximum(x, _LEAST), x) for x in self))


def applied(name: str, *operands: Bracket) -> Bracket:
    """The bracket of one of the operations that a formula can have."""
    with np.errstate(all="ignore"):
        value = 1.0 * getattr(np, name)(*(x.value for x in operands))
        if name == "where":
            low, high = _ends_of_choice(*operands)
        elif len(operands) == 2:
            low, high = _ends_of_pair(name, *operands)
        else:
            low, high = _ends_of_function(name, *operands)
    return Bracket(value, np.fmin(low, value), np.fmax(high, value))


def net(parts: Sequence[Bracket]) -> Bracket:
    """What is gained, less what is lost if there is a second part."""
    return applied("subtract", *parts) if len(parts) > 1 else parts[0]


def _ends_of_choice(condition: Bracket, yes: Bracket, no: Bracket) -> tuple[Floats, Floats]:
    may_hold = condition.high != 0
    may_fail = condition.low == 0
    low = np.minimum(np.where(may_hold, yes.low, np.inf), np.where(may_fail, no.low, np.inf))
    high = np.maximum(np.where(may_hold, yes.high, -np.inf), np.where(may_fail, no.high, -np.inf))
    return low, high


def _ends_of_function(name: str, a: Bracket) -> tuple[Floats, Floats]:
    """The functions of one operand that a property can apply to an inexact one all increase."""
    function = getattr(np, name)
    return function(a.low), function(a.high)


def _ends_of_pair(name: str, a: Bracket, b: Bracket) -> tuple[Floats, Floats]:
    """The range of an operation on two intervals: that of its four corners, plus a rounding."""
    function = getattr(np, name)
    values = [function(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    corners = 1.0 * np.array(np.broadcast_arrays(*values))
    low = np.fmin.reduce(corners)
    high = np.fmax.reduce(corners)
    is_wide = (a.low < a.high) | (b.low < b.high)
    if name in ("equal", "not_equal"):
        is_open = is_wide & (a.low <= b.high) & (b.low <= a.high)
        return np.where(is_open, 0.0, low), np.where(is_open, 1.0, high)
    if name not in _ROUNDED:
        return low, high
    is_not_monotone = {
        "divide": (b.low < 0) & (b.high > 0),
        "power": (a.low < 0) & (a.high > 0),
        "remainder": is_wide,
    }.get(name, False)
    rounding = np.where(is_wide, EPSILON, 0.0)
    slack = np.where(is_not_monotone, np.inf, np.nan_to_num(rounding * np.abs(high), posinf=0.0))
    stays_positive = (low > 0) & (slack < np.inf)
    return np.where(stays_positive, low * (1 - rounding), low - slack), high + slack
