"""NumPy's dense .npy and SciPy's sparse .npz."""

import zipfile
from typing import IO, Any

import numpy as np

from sparsenet.core.chain import check_square
from sparsenet.core.errors import InputError
from sparsenet.io import files
from sparsenet.io.formats.triplets import Triplets

_CELLS = 2**21  # entries of a dense matrix that are read at a time
_INDEX_ARRAYS = ("indptr", "indices", "row", "col", "coords", "offsets")


def read_dense(stream: IO[bytes], triplets: Triplets) -> None:
    """Read an .npy matrix a block at a time, keeping only its nonzero entries."""
    shape, by_columns, dtype = files.read_header(stream)
    check_square(shape, dtype)
    size = shape[0]
    triplets.size = size
    for first in range(0, size * size, _CELLS):
        values = files.read_values(stream, dtype, min(_CELLS, size * size - first))
        at = np.flatnonzero(values)
        major, minor = np.divmod(first + at, size)
        if by_columns:
            triplets.add(minor, major, values[at])
        else:
            triplets.add(major, minor, values[at])


def read_sparse(archive: zipfile.ZipFile, triplets: Triplets) -> None:
    """Read a matrix that `scipy.sparse.save_npz` wrote, in any of its layouts."""
    from scipy.sparse import load_npz

    if "format.npy" not in archive.namelist():
        raise InputError("holds no sparse matrix; write one with scipy.sparse.save_npz")
    with files.decoding("SciPy .npz"):
        matrix = load_npz(files.checked_npz(archive))
        _check_nothing_was_mended(archive, matrix)
    add_sparse(matrix, triplets, "SciPy .npz")


def _check_nothing_was_mended(archive: zipfile.ZipFile, matrix: Any) -> None:
    """In silence, SciPy truncates fractional indices and drops entries past the last offset."""
    for name in archive.namelist():
        if name.removesuffix(".npy") in ("data", *_INDEX_ARRAYS):
            with archive.open(name) as stream:
                shape, _, dtype = files.read_header(stream)
            is_sound = shape == matrix.data.shape if name == "data.npy" else dtype.kind in "iu"
            if not is_sound:
                raise ValueError("its indices do not fit its entries")


def add_sparse(matrix: Any, triplets: Triplets, kind: str) -> None:
    """Add the entries of a SciPy sparse matrix that came from a file of this `kind`."""
    check_square(matrix.shape, matrix.dtype)
    triplets.size = int(matrix.shape[0])
    triplets.check_size(matrix.data.size)
    with files.decoding(kind):
        # SciPy's compiled conversions trust the indices, which loading does not check.
        if hasattr(matrix, "indptr"):
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():  # which that skips if the last offset is 0
                raise ValueError("its offsets are out of order")
        entries = matrix.tocoo()
    triplets.add(entries.row, entries.col, entries.data)
