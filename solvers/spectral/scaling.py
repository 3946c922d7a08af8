"""An irreducible block of a generator, scaled to be as near to normal as it can be made.

B = D Q D^-1 has the eigenvalues of Q, and better conditioned ones. At first D is the square root of
the stationary distribution, which makes B symmetric if the chain is reversible. The zero eigenvalue
of a closed block is removed by projecting out its eigenvector, which moves no other.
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
from sparsenet.solvers.linear.inverse import Inverse, sparse_lu
from sparsenet.solvers.linear.subgenerator import Factors
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.solvers.stationary import methods
from sparsenet.solvers.stationary.methods import FALLBACK_WORK

# Applies a matrix to this rank's part of a vector; or its transpose, if the flag is set.
Operator = Callable[[Array, bool], Array]
FACTOR_WORK = 2e10  # multiplications, up to which a block is factored
_MOST_BALANCINGS = 40  # steps of Newton's method
_BALANCED = 1e-4  # a step that would gain less than this share of one row's sum is not taken
_STAY_MARGIN = 1.001  # for the error of a mean stay


@dataclass(frozen=True, eq=False)
class ScaledBlock:
    """B, for the block Q that has these `rates` and is left at the rates `outflow`. `logs` is the
    logarithm of the diagonal of D. Every method is collective."""

    rates: RowBlock
    outflow: Floats
    logs: Floats
    is_symmetric: bool

    @classmethod
    def of(cls, rates: RowBlock, outflow: Floats) -> "ScaledBlock":
        """The block under its first scaling, by the stationary law that it has with no outflow."""
        logs = reversible_logs(rates)
        if logs is not None:
            return cls(rates, outflow, logs / 2, True)
        return cls(rates, outflow, _stationary_logs(rates) / 2, False)

    @property
    def comm(self) -> Comm:
        return self.rates.comm

    @cached_property
    def off(self) -> RowBlock:
        """The entries of B off its diagonal."""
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

    @property
    def underflows(self) -> bool:
        """Whether some stationary probability is too small for a double."""
        return self.null is not None and self.comm.min(self.null.min(initial=1)) ** 2 < FLOOR

    def check_gap(self, slowest: Mode) -> None:
        """Raise ConvergenceError if a closed block must have a slower eigenvalue than this.

        The test functions are the indicators of the acceptance test's sets, which owe nothing to
        the eigensolver. Let one with at most half the mass hold the chain for the mean time T. If
        the chain is reversible, its Rayleigh quotient gives gap <= 2 / T. If not, the reciprocals
        of the n - 1 eigenvalues sum to Kemeny's constant, which is at least T / 4. That
        looser bound also serves where probabilities underflow, and make a stay seem long.
        """
        if self.null is None:
            return
        law = self.null**2 * (1 - 1e-9)  # lest rounding put two equal wells both above a half
        stay = acceptance.longest_stay(Balance.of(self.rates), law)
        most = 2 if self.is_symmetric and not self.underflows else 4 * self.rates.size
        if (slowest.decay - slowest.error) * stay > most * _STAY_MARGIN:
            raise ConvergenceError(
                f"a set of states holds the chain so long that the gap is at most "
                f"{most / stay / self.max_rate:.0e} times the fastest rate, which is too small to "
                "be found beside it"
            )

    def dot(self, x: Array, y: Array) -> Any:
        return self.comm.sum(x @ y)

    def norm(self, x: Array) -> float:
        return float(self.dot(x.conj(), x).real ** 0.5)

    def project(self, x: Array) -> Array:
        """x without its component along the eigenvector of 0."""
        return x if self.null is None else x - self.null * self.dot(self.null, x)

    def apply(self, x: Array, left: bool = False) -> Array:
        """B x, or if `left` x B, with the eigenvector of 0 projected out before and after."""
        product = self.off.multiply_left if left else self.off.multiply
        return self.project(_by_real_parts(lambda z: product(z) - self.exit * z, self.project(x)))

    def moved(self, zero: float, shift: float = 0.0) -> Operator:
        """B + shift, with the zero eigenvalue put at `zero` instead."""
        return lambda x, left: (
            self.apply(x, left) + shift * x + (zero - shift) * (x - self.project(x))
        )

    def rounding(self, x: Array, y: Array) -> float:
        """An estimate of how far the rounding of B's entries can move y B x."""
        size = self.dot(np.abs(y), self.off.multiply(np.abs(x)) + self.exit * np.abs(x))
        return 4 * EPSILON * float(size)

    def resolvent(self, shift: complex) -> Operator:
        """(B - shift)^-1 by sparse LU, for a block that one rank holds."""
        matrix = self.off.with_diagonal(-self.exit).tocsc().astype(type(shift))
        matrix.setdiag(matrix.diagonal() - shift)
        factors = sparse_lu(matrix, diag_pivot_thresh=1e-4)

        def solve(x: Array, left: bool) -> Array:
            x = self.project(x)
            side = "T" if left else "N"
            if isinstance(shift, complex):
                return self.project(factors.solve(x.astype(complex), side))
            return self.project(_by_real_parts(lambda z: factors.solve(z, side), x))

        return solve

    def inverse(self, *, may_iterate: bool) -> tuple[Operator, Callable[[float], float]]:
        """B^-1 off the zero eigenvalue, and a function that estimates its error from its norm. It
        is valid under the first scaling only.

        The likeliest state is held fixed. Elimination subtracts nothing, so that eigenvalues far
        below the rounding of the rates keep their digits. A Krylov method loses them, and is used
        only if it `may_iterate`.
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
            solver = solvers[-1] if left else solvers[0]  # a symmetric block has only one
            result[free] = _by_real_parts(solver, self.project(x)[free])
            return -self.project(result)

        return solve, error

    def balanced(self) -> "ScaledBlock":
        """The block, which one rank holds, scaled so that the sum of its entries off the diagonal
        is least. Each state's row and column then have the same sum.

        Along a long queue that is not reversible, the square root of the stationary law is off by
        a constant factor at each level, which this removes. The sum is convex in `logs`, and is
        minimised by Newton's method.
        """
        from scipy.sparse import diags_array

        block = self
        for _ in range(_MOST_BALANCINGS):
            off = block.off.to_scipy()
            links = off + off.T
            degree = links.sum(axis=1)
            hessian = diags_array((1 + 1e-13) * degree + 1e-300) - links
            step = sparse_lu(hessian.tocsc()).solve(off.sum(axis=0) - off.sum(axis=1))
            step -= step.mean()
            reach = np.abs(step[self.rates.entry_rows()] - step[self.rates.columns])
            total = block.off.values.sum()
            if not block.off.values @ reach**2 > _BALANCED * total / self.rates.size:
                break
            trials = (replace(block, logs=block.logs + step / 2**k) for k in range(30))
            with np.errstate(over="ignore"):
                block = next((new for new in trials if new.off.values.sum() < total), block)
            if block.off.values.sum() == total:
                break
        return block

    def rebalanced(self, x: Array, y: Array) -> "ScaledBlock":
        """The block scaled so that these right and left eigenvectors are alike in size, state by
        state. That makes their eigenvalue's condition number small."""
        rates = self.rates
        sizes = []
        links = replace(rates, values=np.ones(len(rates.values)))
        degree = 1 + links.row_sums() + links.multiply_left(np.ones(rates.owned))
        for vector in (x, y):
            size = np.abs(vector) + 1e-13 * self.norm(vector)
            for _ in range(8):  # average with the neighbours, to fill in where the vector crosses 0
                size = (size + links.multiply(size) + links.multiply_left(size)) / degree
            sizes.append(np.log(size))
        return replace(self, logs=self.logs + (sizes[1] - sizes[0]) / 2)


def _stationary_logs(rates: RowBlock) -> Floats:
    """The logarithms of a stationary measure, by elimination if that is cheap."""
    balance = Balance.of(rates)
    band = gth.affordable_band(balance.inflow, FACTOR_WORK / 10)
    if band is None:
        x = methods.solve(balance, 1e-12, "auto").probability
        return np.log(np.maximum(x, FLOOR))
    logs = gth.logarithms(balance.inflow.gather(), band)
    if logs is None:  # a rate underflowed
        return Elimination(rates, None, np.inf).logarithms()
    return balance.local(logs)


def _eliminated(
    rates: RowBlock, outflow: Floats, logs: Floats, work: float
) -> Callable[..., Floats] | None:
    """A function that solves with the scaled sub-generator; None if that cannot be eliminated."""
    banded = Factors.of(rates, outflow, FACTOR_WORK)
    if banded:
        return banded.scaled(logs).solve
    with suppress(ConvergenceError):
        return partial(Elimination(rates, outflow, work).solve, logs=logs)
    return None


def _by_real_parts(real: Callable[[Floats], Floats], x: Array) -> Array:
    """A real linear map of a vector that may be complex."""
    if np.iscomplexobj(x):
        return real(np.ascontiguousarray(x.real)) + 1j * real(np.ascontiguousarray(x.imag))
    return real(np.ascontiguousarray(x))
