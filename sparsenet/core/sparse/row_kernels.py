"""The compiled loops over CSR rows behind the methods of `RowBlock`."""

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Index, Ints, kernel


@kernel
def outside(columns: Array, first: int, stop: int) -> Ints:
    """The indices of the entries whose column is not from `first` up to `stop`."""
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
def row_sums(indptr: Index, values: Floats, sums: Floats) -> None:
    for i in range(len(sums)):
        total = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            total += values[e]
        sums[i] = total


@kernel
def multiply(indptr: Index, columns: Index, values: Floats, x: Floats, y: Floats) -> None:
    for i in range(len(y)):
        total = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            total += values[e] * x[columns[e]]
        y[i] = total


@kernel
def multiply_left(indptr: Index, columns: Index, values: Floats, x: Floats, width: int) -> Floats:
    y = np.zeros(width)
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            y[columns[e]] += x[i] * values[e]
    return y


@kernel
def with_diagonal(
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
            column = numbers[columns[e]] if is_rate else numbers[i]
            value = rates[e] if is_rate else diagonal[i]
            at = e + i
            while at > start and new[at - 1] > column:
                new[at] = new[at - 1]
                values[at] = values[at - 1]
                at = at - 1
            new[at] = column
            values[at] = value


@kernel
def restrict(
    indptr: Index, columns: Index, values: Floats, local: Ints
) -> tuple[Index, Index, Floats]:
    """The CSR rows and columns whose new number in `local` is not negative."""
    ends = np.zeros(len(indptr), np.uint32)
    kept_columns = np.empty_like(columns)
    kept_values = np.empty_like(values)
    row = 0
    at = 0
    for i in range(len(indptr) - 1):
        if local[i] >= 0:
            for e in range(indptr[i], indptr[i + 1]):
                if local[columns[e]] >= 0:
                    kept_columns[at] = local[columns[e]]
                    kept_values[at] = values[e]
                    at += 1
            row += 1
            ends[row] = at
    return ends[: row + 1], kept_columns[:at], kept_values[:at]
