"""Work on many classes of states at once: sums by class, and moving each small class to one
rank."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask
from sparsenet.core.parallel.comm import SERIAL, Comm
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.solvers.graph.contraction import owners


def totals(comm: Comm, label: Ints, values: Floats) -> Floats:
    """For each state, the sum of the values of all states with its label. Collective."""
    return _by_label(comm, label, values, lambda place, x: np.bincount(place, x).astype(float))


def least_of(comm: Comm, label: Ints, values: Ints) -> Ints:
    """For each state, the least of the values of all states with its label. Collective."""

    def least(place: Ints, x: Ints) -> Ints:
        found = np.full(place.max(initial=-1) + 1, np.iinfo(np.int64).max)
        np.minimum.at(found, place, x)
        return found

    return _by_label(comm, label, values, least)


def _by_label(
    comm: Comm, label: Ints, values: Array, reduce: Callable[[Ints, Array], Array]
) -> Array:
    """For each state, `reduce(place, values)` over the states with its label. Each rank reduces its
    own, and the rank `label % size` combines the results."""
    labels, place = np.unique(label, return_inverse=True)
    found = reduce(place, values)
    if comm.size > 1:
        order = np.argsort(labels % comm.size, kind="stable")
        counts = np.bincount(labels % comm.size, minlength=comm.size)
        counts, asked, parts = comm.alltoall(counts, labels[order], found[order])
        same = np.unique(asked, return_inverse=True)[1]
        found[order] = comm.alltoall(counts, reduce(same, parts)[same])[1]
    return found[place]


def by_size(comm: Comm, label: Ints, keep: Mask) -> tuple[Ints, Mask]:
    """Split the kept classes into large and small. Collective.

    Returns the labels of the large ones, which stay spread over the ranks, and a mask of the states
    of the small ones. Classes of a single state are in neither.
    """
    size = totals(comm, label, np.ones(len(label)))
    is_large = keep & (size >= GATHER_BELOW)
    return np.unique(comm.concatenate(np.unique(label[is_large]))), keep & ~is_large & (size > 1)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The small classes that were moved to this rank, as one block diagonal matrix.

    whole:  the matrix that they were taken from.
    rows:   the blocks. Class k has the rows `cuts[k]:cuts[k + 1]`.
    states: the number in `whole` of each row.
    values: a number that came along with each row.
    """

    whole: RowBlock
    rows: RowBlock
    states: Ints
    cuts: Ints
    values: Floats

    @classmethod
    def of(cls, whole: RowBlock, label: Ints, keep: Mask, values: Floats) -> "Blocks":
        """Move each kept state, with its value and its entries within its class, to the rank `label
        % size`. Collective."""
        comm = whole.comm
        inner = whole.within(label)
        owner = label % comm.size
        rows = inner.entry_rows()
        states, labels, values = comm.send(
            owner[keep], whole.numbers[keep], label[keep], values[keep]
        )
        entries = (rows + whole.first, inner.global_columns(), inner.values)
        *ends, rates = comm.send(owner[rows][keep[rows]], *(part[keep[rows]] for part in entries))
        order = np.argsort(labels, kind="stable")  # the states arrive in order
        place = np.argsort(order)
        sources, targets = (place[np.searchsorted(states, end)] for end in ends)
        cuts = np.append(np.unique(labels[order], return_index=True)[1], len(states))
        block = RowBlock.from_entries(SERIAL, len(states), sources, targets, rates)
        return cls(whole, block, states[order], cuts, values[order])

    def block(self, k: int) -> tuple[RowBlock, Floats]:
        """The matrix and the values of one class."""
        first, stop = self.cuts[k : k + 2]
        indptr = self.rows.indptr[first : stop + 1].astype(np.int64)
        entries = slice(indptr[0], indptr[-1])
        parts = (indptr - indptr[0], self.rows.columns[entries] - first, self.rows.values[entries])
        return RowBlock.from_global(SERIAL, *parts), self.values[first:stop]

    def scatter(self, values: Floats, into: Floats) -> None:
        """Send a value for each of our states back to its own rank. Collective."""
        owner = owners(self.whole.offsets, self.states)
        states, values = self.whole.comm.send(owner, self.states, values)
        into[states - self.whole.first] = values
