"""Reading the file of `validate --against`: a distribution, marginals, or simulated samples."""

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
from sparsenet.io import files

_KEYWORDS = ("probability", "environment", "queue", "n", "run", "time")  # columns besides queues
_MOST_LABELS = 1 << 16  # states of the environment that may be given by name


@dataclass(frozen=True, eq=False)
class Law:
    """A user's approximation to the joint law of some queues, and perhaps of the environment.

    Point i has the value `columns[name][i]` in each of them, and the probability `chances[i]`. If
    the points are simulated, `samples` is their number.
    """

    columns: Mapping[str, Ints]
    chances: Floats
    samples: int = 0


def read(path: files.Path, model: Model, time: float | None) -> list[Law]:
    """The joint law in a file, or one law for each queue if it has marginals.

    Of a file with several times, the part at `time` is read; with no `time`, the last.
    """
    suffix = os.path.splitext(path)[1].lower()
    with files.reading(path):
        if suffix not in (".csv", ".tsv", ".txt", ".npz"):
            raise InputError("this format is not known; give a .csv or .npz file")
        return (_from_npz if suffix == ".npz" else _from_csv)(path, model, time)


def _from_csv(path: files.Path, model: Model, time: float | None) -> list[Law]:
    from sparsenet.io.formats.tabular import named  # the readers take a while to import

    keywords = [word for word in _KEYWORDS if word not in model.positions]
    table = named.read(path, [*model.positions, *keywords])
    for name in table.columns:
        is_known = name in (*model.positions, *keywords) or name.startswith("counts.")
        # A column with no numbers is a remark.
        if not is_known and any(cell.lstrip("+-.")[:1].isdigit() for cell in table.texts(name)):
            raise InputError(unknown("column", name, [*model.groups, *keywords]))
    present = {word for word in keywords if word in table.columns}
    queues = [name for name in table.columns if name in model.positions]
    rows = _at_time(table.numbers("time"), time) if "time" in present else slice(None)

    def numbers(name: str, blank: float | None = None) -> Floats:
        return table.numbers(name, blank)[rows]

    if {"queue", "n", "probability"} <= present:  # marginals, one below another
        names = np.array(table.names("queue", model.groups))[rows]
        lengths = numbers("n")
        chances = numbers("probability")
        return [
            _law(model, {queue: lengths[names == queue]}, chances[names == queue])
            for queue in dict.fromkeys(names.tolist())
        ]
    if "n" in present and "probability" not in present and queues:  # marginals, side by side
        return [_law(model, {queue: numbers("n")}, numbers(queue, 0.0)) for queue in queues]
    columns: dict[str, Array] = {queue: numbers(queue) for queue in queues}
    if "n" in present and len(model.groups) == 1 and not queues:
        columns = {next(iter(model.groups)): numbers("n")}
    if "environment" in present:
        states = range(min(model.environment.size, _MOST_LABELS))
        labels = [model.environment.label(k) for k in states]
        columns["environment"] = _environment(table.names("environment", labels), labels)[rows]
    return [_law(model, columns, numbers("probability") if "probability" in present else None)]


def _environment(names: list[str], labels: list[str]) -> Ints:
    """The numbers of the environment's states, each given by its label or by its number."""
    number = {}
    for name in set(names):
        is_position = name not in labels and name.isascii() and name.isdigit() and len(name) < 10
        number[name] = int(name) if is_position else position("state", name, labels, "environment")
    return np.array([number[name] for name in names])


def _from_npz(path: files.Path, model: Model, time: float | None) -> list[Law]:
    arrays = files.read_arrays(path)
    marginals = [
        _law(model, {key.removeprefix("marginal_"): np.arange(values.size)}, values)
        for key, values in arrays.items()
        if key.startswith("marginal_")
    ]
    if marginals:
        return marginals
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
    if environment is not None:
        columns["environment"] = environment
    return [_law(model, columns, chances)]


def _at_time(times: Floats, time: float | None) -> Array:
    """Which of the `times` equal `time`; or equal the last, if `time` is None."""
    chosen = np.isclose(times, times.max(initial=0) if time is None else time, rtol=1e-9, atol=0)
    if not chosen.any():
        raise InputError(f"has nothing at time {time}; give one of its own times")
    return chosen


def _numeric(values: Array, name: str) -> Floats:
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{name!r} must hold finite numbers; correct it")
    return values.astype(float)


def _law(model: Model, given: Mapping[str, Array], chances: Array | None) -> Law:
    """Check the columns and their probabilities, and sum the phases of each queue into it.

    With no `chances`, the points are samples of equal weight.
    """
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
