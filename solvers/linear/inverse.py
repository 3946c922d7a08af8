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

_CHEAP_WORK = 3 * 10**8
_FALLBACK_WORK = 10**12
_REDUCTION = 1e-9
_MOST_ROUNDS = 12


def factorize(matrix: Any) -> Any:
    """SuperLU's factors of an M-matrix, which needs no pivoting, so the order stands."""
    from scipy.sparse.linalg import splu

    # Relaxed supernodes can take ten times as long under this ordering.
    options = {"diag_pivot_thresh": 0.0, "relax": 1, "options": {"SymmetricMode": True}}
    try:
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", **options)
    except (RuntimeError, MemoryError) as error:
        raise ConvergenceError(f"the factorization failed ({error or 'no memory'})") from None


def can_factorize(matrix: Metzler, work: float = _CHEAP_WORK) -> bool:
    """Whether elimination takes about `work` at most, judged by the band. Collective."""
    if matrix.size**3 <= min(work, 1e12):
        return True
    return gth.affordable_band(matrix.off.restrict(_feeding(matrix)), work) is not None


def _feeding(matrix: Metzler) -> Mask:
    """All rows but the sinks, on which no other depends. One that much flows into would widen the
    band to the whole matrix, and needs no elimination. Collective."""
    is_feeding = matrix.off.multiply_left(np.ones(matrix.off.owned)) > 0
    return is_feeding if matrix.comm.max(int(is_feeding.any())) else ~is_feeding


def _eliminated(matrix: Metzler) -> Callable[[Floats], Floats]:
    """For a matrix that one rank holds."""
    rows = -matrix.to_scipy()
    is_feeding = _feeding(matrix)
    if is_feeding.all():
        return factorize(rows).solve
    factors = factorize(rows[is_feeding][:, is_feeding])
    sinks = rows[~is_feeding][:, is_feeding]

    def solve(b: Floats) -> Floats:
        x = np.empty(len(b))
        x[is_feeding] = inner = factors.solve(b[is_feeding])
        x[~is_feeding] = (sinks @ inner - b[~is_feeding]) / matrix.diagonal[~is_feeding]
        return x

    return solve


class Inverse:
    """(-M)^-1, by elimination if that is cheap over so many `uses`, or else a Krylov method.

    Every method is collective.
    """

    def __init__(self, matrix: Metzler, uses: int = 1) -> None:
        self.matrix = matrix
        self.method = ""
        self._failures = list[str]()
        self._methods = self._plan(uses)
        self._solve: Callable[[Floats], Floats] | None = None

    def rough(self, b: Floats) -> Floats:
        """One pass of the first method that works."""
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
        """x and the estimated error of each entry, refined with residuals in twice the precision.

        It aims at the last digit of each entry, or of its `scale`.
        """
        x = self.rough(b)
        last = 1.0
        for _ in range(_MOST_ROUNDS):
            step = self.rough(self.matrix.residual(x, b))
            x = x + step
            size = np.abs(x) if scale is None else scale
            change = self.matrix.comm.max(float((np.abs(step) / (size + 1e-290)).max(initial=0)))
            rate = min(10 * change / last, 1.0)
            if rate * change <= EPSILON or last <= change < 1e-3:
                break
            last = min(change, 1.0)
        return x, rate * np.abs(step) + 2 * EPSILON * np.abs(x)

    def _plan(self, uses: int) -> Iterator[str]:
        if engine.wants_ksp(self.matrix.comm):
            yield "ksp"
        elif can_factorize(self.matrix, _CHEAP_WORK * uses**2):
            yield "lu"
        else:
            yield from ("bicgstab", "gmres")
            if can_factorize(self.matrix, _FALLBACK_WORK):
                yield "lu"

    def _prepare(self) -> Callable[[Floats], Floats]:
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
