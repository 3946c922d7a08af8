"""MATLAB's .mat, versions 4 to 7, read by SciPy. Only arrays of numbers are loaded."""

import io
import math
import warnings
import zlib
from typing import IO, Any

import numpy as np

from sparsenet.core.chain import check_square
from sparsenet.core.errors import InputError
from sparsenet.core.names import listing, position
from sparsenet.core.options import option
from sparsenet.io import files
from sparsenet.io.formats import arrays
from sparsenet.io.formats.triplets import Triplets

_NUMERIC = {"double", "single", "sparse", "logical"}
_HEADER, _COMPRESSED = 128, 15


def read(stream: IO[bytes], triplets: Triplets) -> None:
    import scipy.io

    data = bytes(files.read_bytes(stream, math.inf))
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("is a version 7.3 .mat file; write it with save(file, 'Q', '-v7')")
    with files.decoding("MATLAB", scipy.io.matlab.MatReadError, OSError):
        with warnings.catch_warnings(action="ignore"):
            if all(data[:4]):
                _check_unpacked(data)
            listed = scipy.io.whosmat(io.BytesIO(data))
            shapes = {n: s for n, s, kind in listed if kind in _NUMERIC or "int" in kind}
            name = _chosen(shapes, [n for n, *_ in listed], triplets.reading.sheet)
            size = shapes[name][0]
            vectors = [n for n, s in shapes.items() if s in ((size, 1), (1, size)) and n != name]
            found = scipy.io.loadmat(io.BytesIO(data), variable_names=[name, *vectors])
        _add(found[name], triplets)
        vectors = [
            n for n in vectors if isinstance(found[n], np.ndarray) and np.isrealobj(found[n])
        ]
        for vector in vectors:
            triplets.reward(vector).state = found[vector].ravel().astype(float)
    others = [n for n, *_ in listed if n != name and not n.startswith("__")]
    if others and triplets.reading.sheet is None:
        triplets.notes.append(f"the matrix is {name!r}; the file also has {listing(others)}")


def _check_unpacked(data: bytes) -> None:
    """SciPy would unpack a variable whole, however large."""
    order: Any = "little" if data[126:128] == b"IM" else "big"
    at, size, most = _HEADER, 0, files.check_unpacked(0)
    while at + 8 <= len(data):
        kind, length = (int.from_bytes(data[k : k + 4], order) for k in (at, at + 4))
        at += 8 + length
        if at > len(data) + 7:
            raise InputError("ends within a variable; write it again")
        decoder = zlib.decompressobj()
        for start in range(at - length, at, 2**14) if kind == _COMPRESSED else ():
            size += len(decoder.decompress(data[start : min(start + 2**14, at)]))
            files.check_unpacked(size, most)


def _chosen(shapes: dict[str, tuple[int, ...]], names: list[str], sheet: str | None) -> str:
    if sheet is not None:
        if names[position("variable", sheet, names, option("sheet"))] not in shapes:
            raise InputError(f"{sheet!r} is no array of numbers; save the matrix by itself")
        return sheet
    squares = [n for n, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
    if len(squares) > 1:
        raise InputError(
            f"it has the matrices {listing(squares)}; choose one with "
            f"{option('sheet', metavar='NAME')}"
        )
    if not squares:
        raise InputError(f"it has no square matrix, only {listing(names) or 'a header'}; save one")
    return squares[0]


def _add(matrix: Any, triplets: Triplets) -> None:
    check_square(matrix.shape, matrix.dtype)
    if isinstance(matrix, np.ndarray):
        triplets.size, at = len(matrix), np.nonzero(matrix)
        triplets.add(at[0], at[1], matrix[at])
    else:
        arrays.add_sparse(matrix, triplets)
