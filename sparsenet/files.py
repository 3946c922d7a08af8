"""Reading users' files. Nothing is unpickled, and no archive is unpacked to disk."""

import codecs
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsenet.core import memory
from sparsenet.core.comm import SERIAL
from sparsenet.core.compiled import Array
from sparsenet.core.errors import InputError

Path = str | os.PathLike[str]
MATRIX_SUFFIXES = (".mtx", ".npz", ".npy")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name in front of whatever is wrong with it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{os.fspath(path)}: cannot be read ({cause}); check the path") from None


def read_text(path: Path, most: int) -> str:
    """In the encoding that a byte-order mark names, or else in UTF-8; with any line endings."""
    with open(path, "rb") as file:
        data = file.read(min(most, os.fstat(file.fileno()).st_size or most) + 1)
    if len(data) > most:
        raise InputError(f"is over {most // 2**20:,} MiB, too large for a file of its kind")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not UTF-8 text, and its code page cannot be told; save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError("is binary, or UTF-16 with no byte-order mark; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def _decoding(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        EOFError,
        OverflowError,
        MemoryError,
        NotImplementedError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        cause = (
            "it holds Python objects" if "pickle" in str(error) else str(error).partition("\n")[0]
        )
        raise InputError(f"is not a sound {kind} file ({cause}); write it again") from None


def read_arrays(path: Path) -> dict[str, Array]:
    """The arrays of an .npz file."""
    with _decoding("NumPy .npz"):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        memory.require(
            SERIAL, 3.0 * size, f"{os.fspath(path)} unpacks to {size:,} bytes", "Use less data"
        )
        with np.load(path, allow_pickle=False) as arrays:
            return {name: np.asarray(arrays[name]) for name in arrays.files}


def read_matrix(path: Path) -> Any:
    """From Matrix Market, SciPy's sparse .npz, or NumPy's .npy."""
    import scipy.io
    import scipy.sparse as sp

    suffix = os.path.splitext(path)[1].lower()
    with reading(path), open(path, "rb") as file, _decoding(suffix):
        if suffix == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False)
        if suffix == ".mtx":
            matrix = scipy.io.mmread(path)
        elif "format" in read_arrays(path):
            matrix = sp.load_npz(file)
            getattr(matrix, "check_format", bool)(True)
        else:
            raise InputError("holds no sparse matrix; write one with scipy.sparse.save_npz")
        memory.require(
            SERIAL,
            200.0 * matrix.shape[0],
            f"the matrix has {matrix.shape[0]:,} rows",
            "Check its header",
        )
        return matrix
