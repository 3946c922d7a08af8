"""What each release wrote still opens."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support.chains import birth_death, independent, total_variation

import sparsenet as sn

MEANS = {"a": 1 / 7, "b": 1 / 5}  # of line.toml, by its product form


@pytest.fixture(autouse=True, params=["a269b45", "5b91e1d"])
def release(request, tmp_path, monkeypatch):
    files = Path(__file__).with_name(request.param)
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "data"))
    return request.param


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


def stored_rows():
    return dict(json.loads(Path("sweep-checkpoint/checkpoint.json").read_text())["facts"]["rows"])


def test_the_checkpoint_of_a_sweep_resumes_and_gets_errors():
    saved = stored_rows()
    resume = partial(sn.sweep, sn.load("line.toml"), "load=1,2,3", checkpoint="sweep-checkpoint")
    with pytest.warns(sn.SparsenetWarning, match="3 of 3 points failed"):
        resume(max_states=2)
    assert saved.items() <= stored_rows().items()
    found = resume()
    for i, old in saved.items():
        row = found.rows[i]
        assert old.keys() <= row.keys()
        assert row["mean.a"] == old["mean.a"]
        for name in old.keys() & row["errors"].keys():
            assert abs(row[name] - old[name]) <= 1e-6
    for row, mean in zip(found.rows, [1 / 7, 2 / 6, 3 / 5], strict=True):
        assert abs(row["mean.a"] - mean) <= row["errors"]["mean.a"] < 1e-6
    assert not found.warnings


def saved_results():
    names = [path.name for pattern in ("*.json", "*.npz") for path in Path().glob(pattern)]
    return sorted(set(names) - {"grid.npz"})


def holds(new, old):
    """Whether every key and value of `old` is in `new`."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_every_saved_result_opens_whole():
    for name in saved_results():
        result = sn.load_result(name)
        old = json.loads(Path(name).with_suffix(".json").read_text())
        new = result.to_dict()
        if name == "export.record.json":
            new |= new["provenance"] | new["provenance"]["options"] | {"source": "line.toml"}
        assert holds(new, old), name
        assert repr(result)
        if name.endswith(".npz"):
            result.save("again.npz")
            first, again = np.load(name), np.load("again.npz")
            assert all(np.array_equal(first[k], again[k]) for k in set(first.files) - {"summary"})


def test_saved_results_print_as_they_did(release):
    if release == "5b91e1d":
        for name, text in json.loads(Path("printed.txt").read_text()).items():
            path = next(p for p in (f"{name}.npz", f"{name}.json") if Path(p).exists())
            lines = [line.split() for line in repr(sn.load_result(path)).splitlines()]
            # A 0 that is not exact is now shown as a bound.
            kept = (x.split() for x in text.splitlines() if " 0.00 " not in x)
            assert all(line in lines for line in kept), name


def test_a_saved_distribution_answers_new_questions():
    found = sn.load_result("stationary.npz")
    product = found.expect("a * b", given="broken")
    assert abs(product.value - MEANS["a"] * MEANS["b"]) <= product.error < 1e-2
    assert found.joint("a", "b")[0, 0] == pytest.approx(7 / 8 * 5 / 6, abs=1e-6)
    assert sn.load_result("transient.npz").times[1].distribution("a + b").sum() == pytest.approx(1)


def test_saved_queues_are_the_sums_of_their_columns(release):
    if release == "5b91e1d":
        assert sn.load_result("prism.npz").expect("jobs < 0").value == pytest.approx(16 / 31)
        centre = sn.load_result("network.npz")
        assert centre.distribution("agents") == pytest.approx(centre.marginal("agents"))
        assert sn.load_result("table.npz").expect("snow").value == pytest.approx(1 / 13)
