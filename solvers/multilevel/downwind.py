"""Block Gauss-Seidel along a one-way flow, for a chain that only long jumps send back upstream.

Events that move a whole queue at once lead from many states to a few. Without them, such a chain
may fall apart into birth-and-death lines with no way back from one to the other. A sweep that
solves each line exactly, in the order of the flow, then follows the chain from one jump to the
next, and needs no coarse level.
"""

from __future__ import annotations

import numpy as np

from sparsenet.core.compiled import Array, Floats, Index, leaf_kernel, prefetch
from sparsenet.core.lanes import LANES, aligned
from sparsenet.core.rows import RowBlock
from sparsenet.solvers.balance import FLOOR
from sparsenet.solvers.graph.contraction import fetch_ahead, list_members
from sparsenet.solvers.multilevel.cycle import CycleOptions
from sparsenet.solvers.multilevel.hierarchy import Lazy

_MANY = 64  # transitions into a state, from which most of them are jumps
_ONE = np.uint32(1)


class Downwind:
    """A `Hierarchy` of one level, for one rank. Its vectors have the states in the `order` of the
    sweep, in which line k is `first[k]:first[k + 1]`."""

    strategies = ((CycleOptions(0.0, True, np.inf), 6),)
    is_lean, steps = True, 1

    def __init__(self, inflow: RowBlock, line: Index) -> None:
        self.owned = size = inflow.owned
        self.order, place = np.empty((2, size), np.uint32)
        self.first = list_members(line, int(line.max()) + 1, self.order)
        place[self.order] = np.arange(size, dtype=np.uint32)
        self.others = (np.zeros(size + 1, np.uint32), np.empty_like(inflow.columns))
        self.rates, self.bands = (
            np.empty_like(inflow.values),
            (np.zeros(size), np.zeros(size), np.zeros(size)),
        )
        rows = (inflow.indptr, inflow.columns, inflow.values)
        self.astray = _split(
            *rows, self.order, place, self.first, *self.others, self.rates, *self.bands
        )
        _factor(*self.bands)
        self.room = np.empty(np.diff(self.first).max())

    @classmethod
    def of(cls, inflow: RowBlock) -> Downwind | None:
        """None unless much of the chain can jump, and nearly all the rest is in such lines."""
        is_hub = (counts := np.diff(inflow.indptr)) >= _MANY
        if (
            inflow.comm.size > 1
            or not inflow.size <= 4 * counts[is_hub].sum()
            or inflow.entries >= 2**31
        ):
            return None
        jump_rate = np.quantile(inflow.values[np.repeat(is_hub, counts)][::16], 0.9)
        found = cls(inflow, _components(inflow, 1.01 * float(jump_rate)))
        return found if 100 * found.astray < inflow.size and len(found.first) > 2 else None

    def vector_of(self, x: Floats) -> Floats:
        vector = aligned(self.owned // LANES + 1)
        vector[: self.owned] = x[self.order]
        return vector

    def states_of(self, vector: Floats) -> Floats:
        (x := np.empty(self.owned))[self.order] = vector[: self.owned]
        return x

    def cycle(self, x: Floats, options: CycleOptions, spare: Lazy) -> None:
        _sweep(self.first, *self.others, self.rates, *self.bands, self.room, x)

    def cycle_linearly(self, x: Floats, spare: Lazy) -> float:
        raise NotImplementedError("a cautious cycle is never linearized")

    def forget(self, below: int) -> None:
        """Nothing depends on the iterate."""

    def has_new_valley(self, x: Lazy) -> bool:
        return False


def _components(inflow: RowBlock, least: float) -> Array:
    """By the transitions with more than the `least` rate. SciPy numbers a component after all
    that its rows refer to; were that to change, the sweeps would only stall."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    is_kept = inflow.values > least
    dropped = np.bincount(
        np.searchsorted(inflow.indptr, np.flatnonzero(~is_kept).astype(np.uint32), "right"),
        minlength=inflow.size + 1,
    )
    indptr = (inflow.indptr - dropped.cumsum()).astype(np.int32)
    columns = inflow.columns[is_kept].view(np.int32)
    graph = sp.csr_array((inflow.values[: len(columns)], columns, indptr), (inflow.size,) * 2)
    return connected_components(graph, connection="strong")[1].astype(np.uint32)


@leaf_kernel
def _split(
    indptr: Index,
    sources: Index,
    values: Floats,
    order: Index,
    place: Index,
    first: Index,
    ends: Index,
    others: Index,
    rates: Floats,
    rising: Floats,
    falling: Floats,
    leaving: Floats,
) -> int:
    """Into the rates from the neighbours on a line, before and after, and the `others`, whose sum
    from each state is `leaving`. Returns how many of those lie within a line."""
    count = astray = 0
    for k in range(len(first) - 1):
        for at in range(first[k], first[k + 1]):
            fetch_ahead(indptr, sources, order, at)
            fetch_ahead(indptr, values, order, at)
            for e in range(indptr[order[at]], indptr[order[at] + _ONE]):
                j = place[sources[e]]
                is_within = first[k] <= j < first[k + 1]
                if is_within and j + 1 == at:
                    rising[at] += values[e]
                elif is_within and j == at + 1:
                    falling[at] += values[e]
                else:
                    others[count], rates[count], count = j, values[e], count + 1
                    leaving[j] += values[e]
                    astray += is_within
            ends[at + 1] = count
    return astray


@leaf_kernel
def _factor(rising: Floats, falling: Floats, time: Floats) -> None:
    """Turn the rates of leaving the line into the inverse pivots. As in GTH, each is a sum: of
    the rate up the line, and that of leaving it from here or from below without coming back."""
    lost = 0.0
    for i in range(len(time)):
        out = time[i] + (falling[i - 1] * lost if i else 0.0)
        time[i] = 1 / (out + (rising[i + 1] if i + 1 < len(time) else 0.0))
        lost = out * time[i]


@leaf_kernel
def _sweep(
    first: Index,
    indptr: Index,
    sources: Index,
    rates: Floats,
    rising: Floats,
    falling: Floats,
    time: Floats,
    line: Floats,
    x: Floats,
) -> None:
    for k in range(len(first) - 1):
        last = 0.0
        for i in range(first[k], first[k + 1]):
            inflow = 0.0
            prefetch(rates, indptr[i] + 256)
            for e in range(indptr[i], indptr[i + _ONE]):
                inflow += rates[e] * x[sources[e]]
            last = max(inflow * time[i], FLOOR) + rising[i] * time[i] * last
            line[np.uint32(i - first[k])] = last
        for back in range(first[k + 1] - first[k]):
            j = np.uint32(first[k + 1] - 1 - back)
            x[j] = last = line[np.uint32(j - first[k])] + falling[j] * time[j] * last
