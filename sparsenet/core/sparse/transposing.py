"""Transposing one rank's CSR rows by a counting sort, which leaves each new row in order."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, Ints, kernel
from sparsenet.core.parallel import threads


def transposed(
    indptr: Index,
    columns: Index,
    values: Floats,
    width: int,
    count: int,
    extra: tuple[Ints, Ints, Floats],
) -> tuple[Index, Index, Floats]:
    """The CSR arrays of the transpose of a matrix with `width` columns.

    Each of `count` threads counts the entries of its own rows by column, and then fills its part of
    every new row. The `extra` entries (new row, new column, value) go at the ends of their rows.
    """
    cuts = np.linspace(0, len(indptr) - 1, count + 1).astype(np.int64)
    ends = [indptr[cuts[k] : cuts[k + 1] + 1] for k in range(count)]
    writers = count + 1 if len(extra[0]) else count
    cursors = np.zeros((writers, width), np.uint32)
    _count(extra[0].astype(np.uint32), cursors[-1])
    threads.each(count, lambda k: _count(columns[ends[k][0] : ends[k][-1]], cursors[k]))
    starts = _starts(cursors)
    # Allocated here because NumPy asks for huge pages, which a kernel does not.
    rows = np.empty(starts[-1], np.uint32)
    moved = np.empty(starts[-1])
    threads.each(count, lambda k: _deal(ends[k], cursors[k], cuts[k], columns, values, rows, moved))
    if len(extra[0]):
        _append(cursors[-1], *extra, rows, moved)
    return starts, rows, moved


@kernel
def _count(columns: Index, counts: Index) -> None:
    for c in columns:
        counts[c] += np.uint32(1)


@kernel
def _starts(cursors: Index) -> Index:
    """Turn each thread's counts into where its entries begin; returns where each column does."""
    indptr = np.zeros(cursors.shape[1] + 1, np.uint32)
    at = 0
    for c in range(cursors.shape[1]):
        for k in range(len(cursors)):
            count = cursors[k, c]
            cursors[k, c] = at
            at = at + count
        indptr[c + 1] = at
    return indptr


@kernel
def _deal(
    indptr: Index,
    cursor: Index,
    first: int,
    columns: Index,
    values: Floats,
    rows: Index,
    moved: Floats,
) -> None:
    """Write the entries of the rows from `first` on into the transpose, at each column's cursor."""
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            at = cursor[columns[e]]
            cursor[columns[e]] = at + np.uint32(1)
            rows[at] = first + i
            moved[at] = values[e]


@kernel
def _append(
    cursor: Index, rows: Ints, new_columns: Ints, new: Floats, columns: Index, values: Floats
) -> None:
    for k in range(len(rows)):
        at = cursor[rows[k]]
        cursor[rows[k]] = at + np.uint32(1)
        columns[at] = new_columns[k]
        values[at] = new[k]
