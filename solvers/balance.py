"""The balance equations of an irreducible chain, and what every method returns for them."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Index
from sparsenet.core.rows import RowBlock

EPSILON = float(np.finfo(np.float64).eps)
# Iterations keep every probability above this, which leaves room to multiply it by a rate.
FLOOR = 1e-200
_ROW_COST = 4  # in entries


@dataclass(frozen=True, eq=False)
class Balance:
    """x_i exit_i = sum_j inflow_ij x_j: row i of `inflow` lists the transitions into state i."""

    inflow: RowBlock
    exit: Floats

    @classmethod
    def of(cls, rates: RowBlock) -> Balance:
        """From rates whose row is the state that is left. Collective."""
        return cls(rates.transpose(), rates.row_sums())

    @property
    def comm(self) -> Comm:
        return self.inflow.comm

    @property
    def size(self) -> int:
        return self.inflow.size

    def gather(self) -> Balance:
        """The whole system on every rank: for small chains only. Collective."""
        return Balance(self.inflow.gather(), self.comm.concatenate(self.exit))

    @contextmanager
    def shared(self, comm: Comm) -> Iterator[Balance]:
        """A thread's share of a system that one process holds. To spare a copy, the system's own
        columns are renumbered for as long as this lasts."""
        indptr = self.inflow.indptr
        first, stop = _even_cuts(indptr, comm.size)[comm.rank : comm.rank + 2]
        entries = slice(indptr[first], indptr[stop])
        rows = (self.inflow.columns[entries], self.inflow.values[entries])
        block = RowBlock.from_global(
            comm, indptr[first : stop + 1] - indptr[first], *rows, in_place=True
        )
        try:
            yield Balance(block, self.exit[first:stop])
        finally:
            block.restore_columns()

    def in_units(self, unit: Floats) -> Balance:
        """The equations of x / unit. Collective."""
        rates = self.inflow.values * self.inflow.with_ghosts(unit)[self.inflow.columns]
        return Balance(replace(self.inflow, values=rates), self.exit * unit)

    def local(self, whole: Floats) -> Floats:
        """This rank's part of a gathered vector."""
        return whole[self.inflow.first : self.inflow.first + self.inflow.owned]

    def normalized(self, x: Floats) -> Floats:
        """A new vector that sums to 1, with no entry below the floor. Collective."""
        x = np.maximum(x, 0)
        return np.maximum(x / self.comm.sum(x.sum()), FLOOR)


def _even_cuts(indptr: Index, parts: int) -> list[int]:
    """Where to cut the rows into parts of equal work."""
    rows = range(len(indptr))

    def work_before(row: int) -> int:
        return int(indptr[row]) + _ROW_COST * row

    total = work_before(rows[-1])
    return [bisect_left(rows, total * k // parts, key=work_before) for k in range(parts + 1)]


@dataclass(frozen=True, eq=False)
class Estimate:
    """This rank's part of a distribution, with its estimated error in total variation."""

    probability: Floats
    error: float
    iterations: int


@dataclass(frozen=True, eq=False)
class Checkpointer:
    """Takes this rank's part of an iterate, on all ranks at once, when any says it `is_due`."""

    is_due: Callable[[], bool]
    save: Callable[[Floats], None]
