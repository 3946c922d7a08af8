"""Only generators/kinds knows which kind a model is. All else reads facts that the kind has set."""

import ast
from pathlib import Path

import pytest

from sparsenet.generators.kinds import KINDS

ROOT = Path(__file__).parents[3]
KIND_NAMES = {*KINDS, "prism"}
SPEC_CLASSES = {path.rpartition(".")[2] for path in KINDS.values()} | {
    "Spec",
    "QueueingSpec",
    "Prism",
    "PrismSpec",
}
PROBES = {"isinstance", "issubclass", "type", "getattr", "hasattr"}


def last_name(node):
    return getattr(node, "attr", None) or getattr(node, "id", "")


def is_model_kind(node):
    return last_name(node) == "kind" and last_name(getattr(node, "value", None)).endswith("model")


def asks_for_kind(node):
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        names_a_kind = "kind" in map(last_name, sides) and bool(texts & KIND_NAMES)
        return names_a_kind or any(map(is_model_kind, sides))
    if isinstance(node, ast.Match):
        return is_model_kind(node.subject) or last_name(node.subject) == "spec"
    if isinstance(node, ast.Subscript):
        return is_model_kind(node.slice)
    if isinstance(node, ast.Call) and last_name(node.func) in PROBES and node.args:
        classes = {last_name(part) for other in node.args[1:] for part in ast.walk(other)}
        return last_name(node.args[0]) == "spec" or bool(classes & SPEC_CLASSES)
    return False


def offending_lines(source):
    return [node.lineno for node in ast.walk(ast.parse(source)) if asks_for_kind(node)]


def test_nothing_outside_the_kinds_asks_a_model_for_its_kind():
    paths = {
        path.resolve()
        for folder in ("sparsenet", "generators", "solvers")
        for path in (ROOT / folder).rglob("*.py")
    }
    outside = [path for path in paths if not path.is_relative_to(ROOT / "generators/kinds")]
    assert len(outside) > 100
    found = [f"{path}:{line}" for path in outside for line in offending_lines(path.read_text())]
    assert not found


@pytest.mark.parametrize(
    "source",
    [
        "space.model.kind != wanted",
        "self.kind in ('events', 'prism')",
        "UNITS[model.kind]",
        "isinstance(model.spec, wanted)",
        "isinstance(described, Jackson | Network)",
        "getattr(spec, 'classes', ())",
        "match model.kind:\n    case _: pass",
    ],
)
def test_each_way_of_asking_is_noticed(source):
    assert offending_lines(source) == [1]


@pytest.mark.parametrize(
    "source", ["f'{model.kind}'", "x.dtype.kind in 'iu'", "model.spec.caps(c)"]
)
def test_other_uses_are_allowed(source):
    assert not offending_lines(source)
