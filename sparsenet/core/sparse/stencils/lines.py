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

# The states, and those side by side, from which a stencil beats a stored matrix and elimination.
LEAST_STATES = 20_000
LEAST_WIDTH = 70
_LONG = 128  # states, past which a longer line wastes no fewer lanes
_MOST_LANES = 2.5  # for each state


def thresholds(method: str) -> tuple[float, float]:
    """The least states and width of a stencil, if a stationary solve is to use this method."""
    return {"auto": (LEAST_STATES, LEAST_WIDTH), "stencil": (2, 0)}.get(method, (np.inf, 0))


@dataclass(frozen=True, eq=False)
class Lines:
    """keys:   each line's number in `shape`, the lattice without the lines' own axis.
    first:  its first block, and at the end the empty one.
    origin: the coordinate of its first lane, over eight.
    """

    shape: tuple[int, ...]
    keys: Ints
    first: Ints
    origin: Ints

    @classmethod
    def spanning(cls, shape: tuple[int, ...], keys: Ints, low: Ints, high: Ints) -> Lines:
        """From the least and the greatest coordinate of each line's blocks."""
        return cls(shape, keys, np.cumsum(np.append(1, high + 1 - low)), low)

    @property
    def blocks(self) -> int:
        return int(self.first[-1]) + 1

    def coordinates(self, lines: Ints | slice = slice(None)) -> Ints:
        """Axes x lines."""
        return np.array(np.unravel_index(self.keys[lines], self.shape))

    def longest_span(self, comm: Comm) -> int:
        """Of the states, along any axis. Collective."""
        along = LANES * np.array([self.origin.min(), (self.origin + np.diff(self.first)).max()])
        across = self.coordinates()
        low = np.append(across.min(axis=1), along[0])
        high = np.append(across.max(axis=1), along[1])
        return int((comm.max(high) - comm.min(low)).max())

    def locate(self, blocks: Ints) -> tuple[Ints, Ints]:
        """The line of each block, and its coordinate along that."""
        line = np.searchsorted(self.first, blocks, "right") - 1
        return line, blocks - self.first[line] + self.origin[line]


@dataclass(frozen=True, eq=False)
class Layout:
    """The `position` of each state in a vector, and a bit for each lane that has one."""

    lines: Lines
    axis: int
    position: Index
    present: Array

    @classmethod
    def across(
        cls, comm: Comm, keys: Ints, shape: tuple[int, ...], choices: int, least_width: float
    ) -> Layout | None:
        """Along the best of the first `choices` axes. None if that fails on any rank, or if there
        are no more than `least_width` states side by side. Collective."""
        layout = cls._along(keys, shape, _longest(shape[:choices], comm.size))
        if comm.max(int(layout is None)) or not layout:
            return None
        return (
            layout if comm.sum(len(keys)) > least_width * layout.lines.longest_span(comm) else None
        )

    @classmethod
    def _along(cls, keys: Ints, shape: tuple[int, ...], axis: int) -> Layout | None:
        """For sorted keys in a lattice of this shape; None if most lanes would be empty."""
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
    """The last one that is nearly as good as any, since its lines are nearest in memory. The ranks
    share the first."""
    lengths = np.minimum([sizes[0] / ranks, *sizes[1:]], _LONG)
    return int(np.flatnonzero(lengths >= 0.8 * lengths.max())[-1])


@kernel
def _lay_out(
    keys: Ints, stride: int, size: int, ends: Ints, found: Ints, position: Index, present: Array
) -> int:
    """Returns the number of lines, or -1 if there is no room. It takes one slab at a time: the
    states that agree before the axis. `ends` is -1 between slabs."""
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
