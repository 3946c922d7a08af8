"""Opening users' files. Nothing is unpickled, and no archive is unpacked to disk."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import tarfile
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from sparsenet.core.errors import InputError, SparsenetWarning
from sparsenet.core.kernels.compiled import Array
from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import SERIAL

Path = str | os.PathLike[str]
MAX_UNPACKED = 16 * 2**30
_PIECE = 2**24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, b"BZh": bz2}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, UnicodeError)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name in front of whatever is wrong with it."""
    name = os.fspath(path)
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (OSError, *_DAMAGE) as error:
        if cause := getattr(error, "strerror", None):
            raise InputError(f"{name}: cannot be read ({cause}); check the path") from None
        raise InputError(f"{name}: is damaged or cut short ({error}); copy it again") from None


@contextmanager
def decoding(kind: str, *more: type[Exception]) -> Iterator[None]:
    """Around a library's decoder, which answers a damaged file with all sorts of errors."""
    usual = (ValueError, TypeError, LookupError, ArithmeticError, RuntimeError, AttributeError)
    sorts: tuple[type[Exception], ...] = (*usual, SyntaxError, tokenize.TokenError, *more)
    try:
        yield
    except InputError:
        raise
    except sorts as error:
        cause = str(error).partition("\n")[0][:100]
        raise InputError(f"is not a sound {kind} file ({cause}); write it again") from None


def check_unpacked(size: int, most: int | None = None) -> int:
    """Refuse so many unpacked bytes if they are past the limit, which is returned."""
    most = most or min(MAX_UNPACKED, memory.available_bytes(SERIAL) // 4)
    if size > most:
        raise InputError(
            f"unpacks to over {most / 2**30:.1f} GiB, the limit for a compressed file "
            "with this much free memory; unpack it first"
        )
    return most


class _Unpacking(io.RawIOBase):
    """A decoder's bytes, counted against the limit."""

    def __init__(self, source: IO[bytes]) -> None:
        self.source = source
        self.count = 0
        self.most = check_unpacked(0)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.source.read(min(len(buffer), _PIECE))
        self.count += len(data)
        check_unpacked(self.count, self.most)
        buffer[: len(data)] = data
        return len(data)


def unpacking(source: IO[bytes]) -> io.BufferedReader:
    return io.BufferedReader(_Unpacking(source), 2**16)


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """The file's bytes, through gzip, xz or bzip2 if that is how they start."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open(path, "rb"))
        for mark, module in _COMPRESSORS.items():
            if stream.peek(8).startswith(mark):
                stream = unpacking(stack.enter_context(module.open(stream)))
                break
        yield stream


def read_bytes(stream: IO[bytes], most: float) -> bytearray:
    """Up to `most` bytes. Memory is taken only as they arrive, whatever a header promised."""
    data = bytearray()
    while len(data) < most and (piece := stream.read(int(min(_PIECE, most - len(data))))):
        data += piece
    return data


def read_values(stream: IO[bytes], dtype: Any, count: int) -> Array:
    size = count * np.dtype(dtype).itemsize
    if len(data := read_bytes(stream, size)) != size:
        raise InputError(f"ends before the {count:,} numbers that it announces; write it again")
    return np.frombuffer(data, dtype)


def _as_windows(error: Any) -> tuple[str, int]:
    if error.encoding != "utf-8":
        raise error
    note = "a file is not UTF-8, and was read in Windows code page 1252; check its names"
    warnings.warn(note, SparsenetWarning, stacklevel=1)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sparsenet.windows", _as_windows)


class _Text(io.TextIOWrapper):
    def __del__(self) -> None:
        """The stream is closed by whoever opened it."""


def as_text(stream: io.BufferedReader) -> io.TextIOWrapper:
    """UTF-8, 16 or 32, or else Windows code page 1252; with any line endings."""
    head = stream.peek(4)[:4]
    unmarked = {(0, 1, 0, 1): "utf-16-le", (1, 0, 1, 0): "utf-16-be"}
    default = unmarked.get(tuple(int(byte == 0) for byte in head), "utf-8-sig")  # type: ignore
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), default)
    return _Text(stream, encoding, "sparsenet.windows")


def checked_text(text: str) -> str:
    if "\0" in text:
        raise InputError("is binary, not text, and in no format that is known; see the manual")
    return text


def check_length(size: int, most: float) -> None:
    if size > most:
        raise InputError(f"is over {most // 2**20:,.0f} MiB, too large for a file of its kind")


def read_text(path: Path, most: int) -> str:
    pieces = []
    size = 0
    with opened(path) as stream:
        text = as_text(stream)
        while piece := checked_text(text.read(2**20)):
            pieces.append(piece)
            check_length(size := size + len(piece), most)
    return "".join(pieces)


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Of a .npy file: the shape, whether it goes by columns, and the type."""
    npy = np.lib.format
    with decoding("NumPy"), warnings.catch_warnings(action="ignore"):
        is_short = npy.read_magic(stream) == (1, 0)
        size = read_values(stream, "<u2" if is_short else "<u4", 1)
        head = io.BytesIO(size.tobytes() + read_bytes(stream, min(int(size[0]), 2**16)))
        found = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(head)
    if found[2].hasobject or not found[2].itemsize or min(found[0], default=0) < 0:
        raise InputError("holds Python objects, which are never loaded; save plain arrays")
    return found


def read_array(stream: IO[bytes]) -> Array:
    shape, by_columns, dtype = read_header(stream)
    with decoding("NumPy"):
        values = read_values(stream, dtype, math.prod(shape))
        return values.reshape(shape, order="F" if by_columns else "C")


@contextmanager
def zipped(stream: io.BufferedReader) -> Iterator[zipfile.ZipFile]:
    source = stream if stream.seekable() else io.BytesIO(read_bytes(stream, math.inf))
    with decoding("zip or .npz"):
        archive = zipfile.ZipFile(source)
    with archive:
        members = archive.infolist()
        check_unpacked(sum(m.file_size for m in members if m.file_size > m.compress_size))
        yield archive


def arrays_of(archive: zipfile.ZipFile) -> dict[str, Array]:
    with decoding(".npz"):
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name[:-4]: read_array(archive.open(name)) for name in names}


def read_arrays(path: Path) -> dict[str, Array]:
    """The arrays of an .npz file."""
    with opened(path) as stream, zipped(stream) as archive:
        return arrays_of(archive)
