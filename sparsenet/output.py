"""Writing results. A file appears whole or not at all, and rank 0 never holds all the states."""

import csv
import io
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from sparsenet.core.comm import SERIAL, Comm
from sparsenet.core.compiled import Array
from sparsenet.core.errors import InputError
from sparsenet.results import FORMAT_VERSION, Distribution, Result

TABLES = (".csv", ".json")
SUFFIXES = (".npz", *TABLES)
_CHUNK = 1 << 16


def check_target(path: str | os.PathLike[str], suffixes: Iterable[str] = SUFFIXES) -> None:
    """Refuse, before the work is done, a file that could not be written after it."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: this format is not known; end the name in {', '.join(suffixes)}")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(
            f"{path}: cannot be written; name a file in a folder that you can write to"
        )


def to_json(result: Result) -> str:
    return json.dumps(result.to_dict(), allow_nan=False)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the format that the suffix names. Collective."""
    suffix = Path(path).suffix.lower()
    source: Any = getattr(result, "solution", result)
    has_states = isinstance(source, Distribution)
    comm = (
        source.state_set.comm
        if isinstance(source, Distribution)
        else getattr(result, "comm", SERIAL)
    )
    on_first_rank(comm, lambda: check_target(path, SUFFIXES if has_states else TABLES))
    blocks: list[Iterator[Array]] = []
    if has_states and suffix == ".npz":
        blocks = [
            comm.stream(source.probability),
            *(comm.stream(source.state_set.keys) for _ in "se"),
        ]
    elif has_states and suffix == ".csv":
        blocks = [comm.stream(np.rec.fromarrays([source.state_set.keys, source.probability]))]

    def write() -> None:
        with atomic(path) as file:
            if suffix == ".json":
                file.write(to_json(result).encode() + b"\n")
            elif has_states:
                (_write_npz if suffix == ".npz" else _write_csv)(file, source, *blocks)
            else:
                _write_records(file, result.records())

    on_first_rank(comm, write, draining=blocks)


def on_first_rank(
    comm: Comm, action: Callable[[], None], draining: Iterable[Iterator[Any]] = ()
) -> None:
    """Run `action` on rank 0 while the others feed the streams; its refusal reaches all ranks."""
    problem = None
    if comm.rank == 0:
        try:
            action()
        except InputError as error:
            problem = str(error)
    for stream in draining:
        for _ in stream:
            pass
    if problem := comm.allgather(problem)[0]:
        raise InputError(problem)


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only if the block ends well."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".sparsenet-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            os.chmod(draft, target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); nothing was changed"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def as_text(name: str) -> str:
    """A CSV cell that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") or name[:1] in tuple("\t\r") else name


def _pieces(blocks: Iterator[Array]) -> Iterator[Array]:
    for block in blocks:
        for start in range(0, len(block), _CHUNK):
            yield block[start : start + _CHUNK]


def _write_npz(file: IO[bytes], result: Any, *blocks: Iterator[Array]) -> None:
    model, lattice, size = result.model, result.state_set.lattice, result.states
    lengths = (lattice.decode(keys)[0] for keys in _pieces(blocks[1]))
    columns = (
        ("probability", "<f8", (size,), _pieces(blocks[0])),
        ("states", "<i8", (size, len(model.queues)), lengths),
        (
            "environment",
            "<i8",
            (size,),
            (keys % lattice.environments for keys in _pieces(blocks[2])),
        ),
    )
    small = {"format_version": FORMAT_VERSION, "queues": model.queues, "summary": to_json(result)}
    with zipfile.ZipFile(file, "w") as archive:
        for name, dtype, shape, pieces in columns:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for piece in pieces:
                    member.write(piece.astype(dtype).tobytes())
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.array(value), allow_pickle=False)


def _write_csv(file: IO[bytes], result: Any, *blocks: Iterator[Array]) -> None:
    model, text = result.model, io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow([*map(as_text, model.queues), "environment", "probability"])
    for piece in _pieces(blocks[0]):
        lengths, environment = result.state_set.lattice.decode(np.ascontiguousarray(piece["f0"]))
        present, position = np.unique(environment, return_inverse=True)
        labels = np.array([as_text(model.environment.label(k)) for k in present], dtype=object)
        writer.writerows(
            zip(*lengths.T.tolist(), labels[position], piece["f1"].tolist(), strict=True)
        )
    text.detach()


def _write_records(file: IO[bytes], records: list[dict[str, Any]]) -> None:
    text, keys = (
        io.TextIOWrapper(file, encoding="utf-8", newline=""),
        list({k: None for r in records for k in r}),
    )
    rows: list[list[Any]] = [keys, *([record.get(key) for key in keys] for record in records)]
    csv.writer(text).writerows(
        [as_text(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    text.detach()
