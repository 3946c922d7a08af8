"""Reading one row in a kernel, whether the matrix is in CSR form or a stencil.

    first, stop, lane = span(rows, i)
    for e in range(first, stop):
        column, value = entry(rows, i, e, lane)

A stencil's row may have entries of 0 on the diagonal.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from sparsenet.core.kernels.compiled import Array, prefetch

# CSR's (indptr, columns, values), or a stencil's (start, source, row, table, position, state).
Rows = tuple[Array, ...]

# Unsigned, to keep the indices so. A position p is lane p & 7 of block p >> 3.
_ONE = np.uint32(1)
_THREE = np.uint32(3)
_SEVEN = np.uint32(7)


def room(rows: Rows) -> int:
    """An upper bound on the number of entries that `entry` gives for all the rows together."""
    return len(rows[1]) * (1 if len(rows) == 3 else 8)


def span(rows: Rows, i: int) -> tuple[int, int, int]:
    """The range of row i's entries, and the lane to pass to `entry`."""
    raise NotImplementedError("only for kernels")


def entry(rows: Rows, i: int, e: int, lane: int) -> tuple[int, float]:
    """The column and the value of entry e, which is in row i."""
    raise NotImplementedError("only for kernels")


def fetch(rows: Rows, soon: int, later: int) -> None:
    """Prefetch the entries of row `soon` and the offsets of row `later`, for irregular access."""
    raise NotImplementedError("only for kernels")


def _stored_span(rows, i):  # type: ignore[no-untyped-def]
    return rows[0][np.uint32(i)], rows[0][np.uint32(i) + _ONE], 0


def _stencil_span(rows, i):  # type: ignore[no-untyped-def]
    at = rows[4][np.uint32(i)]
    return rows[0][at >> _THREE], rows[0][(at >> _THREE) + _ONE], at & _SEVEN


def _stored_entry(rows, i, e, lane):  # type: ignore[no-untyped-def]
    return rows[1][e], rows[2][e]


def _stencil_entry(rows, i, e, lane):  # type: ignore[no-untyped-def]
    value = rows[3][(rows[2][e] << _THREE) + lane]
    column = rows[5][rows[1][e] + lane]
    return column if value > 0 else np.uint32(i), value


def _stored_fetch(rows, soon, later):  # type: ignore[no-untyped-def]
    prefetch(rows[0], later)
    first = rows[0][soon]
    stop = rows[0][soon + _ONE]
    for at in (np.uint64(first), (first + stop) >> _ONE, np.uint64(stop)):
        prefetch(rows[1], at)
        prefetch(rows[2], at)


def _stencil_fetch(rows, soon, later):  # type: ignore[no-untyped-def]
    prefetch(rows[4], later)
    first = rows[0][rows[4][soon] >> _THREE]
    prefetch(rows[1], first)
    prefetch(rows[2], first)


def _by_form(rows: Any, stored: Any, stencil: Any) -> Any:
    return stored if len(rows) == 3 else stencil


_OPTIONS = {"jit_options": {"_nrt": False, "forceinline": True}}
overload(span, **_OPTIONS)(lambda rows, i: _by_form(rows, _stored_span, _stencil_span))
overload(entry, **_OPTIONS)(lambda rows, i, e, lane: _by_form(rows, _stored_entry, _stencil_entry))
overload(fetch, **_OPTIONS)(lambda rows, soon, later: _by_form(rows, _stored_fetch, _stencil_fetch))
