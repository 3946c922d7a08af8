"""Compiled kernels on disk, safely shared by the processes and the processors of a cluster.

Each signature of a kernel has a file of its own, which appears whole or not at all. Its folder is
named after the processor and the compiler, and the file after all the source that went into it.

Numba's `cache=True` will not do: it has one index for all of these, which processes overwrite for
each other, and it loads the whole compiler just to read a file. This module uses Numba's private
API in its place, which is why pyproject.toml puts a ceiling on Numba's version.
"""

import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys

from sparsenet.core import locks
from sparsenet.core.home import user_folder
from sparsenet.core.kernels.ingredients import ingredients, source_digest
from sparsenet.core.kernels.signatures import line_of

_PACKAGE = Path(__file__).parents[2]
_PATIENCE = 120  # seconds to wait for another process that is compiling the same kernel


class Kernel(CPUDispatcher):
    """A function that is compiled on first use, by one of the processes that need it."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions={"nopython": True, **options})
        self._cache = _Cache(function, options)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, self._cache.claims:
            return super().compile(signature)

    def is_kept(self, signature: Any) -> bool:
        """Whether the kernel is on disk for these types of argument."""
        return _content(self._cache.names(signature)[1]) is not None

    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        """Numba's hook for a call from Python with new types, logged here for
        `scripts/signatures`."""
        path = os.environ.get("SPARSENET_CALLS")
        if path:
            with open(path, "a") as calls:
                calls.write(line_of(self.py_func, map(self.typeof_pyval, arguments)) + "\n")
        return super()._compile_for_args(*arguments, **keywords)


class _Cache(NullCache):
    """Numba's interface to a cache, for one kernel. `claims` holds its lock while it compiles."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.function = function
        self.options = options
        self.claims = ExitStack()

    def names(self, signature: Any) -> tuple[str, str]:
        """A name for the kernel with this signature, and the name of its file for today's
        source."""
        module = self.function.__module__.removeprefix("sparsenet.")
        name = f"{module}.{self.function.__name__}.{_digest(line_of(self.function, signature))}"
        used = ingredients(self.function, self.options)
        return name, f"{name}.{_digest((used, _fields(signature), source_digest(__name__)))}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel; or None, and then others wait until this process has compiled it."""
        name, file = self.names(signature)
        found = _read(file, context)
        folder = writable_folder() if found is None else None
        if folder:
            with suppress(TimeoutError):  # the holder is stuck
                self.claims.enter_context(locks.holding(folder / f"{name}.lock", _PATIENCE))
            found = _read(file, context)
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = writable_folder()
        if not folder or compiled.library.has_dynamic_globals:
            return
        name, file = self.names(signature)
        shared = compiled.library._get_module_for_linking()
        symbols = (*shared.functions, *shared.global_variables)
        defined = {symbol.name for symbol in symbols if not symbol.is_declaration}
        _keep(folder / file, serialize.dumps((compiled._reduce(), defined)), f"{name}.*.kernel")


def _keep(path: Path, content: bytes, outdated: str) -> None:
    """Write a file atomically, after its checksum, and remove those that match `outdated`."""
    draft = path.with_name(f"{uuid.uuid4().hex}.part")
    with suppress(OSError):  # a full disk only costs the next run its time
        try:
            draft.write_bytes(sha256(content).digest() + content)
            for old in path.parent.glob(outdated):
                old.unlink(missing_ok=True)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def kept(name: str, source: object, make: Callable[[], bytes]) -> bytes:
    """The bytes that `make` derives from `source`, cached on disk beside the kernels."""
    file = f"{name}.{_digest(source)}.table"
    content = _content(file)
    if content is None:
        content = make()
        folder = writable_folder()
        if folder:
            _keep(folder / file, content, f"{name}.*.table")
    return content


def _read(file: str, context: Any) -> Any:
    """Load a compiled kernel; None if there is no sound file.

    Parsing its bitcode would take most of the time, and only the compiling of a caller needs that.
    So an empty module takes its place until then.
    """
    content = _content(file)
    if content is None:
        return None
    rtsys.initialize(context)
    ((name, kind, (code, bitcode)), *rest), defined = pickle.loads(content)
    context.codegen()._engine._defined_symbols |= defined
    found = CompileResult._rebuild(context, (name, kind, (code, _no_bitcode())), *rest)
    found.library._get_module_for_linking = cache(partial(binding.parse_bitcode, bitcode))
    return found


@cache
def _no_bitcode() -> bytes:
    return binding.parse_assembly("").as_bitcode()


def _content(file: str) -> bytes | None:
    """A cached file's content, from the first folder in which its checksum holds; else None."""
    for folder in folders():
        with suppress(OSError):
            content = (folder / file).read_bytes()
            if content[:32] == sha256(content[32:]).digest():
                return content[32:]
    return None


@cache
def folders() -> list[Path]:
    """The cache's folders, in order of preference.

    That is one under NUMBA_CACHE_DIR if it is set; and else one beside the source, then one in the
    user's cache folder if there is one.
    """
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = (
        sys.implementation.cache_tag,
        numba.__version__,
        llvmlite.__version__,
        np.__version__,
    )
    checks = (numba.config.BOUNDSCHECK, numba.config.OPT)
    name = f"{processor[1] or 'generic'}-{_digest((processor, versions, checks))}"
    own = f"kernels-{_digest(str(_PACKAGE))}/{name}"  # other installations have other sources
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, own)]
    beside_source = _PACKAGE / "__pycache__" / name
    if named := os.environ.get("SPARSENET_CACHE"):
        return [beside_source, Path(named, own)]
    caches = user_folder("XDG_CACHE_HOME")
    return [beside_source, caches / "sparsenet" / own] if caches else [beside_source]


@cache
def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _digest(thing: object) -> str:
    return sha256(thing if isinstance(thing, bytes) else repr(thing).encode()).hexdigest()[:12]


def _fields(kinds: Any) -> list[Any]:
    """The names of the fields of the named tuples among these types, at any depth."""
    tuples = [kind for kind in kinds if isinstance(kind, numba.types.BaseTuple)]
    return [(getattr(kind, "fields", ()), _fields(kind)) for kind in tuples]
