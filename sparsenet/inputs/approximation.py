"""A user's own approximation, from a file: a distribution, marginals, or simulated samples."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.names import position, unknown
from sparsenet.core.options import MAX_COUNT
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.model import Model
from sparsenet.inputs.starts import normalised
from sparsenet.io import files, tables

_KEYWORDS = ("probability", "environment", "queue", "n", "run", "time")
_MOST_LABELS = 1 << 16


@dataclass(frozen=True, eq=False)
class Law:
    """A joint law of some queues, and perhaps the environment; from so many `samples`, if any."""

    columns: Mapping[str, Ints]
    chances: Floats
    samples: int = 0


def read(path: files.Path, model: Model, time: float | None) -> list[Law]:
    """One law, or one for each queue."""
    suffix = os.path.splitext(path)[1].lower()
    with files.reading(path):
        if suffix not in (".csv", ".tsv", ".txt", ".npz"):
            raise InputError("this format is not known; give a .csv or .npz file")
        return (_from_npz if suffix == ".npz" else _from_csv)(path, model, time)


def _from_csv(path: files.Path, model: Model, time: float | None) -> list[Law]:
    keywords = [word for word in _KEYWORDS if word not in model.positions]
    table = tables.read_table(path, [*model.positions, *keywords])
    for name in table.columns:
        is_known = name in (*model.positions, *keywords) or name.startswith("counts.")
        # A column with no numbers is a remark.
        if not is_known and any(cell.lstrip("+-.")[:1].isdigit() for cell in table.texts(name)):
            raise InputError(unknown("column", name, [*model.groups, *keywords]))
    has = {word for word in keywords if word in table.columns}
    queues = [name for name in table.columns if name in model.positions]
    rows = _at_time(table.numbers("time"), time) if "time" in has else slice(None)
    if {"queue", "n", "probability"} <= has:
        names = np.array([tables.known_name(cell, model.groups) for cell in table.texts("queue")])[
            rows
        ]
        counts = table.numbers("n")[rows]
        chances = table.numbers("probability")[rows]
        return [
            _law(model, {q: counts[names == q]}, chances[names == q])
            for q in dict.fromkeys(names.tolist())
        ]
    if "n" in has and "probability" not in has and queues:
        return [
            _law(model, {q: table.numbers("n")[rows]}, table.numbers(q, 0.0)[rows]) for q in queues
        ]
    columns: dict[str, Array] = {q: table.numbers(q)[rows] for q in queues}
    if "n" in has and len(model.groups) == 1 and not queues:
        columns = {next(iter(model.groups)): table.numbers("n")[rows]}
    if "environment" in has:
        columns["environment"] = _environment(model, table.texts("environment"))[rows]
    return [
        _law(model, columns, table.numbers("probability")[rows] if "probability" in has else None)
    ]


def _environment(model: Model, cells: list[str]) -> Ints:
    """States by name or by position."""
    labels = [model.environment.label(k) for k in range(min(model.environment.size, _MOST_LABELS))]
    number = {}
    for cell in set(cells):
        name = tables.known_name(cell, labels)
        is_position = name not in labels and name.isascii() and name.isdigit() and len(name) < 10
        number[cell] = int(name) if is_position else position("state", name, labels, "environment")
    return np.array([number[cell] for cell in cells])


def _from_npz(path: files.Path, model: Model, time: float | None) -> list[Law]:
    arrays = files.read_arrays(path)
    if marginals := [key for key in arrays if key.startswith("marginal_")]:
        return [
            _law(model, {key[9:]: np.arange(arrays[key].size)}, arrays[key]) for key in marginals
        ]
    points = next((arrays[key] for key in ("states", "samples", "paths") if key in arrays), None)
    if (
        points is None
        or points.ndim not in (1, 2, 3)
        or ("states" in arrays) != ("probability" in arrays)
    ):
        raise InputError(
            "needs the arrays 'states' and 'probability'; 'samples'; or 'marginal_X' for a queue X"
        )
    chances = arrays.get("probability")
    environment = arrays.get("environment")
    if "times" in arrays:
        i = int(np.argmax(_at_time(_numeric(arrays["times"], "times").ravel(), time)))
        try:
            if chances is None:
                points = points[:, i]
                environment = None if environment is None else environment[:, i]
            else:
                chances = chances[i]
        except IndexError:
            raise InputError("its arrays do not match its 'times'; write it again") from None
    points = points[:, None] if points.ndim == 1 else points
    names = arrays["queues"].ravel().tolist() if "queues" in arrays else list(model.groups)
    if points.shape[1:] != (len(names),):
        raise InputError(f"its states need one column for each of {', '.join(map(str, names))}")
    columns = dict(zip(map(str, names), points.T, strict=True))
    return [
        _law(
            model, columns | ({} if environment is None else {"environment": environment}), chances
        )
    ]


def _at_time(times: Floats, time: float | None) -> Array:
    """The entries at that time; for the steady state, at the last one."""
    chosen = np.isclose(times, times.max(initial=0) if time is None else time, rtol=1e-9, atol=0)
    if not chosen.any():
        raise InputError(f"has nothing at time {time}; give one of its own times")
    return chosen


def _numeric(values: Array, name: str) -> Floats:
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{name!r} must hold finite numbers; correct it")
    return values.astype(float)


def _law(model: Model, given: Mapping[str, Array], chances: Array | None) -> Law:
    """Phases are summed into their queue."""
    columns = {}
    shape = next(iter(given.values()), np.empty(0)).shape
    for name, values in given.items():
        position("queue", name, [*model.positions, "environment"], "columns")
        numbers = _numeric(values, name)
        if (numbers != np.round(numbers)).any() or np.abs(numbers).max(initial=0) > MAX_COUNT:
            raise InputError(
                f"{name!r} must hold whole numbers; round them, or add a 'probability' column"
            )
        columns[name] = numbers.astype(np.int64)
    if len(shape) != 1 or any(
        a.shape != shape for a in (*given.values(), chances) if a is not None
    ):
        raise InputError("its arrays differ in length; give one entry for each state or sample")
    for group, members in model.groups.items():
        if group not in columns and all(model.queues[j] in columns for j in members):
            columns[group] = np.sum([columns.pop(model.queues[j]) for j in members], axis=0)
    if not shape[0] or not columns.keys() & model.groups.keys():
        raise InputError(
            f"has no queue of the model; add a column for one of {', '.join(model.groups)}"
        )
    if chances is None:
        return Law(columns, np.full(shape[0], 1 / shape[0]), shape[0])
    return Law(columns, normalised(SERIAL, _numeric(chances, "probability"), ", ".join(columns)))
