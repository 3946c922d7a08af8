"""Block Gauss-Seidel along a one-way flow, for a chain that only long jumps send back upstream.

Events that move a whole queue at once lead from many states to a few. Without them, such a chain
may fall apart into birth-and-death lines with no way back from one to the other. A sweep that
solves each line exactly, in the order of the flow, then follows the chain from one jump to the
next, and needs no coarse level.

Ranks take whole lines, in the order of the flow, and sweep in turn. All else they do side by side.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, Ints, leaf_kernel, prefetch
from sparsenet.core.kernels.lanes import LANES, aligned
from sparsenet.core.sparse.rows import RowBlock, ranked
from sparsenet.solvers.balance import FLOOR
from sparsenet.solvers.graph.contraction import (
    Relabelling,
    fetch_ahead,
    list_members,
    number_ghosts,
)
from sparsenet.solvers.multilevel.cycle import CycleOptions
from sparsenet.solvers.multilevel.hierarchy import LazyVector

_MANY = 64  # a state with so many sources is a hub, and the transitions into it count as jumps
_SAMPLE = 20_000  # jumps that are sampled to find their typical rate
_ONE = np.uint32(1)


class Downwind:
    """The sweeps, as a `Hierarchy` of one level. Every method is collective.

    Its vectors have the states in the `order` of the sweep, in which line k is
    `first[k]:first[k + 1]`. On several ranks, a `move` first brings each line whole to one rank.

    The matrix is split into the `bands` within the lines, which are factored, and the `others`. Of
    those, `skipping_entries` join states of one line that are not neighbours.
    """

    strategies = ((CycleOptions(0.0, True, np.inf), 6),)
    is_lean = True
    steps = 1

    def __init__(self, inflow: RowBlock, line: Index, move: Relabelling | None = None) -> None:
        size = inflow.owned
        self.owned = size
        self.comm = inflow.comm
        self.move = move
        self.width = inflow.width
        self.order = np.empty(size, np.uint32)
        place = np.empty(self.width, np.uint32)
        self.first = list_members(line, int(line.max(initial=0)) + 1, self.order)
        place[self.order] = np.arange(size, dtype=np.uint32)
        _, ghosts = number_ghosts(inflow, place, size)
        self.halo = self.comm.halo(size, ghosts)
        self.others = (np.zeros(size + 1, np.uint32), np.empty_like(inflow.columns))
        self.rates = np.empty_like(inflow.values)
        leaving = np.zeros(inflow.width)
        self.bands = (np.zeros(size), np.zeros(size), leaving[:size])
        split = (*self.others, self.rates, *self.bands[:2], leaving)
        rows = (inflow.indptr, inflow.columns, inflow.values, self.order, place, self.first)
        self.skipping_entries = self.comm.sum(_split(*rows, *split))
        self.halo.accumulate(leaving)
        _factor(*self.bands)
        self.room = np.empty(np.diff(self.first).max())

    @classmethod
    def of(cls, inflow: RowBlock) -> Downwind | None:
        """The sweeps for this chain; or None unless it has a jump for every four states, and the
        transitions that are faster than the jumps form birth-and-death lines, with few
        exceptions."""
        comm = inflow.comm
        counts = np.diff(inflow.indptr)
        is_hub = counts >= _MANY
        jumps = comm.sum(int(counts[is_hub].sum()))
        if inflow.size > 4 * jumps:
            return None
        sample = inflow.values[np.repeat(is_hub, counts)][:: 1 + jumps // _SAMPLE]
        kept = _faster_than(inflow, 1.01 * float(np.quantile(comm.concatenate(sample), 0.9)))
        line = _components(kept)
        if comm.size == 1:
            found = cls(inflow, line) if line.any() else None
        else:
            found = cls._across_ranks(inflow, kept, line)
        return found if found and 100 * found.skipping_entries < inflow.size else None

    @classmethod
    def _across_ranks(cls, inflow: RowBlock, kept: RowBlock, piece: Index) -> Downwind | None:
        """Join the ranks' pieces of the lines, and move each line to one rank.

        None if the pieces are too many for every rank to hold their graph, or if a line is too long
        for the states to be shared out evenly.
        """
        comm = inflow.comm
        sizes = np.bincount(piece)
        offsets = comm.offsets(len(sizes))
        if 8 * offsets[-1] * comm.size > inflow.size:
            return None
        links = _links(kept, inflow.with_ghosts(piece + offsets[comm.rank]), offsets).gather()
        line_of = _components(links)
        lengths = np.bincount(line_of, comm.concatenate(sizes)).astype(np.int64)
        if lengths.max() * comm.size > inflow.size:
            return None
        line = line_of[offsets[comm.rank] :][piece]
        rank = (lengths.cumsum() - lengths) * comm.size // inflow.size
        move = Relabelling.to_ranks(inflow, rank[line])
        (line,) = comm.send(rank[line], line)
        return cls(move.permuted(), line, move)

    def vector_of(self, x: Floats) -> Floats:
        vector = aligned(self.width // LANES + 1)
        vector[: self.owned] = (self.move.push(x) if self.move else x)[self.order]
        return vector

    def states_of(self, vector: Floats) -> Floats:
        x = np.empty(self.owned)
        x[self.order] = vector[: self.owned]
        return self.move.pull(x) if self.move else x

    def cycle(self, x: Floats, options: CycleOptions, spare: LazyVector) -> None:
        for turn in range(self.comm.size):
            self.halo.update(x[: self.width])
            if turn == self.comm.rank:
                _sweep(self.first, *self.others, self.rates, *self.bands, self.room, x)

    def cycle_linearly(self, x: Floats, spare: LazyVector) -> float:
        raise NotImplementedError("a cautious cycle is never linearized")

    def forget(self, below: int) -> None:
        """Nothing depends on the iterate."""

    def has_new_valley(self, x: LazyVector) -> bool:
        return False


def _faster_than(inflow: RowBlock, least: float) -> RowBlock:
    """The pattern of the transitions whose rates are over `least`. Its values are meaningless."""
    is_kept = inflow.values > least
    rows = np.searchsorted(inflow.indptr, np.flatnonzero(~is_kept).astype(np.uint32), "right")
    dropped = np.bincount(rows, minlength=inflow.owned + 1).cumsum().astype(np.uint32)
    columns = inflow.columns[is_kept]
    values = inflow.values[: len(columns)]
    return replace(inflow, indptr=inflow.indptr - dropped, columns=columns, values=values)


def _components(rows: RowBlock) -> Index:
    """The strongly connected component of each state, by the entries within this rank.

    SciPy numbers a component after all that its rows refer to, which is the order of the flow. Were
    that to change, the sweeps would stall, and give no wrong answer.
    """
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    indptr = np.pad(rows.indptr, (0, len(rows.ghosts)), "edge").view(np.int32)
    graph = sp.csr_array((rows.values, rows.columns.view(np.int32), indptr), (rows.width,) * 2)
    label = connected_components(graph, connection="strong")[1][: rows.owned]
    return (ranked(label)[1] if len(rows.ghosts) else label).astype(np.uint32)


def _links(rows: RowBlock, piece: Floats, offsets: Ints) -> RowBlock:
    """The graph of the pieces, which are numbered through the ranks by the `offsets`. No piece
    leaves its rank, so this spares the sorting and sending of `Relabelling.matrix`."""
    first, stop = offsets[rows.comm.rank :][:2].tolist()
    label = piece.astype(np.uint32)
    source = label[rows.columns]
    target = np.repeat(label[: rows.owned], np.diff(rows.indptr))
    apart = np.flatnonzero(source != target)
    entries = (
        target[apart].astype(np.int64) - first,
        source[apart].astype(np.int64),
        np.ones(len(apart)),
    )
    return RowBlock.from_entries(rows.comm, stop - first, *entries)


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
    """Split the rates into each state, in the order of the sweep.

    `rising` gets the rate from the state before it on its line, and `falling` that from the state
    after. The rest become the CSR rows (`ends`, `others`, `rates`), and are summed by source in
    `leaving`. Returns how many of the rest lie within a line.
    """
    count = 0
    skipping_entries = 0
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
                    others[count] = j
                    rates[count] = values[e]
                    count += 1
                    leaving[j] += values[e]
                    skipping_entries += is_within  # avoids a branch
            ends[at + 1] = count
    return skipping_entries


@leaf_kernel
def _factor(rising: Floats, falling: Floats, time: Floats) -> None:
    """Factor the tridiagonal systems: turn `time` from the rates of leaving the line into the
    inverse pivots.

    As in GTH, each pivot is a sum: of the rate up the line, and the rate of leaving the line from
    here, or from below without coming back.
    """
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
    """Solve each line in turn for its inflow from the others, by substitution up the line and back.
    `line` is a work array."""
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
            last = line[np.uint32(j - first[k])] + falling[j] * time[j] * last
            x[j] = last
