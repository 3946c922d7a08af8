"""Eigenvectors by ARPACK's implicitly restarted Arnoldi method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.core.parallel.comm import Comm

MOST_RESTARTS = 300  # of the search for a dominant vector


def dominant_vector(matrix: Any, tol: float) -> Floats:
    """The magnitudes of the eigenvector of the rightmost eigenvalue, starting from ones."""
    from scipy.sparse.linalg import ArpackError, eigs

    start = np.ones(matrix.shape[0])
    try:
        vectors = eigs(matrix, 1, which="LR", v0=start, tol=tol, maxiter=MOST_RESTARTS)[1]
    except ArpackError as error:
        raise ConvergenceError(f"ARPACK stopped ({error})") from None
    return np.abs(vectors[:, 0])


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """A linear operator whose eigenvalues are wanted, and the vector to start from.

    `apply` multiplies this rank's part of a vector, which is complex only if `start` is.
    """

    comm: Comm
    apply: Callable[[Array], Array]
    start: Array
    is_symmetric: bool


def basis_size(count: int, size: int) -> int:
    """The Krylov vectors to keep, for `count` eigenvalues of an operator of this size."""
    return min(max(3 * count + 10, 30), size - 1)


def eigenpairs(
    problem: Eigenproblem, count: int, which: str, tol: float, restarts: int
) -> tuple[Array, Array]:
    """The `count` eigenvalues of largest modulus ("LM") or real part ("LR"), and their unit vectors
    as columns. `tol` is ARPACK's: on the residual, relative to the eigenvalue."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

    start = problem.start
    size = len(problem.start)

    def product(x: Array) -> Array:
        result = problem.apply(x.ravel())
        if not np.isfinite(result).all():  # LAPACK would print complaints of its own
            raise ConvergenceError("an eigenvector spans more than a double can represent")
        return result

    operator = LinearOperator((size, size), product, dtype=start.dtype)
    solve = eigs
    if problem.is_symmetric:
        solve = eigsh
        which = which.replace("R", "A")  # its name for the largest real part is "LA"
    options = {"v0": start, "ncv": basis_size(count, size), "tol": tol, "maxiter": restarts}
    try:
        return solve(operator, count, which=which, **options)
    except ArpackError as error:
        raise ConvergenceError(f"ARPACK stopped ({error})") from None
