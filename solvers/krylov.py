"""BiCGStab and GMRES from SciPy, with an ILU(0) preconditioner.

The unknown is the flux out of each state, so the matrix is I - P' with P the jump chain.
"""

from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.compiled import Array, Floats, kernel
from sparsenet.core.errors import ConvergenceError
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.refine import MOST_ITERATIONS, Improve

RESTART = 50
_SHIFT = 1e-7


def flux_matrix(balance: Balance) -> Any:
    """This rank's rows of I - P', as a sorted CSR array. Collective."""
    from scipy.sparse import eye_array

    inflow = balance.inflow
    matrix = inflow.to_scipy()
    matrix.data /= inflow.with_ghosts(balance.exit)[inflow.columns]
    matrix.sum_duplicates()
    return eye_array(inflow.owned, inflow.size, k=inflow.first, format="csr") - matrix


def improver(balance: Balance, method: str) -> Improve:
    """One Krylov solve of the singular but consistent system for a correction."""
    from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

    matrix = flux_matrix(balance)
    pattern = (matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32))
    factors = (*pattern, *_factor(*pattern, matrix.data.copy()))
    inverse = LinearOperator(matrix.shape, lambda r: _apply(*factors, r.ravel()), dtype=float)

    def improve(flux: Floats, reduction: float) -> tuple[Floats, int]:
        count = 0

        def tick(_: Any) -> None:
            nonlocal count
            count += 1
            progress.report(f"{method}, iteration {count}")

        # SciPy's tests for a breakdown are absolute, so the right side is given norm 1.
        residual = matrix @ flux
        scale = np.linalg.norm(residual) or 1.0
        noise = 1e-15 * np.linalg.norm(flux) / scale
        options = {"rtol": reduction, "atol": noise, "M": inverse, "callback": tick}
        with np.errstate(all="ignore"):
            if method == "gmres":
                options |= {"restart": RESTART, "callback_type": "pr_norm"}
                step, status = gmres(
                    matrix, residual / scale, maxiter=MOST_ITERATIONS // RESTART, **options
                )
            else:
                step, status = bicgstab(
                    matrix, residual / scale, maxiter=MOST_ITERATIONS, **options
                )
            left = np.linalg.norm(residual / scale - matrix @ step)
        if status > 0 and not left < 1e-6:
            raise ConvergenceError(f"it had not converged after {count} iterations")
        return flux - scale * step, count

    return improve


@kernel
def _factor(indptr: Array, columns: Array, values: Floats) -> tuple[Floats, Array]:
    """ILU(0) in place; also returns where each diagonal entry is."""
    n = len(indptr) - 1
    diagonal, place = np.empty(n, np.uint32), np.full(n, -1, np.int64)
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
