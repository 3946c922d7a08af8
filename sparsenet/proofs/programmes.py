"""Choosing coefficients that meet some inequalities. Nothing here is trusted."""

from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.proofs.drift import Inequalities

_MARGIN = 1e-8  # of the size of an inequality's terms: far more than their rounding
_SPARE = 1 + 1e-3
_TANGENTS = 2.0 ** np.arange(-18, 3)
_MOST_STEPS = 200_000


def smallest_set(
    rows: Inequalities, count: int, *, is_signed: bool = True
) -> tuple[Floats, Floats] | None:
    """The coefficients of V, and weights w, with QV + sum_j w_j f_j <= `count`, the number of the
    f_j. They and -1 are the last columns.

    The set on which V may rise has a volume in inverse proportion to the product of the weights.
    So the sum of their logarithms is made greatest, each logarithm being the least of its tangents.
    """
    from scipy.sparse import block_array, eye_array, kron

    own = rows.matrix.shape[1] - count - 1
    margin = _MARGIN * rows.size
    rising = (rows.matrix + margin).tocsc()
    falling = (margin - rows.matrix).tocsc()
    each = eye_array(count)
    slopes = 1 / _TANGENTS[:, None]
    matrix = block_array(
        [
            [rising[:, :own], falling[:, : own * is_signed], rising[:, own:-1], None],
            [None, None, kron(each, -slopes), kron(each, np.ones_like(slopes))],
            [None, None, each, None],
        ],
        format="csr",
    )
    heights = np.tile(np.log(_TANGENTS / _TANGENTS[0]) + 1, count)
    right = np.concatenate(
        [-count * rising[:, [-1]].toarray().ravel(), heights, np.full(count, _TANGENTS[-1])]
    )
    found = _minimum(
        np.append(np.zeros(matrix.shape[1] - count), -np.ones(count)), matrix, right, 0.0
    )
    if found is None or (weights := found[-2 * count : -count]).min() < _TANGENTS[0]:
        return None
    return found[:own] - (found[own : 2 * own] if is_signed else 0.0), weights / _SPARE


def fastest_rise(rows: Inequalities, used: np.ndarray, linear: int) -> tuple[Floats, float] | None:
    """W and the greatest e with QW >= e. Only the `used` coefficients are free, and the first
    `linear` are weights that sum to 1. The last column is -1."""
    from scipy.sparse import csr_array, vstack

    columns = np.append(np.flatnonzero(used), len(used))
    is_weight = columns < linear
    matrix = vstack(
        [-rows.matrix[:, columns], csr_array(np.outer([1.0, -1.0], is_weight))], format="csr"
    )
    right = np.append(np.zeros(rows.matrix.shape[0]), [1.0, -1.0])
    found = _minimum(
        -1.0 * (columns == len(used)), matrix, right, np.where(is_weight, 0.0, -np.inf)
    )
    if found is None:
        return None
    theta = np.zeros(len(used))
    theta[used] = found[:-1]
    return theta, float(found[-1])


def balanced(rows: Inequalities) -> Floats | None:
    """The coefficients of V with QV + f - b + g = 0. The last columns are f, -1 and g."""
    from scipy.sparse.linalg import splu

    count = rows.matrix.shape[1] - 3
    matrix = rows.matrix.tocsc()
    system = matrix[:, [*range(count), count + 1]]
    if system.shape[0] != system.shape[1]:
        return None
    right = -matrix[:, [count, count + 2]].sum(axis=1)
    across, down = _scales(system)
    try:
        factors = splu(_scaled(system, across, down).tocsc())
    except RuntimeError:  # singular
        return None
    found = np.zeros(count + 1)
    for _ in range(2):
        found += down * factors.solve(across * (right - system @ found))
    return found[:-1] if np.isfinite(found).all() else None


def _minimum(cost: Floats, matrix: Any, right: Floats, least: Any) -> Floats | None:
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, hstack

    keep = (np.diff(matrix.indptr) > 0) | (right < 0)
    matrix = matrix[keep]
    right = right[keep]
    across, down = _scales(hstack([matrix, csr_array(right[:, None])], format="csr"))
    across = across * down[-1]
    down = down[:-1] / down[-1]
    cost = cost * down / np.abs(cost * down).max()
    matrix = _scaled(matrix, across, down)
    right = across * right
    if not all(np.isfinite(part).all() for part in (cost, matrix.data, right)):
        return None
    bounds = np.column_stack([np.zeros(len(cost)) + least, np.full(len(cost), np.inf)])
    limits = {"primal_feasibility_tolerance": 1e-10, "maxiter": _MOST_STEPS}
    found = linprog(cost, matrix, right, bounds=bounds, options=limits)
    return down * found.x if found.success else None


def _scales(matrix: Any) -> tuple[Floats, Floats]:
    """Factors for the rows and the columns that bring the greatest entry of each near 1 (Ruiz)."""
    entries = matrix.tocoo()
    height, width = matrix.shape
    across = np.ones(height)
    down = np.ones(width)
    for _ in range(8):
        size = np.abs(entries.data) * across[entries.row] * down[entries.col]
        for factors, index in ((across, entries.row), (down, entries.col)):
            top = np.zeros(len(factors))
            np.maximum.at(top, index, size)
            factors /= np.sqrt(np.where(top > 0, top, 1.0))
    return across, down


def _scaled(matrix: Any, across: Floats, down: Floats) -> Any:
    from scipy.sparse import diags_array

    return diags_array(across) @ matrix @ diags_array(down)
