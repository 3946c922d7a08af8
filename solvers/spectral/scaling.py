"""An irreducible block of a generator, scaled to be as near to normal as it can be made.

B = D Q / D, with D = exp(logs); at first D is the root of the stationary distribution. The zero
eigenvalue of a closed block is removed by projecting out its eigenvector, which moves no other.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import acceptance, gth
from sparsenet.solvers.balance import EPSILON, FLOOR, Balance
from sparsenet.solvers.elimination import Elimination
from sparsenet.solvers.graph.potential import reversible_logs
from sparsenet.solvers.linear.inverse import Inverse
from sparsenet.solvers.linear.subgenerator import Factors
from sparsenet.solvers.stationary import methods
from sparsenet.solvers.stationary.methods import FALLBACK_WORK

# Applies a matrix to this rank's part of a vector; or its transpose, if the flag is set.
Operator = Callable[[Array, bool], Array]
FACTOR_WORK = 2e10


@dataclass(frozen=True, eq=False)
class ScaledBlock:
    """Everything is collective."""

    rates: RowBlock
    outflow: Floats
    logs: Floats
    is_symmetric: bool

    @classmethod
    def of(cls, rates: RowBlock, outflow: Floats) -> "ScaledBlock":
        if (logs := reversible_logs(rates)) is not None:
            return cls(rates, outflow, logs / 2, True)
        balance = Balance.of(rates)
        band = gth.affordable_band(balance.inflow, FACTOR_WORK / 10)
        if band and (logs := gth.logarithms(balance.inflow.gather(), band)) is not None:
            return cls(rates, outflow, balance.local(logs) / 2, False)
        if band:  # a rate underflowed
            return cls(rates, outflow, Elimination(rates, None, np.inf).logarithms() / 2, False)
        x = methods.solve(balance, 1e-12, "auto").probability
        return cls(rates, outflow, np.log(np.maximum(x, FLOOR)) / 2, False)

    @property
    def comm(self) -> Comm:
        return self.rates.comm

    @cached_property
    def off(self) -> RowBlock:
        rates = self.rates
        rise = self.logs[rates.entry_rows()] - rates.with_ghosts(self.logs)[rates.columns]
        return replace(rates, values=np.exp(np.minimum(np.log(rates.values) + rise, 700)))

    @cached_property
    def exit(self) -> Floats:
        return self.rates.row_sums() + self.outflow

    @cached_property
    def max_rate(self) -> float:
        return self.comm.max(float(self.exit.max(initial=0)))

    @cached_property
    def null(self) -> Floats | None:
        """The unit eigenvector of 0, if the block is closed."""
        if self.comm.max(int(self.outflow.any())):
            return None
        root = np.exp(self.logs - self.comm.max(float(self.logs.max(initial=-np.inf))))
        return root / self.norm(root)

    def longest_stay(self) -> float:
        """In any set that the acceptance test builds; 0 unless the block is closed."""
        if self.null is None:
            return 0.0
        return acceptance.longest_stay(Balance.of(self.rates), self.null**2)

    def dot(self, x: Array, y: Array) -> Any:
        return self.comm.sum(x @ y)

    def norm(self, x: Array) -> float:
        return float(self.dot(x.conj(), x).real ** 0.5)

    def project(self, x: Array) -> Array:
        return x if self.null is None else x - self.null * self.dot(self.null, x)

    def apply(self, x: Array, left: bool = False) -> Array:
        """B, with the zero eigenvalue left as 0 on its own eigenvector."""
        product = self.off.multiply_left if left else self.off.multiply
        return self.project(in_parts(lambda z: product(z) - self.exit * z, self.project(x)))

    def moved(self, zero: float, shift: float = 0.0) -> Operator:
        """B + shift, with the zero eigenvalue put at `zero` instead."""
        return lambda x, left: (
            self.apply(x, left) + shift * x + (zero - shift) * (x - self.project(x))
        )

    def rounding(self, x: Array, y: Array) -> float:
        """What the rounding of B's entries can do to y B x."""
        size = self.dot(np.abs(y), self.off.multiply(np.abs(x)) + self.exit * np.abs(x))
        return 4 * EPSILON * float(size)

    def resolvent(self, shift: complex) -> Operator:
        """(B - shift)^-1 by sparse LU, for a block that one rank holds."""
        from scipy.sparse.linalg import splu

        matrix = self.off.with_diagonal(-self.exit).tocsc().astype(type(shift))
        matrix.setdiag(matrix.diagonal() - shift)
        try:
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-4, relax=1)
        except (RuntimeError, MemoryError) as error:
            raise ConvergenceError(f"the factorization failed ({error or 'no memory'})") from None

        def solve(x: Array, left: bool) -> Array:
            x = self.project(x)
            side = "T" if left else "N"
            if isinstance(shift, complex):
                return self.project(factors.solve(x.astype(complex), side))
            return self.project(in_parts(lambda z: factors.solve(z, side), x))

        return solve

    def inverse(self, *, may_iterate: bool) -> tuple[Operator, Callable[[float], float]]:
        """B^-1 off the zero eigenvalue, under the first scaling only; and from its norm, its error.

        The likeliest state is held fixed. Elimination subtracts nothing, so that eigenvalues far
        below the rounding of the rates keep their digits. A Krylov method loses them.
        """
        free = self.rates.numbers != (-1 if self.null is None else self.comm.argmax(self.logs))
        inner = self.rates.restrict(free)
        logs = self.logs[free]
        outflow = (self.outflow + self.rates.multiply(1.0 * ~free))[free]
        exact = _eliminated(inner, outflow, logs, FACTOR_WORK if may_iterate else FALLBACK_WORK)
        if exact:
            solvers = [partial(exact, left=left) for left in (False, True)]
        elif may_iterate:
            matrix = Metzler(self.off.restrict(free), -self.exit[free], np.zeros(len(outflow)))
            sides = [matrix] if self.is_symmetric else [matrix, matrix.transpose()]
            solvers = [partial(Inverse(side).rough) for side in sides]
        else:
            raise ConvergenceError("the chain is too large to eliminate")

        def error(norm: float) -> float:
            if exact:
                return norm * EPSILON * (8 + inner.size**0.5)
            return norm * (1e-9 + 8 * EPSILON * self.max_rate * norm)

        def solve(x: Array, left: bool) -> Array:
            result = np.zeros_like(x)
            result[free] = in_parts(solvers[-left], self.project(x)[free])
            return -self.project(result)

        return solve, error

    def rebalanced(self, x: Array, y: Array) -> "ScaledBlock":
        """Scaled so that these right and left eigenvectors are alike in size, state by state."""
        rates = self.rates
        sizes = []
        links = replace(rates, values=np.ones(len(rates.values)))
        degree = 1 + links.row_sums() + links.multiply_left(np.ones(rates.owned))
        for vector in (x, y):
            size = np.abs(vector) + 1e-13 * self.norm(vector)
            for _ in range(8):  # smooths over the nodes
                size = (size + links.multiply(size) + links.multiply_left(size)) / degree
            sizes.append(np.log(size))
        return replace(self, logs=self.logs + (sizes[1] - sizes[0]) / 2)


def _eliminated(
    rates: RowBlock, outflow: Floats, logs: Floats, work: float
) -> Callable[..., Floats] | None:
    """Solves with the scaled sub-generator, if it can be eliminated."""
    if banded := Factors.of(rates, outflow, FACTOR_WORK):
        return banded.scaled(logs).solve
    with suppress(ConvergenceError):
        return partial(Elimination(rates, outflow, work).solve, logs=logs)
    return None


def in_parts(real: Callable[[Floats], Floats], x: Array) -> Array:
    """A real linear map of a vector that may be complex."""
    if np.iscomplexobj(x):
        return real(np.ascontiguousarray(x.real)) + 1j * real(np.ascontiguousarray(x.imag))
    return real(np.ascontiguousarray(x))
