"""Refusing an argument of a public function that is not of its annotated type.

Only flags, text, paths, and dictionaries or lists of text are checked here. A number, a model, a
matrix or a start has many forms, and the code that reads it gives its own message.
"""

import functools
import inspect
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral
from types import NoneType, UnionType
from typing import Any, NamedTuple, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from sparsenet.core.options import wrong_type

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Type(NamedTuple):
    """What a message calls a type, and the test of a value."""

    title: str
    accepts: Callable[[Any], bool]


def _is_flag(value: Any) -> bool:
    return isinstance(value, Integral | np.bool_) and value in (0, 1)


def _are_texts(value: Any) -> bool:
    if hasattr(value, "ndim"):  # a table, since an array of one dimension has become a list
        return False
    if isinstance(value, Collection):
        return all(isinstance(item, str | os.PathLike) for item in value)
    return isinstance(value, Iterable)  # which cannot be looked into without using it up


_TYPES: dict[Any, _Type] = {
    NoneType: _Type("", lambda value: value is None),
    bool: _Type("True or False", _is_flag),
    str: _Type("text", lambda value: isinstance(value, str)),
    os.PathLike[str]: _Type("a path", lambda value: isinstance(value, os.PathLike)),
    Iterable[str]: _Type("a list of texts", _are_texts),
    Mapping: _Type("a dictionary", lambda value: isinstance(value, Mapping)),
}


def _types_of(annotation: Any) -> list[_Type]:
    """The types that an annotation allows; none if it allows one that is not checked here."""
    is_union = get_origin(annotation) in (Union, UnionType)
    members = get_args(annotation) if is_union else (annotation,)
    found = [_TYPES.get(member) or _TYPES.get(get_origin(member)) for member in members]
    return [own for own in found if own] if all(found) else []


def with_checked_types(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function raise InputError for an argument that its annotation does not allow.

    None stands for a default that is empty, such as False or (), and an array for a list.
    """
    signature = inspect.signature(function)

    @functools.cache
    def allowed() -> dict[str, list[_Type]]:
        return {name: _types_of(hint) for name, hint in get_type_hints(function).items()}

    def checked(parameter: inspect.Parameter, value: Any) -> Any:
        types = allowed().get(parameter.name)
        if not types or parameter.kind is parameter.VAR_KEYWORD:
            return value
        if value is None and not parameter.default:
            return parameter.default
        if getattr(value, "ndim", None) == 1 and hasattr(value, "tolist"):
            value = value.tolist()
        for item in value if parameter.kind is parameter.VAR_POSITIONAL else [value]:
            if not any(own.accepts(item) for own in types):
                wanted = " or ".join(own.title for own in types if own.title)
                raise wrong_type(parameter.name, item, wanted)
        return value

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        bound = signature.bind(*args, **kwargs)
        for name, value in bound.arguments.items():
            bound.arguments[name] = checked(signature.parameters[name], value)
        return function(*bound.args, **bound.kwargs)

    return call
