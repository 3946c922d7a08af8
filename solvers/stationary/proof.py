"""A proved bound on the distance from any distribution x to the stationary one.

Let h(z) = 0 and Q h <= -1 off the state z, so that h is at least the mean time to reach z. With
r = x Q, the total variation is at most the greater of r+ . h and r- . h: a residual at a state
misplaces mass for as long as the chain takes to forget it. `docs/proofs.md` has the proof.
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

_SUMS = 1 + 1e-6  # a factor that covers the rounding of sums whose terms have one sign
_PAIRWISE = 32 * EPSILON  # covers the relative rounding of NumPy's pairwise sum


@dataclass(frozen=True, eq=False)
class Certificate:
    """A checked h, which proves a bound for any x. Every method is collective.

    forward: the transpose of Q.
    times:   h, with Q h <= -1 off the state z, rounding included.
    """

    forward: Metzler
    times: Floats

    @classmethod
    def of(cls, balance: Balance, x: Floats) -> "Certificate":
        """Find h roughly, check it, and scale it so that Q h <= -1.

        z is the state that x leaves most often. Raises ConvergenceError if no h is found.
        """
        comm = balance.comm
        rates = balance.inflow.transpose()
        target = comm.argmax(x * balance.exit)
        free = rates.numbers != target
        h = _eliminated(rates, free)
        if h is None:
            h = multilevel.hitting_times(balance, rates, x, target)
        with np.errstate(all="ignore"):
            csr = (rates.indptr, rates.columns, rates.values)
            change, rounding = drift(*csr, rates.with_ghosts(h), np.zeros(len(h)))
            fall = np.nan_to_num(-change - rounding, nan=-1.0)[free]
        least = comm.min(float(fall.min(initial=np.inf)))
        if not least > 0:
            raise ConvergenceError("the hitting times are too long for a double to check")
        backward = Metzler.generator(rates)
        return cls(Metzler(balance.inflow, backward.diagonal, backward.low), h * (_SUMS / least))

    def proof(self, x: Floats) -> Proof:
        """The bound max(r+ . h, r- . h) for x, widened by the rounding and by how far its sum is
        from 1."""
        comm = self.forward.comm
        r, rounding = checked_residual(self.forward, x, np.zeros(len(x)))
        sides = [(np.maximum(sign * r, 0) + rounding) @ self.times for sign in (1, -1)]
        total = sum(comm.allgather(float(x.sum())))
        scaling = abs(total - 1) + _PAIRWISE + comm.size * EPSILON
        bound = float(comm.sum(np.array(sides)).max()) / total + scaling
        return Proof(min(_SUMS * bound, 1.0), "hitting times")

    def least_bound(self, x: Floats) -> float:
        """About the least bound that can be proved: what the rounding of x to doubles alone
        leaves."""
        return EPSILON / 4 * self.forward.comm.sum(float((-self.forward.diagonal * x) @ self.times))


def _eliminated(rates: RowBlock, free: np.ndarray) -> Floats | None:
    """The mean times to leave the `free` states, by elimination; None if the chain is too wide."""
    outflow = rates.multiply(1.0 * ~free)[free]
    h = np.zeros(rates.owned)
    factors = Factors.of(rates.restrict(free), outflow) if rates.size > 1 else None
    if factors is None:
        return None
    h[free] = factors.solve(np.ones(len(outflow)))
    return h


def checked_residual(forward: Metzler, x: Floats, b: Floats) -> tuple[Floats, Floats]:
    """M x + b for x, b >= 0, and for each entry a bound on its rounding and that of M's diagonal.
    Collective."""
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
        result[i] = total + lost
        terms = 3.0 * (indptr[i + 1] - indptr[i] + 1)
        bound[i] = EPSILON * abs(result[i]) + (terms * EPSILON) ** 2 * size + terms * 1e-323
    return result, bound
