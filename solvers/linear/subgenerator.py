"""Linear systems of a sub-generator, by elimination with no subtraction.

Every entry of a solution has a small relative error, however small the outflow.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.compiled import Floats, kernel
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.metzler import Metzler
from sparsenet.core.rows import RowBlock
from sparsenet.solvers import gth
from sparsenet.solvers.balance import EPSILON

TOO_LONG = "the time that it takes is past the range of a double"


@dataclass(frozen=True, eq=False)
class Factors:
    """-Q eliminated with no subtraction, whole on every rank."""

    rates: RowBlock
    band: gth.Band
    table: Floats

    @classmethod
    def of(cls, rates: RowBlock, outflow: Floats, work: float = gth.CHEAP_WORK) -> "Factors | None":
        """None if it would take much more than `work`. Collective."""
        if (band := gth.affordable_band(rates, work)) is None:
            return None
        band = replace(band, down=band.up, up=band.down)  # it was the band of the outflow
        ordered = np.empty(rates.size)
        ordered[band.place] = rates.comm.concatenate(outflow)
        table, least = gth.factor(rates.gather().transpose(), band, ordered)
        if not least > gth.LEAST_PIVOT:
            raise ConvergenceError(TOO_LONG)
        return cls(rates, band, table)

    @property
    def error(self) -> float:
        """Relative, for a right side with one sign. The roundings can all go one way."""
        return EPSILON * (8 + len(self.table) / 4)

    def scaled(self, logs: Floats) -> "Factors":
        """Those of the matrix whose entry (i, j) is exp(logs[i] - logs[j]) times ours."""
        ordered, table = np.empty(len(self.table)), self.table.copy()
        ordered[self.band.place] = self.rates.comm.concatenate(logs)
        _scale(table, self.band.down, ordered)
        return replace(self, table=table)

    def solve(self, b: Floats, *, left: bool = False) -> Floats:
        """x with -Q x = b, or from the `left` with -x Q = b. Collective."""
        x = np.empty(len(self.table))
        x[self.band.place] = self.rates.comm.concatenate(b)
        _solve(self.table, self.band.down, x, left)
        return x[self.band.place[self.rates.numbers]]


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
    n, up = len(a), a.shape[1] - down - 1
    for k in range(n - 1, 0, -1):
        share = x[k] / a[k, down]
        for j in range(max(k - (down if left else up), 0), k):
            x[j] += share * (a[k, down + j - k] if left else a[j, down + k - j])
    for k in range(n):
        total = x[k]
        for j in range(max(k - (up if left else down), 0), k):
            total += x[j] * (a[j, down + k - j] if left else a[k, down + j - k])
        x[k] = total / a[k, down]
