"""Selecting a matrix's states as users give them: by number, name, label or condition."""

import re
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.names import state_numbers, unknown
from sparsenet.inputs import matrices
from sparsenet.inputs.labelled import SHOWN
from sparsenet.inputs.matrix_input import MatrixInput


def selected(matrix: MatrixInput, choice: Any, where: str) -> Mask:
    """A mask of this rank's states that `choice` names, numbers, labels or describes.
    Collective."""
    size = matrix.block.size
    mask = np.zeros(size, bool)
    if isinstance(choice, str):
        states = _listed(matrix, choice, where)
        if states is not None:
            mask[states] = True
        else:
            mask = evaluated(matrix, choice, where) != 0
    elif hasattr(choice, "loc") and np.asarray(choice).dtype == bool:
        mask = matrix.index.vector(choice, where, matrix.notes, is_partial=True) != 0
    else:
        items = _items(matrix, choice)
        is_position = items.dtype.kind in "iu" and not matrix.index.has_numbers
        if items.dtype == bool and len(items) == size:
            mask = items
        elif is_position and ((items >= 0) & (items < size)).all():
            mask[items] = True
        else:
            mask[[i for item in items.tolist() for i in _one(matrix, item, where)]] = True
    if not mask.any():
        raise InputError(f"{where}: no state fits {choice!r}; name one that the chain has")
    return matrix.own(mask)


def _items(matrix: MatrixInput, choice: Any) -> np.ndarray:
    """The items of a choice. A tuple is one item if it names a state, as under a MultiIndex."""
    names = matrix.source.names or ()
    if isinstance(choice, tuple) and str(choice) in names:
        return np.array([str(choice)])
    if isinstance(choice, set | frozenset | list | tuple):
        choice = [str(x) if isinstance(x, tuple) and str(x) in names else x for x in choice]
    try:
        return np.ravel(choice)
    except ValueError:
        raise InputError(f"{choice!r} is no list of states; give names or numbers") from None


def _listed(matrix: MatrixInput, text: str, where: str) -> list[int] | None:
    """The states of a list like `3, 7, up`; None if it is a condition."""
    source = matrix.source
    items = [item.strip() for item in text.split(",")]
    if text in (source.names or ()) or text in source.labels:
        items = [text]
    elif re.search(r"[=<>()&|!`]|\b(and|or|not)\b", text) or text in source.variables:
        return None
    return [state for item in items for state in _one(matrix, item, where)]


def _one(matrix: MatrixInput, item: Any, where: str) -> list[int]:
    """The states of one item: a name, or else a label, a range such as 3-7, or a number.

    If any name is a number, then numbers are names and never positions.
    """
    source = matrix.source
    index = matrix.index
    text = str(item)
    is_number = bool(re.fullmatch(r"[-+.\de]+", text))
    if source.names and text in source.names:
        return [source.names.index(text)]
    if isinstance(item, str) and item in source.labels:
        return source.labels[item].tolist()
    if index.has_numbers and is_number and index.find(item) >= 0:
        return [index.find(item)]
    span = re.fullmatch(r"(\d+)(?:-|\.\.)(\d+)", text)
    if span:
        numbers = state_numbers(source.names, 0, index.size)
        if not source.names or numbers.dtype == float:
            most = min(numbers.max(), 2**53 - 1)  # larger names are rounded
            first, last = (options.whole(end, where, most=most) for end in span.groups())
            return np.flatnonzero((first <= numbers) & (numbers <= last)).tolist()
    known = [*source.labels, *(source.names or ())[:SHOWN]]
    if known and (index.has_numbers or not is_number):
        raise InputError(f"{where}: {unknown('state or label', text, known)}")
    return [options.whole(item, where, most=index.size - 1)]


def evaluated(matrix: MatrixInput, text: str, where: str) -> Floats:
    """The value in every state of an expression of the variables, labels, rewards and `state`.
    Collective.
    """
    table = matrix.table
    values = matrix.comm.concatenate(np.array(table.values(table.formula(text, where))))
    return matrices.vector(values, matrix.block.size, where)
