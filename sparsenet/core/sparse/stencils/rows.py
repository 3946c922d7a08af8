"""A stencil presented as a `RowBlock`, with its rows in the order of its states.

Code that asks for `indptr`, `columns` or `values` gets them, at the cost of storing the matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Index, Ints, leaf_kernel
from sparsenet.core.kernels.lanes import LANES
from sparsenet.core.parallel import memory, threads
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.row_access import Rows, entry, span
from sparsenet.core.sparse.rows import RowBlock, check_entries
from sparsenet.core.sparse.stencils.stencil import Stencil

T = TypeVar("T")

_STORED_BYTES = 30  # for each stored transition, with its transpose or its coarse chains


class Unstored(RowBlock):
    """A matrix held as stencils, in which row i lists the transitions into state i."""

    def __init__(self, comm: Comm, offsets: Ints, ghosts: Ints) -> None:
        vars(self).update(comm=comm, offsets=offsets, ghosts=ghosts)

    def __getattr__(self, name: str) -> Array:
        if name not in ("indptr", "columns", "values"):
            raise AttributeError(name)
        return getattr(self.stored(), name)

    @property
    def owned(self) -> int:
        return int(self.offsets[self.comm.rank + 1]) - self.first

    @property
    def shares(self) -> list[StencilRows]:
        raise NotImplementedError

    def stored(self) -> RowBlock:
        """The matrix in CSR form, which is built on first use. That use is collective."""
        if "_stored" not in vars(self):
            vars(self)["_stored"] = self._expanded()
        return vars(self)["_stored"]

    def beside(self, stored: RowBlock) -> Unstored:
        """Use this CSR form, which exists already, rather than build one."""
        vars(self)["_stored"] = stored
        return self

    def _expanded(self) -> RowBlock:
        count = self.comm.sum(self.entries)
        what = f"this step needs the {count:,} transitions as a stored matrix"
        memory.require(self.comm, _STORED_BYTES * count, what, "Use fewer states, or more nodes")
        check_entries(self.comm, self.entries)
        csr = (np.empty(self.entries, np.uint32), np.empty(self.entries))
        indptr = np.zeros(self.owned + 1, np.uint32)
        shares = self.shares

        def fill(k: int) -> None:
            share = shares[k]
            before = sum(other.entries for other in shares[:k])
            numbers = share.global_numbers() if len(shares) > 1 else np.arange(share.width)
            ends = indptr[1 + share.first - self.first :][: share.owned]
            _expand(share.arrays, numbers, before, ends, *csr)

        threads.each(len(shares), fill)
        return RowBlock(self.comm, self.offsets, indptr, *csr, self.ghosts)

    def times_exit(self, x: Floats) -> Floats:
        """Multiply x in place by each state's exit rate, which is its column's sum."""
        for share in self.shares:
            own = x[share.first - self.first :][: share.owned]
            _scale(*share.stencil.exit, share.position, own)
        return x

    def multiply(self, x: Floats) -> Floats:
        y = np.empty(self.owned)

        def fill(share: StencilRows, own: slice) -> None:
            share.states_of(share.stencil.inflow(share.lanes_of(x[own])), y[own])

        self.by_shares(fill)  # type: ignore[arg-type]
        return y


class StencilRows(Unstored):
    """One stencil as a matrix. `position` has each local column's place in the stencil's
    vectors."""

    stencil: Stencil
    position: Index

    def __init__(self, stencil: Stencil, position: Index, offsets: Ints, ghosts: Ints) -> None:
        super().__init__(stencil.comm, offsets, ghosts)
        vars(self).update(stencil=stencil, position=position)

    @property
    def entries(self) -> int:
        return self.stencil.transitions

    @property
    def shares(self) -> list[StencilRows]:
        return [self]

    @property
    def arrays(self) -> Rows:
        state = np.zeros(LANES * len(self.stencil.exit.row), np.uint32)
        _invert(self.position, state)
        return *self.stencil.entries, self.position, state

    def lanes_of(self, x: Floats) -> Floats:
        """A vector of the stencil, from a value for each state."""
        lanes = self.stencil.zeros()
        _scatter(np.asarray(x, float), self.position, lanes)
        return lanes

    def states_of(self, lanes: Floats, into: Floats | None = None) -> Floats:
        """A value for each state, from a vector of the stencil."""
        x = np.empty(self.owned) if into is None else into
        _gather(lanes, self.position, x)
        return x

    def in_units(self, unit: Floats) -> StencilRows:
        scaled = self.stencil.in_units(self.lanes_of(unit))
        return StencilRows(scaled, self.position, self.offsets, self.ghosts)

    def on(self, comm: Comm) -> StencilRows:
        """The same rows on another team of threads."""
        return StencilRows(self.stencil.on(comm), self.position, self.offsets, self.ghosts)


class SharedStencil(Unstored):
    """A whole matrix, made of one stencil from each of the threads that built it."""

    def __init__(self, comm: Comm, shares: list[StencilRows]) -> None:
        super().__init__(comm, shares[0].offsets[[0, -1]], shares[0].ghosts[:0])
        vars(self)["_shares"] = shares

    @property
    def entries(self) -> int:
        return sum(share.entries for share in self.shares)

    @property
    def shares(self) -> list[StencilRows]:
        return vars(self)["_shares"]

    def by_shares(self, work: Callable[[RowBlock, slice], T]) -> list[T]:
        def on(team: Comm) -> T:
            share = self.shares[team.rank].on(team)
            return work(share, slice(share.first, share.first + share.owned))

        return threads.run(len(self.shares), on)

    def in_units(self, unit: Floats) -> SharedStencil:
        shares = self.by_shares(lambda share, own: share.in_units(unit[own]))
        return SharedStencil(self.comm, shares)  # type: ignore[arg-type]


@leaf_kernel
def _invert(position: Index, state: Index) -> None:
    for i in range(len(position)):
        state[position[i]] = i


@leaf_kernel
def _scatter(x: Floats, position: Index, lanes: Floats) -> None:
    for i in range(len(x)):
        lanes[position[i]] = x[i]


@leaf_kernel
def _gather(lanes: Floats, position: Index, x: Floats) -> None:
    for i in range(len(x)):
        x[i] = lanes[position[i]]


@leaf_kernel
def _scale(row: Index, table: Floats, position: Index, x: Floats) -> None:
    for i in range(len(x)):
        x[i] *= table[np.uint64(LANES * row[position[i] >> np.uint32(3)] + (position[i] & 7))]


@leaf_kernel
def _expand(rows: Rows, number: Ints, end: int, ends: Index, columns: Index, rates: Floats) -> None:
    """Write the rows in CSR form from entry `end` on, each sorted by insertion."""
    for i in range(len(ends)):
        first, stop, lane = span(rows, i)
        head = end
        for e in range(first, stop):
            j, rate = entry(rows, i, e, lane)
            if rate > 0:
                at = end
                end = end + 1
                while at > head and columns[at - 1] > number[j]:
                    columns[at] = columns[at - 1]
                    rates[at] = rates[at - 1]
                    at = at - 1
                columns[at] = number[j]
                rates[at] = rate
        ends[i] = end
