"""Writing files so that each appears whole or not at all.

Rank 0 does the writing, and receives the other ranks' parts a little at a time.
"""

import os
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array
from sparsenet.core.parallel import stopping
from sparsenet.core.parallel.comm import Comm

TABLES = (".csv", ".json")
PLOTS = (".png", ".svg", ".pdf")
SUFFIXES = (".npz", *TABLES)
_CHUNK = 1 << 16  # rows that are written at a time
# An array in an archive: its name, type and shape, and its pieces.
Member = tuple[str, str, tuple[int, ...], Iterator[Array]]


def check_target(path: str | os.PathLike[str], suffixes: Iterable[str] = SUFFIXES) -> None:
    """Refuse, before the work is done, a file that could not be written after it."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: this format is not known; end the name in {', '.join(suffixes)}")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(
            f"{path}: cannot be written; name a file in a folder that you can write to"
        )


def on_first_rank(
    comm: Comm, action: Callable[[], None], draining: Iterable[Iterator[Any]] = ()
) -> None:
    """Run `action` on rank 0, and raise any InputError from it on every rank. Collective.

    `draining` lists the collective streams that the action reads. Every rank runs them to their
    end, which is how the other ranks send their parts.
    """
    problem = None
    if comm.rank == 0:
        try:
            action()
        except InputError as error:
            problem = str(error)
    for stream in draining:
        for _ in stream:
            pass
    problem = comm.allgather(problem)[0]
    if problem:
        raise InputError(problem)


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only if the block ends well."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".sparsenet-{uuid.uuid4().hex}.tmp")

    def discard() -> None:
        with suppress(OSError):
            draft.unlink()

    try:
        with stopping.cleaning_up(discard):
            with stopping.undisturbed():
                file = open(draft, "xb")  # noqa: SIM115
            with file:
                yield file
                settle(file)
            with suppress(FileNotFoundError):
                os.chmod(draft, target.stat().st_mode)
            os.replace(draft, target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); nothing was changed"
        ) from None


def settle(file: IO[bytes]) -> None:
    """Flush a file all the way to the disk."""
    file.flush()
    os.fsync(file.fileno())


def as_text(name: str) -> str:
    """A name as a CSV cell, with an apostrophe in front if a spreadsheet would run it."""
    is_formula = name.lstrip().startswith(tuple("=+-@")) or name.startswith(("\t", "\r"))
    return f"'{name}" if is_formula else name


def pieces(comm: Comm, part: Array) -> Iterator[Array]:
    """Yield a distributed array on rank 0, a little at a time, and nothing elsewhere.
    Collective."""
    for block in comm.stream(part):
        for start in range(0, len(block), _CHUNK):
            yield block[start : start + _CHUNK]


def write_npz(file: IO[bytes], members: list[Member], small: dict[str, Any]) -> None:
    """Write an .npz file from arrays that come in pieces, and from `small` ones that are whole.

    `np.savez` would need every array whole in one rank's memory.
    """
    with zipfile.ZipFile(file, "w") as archive:
        for name, dtype, shape, parts in members:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for piece in parts:
                    member.write(piece.astype(dtype).tobytes())
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.array(value), allow_pickle=False)
