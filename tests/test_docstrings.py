"""Every public name is documented whole, and its example gives what it shows."""

import dataclasses
import doctest
import inspect
import re

import pytest
from support import ROOT

import sparsenet as sn
from sparsenet.generators.kinds import FUNCTIONS
from sparsenet.generators.kinds.spec import spec_of
from sparsenet.results.base import Result
from sparsenet.results.distributions.model import Distribution

PUBLIC = {name: getattr(sn, name) for name in sn.__all__} | {
    f"randomization.{name}": value
    for name, value in vars(sn.randomization).items()
    if getattr(value, "__module__", "") == sn.randomization.__name__ and name[0] != "_"
}
CALLS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
CLASSES = {name: value for name, value in PUBLIC.items() if dataclasses.is_dataclass(value)}
CLASSES["Distribution"] = Distribution
WITH_EXAMPLES = CALLS | CLASSES | {"Result": Result}
pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")


def entries(value, title):
    """The names that a section of a NumPy docstring lists."""
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(value))
    lines = re.findall(r"(?m)^\S.*", found[1]) if found else []
    return {name.lstrip("*") for line in lines for name in line.split(", ")}


@pytest.mark.parametrize("name", CALLS)
def test_a_function_lists_what_it_takes_gives_and_raises(name):
    taken = set(inspect.signature(CALLS[name]).parameters)
    if name in FUNCTIONS:
        taken = {
            *spec_of(FUNCTIONS[name]).model_fields,
            "parameters",
            "measures",
            "phases",
            "lyapunov",
        }
    assert entries(CALLS[name], "Parameters") == taken
    assert entries(CALLS[name], "Returns")
    raised = entries(CALLS[name], "Raises")
    assert raised or not taken
    assert all(issubclass(getattr(sn, error), sn.SparsenetError) for error in raised)


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_lists_its_fields(name):
    own = inspect.get_annotations(CLASSES[name])
    shown = {f.name for f in dataclasses.fields(CLASSES[name]) if f.name in own and not f.metadata}
    assert shown <= entries(CLASSES[name], "Attributes") <= set(own)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(WITH_EXAMPLES[name])
    example = doctest.DocTestParser().get_doctest(text, {"sn": sn}, name, None, None)
    assert any(line.want for line in example.examples)
    assert not doctest.DocTestRunner().run(example).failed


def test_the_reference_has_every_name():
    listed = re.findall(
        r"(?m)^\.\. auto\w+:: (?:sparsenet\.)?(\w+)", (ROOT / "docs/api.rst").read_text()
    )
    assert set(sn.__all__) <= set(listed)
