"""Find the states in which doubles get a formula wrong, because a whole number passes 2^53 or a
remainder has no value.

There are three tests, from the cheapest up. Bounds on the variables clear nearly every formula
(`magnitudes.py`). For the others, a running bound on the effect of large roundings clears nearly
every state. The few states that are left are computed again in fractions (`integers.py`). So a
large number is no error if it is only used as a real number, or is in a branch that is not taken.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.generators.expressions import integers
from sparsenet.generators.expressions.formulas import (
    CONDITIONS,
    Formula,
    apply,
    value_of,
    variables_in,
)
from sparsenet.generators.expressions.integers import LIMIT, OVERFLOW, TOLERANCE, Undefined
from sparsenet.generators.expressions.magnitudes import Magnitudes

Column = Callable[[int], Any]  # gives the values of a variable in some states

_EPSILON = 2.0**-52
_UNROUNDED = ("minimum", "maximum", "absolute", "floor")
_MOST_RECOMPUTED = 2000  # states at a time; if more are in doubt, that counts as an overflow


class Flaw(NamedTuple):
    """Why a formula cannot be trusted in one of some states, and the position of that state."""

    position: int
    reason: str


def checked_value(formula: Formula, column: Column, where: str) -> Any:
    """`value_of` a formula that is used as a real number, which may be NaN in some states.

    Raises an InputError that starts with `where` if it has a flaw in one of the states, or if a
    constant that is too large for a double makes it infinite.
    """
    column = cache(column)
    require_sound(formula, column, where)
    values = value_of(formula, column)
    if np.isinf(values).any() and _has_constant_past_doubles(formula):
        raise InputError(f"{where}: {integers.TOO_LARGE.reason}")
    return values


def require_value(constant: object, where: str) -> None:
    """Raise InputError if this is a constant that has no value, or is too large for a double."""
    found = integers.TOO_LARGE if integers.is_past_doubles(constant) else constant
    if isinstance(found, Undefined):
        raise InputError(f"{where}: {found.reason}")


def _has_constant_past_doubles(formula: Formula) -> bool:
    if isinstance(formula, tuple):
        return any(map(_has_constant_past_doubles, formula[1:]))
    return integers.is_past_doubles(formula)


def require_sound(formula: Formula, column: Column, where: str) -> None:
    """The check of `checked_value`, alone."""
    flaw = first_flaw(formula, column, may_be_nan=not isinstance(formula, Undefined))
    if flaw:
        raise InputError(f"{where}: {flaw.reason}")


def first_flaw(
    formula: Formula,
    column: Column,
    needed: Any = True,
    *,
    is_whole: bool = False,
    may_be_nan: bool = False,
) -> Flaw | None:
    """The first of the `needed` states in which the formula has no value, or doubles get it wrong.

    If it `is_whole` every digit must be right. If it `may_be_nan`, having no value is no flaw
    as long as doubles give NaN.
    """
    if _magnitudes(column).is_safe(formula, is_whole=is_whole):
        return None
    used = sorted(variables_in(formula))
    with np.errstate(all="ignore"):
        value, doubt = _Doubts(column).of(formula)
    is_suspect = (doubt > 0 if is_whole else np.isinf(doubt)) & needed
    is_suspect, value, *columns = np.broadcast_arrays(is_suspect, value, *map(column, used))
    positions = np.flatnonzero(is_suspect)
    if not len(positions):
        return None
    suspects = [own.flat[positions] for own in columns]
    _, distinct = np.unique(np.rec.fromarrays(suspects or [positions * 0]), return_index=True)
    for count, k in enumerate(np.sort(distinct).tolist()):
        position = int(positions[k])
        state = {j: _of_variable(own[k]) for j, own in zip(used, suspects, strict=True)}
        exact = _exactly(formula, state) if count < _MOST_RECOMPUTED else OVERFLOW
        reason = _difference(float(value.flat[position]), exact, is_whole, may_be_nan)
        if reason:
            return Flaw(position, reason)
    return None


def doubt_of(formula: Formula, column: Column) -> Any:
    """A bound on how far the rounding of large whole numbers moves the last digits of a formula,
    in the states where it has no flaw."""
    if not _magnitudes(column).of(formula).is_rounded:
        return 0.0
    with np.errstate(all="ignore"):
        value, doubt = _Doubts(column).of(formula)
        # Where the doubt is infinite the value was computed again, and found within the tolerance.
        allowed = TOLERANCE * np.abs(value)
        allowed = np.where((np.floor(value) == value) & (allowed < 0.5), 0.0, allowed)
        return np.where(np.isinf(doubt), allowed, doubt)


def _magnitudes(column: Column) -> Magnitudes:
    return Magnitudes(lambda j: (np.min(column(j), initial=0), np.max(column(j), initial=0)))


def _of_variable(value: np.generic) -> float:
    """A large value that is held as a double, such as a state's name, has lost its low digits."""
    number = value.item()
    if isinstance(number, float):
        return OVERFLOW if abs(number) >= LIMIT else number
    return integers.constant(number)


def _exactly(formula: Formula, state: Mapping[int, float]) -> float:
    """The formula in one state, computed as a constant is."""
    if isinstance(formula, float):
        return formula
    if formula[0] == "variable":
        return state[formula[1]]
    if formula[0] == "call":
        return np.asarray(value_of(formula, lambda j: np.array([state[j]], np.int64))).item()
    name, first, *rest = formula
    value = _exactly(first, state)
    if name == "checked" or (name == "where" and isinstance(value, Undefined)):
        return value
    if name == "where":
        return _exactly(rest[0 if value else 1], state)
    return apply(name, value, *(_exactly(operand, state) for operand in rest))


def _difference(computed: float, exact: float, is_whole: bool, may_be_nan: bool) -> str | None:
    """Why the `computed` value will not do in place of the `exact` one; None if it will."""
    if isinstance(exact, Undefined):
        is_allowed = may_be_nan and math.isnan(computed) and exact is not OVERFLOW
        return None if is_allowed else exact.reason
    if math.isnan(computed) and math.isnan(exact):
        return None
    if is_whole:
        is_right = computed == float(exact) and not integers.is_rounded(exact)
    else:
        is_right = math.isclose(computed, exact, rel_tol=TOLERANCE)
    return None if is_right else OVERFLOW.reason


class _Doubts:
    """Evaluates a formula in doubles, with a bound on the effect of the roundings past 2^53.

    That doubt is infinite where they may change a remainder, a whole part, a comparison or the
    leading digits of a difference; and where a remainder or a whole part has no value.
    """

    def __init__(self, column: Column) -> None:
        self._column = column
        self._met: dict[int, tuple[Any, Any]] = {}  # by id, for the parts of one formula

    def of(self, formula: Formula) -> tuple[Any, Any]:
        if isinstance(formula, float):
            value = np.float64(float.__float__(formula))
            if isinstance(formula, Undefined):
                return value, np.inf
            return value, _spacing(value) * integers.is_rounded(formula)
        if formula[0] in ("variable", "call"):
            value = value_of(formula, self._column)
            return value, _spacing(value)
        if id(formula) not in self._met:
            values, doubts = zip(*map(self.of, formula[1:]), strict=True)
            self._met[id(formula)] = _with_doubt(formula[0], values, doubts)
        return self._met[id(formula)]


def _spacing(value: Any) -> Any:
    """The most that rounding moves a value past 2^53, and 0 for a smaller one. It is finite."""
    size = np.minimum(np.abs(value), np.finfo(float).max)
    return np.where(size >= LIMIT, _EPSILON * size, 0.0)


def _with_doubt(name: str, values: tuple[Any, ...], doubts: tuple[Any, ...]) -> tuple[Any, Any]:
    if name == "checked":
        return values[0], doubts[0]
    z = np.asarray(getattr(np, name)(*values), float)
    if name == "where":
        return z, np.where(np.isinf(doubts[0]), np.inf, np.where(values[0], *doubts[1:]))
    x = values[0]
    y = values[-1]
    carried = sum(doubts)
    is_lost = np.isinf(carried)
    has_lost_units = carried >= 0.5  # a smaller doubt is like the rounding of any real number
    doubt: Any = 0.0
    if name.startswith("logical"):
        for value, own in zip(values, doubts, strict=True):
            decides = (value != 0) == (name == "logical_or")
            is_lost = is_lost & ~(decides & np.isfinite(own))
    elif name in CONDITIONS:
        is_lost = is_lost | (has_lost_units & ~(np.abs(x - y) > carried))
    elif name == "remainder":
        is_lost = (carried > 0) | np.isnan(z)
        # With operands of opposite signs the divisor is added to C's remainder, which is exact.
        truncated = np.fmod(x, y)
        doubt = np.where((z == truncated) | _is_exact("add", z, truncated, y), 0.0, _spacing(z))
    else:
        doubt = _moved(name, z, values, doubts)
        if name in ("add", "subtract"):
            is_lost = is_lost | (has_lost_units & ~(TOLERANCE * np.abs(z) > carried))
        elif name in integers.WHOLE_PARTS:
            is_lost = is_lost | np.isnan(z) | ((doubt > 0) & (np.abs(z) < LIMIT))
        elif name == "power":
            is_lost = is_lost | ((x < 0) & (doubts[1] > 0))
    return z, np.where(is_lost, np.inf, doubt)


def _moved(name: str, z: Any, values: tuple[Any, ...], doubts: tuple[Any, ...]) -> Any:
    """How far the result z may be moved by the doubts of its operands, and by its own rounding."""
    function = getattr(np, name)
    is_exact = _is_exact(name, z, values[0], values[-1])
    is_large = np.maximum(np.abs(values[0]), np.abs(z)) >= LIMIT
    may_round = is_large & ~np.asarray(is_exact)
    doubt: Any = 0.0
    for k, own in enumerate(doubts):
        if np.any(own):
            moved = (values[k] - 2 * own, values[k] + 2 * own)
            ends = (function(*values[:k], x, *values[k + 1 :]) for x in moved)
            doubt = doubt + np.fmax(*(np.abs(end - z) for end in ends))
            may_round = may_round | ((own > 0) & (name not in _UNROUNDED))
    doubt = doubt + np.where(may_round, _EPSILON * np.abs(z), 0.0)
    return np.where(np.isfinite(z), doubt, _spacing(z))


def _is_exact(name: str, z: Any, x: Any, y: Any) -> Any:
    """Where an operation is seen not to round, however large its result z."""
    match name:
        case "add" | "subtract":
            term = y if name == "add" else -y
            return (z - x == term) & (z - term == x)
        case "multiply":
            return _is_power_of_two(x) | _is_power_of_two(y)
        case "divide" | "floor_divide":
            return _is_power_of_two(y)
        case "power":
            return _is_power_of_two(x) & (y == np.floor(y))
    return name in _UNROUNDED


def _is_power_of_two(x: Any) -> Any:
    return np.abs(np.frexp(x)[0]) == 0.5
