"""Transposing one rank's CSR rows, which leaves each new row in order."""

import numpy as np

from sparsenet.core import threads
from sparsenet.core.compiled import Floats, Index, Ints, kernel


def transposed(
    indptr: Index, columns: Index, values: Floats, width: int, count: int
) -> tuple[Index, Index, Floats]:
    """Each of `count` threads counts its own rows' entries, then fills its run of every column."""
    cuts = np.linspace(0, len(indptr) - 1, count + 1).astype(np.int64)
    ends = [indptr[cuts[k] : cuts[k + 1] + 1] for k in range(count)]
    cursors = np.zeros((count, width), np.uint32)
    threads.each(count, lambda k: _count(columns[ends[k][0] : ends[k][-1]], cursors[k]))
    # NumPy asks for huge pages, which kernels do not.
    starts, rows, moved = _starts(cursors), np.empty_like(columns), np.empty_like(values)
    threads.each(count, lambda k: _deal(ends[k], cursors[k], cuts[k], columns, values, rows, moved))
    return starts, rows, moved


@kernel
def _count(columns: Index, counts: Index) -> None:
    for c in columns:
        counts[c] += np.uint32(1)


@kernel
def _starts(cursors: Index) -> Index:
    """Turn each thread's counts into where its entries begin; returns where each column does."""
    indptr, at = np.zeros(cursors.shape[1] + 1, np.uint32), 0
    for c in range(cursors.shape[1]):
        for k in range(len(cursors)):
            cursors[k, c], at = at, at + cursors[k, c]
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
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            at = cursor[columns[e]]
            cursor[columns[e]] = at + np.uint32(1)
            rows[at], moved[at] = first + i, values[e]


@kernel
def append(
    indptr: Index,
    columns: Index,
    values: Floats,
    rows: Ints,
    new_columns: Ints,
    new: Floats,
    all_columns: Index,
    all_values: Floats,
) -> Index:
    """Add entries, sorted by row, at the ends of their rows."""
    ends = np.zeros(len(indptr), np.uint32)
    at = k = 0
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            all_columns[at], all_values[at] = columns[e], values[e]
            at += 1
        while k < len(rows) and rows[k] == i:
            all_columns[at], all_values[at] = new_columns[k], new[k]
            at, k = at + 1, k + 1
        ends[i + 1] = at
    return ends
