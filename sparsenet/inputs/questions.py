"""A PRISM model and the properties that are asked of it, from files and texts."""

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
from sparsenet.generators.kinds.prism.properties import Properties, Property
from sparsenet.generators.kinds.prism.spec import program_of
from sparsenet.generators.model import Model
from sparsenet.inputs import modelfile
from sparsenet.io import files

_FILE_NAME = re.compile(r"[^][\"=<>]*\.(props?|csl|pctl|prctl|txt)(\.gz)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Question:
    name: str | None
    text: str
    origin: str
    formula: Formula
    type: str

    @property
    def title(self) -> str:
        return f"the property {self.name or self.text!r}"


def read(
    model: Any, properties: Any, texts: Any, names: Any, constants: Mapping[str, Any]
) -> tuple[Model, list[Question]]:
    """The arguments are those of `check`."""
    model = _model(model, constants)
    program = program_of(model)
    assert program is not None
    scope = Properties(program, constants)
    if _is_file(properties):
        with files.reading(properties):
            listed = scope.read(
                files.read_text(properties, modelfile.MAX_BYTES), os.fspath(properties)
            )
            if not (listed or texts):
                raise InputError('it has no property; write one like S=? [ "up" ]')
    else:
        listed = _of_texts(scope, properties or ())
    further = _of_texts(scope, texts)
    _check_used(constants, scope, [*listed, *further])
    if chosen := _several(names):
        known = [own.name for own in (*listed, *further) if own.name]
        for name in chosen:
            position("property", name, known, option("name"))
        listed = [own for name in chosen for own in listed if own.name == name]
    return model, [_question(scope, own) for own in (*listed, *further)]


def _model(model: Any, constants: Mapping[str, Any]) -> Model:
    if isinstance(model, str | os.PathLike) and modelfile.is_prism(model):
        return modelfile.load_prism(model, constants, is_strict=False)
    if isinstance(model, Model) and (program := program_of(model)):
        own = {k: x for k, x in constants.items() if k in program.scope.of_kind("constant")}
        return with_parameters(model, own) if own else model
    origin = getattr(model, "origin", model)
    where = f"{os.fspath(origin)}: " if origin and isinstance(origin, str | os.PathLike) else ""
    raise InputError(
        f"{where}check takes a model in the PRISM language, in a .sm, .pm or .prism file; "
        "for others, use solve, transient and passage"
    )


def _is_file(properties: Any) -> bool:
    if isinstance(properties, str):
        return bool(_FILE_NAME.fullmatch(properties)) or os.path.isfile(properties)
    return isinstance(properties, os.PathLike)


def _several(given: str | Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


def _of_texts(scope: Properties, texts: str | Iterable[str]) -> list[Property]:
    found = []
    for text in _several(texts):
        with files.reading(origin := f"the property {text[:60] + '...' * (len(text) > 60)!r}"):
            if not text.strip():
                raise InputError('it is empty; write one like S=? [ "up" ]')
            found += scope.read(text, origin)
    return found


def _check_used(constants: Mapping[str, Any], scope: Properties, asked: list[Property]) -> None:
    """A value that nothing takes is a slip of the pen."""
    words = {word for own in asked for word in re.findall(r"\w+", own.text)}
    for name in constants:
        if name not in (known := scope.of_kind("constant")) and name not in words - {
            *scope.declared
        }:
            raise InputError(f"cannot set {name}: {unknown('constant', name, known)}")


def _question(scope: Properties, asked: Property) -> Question:
    with files.reading(asked.origin):
        return Question(asked.name, asked.text, asked.origin, *scope.meaning(asked))
