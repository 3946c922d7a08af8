"""Joining states into groups, within a rank or across ranks, and moving values between the two."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import (
    Array,
    Floats,
    Index,
    Ints,
    Mask,
    inline,
    kernel,
    prefetch,
)
from sparsenet.core.sparse.rows import RowBlock, ranked

_AHEAD = 24  # rows that are fetched before their turn
_ONE = np.uint32(1)


def owners(offsets: Ints, states: Ints) -> Ints:
    """The rank that holds each state, if rank r has those from `offsets[r]` on."""
    return np.searchsorted(offsets, states, "right") - 1


def number_ghosts(rows: RowBlock, group: Index, count: int) -> tuple[Ints, Ints]:
    """Extend a grouping of the local states, into `count` groups, to the ghosts. Collective.

    The ghosts' entries of `group` become local columns of the chain of groups. Returns that chain's
    offsets, and the global numbers of its ghosts.
    """
    comm = rows.comm
    offsets = comm.offsets(count)
    if comm.size == 1:
        return offsets, rows.ghosts
    numbers = rows.with_ghosts(group[: rows.owned] + offsets[comm.rank])[rows.owned :]
    ghosts, position = ranked(numbers.astype(np.int64))
    group[rows.owned :] = count + position
    return offsets, ghosts


@dataclass(frozen=True, eq=False)
class Relabelling:
    """Local state i of `old` becomes state `target[i]` of a chain that is split at `offsets`.

    Several states may become one. Every method is collective.
    """

    old: RowBlock
    target: Ints
    offsets: Ints

    @classmethod
    def stars(cls, rows: RowBlock, partner: Array, joins: Mask) -> "Relabelling":
        """Each state that `joins` is merged with its `partner`: a local column that joins no
        other."""
        offsets = rows.comm.offsets(int((~joins).sum()))
        number = rows.with_ghosts(offsets[rows.comm.rank] + np.cumsum(~joins) - 1)
        target = np.where(joins, number[partner], number[: rows.owned])
        return cls(rows, target.astype(np.int64), offsets)

    @classmethod
    def to_ranks(cls, rows: RowBlock, ranks: Ints) -> "Relabelling":
        """Each state moves to the rank that is given for it."""
        comm = rows.comm
        (arrived,) = comm.send(ranks, rows.numbers)
        offsets = comm.offsets(len(arrived))
        target = np.empty(rows.owned, np.int64)
        numbers = offsets[comm.rank] + np.arange(len(arrived))
        states, numbers = comm.send(owners(rows.offsets, arrived), arrived, numbers)
        target[states - rows.first] = numbers
        return cls(rows, target, offsets)

    def deliver(self, *arrays: Array) -> tuple[Array, ...]:
        """Send the values of each old state to the rank of its new one. Returns the local new state
        of each that arrives here, and then the arrays of their values."""
        return self._delivered(self.target, *arrays)

    def _delivered(self, target: Ints, *arrays: Array) -> tuple[Array, ...]:
        comm = self.old.comm
        target, *parts = comm.send(owners(self.offsets, target), target, *arrays)
        return target - self.offsets[comm.rank], *parts

    @property
    def owned(self) -> int:
        return int(np.diff(self.offsets)[self.old.comm.rank])

    def matrix(self, values: Floats) -> RowBlock:
        """The new chain, whose entries are sums of these values of the old one's."""
        old = self.old
        rows = self.target[self.old.entry_rows()]
        columns = old.with_ghosts(self.target)[old.columns].astype(np.int64)
        apart = rows != columns
        entries = self._delivered(rows[apart], columns[apart], values[apart])
        return RowBlock.from_entries(old.comm, self.owned, *entries)

    def permuted(self) -> RowBlock:
        """`matrix` of the old values, for a relabelling by `to_ranks`. It needs no sorting, as the
        rows arrive whole and in order."""
        old = self.old
        comm = self.old.comm
        ranks = owners(self.offsets, self.target)
        counts = np.diff(old.indptr)
        kind = np.uint32 if old.size < 2**32 else np.int64
        columns = old.with_ghosts(self.target).astype(kind)[old.columns]
        of_entries = np.repeat(ranks.astype(np.min_scalar_type(comm.size)), counts)
        columns, values = comm.send(of_entries, columns, old.values)
        indptr = np.append(0, comm.send(ranks, counts)[0].cumsum(dtype=np.int64))
        return RowBlock.from_global(comm, indptr, columns, values)

    def push(self, values: Array) -> Floats:
        """For each new state, the sum of the values of its old ones."""
        places, arrived = self.deliver(values)
        return np.bincount(places, arrived, self.owned).astype(float)

    def pull(self, values: Array) -> Array:
        """For each old state, the value of its new one."""
        comm = self.old.comm
        found = np.empty(self.old.owned, values.dtype)
        new, asking = self.deliver(self.old.numbers)
        asking, answers = comm.send(owners(self.old.offsets, asking), asking, values[new])
        found[asking - self.old.first] = answers
        return found


def coin_flips(rows: RowBlock) -> Mask:
    """A fair coin for each local state and ghost, true for heads. Collective.

    If only heads join tails, the groups are stars, with no chain of partners across the ranks
    (Miller and Reif, 1985).
    """
    rng = np.random.default_rng([rows.size, rows.first])
    return rows.with_ghosts(rng.random(rows.owned)) < 0.5


@kernel
def list_members(group: Index, count: int, members: Index) -> Index:
    """Fill `members` with the states in order of group, by counting. Returns where each group
    starts."""
    first = np.zeros(count + 2, np.uint32)
    for g in group:
        first[g + np.uint32(2)] += _ONE
    for g in range(2, count + 2):
        first[g] += first[g - 1]
    for i in range(len(group)):
        members[first[group[i] + _ONE]] = i
        first[group[i] + _ONE] += _ONE
    return first[: count + 1]


@inline
def fetch_ahead(indptr: Index, entries: Array, members: Index, k: int) -> None:
    """Prefetch the entries of a row that comes some way after `members[k]`. The rows of a group lie
    far apart, in an order that the processor cannot foresee."""
    last = len(members) - 1
    prefetch(indptr, members[np.uint64(min(k + 2 * _AHEAD, last))])
    i = members[np.uint64(min(k + _AHEAD, last))]
    prefetch(entries, indptr[i])
    prefetch(entries, (indptr[i] + indptr[i + _ONE]) >> _ONE)
    prefetch(entries, indptr[i + _ONE])
