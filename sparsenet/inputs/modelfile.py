"""Models from TOML files, and from the same tables in Python."""

import os
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from sparsenet.core.chain import Chain
from sparsenet.core.errors import InputError
from sparsenet.generators.kinds import FUNCTIONS
from sparsenet.generators.kinds.document import build_model
from sparsenet.generators.kinds.spec import spec_of
from sparsenet.generators.model import Model
from sparsenet.io import files, toml

MAX_BYTES = 16 * 2**20


def load(path: str | os.PathLike[str], /, **parameters: float | str) -> Any:
    """Read a model file; keywords replace its `[parameters]`, by numbers or expressions.

    A file that holds a matrix gives a `Chain`, as `load_chain` does.
    """
    if not is_model(path):
        if parameters:
            raise InputError(f"{path}: a matrix has no parameters to set; leave them out")
        return load_chain(path)
    with files.reading(path):
        model = build_model(toml.parse(files.read_text(path, MAX_BYTES)), parameters)
        return replace(model, origin=os.fspath(path))


def load_chain(path: str | os.PathLike[str], engine: str = "auto") -> Chain:
    """Read a matrix in any known format. Under MPI each rank keeps a share. Collective."""
    from sparsenet.io.formats import read_chain
    from sparsenet.solvers.engines.engine import select

    return read_chain(path, select(engine))


def is_model(path: str | os.PathLike[str]) -> bool:
    """By its name; or by its first lines, if the name says nothing."""
    name = os.fspath(path).lower()
    if ".toml" in os.path.basename(name) or not os.path.isfile(path):
        return True
    if re.search(r"\.(mtx|npz|npy|petsc|csv|tsv|tra|pexp|drn|umb)\b", os.path.basename(name)):
        return False
    with files.reading(path), files.opened(path) as stream:
        head = stream.peek(1 << 14).replace(b"\0", b"")
    return bool(re.search(rb"(?im)^\W{0,4}(kind\W*=|\[[a-z]+)", head))


def from_dict(document: Mapping[str, Any], /, **parameters: float | str) -> Model:
    """A model from the tables of a file, as dictionaries and lists."""
    return build_model(document, parameters)


def _function(name: str, kind: str) -> Callable[..., Model]:
    """The function that makes a model of one kind, such as `jackson(queues=...)`."""

    def build(**tables: Any) -> Model:
        return from_dict({"kind": kind, **tables})

    subject = sys.modules[spec_of(kind).__module__].__doc__
    build.__doc__ = f'{subject}\n\nThe keywords are the keys of a file of the kind "{kind}".'
    build.__name__ = build.__qualname__ = name
    return build


globals().update({name: _function(name, kind) for name, kind in FUNCTIONS.items()})
