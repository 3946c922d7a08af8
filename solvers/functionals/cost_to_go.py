"""The mean cost from every state until a chain is left: x with -Q x = b, for b >= 0.

Each entry has a small relative error. An elimination has that by itself; an iterate must pass a
check of its residual.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import elimination, multilevel
from sparsenet.solvers.balance import EPSILON, Balance
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.linear.inverse import Inverse
from sparsenet.solvers.linear.subgenerator import Factors, matrix_of, with_sink
from sparsenet.solvers.stationary import methods

_ROUGH = 1e-3  # the tolerance of the law that shapes a multilevel cycle
_REDUCTION = 1e-5  # of the residual, in one round of refinement
_MOST_ROUNDS = 8  # of refinement
_SAFE = 1e100  # a band's solution within so many times 1 has met no underflow that matters

# Takes b and where x is positive; gives x, its relative error, and a bound on that.
_Method = Callable[[Floats, Mask], tuple[Floats, float, float]]


class CostToGo:
    """Solves for any b on a chain whose every state leads to its leak. Everything is collective.

    The methods are tried in turn, and the first that works is kept for the next b. `method` is its
    name, and `error` the greatest relative error of the solutions so far. An elimination's is an
    estimate, so `proved` has the greatest of their bounds.
    """

    def __init__(self, chain: FiniteChain, tol: float, method: str) -> None:
        self.rates = chain.rates
        self.outflow = chain.escape
        self.tol = tol
        self.error = 0.0
        self.proved = 0.0
        self.method = "none"
        self._methods = self._plan(methods.planned(method))
        self._solve: _Method | None = None

    @cached_property
    def _inflow(self) -> RowBlock:
        return self.rates.transpose()

    def solve(self, b: Floats) -> Floats:
        """An entry below the range of a double is 0. Raises ConvergenceError if no method works."""
        if not self.rates.comm.max(int(b.any())):
            return np.zeros(len(b))
        support = reach_from(self._inflow, b > 0)
        while True:
            with suppress(ConvergenceError), np.errstate(all="ignore"):
                if self._solve:
                    x, error, proved = self._solve(b, support)
                    self.proved = max(self.proved, proved)
                    self.error = max(self.error, error)
                    return x
            following = next(self._methods, None)
            if following is None:
                raise ConvergenceError(
                    "no method gave every state its digits, and the chain is too large to eliminate"
                )
            self.method, self._solve = following

    def _plan(self, method: str) -> Iterator[tuple[str, _Method]]:
        if method in ("auto", "gth"):
            if factors := Factors.of(self.rates, self.outflow):
                yield "gth", partial(self._by_band, factors)
            yield from self._eliminations(methods.MODEST_WORK)
        matrix = matrix_of(self.rates, self.outflow)
        if method in ("auto", "multilevel"):
            yield from self._multilevel(matrix)
        if method not in ("gth", "multilevel"):
            yield "krylov", partial(self._refined, matrix, Inverse(matrix).rough)
        if method in ("auto", "gth"):
            yield from self._eliminations(methods.FALLBACK_WORK)

    def _eliminations(self, work: float) -> Iterator[tuple[str, _Method]]:
        try:
            found = elimination.Elimination(self.rates, self.outflow, work)
        except ConvergenceError:
            return
        yield "gth", lambda b, _: (found.solve(b), found.error, 4 * found.proof.relative)

    def _by_band(self, factors: Factors, b: Floats, support: Mask) -> tuple[Floats, float, float]:
        x = factors.solve(b)
        if not self.rates.comm.min(int(((x > 1 / _SAFE) & (x < _SAFE))[support].all())):
            raise ConvergenceError("it may have underflowed")
        return x, factors.error, 4 * factors.proof.relative

    def _multilevel(self, matrix: Metzler) -> Iterator[tuple[str, _Method]]:
        """The cycle is shaped by the law of the chain that restarts anywhere when it is left."""
        rates = self.rates
        comm = self.rates.comm
        back = np.full(rates.owned, comm.max(float(self.outflow.max(initial=0))) / rates.size)
        whole = with_sink(rates, self.outflow, back)
        try:
            law = methods.solve(Balance.of(whole), _ROUGH, "auto").probability
            solve = multilevel.cost_solver(whole, np.zeros(whole.owned), law + 1e-300, rates.size)
        except ConvergenceError:
            return

        def rough(b: Floats) -> Floats:
            scale = comm.max(float(np.abs(b).max(initial=0))) or 1.0
            padded = np.pad(b / scale, (0, whole.owned - len(b)))
            return scale * solve(padded, _REDUCTION)[: len(b)]

        yield "multilevel", partial(self._refined, matrix, rough)

    def _refined(
        self, matrix: Metzler, rough: Callable[[Floats], Floats], b: Floats, support: Mask
    ) -> tuple[Floats, float, float]:
        """Iterative refinement of a `rough` solver, with a check of the result.

        If -Q y >= x / 2, a residual of at most s x leaves an error of at most 2 s y, since the
        inverse of -Q has no negative entry. The residual is that of x with its last correction,
        before their sum is rounded.
        """
        comm = self.rates.comm

        def greatest(part: Floats) -> float:
            """The greatest ratio of `part` to x."""
            shares = np.where(x > 0, part / x, np.inf)[support]
            return comm.max(float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(initial=0)))

        x = rough(b) * support
        y = np.zeros(len(b))
        for _ in range(_MOST_ROUNDS):
            residual = matrix.residual(x, b)
            step = rough(residual) * support
            left = np.abs(matrix.residual(step, residual)) + 2 * EPSILON * np.abs(residual)
            x = x + step
            lacking = matrix.residual(y, x)
            if greatest(lacking) > 0.5:
                y = y + rough(lacking) * support
            if greatest(matrix.residual(y, x)) <= 0.5:
                error = 2 * greatest(left) * greatest(y) + EPSILON
                if error <= self.tol:
                    return x, error, error
        raise ConvergenceError("its residual stays too large")
