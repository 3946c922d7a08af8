"""The eigenvalues of a birth-death chain, each with all its digits however small it is.

They are minus the squares of the singular values of the bidiagonal matrix with the entries
sqrt(up_0), sqrt(down_1), sqrt(up_1), ... Bisection finds those to a small relative error.
"""

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.spectral.modes import Mode

_CUT_MARGIN = 1.001  # for the rounding of the logarithms of the stationary law
_LEAST = 1e-290  # relative to the greatest rate: a smaller eigenvalue is lost to underflow


def path_rates(rates: RowBlock) -> Floats | None:
    """up_0, down_1, up_1, ... of an irreducible chain whose states form a path, in any order; None
    if they do not, or if several ranks hold them."""
    from scipy.sparse.csgraph import breadth_first_order

    if rates.comm.size > 1 or np.diff(rates.indptr).max() > 2:
        return None
    matrix = rates.to_scipy()
    matrix.sum_duplicates()
    if matrix.nnz != 2 * (rates.size - 1):
        return None
    order = breadth_first_order(matrix, np.diff(matrix.indptr).argmin(), return_predecessors=False)
    matrix = matrix[order][:, order]
    found = np.column_stack([matrix.diagonal(1), matrix.diagonal(-1)]).ravel()
    return found if found.all() else None


def path_modes(path: Floats, first: int, stop: int) -> list[Mode]:
    """The nonzero eigenvalues with the ranks from `first` up to `stop`, where the slowest has 0."""
    from scipy.linalg import eigvalsh_tridiagonal

    count = len(path) // 2
    scale = float(path.max())
    singular = eigvalsh_tridiagonal(
        np.zeros(len(path) + 1),
        np.sqrt(path / scale),
        select="i",
        select_range=(count + 1 + first, count + min(stop, count)),
        tol=_LEAST,
        lapack_driver="stebz",
    )
    # Each entry is rounded a few times, and moves each singular value by at most that share.
    relative = 4 * EPSILON * (len(path) + 2)
    return [
        Mode(complex(-scale * x), scale * (relative * x + _LEAST), "bisection")
        for x in (singular**2).tolist()
    ]


def check_cuts(path: Floats, slowest: Mode) -> None:
    """Raise ConvergenceError unless the gap is at most the Rayleigh quotient of every cut,
    pi_k up_k / (pi(0..k) pi(k+1..))."""
    ups = np.log(path[::2])
    logs = np.append(0.0, np.cumsum(ups - np.log(path[1::2])))
    below = np.logaddexp.accumulate(logs)
    above = np.logaddexp.accumulate(logs[::-1])[::-1]
    least = np.exp((logs[:-1] + ups + below[-1] - below[:-1] - above[1:]).min())
    if slowest.decay - slowest.error > _CUT_MARGIN * least:
        raise ConvergenceError("the gap that was found is larger than a cut of the chain allows")
