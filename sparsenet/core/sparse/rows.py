"""A square sparse matrix of which each rank holds a run of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Array, Floats, Index, Ints, Mask, kernel
from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import SERIAL, Comm, Halo
from sparsenet.core.sparse.row_access import Rows
from sparsenet.core.sparse.transposing import transposed

T = TypeVar("T")

MAX_ENTRIES = 2**31 - 1
# A matrix this small costs less to solve on every rank than to talk about.
GATHER_BELOW = 20_000


@dataclass(frozen=True, eq=False)
class RowBlock:
    """This rank's rows in CSR form.

    Columns are local: c < `owned` is the global column `first + c`, and the others index
    `ghosts`, the sorted global columns that belong to other ranks. A chain is stored as its
    rates off the diagonal, so that no rate is ever recovered by a subtraction.
    """

    comm: Comm
    offsets: Ints
    indptr: Index
    columns: Index
    values: Floats
    ghosts: Ints

    @classmethod
    def from_global(
        cls, comm: Comm, indptr: Array, columns: Array, values: Array, *, in_place: bool = False
    ) -> RowBlock:
        """From this rank's CSR rows with global column numbers, which may be renumbered
        `in_place`. Collective."""
        check_entries(comm, len(columns))
        offsets = comm.offsets(len(indptr) - 1)
        first, stop = offsets[comm.rank : comm.rank + 2].tolist()
        foreign = _outside(columns, first, stop) if comm.size > 1 else offsets[:0]
        ghosts, position = ranked(columns[foreign].astype(np.int64))
        local = columns if in_place else columns.astype(np.uint32)
        local -= np.uint32(first % 2**32)  # the foreign ones wrap round, and are then replaced
        local[foreign] = stop - first + position
        values = np.ascontiguousarray(values, dtype=np.float64)
        return cls(comm, offsets, indptr.astype(np.uint32), local, values, ghosts)

    @classmethod
    def from_scipy(cls, matrix: Any, comm: Comm = SERIAL) -> RowBlock:
        """From this rank's rows as a SciPy sparse matrix of full width. Collective."""
        matrix = matrix.tocsr()
        return cls.from_global(comm, matrix.indptr, matrix.indices, matrix.data)

    @classmethod
    def from_entries(
        cls, comm: Comm, owned: int, rows: Ints, columns: Ints, values: Floats
    ) -> RowBlock:
        """From this rank's entries: local rows, global columns, duplicates added. Collective."""
        from scipy.sparse import coo_array

        shape = (owned, int(comm.sum(owned)))
        return cls.from_scipy(coo_array((values, (rows, columns)), shape=shape), comm)

    @property
    def owned(self) -> int:
        return len(self.indptr) - 1

    @property
    def width(self) -> int:
        """The length of a local vector: owned entries, then ghosts."""
        return self.owned + len(self.ghosts)

    @property
    def first(self) -> int:
        return int(self.offsets[self.comm.rank])

    @property
    def size(self) -> int:
        """The number of rows on all ranks together."""
        return int(self.offsets[-1])

    @property
    def entries(self) -> int:
        """On this rank."""
        return len(self.values)

    @property
    def arrays(self) -> Rows:
        """For kernels that read one row at a time."""
        return self.indptr, self.columns, self.values

    def by_shares(self, work: Callable[[RowBlock, slice], T]) -> list[T]:
        """The work on these rows; or if threads have a share each, on those, as if they were
        ranks. It is also told which rows it has."""
        return [work(self, slice(self.owned))]

    def stored(self) -> RowBlock:
        """In CSR form, which a stencil is not."""
        return self

    def in_units(self, unit: Floats) -> RowBlock:
        """With each column multiplied by its state's unit. Collective."""
        return replace(self, values=self.values * self.with_ghosts(unit)[self.columns])

    @property
    def numbers(self) -> Ints:
        """The global number of each of this rank's rows."""
        return np.arange(self.first, self.first + self.owned)

    @property
    def halo(self) -> Halo:
        """Collective on first use, so not a cached_property, whose lock all threads share."""
        if "_halo" not in vars(self):
            vars(self)["_halo"] = self.comm.halo(self.owned, self.ghosts)
        return vars(self)["_halo"]

    def with_ghosts(self, owned: Array) -> Floats:
        """A new local vector with these owned entries and its ghosts filled in. Collective."""
        x = np.empty(self.width)
        x[: self.owned] = owned
        self.halo.update(x)
        return x

    def global_columns(self) -> Ints:
        return self.global_numbers()[self.columns]

    def restore_columns(self) -> None:
        """Undo a renumbering in place. The block is of no use afterwards."""
        foreign = _outside(self.columns, 0, self.owned)
        numbers = self.ghosts[self.columns[foreign] - self.owned]
        self.columns[:] += np.uint32(self.first)
        self.columns[foreign] = numbers

    def global_numbers(self) -> Ints:
        return np.concatenate([self.numbers, self.ghosts])

    def entry_rows(self) -> Ints:
        """The local row of each stored entry."""
        return np.repeat(np.arange(self.owned), np.diff(self.indptr))

    def row_sums(self) -> Floats:
        return self._by_rows(_row_sums, self.values)

    def multiply(self, x: Floats) -> Floats:
        """The owned entries of A x, from the owned entries of x. Collective."""
        return self._by_rows(_multiply, self.columns, self.values, self.with_ghosts(x))

    def _by_rows(self, fill: Callable[..., None], *arrays: Array) -> Floats:
        y = np.empty(self.owned)
        threads.over(self.comm, self.owned, lambda s: fill(self.indptr[s.start :], *arrays, y[s]))
        return y

    def multiply_left(self, x: Floats) -> Floats:
        """The owned entries of x A, from the owned entries of x. Collective."""
        y = _multiply_left(self.indptr, self.columns, self.values, x, self.width)
        self.halo.accumulate(y)
        return y[: self.owned]

    def generator(self) -> Any:
        """This rank's rows of the generator with these rates, as a sorted CSR array."""
        return self.with_diagonal(-self.row_sums())

    def with_diagonal(self, diagonal: Floats) -> Any:
        """This rank's rows, and these entries on the diagonal, as a sorted CSR array."""
        from scipy.sparse import csr_array

        dtype = np.int32 if max(self.size, len(self.values) + self.owned) < 2**31 else np.int64
        indptr = (self.indptr + np.arange(self.owned + 1)).astype(dtype)
        columns = np.empty(indptr[-1], dtype)
        values = np.empty(indptr[-1])
        numbers = self.global_numbers().astype(dtype)
        _with_diagonal(self.indptr, self.columns, self.values, diagonal, numbers, columns, values)
        return csr_array((values, columns, indptr), shape=(self.owned, self.size))

    def to_scipy(self) -> Any:
        """This rank's rows as a new CSR array of full width."""
        from scipy.sparse import csr_array

        parts = (self.values.copy(), self.global_columns(), self.indptr.astype(np.int64))
        return csr_array(parts, shape=(self.owned, self.size))

    def within(self, label: Ints) -> RowBlock:
        """Only the entries whose row and column have the same label. Collective."""
        labels = self.with_ghosts(label)
        keep = labels[self.columns] == np.repeat(labels[: self.owned], np.diff(self.indptr))
        indptr = np.append(0, keep.cumsum())[self.indptr].astype(np.uint32)
        kept = (indptr, self.columns[keep], self.values[keep])
        return RowBlock(self.comm, self.offsets, *kept, self.ghosts)

    def gather(self) -> RowBlock:
        """The whole matrix on every rank: for small matrices only. Collective."""
        if self.comm is SERIAL:
            return self
        join = self.comm.concatenate
        indptr = np.concatenate([[0], np.cumsum(join(np.diff(self.indptr)), dtype=np.int64)])
        return RowBlock.from_global(SERIAL, indptr, join(self.global_columns()), join(self.values))

    def transpose(self) -> RowBlock:
        """The transpose, split over the ranks in the same way. Collective."""
        # Entries in ghost columns are pieces of other ranks' rows.
        foreign = _outside(self.columns, 0, self.owned) if len(self.ghosts) else self.ghosts
        target = self.ghosts[self.columns[foreign] - self.owned]
        source = (
            np.searchsorted(self.indptr, foreign.astype(np.uint32), side="right") - 1 + self.first
        )
        owner = np.searchsorted(self.offsets, target, side="right") - 1
        target, source, rates = self.comm.send(owner, target, source, self.values[foreign])
        ghosts, position = ranked(source)
        check_entries(self.comm, len(self.columns) + len(target))
        extra = (target - self.first, position + self.owned, rates)
        count = min(threads.count_for(self.comm, self.owned), 4)
        indptr, rows, values = transposed(
            self.indptr, self.columns, self.values, self.width, count, extra
        )
        own = slice(indptr[self.owned])
        return RowBlock(
            self.comm, self.offsets, indptr[: self.owned + 1], rows[own], values[own], ghosts
        )

    def restrict(self, keep: Mask) -> RowBlock:
        """The rows and columns of the kept states, renumbered in order. Collective."""
        if self.comm.min(int(keep.all())):
            return self
        offsets = self.comm.offsets(int(keep.sum()))
        number = self.with_ghosts(np.where(keep, offsets[self.comm.rank] + keep.cumsum() - 1, -1))
        kept = number >= 0
        local = np.where(kept, kept.cumsum() - 1, -1)
        ghosts = number[self.owned :][kept[self.owned :]].astype(np.int64)
        parts = _restrict(self.indptr, self.columns, self.values, local)
        return RowBlock(self.comm, offsets, *parts, ghosts)


def ranked(numbers: Ints) -> tuple[Ints, Ints]:
    """The distinct numbers in order, and the place of each among them. Dense ones need no sort."""
    if not len(numbers) or np.ptp(numbers) > 16 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    least = numbers.min()
    is_present = np.zeros(numbers.max() - least + 1, bool)
    is_present[numbers - least] = True
    return np.flatnonzero(is_present) + least, is_present.cumsum()[numbers - least] - 1


def close_up(ends: Index, runs: list[slice], starts: Iterable[int], *arrays: Array) -> None:
    """Join runs of rows that threads wrote apart. Each wrote its entries from one of the `starts`,
    and counted the `ends` of its rows from there."""
    at = 0
    for run, start in zip(runs, starts, strict=False):
        count = int(ends[run][-1]) if run.stop > run.start else 0
        for array in arrays if at < start else ():
            array[at : at + count] = array[start : start + count]
        ends[run] += at
        at += count


def check_entries(comm: Comm, entries: int) -> None:
    """Refuse a block that 32-bit local indices cannot address. Collective."""
    if comm.max(entries) > MAX_ENTRIES:
        raise TooManyStatesError(
            f"one rank would hold more than {MAX_ENTRIES:,} transitions; use more MPI ranks"
        )


@kernel
def _outside(columns: Array, first: int, stop: int) -> Ints:
    count = 0
    for c in columns:
        count += (c < first) | (c >= stop)
    found = np.empty(count, np.int64)
    at = 0
    for e in range(len(columns) if count else 0):
        if not first <= columns[e] < stop:
            found[at] = e
            at = at + 1
    return found


@kernel
def _row_sums(indptr: Index, values: Floats, sums: Floats) -> None:
    for i in range(len(sums)):
        total = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            total += values[e]
        sums[i] = total


@kernel
def _multiply(indptr: Index, columns: Index, values: Floats, x: Floats, y: Floats) -> None:
    for i in range(len(y)):
        total = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            total += values[e] * x[columns[e]]
        y[i] = total


@kernel
def _multiply_left(indptr: Index, columns: Index, values: Floats, x: Floats, width: int) -> Floats:
    y = np.zeros(width)
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            y[columns[e]] += x[i] * values[e]
    return y


@kernel
def _with_diagonal(
    indptr: Index,
    columns: Index,
    rates: Floats,
    diagonal: Floats,
    numbers: Array,
    new: Array,
    values: Floats,
) -> None:
    """Copy each row with its diagonal entry, by an insertion sort."""
    for i in range(len(indptr) - 1):
        start = indptr[i] + i
        for e in range(indptr[i], indptr[i + 1] + 1):
            is_rate = e < indptr[i + 1]
            column, value = (
                (numbers[columns[e]], rates[e]) if is_rate else (numbers[i], diagonal[i])
            )
            at = e + i
            while at > start and new[at - 1] > column:
                new[at], values[at], at = new[at - 1], values[at - 1], at - 1
            new[at] = column
            values[at] = value


@kernel
def _restrict(
    indptr: Index, columns: Index, values: Floats, local: Ints
) -> tuple[Index, Index, Floats]:
    ends = np.zeros(len(indptr), np.uint32)
    kept_columns = np.empty_like(columns)
    kept_values = np.empty_like(values)
    row = at = 0
    for i in range(len(indptr) - 1):
        if local[i] >= 0:
            for e in range(indptr[i], indptr[i + 1]):
                if local[columns[e]] >= 0:
                    kept_columns[at], kept_values[at] = local[columns[e]], values[e]
                    at += 1
            row += 1
            ends[row] = at
    return ends[: row + 1], kept_columns[:at], kept_values[:at]
