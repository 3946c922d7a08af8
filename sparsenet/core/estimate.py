"""A reported number with its error."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

Interval = tuple[float, float]
UNDERFLOW = 1e-280  # the most that a computed number may have lost below the range of a double


@dataclass(frozen=True)
class Estimate:
    """A number with its error. Sums, differences, products and ratios carry the error along.

    Attributes
    ----------
    value
        The number. ``float(estimate)`` gives it too.
    error
        An estimate of its absolute error.
    interval
        A (low, high) that is proved to hold the truth, or None. Arithmetic does not keep it.
    size
        For a mean E f, the mean of the magnitude of f, against which its digits are counted. By
        default it is the magnitude of `value`.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> square = sn.stationary(model).expect("a * a")
    >>> abs(square.value - 3) <= square.error < 1e-5
    True
    """

    value: float
    error: float = 0.0
    interval: Interval | None = None
    size: float = field(default=math.nan, repr=False, compare=False)

    def __post_init__(self) -> None:
        if math.isnan(self.size):
            object.__setattr__(self, "size", abs(self.value))

    @property
    def relative_error(self) -> float:
        """Its error over its size; infinite if only the size is 0."""
        if self.size:
            return self.error / self.size
        return math.inf if self.error else 0.0

    def has_digits(self, rtol: float) -> bool:
        """Whether its error is at most `rtol` times its size."""
        return not self.error > rtol * self.size

    def within(self, interval: Interval) -> Estimate:
        """The same number, given that this interval too is proved to hold the truth."""
        low, high = self.interval or interval
        low = max(low, interval[0])
        high = min(high, interval[1])
        value = min(max(self.value, low), high)
        is_refuted = abs(value - self.value) > self.error
        error = high - low if is_refuted else min(self.error, high - low)
        return replace(self, value=value, error=error, interval=(low, high))

    def __float__(self) -> float:
        return float(self.value)

    def __neg__(self) -> Estimate:
        return Estimate(-self.value, self.error, size=self.size)

    def __add__(self, other: Estimate | float) -> Estimate:
        term = _as_estimate(other)
        return Estimate(
            self.value + term.value, self.error + term.error, size=self.size + term.size
        )

    __radd__ = __add__

    def __sub__(self, other: Estimate | float) -> Estimate:
        return self + -_as_estimate(other)

    def __rsub__(self, other: float) -> Estimate:
        return -self + other

    def __mul__(self, other: Estimate | float) -> Estimate:
        factor = _as_estimate(other)
        error = self.error * (abs(factor.value) + factor.error) + abs(self.value) * factor.error
        return Estimate(self.value * factor.value, error, size=self.size * factor.size)

    __rmul__ = __mul__

    def __truediv__(self, other: Estimate | float) -> Estimate:
        """A ratio to 0 is undefined, and one to what may be 0 has an infinite error."""
        divisor = _as_estimate(other)
        if not divisor.value:
            return Estimate(math.nan, math.nan)
        ratio = self.value / divisor.value
        least = abs(divisor.value) - divisor.error
        error = (self.error + abs(ratio) * divisor.error) / least if least > 0 else math.inf
        return Estimate(ratio, error, size=self.size / abs(divisor.value))

    def __rtruediv__(self, other: float) -> Estimate:
        return Estimate(other) / self


def _as_estimate(number: Estimate | float) -> Estimate:
    return number if isinstance(number, Estimate) else Estimate(float(number))


def values_of(tree: Any) -> Any:
    """Nested tables and lists of `Estimate`s, with each one's value in its place."""
    return _mapped(tree, lambda number: float(number.value))


def errors_of(tree: Any) -> Any:
    """Nested tables and lists of `Estimate`s, with each one's error in its place."""
    return _mapped(tree, lambda number: float(number.error))


def intervals_of(tree: Any) -> Any:
    """Nested tables and lists of `Estimate`s, with each one's proved interval or None."""
    return _mapped(tree, lambda number: number.interval)


def _mapped(tree: Any, part: Callable[[Estimate], Any]) -> Any:
    if isinstance(tree, Estimate):
        return part(tree)
    if isinstance(tree, Mapping):
        return {key: _mapped(item, part) for key, item in tree.items()}
    return None if tree is None else tuple(_mapped(item, part) for item in tree)
