"""A square sparse matrix of which each rank holds a run of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Array, Floats, Index, Ints, Mask
from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import SERIAL, Comm, Halo
from sparsenet.core.sparse import row_kernels
from sparsenet.core.sparse.row_access import Rows
from sparsenet.core.sparse.transposing import transposed

T = TypeVar("T")

MAX_ENTRIES = 2**31 - 1  # on one rank, whose local indices have 32 bits
# With fewer rows than this, it costs less to solve the whole on every rank than to communicate.
GATHER_BELOW = 20_000


@dataclass(frozen=True, eq=False)
class RowBlock:
    """This rank's rows of a square matrix, in CSR form.

    `offsets` has the first row of each rank, and then the number of rows. Columns are local: c <
    `owned` is the global column `first + c`, and a greater c is `ghosts[c - owned]`, where `ghosts`
    has the sorted global columns that belong to other ranks.

    A chain is stored as its rates off the diagonal, so that no rate is ever recovered by a
    subtraction.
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
        """From this rank's CSR rows with global column numbers. Collective.

        With `in_place`, `columns` is renumbered where it lies rather than copied.
        """
        check_entries(comm, len(columns))
        offsets = comm.offsets(len(indptr) - 1)
        first, stop = offsets[comm.rank : comm.rank + 2].tolist()
        foreign = row_kernels.outside(columns, first, stop) if comm.size > 1 else offsets[:0]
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
        """The number of entries on this rank."""
        return len(self.values)

    @property
    def arrays(self) -> Rows:
        """The arrays from which a kernel reads one row at a time, through `row_access`."""
        return self.indptr, self.columns, self.values

    def by_shares(self, work: Callable[[RowBlock, slice], T]) -> list[T]:
        """The results of `work` on each share of the rows, which it gets with the share's slice.

        There is one share, unless threads have built a stencil in parts. They then act as ranks.
        """
        return [work(self, slice(self.owned))]

    def stored(self) -> RowBlock:
        """The matrix in CSR form: itself, unless it is a stencil."""
        return self

    def in_units(self, unit: Floats) -> RowBlock:
        """The matrix A diag(unit). Collective."""
        return replace(self, values=self.values * self.with_ghosts(unit)[self.columns])

    @property
    def numbers(self) -> Ints:
        """The global number of each of this rank's rows."""
        return np.arange(self.first, self.first + self.owned)

    @property
    def halo(self) -> Halo:
        """The halo of this matrix's local vectors. Collective on first use."""
        # Not a cached_property, whose lock is shared by all threads and would deadlock them.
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
        """The global column of each stored entry."""
        return self.global_numbers()[self.columns]

    def restore_columns(self) -> None:
        """Undo the renumbering of `from_global(in_place=True)`, which leaves the block unusable."""
        foreign = row_kernels.outside(self.columns, 0, self.owned)
        numbers = self.ghosts[self.columns[foreign] - self.owned]
        self.columns[:] += np.uint32(self.first)
        self.columns[foreign] = numbers

    def global_numbers(self) -> Ints:
        """The global number of each entry of a local vector."""
        return np.concatenate([self.numbers, self.ghosts])

    def entry_rows(self) -> Ints:
        """The local row of each stored entry."""
        return np.repeat(np.arange(self.owned), np.diff(self.indptr))

    def row_sums(self) -> Floats:
        return self._by_rows(row_kernels.row_sums, self.values)

    def multiply(self, x: Floats) -> Floats:
        """The owned entries of A x, from the owned entries of x. Collective."""
        return self._by_rows(row_kernels.multiply, self.columns, self.values, self.with_ghosts(x))

    def _by_rows(self, fill: Callable[..., None], *arrays: Array) -> Floats:
        y = np.empty(self.owned)
        threads.over(self.comm, self.owned, lambda s: fill(self.indptr[s.start :], *arrays, y[s]))
        return y

    def multiply_left(self, x: Floats) -> Floats:
        """The owned entries of x A, from the owned entries of x. Collective."""
        y = row_kernels.multiply_left(self.indptr, self.columns, self.values, x, self.width)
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
        row_kernels.with_diagonal(
            self.indptr, self.columns, self.values, diagonal, numbers, columns, values
        )
        return csr_array((values, columns, indptr), shape=(self.owned, self.size))

    def to_scipy(self) -> Any:
        """This rank's rows as a new CSR array of full width."""
        from scipy.sparse import csr_array

        parts = (self.values.copy(), self.global_columns(), self.indptr.astype(np.int64))
        return csr_array(parts, shape=(self.owned, self.size))

    def within(self, label: Ints) -> RowBlock:
        """The matrix with only the entries whose row and column have the same label. Collective."""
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
        foreign = (
            row_kernels.outside(self.columns, 0, self.owned) if len(self.ghosts) else self.ghosts
        )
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
        parts = row_kernels.restrict(self.indptr, self.columns, self.values, local)
        return RowBlock(self.comm, offsets, *parts, ghosts)


def ranked(numbers: Ints) -> tuple[Ints, Ints]:
    """As `np.unique(numbers, return_inverse=True)`, but with no sort if the numbers lie close."""
    if not len(numbers) or np.ptp(numbers) > 16 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    least = numbers.min()
    is_present = np.zeros(numbers.max() - least + 1, bool)
    is_present[numbers - least] = True
    return np.flatnonzero(is_present) + least, is_present.cumsum()[numbers - least] - 1


def close_up(ends: Index, runs: list[slice], starts: Iterable[int], *arrays: Array) -> None:
    """Close the gaps between runs of CSR rows that threads wrote into the same `arrays`.

    Each thread wrote its entries from one of the `starts`, and counted its rows' `ends` from there.
    """
    at = 0
    for run, start in zip(runs, starts, strict=False):
        count = int(ends[run][-1]) if run.stop > run.start else 0
        if at < start:
            for array in arrays:
                array[at : at + count] = array[start : start + count]
        ends[run] += at
        at += count


def check_entries(comm: Comm, entries: int) -> None:
    """Refuse a block that 32-bit local indices cannot address. Collective."""
    if comm.max(entries) > MAX_ENTRIES:
        raise TooManyStatesError(
            f"one rank would hold more than {MAX_ENTRIES:,} transitions; use more MPI ranks"
        )
