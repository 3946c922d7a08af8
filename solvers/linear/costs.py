"""The mean cost from every state until a chain is left: x with -Q x = b, for b >= 0.

Each entry has a small relative error. An elimination has that by itself; an iterate must pass a
check of its residual.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from sparsenet.core.compiled import Floats, Mask
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.rows import RowBlock
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.elimination import Elimination
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.linear.inverse import Inverse
from sparsenet.solvers.linear.subgenerator import Factors, matrix_of

_CHEAP_WORK, _FALLBACK_WORK = 2e9, 1.5e11
_SAFE = 1e100  # a band's solution within so many times 1 has met no underflow that matters

# Takes b and where x is positive; gives x and its relative error.
_Method = Callable[[Floats, Mask], tuple[Floats, float]]


class Costs:
    """Every state must lead to an `outflow`. Everything is collective."""

    def __init__(self, rates: RowBlock, outflow: Floats, tol: float, method: str) -> None:
        self.rates, self.outflow, self.tol, self.inflow = rates, outflow, tol, rates.transpose()
        self._methods, self.error = self._plan(method), 0.0
        self.method = "none"
        self._solve: _Method | None = None

    def solve(self, b: Floats) -> Floats:
        """`error` grows to cover it. An entry below the range of a double is 0."""
        if not self.rates.comm.max(int(b.any())):
            return np.zeros(len(b))
        support = reach_from(self.inflow, b > 0)
        while True:
            with suppress(ConvergenceError), np.errstate(all="ignore"):
                if self._solve:
                    x, error = self._solve(b, support)
                    self.error = max(self.error, error)
                    return x
            if not (following := next(self._methods, None)):
                raise ConvergenceError(
                    "no method gave every state its digits, and the chain is too large to eliminate"
                )
            self.method, self._solve = following

    def _plan(self, method: str) -> Iterator[tuple[str, _Method]]:
        if method in ("auto", "gth"):
            if factors := Factors.of(self.rates, self.outflow):
                yield "gth", partial(self._by_band, factors)
            yield from self._eliminations(_CHEAP_WORK)
        if method != "gth":
            yield "krylov", partial(self._checked, Inverse(matrix_of(self.rates, self.outflow)))
        if method in ("auto", "gth"):
            yield from self._eliminations(_FALLBACK_WORK)

    def _eliminations(self, work: float) -> Iterator[tuple[str, _Method]]:
        try:
            found = Elimination(self.rates, self.outflow, work)
        except ConvergenceError:
            return
        yield "gth", lambda b, _: (found.solve(b), found.error)

    def _by_band(self, factors: Factors, b: Floats, support: Mask) -> tuple[Floats, float]:
        x = factors.solve(b)
        if not self.rates.comm.min(int(((x > 1 / _SAFE) & (x < _SAFE))[support].all())):
            raise ConvergenceError("it may have underflowed")
        return x, factors.error

    def _checked(self, inverse: Inverse, b: Floats, support: Mask) -> tuple[Floats, float]:
        """If -Q y >= x / 2, a residual of at most s x leaves an error of at most 2 s y. The
        last correction is kept apart from x, so that x's rounding is not in that residual."""
        matrix, comm = inverse.matrix, self.rates.comm
        x = inverse.solve(b)[0] * support
        step = inverse.rough(first := matrix.residual(x, b)) * support
        left = np.abs(matrix.residual(step, first)) + 2 * EPSILON * np.abs(first)
        y = inverse.solve(x)[0] * support
        is_above = (x > 0) & (-matrix.residual(y, 0 * y) >= x / 2)
        if not comm.min(int(is_above[support].all())):
            raise ConvergenceError("its rare states were not found")
        share, growth, moved = (
            comm.max(float((part / x)[support].max(initial=0))) for part in (left, y, np.abs(step))
        )
        if not (error := 2 * share * growth + moved + 4 * EPSILON) <= self.tol:
            raise ConvergenceError("its residual is too large")
        return x, error
