"""What release a269b45 wrote still opens, and what it named is still there."""

import importlib
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.chains import birth_death, independent, total_variation

import sparsenet as sn

DATA = Path(__file__).with_name("a269b45")
INTERFACE = json.loads((DATA / "interface.json").read_text())
MEANS = {"a": 1 / 7, "b": 1 / 5}  # of line.toml, by its product form


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA, tmp_path / "data"))


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((DATA / "results.pickle").read_bytes())


def contains(new, old):
    """Whether JSON data has all that the old did, whatever keys were added."""
    if isinstance(old, dict):
        return all(key in new and contains(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(contains, new, old))
    return new == old


@pytest.mark.parametrize(("name", "module"), INTERFACE["modules"].items())
def test_a_name_is_still_in_its_module(name, module):
    assert name in sn.__all__
    assert getattr(importlib.import_module(module), name) is getattr(sn, name)


def test_an_old_module_is_imported_in_every_way():
    import sparsenet.chains.poisson
    from sparsenet.modelfile import jackson

    from sparsenet import steady

    assert sparsenet.chains.poisson.poisson is sn.poisson
    assert (steady.generator, jackson) == (sn.generator, sn.jackson)
    with pytest.raises(ImportError):
        from sparsenet.modelfile import nothing  # noqa: F401


@pytest.mark.parametrize("name", INTERFACE["summaries"])
def test_a_pickled_result_is_whole(pickled, name):
    assert contains(pickled[name].to_dict(), INTERFACE["summaries"][name])
    assert repr(pickled[name])
    again = pickle.loads(pickle.dumps(pickled[name]))
    assert again.to_dict() == pickled[name].to_dict()


def test_pickled_models_and_functions_work(pickled):
    assert pickled["functions"] == [sn.jackson, sn.stationary, sn.poisson, sn.validate]
    assert pickle.loads(pickle.dumps(sn.jackson)) is sn.jackson
    for model in pickled["models"]:
        now = sn.example(model.origin)
        if model.kind == "jackson":  # whose events have counters now, and another order
            assert abs(sn.generator(model, 3).matrix - sn.generator(now, 3).matrix).max() < 1e-14
        else:
            assert model.events == now.events
    old = pickled["stationary"]
    assert sn.stationary(old.model).mean("a") == pytest.approx(MEANS["a"], abs=1e-7)
    later = sn.transient(old.model, 1, start=old).times[0]
    assert later.mean("b") == pytest.approx(MEANS["b"], abs=1e-5)


def test_saved_results_serve_as_starts_and_for_comparison():
    line = sn.load("line.toml")
    at_rest = sn.transient(line, 1, start="stationary.npz").times[0]
    assert at_rest.mean("a") == pytest.approx(MEANS["a"], abs=1e-5)
    saved = json.loads(Path("transient.json").read_text())["times"][-1]["queues"]["b"]["mean"]
    assert sn.transient(line, 0, start="transient.npz").times[0].mean("b") == pytest.approx(saved)
    assert sn.validate(line, against="stationary.npz").approximations[0].total_variation < 1e-6
    flip = sn.transient([[-2, 2], [3, -3]], 1, start="chain.npz")
    assert flip.probability[0] == pytest.approx([0.6, 0.4])


def test_an_export_and_its_record():
    record = json.loads(Path("export.record.json").read_text())
    law = np.loadtxt("export.distribution.csv", delimiter=",", skiprows=1)[:, 1]
    assert total_variation(sn.stationary(sn.load("export.mtx")).probability, law) < 1e-12
    again = sn.stationary(sn.from_dict(record["model"]), max_queue=record["max_queue"])
    assert total_variation(again.probability, law) < 1e-12


def cycles(result):
    return result.attempts[-1].iterations


def test_the_checkpoint_of_a_model_resumes():
    line = sn.load("line.toml")
    shutil.copytree("model-checkpoint", "damaged")
    found = sn.stationary(line, checkpoint="model-checkpoint")
    assert {q: found.mean(q) for q in MEANS} == pytest.approx(MEANS, abs=1e-7)
    np.save(next(Path("damaged").glob("*probability*")), [1.0])
    with pytest.raises(sn.InputError, match="damaged"):  # so the iterate is really read
        sn.stationary(line, checkpoint="damaged")


def test_the_checkpoint_of_a_matrix_resumes():
    grid, law = sn.load("grid.npz"), independent(*[birth_death(25, 1, 1.2)] * 2)[1]
    found = sn.stationary(grid, method="multilevel", checkpoint="matrix-checkpoint")
    assert total_variation(found.probability, law) < 1e-8
    assert cycles(found) < cycles(sn.stationary(grid, method="multilevel"))


def test_the_checkpoint_of_a_sweep_resumes():
    saved = json.loads(Path("sweep-checkpoint/checkpoint.json").read_text())["facts"]["rows"]
    found = sn.sweep(sn.load("line.toml"), {"load": [1, 2, 3]}, checkpoint="sweep-checkpoint")
    for row, (_, old) in zip(found.rows, saved, strict=False):
        assert {key: x for key, x in row.items() if x is not None} == old
    assert "lack" in found.warnings[0]
    assert found.column("mean.a") == pytest.approx([1 / 7, 2 / 6, 3 / 5], abs=1e-7)
