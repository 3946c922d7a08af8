"""From the arguments of `check` to a model or a matrix, and to the properties asked of it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.core.names import position, unknown
from sparsenet.core.options import option
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.kinds.document import with_parameters
from sparsenet.generators.kinds.prism.operators import Filter
from sparsenet.generators.kinds.prism.properties import Properties, Property
from sparsenet.generators.kinds.prism.spec import program_of
from sparsenet.generators.model import Model
from sparsenet.inputs import modelfile
from sparsenet.io import files

_FILE_NAME = re.compile(r"[^][\"=<>]*\.(props?|csl|pctl|prctl|txt)(\.gz)?", re.IGNORECASE)
_UNNAMED_REWARD = re.compile(r'\bR\b(?!\s*\{\s*")')
_EXAMPLE = 'write one like S=? [ "up" ]'
_MOST_QUOTED = 60  # characters of a property, in a message


def subject_of(given: Any, constants: Mapping[str, Any], engine: str, values: str | None) -> Any:
    """The model or the matrix, read if it is a file. A model takes those of the `constants` that
    it has; the others may be meant for the properties."""
    if isinstance(given, str | os.PathLike):
        if modelfile.is_prism(given):
            return modelfile.load_prism(given, constants, is_strict=False)
        if not modelfile.is_model(given):
            return modelfile.load_chain(given, engine, values=values)
        given = modelfile.load_model(given, {})
    if not isinstance(given, Model):
        return given
    program = program_of(given)
    names = program.scope.of_kind("constant") if program else given.parameters
    own = {name: value for name, value in constants.items() if name in names}
    return with_parameters(given, own) if own else given


@dataclass(frozen=True, eq=False)
class ParsedProperty:
    """A property as it was `written`, with its formula and the type of its value.

    idle_filters: its filters that leave no trace in the formula, but must still meet a state.
    """

    written: Property
    formula: Formula
    type: str
    idle_filters: list[Filter]

    @property
    def title(self) -> str:
        return f"the property {self.written.name or self.written.text!r}"


@dataclass(frozen=True)
class PropertyTexts:
    """Texts of properties, each with where it is from.

    listed:  those among which the `names` choose, if there are any.
    further: those that are asked for in any case.
    """

    listed: list[tuple[str, str]]
    further: list[tuple[str, str]]
    names: list[str]

    @classmethod
    def of(cls, properties: Any, further: Any, names: Any) -> PropertyTexts:
        """The texts that the arguments `properties`, `property` and `name` of `check` give."""
        if _is_file(properties):
            with files.reading(properties):
                text = files.read_text(properties, modelfile.MAX_BYTES)
            listed = [(text, os.fspath(properties))]
        else:
            listed = _with_origins(properties or ())
        return cls(listed, _with_origins(further), _several(names))

    def mentioned(self, model: Model) -> list[str]:
        """Texts that hold every name of the model which the properties may use."""
        texts = [text for text, _ in (*self.listed, *self.further)]
        if any(map(_UNNAMED_REWARD.search, texts)):
            texts += model.measures
        return texts

    def parsed(self, scope: Properties, constants: Mapping[str, Any]) -> list[ParsedProperty]:
        """The properties that are asked for, in their order."""
        listed = _read(scope, self.listed)
        further = _read(scope, self.further)
        if self.listed and not (listed or further):
            raise InputError(f"{self.listed[0][1]}: it has no property; {_EXAMPLE}")
        _check_used(constants, scope, [*listed, *further])
        if self.names:
            known = [own.name for own in (*listed, *further) if own.name]
            for name in self.names:
                position("property", name, known, option("name"))
            listed = [own for name in self.names for own in listed if own.name == name]
        parsed = []
        for own in (*listed, *further):
            with files.reading(own.origin):
                scope.idle_filters = []
                formula, kind = scope.meaning(own)
                parsed.append(ParsedProperty(own, formula, kind, scope.idle_filters))
        return parsed


def _is_file(properties: Any) -> bool:
    if isinstance(properties, str):
        return bool(_FILE_NAME.fullmatch(properties)) or os.path.isfile(properties)
    return isinstance(properties, os.PathLike)


def _several(given: str | Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


def _with_origins(texts: str | Iterable[str]) -> list[tuple[str, str]]:
    found = []
    for text in _several(texts):
        shown = text if len(text) <= _MOST_QUOTED else f"{text[:_MOST_QUOTED]}..."
        origin = f"the property {shown!r}"
        if not text.strip():
            raise InputError(f"{origin}: it is empty; {_EXAMPLE}")
        found.append((text, origin))
    return found


def _read(scope: Properties, texts: list[tuple[str, str]]) -> list[Property]:
    found = []
    for text, origin in texts:
        with files.reading(origin):
            found += scope.read(text, origin)
    return found


def _check_used(constants: Mapping[str, Any], scope: Properties, asked: list[Property]) -> None:
    """Refuse a value that nothing takes, since its name is probably misspelt."""
    words = {word for own in asked for word in re.findall(r"\w+", own.text)}
    known = scope.constants()
    for name in constants:
        if name not in known and (name not in words or scope.is_taken(name)):
            raise InputError(f"cannot set {name}: {unknown('constant', name, known)}")
