"""A matrix's states as users name them: starts, targets and rewards."""

import os
import re
from collections import ChainMap
from typing import Any

import numpy as np

from sparsenet import files, formats, matrices, options
from sparsenet.chains.given import GivenChain
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Mask
from sparsenet.core.errors import InputError
from sparsenet.core.rows import RowBlock
from sparsenet.generators.expressions import parse
from sparsenet.generators.names import unknown

_SHOWN = 2000  # names among which a near one is looked for


def is_saved(start: Any) -> bool:
    is_named = isinstance(start, str) and start.lower().endswith(".npz")
    return is_named or isinstance(start, os.PathLike)


def normalised(comm: Comm, probability: Floats, where: str) -> Floats:
    total = comm.sum(float(probability.sum()))
    if not (comm.min(int((probability >= 0).all())) and abs(total - 1) <= matrices.ROUNDED):
        raise InputError(
            f"{where}: the probabilities sum to {total:.6g}; they must be 0 or more, and sum to 1"
        )
    return probability / total


def start_of(given: GivenChain, start: Any) -> Floats | None:
    """This rank's part, from a state, a probability for each, a result or its file. Collective.

    With no `start`, the file's initial state if it has just one.
    """
    comm, size = given.comm, given.block.size
    if start is None:
        initial = given.source.labels.get("init", np.empty(0))
        return 1.0 * (given.block.numbers == initial[0]) if len(initial) == 1 else None
    if is_saved(start):
        with files.reading(start):
            start = np.atleast_2d(files.read_arrays(start).get("probability", []))[-1]
            start = matrices.vector(start, size, "'probability'")
    elif hasattr(start, "probability"):
        start = getattr(start, "comm", comm).concatenate(np.atleast_2d(start.probability)[-1])
    if not np.isscalar(start):
        return normalised(comm, given.own(matrices.vector(start, size, "start")), "start")
    chosen = selected(given, start, "--start")
    if (count := comm.sum(int(chosen.sum()))) > 1:
        raise InputError(f"--start: {start!r} fits {count:,} states; name just one")
    return 1.0 * chosen


def required_start(given: GivenChain, start: Any) -> Floats:
    if (found := start_of(given, start)) is None:
        raise InputError("the matrix has no one initial state; give --start STATE, counting from 0")
    return found


def selected(given: GivenChain, choice: Any, where: str) -> Mask:
    """This rank's states among those named, numbered, labelled, or fitting a condition."""
    size, mask = given.block.size, np.zeros(given.block.size, bool)
    if isinstance(choice, str):
        if (states := _listed(given, choice, where)) is not None:
            mask[states] = True
        else:
            mask = _evaluate(given, _as_condition(choice), where) != 0
    else:
        items = np.ravel(list(choice) if isinstance(choice, set | frozenset) else choice)
        if items.dtype == bool and len(items) == size:
            mask = items
        elif items.dtype.kind in "iu" and ((items >= 0) & (items < size)).all():
            mask[items] = True
        else:
            mask[[state for item in items.tolist() for state in _one(given, item, where)]] = True
    if not mask.any():
        raise InputError(f"{where}: no state fits {choice!r}; name one that the chain has")
    return given.own(mask)


def _listed(given: GivenChain, text: str, where: str) -> list[int] | None:
    """The states of a list like `3, 7, up`; None if it is a condition."""
    source, items = given.source, [item.strip() for item in text.split(",")]
    if text in (source.names or ()) or text in source.labels:
        items = [text]
    elif re.search(r"[=<>()&|!`]|\b(and|or|not)\b", text) or text in source.variables:
        return None
    return [state for item in items for state in _one(given, item, where)]


def _one(given: GivenChain, item: Any, where: str) -> list[int]:
    """A name comes before a label, and both before a number."""
    source, size = given.source, given.block.size
    if not isinstance(item, str):
        return [options.whole(item, where, most=size - 1)]
    if source.names and item in source.names:
        return [source.names.index(item)]
    if item in source.labels:
        return source.labels[item].tolist()
    if (span := re.fullmatch(r"(\d+)(?:-|\.\.)(\d+)", item)) and not source.names:
        first, last = (options.whole(end, where, most=size - 1) for end in span.groups())
        return list(range(first, last + 1))
    known = [*source.labels, *(source.names or ())[:_SHOWN]]
    is_number = re.fullmatch(r"[-+.\de]+", item) and not (
        source.names and source.names[0].isdigit()
    )
    if known and not is_number:
        raise InputError(f"{where}: {unknown('state or label', item, known)}")
    return [options.whole(item, where, most=size - 1)]


def _as_condition(text: str) -> str:
    """Also read `x=3,y=true`, and PRISM's spelling."""
    text = re.sub(r"(?<![=<>!])=(?!=)", "==", text.replace('"', "`"))
    text = text if "(" in text else text.replace(",", "&")
    for sign, word in ((r"&+", "and"), (r"\|+", "or"), ("!(?!=)", "not")):
        text = re.sub(sign, f" {word} ", text)
    return text


def _evaluate(given: GivenChain, text: str, where: str) -> Floats:
    """An expression of the variables, labels, rewards and `state`, in every state."""
    source, states = given.source, np.arange(given.block.size)
    try:
        expression = parse(text)
        labels = {
            name: np.isin(states, members) if name in expression.names else 0
            for name, members in source.labels.items()
        }
        fixed: dict[str, Any] = {"state": states, "true": 1, "false": 0}
        values = expression(ChainMap({**source.variables}, {**source.rewards}, labels, fixed))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return matrices.vector(np.broadcast_to(values, len(states)), len(states), where)


def reward_of(given: GivenChain, reward: Any) -> Floats:
    """This rank's part, from a value for each state, a file of them, or an expression."""
    source, size = given.source, given.block.size
    if not isinstance(reward, str | os.PathLike):
        return given.own(matrices.vector(reward, size, "reward"))
    text = os.fspath(reward)
    if os.path.isfile(text) or re.fullmatch(r".*\.[a-zA-Z]{2,4}", text):
        with files.reading(text):
            return given.own(_in_order(given, *formats.read_values(text)))
    if source.names and text in source.names:
        return 1.0 * selected(given, text, "--reward")
    return given.own(_evaluate(given, _as_condition(text), "--reward"))


def _in_order(given: GivenChain, names: list[str] | None, values: Floats) -> Floats:
    size = given.block.size
    if names is None:
        if values.size != size:
            raise InputError(
                f"it has {values.size:,} values for {size:,} states; give one for each"
            )
        return matrices.vector(values.ravel(), size, "its values")
    place = dict(zip(given.source.names or map(str, range(size)), range(size), strict=True))
    if strangers := set(names) - place.keys():
        raise InputError(unknown("state", min(strangers), list(place)[:_SHOWN]))
    if not len(set(names)) == len(names) == size:
        raise InputError(f"it must list each of the {size:,} states once; correct it")
    return values[np.argsort(list(map(place.__getitem__, names)))]


def mean_of(comm: Comm, probability: Floats, f: Floats, error: float) -> tuple[float, float]:
    """The mean of f, and what an `error` in total variation can make of it. Collective."""
    low, high = comm.min(float(f.min(initial=np.inf))), comm.max(float(f.max(initial=-np.inf)))
    mean = comm.sum(float(probability @ f))
    return mean, error * (high - low) + 4e-16 * max(abs(low), abs(high))


def label_masses(given: GivenChain, probability: Floats) -> dict[str, float]:
    """The probability of each label. Collective."""
    first, labels = given.block.first, given.source.labels
    own = (s[(s >= first) & (s < first + len(probability))] for s in map(np.array, labels.values()))
    masses = given.comm.sum(np.array([probability[states - first].sum() for states in own], float))
    return dict(zip(labels, masses.tolist(), strict=True))


def greatest(rows: RowBlock, values: Floats, count: int) -> list[tuple[int, float]]:
    """The states with the greatest values, and those values. Collective."""
    cut = max(len(values) - count, 0)
    least = np.partition(values, cut)[cut] if cut else -np.inf
    own = np.append(np.flatnonzero(values > least), np.flatnonzero(values == least)[:count])
    states, found = rows.comm.concatenate(own + rows.first), rows.comm.concatenate(values[own])
    order = np.lexsort((states, -found))[:count]
    return list(zip(states[order].tolist(), found[order].tolist(), strict=True))
