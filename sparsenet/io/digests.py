"""Digests that tell one problem from another, so that a checkpoint resumes only its own.

A Python rate function is hashed by its bytecode and by every value that it reads. Its traced
formula will not do: not every function can be traced, a sweep's function may branch on the
parameter that varies, and the checkpoints of earlier releases hold digests made in this way.
"""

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
    """Two digests of a model and the `settings` of its solve.

    They are made from the tables that the user gave, and so outlast a change in how events are
    built from those. The first is the one to save. The second knows a rate function by its code
    alone, as the oldest checkpoints do. The two are equal for a model with no Python function.
    """
    tables = {key: value for key, value in model.document.items() if key != "parameters"}
    facts = [tables, model.parameters, model.queues, *settings]
    forms = (lambda value: _plain(value, {}), _code_alone)
    texts = [json.dumps(facts, sort_keys=True, default=form) for form in forms]
    return [hashlib.sha256(text.encode()).hexdigest() for text in texts]


def _code_alone(value: Any) -> Any:
    """A value that JSON cannot hold, in the form that the oldest checkpoints hashed."""
    code = getattr(value, "__code__", None)
    if code:
        return [code.co_code.hex(), [c for c in code.co_consts if isinstance(c, int | float)]]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__


def _plain(value: Any, seen: dict[int, Any]) -> Any:
    """Any value as nested lists that JSON can hold. `seen` has the objects visited so far."""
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
    """The parts that determine an object's behaviour. Of a function: its code and all it reads."""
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
    wrapped = getattr(value, "__wrapped__", None)
    if wrapped:  # compiled, cached or decorated
        return [wrapped, *_cells(value)]
    if inspect.isfunction(value) and not _is_installed(value):
        names = _names(value.__code__)
        cells = [_as_read(item, names, ()) for item in _cells(value)]
        read = [_as_read(value.__globals__.get(name), names, ()) for name in names]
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
    """The value; or if it is one of the user's own modules, its attributes among the `names`."""
    if not inspect.ismodule(value) or _is_installed(value) or value in within:
        return value
    own = (name for name in names if name in vars(value))
    return [[name, _as_read(vars(value)[name], names, (*within, value))] for name in own]


def _is_installed(value: Any) -> bool:
    """Whether it belongs to Python or to an installed library, and so is known by its name."""
    module = value.__name__ if inspect.ismodule(value) else str(value.__module__)
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.partition(".")[0] in sys.stdlib_module_names or "-packages" in path


def _cells(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]


def _names(code: CodeType) -> list[str]:
    """The global and attribute names that some code uses, nested functions included."""
    nested = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return [*code.co_names, *nested]


def digests_of_matrix(rates: RowBlock) -> list[str]:
    """The digest of a matrix, as a list of one. Collective.

    It is a sum of hashes of the entries, and so does not depend on how the ranks share the rows.
    The constants are arbitrary odd multipliers.
    """
    place = (rates.entry_rows() + rates.first) * 0x1E3779B97F4A7C15 + rates.global_columns()
    mixed = (place ^ rates.values.view(np.int64)) * 0x3F58476D1CE4E5B9
    total = sum(rates.comm.allgather(int((mixed ^ (mixed >> 31)).sum())))
    return [f"{rates.size}-{total % 2**64:x}"]
