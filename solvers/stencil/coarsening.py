"""Coarse stencils, whose states are cells of the lattice with some coordinates halved."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Index, Ints, leaf_kernel, signed
from sparsenet.core.kernels.lanes import LANES, above, aligned, load, splat
from sparsenet.core.sparse.rows import ranked
from sparsenet.core.sparse.stencils.lines import Lines
from sparsenet.core.sparse.stencils.stencil import Diagonal, Entries, Stencil, ghost_blocks
from sparsenet.solvers.graph.contraction import list_members

_SAMPLE = 512  # blocks, on all ranks together, that show where the flux goes
_STRONG = 0.4  # an axis is halved if its flux is at least this share of the greatest
_MOST_AXES = 4  # that are halved at once
_EVENS = 0b01010101  # the bits of the even lanes


@dataclass(frozen=True, eq=False)
class Lumping:
    """How a stencil is lumped into a `coarse` one, which has a row of its own for each entry.

    half:   1 if pairs of lanes are joined, else 0.
    parent: lane k of block b goes to the coarse position `(parent[b] + k) >> half`.
    first, entry, lanes: coarse entry c sums the terms `first[c]:first[c + 1]`, each some `lanes` of
            a fine `entry`. The upper byte of `lanes` is for the upper half of the coarse block.
    """

    coarse: Stencil
    half: int
    parent: Index
    first: Index
    entry: Index
    lanes: Array


def halvings(stencil: Stencil, x: Floats, mass: Floats) -> Ints:
    """1 for each axis to halve, and 0 for the others. Collective.

    They are those with much flux between neighbours, as smoothing evens out the error along no
    others. If the sample shows no such flux, all are halved.
    """
    flux = _flux_by_axis(stencil, x, mass)
    chosen = flux >= _STRONG * flux.max() if np.isfinite(flux).all() else np.ones(len(flux), bool)
    if flux.max() > 0:
        chosen[np.argsort(-flux)[_MOST_AXES:]] = False
    return chosen.astype(np.int64)


def _flux_by_axis(stencil: Stencil, x: Floats, mass: Floats) -> Floats:
    """An estimate of the flux between neighbours along each axis; the axis of the lines is last.

    Blocks are sampled in proportion to their probability: x, times `mass` unless that is empty.
    Collective.
    """
    lines = stencil.lines
    start, source, row, table = stencil.entries
    values = x[: stencil.owned].reshape(-1, LANES)
    unit = mass[: stencil.owned].reshape(-1, LANES) if len(mass) else np.ones((1, LANES))
    masses = np.einsum("bk,bk->b", values, unit)
    ends = np.cumsum(masses)
    sample = -(-_SAMPLE // stencil.comm.size)
    marks = (np.arange(sample) + 0.5) / sample * ends[-1]
    blocks, counts = np.unique(np.searchsorted(ends[:-1], marks), return_counts=True)
    sizes = np.minimum((start[blocks + 1] - start[blocks]).astype(np.int64), 64)
    e = np.repeat(start[blocks] - sizes.cumsum() + sizes, sizes) + np.arange(sizes.sum())
    lanes = source[e, None] + np.arange(LANES)
    flux = table.reshape(-1, LANES)[row[e]] * x[lanes]
    flux *= np.repeat(counts * ends[-1] / np.maximum(masses[blocks], 1e-300), sizes)[:, None]
    # The lane with most flux shows which axes an entry moves along.
    lane = flux.argmax(axis=1)
    pairs = np.array([source[e] + lane, LANES * np.repeat(blocks, sizes) + lane])
    is_own = (pairs[0] < stencil.owned) & flux.any(axis=1)
    before, after = (_coordinates(lines, positions) for positions in pairs[:, is_own])
    return stencil.comm.sum((np.abs(before - after) == 1) @ flux.sum(axis=1)[is_own])


def _coordinates(lines: Lines, positions: Ints) -> Ints:
    """The lattice coordinates of these positions in a vector, one row for each axis."""
    line, block = lines.locate(positions // LANES)
    return np.vstack([lines.coordinates(line), LANES * block + positions % LANES])


def coarsen(fine: Stencil, halvings: Ints) -> Lumping:
    """The pattern of the coarse stencil, and how to lump into it. The axes with a 1 in `halvings`
    are halved; the last is that of the lines. Collective."""
    half = int(halvings[-1])
    start, source, row, table = fine.entries
    lines, parent = _coarse_lines(fine.lines, halvings[:-1], half)
    parent, ghosts = _with_ghosts(fine, parent, lines.blocks, half)
    members = np.empty(fine.lines.blocks, np.uint32)
    firsts = list_members(parent[: len(members)] >> np.uint32(3 + half), lines.blocks, members)
    room = (2 + 2 * half) * len(source)
    width = lines.blocks + len(ghosts) + 1
    ends = np.zeros(lines.blocks + 1, np.uint32)
    present = np.zeros(lines.blocks, np.uint8)
    sources, first, entry = (np.empty(room + 2 * lines.blocks, np.uint32) for _ in range(3))
    lanes = np.empty(room, np.uint16)
    widest = int(np.diff(firsts).max()) * int(np.diff(start).max())
    scratch = (np.zeros(LANES * width, np.uint32), np.empty((min(4 * widest, room), 3), np.uint32))
    groups = (fine.present, parent, firsts, members)
    terms = (first, entry, lanes)
    _pattern(start, source, row, table, groups, half, scratch, ends, sources, present, terms)
    count = int(ends[-1])
    rates = Entries(ends, sources[:count], np.arange(count, dtype=np.uint32), aligned(count))
    coarse = Stencil(fine.comm, lines, present, rates, ghosts, Diagonal.of_zeros(width))
    return Lumping(coarse, half, parent, first[: count + 1], entry, lanes)


def _coarse_lines(lines: Lines, halvings: Ints, half: int) -> tuple[Lines, Index]:
    """The lines of the coarse lattice, and the `Lumping.parent` of each local block."""
    shape = tuple((-(-np.array(lines.shape) >> halvings)).tolist())
    keys, group = ranked(
        np.ravel_multi_index(tuple(lines.coordinates() >> halvings[:, None]), shape)
    )
    counts = np.diff(lines.first)
    low = np.full(len(keys), 2**62)
    high = np.zeros(len(keys), np.int64)
    np.minimum.at(low, group, lines.origin >> half)
    np.maximum.at(high, group, lines.origin + counts - 1 >> half)
    coarse = Lines.spanning(shape, keys, low, high)
    shift = ((coarse.first[:-1] - low)[group] << half) + lines.origin - lines.first[:-1]
    parent = LANES * (np.repeat(shift, counts) + np.arange(1, lines.blocks - 1))
    return coarse, np.pad(parent, 1).astype(np.uint32)


def _with_ghosts(fine: Stencil, parent: Index, blocks: int, half: int) -> tuple[Index, Ints]:
    """The parents of all the blocks of a vector, and the coarse ghosts."""
    comm = fine.comm
    ghosts = fine.ghosts
    span = LANES << half
    if comm.size > 1:
        foreign = fine.of_ghosts(parent + span * comm.offsets(blocks)[comm.rank])[len(parent) :]
        ghosts, place = ghost_blocks(foreign // span)
        parent = np.append(parent, span * (blocks + place) + foreign % span)
    return np.append(parent, 0).astype(np.uint32), ghosts


@leaf_kernel
def _pattern(
    start: Index,
    source: Index,
    row: Index,
    table: Floats,
    groups: tuple[Array, Index, Index, Index],
    half: int,
    scratch: tuple[Index, Index],
    ends: Index,
    sources: Index,
    coarse_present: Array,
    terms: tuple[Index, Index, Array],
) -> None:
    """Fill in the entries of the coarse stencil, and the `terms` of `Lumping` that each one sums.

    `seen[p]` is one past the last coarse entry from position p. The terms of a coarse block are
    `found` in the order of the fine entries, and then sorted by counting.
    """
    present, parent, firsts, members = groups
    seen, found = scratch
    first, entry, lanes = terms
    size = 0
    done = 0
    for block in range(1, len(ends) - 2):
        head = size
        count = 0
        at = LANES * block
        # A block's first two entries always come from the positions before and after it.
        for place in (at - 1, at + 1):
            sources[size] = place
            first[size] = 0
            seen[place] = size + 1
            size = size + 1
        for k in range(firsts[block], firsts[block + 1]):
            b = members[k]
            side = (parent[b] >> 3) & half
            for lane in range(LANES):
                coarse_present[block] |= (present[b] >> lane & 1) << (LANES * side + lane >> half)
            for e in range(start[b], start[b + 1]):
                left = above(load(table, LANES * signed(row[e])), splat(0.0))
                skew = signed(source[e] & 7)
                near = source[e] >> 3
                while left:
                    # The lanes from one block, or from two that follow each other on a line
                    is_joined = parent[near + 1] == parent[near] + LANES
                    bits = left if is_joined else left & 255 >> skew
                    origin = signed(parent[near]) + skew
                    if not bits:
                        bits = left
                        origin = signed(parent[near + 1]) + skew - LANES
                    odd = 0
                    if half & origin:  # the even and the odd lanes have different sources
                        odd = not bits & _EVENS
                        bits &= _EVENS << odd
                    left = left & ~bits
                    place = (origin + odd >> half) - 4 * side
                    if place == at:
                        continue
                    if seen[place] <= head:
                        sources[size] = place
                        first[size] = 0
                        seen[place] = size + 1
                        size = size + 1
                    c = seen[place] - 1
                    found[count, 0] = c
                    found[count, 1] = e
                    found[count, 2] = bits << LANES * side
                    first[c] = first[c] + 1
                    count = count + 1
        for c in range(head, size):
            done = done + first[c]
            first[c] = done
        for k in range(count):
            c = found[k, 0]
            first[c] -= 1
            entry[first[c]] = found[k, 1]
            lanes[first[c]] = found[k, 2]
        ends[block + 1] = size
    ends[-1] = size
    first[size] = done
