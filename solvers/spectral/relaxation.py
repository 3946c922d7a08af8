"""The Perron vector of a large Metzler matrix, by Gauss-Seidel with Anderson acceleration.

The vector is only a proposal: `perron` proves a bracket from it.
"""

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.kernels.lanes import LANES, aligned
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.multilevel.anderson import Anderson
from sparsenet.solvers.multilevel.smoothing import gauss_seidel

_PATIENCE = 10  # steps in which the change must fall to a quarter, or Krylov methods do better


def perron_vector(matrix: Metzler, aim: float) -> Floats:
    """A positive x with M x close to a multiple of x: a step changes no entry by over the share
    `aim`.

    Each step sweeps (s - M) x = 0 twice both ways, with s = sum(M x) / sum(x), which is the
    eigenvalue at a fixed point. Raises ConvergenceError if that is slow. Collective.
    """
    off = matrix.off
    comm = matrix.comm
    owned = matrix.off.owned
    sums = off.multiply_left(np.ones(owned)) + matrix.diagonal
    top = comm.max(float(matrix.diagonal.max(initial=-np.inf)))
    y = aligned(off.width // LANES + 1)
    y[:owned] = 1 / off.size
    shift = comm.max(float(sums.max(initial=top)))
    changes = list[float]()
    anderson = Anderson(comm, y, owned, 1 / off.size)
    while len(changes) <= _PATIENCE or 4 * changes[-1] < changes[-1 - _PATIENCE]:
        progress.report(f"bracketing the abscissa of {matrix.size:,} rows")
        mean = comm.sum(float(sums @ y[:owned])) / anderson.mass
        shift = mean if mean > top else (shift + top) / 2  # the eigenvalue is above the diagonal
        with np.errstate(all="ignore"):
            gauss_seidel(off, shift - matrix.diagonal, y[: off.width], (True, False) * 2)
            mass = comm.sum(float(y[:owned].sum()))
            if not 0 < mass < np.inf:
                break
            ratios = y[:owned] / anderson.x[:owned] * (anderson.mass / mass)
        changes.append(comm.max(float(np.abs(ratios - 1).max(initial=0))))
        if changes[-1] <= aim:
            return y[:owned]
        anderson.record(y, mass)
        anderson.extrapolate(y)
    raise ConvergenceError("the sweeps stalled")
