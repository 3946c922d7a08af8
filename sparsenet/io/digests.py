"""Telling one problem from another, so that a checkpoint resumes only its own."""

import hashlib
import inspect
import json
import sys
from collections.abc import Mapping
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from sparsenet.core.sparse.rows import RowBlock
from sparsenet.generators.model import Model


def digests_of_model(model: Model, *settings: Any) -> list[str]:
    """From the model's own tables, so that they outlast a change in how those are built.

    The first is saved. The second, in older checkpoints, knows a function by its code alone.
    """
    tables = {key: value for key, value in model.document.items() if key != "parameters"}
    facts = [tables, model.parameters, model.queues, *settings]
    forms = (lambda value: _plain(value, {}), _code_alone)
    texts = [json.dumps(facts, sort_keys=True, default=form) for form in forms]
    return [hashlib.sha256(text.encode()).hexdigest() for text in texts]


def _code_alone(value: Any) -> Any:
    if code := getattr(value, "__code__", None):
        return [code.co_code.hex(), [c for c in code.co_consts if isinstance(c, int | float)]]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__


def _plain(value: Any, seen: dict[int, Any]) -> Any:
    """As JSON. A function is its code and all that it reads, as its rates depend on both."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return value.tolist()
    if id(value) in seen:
        return type(value).__name__
    seen[id(value)] = value  # held, so that its id is not used again
    if isinstance(value, list | tuple):
        return [_plain(item, seen) for item in value]
    return _plain(_contents(value), seen)


def _contents(value: Any) -> Any:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_consts, value.co_names, value.co_varnames]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if wrapped := getattr(value, "__wrapped__", None):  # compiled, cached or decorated
        return [wrapped, *_cells(value)]
    if inspect.isfunction(value) and not _is_installed(value):
        names = _names(value.__code__)
        held = (_cells(value), [value.__globals__.get(name) for name in names])
        cells, read = ([_as_read(item, names, ()) for item in own] for own in held)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, read]
    if inspect.isclass(value) and not _is_installed(value):
        own = {k: v for k, v in vars(value).items() if k == "__call__" or not k.startswith("__")}
        return [own, value.__bases__]
    if hasattr(value, "__name__"):
        return [value.__name__, *_cells(value)]
    if hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    return type(value) if " at 0x" in repr(value) else repr(value)


def _as_read(value: Any, names: list[str], within: tuple[Any, ...]) -> Any:
    """One of the user's own modules is those of its attributes that a function names."""
    if not inspect.ismodule(value) or _is_installed(value) or value in within:
        return value
    own = (name for name in names if name in vars(value))
    return [[name, _as_read(vars(value)[name], names, (*within, value))] for name in own]


def _is_installed(value: Any) -> bool:
    """A library's code goes by its name."""
    module = value.__name__ if inspect.ismodule(value) else str(value.__module__)
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.partition(".")[0] in sys.stdlib_module_names or "-packages" in path


def _cells(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]


def _names(code: CodeType) -> list[str]:
    nested = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return [*code.co_names, *nested]


def digests_of_matrix(rates: RowBlock) -> list[str]:
    """A sum over the entries, which does not depend on how they are shared. Collective."""
    place = (rates.entry_rows() + rates.first) * 0x1E3779B97F4A7C15 + rates.global_columns()
    mixed = (place ^ rates.values.view(np.int64)) * 0x3F58476D1CE4E5B9
    total = sum(rates.comm.allgather(int((mixed ^ (mixed >> 31)).sum())))
    return [f"{rates.size}-{total % 2**64:x}"]
