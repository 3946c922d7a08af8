"""The exponentially weighted deviation matrix (Blom, De Turck and Mandjes, Section 2).

Row i is the integral of exp(-gamma_i t) (P(t) - Pi), which is that of (gamma_i I - Q)^-1 (I - Pi).
Adding a multiple of Pi to -Q changes nothing there, and keeps the inverse finite at gamma = 0.
"""

import numpy as np
import scipy.linalg

from sparsenet.core.kernels.compiled import Floats
from sparsenet.solvers.balance import EPSILON

_MOST_FACTORED = 20  # distinct rates; past that, one Schur form costs less


def weighted_deviation(
    generator: Floats, law: Floats, gamma: Floats, *, is_discrete: bool
) -> tuple[Floats, float]:
    """The deviation matrix of `generator`, whose stationary law is `law`, with weights `gamma`.

    Also returns an estimate of its error relative to the size of a row. In discrete time the
    generator is P - I, and (I - P exp(-gamma))^-1 takes the place of the inverse.
    """
    pace = -generator.diagonal().min() or 1.0
    centring = np.eye(len(law)) - law
    # Past 700 a step's weight is below any rounding, and its reciprocal would overflow.
    shifts = np.expm1(np.minimum(gamma, 700)) if is_discrete else gamma
    matrix = pace * law - generator
    distinct = np.unique(shifts)
    rows = np.linalg.solve(matrix + distinct[0] * np.eye(len(law)), centring)
    error = EPSILON * (2 * pace + distinct[0]) * np.abs(rows).sum(axis=1).max()
    if len(distinct) > _MOST_FACTORED:
        rows = _by_schur(matrix, shifts) @ centring
        error = error * len(law) ** 0.5
    else:
        for shift in distinct[1:]:
            own = shifts == shift
            rows[own] = np.linalg.solve(matrix + shift * np.eye(len(law)), centring)[own]
    return (rows * (1 + shifts[:, None]) if is_discrete else rows), float(error)


def _by_schur(matrix: Floats, shifts: Floats) -> Floats:
    """Row i of (matrix + shifts[i] I)^-1, for each i."""
    upper, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(matrix))
    diagonal = upper.diagonal().copy()
    rows = np.empty_like(basis)
    for i, shift in enumerate(shifts):
        np.fill_diagonal(upper, diagonal + shift)
        rows[i] = scipy.linalg.solve_triangular(upper, basis[i], trans="T", check_finite=False)
    return (rows @ basis.conj().T).real
