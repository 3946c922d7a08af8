"""Parsing the options that hold arithmetic, lists or a model's names: caps, times and ranges."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.names import position
from sparsenet.core.options import assignments, option, whole
from sparsenet.generators.expressions.formulas import apply
from sparsenet.generators.expressions.integers import OVERFLOW, Unrounded, is_long_integer
from sparsenet.generators.kinds.fields import number
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.conservation import conserved_limits

MAX_POINTS = 100_000  # values in a list or a range

MaxQueue = int | Mapping[str, int] | str | None
Reals = float | Iterable[float] | str
Ranges = Mapping[str, Any] | Iterable[str] | str


def caps(model: Model, max_queue: MaxQueue, start: State) -> dict[int, int]:
    """The cap of each queue that has one, by position, from 60, {"a": 60} or "a=60,b=40"."""
    fixed: dict[int, int] = {}
    for name, cap in named_caps(list(model.positions), max_queue).items():
        fixed |= dict.fromkeys(model.positions[name], cap)
    if not fixed:
        return {}
    fixed = model.spec.caps(fixed)
    first = model.initial[1] if model.initial and start == model.start else start.lengths
    for j, cap in fixed.items():
        if cap < first[j]:
            raise InputError(
                f"{option('max_queue')}: {model.queues[j]!r} starts with {first[j]} "
                f"customers, above its cap of {cap}; raise the cap"
            )
    _keep_customers(model, fixed, start)
    return fixed


def named_caps(names: list[str], max_queue: MaxQueue) -> dict[str, int]:
    """The caps by name. A single number caps every one of the `names`."""
    given: Any = max_queue
    if isinstance(given, str) and "=" in given:
        given = assignments(given.split(","), option("max_queue"))
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(names, given)
    for name in given:
        position("queue", name, names, option("max_queue"))
    return {name: whole(cap, option("max_queue")) for name, cap in given.items()}


def _keep_customers(model: Model, fixed: Mapping[int, int], start: State) -> None:
    """Refuse a cap in a closed network, which would lose the excess customers for good."""
    for j, most in conserved_limits(model, start, is_exact=True).items():
        if fixed.get(j, most) < min(most, model.capacities.get(j, most)):
            raise InputError(
                f"{option('max_queue')}: {model.queues[j]!r} is in a closed network and can hold "
                f"{most:,} customers, so a cap of {fixed[j]:,} would lose some for good; raise the "
                "cap or leave it out"
            )


def counters(model: Model, count: str | Iterable[str]) -> list[str]:
    """The counters that are to be carried as queues."""
    given = [count] if isinstance(count, str) else list(count)
    for name in given:
        position("counter", name, model.counters, option("count"))
        if given.count(name) > 1:
            raise InputError(f"{option('count')}: {name!r} is given twice; keep one")
        if name in model.positions:
            raise InputError(
                f"{option('count')}: there is already a queue called {name!r}; rename it"
            )
    return given


def names(given: str | Iterable[str] | None, known: list[str], what: str, where: str) -> list[str]:
    """The distinct names in a list or in the text "a,b", each of which must be `known`."""
    items = [given] if isinstance(given, str) else given or []
    parts = ([item] if item in known else str(item).split(",") for item in items)
    found = list(dict.fromkeys(name.strip() for part in parts for name in part))
    for name in found:
        position(what, name, known, where)
    return found


def real(value: Any, where: str, least: float = -math.inf) -> float:
    """A finite number that is at least `least`. Text may be arithmetic, such as "1/3"."""
    try:
        result = number(value, {})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if result < least:
        raise InputError(f"{where}: {value!r} is out of range; give {least:g} or more")
    return result


def reals(values: Reals, where: str, least: float = 0.0) -> list[float]:
    """Numbers from a number, a sequence, the text "0.5,1,2", or "0:4:9" for nine evenly spaced."""
    if isinstance(values, str) and values.count(":") == 2:
        *ends, count = values.split(":")
        first, last = (real(end, where, least) for end in ends)
        return _evenly_spaced(first, last, whole(count, where, 1, MAX_POINTS))
    items = (
        values.split(",") if isinstance(values, str) else np.ravel(np.array(values, dtype=object))
    )
    if not 0 < len(items) <= MAX_POINTS:
        raise InputError(f"{where}: give from 1 to {MAX_POINTS:,} values")
    return [real(item, where, least) for item in items]


def _evenly_spaced(first: float, last: float, count: int) -> list[float]:
    """From a whole number past 2^53 they are computed as constants are, which keeps every digit."""
    if count == 1 or not any(isinstance(end, Unrounded) for end in (first, last)):
        return [first, *np.linspace(first, last, count).tolist()[1:]]
    step = apply("divide", apply("subtract", last, first), count - 1.0)
    return [apply("add", first, apply("multiply", step, float(k))) for k in range(count)]


def check_digits_of_steps(times: Iterable[float]) -> None:
    """Refuse a number of steps that a double rounds, since a periodic chain depends on each."""
    if any(map(is_long_integer, times)):
        raise InputError(f"{option('times')}: {OVERFLOW.reason}")


def check_steps(model: Model, times: Sequence[float]) -> None:
    """Refuse fractional times for a model in discrete time."""
    if not model.is_discrete:
        return
    check_digits_of_steps(times)
    for time in times:
        if time != int(time):
            raise InputError(
                f"{option('times')}: a dtmc counts steps; give whole numbers, not {time:g}"
            )


def intervals(model: Model | None, given: Ranges, where: str) -> dict[str, tuple[float, float]]:
    """The ends of each parameter's interval, from {"load": (1, 5)} or from texts like load=1:5."""
    found = {}
    for name, ends in by_parameter(model, given, where).items():
        ends = ends.split(":") if isinstance(ends, str) else np.ravel(np.array(ends, object))
        if len(ends) != 2 or not real(ends[0], where) < real(ends[1], where):
            raise InputError(f"{where}: write {name}=LOW:HIGH, with LOW below HIGH")
        found[name] = (real(ends[0], where), real(ends[1], where))
    return found


def by_parameter(model: Model | None, given: Ranges, where: str) -> Mapping[str, Any]:
    """What is given for each parameter, from a dictionary or from texts like NAME=VALUE.

    The names are checked against the model's parameters, if there is a model.
    """
    if not isinstance(given, Mapping):
        given = assignments([given] if isinstance(given, str) else given, where)
    for name in given:
        position("parameter", name, list(model.parameters if model else given), where)
    return given
