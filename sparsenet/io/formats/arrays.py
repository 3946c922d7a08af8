"""SciPy's sparse .npz, in each of its layouts, and NumPy's dense .npy."""

from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from sparsenet.core.chain import check_square
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array
from sparsenet.io import files
from sparsenet.io.formats.triplets import Triplets

_CELLS = 2**21  # of a dense matrix that are read at a time


def read_dense(stream: IO[bytes], triplets: Triplets) -> None:
    shape, by_columns, dtype = files.read_header(stream)
    check_square(shape, dtype)
    size = triplets.size = shape[0]
    for first in range(0, size * size, _CELLS):
        values = files.read_values(stream, dtype, min(_CELLS, size * size - first))
        at = np.flatnonzero(values)
        rows, columns = np.divmod(first + at, size)[:: -1 if by_columns else 1]
        triplets.add(rows, columns, values[at])


def read_sparse(arrays: Mapping[str, Array], triplets: Triplets) -> None:
    """The indices are checked before SciPy's compiled code sees them."""
    if "format" not in arrays:
        raise InputError("holds no sparse matrix; write one with scipy.sparse.save_npz")
    with files.decoding("SciPy .npz"):
        layout = arrays["format"].astype(str).item()
        shape = tuple(arrays["shape"].tolist())
        check_square(shape, arrays["data"].dtype)
        rows, columns, values = _entries(layout, arrays, int(shape[0]))
        triplets.size = int(shape[0])
        for at in (rows, columns):
            is_inside = at.dtype.kind in "iu" and ((at >= 0) & (at < triplets.size)).all()
            if not is_inside or at.shape != (values.size,):
                raise ValueError("its indices do not fit its shape")
        triplets.add(rows, columns, values.ravel())


def add_sparse(matrix: Any, triplets: Triplets) -> None:
    """A COO or CSC matrix that SciPy has read from a file, and not checked."""
    keys = ("data", "shape", "format", "row", "col", "indptr", "indices")
    read_sparse({k: np.asarray(getattr(matrix, k)) for k in keys if hasattr(matrix, k)}, triplets)


def _entries(layout: str, arrays: Mapping[str, Array], size: int) -> tuple[Array, Array, Array]:
    values = arrays["data"]
    if layout == "coo":
        rows, columns = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return rows, columns, values
    if layout == "dia":
        diagonal, columns = np.nonzero(values)
        rows = columns - arrays["offsets"][diagonal]
        inside = (rows >= 0) & (rows < size) & (columns < size)
        return rows[inside], columns[inside], values[diagonal, columns][inside]
    indptr = arrays["indptr"]
    minor = arrays["indices"]
    high, wide = values.shape[1:] if layout == "bsr" else (1, 1)
    is_whole = indptr[0] == 0 and indptr[-1] == len(minor) and (len(indptr) - 1) * high == size
    if layout not in ("csr", "csc", "bsr") or not is_whole or (indptr[1:] < indptr[:-1]).any():
        raise ValueError("its offsets do not fit its shape")
    major = np.repeat(np.arange(len(indptr) - 1, dtype=minor.dtype), np.diff(indptr))
    if layout == "bsr":
        block, row, column = np.nonzero(values)
        return major[block] * high + row, minor[block] * wide + column, values[block, row, column]
    return (major, minor, values) if layout == "csr" else (minor, major, values)
