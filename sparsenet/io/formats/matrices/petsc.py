"""PETSc's binary matrix files, read without PETSc. Each rank reads only its own rows.

A file has four integers (MATRIX, rows, columns, entries), the length of each row, the column of
each entry, and the values, all big-endian. A dense matrix has only the four and the values.
"""

import io
import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array
from sparsenet.io import files
from sparsenet.io.formats.triplets import Triplets

MATRIX = 1211216  # the class number with which a matrix begins
_CLASSES = range(1211211, 1211240)  # those of the objects that may follow it
_DENSE = -1  # stands for the number of entries of a dense matrix


def index_type(head: bytes) -> str | None:
    """The NumPy type of the file's integers, if these bytes begin a matrix; else None."""
    return next((t for t in (">i4", ">i8") if head.startswith(np.array(MATRIX, t).tobytes())), None)


def installed_index_bits() -> int | None:
    """The width of the integers in petsc4py's PETSc, or else in $PETSC_DIR's; None with neither.

    A PETSc reads only files of its own width. The width is taken from its C header, since loading
    the library would start MPI.
    """
    loaded = sys.modules.get("petsc4py.PETSc")
    if loaded:
        return 8 * np.dtype(loaded.IntType).itemsize
    places = [dict(os.environ)]
    with suppress(ImportError):
        import petsc4py

        places.insert(0, petsc4py.get_config())
    for place in (own for own in places if own.get("PETSC_DIR")):
        folder = Path(place["PETSC_DIR"], place.get("PETSC_ARCH", ""))
        with suppress(OSError):
            header = (folder / "include" / "petscconf.h").read_bytes()
            return 64 if re.search(rb"(?m)^#define PETSC_USE_64BIT_INDICES", header) else 32
    return None


def read(stream: IO[bytes], index: str, triplets: Triplets) -> None:
    """Read this rank's rows from a file whose integers have the type `index`. Collective."""
    from scipy.sparse import csr_array

    file = stream if stream.seekable() else io.BytesIO(files.read_bytes(stream, math.inf))
    comm = triplets.comm
    step = np.dtype(index).itemsize
    _, size, width, entries = files.read_values(file, index, 4).tolist()
    if not 0 < size == width or entries < _DENSE:
        raise InputError(f"its matrix is {size:,} by {width:,}; a chain needs a square one")
    first, stop = comm.share(size)
    is_dense = entries == _DENSE
    triplets.size = size
    triplets.entries = size * size if is_dense else entries
    values_at = step * (4 if is_dense else 4 + size + entries)
    scalar = _scalar_type(file, index, values_at, triplets.entries)

    def part(at: int, dtype: str, skip: int, count: int) -> Array:
        file.seek(at + skip * np.dtype(dtype).itemsize)
        return files.read_values(file, dtype, count)

    if is_dense:
        values = part(values_at, scalar, first * size, (stop - first) * size)
        triplets.rows = csr_array(values.reshape(-1, size).astype(float))
        return
    lengths = np.clip(part(4 * step, index, first, stop - first).astype(np.int64), -1, size + 1)
    offsets = comm.offsets(int(lengths.sum()))
    if comm.min(int(lengths.min(initial=0))) < 0 or offsets[-1] != entries:
        raise InputError(f"its rows do not have its {entries:,} entries; write it again")
    share = int(offsets[comm.rank]), int(lengths.sum())
    columns = part(step * (4 + size), index, *share).astype(index[1:])
    if not comm.min(int(((columns >= 0) & (columns < size)).all())):
        raise InputError(f"a column is outside its {size:,} states; write it again")
    with np.errstate(invalid="ignore"):
        values = part(values_at, scalar, *share).astype(float)
    triplets.rows = csr_array(
        (values, columns, np.append(0, lengths.cumsum())), (stop - first, size)
    )


def _scalar_type(file: IO[bytes], index: str, at: int, count: int) -> str:
    """The NumPy type of the `count` values that start at byte `at`.

    The file does not record it. It is the type with which the values end at the file's end, or at
    another object.
    """
    length = file.seek(0, io.SEEK_END)
    for width in (8, 4, 16):
        end = at + width * count
        file.seek(min(end, length))
        after = int.from_bytes(file.read(np.dtype(index).itemsize), "big")
        if end == length or after in _CLASSES:
            if width == 16:
                raise InputError("its values are complex or quadruple; write real doubles")
            return f">f{width}"
    raise InputError(f"its length does not fit the {count:,} entries of its header; write it again")
