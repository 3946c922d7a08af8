"""The first minutes: examples, help and engines."""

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
    for package in ("mpi4py", "petsc4py"):
        (tmp_path / f"{package}.py").write_text("raise ImportError('not here')")
    scipy, petsc, _ = answer("engines", path=[tmp_path])["engines"]
    assert (scipy["present"], petsc["present"], petsc["detail"]) == (True, False, "not here")
    assert "pip install" in petsc["remedy"]
