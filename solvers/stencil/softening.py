"""Removing from a lumped chain the diffusion that lumping has added.

Of the unit steps along a halved axis, half stay in their cell and half go two units. That keeps the
drift and doubles the variance, so the lumped chain evens out a smooth error twice as fast as the
true one, and corrects only half of it.

Flux that runs both ways between two cells can be removed with no change in the balance of either.
So half of the flux that crosses each face is removed, as far as it runs both ways. The solution
stays a fixed point, and every rate positive.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, Ints, Mask, inline, leaf_kernel, signed
from sparsenet.core.kernels.lanes import LANES, Lanes, down1, lesser, load, splat, store, up1
from sparsenet.core.sparse.stencils.lines import Lines
from sparsenet.core.sparse.stencils.stencil import Stencil

# The most that is removed, as a share of the lesser flux between two cells, so that they stay
# joined.
_MOST_TAKEN = 0.9
# The same where the states or a rank end and leave a cell thin: lumping has added less there.
_MOST_TAKEN_THIN = 0.5
_FAR = -(2**40)  # stands for the coordinates of a ghost, so that it is no block's neighbour


class Faces(NamedTuple):
    """Where the blocks of a coarse stencil lie, so that those that share a face can be found.

    number: each block's number in the lattice.
    stride: what a step along each halved axis adds to that number.
    place:  each block's coordinate along each such axis. Last is that of its first lane along the
            lines.
    most:   the share of the flux through its faces, along each of those axes, that may be removed.
    """

    number: Ints
    stride: Ints
    place: Ints
    most: Floats
    is_line_halved: bool

    @classmethod
    def of(cls, fine: Lines, coarse: Stencil, halvings: Ints, first_parents: Index) -> "Faces":
        """The faces of the coarse stencil. `first_parents` has a coarse block of each `fine` line.
        Collective."""
        lines = coarse.lines
        axes = np.flatnonzero(halvings[:-1])
        counts = np.diff(lines.first)
        length = coarse.comm.max(int((lines.origin + counts).max()))
        along = np.repeat(lines.origin - lines.first[:-1], counts) + np.arange(1, lines.blocks - 1)
        table = np.full((len(axes) + 2, len(coarse.exit.row)), _FAR)
        own = table[:, 1 : lines.blocks - 1]
        own[0] = np.repeat(lines.keys * length, counts) + along
        own[-1] = LANES * along
        own[1:-1] = np.repeat(lines.coordinates()[axes], counts, axis=1)
        stride = np.array([length * prod(lines.shape[axis + 1 :]) for axis in axes], np.int64)
        parents = np.searchsorted(lines.first, first_parents, "right") - 1
        most = np.where(_is_thick(fine.coordinates()[axes], parents), _MOST_TAKEN, _MOST_TAKEN_THIN)
        most = np.pad(np.repeat(most, counts, axis=1), ((0, 0), (1, 1)))
        return cls(table[0], stride, table[1:], most, bool(halvings[-1]))


def _is_thick(coordinates: Ints, parents: Ints) -> Mask:
    """For each halved axis and coarse line, whether its fine lines make a box that is two wide
    along that axis. A last row says whether they make a box at all."""
    members = np.bincount(parents)
    odd = np.array([np.bincount(parents, own & 1) for own in coordinates]).reshape(-1, len(members))
    is_double = (odd > 0) & (odd < members)
    is_box = members == 2 ** is_double.sum(axis=0)
    return np.vstack([is_double & is_box, is_box])


class Seam(NamedTuple):
    """The faces between this rank's blocks and those of other ranks.

    block, ghost: the two sides of each face.
    entry: the entry from the ghost into the block.
    crossing: the entries from any ghosts into those blocks. Each block's begin at its `first`.
    most: the share of the flux through each face that may be removed.
    """

    block: Ints
    ghost: Ints
    entry: Ints
    crossing: Ints
    first: Ints
    most: Floats

    @classmethod
    def of(cls, coarse: Stencil, faces: Faces) -> "Seam":
        """Find the faces. A block gets one at most, and only if the other block chooses the same.
        Collective."""
        start, source, _, _ = coarse.entries
        blocks = len(coarse.present)
        foreign = np.flatnonzero(source >= coarse.owned)
        target = np.searchsorted(start, foreign.astype(np.uint32), "right") - 1
        near = source[foreign] // LANES
        number = coarse.of_ghosts(faces.number[:blocks])
        is_face = np.isin(np.abs(number[near] - number[target]), faces.stride)
        (chosen,) = np.nonzero(is_face & (source[foreign] % LANES == 0))
        chosen = chosen[np.diff(target[chosen], prepend=-1) > 0]
        partner = np.full(blocks, -1)
        partner[target[chosen]] = coarse.ghosts[near[chosen] - blocks]
        own = coarse.comm.offsets(blocks)[coarse.comm.rank] + target[chosen]
        chosen = chosen[coarse.of_ghosts(partner)[near[chosen]] == own]
        block = target[chosen]
        is_crossing = np.isin(target, block)
        first = np.searchsorted(target[is_crossing], block)
        apart = np.abs(number[near[chosen]] - number[block])
        most = faces.most[np.searchsorted(-faces.stride, -apart), block, None]
        return cls(block, near[chosen], foreign[chosen], foreign[is_crossing], first, most)

    def soften(self, coarse: Stencil, room: Floats) -> None:
        """Remove the excess flux through these faces. Each side knows only its inflow, so it says
        in the work vector `room` what it could spare, and both remove the lesser. Collective."""
        flux = coarse.entries.table.reshape(-1, LANES)
        exit = coarse.exit.table.reshape(-1, LANES)
        spare = room.reshape(-1, LANES)
        crossing = np.add.reduceat(flux[self.crossing], self.first)
        own = np.minimum(crossing / 2, self.most * flux[self.entry])
        spare[self.block] = own
        coarse.update(room)
        excess = np.minimum(own, spare[self.ghost])
        flux[self.entry] -= excess
        exit[self.block] -= excess


@inline
def _take(values: Floats, at: int, amount: Lanes) -> None:
    store(values, at, load(values, at) - amount)


@inline
def _excess(crossing: Lanes, forth: Lanes, back: Lanes, most: float) -> Lanes:
    """The flux to remove from each direction of a face: a quarter of all that is `crossing` it both
    ways, but at most the share `most` of the lesser of `forth` and `back`."""
    return lesser(splat(0.25) * crossing, splat(most) * lesser(forth, back))


@leaf_kernel
def soften(
    start: Index,
    source: Index,
    table: Floats,
    exit: Floats,
    number: Ints,
    stride: Ints,
    place: Ints,
    most: Floats,
    is_line_halved: bool,
) -> None:
    """Remove the excess flux through the faces within this rank, from the `table` and from `exit`.

    Each block does the face below it along each halved axis, and then those between its lanes. The
    faces between ranks are left to the `Seam`.
    """
    zero = splat(0.0)
    last_down = zero
    last_back = zero
    for b in range(1, len(start) - 2):
        first = signed(start[b])
        stop = signed(start[b + 1])
        for axis in range(len(stride)):
            crossing = zero
            forth = -1
            back = -1
            for e in range(first + 2, stop):
                near = np.uint64(source[e] + LANES // 2 >> 3)
                if place[axis, near] == place[axis, b] - 1:
                    crossing = crossing + load(table, LANES * e)
                    if number[near] == number[b] - stride[axis] and not source[e] & 7:
                        forth = e
            if forth < 0:
                continue
            below = source[forth] >> 3
            for e in range(signed(start[below]) + 2, signed(start[below + 1])):
                if place[axis, np.uint64(source[e] + LANES // 2 >> 3)] == place[axis, b]:
                    crossing = crossing + load(table, LANES * e)
                    back = e if source[e] == LANES * b else back
            if back >= 0:
                there = load(table, LANES * forth)
                again = load(table, LANES * back)
                excess = _excess(crossing, there, again, min(most[axis, b], most[axis, below]))
                _take(table, LANES * forth, excess)
                _take(table, LANES * back, excess)
                _take(exit, LANES * b, excess)
                _take(exit, LANES * below, excess)
        if not is_line_halved:
            continue
        rising = load(table, LANES * first)
        falling = load(table, LANES * (first + 1))
        up = rising
        down = falling
        for e in range(first + 2, stop):
            near = source[e] + LANES // 2 >> 3
            step = place[-1, b] - place[-1, np.uint64(near)] - (source[e] - LANES * near)
            if step == 1:
                up = up + load(table, LANES * e)
            elif step == -1:
                down = down + load(table, LANES * e)
        excess = _excess(up + up1(last_down, down), rising, up1(last_back, falling), most[-1, b])
        _take(table, LANES * first, excess)
        _take(table, LANES * (first + 1), down1(excess, zero))
        _take(exit, LANES * b, excess + down1(excess, zero))
        if b > 1:  # the first face is shared with the last lane of the block before
            _take(table, LANES * (signed(start[b - 1]) + 1), down1(zero, excess))
            _take(exit, LANES * (b - 1), down1(zero, excess))
        last_down = down
        last_back = falling
