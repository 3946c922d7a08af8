"""A saved result opens as an object again, and says how to compute it again."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from released.write import LINE, SERVER, WEATHER, results
from scipy import sparse

import sparsenet as sn

QUEUE = {"a": {"arrival": 1, "service": 2}}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """One result of each type, with the files that they came from."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("results"))
        for name, text in {"line.toml": LINE, "server.sm": SERVER, "weather.csv": WEATHER}.items():
            Path(name).write_text(text)
        return folder, results(sn.load("line.toml"), sparse.csr_array([[0, 1.0], [2, 0]]))


def reopened(result, path):
    result.save(path)
    return sn.load_result(path)


def test_every_type_comes_back_from_json(found, tmp_path):
    for name, result in found[1].items():
        again = reopened(result, tmp_path / f"{name}.json")
        assert type(again) is type(result)
        assert again.to_dict() == result.to_dict(), name
        assert again.provenance == result.provenance
        assert name == "chain_transient" or repr(again) == repr(result)


def test_every_array_comes_back_from_npz(found, tmp_path):
    for name, result in found[1].items():
        if result.stored() or result.arrays():
            again = reopened(result, tmp_path / "first.npz")
            again.save(tmp_path / "second.npz")
            first, second = (np.load(tmp_path / file) for file in ("first.npz", "second.npz"))
            assert first.files == second.files
            assert all(np.array_equal(first[key], second[key]) for key in first.files), name
            assert repr(again) == repr(result)
            assert again.to_pandas().equals(result.to_pandas())


def test_the_provenance_computes_it_again(found, monkeypatch):
    monkeypatch.chdir(found[0])
    for name, result in found[1].items():
        origin = json.loads(json.dumps(result.to_dict()))["provenance"]
        assert origin["version"] == sn.__version__
        model = origin["model"]
        if "kind" in model:
            subject = sn.from_dict(model)
        elif "file" in model:
            subject = sn.load(model["file"])
        elif isinstance(entries := model["matrix"], dict):
            subject = sparse.coo_array((entries["values"], (entries["rows"], entries["columns"])))
        else:
            subject = entries
        again = getattr(sn, origin["function"])(subject, **origin["options"]).to_dict()
        expected = result.to_dict()
        for varying in ("seconds", "attempts", "solution", "available_bytes_per_rank"):
            again.pop(varying, None)
            expected.pop(varying, None)
        assert again == expected, name


def test_the_provenance_has_the_parameters_that_were_set():
    queue = {"a": {"arrival": "2 * x", "service": 4, "servers": math.inf}}
    model = sn.from_dict({"kind": "jackson", "parameters": {"x": 1}, "queues": queue}, x=3)
    origin = sn.transient(model, [1], tol=1e-5).times[0].to_dict()["provenance"]
    assert (origin["parameters"], origin["options"]["tol"]) == ({"x": 3}, 1e-5)
    assert sn.stationary(sn.from_dict(origin["model"])).mean("a") == pytest.approx(1.5)


def test_a_checked_file_is_recorded_by_its_contents(tmp_path):
    (tmp_path / "line.toml").write_text(LINE)
    origin = sn.check(tmp_path / "line.toml", "S=? [ a>0 ]", constants={"load": 2}).provenance
    assert origin.parameters == {"load": 2}
    assert sn.check(sn.from_dict(origin.model), **origin.options)[0].value == pytest.approx(0.25)


def test_an_infinite_number_is_told_from_an_undefined_one(tmp_path):
    never = sn.passage([[0, 0], [1, -1]], 1, start=0)
    assert never.to_dict()["mean_time"] is None
    again = reopened(never, tmp_path / "never.json")
    assert again.mean_time == math.inf
    assert math.isnan(again.conditional_mean_time)


@pytest.mark.parametrize(
    "options", [{"start": 0}, {"start": 1, "prove": False}, {"all_starts": True}]
)
def test_a_number_with_no_proof_is_reopened_with_none(tmp_path, options):
    found = sn.passage([[0, 0, 0], [1, -3, 2], [0, 0, 0]], 2, **options)
    again = reopened(found, tmp_path / "a.json")
    assert again.intervals == found.intervals
    assert repr(again) == repr(found)


def test_a_saved_distribution_answers_new_questions(tmp_path):
    again = reopened(sn.stationary(sn.jackson(queues=QUEUE)), tmp_path / "a.npz")
    cube = again.expect("a ** 3")
    assert abs(cube.value - 13) <= cube.error < 1e-3
    assert sn.transient(again.model, 1, start=again).times[0].mean("a") == pytest.approx(1)
    again.plot(tmp_path / "a.png")


def test_a_model_with_a_python_function_is_not_made_up(tmp_path):
    events = [{"rate": 1, "change": {"a": 1}}, {"rate": lambda a: 2.0 * a, "change": {"a": -1}}]
    again = reopened(
        sn.stationary(sn.events(variables={"a": {}}, events=events)), tmp_path / "a.npz"
    )
    assert again.model is None
    assert again.expect("a == 0").value == pytest.approx(math.exp(-0.5))


def test_moments_come_back(tmp_path):
    result = sn.moments(sn.example("retrial"), order=3)
    again = reopened(result, tmp_path / "moments.json")
    for asked in (
        ({"pool": 3}, "factorial"),
        ({"station": 1, "pool": 2}, "central"),
        ({"pool": 2}, "central", "down"),
    ):
        assert again.moment(*asked) == result.moment(*asked)
    with pytest.raises(sn.InputError, match="does not hold"):
        again.moment({"pool": 3}, given="down")


def test_a_summary_has_no_distribution(tmp_path):
    again = reopened(sn.stationary(sn.jackson(queues=QUEUE)), tmp_path / "a.json")
    assert again.marginal("a")[:2] == pytest.approx([0.5, 0.25])
    again.plot(tmp_path / "a.png")
    with pytest.raises(sn.InputError, match=r"does not hold its law.*\.npz"):
        again.expect("a * a")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:200], "does not hold a result.*line 1"),
        (lambda text: "[1, 2]", "does not hold a result"),
        (lambda text: text.replace('version": 1', 'version": 2', 1), "upgrade sparsenet"),
        (lambda text: text.replace('"variance"', '"v"', 1), r"'queues\.a\.variance' is missing"),
        (lambda text: text.replace('"ranks": 1', '"ranks": "x"'), "ranks is not"),
    ],
)
def test_a_damaged_file_gets_a_message(tmp_path, edit, message):
    path = tmp_path / "a.json"
    sn.stationary(sn.jackson(queues=QUEUE)).save(path)
    path.write_text(edit(path.read_text()))
    with pytest.raises(sn.InputError, match=rf"a\.json.*{message}"):
        sn.load_result(path)


def test_a_matrix_is_no_result(tmp_path):
    sparse.save_npz(tmp_path / "matrix.npz", sparse.csr_array(np.eye(2)))
    with pytest.raises(sn.InputError, match="does not hold a result"):
        sn.load_result(tmp_path / "matrix.npz")
