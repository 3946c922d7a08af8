"""The dominant eigenvector by ARPACK's implicitly restarted Arnoldi method."""

from typing import Any

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError

MOST_RESTARTS = 300


def dominant_vector(matrix: Any, tol: float) -> Floats:
    """The magnitudes of the eigenvector of the rightmost eigenvalue, starting from ones."""
    from scipy.sparse.linalg import ArpackError, eigs

    start = np.ones(matrix.shape[0])
    try:
        vectors = eigs(matrix, 1, which="LR", v0=start, tol=tol, maxiter=MOST_RESTARTS)[1]
    except ArpackError as error:
        raise ConvergenceError(f"ARPACK stopped ({error})") from None
    return np.abs(vectors[:, 0])
