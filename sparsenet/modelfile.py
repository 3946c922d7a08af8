"""Models from TOML files, and from the same tables in Python."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.generators.document import build_model
from sparsenet.generators.model import Model

MAX_BYTES = 16 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load(path: str | os.PathLike[str], /, **parameters: float | str) -> Model:
    """Read a model file. Keywords replace its `[parameters]`, by numbers or expressions."""
    try:
        return replace(build_model(_read(path), parameters), origin=os.fspath(path))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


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


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"is over {MAX_BYTES // 2**20} MiB, too large for a model file")
    try:
        return tomllib.loads(_decode(data))
    except RecursionError:
        raise InputError("its tables or lists are nested too deeply; flatten them") from None
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"is not valid TOML: {error}; correct that line") from None


def _decode(data: bytes) -> str:
    """Text in the encoding that a byte-order mark names, or else in UTF-8; any line endings."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not UTF-8 text, and its code page cannot be told; save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError("is binary, or UTF-16 with no byte-order mark; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")
