"""From a stored matrix to a stencil. The lattice may be a guess: it only arranges the states."""

from math import isqrt
from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Ints
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.sparse.stencils.building import Steps, build
from sparsenet.core.sparse.stencils.lines import Layout
from sparsenet.core.sparse.stencils.rows import SharedStencil, StencilRows, Unstored
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.graph.ordering import sampled_offsets

_SAMPLES = (256, 8192)  # the rows that are sampled: few to rule most strides out, then many
_MOST_OFFSETS = 128  # a chain whose transitions move the state's number in more ways has no lattice


class Grid(NamedTuple):
    """This rank's states, as sorted numbers in a box of this shape."""

    keys: Ints
    shape: tuple[int, ...]


def as_stencil(inflow: RowBlock, grid: Grid | None, least_width: float) -> Unstored | None:
    """The matrix as a stencil on the `grid`, which is guessed if it is None. None if the chain has
    no lattice, or no more than `least_width` states side by side. Collective."""
    grid = grid or _guess_grid(inflow)
    if not grid:
        return None
    keys, shape = grid

    def convert(part: Balance, own: slice) -> StencilRows | None:
        layout = Layout.across(part.comm, keys[own], shape, len(shape), least_width)
        return build(layout, Steps.none(layout), part.inflow) if layout else None

    rows = Balance(inflow, np.empty(inflow.owned))
    shares = [share for share in rows.in_threads(convert) if share]
    if not shares:
        return None
    stencil = SharedStencil(inflow.comm, shares) if len(shares) > 1 else shares[0]
    return stencil.beside(inflow)


def _guess_grid(rows: RowBlock) -> Grid | None:
    """The box through which the states seem to be numbered, or None.

    A divisor s of their number is taken for the stride of an axis if, among the transitions that
    add the same offset to a state's number, either all carry past a multiple of s or none do.
    """
    low = np.arange(2, isqrt(rows.size) + 1)
    low = low[rows.size % low == 0]
    strides = np.union1d(low, rows.size // low).tolist()
    for count in _SAMPLES:
        own = sampled_offsets(rows, -(-count // rows.comm.size))
        states, offsets = map(rows.comm.concatenate, own)
        distinct, kind = np.unique(offsets, return_inverse=True)
        if len(distinct) > _MOST_OFFSETS:
            return None
        carries = ((s, np.bincount(kind, states % s + offsets % s >= s)) for s in strides)
        strides = [s for s, carry in carries if not (carry % np.bincount(kind)).any()]
    nested = [1]
    for stride in (*strides, rows.size):
        if stride % nested[-1] == 0:
            nested.append(stride)
    shape = tuple(np.floor_divide(nested[1:], nested[:-1])[::-1].tolist())
    return Grid(rows.numbers, shape) if len(shape) > 1 else None
