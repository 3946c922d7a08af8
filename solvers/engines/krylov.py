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

# Takes a right side, the factor by which to cut the residual, and a residual that is mere noise;
# returns the solution, and the iterations spent.
Solve = Callable[[Floats, float, float], tuple[Floats, int]]

MOST_ITERATIONS = 3000
RESTART = 50
_BREAKDOWNS = 5  # after each of which BiCGStab starts again from where it is
_SHIFT = 1e-7


def flux_matrix(balance: Balance) -> Any:
    """This rank's rows of I - P', as a sorted CSR array. Collective."""
    from scipy.sparse import eye_array

    inflow = balance.inflow
    matrix = inflow.to_scipy()
    matrix.data /= inflow.with_ghosts(balance.exit)[inflow.columns]
    matrix.sum_duplicates()
    return eye_array(inflow.owned, inflow.size, k=inflow.first, format="csr") - matrix


def solver(matrix: Any, method: str) -> Solve:
    """For a sorted CSR array with a unit diagonal, which may be singular."""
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
            options |= {"restart": RESTART, "callback_type": "pr_norm"}
        run, most = (gmres, RESTART) if method == "gmres" else (bicgstab, 1)
        x = np.zeros(len(right))
        options["maxiter"] = MOST_ITERATIONS // most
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
    x = r.copy()
    for i in range(len(x)):
        for e in range(indptr[i], diagonal[i]):
            x[i] -= values[e] * x[columns[e]]
    for i in range(len(x) - 1, -1, -1):
        for e in range(diagonal[i] + 1, indptr[i + 1]):
            x[i] -= values[e] * x[columns[e]]
        x[i] /= values[diagonal[i]]
    return x
