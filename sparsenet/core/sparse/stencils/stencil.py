"""One rank's balance equations, eight states at a time.

An entry is eight parallel transitions into a block: the position of their eight sources, which
need not be aligned, and a row of eight rates. A model's rates repeat along the lattice, so most
rows are shared, and a transition takes about one byte where CSR takes twelve.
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
    """Those of block b are `start[b]:start[b + 1]`. Its first two come from the position before and
    from the one after, even if they are all 0. `row` counts in eights of the `table`."""

    start: Index
    source: Index
    row: Index
    table: Floats


class Diagonal(NamedTuple):
    """A value for each lane of a vector, as a `row` of the `table` for each block."""

    row: Index
    table: Floats

    @classmethod
    def of_zeros(cls, blocks: int) -> Diagonal:
        """Its table is itself a vector."""
        return cls(np.arange(blocks, dtype=np.uint32), aligned(blocks))

    @classmethod
    def sharing(cls, vector: Floats) -> Diagonal:
        row = np.empty(len(vector) // LANES, np.uint32)
        table = aligned(len(vector) // LANES + 1)
        count = _share_all(vector, row, table, new_memory())
        return cls(row, table[: LANES * count])

    def vector(self) -> Floats:
        return self.table.reshape(-1, LANES).take(self.row, axis=0).ravel()


@dataclass(frozen=True, eq=False)
class Stencil:
    """A vector has this rank's blocks; then the `ghosts`, whole blocks of other ranks, which are
    numbered through all the ranks; then an empty block."""

    comm: Comm
    lines: Lines
    present: Array
    entries: Entries
    ghosts: Ints
    exit: Diagonal
    transitions: int = 0

    @classmethod
    def of(cls, comm: Comm, lines: Lines, present: Array, rates: Entries, ghosts: Ints) -> Stencil:
        """Collective."""
        exit = aligned(lines.blocks + len(ghosts) + 1)
        count = _add_exits(*rates[1:], exit)
        if comm.size > 1:
            _halo(comm, lines.blocks, ghosts).accumulate(exit[:-LANES])
            exit[LANES * lines.blocks :] = 0.0
        return cls(comm, lines, present, rates, ghosts, Diagonal.sharing(exit), count)

    @property
    def owned(self) -> int:
        """The lanes of this rank's blocks."""
        return LANES * len(self.present)

    @property
    def is_state(self) -> Mask:
        return np.unpackbits(self.present, bitorder="little").view(bool)

    def zeros(self) -> Floats:
        return aligned(len(self.exit.row))

    def on(self, comm: Comm) -> Stencil:
        """For a new team of threads."""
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
        """A whole number for each own block, and then those of the ghosts. Collective."""
        x = self.zeros()
        x[: self.owned : LANES] = numbers
        self.update(x)
        return x[:-LANES:LANES].astype(np.int64)

    def inflow(self, x: Floats) -> Floats:
        """Collective."""
        self.update(x)
        _multiply(*self.entries, x, y := self.zeros())
        return y

    def in_units(self, unit: Floats) -> Stencil:
        """The equations of x / unit, in which no row is shared. Collective."""
        self.update(unit)
        start, source, row, table = self.entries
        _own_rows(source, row, table, unit, rates := aligned(len(row)))
        entries = Entries(start, source, np.arange(len(row), dtype=np.uint32), rates)
        return replace(self, entries=entries, exit=Diagonal.sharing(self.exit.vector() * unit))

    def gather(self) -> Stencil:
        """The whole pattern on every rank, with no rates yet: for a small stencil whose entries
        each have their own row. Tables and vectors join end to end. Collective."""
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
    """The ghosts to keep, and the place of each needed one. Each is kept with the block after it,
    so that no entry spans two in use that are not neighbours at home."""
    ghosts, place = ranked(np.append(needed, needed + 1))
    return ghosts, place[: len(needed)]


@inline
def flux(source: Index, row: Index, table: Floats, x: Floats, e: int) -> Lanes:
    return load(table, LANES * signed(row[e])) * load(x, source[e])


def new_memory() -> Index:
    """Of the rows that a table has, by their hash. A row that is forgotten is only stored again."""
    return np.zeros(1 << 16, np.uint32)


@leaf_kernel
def shared(table: Floats, memory: Index, rates: Lanes, count: int) -> int:
    """A row with these rates; or else `count`, where they are then stored. Row 0 is all 0."""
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
    """Also counts the transitions."""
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
