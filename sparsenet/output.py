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
from sparsenet.generators.lattice import StateSet
from sparsenet.generators.model import Model
from sparsenet.results import FORMAT_VERSION, Result, Stored

TABLES = (".csv", ".json")
PLOTS = (".png", ".svg", ".pdf")
SUFFIXES = (".npz", *TABLES)
_CHUNK = 1 << 16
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


def to_json(result: Result) -> str:
    return json.dumps(result.to_dict(), allow_nan=False)


def comm_of(result: Any) -> Comm:
    return getattr(result, "comm", SERIAL)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the format that the suffix names. Collective."""
    comm, suffix = comm_of(result), Path(path).suffix.lower()
    records = result.records() if suffix == ".csv" else []
    stored = None if records or suffix == ".json" else result.stored()
    on_first_rank(
        comm, lambda: check_target(path, SUFFIXES if stored or result.arrays() else TABLES)
    )
    members = _members(comm, stored) if stored and suffix == ".npz" else []
    lines = _lines(comm, stored) if stored and suffix == ".csv" else iter([])

    def write() -> None:
        with atomic(path) as file:
            if suffix == ".json":
                file.write(to_json(result).encode() + b"\n")
            elif suffix == ".npz":
                write_npz(file, members, _small_arrays(result, stored))
            else:
                _write_csv(file, lines if stored else _record_lines(records))

    on_first_rank(comm, write, draining=[lines, *(member[3] for member in members)])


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
    return (
        f"'{name}"
        if name.lstrip().startswith(tuple("=+-@")) or name.startswith(("\t", "\r"))
        else name
    )


def pieces(comm: Comm, part: Array) -> Iterator[Array]:
    """On rank 0, a distributed array a little at a time. Collective."""
    for block in comm.stream(part):
        for start in range(0, len(block), _CHUNK):
            yield block[start : start + _CHUNK]


def _members(comm: Comm, stored: Stored) -> list[Member]:
    """The large arrays. Their pieces reach rank 0 as they are read. Collective."""
    size, states = comm.sum(stored.probability.shape[-1]), stored.states
    chances = (piece for row in np.atleast_2d(stored.probability) for piece in pieces(comm, row))
    members: list[Member] = [
        ("probability", "<f8", (*stored.probability.shape[:-1], size), chances)
    ]
    if states:
        lattice = states.lattice
        lengths = (lattice.decode(keys)[0] for keys in pieces(comm, states.keys))
        environment = (keys % lattice.environments for keys in pieces(comm, states.keys))
        members += [
            ("states", "<i8", (size, len(lattice.caps)), lengths),
            ("environment", "<i8", (size,), environment),
        ]
    return members


def _small_arrays(result: Result, stored: Stored | None) -> dict[str, Any]:
    arrays = {"format_version": FORMAT_VERSION, "summary": to_json(result), **result.arrays()}
    arrays |= {"queues": stored.model.queues} if stored and stored.model else {}
    arrays |= {"names": stored.names} if stored and stored.names else {}
    return arrays | ({"times": stored.times} if stored and stored.times else {})


def write_npz(file: IO[bytes], members: list[Member], small: dict[str, Any]) -> None:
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


def _lines(comm: Comm, stored: Stored) -> Iterator[Iterable[Any]]:
    """A distribution's lines, in batches that reach rank 0 as they are read. Collective."""
    model, states, rows = stored.model, stored.states, np.atleast_2d(stored.probability)
    keys = (
        states.keys if states else comm.offsets(rows.shape[1])[comm.rank] + np.arange(rows.shape[1])
    )

    def batches() -> Iterator[Iterable[Any]]:
        names = [*map(as_text, model.queues), "environment"] if model else ["state"]
        yield [["time"] * bool(stored.times) + names + ["probability"]]
        for i, row in enumerate(rows):
            for piece in pieces(comm, np.rec.fromarrays([keys, row])):
                found = np.ascontiguousarray(piece["f0"])
                columns = (
                    _described(model, states, found) if model and states else _named(stored, found)
                )
                times = [[stored.times[i]] * len(piece)] if stored.times else []
                yield zip(*times, *columns, piece["f1"].tolist(), strict=True)

    return batches()


def _named(stored: Stored, states: Array) -> list[Any]:
    return [[as_text(stored.names[i]) for i in states] if stored.names else states.tolist()]


def _described(model: Model, states: StateSet, keys: Array) -> list[Any]:
    lengths, environment = states.lattice.decode(keys)
    return [*lengths.T.tolist(), model.environment.labels(environment, as_text)]


def _record_lines(records: list[dict[str, Any]]) -> Iterator[Iterable[Any]]:
    keys = list({key: None for record in records for key in record})
    yield [map(as_text, keys)]
    yield (
        [as_text(c) if isinstance(c, str) else c for c in map(record.get, keys)]
        for record in records
    )


def _write_csv(file: IO[bytes], batches: Iterator[Iterable[Any]]) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    for batch in batches:
        csv.writer(text).writerows(batch)
    text.detach()
