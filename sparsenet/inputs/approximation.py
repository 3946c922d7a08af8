"""Reading what `validate` scores: a distribution, marginals, simulated samples, or means."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.names import listing, position, unknown
from sparsenet.core.options import MAX_COUNT, option
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.model import Model
from sparsenet.inputs.starts import normalised
from sparsenet.io import files

if TYPE_CHECKING:
    from sparsenet.io.formats.tabular.named import NamedTable

# A path, a DataFrame, a dictionary, or a function of the model. pandas need not be installed.
Against = Any

# The columns that a table may have besides its queues.
_KEYWORDS = ("probability", "environment", "queue", "n", "mean", "run", "time")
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


@dataclass(frozen=True)
class Claim:
    """All that a user says of a model: some `laws`, and the `means` of queues that have none."""

    name: str
    laws: Sequence[Law] = ()
    means: Mapping[str, float] = field(default_factory=dict)


def claim_of(given: Against, model: Model, time: float | None) -> Claim:
    """The approximation in a file, a DataFrame or a dictionary, or that a function returns.

    Of a table with several times, the part at `time` is read; with no `time`, the last.
    """
    if isinstance(given, str | os.PathLike):
        return _from_file(os.fspath(given), model, time)
    try:
        if not callable(given):
            return _from_memory(given, model, time)
        found = _from_memory(_returned(given, model), model, time)
        return replace(found, name=getattr(given, "__name__", "function"))
    except InputError as error:
        raise InputError(f"{option('against')}: {error}") from error.__cause__


def _returned(function: Callable[[Model], Any], model: Model) -> Any:
    try:
        return function(model)
    except Exception as error:
        raise InputError(f"the function raised {error!r} when it was given the model") from error


def _from_file(path: str, model: Model, time: float | None) -> Claim:
    from sparsenet.io.formats.tabular import named  # the readers take a while to import

    name = os.path.basename(path)
    suffix = os.path.splitext(path)[1].lower()
    with files.reading(path):
        if suffix == ".npz":
            return Claim(name, _from_npz(path, model, time))
        if suffix not in (".csv", ".tsv", ".txt"):
            raise InputError("this format is not known; give a .csv or .npz file")
        return _from_table(
            name, named.read(path, [*model.positions, *_keywords(model)]), model, time
        )


def _from_memory(given: Any, model: Model, time: float | None) -> Claim:
    from sparsenet.io.formats.tabular import named

    if _is_labelled(given) and given.ndim == 2:
        if given.index.names == [None] and given.index.inferred_type == "string":
            given = given.rename_axis(index=None if "queue" in given.columns else "queue")
        table = named.of_frame(given, [*model.positions, *_keywords(model)])
        return _from_table("DataFrame", table, model, time)
    if _is_labelled(given) or isinstance(given, Mapping):
        return _by_queue("dictionary", list(given.items()), model)
    raise InputError(
        f"expected a DataFrame, or a dictionary of means or marginals, not {type(given).__name__}; "
        "give one, a function of the model that returns one, or the path of a file"
    )


def _is_labelled(item: Any) -> bool:
    """Whether it is a pandas DataFrame or Series. pandas is not imported."""
    return hasattr(item, "iloc") and not isinstance(item, type)


def _by_queue(name: str, pairs: list[tuple[Any, Any]], model: Model) -> Claim:
    """From each queue's name, with its mean or its marginal."""
    if not pairs:
        raise InputError(f"it is empty; give a mean or a marginal of {listing(list(model.groups))}")
    laws = []
    means = {}
    seen = set()
    for queue, value in pairs:
        position("queue", queue, list(model.groups), "its queues")
        if queue in seen:
            raise InputError(f"{queue!r} is given twice; keep one")
        seen.add(queue)
        if isinstance(value, Mapping) or _is_labelled(value):
            lengths = _numbers([n for n, _ in value.items()], queue)
            chances = _numbers([chance for _, chance in value.items()], queue)
            laws.append(_law(model, {queue: lengths}, chances))
        elif (numbers := _numbers(value, queue)).ndim:
            laws.append(_law(model, {queue: np.arange(len(numbers))}, numbers))
        else:
            means[queue] = float(numbers)
    return Claim(name, laws, means)


def _numbers(value: Any, queue: str) -> Floats:
    """One finite number, or a list of them, as an array."""
    is_list = isinstance(value, list | tuple)
    items = np.fromiter(value, object) if is_list else np.array(value, object)
    if items.ndim > 1 or not items.size or not all(map(_is_finite, items.flat)):
        raise InputError(
            f"{queue!r} needs finite numbers: its mean, a list of the probabilities of 0, 1, 2 and "
            "so on, or a dictionary of them by length"
        )
    return items.astype(float)


def _is_finite(item: Any) -> bool:
    if isinstance(item, bool) or not isinstance(item, Real | Decimal):
        return False
    try:
        return math.isfinite(item)
    except (OverflowError, ValueError):  # a whole number past any double, or a signalling NaN
        return False


def _keywords(model: Model) -> list[str]:
    return [word for word in _KEYWORDS if word not in model.positions]


def _from_table(title: str, table: "NamedTable", model: Model, time: float | None) -> Claim:
    keywords = _keywords(model)
    for name in table.columns:
        is_known = name in (*model.positions, *keywords) or name.startswith("counts.")
        # A column with no numbers is a remark.
        if not is_known and table.has_numbers(name):
            raise InputError(unknown("column", name, [*model.groups, *keywords]))
    present = {word for word in keywords if word in table.columns}
    queues = [name for name in table.columns if name in model.positions]
    rows = _at_time(table.numbers("time"), time) if "time" in present else slice(None)

    def numbers(name: str, blank: float | None = None) -> Floats:
        return table.numbers(name, blank)[rows]

    if "mean" in present:
        if queues or present - {"time"} != {"queue", "mean"}:
            raise InputError("a table of means has the columns 'queue' and 'mean'; give just those")
        names = np.array(table.names("queue", model.groups))[rows]
        return _by_queue(title, list(zip(names.tolist(), numbers("mean"), strict=True)), model)
    if {"queue", "n", "probability"} <= present:  # marginals, one below another
        names = np.array(table.names("queue", model.groups))[rows]
        lengths = numbers("n")
        chances = numbers("probability")
        laws = [
            _law(model, {queue: lengths[names == queue]}, chances[names == queue])
            for queue in dict.fromkeys(names.tolist())
        ]
        return Claim(title, laws)
    if "n" in present and "probability" not in present and queues:  # marginals, side by side
        if not any((numbers(queue, 0.0) % 1).any() for queue in queues):
            raise InputError(
                "its column 'n' may have the queues' lengths or count the rows; give marginals in "
                "the columns 'queue', 'n' and 'probability', or shares in a column 'probability'"
            )
        laws = [_law(model, {queue: numbers("n")}, numbers(queue, 0.0)) for queue in queues]
        return Claim(title, laws)
    columns: dict[str, Array] = {queue: numbers(queue) for queue in queues}
    if "n" in present and len(model.groups) == 1 and not queues:
        columns = {next(iter(model.groups)): numbers("n")}
    if "environment" in present:
        states = range(min(model.environment.size, _MOST_LABELS))
        labels = [model.environment.label(k) for k in states]
        columns["environment"] = _environment(table.names("environment", labels), labels)[rows]
    weights = numbers("probability") if "probability" in present else None
    return Claim(title, [_law(model, columns, weights)])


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
        farthest = np.abs(numbers).max(initial=0)
        if farthest > MAX_COUNT:
            raise InputError(
                f"{name!r} has a length of size {farthest:.10g}, which is too large; keep each to "
                f"at most {MAX_COUNT:,}"
            )
        if (numbers != np.round(numbers)).any():
            raise InputError(
                f"{name!r} must hold whole numbers, as lengths do. Marginals need a column 'n', "
                "and means the columns 'queue' and 'mean'"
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
