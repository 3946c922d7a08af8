"""BiCGStab and GMRES from SciPy, with an ILU(0) preconditioner.

For a chain the unknown is the flux out of each state: the matrix is I - P', P the jump chain.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array, Floats, kernel
from sparsenet.solvers.balance import Balance

# solve(right, reduction, noise) returns x and the iterations spent. It stops when the 2-norm of the
# residual has fallen by the factor `reduction`, or below `noise`.
Solve = Callable[[Floats, float, float], tuple[Floats, int]]

MOST_ITERATIONS = 3000  # of one solve
RESTART = 50  # iterations between the restarts of GMRES
_BREAKDOWNS = 5  # the most runs of one solve: after a breakdown it starts again from where it is
_SHIFT = 1e-7  # added to each pivot of the incomplete factors


def flux_matrix(balance: Balance) -> Any:
    """This rank's rows of I - P', as a sorted CSR array. Collective."""
    from scipy.sparse import eye_array

    inflow = balance.inflow
    matrix = inflow.to_scipy()
    matrix.data /= inflow.with_ghosts(balance.exit)[inflow.columns]
    matrix.sum_duplicates()
    return eye_array(inflow.owned, inflow.size, k=inflow.first, format="csr") - matrix


def solver(matrix: Any, method: str) -> Solve:
    """The `Solve` by "gmres" or "bicgstab", for a sorted CSR array with a unit diagonal. The matrix
    may be singular, if the right sides are consistent."""
    from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

    pattern = (matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32))
    factors = (*pattern, *_factor(*pattern, matrix.data.copy()))
    inverse = LinearOperator(matrix.shape, lambda r: _apply(*factors, r.ravel()), dtype=float)

    def solve(right: Floats, reduction: float, noise: float) -> tuple[Floats, int]:
        count = 0

        def tick(_: Any) -> None:
            nonlocal count
            count += 1
            progress.report(f"{method}, iteration {count}")

        # SciPy's tests for a breakdown are absolute, so the right side is given norm 1.
        scale = np.linalg.norm(right) or 1.0
        options = {"rtol": reduction, "atol": noise / scale, "M": inverse, "callback": tick}
        if method == "gmres":
            run = gmres
            options |= {"restart": RESTART, "callback_type": "pr_norm"}
            options["maxiter"] = MOST_ITERATIONS // RESTART  # it counts restarts
        else:
            run = bicgstab
            options["maxiter"] = MOST_ITERATIONS
        x = np.zeros(len(right))
        with np.errstate(all="ignore"):
            for _ in range(_BREAKDOWNS):
                x, status = run(matrix, right / scale, x0=x, **options)
                left = np.linalg.norm(right / scale - matrix @ x)
                # Near the limit of rounding a method stops with a good answer in hand.
                is_solved = not status or left < max(1e-6, 10 * noise / scale)
                if is_solved or status > 0:
                    break
        if not is_solved:
            raise ConvergenceError(f"it had not converged after {count} iterations")
        return scale * x, count

    return solve


@kernel
def _factor(indptr: Array, columns: Array, values: Floats) -> tuple[Floats, Array]:
    """ILU(0) in place; also returns where each diagonal entry is."""
    n = len(indptr) - 1
    diagonal = np.empty(n, np.uint32)
    place = np.full(n, -1, np.int64)
    for i in range(n):
        for e in range(indptr[i], indptr[i + 1]):
            place[columns[e]] = e
        diagonal[i] = place[i]
        for e in range(indptr[i], diagonal[i]):
            k = columns[e]
            values[e] /= values[diagonal[k]]
            for f in range(diagonal[k] + 1, indptr[k + 1]):
                if place[columns[f]] >= indptr[i]:
                    values[place[columns[f]]] -= values[e] * values[f]
        # With no fill to drop the factors would be exact, and singular like the matrix.
        values[diagonal[i]] += _SHIFT
    return values, diagonal


@kernel
def _apply(indptr: Array, columns: Array, values: Floats, diagonal: Array, r: Floats) -> Floats:
    """(L U)^-1 r, for the incomplete factors."""
    x = r.copy()
    for i in range(len(x)):
        for e in range(indptr[i], diagonal[i]):
            x[i] -= values[e] * x[columns[e]]
    for i in range(len(x) - 1, -1, -1):
        for e in range(diagonal[i] + 1, indptr[i + 1]):
            x[i] -= values[e] * x[columns[e]]
        x[i] /= values[diagonal[i]]
    return x
