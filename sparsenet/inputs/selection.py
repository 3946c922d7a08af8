"""A matrix's states as users name them, by number, label or condition; and rewards on them."""

import os
import re
from collections import ChainMap
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.compiled import Floats, Mask
from sparsenet.core.errors import InputError
from sparsenet.core.names import unknown
from sparsenet.core.options import option
from sparsenet.generators.expressions import parse
from sparsenet.inputs import matrices
from sparsenet.inputs.chain_input import ChainInput
from sparsenet.io import files, formats

_SHOWN = 2000  # names among which a near one is looked for


def selected(chain_input: ChainInput, choice: Any, where: str) -> Mask:
    """This rank's states among those named, numbered, labelled, or fitting a condition."""
    size, mask = chain_input.block.size, np.zeros(chain_input.block.size, bool)
    if isinstance(choice, str):
        if (states := _listed(chain_input, choice, where)) is not None:
            mask[states] = True
        else:
            mask = _evaluate(chain_input, _as_condition(choice), where) != 0
    else:
        items = np.ravel(list(choice) if isinstance(choice, set | frozenset) else choice)
        if items.dtype == bool and len(items) == size:
            mask = items
        elif items.dtype.kind in "iu" and ((items >= 0) & (items < size)).all():
            mask[items] = True
        else:
            mask[[state for item in items.tolist() for state in _one(chain_input, item, where)]] = (
                True
            )
    if not mask.any():
        raise InputError(f"{where}: no state fits {choice!r}; name one that the chain has")
    return chain_input.own(mask)


def _listed(chain_input: ChainInput, text: str, where: str) -> list[int] | None:
    """The states of a list like `3, 7, up`; None if it is a condition."""
    source, items = chain_input.source, [item.strip() for item in text.split(",")]
    if text in (source.names or ()) or text in source.labels:
        items = [text]
    elif re.search(r"[=<>()&|!`]|\b(and|or|not)\b", text) or text in source.variables:
        return None
    return [state for item in items for state in _one(chain_input, item, where)]


def _one(chain_input: ChainInput, item: Any, where: str) -> list[int]:
    """A name comes before a label, and both before a number."""
    source, size = chain_input.source, chain_input.block.size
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


def _evaluate(chain_input: ChainInput, text: str, where: str) -> Floats:
    """An expression of the variables, labels, rewards and `state`, in every state."""
    source, states = chain_input.source, np.arange(chain_input.block.size)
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


def reward_of(chain_input: ChainInput, reward: Any) -> Floats:
    """This rank's part, from a value for each state, a file of them, or an expression."""
    source, size = chain_input.source, chain_input.block.size
    if not isinstance(reward, str | os.PathLike):
        return chain_input.own(matrices.vector(reward, size, option("reward")))
    text = os.fspath(reward)
    if os.path.isfile(text) or re.fullmatch(r".*\.[a-zA-Z]{2,4}", text):
        with files.reading(text):
            return chain_input.own(_in_order(chain_input, *formats.read_values(text)))
    if source.names and text in source.names:
        return 1.0 * selected(chain_input, text, option("reward"))
    return chain_input.own(_evaluate(chain_input, _as_condition(text), option("reward")))


def _in_order(chain_input: ChainInput, names: list[str] | None, values: Floats) -> Floats:
    size = chain_input.block.size
    if names is None:
        if values.size != size:
            raise InputError(
                f"it has {values.size:,} values for {size:,} states; give one for each"
            )
        return matrices.vector(values.ravel(), size, "its values")
    place = dict(zip(chain_input.source.names or map(str, range(size)), range(size), strict=True))
    if strangers := set(names) - place.keys():
        raise InputError(unknown("state", min(strangers), list(place)[:_SHOWN]))
    if not len(set(names)) == len(names) == size:
        raise InputError(f"it must list each of the {size:,} states once; correct it")
    return values[np.argsort(list(map(place.__getitem__, names)))]
