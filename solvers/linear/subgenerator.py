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
    """The banded GTH factors of -Q, where Q has the `rates` off its diagonal and loses mass at the
    rates `outflow`. Every rank holds the whole `table`, which is that of `gth.factor`."""

    rates: RowBlock
    band: gth.Band
    table: Floats

    @classmethod
    def of(cls, rates: RowBlock, outflow: Floats, work: float = gth.CHEAP_WORK) -> "Factors | None":
        """Eliminate the states. None if that would take much more than `work` multiplications, or a
        rate would underflow. Collective."""
        band = gth.affordable_band(rates, work)
        if band is None:
            return None
        # The band was measured on the rates, and `gth` works on their transpose.
        band = replace(band, down=band.up, up=band.down)
        ordered = np.empty(rates.size)
        ordered[band.place] = rates.comm.concatenate(outflow)
        table, least = gth.factor(rates.gather().transpose(), band, ordered)
        return cls(rates, band, table) if least > gth.LEAST_TERM else None

    @property
    def error(self) -> float:
        """An estimate of the relative error of each entry of a solution, if the right side has one
        sign. It allows for roundings that all go one way."""
        return EPSILON * (8 + len(self.table) / 4)

    @property
    def proof(self) -> Proof:
        """The proved bounds for a solution whose right side has one sign. Collective."""
        return self.band.proof(self.rates.comm.sum(len(self.rates.values)))

    def scaled(self, logs: Floats) -> "Factors":
        """The factors of the matrix whose entry (i, j) is exp(logs[i] - logs[j]) times Q's.
        Collective."""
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
    """The rates of the chain with one more state, a sink on the last rank, which takes the outflow.

    An outflow with several rows gets a sink for each. If `back` is given, the last sink leads to
    each state at these rates. Collective.
    """
    comm = rates.comm
    outflow = np.atleast_2d(outflow)
    sink, leaving = np.nonzero(outflow)
    back = np.zeros(rates.owned) if back is None else back
    entered = np.flatnonzero(back)
    last_rank = comm.size - 1
    targets, back_rates = comm.send(
        np.full(len(entered), last_rank), entered + rates.first, back[entered]
    )
    last_sink = rates.owned + len(outflow) - 1
    rows = np.concatenate([rates.entry_rows(), leaving, np.full(len(targets), last_sink)])
    columns = np.concatenate([rates.global_columns(), rates.size + sink, targets])
    values = np.concatenate([rates.values, outflow[sink, leaving], back_rates])
    owned = rates.owned + len(outflow) if comm.rank == last_rank else rates.owned
    return RowBlock.from_entries(comm, owned, rows, columns, values)


def matrix_of(rates: RowBlock, outflow: Floats) -> Metzler:
    """The sub-generator Q with these rates, whose row sums are -outflow. Collective."""
    return Metzler.generator(rates).shifted(-outflow)


@kernel
def _scale(a: Floats, down: int, logs: Floats) -> None:
    """Multiply entry (i, j) of the band by exp(logs[i] - logs[j]), in two halves lest that
    overflow."""
    for i in range(len(a)):
        for c in range(a.shape[1]):
            if a[i, c] > 0:
                half = np.exp((logs[i] - logs[i + c - down]) / 2)
                a[i, c] = a[i, c] * half * half


@kernel
def _solve(a: Floats, down: int, x: Floats, left: bool) -> None:
    """Forward and back substitution, in place. The rate from i to j is a[i, down + j - i], and the
    solve from the `left` reads the table transposed."""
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
