"""A stencil: one rank's balance equations, stored for eight states at a time.

A vector is cut into blocks of eight lanes, laid out as in `lines`. An entry stands for eight
parallel transitions into a block. It has the position of their eight consecutive sources, which
need not be aligned, and a row of eight rates. A model's rates repeat along the lattice, so most
such rows are shared, and a transition takes about one byte where CSR takes twelve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import (
    Array,
    Floats,
    Index,
    Ints,
    Mask,
    inline,
    leaf_kernel,
    signed,
)
from sparsenet.core.kernels.lanes import (
    LANES,
    Lanes,
    above,
    aligned,
    is_equal,
    load,
    masked,
    splat,
    store,
    total,
)
from sparsenet.core.parallel.comm import SERIAL, Comm, Halo
from sparsenet.core.sparse.rows import ranked
from sparsenet.core.sparse.stencils.lines import Lines

_WEIGHTS = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0])  # of the lanes, in a hash


class Entries(NamedTuple):
    """The entries of a stencil. Those into block b are `start[b]:start[b + 1]`.

    Entry e has its sources from position `source[e]` on, and its rates from `table[8 * row[e]]` on.
    A block's first two entries are always the steps from one position before and from one after,
    even if their rates are all 0.
    """

    start: Index
    source: Index
    row: Index
    table: Floats


class Diagonal(NamedTuple):
    """A vector stored compactly: block b has the eight values from `table[8 * row[b]]` on."""

    row: Index
    table: Floats

    @classmethod
    def of_zeros(cls, blocks: int) -> Diagonal:
        """Zeros with no row shared, so that the table can be written to as an ordinary vector."""
        return cls(np.arange(blocks, dtype=np.uint32), aligned(blocks))

    @classmethod
    def sharing(cls, vector: Floats) -> Diagonal:
        """The vector, with its equal blocks stored once."""
        row = np.empty(len(vector) // LANES, np.uint32)
        table = aligned(len(vector) // LANES + 1)
        count = _share_all(vector, row, table, new_memory())
        return cls(row, table[: LANES * count])

    def vector(self) -> Floats:
        return self.table.reshape(-1, LANES).take(self.row, axis=0).ravel()


@dataclass(frozen=True, eq=False)
class Stencil:
    """The transitions into this rank's states.

    A vector holds this rank's blocks, then the ghosts, and then one empty block.

    present:     for each of this rank's blocks, a bit for each lane that holds a state.
    ghosts:      the blocks of other ranks that hold sources, numbered through all the ranks.
    exit:        each state's total rate out.
    transitions: the number of positive rates in the entries.
    """

    comm: Comm
    lines: Lines
    present: Array
    entries: Entries
    ghosts: Ints
    exit: Diagonal
    transitions: int = 0

    @classmethod
    def of(cls, comm: Comm, lines: Lines, present: Array, rates: Entries, ghosts: Ints) -> Stencil:
        """The stencil with these entries, whose exit rates are summed from them. Collective."""
        exit = aligned(lines.blocks + len(ghosts) + 1)
        count = _add_exits(*rates[1:], exit)
        if comm.size > 1:
            _halo(comm, lines.blocks, ghosts).accumulate(exit[:-LANES])
            exit[LANES * lines.blocks :] = 0.0
        return cls(comm, lines, present, rates, ghosts, Diagonal.sharing(exit), count)

    @property
    def owned(self) -> int:
        """The number of lanes in this rank's blocks."""
        return LANES * len(self.present)

    @property
    def is_state(self) -> Mask:
        return np.unpackbits(self.present, bitorder="little").view(bool)

    def zeros(self) -> Floats:
        return aligned(len(self.exit.row))

    def on(self, comm: Comm) -> Stencil:
        """The same stencil on another team of threads."""
        return self if comm is self.comm else replace(self, comm=comm)

    @property
    def _halo(self) -> Halo:
        if "halo" not in vars(self):
            vars(self)["halo"] = _halo(self.comm, len(self.present), self.ghosts)
        return vars(self)["halo"]

    def update(self, x: Floats) -> None:
        """Overwrite each ghost with its owner's value. Collective."""
        if self.comm.size > 1:
            self._halo.update(x[:-LANES])

    def accumulate(self, x: Floats) -> None:
        """Add each ghost to its owner's value. Collective."""
        if self.comm.size > 1:
            self._halo.accumulate(x[:-LANES])

    def of_ghosts(self, numbers: Ints) -> Ints:
        """Extend a whole number for each of this rank's blocks by those of its ghosts.
        Collective."""
        x = self.zeros()
        x[: self.owned : LANES] = numbers
        self.update(x)
        return x[:-LANES:LANES].astype(np.int64)

    def inflow(self, x: Floats) -> Floats:
        """The flow into each state j: the sum over i of x_i q_ij. Collective."""
        self.update(x)
        y = self.zeros()
        _multiply(*self.entries, x, y)
        return y

    def in_units(self, unit: Floats) -> Stencil:
        """The stencil of the equations for x / unit, in which no row of rates is shared.
        Collective.
        """
        self.update(unit)
        start, source, row, table = self.entries
        rates = aligned(len(row))
        _own_rows(source, row, table, unit, rates)
        entries = Entries(start, source, np.arange(len(row), dtype=np.uint32), rates)
        return replace(self, entries=entries, exit=Diagonal.sharing(self.exit.vector() * unit))

    def gather(self) -> Stencil:
        """The whole pattern on every rank, with all of its rates 0. Collective.

        It is for a small stencil in which each entry has its own row. The ranks' tables, and their
        vectors, can then be joined end to end to fill it.
        """
        comm = self.comm
        lines = self.lines
        join = self.comm.concatenate
        first = comm.offsets(lines.blocks)[comm.rank]
        start, source = self.entries[:2]
        number = np.concatenate([first + np.arange(lines.blocks), self.ghosts, [0]])
        # An entry spans two blocks. If they are not neighbours, the first is out of use.
        source = join(LANES * (number[source // LANES + 1] - 1) + source % LANES).astype(np.uint32)
        start = np.append(0, join(np.diff(start)).cumsum()).astype(np.uint32)
        entries = Entries(
            start, source, np.arange(len(source), dtype=np.uint32), aligned(start[-1])
        )
        firsts = np.append(join(first + lines.first[:-1]), len(start) - 2)
        whole = Lines(lines.shape, join(lines.keys), firsts, join(lines.origin))
        return Stencil(
            SERIAL, whole, join(self.present), entries, firsts[:0], Diagonal.of_zeros(len(start))
        )


def _halo(comm: Comm, blocks: int, ghosts: Ints) -> Halo:
    return comm.halo(LANES * blocks, (LANES * ghosts[:, None] + np.arange(LANES)).ravel())


def ghost_blocks(needed: Ints) -> tuple[Ints, Ints]:
    """The blocks to keep as ghosts, and the index among them of each `needed` one.

    Each is kept with the block after it, since an entry's eight sources may span the two.
    """
    ghosts, place = ranked(np.append(needed, needed + 1))
    return ghosts, place[: len(needed)]


@inline
def flux(source: Index, row: Index, table: Floats, x: Floats, e: int) -> Lanes:
    """The eight flows of entry e: its rates times the values of x at its sources."""
    return load(table, LANES * signed(row[e])) * load(x, source[e])


def new_memory() -> Index:
    """An empty hash table of a table's rows, for `shared`. A collision only repeats a row."""
    return np.zeros(1 << 16, np.uint32)


@leaf_kernel
def shared(table: Floats, memory: Index, rates: Lanes, count: int) -> int:
    """The index of a row of the table that has these rates. Row 0 is all 0.

    If none is remembered, they are stored as row `count`, the first free one.
    """
    code = np.float64(total(rates * load(_WEIGHTS, 0))).view(np.uint64)
    slot = (code ^ code >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(48)
    if not is_equal(load(table, LANES * signed(memory[slot])), rates):
        store(table, LANES * count, rates)
        memory[slot] = count
    return signed(memory[slot])


@leaf_kernel
def _share_all(vector: Floats, row: Index, table: Floats, memory: Index) -> int:
    count = 1
    for b in range(len(row)):
        row[b] = shared(table, memory, load(vector, LANES * b), count)
        count = max(count, row[b] + 1)
    return count


@leaf_kernel
def _add_exits(source: Index, row: Index, table: Floats, exit: Floats) -> int:
    """Add each entry's rates to the exit rates of its sources. Returns how many are positive."""
    counts = splat(0.0)
    for e in range(len(source)):
        rates = load(table, LANES * signed(row[e]))
        store(exit, source[e], load(exit, source[e]) + rates)
        counts = counts + masked(splat(1.0), above(rates, splat(0.0)))
    return int(total(counts))


@leaf_kernel
def _own_rows(source: Index, row: Index, table: Floats, unit: Floats, rates: Floats) -> None:
    for e in range(len(source)):
        store(rates, LANES * e, flux(source, row, table, unit, e))


@leaf_kernel
def _multiply(start: Index, source: Index, row: Index, table: Floats, x: Floats, y: Floats) -> None:
    for b in range(len(start) - 1):
        inflow = splat(0.0)
        for e in range(start[b], start[b + 1]):
            inflow = inflow + flux(source, row, table, x, e)
        store(y, LANES * b, inflow)
