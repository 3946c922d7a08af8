"""Linear systems -M x = b, for a Metzler matrix M whose eigenvalues are all to the left of 0."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers import gth
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.engines import engine

_CHEAP_WORK = 3 * 10**8  # multiplications up to which LU is the first choice, for one right side
_FALLBACK_WORK = 10**12  # multiplications up to which LU is tried after the Krylov methods fail
_REDUCTION = 1e-9  # the factor by which one Krylov solve cuts the residual, in the 2-norm
_MOST_ROUNDS = 12  # of iterative refinement


def sparse_lu(matrix: Any, **options: Any) -> Any:
    """SuperLU's factors, in the minimum degree order of A + A'. The options are `splu`'s."""
    from scipy.sparse.linalg import splu

    try:
        # Relaxed supernodes can take ten times as long under this ordering.
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", relax=1, **options)
    except (RuntimeError, MemoryError) as error:
        raise ConvergenceError(f"the factorization failed ({str(error) or 'no memory'})") from None


def factorize(matrix: Any) -> Any:
    """The LU factors of an M-matrix. It needs no pivoting, so the fill-reducing order stands."""
    return sparse_lu(matrix, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def can_factorize(matrix: Metzler, work: float = _CHEAP_WORK) -> bool:
    """Whether LU takes about `work` multiplications at most, judged by the band. Collective."""
    if matrix.size**3 <= min(work, 1e12):
        return True
    return gth.affordable_band(matrix.off.restrict(_non_sinks(matrix)), work) is not None


def _non_sinks(matrix: Metzler) -> Mask:
    """The unknowns on which another depends; or all, if there are none. Collective.

    The others, the sinks, need no elimination, and one with many sources would widen the band to
    the whole matrix.
    """
    is_inner = matrix.off.multiply_left(np.ones(matrix.off.owned)) > 0
    return is_inner if matrix.comm.max(int(is_inner.any())) else ~is_inner


def _eliminated(matrix: Metzler) -> Callable[[Floats], Floats]:
    """A function that solves -M x = b by LU, for a matrix that one rank holds."""
    rows = -matrix.to_scipy()
    is_inner = _non_sinks(matrix)
    if is_inner.all():
        return factorize(rows).solve
    factors = factorize(rows[is_inner][:, is_inner])
    sinks = rows[~is_inner][:, is_inner]

    def solve(b: Floats) -> Floats:
        x = np.empty(len(b))
        inner = factors.solve(b[is_inner])
        x[is_inner] = inner
        x[~is_inner] = (sinks @ inner - b[~is_inner]) / matrix.diagonal[~is_inner]
        return x

    return solve


class Inverse:
    """Solves -M x = b for about `uses` right sides: by LU if that is cheap, or else by a Krylov
    method.

    If a method fails, the next takes over; `method` names the one in use. Every method is
    collective.
    """

    def __init__(self, matrix: Metzler, uses: int = 1) -> None:
        self.matrix = matrix
        self.method = ""
        self._failures = list[str]()
        self._methods = self._plan(uses)
        self._solve: Callable[[Floats], Floats] | None = None

    def rough(self, b: Floats) -> Floats:
        """x with -M x = b, from one solve with no refinement and no estimate of its error."""
        while True:
            try:
                self._solve = self._solve or self._prepare()
                return self._solve(b)
            except ConvergenceError as failure:
                self._failures.append(f"{self.method}: {failure}")
            self._solve = None
            if not self.method:
                raise ConvergenceError(
                    f"no method solved a system of {self.matrix.size:,} rows "
                    f"({'; '.join(self._failures[:-1])})"
                )

    def solve(self, b: Floats, scale: Floats | None = None) -> tuple[Floats, Floats]:
        """x with -M x = b, and an estimate of the absolute error of each entry.

        x is refined with residuals in twice the precision, until the error of each entry is down to
        the last digit of that entry, or of its `scale`, or stops falling.
        """
        x = self.rough(b)
        last = 1.0
        for _ in range(_MOST_ROUNDS):
            step = self.rough(self.matrix.residual(x, b))
            x = x + step
            size = np.abs(x) if scale is None else scale
            change = self.matrix.comm.max(float((np.abs(step) / (size + 1e-290)).max(initial=0)))
            # The contraction of the last round, with a margin of ten, predicts the next step.
            rate = min(10 * change / last, 1.0)
            if rate * change <= EPSILON or last <= change < 1e-3:
                break
            last = min(change, 1.0)
        return x, rate * np.abs(step) + 2 * EPSILON * np.abs(x)

    def _plan(self, uses: int) -> Iterator[str]:
        """The names of the methods to try in turn."""
        if engine.wants_ksp(self.matrix.comm):
            yield "ksp"
        elif can_factorize(self.matrix, _CHEAP_WORK * uses**2):
            yield "lu"
        else:
            yield from ("bicgstab", "gmres")
            if can_factorize(self.matrix, _FALLBACK_WORK):
                yield "lu"

    def _prepare(self) -> Callable[[Floats], Floats]:
        """Set up the next method of the plan. `method` is empty once there is none left."""
        matrix = self.matrix
        self.method = next(self._methods, "")
        if not self.method or not matrix.comm.min(int((matrix.diagonal < 0).all())):
            raise ConvergenceError("the matrix is not stable")
        if self.method == "lu":
            whole = _eliminated(matrix.gather())
            return lambda b: matrix.local(whole(matrix.comm.concatenate(b)))
        rows = matrix.to_scipy()
        rows.data /= np.repeat(matrix.diagonal, np.diff(rows.indptr))
        solve, _ = engine.krylov_solver(matrix.comm, rows, self.method)
        return lambda b: solve(-b / matrix.diagonal, _REDUCTION, 0.0)[0]
