"""Where the states of a lattice lie in a stencil's vectors.

The states that differ in one chosen coordinate make a line, which is cut into blocks of eight at
the multiples of eight. The lines follow one another, with an empty block before and after them
all. A lane that has no state holds 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import numpy as np

from sparsenet.core.kernels.compiled import Array, Index, Ints, kernel
from sparsenet.core.kernels.lanes import LANES
from sparsenet.core.parallel.comm import Comm

# A stencil beats a stored matrix and elimination from this many states and this width. The width
# is the number of states divided by their longest span along any axis.
LEAST_STATES = 20_000
LEAST_WIDTH = 70
_LONG = 128  # lines with this many states waste so few lanes that longer ones are no better
_MOST_LANES = 2.5  # lanes for each state, past which a layout is too empty to use


def thresholds(method: str) -> tuple[float, float]:
    """The least number of states and the least width at which this method uses a stencil."""
    return {"auto": (LEAST_STATES, LEAST_WIDTH), "stencil": (2, 0)}.get(method, (np.inf, 0))


@dataclass(frozen=True, eq=False)
class Lines:
    """The lines of a lattice that hold states.

    shape:  the lattice's shape without the axis along which the lines run.
    keys:   each line's flat index in `shape`.
    first:  each line's first block, and then the empty block that follows them all.
    origin: the coordinate of each line's first lane, divided by eight.
    """

    shape: tuple[int, ...]
    keys: Ints
    first: Ints
    origin: Ints

    @classmethod
    def spanning(cls, shape: tuple[int, ...], keys: Ints, low: Ints, high: Ints) -> Lines:
        """The lines whose blocks have the coordinates from `low` to `high`, counted in blocks."""
        return cls(shape, keys, np.cumsum(np.append(1, high + 1 - low)), low)

    @property
    def blocks(self) -> int:
        return int(self.first[-1]) + 1

    def coordinates(self, lines: Ints | slice = slice(None)) -> Ints:
        """The lines' coordinates in `shape`, with a row for each axis."""
        return np.array(np.unravel_index(self.keys[lines], self.shape))

    def longest_span(self, comm: Comm) -> int:
        """The greatest extent of the lines along any axis, their own included. Collective."""
        along = LANES * np.array([self.origin.min(), (self.origin + np.diff(self.first)).max()])
        across = self.coordinates()
        low = np.append(across.min(axis=1), along[0])
        high = np.append(across.max(axis=1), along[1])
        return int((comm.max(high) - comm.min(low)).max())

    def locate(self, blocks: Ints) -> tuple[Ints, Ints]:
        """The line of each block, and its coordinate along that line, counted in blocks."""
        line = np.searchsorted(self.first, blocks, "right") - 1
        return line, blocks - self.first[line] + self.origin[line]


@dataclass(frozen=True, eq=False)
class Layout:
    """The lines along one `axis`, with the `position` of each state in a vector.

    `present` has a byte for each block, with a bit for each lane that holds a state.
    """

    lines: Lines
    axis: int
    position: Index
    present: Array

    @classmethod
    def across(
        cls, comm: Comm, keys: Ints, shape: tuple[int, ...], choices: int, least_width: float
    ) -> Layout | None:
        """The layout along the best of the first `choices` axes. Collective.

        Returns None if that fails on any rank, or if the width is no more than `least_width`.
        """
        layout = cls._along(keys, shape, _longest(shape[:choices], comm.size))
        if comm.max(int(layout is None)) or not layout:
            return None
        is_wide = comm.sum(len(keys)) > least_width * layout.lines.longest_span(comm)
        return layout if is_wide else None

    @classmethod
    def _along(cls, keys: Ints, shape: tuple[int, ...], axis: int) -> Layout | None:
        """The layout of sorted keys in a lattice of this shape; None if most lanes would
        be empty."""
        stride = prod(shape[axis + 1 :])
        most = int(_MOST_LANES * len(keys) / LANES)
        if not 0 < stride <= len(keys) or most * LANES > 2**31:
            return None
        found = np.empty((most, 3), np.int64)
        ends = np.full((stride, 2), -1)
        position = np.empty(len(keys), np.uint32)
        present = np.zeros(most + 2, np.uint8)
        count = _lay_out(keys, stride, shape[axis], ends, found, position, present)
        if count < 0:
            return None
        lines = Lines.spanning((*shape[:axis], *shape[axis + 1 :], 1), *found[:count].T.copy())
        return cls(lines, axis, position, present[: lines.blocks].copy())


def _longest(sizes: tuple[int, ...], ranks: int) -> int:
    """The last axis that is nearly as long as any, since a later axis's lines lie closer in memory.

    The first axis counts as shorter, because the ranks divide it among them.
    """
    lengths = np.minimum([sizes[0] / ranks, *sizes[1:]], _LONG)
    return int(np.flatnonzero(lengths >= 0.8 * lengths.max())[-1])


@kernel
def _lay_out(
    keys: Ints, stride: int, size: int, ends: Ints, found: Ints, position: Index, present: Array
) -> int:
    """Find the lines and each state's position. Returns the number of lines, or -1 if too many.

    It takes one slab at a time: the states that agree on the axes before the lines' own. `ends`
    collects the least and greatest coordinate on each of a slab's lines, and `found` gets each
    line's key and its first and last block.
    """
    count = 0
    block = 1
    stop = 0
    work = 0
    while stop < len(keys):
        slab = keys[stop] // (stride * size)
        start = stop
        base = slab * stride * size
        n = 0
        while stop < len(keys) and keys[stop] < base + stride * size:
            while keys[stop] >= base + (n + 1) * stride:
                n += 1
            rest = keys[stop] - base - n * stride
            ends[rest, 0] = n if ends[rest, 0] < 0 else ends[rest, 0]
            ends[rest, 1] = n
            position[stop] = n
            stop = stop + 1
        work += stride + n
        for rest in range(stride):
            low = ends[rest, 0] >> 3
            high = ends[rest, 1] >> 3
            if low < 0:
                continue
            if block + high - low > len(found) or work > 64 * len(keys):
                return -1
            found[count, 0] = slab * stride + rest
            found[count, 1] = low
            found[count, 2] = high
            ends[rest, 0] = -1
            ends[rest, 1] = LANES * (block - low)
            count = count + 1
            block = block + high + 1 - low
        for i in range(start, stop):
            at = ends[keys[i] - base - position[i] * stride, 1] + position[i]
            position[i] = at
            present[at >> 3] |= 1 << (at & 7)
    return count
