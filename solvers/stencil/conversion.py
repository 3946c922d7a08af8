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

_SAMPLES = (256, 8192)  # rows for a first look, and for a second
_MOST_OFFSETS = 128


class Grid(NamedTuple):
    """This rank's states, as sorted numbers in a box of this shape."""

    keys: Ints
    shape: tuple[int, ...]


def as_stencil(inflow: RowBlock, grid: Grid | None, least_width: float) -> Unstored | None:
    """None if the chain has no lattice, or no more than `least_width` states side by side.
    Collective."""
    if not (grid := grid or _guessed(inflow)):
        return None
    keys, shape = grid

    def convert(part: Balance, own: slice) -> StencilRows | None:
        layout = Layout.across(part.comm, keys[own], shape, len(shape), least_width)
        return build(layout, Steps.none(layout), part.inflow) if layout else None

    rows = Balance(inflow, np.empty(inflow.owned))
    if not (shares := [share for share in rows.in_threads(convert) if share]):
        return None
    return (SharedStencil(inflow.comm, shares) if shares[1:] else shares[0]).beside(inflow)


def _guessed(rows: RowBlock) -> Grid | None:
    """For states that are numbered through a box. A divisor of their number is taken for a stride
    if the transitions that move the number equally far all carry into it, or none do."""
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
        nested += [stride] * (stride % nested[-1] == 0)
    shape = tuple(np.floor_divide(nested[1:], nested[:-1])[::-1].tolist())
    return Grid(rows.numbers, shape) if len(shape) > 1 else None
