"""A proved bound on the distance from any distribution x to the stationary one.

Let h(z) = 0 and Q h <= -1 off the state z, so that h is at least the mean time to reach z. With
r = x Q, the total variation is at most the greater of r+ . h and r- . h: a residual at a state
misplaces mass for as long as the chain takes to forget it. `docs/accuracy.md` has the proof.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compensated import fused, two_sum
from sparsenet.core.kernels.compiled import Floats, Index, exact_kernel
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import multilevel
from sparsenet.solvers.balance import EPSILON, Balance, Proof
from sparsenet.solvers.linear.subgenerator import Factors

_SUMS = 1 + 1e-6  # covers the rounding of sums of terms with one sign
_PAIRWISE = 32 * EPSILON  # and this, of NumPy's pairwise sum


@dataclass(frozen=True, eq=False)
class Certificate:
    """`times` have been checked, and serve for any x. Every method is collective."""

    forward: Metzler
    times: Floats

    @classmethod
    def of(cls, balance: Balance, x: Floats) -> "Certificate":
        """z is the state that x leaves most often. Raises ConvergenceError if no h is found."""
        comm = balance.comm
        rates = balance.inflow.transpose()
        target = comm.argmax(x * balance.exit)
        free = rates.numbers != target
        h = _eliminated(rates, free)
        h = multilevel.hitting_times(balance, rates, x, target) if h is None else h
        with np.errstate(all="ignore"):
            csr = (rates.indptr, rates.columns, rates.values)
            change, rounding = drift(*csr, rates.with_ghosts(h), np.zeros(len(h)))
            fall = np.nan_to_num(-change - rounding, nan=-1.0)[free]
        if not (least := comm.min(float(fall.min(initial=np.inf)))) > 0:
            raise ConvergenceError("the hitting times are too long for a double to check")
        backward = Metzler.generator(rates)
        return cls(Metzler(balance.inflow, backward.diagonal, backward.low), h * (_SUMS / least))

    def proof(self, x: Floats) -> Proof:
        comm = self.forward.comm
        r, rounding = checked_residual(self.forward, x, np.zeros(len(x)))
        sides = [(np.maximum(sign * r, 0) + rounding) @ self.times for sign in (1, -1)]
        total = sum(comm.allgather(float(x.sum())))
        scaling = abs(total - 1) + _PAIRWISE + comm.size * EPSILON
        bound = float(comm.sum(np.array(sides)).max()) / total + scaling
        return Proof(min(_SUMS * bound, 1.0), "hitting times")

    def least_bound(self, x: Floats) -> float:
        """About what the rounding of x alone leaves."""
        return EPSILON / 4 * self.forward.comm.sum(float((-self.forward.diagonal * x) @ self.times))


def _eliminated(rates: RowBlock, free: np.ndarray) -> Floats | None:
    """The hitting times of a narrow chain."""
    outflow = rates.multiply(1.0 * ~free)[free]
    h = np.zeros(rates.owned)
    if not rates.size > 1 or (factors := Factors.of(rates.restrict(free), outflow)) is None:
        return None
    h[free] = factors.solve(np.ones(len(outflow)))
    return h


def checked_residual(forward: Metzler, x: Floats, b: Floats) -> tuple[Floats, Floats]:
    """M x + b for x, b >= 0, and a bound on its rounding and that of M's diagonal."""
    rows = forward.off
    r = forward.residual(x, b)
    counts = np.bincount(rows.columns, minlength=rows.width).astype(float)
    rows.halo.accumulate(counts)
    terms = 3 * (np.diff(rows.indptr) + counts[: rows.owned] + 2)
    size = rows.multiply(x) - forward.diagonal * x + b
    return r, EPSILON * np.abs(r) + 2 * (terms * EPSILON) ** 2 * size + terms * 1e-323


@exact_kernel
def drift(
    indptr: Index, columns: Index, rates: Floats, h: Floats, f: Floats
) -> tuple[Floats, Floats]:
    """f + Q h in twice the precision, and a bound on its error (Ogita, Rump and Oishi, 2005)."""
    result = np.empty(len(f))
    bound = np.empty(len(f))
    for i in range(len(f)):
        total = f[i]
        lost = 0.0
        size = abs(f[i])
        for e in range(indptr[i], indptr[i + 1]):
            rise, low = two_sum(h[columns[e]], -h[i])
            product = rates[e] * rise
            total, error = two_sum(total, product)
            lost += error + (fused(rates[e], rise, -product) + rates[e] * low)
            size += abs(product)
        result[i], terms = total + lost, 3.0 * (indptr[i + 1] - indptr[i] + 1)
        bound[i] = EPSILON * abs(result[i]) + (terms * EPSILON) ** 2 * size + terms * 1e-323
    return result, bound
