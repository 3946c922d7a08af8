"""The symbolic steps, against evaluation point by point."""

import math
from itertools import product

import numpy as np
import pytest

import sparsenet as sn
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.expressions.ranges import growth, range_of
from sparsenet.proofs.algebra.cells import Cell
from sparsenet.proofs.algebra.pieces import pieces
from sparsenet.proofs.spelling import statistic_of

SIDE = 14
GRID = np.array([(a, b, 0) for a, b in product(range(SIDE), repeat=2)])
RATIONAL = [
    "min(a, 3) * (b == 0)",
    "a if a <= b else 2 * b + 1",
    "max(2 * a - 3 * b, 0) + abs(a - 5)",
    "(a + b > 6 and a != b) or b < 2",
    "a * b / (1 + a + 0.5 * b) + (b - 3) ** 2",
    "a > 3.3",
]
OTHERS = ["sqrt(a) + a // 3", "exp(-a) * b", "log(1 + a * b)", "a % 4 - b ** 1.5"]


def formula_of(text):
    events = [{"rate": 1, "change": {"a": 1, "b": 1}}]
    model = sn.events(variables={"a": {}, "b": {}}, events=events, measures={"m": text})
    return statistic_of(model, "measures", "m")


def points(cell):
    """The points of a cell that are on the grid."""
    steps = np.array(list(product(*(range(int(min(top, SIDE)) + 1) for top in cell.tops))))
    found = cell.corner + steps @ np.array(cell.axes)
    return found[(found < SIDE).all(axis=1)].tolist()


def at(polynomial, point):
    return float(sum(c * math.prod(point[j] for j in m) for m, c in polynomial.terms.items()))


@pytest.mark.parametrize("text", RATIONAL + OTHERS[:3])
def test_the_pieces_tile_the_lattice_and_have_the_values(text):
    formula = formula_of(text)
    seen = []
    values = evaluate([formula], GRID)[0].reshape(SIDE, SIDE)
    for cell, ratios in pieces([Cell.box([math.inf] * 2)], [formula]):
        for point in points(cell):
            corners = [(*point, *ends) for ends in product(*((0, top) for top in cell.unknowns))]
            tops, bottoms = (np.array([at(p, c) for c in corners]) for p in ratios[formula])
            assert (bottoms > 0).all()
            errors = tops / bottoms - values[tuple(point)]
            assert errors.min() - 1e-12 <= 0 <= errors.max() + 1e-12
            seen.append(point)
    assert sorted(seen) == GRID[:, :2].tolist()


@pytest.mark.parametrize("tops", [(math.inf, math.inf), (5, math.inf), (1, 9), (0, 2)])
def test_coefficients_with_one_sign_settle_a_polynomial(tops):
    monomials = [(), (0,), (1,), (0, 0), (0, 1), (1, 1), (0, 0, 1), (1, 1, 1)]
    cell = Cell((2, 1), ((1, 0), (1, 1)), tops)
    rng = np.random.default_rng(0)
    settled = 0
    table = np.array([[math.prod(p[j] for j in m) for m in monomials] for p in points(cell)])
    basis = cell.coefficients(monomials)
    for c in rng.normal(-0.3, 1, (3000, len(monomials))):
        if (basis @ c <= 0).all():
            assert (table @ c <= 1e-9).all()
            settled += 1
    assert settled > 300


@pytest.mark.parametrize("text", RATIONAL + OTHERS)
def test_ranges_and_growth_hold_every_value(text):
    formula = formula_of(text)
    rng = np.random.default_rng(1)
    values = evaluate([formula], GRID)[0].reshape(SIDE, SIDE)
    for (a, b), (c, d) in np.sort(rng.integers(SIDE, size=(50, 2, 2))).tolist():
        low, high = range_of(formula, [(a, b), (c, d), (0, 0)])
        assert low <= values[a : b + 1, c : d + 1].min()
        assert values[a : b + 1, c : d + 1].max() <= high
    factor, power = growth(formula, [(0, math.inf), (0, math.inf), (0, 0)], [2, 3, 0])
    size = np.maximum((GRID[:, :2] / [2, 3]).max(axis=1), 1)
    assert (np.abs(values).ravel() <= factor * size**power * (1 + 1e-12)).all()
