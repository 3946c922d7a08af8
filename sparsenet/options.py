"""Checking the options that the functions share, given as Python values or as typed text."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.generators.kinds.fields import MAX_COUNT, number
from sparsenet.generators.model import Model, State
from sparsenet.generators.names import position

DEFAULT_TOL = 1e-8
LEAST_TOL = 1e-14
MAX_ORDER = 40
MAX_POINTS = 100_000

Start = State | Mapping[str, int | str] | str | None
MaxQueue = int | Mapping[str, int] | str | None
Reals = float | Iterable[float] | str
Ranges = Mapping[str, Any] | Iterable[str] | str


def tolerance(tol: float) -> float:
    if not isinstance(tol, Real) or not LEAST_TOL <= float(tol) < 1:
        raise InputError(
            f"--tol: {tol} is out of reach; double precision allows a tolerance of at least "
            f"{LEAST_TOL:g}, and it must be below 1"
        )
    return float(tol)


def choice(option: str, value: str, known: Iterable[str]) -> str:
    names = list(known)
    return names[position(option, str(value).lower(), names, f"--{option}")]


def whole(value: Any, where: str, least: int = 0, most: float = MAX_COUNT) -> int:
    """`value` as an integer; text such as "1e6" counts."""
    try:
        count = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        count = math.nan
    if not (count.is_integer() and least <= count <= most):
        raise InputError(f"{where}: {value!r} is not a whole number from {least} to {most:,.0f}")
    return int(count)


def assignments(items: Iterable[str], where: str) -> dict[str, str]:
    """{name: value} from texts of the form name=value."""
    pairs: dict[str, str] = {}
    for item in items:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{where}: cannot read {item!r}; write NAME=VALUE")
        pairs[name] = value
    return pairs


def caps(model: Model, max_queue: MaxQueue, start: State) -> dict[int, int]:
    """The cap of each queue that has one: from 60, {"a": 60} or "a=60,b=40"."""
    if max_queue is None:
        return {}
    given: Any = max_queue
    if isinstance(given, str) and "=" in given:
        given = assignments(given.split(","), "--max-queue")
    if not isinstance(given, Mapping):
        given = dict.fromkeys(model.queues, given)
    fixed: dict[int, int] = {}
    for name, cap in given.items():
        position("queue", name, list(model.positions), "--max-queue")
        fixed |= dict.fromkeys(model.positions[name], whole(cap, "--max-queue"))
    for j, cap in fixed.items():
        if cap < start.lengths[j]:
            raise InputError(
                f"--max-queue: {model.queues[j]!r} starts with {start.lengths[j]} customers, "
                f"above its cap of {cap}; raise the cap"
            )
    return fixed


def start_state(model: Model, start: Start) -> State:
    """From {"a": 3, "environment": "slow"}, or the text "a=3,environment=slow" or "a=3,slow".

    A part of a product environment goes by its name: "ab=down". What is not named is empty,
    or in its first state, or has its own start.
    "stationary" draws the environment from its long-run law.
    """
    if isinstance(start, State):
        return start
    if isinstance(start, str):
        items = [item if "=" in item else f"environment={item}" for item in start.split(",")]
        start = assignments(items, "--start")
    if not isinstance(start, Mapping | None):
        raise InputError(f"--start: cannot read {start!r}; name the queues, as in a=3,b=1")
    lengths = list(model.start.lengths) if model.start else [0] * len(model.queues)
    environment, is_settled = 0, False
    parts = {part.name: part.states for part in model.environment.parts}
    for name, value in (start or {}).items():
        states = parts.get(name, ())
        if (name, value) == ("environment", "stationary") and value not in states:
            is_settled = True
        elif name in parts and not (name in model.positions and str(value).isdigit()):
            value = f"{value}.1" if value not in states and f"{value}.1" in states else str(value)
            switch = {list(parts).index(name): position("state", value, states, "--start")}
            environment = model.environment.after(environment, switch)
        else:
            position("queue or part", name, [*model.positions, *parts], "--start")
            j = model.positions[name][0]
            lengths[j] = whole(value, f"--start {name}", most=model.capacities.get(j, MAX_COUNT))
    return State(tuple(lengths), environment, is_settled)


def real(value: Any, where: str, least: float = -math.inf) -> float:
    """A finite number; text may be arithmetic, such as "1/3"."""
    try:
        result = number(value, {})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if result < least:
        raise InputError(f"{where}: {value!r} is out of range; give {least:g} or more")
    return result


def reals(values: Reals, where: str, least: float = 0.0) -> list[float]:
    """From a number, a sequence, the text "0.5,1,2", or "0:4:9" for nine evenly spaced ones."""
    if isinstance(values, str) and values.count(":") == 2:
        *ends, count = values.split(":")
        first, last = (real(end, where, least) for end in ends)
        return np.linspace(first, last, whole(count, where, 1, MAX_POINTS)).tolist()
    items = (
        values.split(",") if isinstance(values, str) else np.ravel(np.array(values, dtype=object))
    )
    if not 0 < len(items) <= MAX_POINTS:
        raise InputError(f"{where}: give from 1 to {MAX_POINTS:,} values")
    return [real(item, where, least) for item in items]


def intervals(model: Model | None, given: Ranges, where: str) -> dict[str, tuple[float, float]]:
    """From {"load": (1, 5)}, or from texts of the form load=1:5."""
    found = {}
    for name, ends in by_parameter(model, given, where).items():
        ends = ends.split(":") if isinstance(ends, str) else np.ravel(ends)
        if len(ends) != 2 or not real(ends[0], where) < real(ends[1], where):
            raise InputError(f"{where}: write {name}=LOW:HIGH, with LOW below HIGH")
        found[name] = (real(ends[0], where), real(ends[1], where))
    return found


def by_parameter(model: Model | None, given: Ranges, where: str) -> Mapping[str, Any]:
    """With no model, any name will do."""
    if not isinstance(given, Mapping):
        given = assignments([given] if isinstance(given, str) else given, where)
    for name in given:
        position("parameter", name, list(model.parameters if model else given), where)
    return given


def refuse_unused(subject: str, **given: Any) -> None:
    """An option that would be ignored is a mistake."""
    for name, value in given.items():
        if value:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {subject}; remove it")
