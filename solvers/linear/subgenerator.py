"""Linear systems of a sub-generator, by elimination with no subtraction.

Every entry of a solution has a small relative error, however small the outflow.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.kernels.compiled import Floats, kernel
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import gth
from sparsenet.solvers.balance import EPSILON, Proof


@dataclass(frozen=True, eq=False)
class Factors:
    """-Q eliminated with no subtraction, whole on every rank."""

    rates: RowBlock
    band: gth.Band
    table: Floats

    @classmethod
    def of(cls, rates: RowBlock, outflow: Floats, work: float = gth.CHEAP_WORK) -> "Factors | None":
        """None if it would take much more than `work`, or a rate would underflow. Collective."""
        if (band := gth.affordable_band(rates, work)) is None:
            return None
        band = replace(band, down=band.up, up=band.down)  # it was the band of the outflow
        ordered = np.empty(rates.size)
        ordered[band.place] = rates.comm.concatenate(outflow)
        table, least = gth.factor(rates.gather().transpose(), band, ordered)
        return cls(rates, band, table) if least > gth.LEAST_TERM else None

    @property
    def error(self) -> float:
        """Relative, for a right side with one sign. The roundings can all go one way."""
        return EPSILON * (8 + len(self.table) / 4)

    @property
    def proof(self) -> Proof:
        """For such a right side. Collective."""
        return self.band.proof(self.rates.comm.sum(len(self.rates.values)))

    def scaled(self, logs: Floats) -> "Factors":
        """Those of the matrix whose entry (i, j) is exp(logs[i] - logs[j]) times ours."""
        ordered = np.empty(len(self.table))
        table = self.table.copy()
        ordered[self.band.place] = self.rates.comm.concatenate(logs)
        _scale(table, self.band.down, ordered)
        return replace(self, table=table)

    def solve(self, b: Floats, *, left: bool = False) -> Floats:
        """x with -Q x = b, or from the `left` with -x Q = b. Collective."""
        x = np.empty(len(self.table))
        x[self.band.place] = self.rates.comm.concatenate(b)
        _solve(self.table, self.band.down, x, left)
        return x[self.band.place[self.rates.numbers]]


def with_sink(rates: RowBlock, outflow: Floats, back: Floats | None = None) -> RowBlock:
    """With one more state, on the last rank, which takes the outflow. It leads `back` to each
    state at these rates, if they are given. An outflow with several rows has a state for each, and
    the last leads back. Collective."""
    comm = rates.comm
    sink, leaving = np.nonzero(outflow := np.atleast_2d(outflow))
    back = np.zeros(rates.owned) if back is None else back
    entered = np.flatnonzero(back)
    to, values = comm.send(
        np.full(len(entered), comm.size - 1), entered + rates.first, back[entered]
    )
    entries = (
        np.concatenate(
            [rates.entry_rows(), leaving, np.full(len(to), rates.owned + len(outflow) - 1)]
        ),
        np.concatenate([rates.global_columns(), rates.size + sink, to]),
        np.concatenate([rates.values, outflow[sink, leaving], values]),
    )
    return RowBlock.from_entries(
        comm, rates.owned + len(outflow) * (comm.rank == comm.size - 1), *entries
    )


def matrix_of(rates: RowBlock, outflow: Floats) -> Metzler:
    return Metzler.generator(rates).shifted(-outflow)


@kernel
def _scale(a: Floats, down: int, logs: Floats) -> None:
    for i in range(len(a)):
        for c in range(a.shape[1]):
            if a[i, c] > 0:
                half = np.exp((logs[i] - logs[i + c - down]) / 2)
                a[i, c] = a[i, c] * half * half


@kernel
def _solve(a: Floats, down: int, x: Floats, left: bool) -> None:
    """The rate from i to j is a[i, down + j - i]; the left solve reads the table transposed."""
    n = len(a)
    up = a.shape[1] - down - 1
    for k in range(n - 1, 0, -1):
        share = x[k] / a[k, down]
        for j in range(max(k - (down if left else up), 0), k):
            x[j] += share * (a[k, down + j - k] if left else a[j, down + k - j])
    for k in range(n):
        total = x[k]
        for j in range(max(k - (up if left else down), 0), k):
            total += x[j] * (a[j, down + k - j] if left else a[k, down + j - k])
        x[k] = total / a[k, down]
