"""Matrices with no negative entry off the diagonal, such as generators and moment matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsenet.core.kernels.compensated import fused, two_sum
from sparsenet.core.kernels.compiled import Floats, Mask, exact_kernel
from sparsenet.core.parallel.comm import SERIAL, Comm
from sparsenet.core.sparse.row_access import Rows, entry, span
from sparsenet.core.sparse.rows import RowBlock


@dataclass(frozen=True, eq=False)
class Metzler:
    """This rank's rows of a Metzler matrix M, as the entries `off` the diagonal and the diagonal.

    `off` may list a column twice. The diagonal is the unrounded sum `diagonal + low`, since one
    double would lose the slow rates beside a fast one.

    A sub-generator, or its transpose, also has the `leak` of each state: its rate of leaving the
    states. Even `low` would lose one that is 1e-32 of the state's other rates.
    """

    off: RowBlock
    diagonal: Floats
    low: Floats
    leak: Floats | None = None

    @classmethod
    def from_scipy(cls, rows: Any, comm: Comm = SERIAL) -> Metzler:
        """From this rank's rows, of full width. Collective."""
        entries = rows.tocoo()
        first = comm.offsets(rows.shape[0])[comm.rank]
        on = entries.row + first == entries.col
        off = ~on & (entries.data != 0)
        parts = (entries.row[off], entries.col[off], entries.data[off])
        diagonal = np.bincount(entries.row[on], entries.data[on], rows.shape[0]).astype(float)
        return cls(RowBlock.from_entries(comm, len(diagonal), *parts), diagonal, 0 * diagonal)

    @classmethod
    def generator(cls, rates: RowBlock) -> Metzler:
        """The generator with these rates. Collective."""
        ones = np.ones(rates.owned)
        zeros = np.zeros(rates.owned)
        rounded = cls(rates, -rates.row_sums(), zeros)
        return replace(rounded, low=-rounded.residual(ones, zeros), leak=zeros)

    @property
    def comm(self) -> Comm:
        return self.off.comm

    @property
    def size(self) -> int:
        return self.off.size

    def multiply(self, x: Floats) -> Floats:
        """M x, in ordinary precision. Collective."""
        return self.off.multiply(x) + self.diagonal * x

    def residual(self, x: Floats, b: Floats) -> Floats:
        """M x + b, summed in twice the precision. Collective."""
        result = np.empty(len(b))

        def fill(rows: RowBlock, own: slice) -> None:
            vectors = (self.diagonal[own], self.low[own], rows.with_ghosts(x[own]), b[own])
            _residual(rows.arrays, *vectors, result[own])

        self.off.by_shares(fill)
        return result

    def shifted(self, shift: float | Floats) -> Metzler:
        """M with `shift` added to its diagonal."""
        diagonal, lost = two_sum.py_func(self.diagonal, shift)  # type: ignore[attr-defined]
        leak = None if self.leak is None else self.leak - shift
        return Metzler(self.off, diagonal, self.low + lost, leak)

    def transpose(self) -> Metzler:
        """The transpose, shared among the ranks in the same way. Collective."""
        return replace(self, off=self.off.transpose())

    def restrict(self, keep: Mask) -> Metzler:
        """The rows and columns of the kept states. Collective."""
        if self.comm.min(int(keep.all())):
            return self
        return Metzler(self.off.restrict(keep), self.diagonal[keep], self.low[keep])

    def gather(self) -> Metzler:
        """The whole matrix on every rank: for small matrices only. Collective."""
        join = self.comm.concatenate
        leak = None if self.leak is None else join(self.leak)
        return Metzler(self.off.gather(), join(self.diagonal), join(self.low), leak)

    def local(self, whole: Floats) -> Floats:
        """This rank's part of a gathered vector."""
        return whole[self.off.first : self.off.first + self.off.owned]

    def to_scipy(self) -> Any:
        """This rank's rows as a sorted CSR array of full width, with its diagonal stored."""
        rows = self.off.with_diagonal(self.diagonal)
        rows.sum_duplicates()
        return rows


@exact_kernel
def _residual(rows: Rows, high: Floats, low: Floats, x: Floats, b: Floats, result: Floats) -> None:
    for i in range(len(b)):
        product = high[i] * x[i]
        total, lost = two_sum(b[i], product)
        lost += fused(high[i], x[i], -product) + low[i] * x[i]
        first, stop, lane = span(rows, i)
        for e in range(first, stop):
            j, value = entry(rows, i, e, lane)
            product = value * x[j]
            total, error = two_sum(total, product)
            lost += error + fused(value, x[j], -product)
        result[i] = total + lost
