"""The JSON Schema, and what one line in the list of kinds gives."""

import shutil
import tomllib

import jsonschema
from support import ROOT
from support.commands import python

import sparsenet as sn

NEW_KIND = """
from sparsenet.generators.environment import Environment
from sparsenet.generators.kinds.fields import Rate
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.event import Event
from sparsenet.generators.event import Load
from sparsenet.generators.model import Model

class CarPark(Spec):
    arrival: Rate

    def build(self):
        events = (Event(self.arrival, shift={0: 1}), Event(1.0, Load(0), {0: -1}))
        return Model("car-park", ("cars",), Environment.of("open"), events, ())
"""
USE = """
import jsonschema, sparsenet as sn
assert "car_park" in sn.__all__ and sn.car_park(arrival=3).queues == ("cars",)
schema = jsonschema.Draft7Validator(sn.schema())
assert schema.is_valid({"kind": "car-park", "arrival": 3})
assert not schema.is_valid({"kind": "car-park", "arival": 3})
"""


def test_the_schema_takes_the_examples_and_refuses_a_wrong_key():
    validator = jsonschema.Draft7Validator(sn.schema())
    for name in sn.examples().examples:
        validator.validate(tomllib.loads(sn.example_text(name)))
    assert not validator.is_valid({"kind": "jackson", "queues": {"a": {"servise": 1}}})


def test_a_new_kind_is_one_file_and_one_line(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    kinds = shutil.copytree(ROOT / "sparsenet", tmp_path / "sparsenet", ignore=skipped)
    kinds /= "generators/kinds"
    (kinds / "parking.py").write_text(NEW_KIND)
    listed = (kinds / "__init__.py").read_text()
    line = 'KINDS = {\n    "car-park": "parking.CarPark",'
    (kinds / "__init__.py").write_text(listed.replace("KINDS = {", line))
    done = python("-c", USE, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
