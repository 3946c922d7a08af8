"""Proving that a function is coercive: below any level on only finitely many states.

The tests are sufficient and not necessary, so False means only that there is no proof.
"""

import math
from collections.abc import Sequence

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.proofs import NoProofError
from sparsenet.proofs.algebra.cells import Cell
from sparsenet.proofs.algebra.pieces import pieces
from sparsenet.proofs.algebra.polynomial import ONE, Monomial, Polynomial, doubles, substituted
from sparsenet.proofs.drift import Basis
from sparsenet.proofs.walk import Walk

_CLEAR = 1e-10  # the margin by which a sign must be clear of rounding


def is_coercive_quadratic(basis: Basis, theta: Floats, tops: Sequence[float]) -> bool:
    """Whether the function with the coefficients theta, of degree 2 at most, is coercive in every
    phase. `tops` are the limits of the variables."""
    return _are_coercive(_by_phase(basis, theta), tops, basis.phases)


def minorant(basis: Basis, theta: Floats, tops: Sequence[float]) -> tuple[Floats, Floats, float]:
    """k, s and c such that V >= c + sum_j (k_j n_j^2 + s_j n_j), for a V that passes
    `is_coercive_quadratic`.

    None of k and s is negative. Each unbounded variable has one of them, and a bounded one neither.
    Half of a square is given up to the linear term, as q n^2 / 2 + s n >= -s^2 / (2 q).
    """
    terms = _by_phase(basis, theta)
    found = _separated(terms, tops, basis.phases)
    assert found
    squares, slopes = found
    is_free = np.isinf(tops)
    limits = np.where(is_free, 0.0, tops)
    constants = sum(np.minimum(c, 0) * limits[list(m)].prod() for m, c in terms.items())
    with np.errstate(divide="ignore", invalid="ignore"):
        given_up = np.where(slopes < 0, slopes**2 / (2 * squares), 0.0)
    least_square = (squares / 2).min(axis=0)
    # At a whole number n^2 >= n, so a square stands in for a slope that only other phases have.
    least_slope = np.where(squares > 0, squares / 2, slopes).min(axis=0)
    k, s = np.zeros((2, len(tops)))
    k[is_free] = least_square
    s[is_free] = np.where(least_square > 0, 0.0, least_slope)
    return k, s, float((constants - given_up.sum(axis=1)).min())


def _by_phase(basis: Basis, theta: Floats) -> dict[Monomial, Floats]:
    """The coefficient of each monomial, in each phase."""
    shared, phased = basis.by_phase(theta)
    terms = dict(zip(basis.phased, phased.T, strict=True))
    for monomial, c in zip(basis.shared, shared, strict=True):
        terms[monomial] = c + terms.get(monomial, np.zeros(basis.phases))
    return terms


def is_coercive_formula(walk: Walk, function: Formula, grids: Sequence[Sequence[Cell]]) -> bool:
    """Whether a formula of the model's state is coercive on every piece of one of the grids. Raises
    NoProofError if it is not piecewise polynomial."""
    variables = tuple(("variable", i) for i in range(len(walk.wide)))
    formulas = list({walk.in_phase(function, k, variables) for k in range(walk.phases)})
    for cells in grids:
        parts = [
            (cell, value) for cell, values in pieces(cells, formulas) for value in values.values()
        ]
        if any(cell.unknowns or value.bottom != ONE for cell, value in parts):
            raise NoProofError("it is not made of polynomials, min, max and if")
        if all(_is_coercive_on(cell, value.top) for cell, value in parts):
            return True
    return False


def _is_coercive_on(cell: Cell, p: Polynomial) -> bool:
    """Whether p is coercive on a cell, judged in the cell's own coordinates.

    Above degree 2, each unbounded coordinate must have a term to itself, and none may be in a
    negative term.
    """
    p = Polynomial(
        (t, c * d)
        for m, c in p.terms.items()
        for t, d in substituted(m, cell.variables).terms.items()
    )
    tops = cell.tops
    free = [i for i, top in enumerate(cell.tops) if top == math.inf]
    if p.degree <= 2:
        return _are_coercive({m: np.array(doubles([c])) for m, c in p.terms.items()}, tops, 1)
    is_lowered = any(c < 0 and any(tops[i] == math.inf for i in m) for m, c in p.terms.items())
    return not is_lowered and all(any(set(m) == {i} for m in p.terms) for i in free)


def _are_coercive(terms: dict[Monomial, Floats], tops: Sequence[float], count: int) -> bool:
    """Whether `count` quadratics, each with one entry of every term's coefficients, are all
    coercive."""
    return _separated(terms, tops, count) is not None


def _separated(
    terms: dict[Monomial, Floats], tops: Sequence[float], count: int
) -> tuple[Floats, Floats] | None:
    """For each quadratic, q and s such that its terms in the unbounded variables are at least
    sum_j (q_j n_j^2 + s_j n_j); None unless that shows them all to be coercive.

    The unbounded variables that have a square must form a strictly copositive form. The others must
    have a positive slope, and no negative product with an unbounded one.
    """
    square = np.zeros((count, len(tops), len(tops)))
    slope = np.zeros((count, len(tops)))
    for monomial, c in terms.items():
        if len(monomial) == 1:
            slope[:, monomial[0]] = c
        elif monomial:
            square[:, monomial[0], monomial[1]] = c / 2
    square = square + square.transpose(0, 2, 1)
    is_free = np.isinf(tops)
    # A negative product with a bounded variable lowers a slope by so much at most.
    lost = 2 * np.minimum(square[:, :, ~is_free], 0) @ np.array(tops)[~is_free]
    square = square[:, is_free][:, :, is_free]
    slope = (slope + (1 + _CLEAR) * lost)[:, is_free]
    diagonal = np.diagonal(square, axis1=1, axis2=2)
    is_linear = diagonal <= 0
    if (is_linear & ((slope <= 0) | (square < 0).any(axis=2))).any():
        return None
    unit = np.where(is_linear, 0.0, 1 / np.sqrt(np.where(is_linear, 1.0, diagonal)))
    form = square * unit[:, :, None] * unit[:, None, :]
    one = np.eye(is_free.sum())
    # A form is strictly copositive if it is positive definite after some of its positive products
    # are lowered, as those only add.
    lowered = (np.minimum(form, most) * (1 - one) + one for most in (0.0, 0.5, 1.0, np.inf))
    least = [np.linalg.eigvalsh(matrix).min(axis=1, initial=1.0) for matrix in lowered]
    share = np.max(least, axis=0) - _CLEAR
    return (share[:, None] * np.maximum(diagonal, 0), slope) if (share > 0).all() else None
