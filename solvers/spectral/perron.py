"""A proved bracket of the rightmost eigenvalue of an irreducible Metzler matrix.

For any positive x it lies between the least and the greatest (M x)_i / x_i (Collatz, Wielandt).
So x may come from any method. It is kept as its logarithm, since it can span more than a double.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array, Floats, Index, kernel
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.engines import engine
from sparsenet.solvers.linear.inverse import Inverse, can_factorize
from sparsenet.solvers.spectral import relaxation

_EIGEN_ROUNDS = 3  # rounds that use an eigensolver, on a block too wide to factor
_NODA_ROUNDS = 400  # the most rounds in all
_LARGE = 20_000  # rows, from which sweeps are tried before the eigensolver
_PATIENCE = 40  # rounds in which the bracket must narrow

# Takes the ends of a bracket; says whether it is narrow enough.
Enough = Callable[[Array, Array], Array]


def ratios(matrix: Metzler, log_x: Floats) -> tuple[Metzler, Floats, Floats]:
    """X^-1 M X for X = diag(x); its row sums, which are (M x)_i / x_i; and a bound on the rounding
    in each of them. Collective."""
    off = matrix.off
    if not matrix.comm.max(int(log_x.any())):
        sums = off.row_sums()
        rounding = EPSILON * ((np.diff(off.indptr) + 4) * sums + 2 * np.abs(matrix.diagonal))
        return matrix, sums + matrix.diagonal, rounding + np.abs(matrix.low)
    values, sums, rounding = _scaled(off.indptr, off.columns, off.values, off.with_ghosts(log_x))
    scaled = replace(matrix, off=replace(off, values=values))
    rounding += 2 * EPSILON * (np.abs(matrix.diagonal) + sums) + np.abs(matrix.low)
    return scaled, sums + matrix.diagonal, rounding


def bracket(matrix: Metzler, enough: Enough, tol: float) -> tuple[float, float, Floats, str]:
    """Bounds on the rightmost eigenvalue from below and above, log x, and the names of the methods.

    It stops when the bracket is narrow `enough`, is at the limit of rounding, or stalls. Sweeps or
    the engine's eigensolver get close, aiming at `tol`. Noda's iteration (Noda, 1971), an inverse
    iteration shifted to the upper end, then gives every entry of x its own digits. Collective.
    """
    comm = matrix.comm
    log_x = np.zeros(len(matrix.diagonal))
    is_narrow = can_factorize(matrix)
    if not is_narrow:
        eigen_rounds = _EIGEN_ROUNDS
    elif comm.engine == "petsc" and matrix.size > 2:
        eigen_rounds = 1
    else:
        eigen_rounds = 0
    noda = _Noda(is_narrow)
    lower = -np.inf
    upper = np.inf
    methods = dict[str, None]()
    widths = list[float]()
    for count in range(_NODA_ROUNDS):
        progress.report(f"bracketing the abscissa of {matrix.size:,} rows")
        scaled, sums, rounding = ratios(matrix, log_x)
        low = comm.min(float((sums - rounding).min(initial=np.inf)))
        high = comm.max(float((sums + rounding).max(initial=-np.inf)))
        lower = max(lower, low)
        upper = min(upper, high)
        noise = comm.max(rounding.max(initial=0))
        widths.append(upper - lower)
        is_stuck = count > _PATIENCE and widths[-1] > 0.999 * widths[-_PATIENCE]
        if enough(np.array(lower), np.array(upper)) or widths[-1] <= 6 * noise or is_stuck:
            break
        try:
            if count < eigen_rounds:
                x, method = _eigenvector(scaled, tol)
            else:
                x, method = noda.step(scaled, lower, high)
        except ConvergenceError:
            if count >= eigen_rounds:
                break
            eigen_rounds = 0
            continue
        methods[method] = None
        log_x = log_x + np.log(x / comm.max(x.max(initial=0)))
    return lower, upper, log_x, " + ".join(methods) or "row sums"


def slowest_rate(matrix: Metzler) -> float:
    """The least magnitude on the diagonal, 0 aside; 1 if there is none. An abscissa that is nearer
    to 0 has its tolerance counted against this. Collective."""
    sizes = np.abs(matrix.diagonal)
    least = matrix.comm.min(float(sizes[sizes > 0].min(initial=np.inf)))
    return least if least < np.inf else 1.0


def _eigenvector(scaled: Metzler, tol: float) -> tuple[Floats, str]:
    """A positive approximation of the Perron vector, and the name of the method."""
    comm = scaled.comm
    # The shift keeps the eigenvalue away from 0, as the solvers' tolerance is relative to it.
    shift = 2 * comm.max(float(np.abs(scaled.diagonal).max(initial=0))) or 1.0
    relative = tol * slowest_rate(scaled) / shift
    aim = max(1e-3 * relative, EPSILON)
    if scaled.size >= _LARGE and comm.engine == "scipy":  # SLEPc has the user's options
        with suppress(ConvergenceError):
            x = relaxation.perron_vector(scaled, max(relative, 16 * EPSILON))
            return x, "gauss-seidel"
    x, method = engine.dominant_vector(comm, scaled.shifted(shift).to_scipy(), aim)
    return np.maximum(x, 1e-14 * comm.max(x.max(initial=0))), method


class _Noda:
    """Steps of inverse iteration, shifted to the upper end of the bracket or, if `daring`, below
    it.

    On a matrix that is far from normal, that end falls slowly. A shift below it that still gives a
    positive vector is also above the eigenvalue, and can move x by hundreds of orders of magnitude.
    """

    def __init__(self, daring: bool) -> None:
        self.share = 1e-3 if daring else 0.0  # of the bracket, by which the shift is below its end

    def step(self, scaled: Metzler, lower: float, upper: float) -> tuple[Floats, str]:
        if self.share:
            with suppress(ConvergenceError):
                x = self._solve(scaled, upper - self.share * (upper - lower))
                if scaled.comm.min(int((x > 0).all())):
                    self.share = min(4 * self.share, 0.5)
                    return x, "noda"
            self.share /= 8
        return np.maximum(np.abs(self._solve(scaled, upper)), 1 / (upper - scaled.diagonal)), "noda"

    @staticmethod
    def _solve(scaled: Metzler, shift: float) -> Floats:
        x = Inverse(scaled.shifted(-shift)).rough(np.ones(len(scaled.diagonal)))
        if not scaled.comm.min(int((np.abs(x) < 1e280).all())):
            raise ConvergenceError("the shift is as good as an eigenvalue")
        return x


def dense_vectors(blocks: Floats) -> Floats:
    """log x for a stack of small dense blocks, by Noda's iteration on all of them at once."""
    log_x = np.zeros(blocks.shape[:2])
    active = np.arange(len(blocks))
    identity = np.eye(blocks.shape[1])
    for _ in range(_NODA_ROUNDS):
        steps = log_x[active, None, :] - log_x[active, :, None]
        scaled = blocks[active] * np.exp(np.where(blocks[active] != 0, steps, 0))
        sums = scaled.sum(axis=2)
        size = np.abs(scaled).sum(axis=2).max(axis=1)
        noise = EPSILON * size * (4 + np.abs(log_x[active]).max(axis=1))
        going = np.ptp(sums, axis=1) > noise
        if not going.any():
            break
        shift = (sums.max(axis=1) + 4 * noise)[going, None, None]
        active = active[going]
        x = np.linalg.solve(shift * identity - scaled[going], np.ones((*log_x[active].shape, 1)))
        x = np.maximum(np.abs(x[..., 0]), 1e-30 * np.abs(x).max(axis=1))
        log_x[active] += np.log(x / x.max(axis=1, keepdims=True))
    return log_x


@kernel
def _scaled(
    indptr: Index, columns: Index, values: Floats, log_x: Floats
) -> tuple[Floats, Floats, Floats]:
    """The entries M_ij x_j / x_i off the diagonal, their row sums, and a bound on the rounding of
    each sum."""
    scaled = np.empty(len(values))
    sums = np.zeros(len(indptr) - 1)
    rounding = np.zeros(len(sums))
    for i in range(len(sums)):
        for e in range(indptr[i], indptr[i + 1]):
            step = log_x[columns[e]] - log_x[i]
            scaled[e] = values[e] * np.exp(step)
            sums[i] += scaled[e]
            rounding[i] += EPSILON * (scaled[e] * (2 + abs(step)) + sums[i])
    return scaled, sums, rounding
