"""Building a stencil, from steps that whole lines take together and from single transitions."""

from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Index, Ints, leaf_kernel, signed
from sparsenet.core.kernels.lanes import LANES, aligned, load, masked, splat, store
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.sparse.stencils.lines import Layout
from sparsenet.core.sparse.stencils.rows import StencilRows
from sparsenet.core.sparse.stencils.stencil import (
    Entries,
    Stencil,
    ghost_blocks,
    new_memory,
    shared,
)

_MOST_ENTRIES = 2**32 - 1  # that unsigned 32-bit offsets can count


class Steps(NamedTuple):
    """Transitions that the states of a line all take alike.

    The steps into line l are `first[l]:first[l + 1]`. Step s comes from the line `source[s]`, and
    adds `along[s]` to the coordinate n on the line. Its rate is `rate[s] * profiles[profile[s] +
    n]`. Only the states whose bit is set in `is_regular` take steps.
    """

    first: Ints
    source: Ints
    along: Ints
    rate: Floats
    profile: Ints
    profiles: Floats
    is_regular: Array

    @classmethod
    def none(cls, layout: Layout) -> "Steps":
        first = np.zeros(len(layout.lines.first), np.int64)
        empty = np.zeros(0, np.int64)
        return cls(first, empty, empty, np.zeros(0), empty, np.zeros(0), layout.present)


def build(layout: Layout, steps: Steps, inflow: RowBlock) -> StencilRows | None:
    """The stencil that is the sum of the steps and of the transitions in `inflow`. Collective.

    Returns None if too few of those transitions run side by side, as in a chain with no lattice.
    """
    comm = inflow.comm
    lines = layout.lines
    position, ghosts = _with_ghosts(layout, inflow)
    state = np.full(LANES * lines.blocks, inflow.owned, np.uint32)
    state[layout.position] = np.arange(inflow.owned, dtype=np.uint32)
    widest = int(np.diff(steps.first).max()) + LANES * int(np.diff(inflow.indptr).max()) + 2
    most = int((np.diff(steps.first) + 2) @ np.diff(lines.first)) + widest
    most += min(inflow.entries, inflow.entries // 3 + inflow.owned)
    start = np.zeros(lines.blocks + 1, np.uint32)
    source, row = np.empty((2, most), np.uint32)
    rows = (inflow.indptr, inflow.columns, inflow.values, position, state)
    seen = np.zeros(LANES * (lines.blocks + len(ghosts) + 1), np.uint32)
    scratch = (seen, aligned(widest), new_memory())
    table = aligned(1)
    done = np.array([0, 1, 1])  # the current line, the next block, and the table's next free row
    while done[1] < lines.blocks - 1 and start[done[1]] + widest <= min(most, _MOST_ENTRIES):
        old = table
        table = aligned(4 * int(done[2]) + widest + 2**16)
        table[: len(old)] = old
        _fill(lines.first, lines.origin, steps, rows, scratch, start, source, row, table, done)
    if comm.max(int(done[1] < lines.blocks - 1)):
        return None
    count = start[-2]
    start[-1] = count
    entries = Entries(start, source[:count], row[:count], table[: LANES * done[2]])
    stencil = Stencil.of(comm, lines, layout.present, entries, ghosts)
    return StencilRows(stencil, position, inflow.offsets, inflow.ghosts)


def _with_ghosts(layout: Layout, inflow: RowBlock) -> tuple[Index, Ints]:
    """The position in a vector of each local column, and the ghost blocks that this needs."""
    comm = inflow.comm
    blocks = layout.lines.blocks
    if comm.size == 1:
        return layout.position, inflow.ghosts
    first = LANES * comm.offsets(blocks)[comm.rank]
    foreign = inflow.with_ghosts(layout.position + first)[inflow.owned :].astype(np.int64)
    ghosts, place = ghost_blocks(foreign // LANES)
    places = LANES * (blocks + place) + foreign % LANES
    return np.append(layout.position, places.astype(np.uint32)), ghosts


@leaf_kernel
def bits_at(flags: Array, first: Ints, origin: Ints, line: int, n: int) -> int:
    """The bits of `flags` for a line's eight lanes from coordinate n on; 0 past the line's ends."""
    block = first[line] + (n >> 3) - origin[line]
    low = signed(flags[np.uint64(block)]) if first[line] <= block < first[line + 1] else 0
    high = signed(flags[np.uint64(block + 1)]) if first[line] <= block + 1 < first[line + 1] else 0
    return (low | high << LANES) >> (n & 7) & 255


@leaf_kernel
def _entry(source: Index, seen: Index, sums: Floats, head: int, end: int, at: int) -> int:
    """The index of the entry with its sources at `at`, in the block whose entries are `head:end`.

    If there is none, it is added at `end`. `seen[at]` is one more than the last such entry's index.
    """
    if seen[np.uint64(at)] <= head:
        source[np.uint64(end)] = at
        seen[np.uint64(at)] = end + 1
        store(sums, LANES * (end - head), splat(0.0))
    return signed(seen[np.uint64(at)]) - 1


@leaf_kernel
def _fill(
    first: Ints,
    origin: Ints,
    steps: Steps,
    rows: tuple[Index, Index, Floats, Index, Index],
    scratch: tuple[Index, Floats, Index],
    start: Index,
    source: Index,
    row: Index,
    table: Floats,
    done: Ints,
) -> None:
    """Write the blocks' entries from where `done` says, until the table or `source` is nearly full.

    A block's rates are added up in `sums`, and each entry's eight then become a row of the table.
    """
    indptr, columns, values, position, state = rows
    seen, sums, memory = scratch
    b = done[1]
    count = done[2]
    room = min(len(source), _MOST_ENTRIES) - len(sums) // LANES
    while b < first[-1] and LANES * count + len(sums) <= len(table) and start[b] <= room:
        head = signed(start[b])
        line = done[0] + (b == first[done[0] + 1])
        end = head
        for at in range(LANES * b - 1, LANES * b + 2, 2):
            end = 1 + _entry(source, seen, sums, head, end, at)
        for s in range(steps.first[line], steps.first[line + 1]):
            other = steps.source[s]
            n = LANES * (b - first[line] + origin[line]) - steps.along[s]
            bits = bits_at(steps.is_regular, first, origin, other, n)
            if bits:
                e = _entry(
                    source, seen, sums, head, end, LANES * (first[other] - origin[other]) + n
                )
                rates = splat(steps.rate[s]) * load(steps.profiles, steps.profile[s] + n)
                store(
                    sums, LANES * (e - head), load(sums, LANES * (e - head)) + masked(rates, bits)
                )
                end = max(end, e + 1)
        for lane in range(LANES):
            i = np.uint64(state[np.uint64(LANES * b + lane)])
            for k in range(indptr[i], indptr[min(i + np.uint64(1), np.uint64(len(indptr) - 1))]):
                e = _entry(source, seen, sums, head, end, signed(position[columns[k]]) - lane)
                sums[np.uint64(LANES * (e - head) + lane)] += values[k]
                end = max(end, e + 1)
        for e in range(head, end):
            row[e] = shared(table, memory, load(sums, LANES * (e - head)), count)
            count = max(count, row[e] + 1)
        start[b + 1] = end
        b = b + 1
        done[0] = line
        done[1] = b
        done[2] = count
