"""The first minutes: examples, engines, the schema, and results in a notebook."""

import json
import tomllib

import jsonschema
import pytest
from support import ROOT
from support.commands import answer, python, refusal, sparsenet

import sparsenet as sn


def test_an_example_is_written_once(tmp_path):
    assert sparsenet("examples", "retrial", "--out", tmp_path / "m.toml").returncode == 0
    assert sn.load(tmp_path / "m.toml").queues == ("station", "pool")
    assert "already exists" in refusal("examples", "ring", "--out", tmp_path / "m.toml")
    assert "did you mean 'retrial'" in refusal("examples", "retrail")


def test_help_loads_no_numerical_library():
    script = "import sys, sparsenet.cli; assert not {'numpy', 'numba'} & set(sys.modules)"
    assert python("-c", script).returncode == 0


def test_a_missing_engine_has_its_remedy(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('not here')")
    scipy, petsc, _ = answer("engines", path=[tmp_path])["engines"]
    assert (scipy["present"], petsc["present"], petsc["detail"]) == (True, False, "not here")
    assert "pip install" in petsc["remedy"]


def test_the_schema():
    shipped = json.loads((ROOT / "sparsenet" / "model.schema.json").read_text())
    for schema in (shipped, sn.schema()):
        validator = jsonschema.Draft7Validator(schema)
        for name in sn.examples().examples:
            validator.validate(tomllib.loads(sn.example_text(name)))
        assert not validator.is_valid({"kind": "jackson", "queues": {"a": {"servise": 1}}})
    keys = [
        {k: set(d.get("properties", ())) for k, d in s["definitions"].items()}
        for s in (shipped, sn.schema())
    ]
    assert keys[0] == keys[1], "write it again: sparsenet schema > sparsenet/model.schema.json"


def test_pandas_and_html():
    model = sn.jackson(queues={"<b>": {"arrival": 1, "service": 2}})
    table = (found := sn.stationary(model)).to_pandas()
    assert table["<b>"] @ table["probability"] == pytest.approx(1)
    assert "&lt;b&gt;" in found._repr_html_()
    course = sn.transient([[0, 2], [3, 0]], [0, 100], start=0).to_pandas()
    assert course["probability"].tolist() == pytest.approx([1, 0, 0.6, 0.4])
    assert sn.moments(model).to_pandas()["raw"].tolist() == pytest.approx([1, 3])
