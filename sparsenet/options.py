"""Checking the options that the functions share, given as Python values or as typed text."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.generators.kinds.fields import MAX_COUNT
from sparsenet.generators.model import Model, State
from sparsenet.generators.names import position

DEFAULT_TOL = 1e-8
LEAST_TOL = 1e-14

Start = State | Mapping[str, int | str] | str | None
MaxQueue = int | Mapping[str, int] | str | None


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
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not (number.is_integer() and least <= number <= most):
        raise InputError(f"{where}: {value!r} is not a whole number from {least} to {most:,.0f}")
    return int(number)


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
    fixed = {}
    for name, cap in given.items():
        j = position("queue", name, model.queues, "--max-queue")
        fixed[j] = whole(cap, "--max-queue")
        if fixed[j] < start.lengths[j]:
            raise InputError(
                f"--max-queue: {name!r} starts with {start.lengths[j]} customers, "
                f"above its cap of {fixed[j]}; raise the cap"
            )
    return fixed


def start_state(model: Model, start: Start) -> State:
    """From {"a": 3, "environment": "slow"}, or the text "a=3,environment=slow" or "a=3,slow".

    A part of a product environment goes by its name: "ab=down". What is not named is empty,
    or in its first state.
    """
    if isinstance(start, State):
        return start
    if isinstance(start, str):
        items = [item if "=" in item else f"environment={item}" for item in start.split(",")]
        start = assignments(items, "--start")
    if not isinstance(start, Mapping | None):
        raise InputError(f"--start: cannot read {start!r}; name the queues, as in a=3,b=1")
    lengths, environment = [0] * len(model.queues), 0
    parts = [part.name for part in model.environment.parts]
    for name, value in (start or {}).items():
        index = position("queue or part", name, [*model.queues, *parts], "--start")
        if index < len(lengths) and not (name in parts and not str(value).isdigit()):
            most = model.capacities.get(index, MAX_COUNT)
            lengths[index] = whole(value, f"--start {name}", most=most)
        else:
            p = parts.index(name)
            state = position("state", str(value), model.environment.parts[p].states, "--start")
            environment = model.environment.after(environment, {p: state})
    return State(tuple(lengths), environment)
