"""Interval arithmetic on formulas, and how fast a formula can grow."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsenet.generators.expressions.formulas import CONDITIONS, Formula

Range = tuple[float, float]
ANY: Range = (-math.inf, math.inf)
_ROUNDING = 1e-14  # the relative widening of an end that may have been rounded


def range_of(formula: Formula, variables: Sequence[Range]) -> Range:
    """An interval that holds every value of the formula, NaN aside, on the box `variables`."""
    if isinstance(formula, float):
        return ANY if math.isnan(formula) else (formula, formula)
    name, *operands = formula
    if name in ("variable", "call"):
        return variables[operands[0]] if name == "variable" else ANY
    with np.errstate(all="ignore"):
        low, high = _apply(name, *(range_of(operand, variables) for operand in operands))
    return ANY if math.isnan(low) or math.isnan(high) else (float(low), float(high))


def _apply(name: str, a: Range, b: Range = ANY, c: Range = ANY) -> Range:
    if name in CONDITIONS:
        return _truth(name, a, b)
    match name:
        case "where":
            sides = [side for side, may in ((b, a != (0, 0)), (c, a[0] <= 0 <= a[1])) if may]
            return min(side[0] for side in sides), max(side[1] for side in sides)
        case "checked":
            low = max(a[0], 0.0) if a[1] < math.inf else 0.0  # an infinite rate counts as 0
            return low, max(a[1], 0.0)
        case "minimum" | "maximum" | "floor":
            function = getattr(np, name)
            return tuple(function(*ends[: function.nin]) for ends in zip(a, b, strict=True))
        case "absolute":
            return max(a[0], -a[1], 0.0), max(-a[0], a[1])
        case "remainder":
            return (0.0, b[1]) if b[0] > 0 else ANY
        case "floor_divide":
            return _apply("floor", _apply("divide", a, b))
    return _hull(_corners(name, a, b))


def _corners(name: str, a: Range, b: Range) -> list[Any]:
    """The values at the corners, for functions that are monotone in each operand."""
    match name:
        case "add":
            return [a[0] + b[0], a[1] + b[1]]
        case "subtract":
            return [a[0] - b[1], a[1] - b[0]]
        case "multiply":
            return [x * y if x and y else 0.0 for x in a for y in b]
        case "divide" if b[0] >= 0 or b[1] < 0:
            return _corners("multiply", a, (1 / np.float64(b[1]), 1 / np.float64(b[0] + 0.0)))
        case "power" if a[0] >= 0:
            return [np.power(x, y) for x in a for y in b]
        case "exp":
            return list(np.exp(a))
        case "sqrt" | "log":
            return list(getattr(np, name)(np.maximum(a, 0.0)))
    return list(ANY)


def _hull(values: list[Any]) -> Range:
    """The least interval around the values, widened for rounding at an end that is not whole."""
    if np.isnan(values).any():
        return ANY
    low = min(values)
    high = max(values)
    slack = [0.0 if end == np.floor(end) else _ROUNDING * abs(end) for end in (low, high)]
    return low - slack[0], high + slack[1]


def _truth(name: str, a: Range, b: Range) -> Range:
    """The range of a condition: (1, 1) if it must hold, (0, 0) if it cannot, and else (0, 1)."""
    if name.startswith("logical"):
        sure = [not x[0] <= 0 <= x[1] for x in (a, b)]
        may = [x != (0, 0) for x in (a, b)]
        join = all if name == "logical_and" else any
        return float(join(sure)), float(join(may))
    apart = a[1] < b[0] or b[1] < a[0]
    same = a[0] == a[1] == b[0] == b[1]
    low, high = {
        "less": (a[1] < b[0], a[0] < b[1]),
        "less_equal": (a[1] <= b[0], a[0] <= b[1]),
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
        case "power" if isinstance(operands[1], float) and 0 < operands[1] <= 8:
            return c ** operands[1], p * operands[1]
        case "sqrt" | "log" if name == "sqrt" or last[0] >= 1:
            return math.sqrt(c), p / 2
    return math.inf, math.inf
