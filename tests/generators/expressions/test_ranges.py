"""Interval arithmetic, against evaluation point by point."""

import math
from itertools import product

import numpy as np
import pytest

from sparsenet.generators.expressions.formulas import OPERATIONS, value_of
from sparsenet.generators.expressions.ranges import growth, may_be_undefined, range_of
from sparsenet.generators.expressions.tracing import formula_of

CONSTANTS = (0.0, 1.0, 2.0, 3.0, -1.0, -2.0, 0.1, 0.5, 49.0, 800.0, math.inf, math.nan)
UNARY = ("absolute", "sqrt", "exp", "log", "floor")


def random_formula(rng, depth):
    if not depth or rng.random() < 0.1:
        is_variable = rng.random() < 0.6
        return ("variable", int(rng.integers(2))) if is_variable else float(rng.choice(CONSTANTS))
    name = OPERATIONS[rng.integers(len(OPERATIONS))]
    count = 1 if name in UNARY else 3 if name == "where" else 2
    return (name, *(random_formula(rng, depth - 1) for _ in range(count)))


def check_random_formula(rng):
    formula = random_formula(rng, int(rng.integers(1, 5)))
    lows = rng.integers(3, size=2)
    highs = lows + rng.integers(4, size=2)
    points = np.array(list(product(*map(range, lows, highs + 1))))
    values = np.broadcast_to(value_of(formula, points.T.__getitem__), len(points))
    box = [
        (float(low), math.inf if rng.random() < 0.3 else float(high))
        for low, high in zip(lows, highs, strict=True)
    ]
    low, high = range_of(formula, box)
    assert not ((values < low) | (values > high)).any(), (formula, box)
    assert may_be_undefined(formula, box) or not np.isnan(values).any(), (formula, box)
    factor, power = growth(formula, box, [1.0, 1.0])
    most = factor * np.maximum(points.max(axis=1), 1.0) ** power * (1 + 1e-12)
    assert not (np.abs(values) > most).any(), (formula, box)


def test_random_formulas_stay_within_their_ranges_and_their_growth():
    rng = np.random.default_rng(0)
    for _ in range(3000):
        check_random_formula(rng)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a / b >= 0", (0, 1)),
        ("sqrt(a - 2) >= 0", (0, 1)),
        ("0 * log(a) != 0", (0, 1)),
        ("a * b >= 0", (1, 1)),
        ("a / (b + 1) >= 0", (1, 1)),
        ("min(1, 5 / a)", (0, 1)),
        ("(a - 3) ** 2", (0, math.inf)),
    ],
)
def test_a_comparison_is_sure_only_where_its_sides_are_defined(text, expected):
    assert range_of(formula_of(text, ["a", "b"], {}), [(0, math.inf)] * 2) == expected
