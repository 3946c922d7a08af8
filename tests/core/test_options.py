"""A message names an option as its reader wrote it."""

import ast
import inspect
import re

import pytest
from support import ROOT
from support.commands import refusal

import sparsenet as sn
from sparsenet.cli.commands import sparsenet
from sparsenet.core.options import option, spelt_as_flags

LIBRARY = [
    ast.parse(path.read_text())
    for folder in ("sparsenet", "solvers", "generators")
    for path in (ROOT / folder).rglob("*.py")
    if path.parent.name != "cli"
]
FLAGS = {flag for c in sparsenet.commands.values() for p in c.params for flag in p.opts}


@pytest.mark.parametrize(
    ("keywords", "words", "status", "in_python", "in_a_command"),
    [
        ({"max_queue": "b=3"}, ["--max-queue", "b=3"], 2, "max_queue=", "--max-queue"),
        ({"max_states": 5}, ["--max-states", "5"], 3, "max_states=", "--max-states"),
        ({"method": "ksp"}, ["--method", "ksp"], 2, "engine='petsc'", "--engine petsc"),
        ({"transpose": True}, ["--transpose"], 2, "transpose=", "--transpose"),
    ],
)
def test_keywords_and_flags(keywords, words, status, in_python, in_a_command):
    with pytest.raises(sn.SparsenetError, match=in_python) as caught:
        sn.stationary(sn.example("retrial"), **keywords)
    assert "--" not in str(caught.value)
    assert in_a_command in refusal("solve", "examples/retrial.toml", *words, status=status)


def test_a_command_in_this_process_leaves_the_spelling_as_it_was():
    words = ["solve", str(ROOT / "examples/retrial.toml"), "--tol", "0"]
    with pytest.raises(sn.InputError, match="--tol"):
        sparsenet.main(words, standalone_mode=False, obj=[])
    with pytest.raises(sn.InputError, match="tol="):
        sn.stationary([[0]], tol=0)


def test_no_message_of_the_library_spells_a_flag_itself():
    nodes = [node for tree in LIBRARY for node in ast.walk(tree)]
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    texts = (n.value for n in nodes if isinstance(n, ast.Constant) and id(n) not in docstrings)
    for text in (t for t in texts if isinstance(t, str) and "sparsenet examples" not in t):
        assert not FLAGS & set(re.findall(r"--[a-z-]+", text)), text


def test_every_option_in_a_message_is_both_a_keyword_and_a_flag():
    functions = filter(inspect.isfunction, (getattr(sn, name) for name in sn.__all__))
    keywords = {name for f in functions for name in inspect.signature(f).parameters}
    calls = (node for tree in LIBRARY for node in ast.walk(tree) if isinstance(node, ast.Call))
    named = [call.args[0] for call in calls if getattr(call.func, "id", "") == "option"]
    names = {name.value for name in named if isinstance(name, ast.Constant)}
    assert "max_queue" in names <= keywords
    with spelt_as_flags():
        assert set(map(option, names)) <= FLAGS
