"""MATLAB's .mat files of versions 4 to 7, read by SciPy. Only arrays of numbers are loaded."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from sparsenet.core.chain import check_square
from sparsenet.core.errors import InputError
from sparsenet.core.names import listing, position
from sparsenet.core.options import option
from sparsenet.io import files
from sparsenet.io.formats.matrices import arrays
from sparsenet.io.formats.triplets import Triplets

_NUMERIC = {"double", "single", "sparse", "logical"}
# From "MAT-File Format" (MathWorks): the types of elements, and the classes and flags of arrays.
_HEADER = 128
_MATRIX = 14
_COMPRESSED = 15
_NUMBERS = (*range(1, 8), 9, 12, 13)
_SPARSE = 5
_ARRAYS = range(5, 16)
_OPAQUE = 17  # an object, such as a string, a table or a dtmc
_COMPLEX = 0x800
_LOGICAL = 0x200
_Element = tuple[int, memoryview, memoryview]  # its type, itself, and its content


def read(stream: IO[bytes], triplets: Triplets) -> None:
    """Read the file's square matrix. Each vector of the same length becomes a reward."""
    import scipy.io

    data = bytes(files.read_bytes(stream, math.inf))
    if data.startswith(b"MATLAB 7.3") or b"HDF5" in data[:_HEADER]:
        raise InputError("is a version 7.3 .mat file; write it with save(file, 'Q', '-v7')")
    with files.decoding("MATLAB", scipy.io.matlab.MatReadError, OSError, zlib.error):
        with warnings.catch_warnings(action="ignore"):
            objects = list[str]()
            if all(data[:4]):  # a file of version 4 has a zero there, and no elements
                data, objects = _checked(data)
            listed = scipy.io.whosmat(io.BytesIO(data))
            if len({name for name, *_ in listed}) < len(listed):
                raise ValueError("two variables have one name")
            shapes = {n: shape for n, shape, kind in listed if kind in _NUMERIC or "int" in kind}
            names = [n for n, *_ in listed if not n.startswith("__")] + objects
            name = _chosen(shapes, names, triplets.reading.sheet)
            size = shapes[name][0]
            vectors = [n for n, s in shapes.items() if s in ((size, 1), (1, size)) and n != name]
            found = scipy.io.loadmat(io.BytesIO(data), variable_names=[name, *vectors])
        _add(found[name], triplets)
        vectors = [
            n for n in vectors if isinstance(found[n], np.ndarray) and np.isrealobj(found[n])
        ]
        for vector in vectors:
            triplets.reward(vector).state = found[vector].ravel().astype(float)
    others = [n for n in names if n != name]
    if others and triplets.reading.sheet is None:
        triplets.notes.append(f"the matrix is {name!r}; the file also has {listing(others)}")


def _checked(data: bytes) -> tuple[bytes, list[str]]:
    """The file with its variables decompressed and checked, and the names of the objects left out.

    `loadmat` alone will not do: it decompresses a variable whole, however large, and it crashes the
    process on an array whose parts have the wrong types. `whosmat` fails on an object.
    """
    order = "<" if data[126:128] == b"IM" else ">"
    parts = [data[:_HEADER]]
    objects = []
    size = 0
    most = files.check_unpacked(0)
    for kind, whole, content in _elements(memoryview(data)[_HEADER:], order, is_padded=False):
        if kind == _COMPRESSED:
            decoder = zlib.decompressobj()
            pieces = []
            for start in range(0, len(content), 2**14):
                pieces.append(decoder.decompress(content[start : start + 2**14]))
                size += len(pieces[-1])
                files.check_unpacked(size, most)
            parts.append(b"".join(pieces))
        else:
            parts.append(bytes(whole))
        ((kind, _, content),) = _elements(memoryview(parts[-1]), order, is_padded=False)
        inner = list(_elements(content, order, is_padded=True))
        if _checked_class(kind, inner, order) == _OPAQUE:
            parts.pop()
            objects.append(bytes(inner[1][2]).decode())  # its name comes in place of a shape
    return b"".join(parts), objects


def _elements(data: memoryview, order: str, *, is_padded: bool) -> Iterator[_Element]:
    """Split data into elements, each of which starts at a multiple of 8 bytes if `is_padded`.

    An element's tag gives its type and length in 8 bytes; or in 4, if its content fits in 4 more.
    """
    at = 0
    while at + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        tag = 8
        if kind >> 16:
            length, kind = divmod(kind, 2**16)
            tag = 4
        end = at + tag + length
        if end > len(data) or (tag == 4 and length > 4):
            raise ValueError("it ends within a variable")
        yield kind, data[at:end], data[at + tag : end]
        at = end + -end % 8 if is_padded else end


def _checked_class(kind: int, parts: list[_Element], order: str) -> int:
    """A variable's class. An array's parts must be flags, a shape, a name, indices and values."""
    if kind != _MATRIX or len(parts[0][1]) != 16:
        raise ValueError("a variable has no flags")
    (flags,) = struct.unpack_from(f"{order}I", parts[0][2])
    count = 3 if flags & 0xFF == _SPARSE else 1
    if flags & _COMPLEX:
        count += 1
    are_numbers = len(parts) == 3 + count and all(part[0] in _NUMBERS for part in parts[3:])
    if flags & 0xFF in _ARRAYS and not are_numbers:
        raise ValueError("an array's parts are not numbers")
    if flags & _LOGICAL and flags & 0xFF not in _ARRAYS:
        raise ValueError("a variable's flags do not agree")
    return flags & 0xFF


def _chosen(shapes: dict[str, tuple[int, ...]], names: list[str], sheet: str | None) -> str:
    """The variable that `sheet` names, or else the only square matrix."""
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
        triplets.size = len(matrix)
        at = np.nonzero(matrix)
        triplets.add(at[0], at[1], matrix[at])
    else:
        arrays.add_sparse(matrix, triplets, "MATLAB")
