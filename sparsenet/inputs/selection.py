"""A matrix's states as users name them: by number, name, label or condition."""

import re
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.names import unknown
from sparsenet.inputs import matrices
from sparsenet.inputs.labelled import SHOWN
from sparsenet.inputs.matrix_input import MatrixInput


def selected(chain_input: MatrixInput, choice: Any, where: str) -> Mask:
    """This rank's states among those named, numbered, labelled, or fitting a condition."""
    size = chain_input.block.size
    mask = np.zeros(chain_input.block.size, bool)
    if isinstance(choice, str):
        if (states := _listed(chain_input, choice, where)) is not None:
            mask[states] = True
        else:
            mask = evaluated(chain_input, choice, where) != 0
    elif hasattr(choice, "loc") and np.asarray(choice).dtype == bool:
        mask = chain_input.index.vector(choice, where, chain_input.notes, is_partial=True) != 0
    else:
        items = _items(chain_input, choice)
        is_position = items.dtype.kind in "iu" and not chain_input.index.has_numbers
        if items.dtype == bool and len(items) == size:
            mask = items
        elif is_position and ((items >= 0) & (items < size)).all():
            mask[items] = True
        else:
            mask[[i for item in items.tolist() for i in _one(chain_input, item, where)]] = True
    if not mask.any():
        raise InputError(f"{where}: no state fits {choice!r}; name one that the chain has")
    return chain_input.own(mask)


def _items(chain_input: MatrixInput, choice: Any) -> np.ndarray:
    """A tuple is one state if it is the name of one, as under a MultiIndex."""
    names = chain_input.source.names or ()
    if isinstance(choice, tuple) and str(choice) in names:
        return np.array([str(choice)])
    if isinstance(choice, set | frozenset | list | tuple):
        choice = [str(x) if isinstance(x, tuple) and str(x) in names else x for x in choice]
    return np.ravel(choice)


def _listed(chain_input: MatrixInput, text: str, where: str) -> list[int] | None:
    """The states of a list like `3, 7, up`; None if it is a condition."""
    source = chain_input.source
    items = [item.strip() for item in text.split(",")]
    if text in (source.names or ()) or text in source.labels:
        items = [text]
    elif re.search(r"[=<>()&|!`]|\b(and|or|not)\b", text) or text in source.variables:
        return None
    return [state for item in items for state in _one(chain_input, item, where)]


def _one(chain_input: MatrixInput, item: Any, where: str) -> list[int]:
    """A name comes before a label, and both before a number. Where numbers are names, none is a
    position."""
    source = chain_input.source
    index = chain_input.index
    text = str(item)
    is_number = bool(re.fullmatch(r"[-+.\de]+", text))
    if source.names and text in source.names:
        return [source.names.index(text)]
    if isinstance(item, str) and item in source.labels:
        return source.labels[item].tolist()
    if index.has_numbers and is_number and (state := index.find(item)) >= 0:
        return [state]
    span = re.fullmatch(r"(\d+)(?:-|\.\.)(\d+)", text)
    if span and (not source.names or index.numbers.dtype == float):
        most = index.numbers.max()
        first, last = (options.whole(end, where, most=most) for end in span.groups())
        return np.flatnonzero((first <= index.numbers) & (index.numbers <= last)).tolist()
    known = [*source.labels, *(source.names or ())[:SHOWN]]
    if known and (index.has_numbers or not is_number):
        raise InputError(f"{where}: {unknown('state or label', text, known)}")
    return [options.whole(item, where, most=index.size - 1)]


def evaluated(chain_input: MatrixInput, text: str, where: str) -> Floats:
    """An expression of the variables, labels, rewards and `state`, in every state. Collective."""
    table = chain_input.table
    values = chain_input.comm.concatenate(np.array(table.values(table.formula(text, where))))
    return matrices.vector(values, chain_input.block.size, where)
