"""A cached kernel follows a change in what it uses, however that is imported."""

import sys
from importlib import import_module, invalidate_caches

import pytest

from sparsenet.core.kernels import cache, ingredients

# Only `source` changes. The kernels reach it through `steps`, or through the package's stub.
SOURCE = """
import numpy as np
from sparsenet.core.kernels.compiled import inline
NUMBER = {0}
TABLE = np.arange(2000) * (np.arange(2000) == 1000) // 1000 * {0}
TEXT = "x" * {0}

@inline
def number():
    return {0}
"""
STEPS = """
import enum, numba
from typing import NamedTuple
from numba.extending import intrinsic, overload, register_jitable
from sparsenet.core.kernels.compiled import inline
from toy.source import NUMBER, TABLE, TEXT, number
from toy.stubs import overloaded

class Pair(NamedTuple):
    first: int

class Kind(enum.IntEnum):
    ONE = NUMBER

PAIR = Pair(NUMBER)

@inline
def with_default(value=NUMBER):
    return value

@register_jitable
def plain():
    return NUMBER

@intrinsic
def emitted(_):
    return numba.int64(), lambda context, *_: context.get_constant(numba.int64, NUMBER)

@intrinsic
def importing(_):
    from toy.source import NUMBER as value
    return numba.int64(), lambda context, *_: context.get_constant(numba.int64, value)

def closing_over(step):
    return inline(lambda: step())

closure = closing_over(number)
overload(overloaded)(lambda: lambda: number())
"""
KERNELS = """
import toy
from sparsenet.core.kernels.compiled import kernel
from toy import source, source as alias, steps
from toy.steps import number as renamed
"""
WAYS = [
    "renamed()",
    "source.number()",
    "alias.NUMBER",
    "toy.source.NUMBER",
    "toy.lazy_number()",
    "steps.TABLE[1000]",
    "len(steps.TEXT)",
    "steps.PAIR.first",
    "steps.Kind.ONE.value",
    "steps.with_default()",
    "steps.plain()",
    "steps.emitted()",
    "steps.importing()",
    "steps.closure()",
    "steps.overloaded()",
    "(lambda: renamed())()",
]


def forget_toy():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    ingredients.source_digest.cache_clear()
    invalidate_caches()


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """The folder of a package that has a kernel for each of the WAYS, and a cache of its own."""
    kernels = [f"@kernel\ndef way{k}():\n    return {way}\n" for k, way in enumerate(WAYS)]
    files = {
        "__init__.py": "import lazy_loader\n"
        "__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)",
        "__init__.pyi": "from .lazy import lazy_number",
        "lazy.py": "from toy.source import number as lazy_number",
        "stubs.py": "def overloaded(): ...",
        "steps.py": STEPS,
        "kernels.py": KERNELS + "".join(kernels),
    }
    (tmp_path / "toy").mkdir()
    for name, text in files.items():
        (tmp_path / "toy" / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path])
    monkeypatch.setattr(cache, "writable_folder", lambda: tmp_path)
    yield tmp_path / "toy"
    forget_toy()


def imported_with(folder, number):
    forget_toy()
    (folder / "source.py").write_text(SOURCE.format(number))
    module = import_module("toy.kernels")
    return {way: getattr(module, f"way{k}") for k, way in enumerate(WAYS)}


def test_every_way_to_use_another_module(toy):
    for number, compiles in [(3, 1), (3, 0), (5, 1)]:
        kernels = imported_with(toy, number)
        found = {way: (own(), len(own.stats.cache_misses)) for way, own in kernels.items()}
        assert found == dict.fromkeys(WAYS, (number, compiles))


def test_an_edit_between_the_import_and_the_first_call(toy):
    kernel = imported_with(toy, 3)["source.number()"]
    (toy / "source.py").write_text(SOURCE.format(5))
    assert kernel() == 3
    assert imported_with(toy, 5)["source.number()"]() == 5
