"""The exponentially weighted deviation matrix (Blom, De Turck and Mandjes, Section 2).

Row i is the integral of exp(-gamma_i t) (P(t) - Pi). It is the x with x (gamma_i I - Q) = e_i - pi
whose entries sum to 0.
"""

import numpy as np
import scipy.linalg

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.options import DEFAULT_TOL
from sparsenet.solvers.balance import EPSILON

_MOST_INVERTED = 20  # distinct rates; past that, one Schur form costs less
_MOST_WORK = 2e12  # multiplications, for the inverses at all the rates


def weighted_deviation(rates: Floats, law: Floats, gamma: Floats, *, is_discrete: bool) -> Floats:
    """The deviation matrix of the chain with these `rates` off the diagonal and this stationary
    `law`, with the weights `gamma`.

    In discrete time the generator is P - I, and (I - P exp(-gamma))^-1 takes the place of the
    inverse. Raises ConvergenceError if a row's error may be over DEFAULT_TOL of its size.
    """
    # Past 700 a step's weight is below any rounding, and its reciprocal would overflow.
    shifts = np.expm1(np.minimum(gamma, 700)) if is_discrete else gamma
    distinct = np.unique(shifts)
    found = _by_schur(rates, law, shifts) if len(distinct) > _MOST_INVERTED else None
    if found is None:
        if len(distinct) > _MOST_INVERTED and len(distinct) * len(law) ** 3 > _MOST_WORK:
            raise ConvergenceError(
                "the chain is too stiff for so many different weights; give fewer or larger ones"
            )
        found = np.empty_like(rates)
        for shift in distinct.tolist():
            own = np.flatnonzero(shifts == shift)
            found[own] = _by_occupation_times(rates, law, shift, own)
    if not np.isfinite(found).all():
        raise ConvergenceError("the deviation matrix is past the range of a double")
    return found * (1 + shifts[:, None]) if is_discrete else found


def _by_occupation_times(rates: Floats, law: Floats, shift: float, rows: Ints) -> Floats:
    """Some rows for one weight, which keep their digits however stiff the chain is.

    Let N hold the discounted times in each state on the way to the likeliest state z. Then
    (e_i - pi) N solves the equations off z. So does that plus any multiple of v, the times between
    two visits to z, and one multiple makes the sum 0.
    """
    z = int(np.argmax(law))
    others = np.delete(np.arange(len(law)), z)
    block = np.ix_(others, others)
    times = np.zeros_like(rates)
    with np.errstate(all="ignore"):
        times[block] = _occupation_times(rates[block], rates[others, z] + shift)
        between_visits = rates[z] @ times
        between_visits[z] = 1.0
        found = times[rows] - law @ times
        return found - np.outer(found.sum(axis=1), between_visits / between_visits.sum())


def _occupation_times(rates: Floats, outflow: Floats) -> Floats:
    """The inverse of -Q for the sub-generator with these rates and this outflow, by halves.

    As in the GTH algorithm, the diagonal is never used, so nothing is subtracted.
    """
    if len(outflow) < 2:
        return np.diag(1 / outflow)
    a = slice(len(outflow) // 2)
    b = slice(len(outflow) // 2, None)
    first = _occupation_times(rates[a, a], outflow[a] + rates[a, b].sum(axis=1))
    onward = first @ rates[a, b]  # where a path from the first half enters the second
    back = rates[b, a] @ first
    second = _occupation_times(rates[b, b] + rates[b, a] @ onward, outflow[b] + back @ outflow[a])
    across = onward @ second
    return np.block([[first + across @ back, across], [second @ back, second]])


def _by_schur(rates: Floats, law: Floats, shifts: Floats) -> Floats | None:
    """Row i of (shifts[i] I - Q)^-1 (I - Pi), for each i; None if rounding may spoil them.

    Adding a multiple of Pi to -Q changes nothing, and keeps the inverse finite at a shift of 0.
    """
    exits = rates.sum(axis=1)
    pace = exits.max() or 1.0
    matrix = pace * law + np.diag(exits) - rates
    upper, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(matrix))
    diagonal = upper.diagonal().copy()
    rows = np.empty_like(basis)
    for i, shift in enumerate(shifts):
        np.fill_diagonal(upper, diagonal + shift)
        rows[i] = scipy.linalg.solve_triangular(upper, basis[i], trans="T", check_finite=False)
    slowest = _by_occupation_times(rates, law, float(shifts.min()), np.arange(len(law)))
    condition = (2 * pace + shifts.min()) * np.abs(slowest).sum(axis=1).max()
    if not EPSILON * condition * len(law) ** 0.5 <= DEFAULT_TOL:
        return None
    inverse = (rows @ basis.conj().T).real
    return inverse - np.outer(inverse.sum(axis=1), law)
