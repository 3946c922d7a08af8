"""The types of a kernel's arguments as JSON: "int64", "uint32[1C]", and lists for tuples."""

import json
import re
from importlib import import_module
from typing import Any

from numba import types


def line_of(function: Any, arguments: Any) -> str:
    """A kernel and the types of its arguments, as a line of signatures.txt."""
    module = function.__module__.removeprefix("sparsenet.")
    return json.dumps([module, function.__name__, *map(encoded, arguments)], separators=(",", ":"))


def encoded(kind: Any) -> Any:
    """A Numba type as JSON. An array has its dimensions and layout, and "fixed" if read-only."""
    if isinstance(kind, types.BaseNamedTuple):
        owner = kind.instance_class
        return {f"{owner.__module__}:{owner.__name__}": [encoded(part) for part in kind]}
    if isinstance(kind, types.BaseTuple):
        return [encoded(part) for part in kind]
    if isinstance(kind, types.Array):
        access = "" if kind.mutable else " fixed"
        return f"{kind.dtype}[{kind.ndim}{kind.layout}{access}]"
    return str(kind)


def decoded(text: Any) -> Any:
    """The Numba type that `encoded` gave this JSON for."""
    if isinstance(text, dict):
        ((path, parts),) = text.items()
        module, name = path.split(":")
        owner = getattr(import_module(module), name)
        return types.BaseTuple.from_types([decoded(part) for part in parts], owner)
    if isinstance(text, list):
        return types.BaseTuple.from_types([decoded(part) for part in text])
    array = re.fullmatch(r"(\w+)\[(\d)(\w)( fixed)?\]", text)
    if array:
        return types.Array(decoded(array[1]), int(array[2]), array[3], readonly=bool(array[4]))
    if text == "NumPyRandomGeneratorType":
        return types.NumPyRandomGeneratorType(text)
    return types.boolean if text == "bool" else getattr(types, text)
