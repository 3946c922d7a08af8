"""Renumbering a chain whose neighbouring states lie far apart, before it is shared out."""

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core import progress
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.solvers.graph.contraction import Relabelling, coin_flips

_FEW_GHOSTS = 2000  # so few, on all ranks together, are never worth a new order
_SAMPLE = 4096  # rows that are sampled to judge an order
# An order is scattered if this share of the transitions span over a quarter of the states. In a
# random order 9/16 do.
_SCATTERED = 0.35


@dataclass(frozen=True, eq=False)
class Order:
    """A renumbering of the states, or with None the identity. Its methods move this rank's part of
    a vector to the new order and back, and are collective."""

    relabelling: Relabelling | None

    def forward(self, values: Array) -> Array:
        if self.relabelling is None:
            return values
        places, arrived = self.relabelling.deliver(values)
        moved = np.empty_like(arrived)
        moved[places] = arrived
        return moved

    def back(self, values: Array) -> Array:
        return values if self.relabelling is None else self.relabelling.pull(values)


def improved(rates: RowBlock) -> tuple[Order, RowBlock]:
    """The chain in a better order, if its own is scattered. Collective."""
    return _reordered(rates, rates.size >= GATHER_BELOW and _is_scattered(rates))


def with_few_ghosts(rates: RowBlock) -> tuple[Order, RowBlock]:
    """The chain in a better order, if the ranks have more ghosts than slices of a cubic lattice
    would. Collective."""
    usual = rates.comm.size * rates.size ** (2 / 3)
    return _reordered(rates, rates.comm.sum(len(rates.ghosts)) > max(usual, _FEW_GHOSTS))


def _reordered(rates: RowBlock, is_worth_it: bool) -> tuple[Order, RowBlock]:
    if not is_worth_it:
        return Order(None), rates
    relabelling = _local_order(rates)
    return Order(relabelling), relabelling.matrix(rates.values)


def sampled_offsets(rows: RowBlock, count: int) -> tuple[Ints, Ints]:
    """The row i and the offset j - i of the entries (i, j) in `count` random local rows, up to 64
    from each."""
    own = np.random.default_rng(0).integers(max(rows.owned, 1), size=min(count, rows.owned))
    sizes = np.minimum(rows.indptr[own + 1] - rows.indptr[own], 64).astype(np.int64)
    entries = np.arange(sizes.sum()) + np.repeat(rows.indptr[own] - sizes.cumsum() + sizes, sizes)
    columns = rows.columns[entries].astype(np.int64)
    is_foreign = columns >= rows.owned
    states = np.repeat(own, sizes)
    columns[is_foreign] = rows.ghosts[columns[is_foreign] - rows.owned] - rows.first
    return states + rows.first, columns - states


def _is_scattered(rates: RowBlock) -> bool:
    """Whether many transitions join states whose numbers are far apart, judged by a sample."""
    offsets = sampled_offsets(rates, _SAMPLE)[1]
    far = int((4 * np.abs(offsets) > rates.size).sum())
    return bool(rates.comm.sum(far) > _SCATTERED * rates.comm.sum(len(offsets)))


def _local_order(rates: RowBlock) -> Relabelling:
    """An order in which neighbours are close, so that few transitions join two ranks. Collective.

    No rank sees the whole chain: its states are joined across the ranks, in a few rounds, until the
    graph is small, and that is cut along its reverse Cuthill-McKee order. Each rank then puts its
    own states in such an order.
    """
    progress.report(f"reordering {rates.size:,} states")
    comm = rates.comm
    if comm.size == 1:
        return Relabelling(rates, np.argsort(_cuthill_mckee(rates)), rates.offsets)
    dealt = Relabelling.to_ranks(rates, _partition(_links(rates), np.ones(rates.owned)))
    moved = dealt.matrix(rates.values)
    return replace(dealt, target=dealt.pull(moved.first + np.argsort(_cuthill_mckee(moved))))


def _links(rates: RowBlock) -> RowBlock:
    """The undirected graph of the chain: each transition adds 1 to its entry and the transposed
    one."""
    ones = replace(rates, values=np.ones(len(rates.values)))
    return RowBlock.from_scipy(ones.to_scipy() + ones.transpose().to_scipy(), rates.comm)


def _partition(links: RowBlock, weights: Floats) -> Ints:
    """A rank for each node, such that the ranks have about equal weights and few links between
    them. A large graph is contracted, and partitioned recursively."""
    comm = links.comm
    is_linked = np.diff(links.indptr) > 0
    if comm.sum(int(is_linked.sum())) < GATHER_BELOW:
        parts = np.full(links.owned, comm.rank)  # a whole component stays where it is
        small = links.restrict(is_linked).gather()
        if small.size:
            order = _cuthill_mckee(small)
            ends = np.cumsum(comm.concatenate(weights[is_linked])[order])
            ranks = ((ends - 0.5) * comm.size / ends[-1]).astype(np.int64)[np.argsort(order)]
            first = comm.offsets(int(is_linked.sum()))[comm.rank]
            parts[is_linked] = ranks[first : first + is_linked.sum()]
        return parts
    heads = coin_flips(links)
    rows = links.entry_rows()
    # The most closely linked neighbour for its weight, which keeps the nodes round and even.
    merit = links.values * ~heads[links.columns] / links.with_ghosts(weights)[links.columns]
    best = np.zeros(links.owned)
    partner = np.zeros(links.owned, np.int64)
    np.maximum.at(best, rows, merit)
    chosen = merit == best[rows]
    partner[rows[chosen]] = links.columns[chosen]
    stars = Relabelling.stars(links, partner, heads[: links.owned] & (best > 0))
    return stars.pull(_partition(stars.matrix(links.values), stars.push(weights)))


def _cuthill_mckee(rows: RowBlock) -> Ints:
    """The reverse Cuthill-McKee order of this rank's own states, by the entries among them."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    own = rows.to_scipy()[:, rows.first : rows.first + rows.owned]
    own.sum_duplicates()
    return reverse_cuthill_mckee(own).astype(np.int64) if rows.owned else np.empty(0, np.int64)
