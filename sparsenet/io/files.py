"""Opening users' files: compressed or not, as text or as NumPy arrays.

Nothing is unpickled, no archive is unpacked to disk, and no memory is taken on a header's word.
"""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
import tarfile
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from sparsenet.core.errors import InputError, SparsenetWarning
from sparsenet.core.kernels.compiled import Array
from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import SERIAL

Path = str | os.PathLike[str]
MAX_UNPACKED = 16 * 2**30  # bytes that a compressed file may unpack to
_PIECE = 2**24  # bytes that are read at a time
_TEXT_BLOCK = 2**21  # bytes that are decoded at a time
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_NOT_TEXT = (
    "is binary and in no known format, or is text in an unknown encoding; save text as UTF-8, or "
    "as UTF-16 with a byte order mark"
)
# The first bytes of each kind of compressed file.
_COMPRESSORS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, b"BZh": bz2}
# What a failed download or a word processor leaves under the name of a data file: a pattern of its
# first bytes, what it is, and the remedy.
_STAND_INS = [
    (
        rb"(?i)\s*(<\?xml[^>]*>\s*)?<(!doctype\s+html|html|head|body)[\s>]",
        "an HTML page",
        "if it came from the web, download the raw file",
    ),
    (rb"version https://git-lfs\.", "a Git LFS pointer", "fetch the file with git lfs pull"),
    (rb"\{\\rtf", "rich text (RTF)", "save it as plain text"),
    (rb"%PDF-\d", "a PDF document", "give the file of data itself"),
]
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure to read `path` in the block into an InputError that names the file."""
    name = os.fspath(path)
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (OSError, *_DAMAGE) as error:
        cause = getattr(error, "strerror", None)
        if cause:
            raise InputError(f"{name}: cannot be read ({cause}); check the path") from None
        raise InputError(f"{name}: is damaged or cut short ({error}); copy it again") from None


@contextmanager
def decoding(kind: str, *more: type[Exception]) -> Iterator[None]:
    """Turn the errors with which a library's parser answers a damaged file into an InputError.

    `kind` names the format, and `more` lists the library's own exceptions.
    """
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
    """Refuse `size` unpacked bytes if that is over the limit, and return the limit.

    The limit is `most` if given, and else a quarter of the free memory, up to MAX_UNPACKED.
    """
    most = most or min(MAX_UNPACKED, memory.available_bytes(SERIAL) // 4)
    if size > most:
        raise InputError(
            f"unpacks to over {most / 2**30:.1f} GiB, the limit for a compressed file "
            "with this much free memory; unpack it first"
        )
    return most


class _Unpacking(io.RawIOBase):
    """A stream of decompressed bytes that fails once they pass the limit of `check_unpacked`."""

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
    """A buffered stream of a decompressor's bytes, under the limit of `check_unpacked`."""
    return io.BufferedReader(_Unpacking(source), 2**16)


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file for its bytes, decompressed if it begins as gzip, xz or bzip2 does."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open(path, "rb"))
        for mark, module in _COMPRESSORS.items():
            if stream.peek(8).startswith(mark):
                stream = unpacking(stack.enter_context(module.open(stream)))
                break
        _refuse_stand_in(stream.peek(512))
        yield stream


def _refuse_stand_in(head: bytes) -> None:
    for pattern, what, remedy in _STAND_INS:
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"is {what}, not a chain, a model or a result; {remedy}")


def read_bytes(stream: IO[bytes], most: float) -> bytearray:
    """Read up to `most` bytes, taking memory only as they arrive."""
    data = bytearray()
    while len(data) < most:
        piece = stream.read(int(min(_PIECE, most - len(data))))
        if not piece:
            break
        data += piece
    return data


def read_values(stream: IO[bytes], dtype: DTypeLike, count: int) -> Array:
    """Read exactly `count` binary numbers."""
    size = count * np.dtype(dtype).itemsize
    data = read_bytes(stream, size)
    if len(data) != size:
        raise InputError(f"ends before the {count:,} numbers that it announces; write it again")
    return np.frombuffer(data, dtype)


def text_blocks(stream: IO[bytes]) -> Iterator[str]:
    """Decode a text file a block at a time, with every line ending turned into a newline.

    ASCII reads the same in UTF-8 and in Windows-1252, so the first block that is not ASCII
    decides the encoding, however far into the file it comes.
    """
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    decoder = None
    for block in iter(lambda: _whole_characters(stream), b""):
        if decoder is None and not block.isascii():
            decoder = codecs.getincrementaldecoder(_encoding_of(block))()
        try:
            text = decoder.decode(block) if decoder else block.decode("ascii")
        except UnicodeError:
            raise InputError("mixes two encodings; save it as UTF-8") from None
        if "\0" in text:
            raise InputError(_NOT_TEXT)
        yield newlines.decode(text.removeprefix("\ufeff"))
    if decoder and decoder.getstate()[0]:
        raise InputError("ends within a character, and may be cut short; copy it again")
    yield newlines.decode("", final=True)


def _whole_characters(stream: IO[bytes]) -> bytes:
    """The next block of a text file, carried on so as not to end within a UTF-8 character.

    It grows by pairs of bytes, to suit UTF-16 too.
    """
    parts = [stream.read(_TEXT_BLOCK)]
    while not parts[-1][-1:].isascii() and len(parts) < _TEXT_BLOCK:
        parts.append(stream.read(2))
    return b"".join(parts)


def _encoding_of(block: bytes) -> str:
    """The first of UTF-16 with a byte order mark, UTF-8 and Windows-1252 that decodes the block."""
    from charset_normalizer import from_bytes

    # An empty sample turns off the statistics of letters, which take a table of numbers with one
    # euro sign in valid UTF-8 for Windows-1252.
    match = from_bytes(
        block, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    if match is None:
        raise InputError(_NOT_TEXT)
    if match.encoding == "cp1252":
        note = "a file is not UTF-8, and was read in Windows code page 1252; check its names"
        warnings.warn(note, SparsenetWarning, stacklevel=1)
    return match.encoding


def check_length(size: int, most: float) -> None:
    if size > most:
        raise InputError(f"is over {most // 2**20:,.0f} MiB, too large for a file of its kind")


def read_text(path: Path, most: int) -> str:
    """The whole text of a file, which is refused if it has over `most` characters."""
    blocks = []
    size = 0
    with opened(path) as stream:
        for block in text_blocks(stream):
            size += len(block)
            check_length(size, most)
            blocks.append(block)
    return "".join(blocks)


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read the header of an .npy file: the shape, whether it is stored by columns, and the type."""
    npy = np.lib.format
    with decoding("NumPy"), warnings.catch_warnings(action="ignore"):
        is_short = npy.read_magic(stream) == (1, 0)
        # NumPy would read as long a header as the file announces, which may be 4 GiB.
        length = read_values(stream, "<u2" if is_short else "<u4", 1)
        header = io.BytesIO(length.tobytes() + read_bytes(stream, min(int(length[0]), 2**16)))
        parse = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, by_columns, dtype = parse(header)
    if dtype.hasobject or not dtype.itemsize or min(shape, default=0) < 0:
        raise InputError("holds Python objects, which are never loaded; save plain arrays")
    return shape, by_columns, dtype


def read_array(stream: IO[bytes]) -> Array:
    """Read an .npy array. Unlike `np.load`, this allocates only what the stream really holds."""
    shape, by_columns, dtype = read_header(stream)
    with decoding("NumPy"):
        values = read_values(stream, dtype, math.prod(shape))
        return values.reshape(shape, order="F" if by_columns else "C")


@contextmanager
def zipped(stream: io.BufferedReader) -> Iterator[zipfile.ZipFile]:
    """Open a zip archive, unless its members would unpack to more than the limit."""
    source = stream if stream.seekable() else io.BytesIO(read_bytes(stream, math.inf))
    with decoding("zip or .npz"):
        archive = zipfile.ZipFile(source)
    with archive:
        members = archive.infolist()
        check_unpacked(sum(m.file_size for m in members if m.file_size > m.compress_size))
        yield archive


def checked_npz(archive: zipfile.ZipFile) -> IO[bytes]:
    """The archive's stream, for NumPy to load, once each array has the size that it announces."""
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as stream:
                shape, _, dtype = read_header(stream)
                if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
                    raise ValueError(f"{member.filename} does not have the size that it announces")
    assert archive.fp
    archive.fp.seek(0)
    return archive.fp


def read_arrays(path: Path) -> dict[str, Array]:
    """The arrays of an .npz file, by name."""
    with opened(path) as stream:
        if not stream.peek(2).startswith(b"PK"):
            raise InputError("is not an .npz file; save the result, or your arrays, as one")
        with zipped(stream) as archive, decoding(".npz"):
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            with np.load(checked_npz(archive), allow_pickle=False) as arrays:
                return {name: arrays[name] for name in names}
