"""Models from TOML files, and from the same tables in Python."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sparsenet import files
from sparsenet.core.errors import InputError
from sparsenet.generators.document import build_model
from sparsenet.generators.model import Model

if TYPE_CHECKING:
    from sparsenet.matrices import Chain

MAX_BYTES, MAX_NESTING = 16 * 2**20, 32


def load(path: str | os.PathLike[str], /, **parameters: float | str) -> Any:
    """Read a model file; keywords replace its `[parameters]`, by numbers or expressions.

    A file that holds a matrix gives a `Chain`, as `load_chain` does.
    """
    if not is_model(path):
        if parameters:
            raise InputError(f"{path}: a matrix has no parameters to set; leave them out")
        return load_chain(path)
    with files.reading(path):
        model = build_model(_parse(files.read_text(path, MAX_BYTES)), parameters)
        return replace(model, origin=os.fspath(path))


def load_chain(path: str | os.PathLike[str], engine: str = "auto") -> "Chain":
    """Read a matrix in any known format. Under MPI each rank keeps a share. Collective."""
    from sparsenet.formats import read_chain
    from sparsenet.solvers.engine import select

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


def jackson(**tables: Any) -> Model:
    """A Jackson network in a random environment; the keywords are the keys of its file.

    >>> jackson(queues={"a": {"arrival": 1, "service": 2}})
    Model(kind='jackson', queues=['a'], environment_states=1, events=2)
    """
    return from_dict({"kind": "jackson", **tables})


def infinite_server(**tables: Any) -> Model:
    """A modulated infinite-server network; the keywords are the keys of its file."""
    return from_dict({"kind": "infinite-server", **tables})


def unreliable_links(**tables: Any) -> Model:
    """Infinite-server queues joined by links that fail; the keywords are the keys of its file."""
    return from_dict({"kind": "unreliable-links", **tables})


def events(**tables: Any) -> Model:
    """Any chain, as variables and events; the keywords are the keys of its file.

    A `rate`, a `when` or a value of `set` may also be a function of arrays, whose arguments are
    named after variables or parameters.
    """
    return from_dict({"kind": "events", **tables})


def retrial_network(**tables: Any) -> Model:
    """Stations whose failure sends customers to a pool; the keywords are the keys of its file."""
    return from_dict({"kind": "retrial-network", **tables})


def rerouting_network(**tables: Any) -> Model:
    """Calls that take a detour round a failed link; the keywords are the keys of its file."""
    return from_dict({"kind": "rerouting-network", **tables})


def storage_network(**tables: Any) -> Model:
    """Files copied between locations that fail; the keywords are the keys of its file."""
    return from_dict({"kind": "storage-network", **tables})


def modulated(**tables: Any) -> Model:
    """Model I or II of a modulated queue; the keywords are the keys of its file."""
    return from_dict({"kind": "modulated", **tables})


def common_inputs(**tables: Any) -> Model:
    """A network with common, renewal or Markovian inputs; the keywords are the keys of its file."""
    return from_dict({"kind": "common-inputs", **tables})


def _parse(text: str) -> dict[str, Any]:
    try:
        # The parser's work grows with the square of a dotted key's length.
        if re.search(
            rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING}}}""", text
        ):
            raise RecursionError
        return _shallow(tomllib.loads(text), MAX_NESTING)
    except RecursionError:
        raise InputError(
            f"its tables or lists are nested too deeply, past {MAX_NESTING} levels; flatten them"
        ) from None
    except ValueError as error:
        raise InputError(f"is not valid TOML: {error}; correct that line") from None


def _shallow(value: Any, levels: int) -> Any:
    if isinstance(value, dict | list):
        if not levels:
            raise RecursionError
        for item in value.values() if isinstance(value, dict) else value:
            _shallow(item, levels - 1)
    return value
