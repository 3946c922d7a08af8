"""Writing a result as .json, .csv or .npz. Rank 0 never holds all the states."""

import csv
import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.core.parallel.comm import SERIAL, Comm
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.io.output import (
    SUFFIXES,
    TABLES,
    Member,
    as_text,
    atomic,
    check_target,
    on_first_rank,
    pieces,
    write_npz,
)
from sparsenet.results.views.plain import FORMAT_VERSION


@dataclass(frozen=True, eq=False)
class Stored:
    """A value for each of this rank's states, to be written with those states.

    probability: the values, in one row for each time if there are `times`.
    states, model: None for a matrix, whose states may have `names`.
    more:        other values for each state, by name.
    title:       what the values are called, if they are not probabilities.
    """

    probability: Floats
    states: StateSet | None
    model: Model | None
    times: Sequence[float] | None = None
    names: Sequence[str] | None = None
    more: Mapping[str, Floats] = field(default_factory=dict)
    title: str = "probability"


class Savable(Protocol):
    """What is asked of a result that is written."""

    def to_dict(self) -> dict[str, Any]: ...
    def records(self) -> list[dict[str, Any]]: ...
    def stored(self) -> Stored | None: ...
    def arrays(self) -> dict[str, Any]: ...


def to_json(result: Savable) -> str:
    return json.dumps(result.to_dict(), allow_nan=False)


def comm_of(result: Any) -> Comm:
    return getattr(result, "comm", SERIAL)


def save(result: Savable, path: str | os.PathLike[str]) -> None:
    """Write the format that the suffix names. Collective."""
    comm = comm_of(result)
    suffix = Path(path).suffix.lower()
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


def _members(comm: Comm, stored: Stored) -> list[Member]:
    """The large arrays. Their pieces reach rank 0 as they are read. Collective."""
    size = comm.sum(stored.probability.shape[-1])
    states = stored.states
    chances = (piece for row in np.atleast_2d(stored.probability) for piece in pieces(comm, row))
    members: list[Member] = [(stored.title, "<f8", (*stored.probability.shape[:-1], size), chances)]
    members += [(name, "<f8", (size,), pieces(comm, x)) for name, x in stored.more.items()]
    if states:
        lattice = states.lattice
        lengths = (lattice.decode(keys)[0] for keys in pieces(comm, states.keys))
        environment = (keys % lattice.environments for keys in pieces(comm, states.keys))
        members += [
            ("states", "<i8", (size, len(lattice.caps)), lengths),
            ("environment", "<i8", (size,), environment),
        ]
    return members


def _small_arrays(result: Savable, stored: Stored | None) -> dict[str, Any]:
    arrays = {"format_version": FORMAT_VERSION, "summary": to_json(result), **result.arrays()}
    if stored and stored.model:
        arrays["queues"] = stored.model.queues
    if stored and stored.names:
        arrays["names"] = stored.names
    if stored and stored.times:
        arrays["times"] = stored.times
    return arrays


def _lines(comm: Comm, stored: Stored) -> Iterator[Iterable[Any]]:
    """A distribution's lines, in batches that reach rank 0 as they are read. Collective."""
    model = stored.model
    states = stored.states
    rows = np.atleast_2d(stored.probability)
    if states:
        keys = states.keys
    else:
        keys = comm.offsets(rows.shape[1])[comm.rank] + np.arange(rows.shape[1])

    def batches() -> Iterator[Iterable[Any]]:
        names = [*map(as_text, model.columns), "environment"] if model else ["state"]
        header = [*names, stored.title, *stored.more]
        yield [["time", *header] if stored.times else header]
        for i, row in enumerate(rows):
            for piece in pieces(comm, np.rec.fromarrays([keys, row, *stored.more.values()])):
                found = np.ascontiguousarray(piece["f0"])
                columns = (
                    _described(model, states, found) if model and states else _named(stored, found)
                )
                times = [[stored.times[i]] * len(piece)] if stored.times else []
                numbers = (piece[f"f{k + 1}"].tolist() for k in range(1 + len(stored.more)))
                yield zip(*times, *columns, *numbers, strict=True)

    return batches()


def _named(stored: Stored, states: Array) -> list[Any]:
    return [[as_text(stored.names[i]) for i in states] if stored.names else states.tolist()]


def _described(model: Model, states: StateSet, keys: Array) -> list[Any]:
    lengths, environment = states.lattice.decode(keys)
    return [
        *(x.tolist() for x in model.shown(lengths)),
        model.environment.labels(environment, as_text),
    ]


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
