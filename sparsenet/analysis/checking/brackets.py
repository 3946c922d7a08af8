"""Values with the ends that they lie between, and arithmetic on them.

Truth is 0 or 1, and is undecided where its ends differ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.solvers.balance import EPSILON

LEAST = 5e-324  # the low end of what is only known to be above 0


class Bracket(NamedTuple):
    """One number each for all states, or an array with one for each local state."""

    value: Any
    low: Any
    high: Any

    @classmethod
    def exact(cls, value: Any) -> Bracket:
        return cls(value, value, value)

    @classmethod
    def around(cls, value: Any, error: Any, top: float = np.inf) -> Bracket:
        """Of something from 0 to `top`. An infinite value is exact."""
        with np.errstate(invalid="ignore"):
            error = np.where(np.isinf(value), 0.0, error)
        return cls(*(np.clip(x, 0, top) for x in (value, value - error, value + error)))

    @property
    def error(self) -> Any:
        with np.errstate(invalid="ignore"):
            reach = np.maximum(self.high - self.value, self.value - self.low)
        return np.where((self.low == self.high) | np.isnan(self.value), 0.0, reach)

    def at(self, states: Mask) -> Bracket:
        return Bracket(*(np.broadcast_to(x, len(states))[states] for x in self))

    def above_zero(self, where: Any) -> Bracket:
        """With what is known from the graph."""
        return Bracket(*(np.where(where, np.maximum(x, LEAST), x) for x in self))


def applied(name: str, *operands: Bracket) -> Bracket:
    """One of the formulas' operations."""
    function = getattr(np, name)
    with np.errstate(all="ignore"):
        value = 1.0 * function(*(x.value for x in operands))
        low, high = _ends(name, function, *operands)
    return Bracket(value, np.fmin(low, value), np.fmax(high, value))


def net(parts: Sequence[Bracket]) -> Bracket:
    """What is gained, less what is lost if there is a second part."""
    return applied("subtract", *parts) if parts[1:] else parts[0]


def share(met: Any, missed: Any, roundings: Any) -> Bracket:
    """The chance that a transition is among those of the first rate; exact if it must be."""
    chance = met / (met + missed)
    return Bracket.around(chance, EPSILON * roundings * chance * (missed > 0), 1.0)


def _ends(name: str, function: Any, a: Bracket, *others: Bracket) -> tuple[Floats, Floats]:
    if name == "where":
        yes, no = others
        low = np.minimum(np.where(a.high, yes.low, np.inf), np.where(a.low, np.inf, no.low))
        return low, np.maximum(
            np.where(a.high, yes.high, -np.inf), np.where(a.low, -np.inf, no.high)
        )
    if not others:
        return function(a.low), function(a.high)
    (b,) = others
    corners = 1.0 * np.array(np.broadcast_arrays(*(function(x, y) for x in a[1:] for y in b[1:])))
    low = np.fmin.reduce(corners)
    high = np.fmax.reduce(corners)
    is_wide = (a.low < a.high) | (b.low < b.high)
    if name in ("equal", "not_equal"):
        is_open = is_wide & (a.low <= b.high) & (b.low <= a.high)
        return np.where(is_open, 0.0, low), np.where(is_open, 1.0, high)
    if name not in ("add", "subtract", "multiply", "divide", "power", "remainder"):
        return low, high
    is_lost = {  # where it is not monotone between the corners
        "divide": (b.low < 0) & (b.high > 0),
        "power": (a.low < 0) & (a.high > 0),
        "remainder": is_wide,
    }.get(name, False)
    slack = np.where(is_lost, np.inf, np.nan_to_num(EPSILON * is_wide * np.abs(high), posinf=0.0))
    return np.where(
        (low > 0) & (slack < np.inf), low * (1 - EPSILON * is_wide), low - slack
    ), high + slack
