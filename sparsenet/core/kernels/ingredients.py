"""Everything that is compiled into a kernel, so that a change in any of it outdates the cached one.

Numba copies into a kernel the functions that it calls and the values that it reads, from whatever
module. This follows the same references, from object to object.
"""

import re
import sys
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache, partial
from hashlib import sha256
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.typing.templates import builtin_registry
from numba.extending import _Intrinsic


def ingredients(function: FunctionType, options: dict[str, Any]) -> list[str]:
    """Texts that describe the function, the compiler's options, all that the function uses from its
    own package, and their files. They are the same in every process that has the same source."""
    return list(_Walk(function.__module__.partition(".")[0]).through([function, options], ()))


@cache
def source_digest(module: str) -> str:
    """A digest of the file of a module that has been imported."""
    loaded: Any = sys.modules[module]
    return sha256(loaded.__loader__.get_data(loaded.__file__)).hexdigest()


class _Walk:
    """A walk through the objects of one package that visits each function and class once.

    The `names` are those in the code that led to an object. Of a module, only they can be used.
    """

    def __init__(self, package: str) -> None:
        self.package = package
        self.seen = set[object]()

    def through(self, things: Iterable[Any], names: tuple[str, ...]) -> Iterator[str]:
        for thing in things:
            if isinstance(thing, ModuleType):
                yield from self._module(thing, names)
            elif isinstance(thing, Dispatcher):
                yield from self.through([thing.targetoptions, thing.py_func], names)
            elif isinstance(thing, _Intrinsic):
                yield from self.through([thing._defn], names)
            elif isinstance(thing, partial):
                yield from self.through([thing.func, thing.args, thing.keywords], names)
            elif isinstance(thing, FunctionType) and self._owns(thing.__globals__.get("__name__")):
                yield from self._function(thing)
            elif isinstance(thing, type) and self._owns(thing.__module__):
                yield from self._class(thing, names)
            else:
                yield from self._value(thing, names)

    def _owns(self, module: str | None) -> bool:
        return module in sys.modules and str(module).partition(".")[0] == self.package

    def _is_new(self, key: object) -> bool:
        is_new = key not in self.seen
        self.seen.add(key)
        return is_new

    def _module(self, module: ModuleType, names: tuple[str, ...]) -> Iterator[str]:
        if not self._owns(module.__name__):
            yield module.__name__
        elif self._is_new((module, names)):
            yield source_digest(module.__name__)
            # A name that is exported lazily is in `dir`, and `getattr` imports it.
            present = set(dir(module)).union(vars(module))
            yield from self.through([getattr(module, n) for n in names if n in present], names)

    def _function(self, function: FunctionType) -> Iterator[str]:
        yield f"{function.__module__}.{function.__qualname__}"
        if not self._is_new(function):
            return
        yield source_digest(function.__globals__["__name__"])
        names = tuple(dict.fromkeys(_names(function.__code__)))
        used = [
            function.__code__,  # since the file may have been edited after its import
            function.__defaults__,
            function.__kwdefaults__,
            *(cell.cell_contents for cell in function.__closure__ or ()),
            *(function.__globals__[name] for name in names if name in function.__globals__),
            *(import_module(name) for name in names if name.partition(".")[0] == self.package),
        ]
        for target, definition in _overloads(self.package, _registered()):
            if target is function or target in names:
                used.append(definition)
        yield from self.through(used, names)

    def _class(self, owner: type, names: tuple[str, ...]) -> Iterator[str]:
        yield repr(owner)
        if self._is_new(owner):
            yield source_digest(owner.__module__)
            values = [value for name, value in vars(owner).items() if not name.startswith("__")]
            yield from self.through([value for value in values if not callable(value)], names)

    def _value(self, value: Any, names: tuple[str, ...]) -> Iterator[str]:
        yield from self.through([type(value)] if self._owns(type(value).__module__) else [], names)
        if isinstance(value, CodeType):
            yield repr((value.co_code, value.co_names))
            yield from self.through(value.co_consts, names)
        elif isinstance(value, np.ndarray):
            yield repr((value.dtype, value.shape, sha256(value.tobytes()).hexdigest()))
        elif isinstance(value, tuple | list | dict):
            yield f"{type(value).__name__} of {len(value)}"
            yield from self.through(value.items() if isinstance(value, dict) else value, names)
        elif isinstance(value, set | frozenset):
            yield from self.through([sorted(value, key=repr)], names)
        elif isinstance(value, np.generic):  # whose repr depends on the options for printing
            yield repr((value.dtype, value.tobytes()))
        else:
            yield re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))  # an address differs in each run


def _names(code: CodeType) -> Iterator[str]:
    """The globals, attributes and imports that the code names, inner functions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _registered() -> tuple[int, int]:
    return len(builtin_registry.globals), len(builtin_registry.attributes)


@lru_cache(maxsize=1)
def _overloads(package: str, registered: tuple[int, int]) -> list[tuple[object, FunctionType]]:
    """Each function, or name of a method, that the package has overloaded, with its definition.
    The list is made again when the numbers that are `registered` with Numba change."""
    templates = [(getattr(own, "_attr", None), own) for own in builtin_registry.attributes]
    for target, kind in builtin_registry.globals:
        templates += [(target, own) for own in getattr(kind, "templates", ())]
    return [
        (target, own._overload_func)
        for target, own in templates
        if hasattr(own, "_overload_func")
        and str(own._overload_func.__module__).partition(".")[0] == package
    ]
