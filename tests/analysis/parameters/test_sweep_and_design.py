import csv

import pytest

import sparsenet as sn
from sparsenet.queries.long_run.truncated.stage import StageSolver

QUEUES = sn.jackson(
    parameters={"x": 2, "y": 3},
    queues={"a": {"arrival": 1, "service": "x", "routes": {"b": 1}}, "b": {"service": "y"}},
    measures={"long": "a >= 3"},
)


def test_a_sweep_marks_failures_and_goes_on(tmp_path):
    with pytest.warns(sn.SparsenetWarning, match="4 of 8 points failed"):
        found = sn.sweep(QUEUES, {"x": [-1, 0.5, 2, 3], "y": "2:5:2"})
    assert [row["status"] for row in found.rows[::2]] == ["invalid", "unstable", "ok", "ok"]
    assert found.column("mean.b")[4:] == pytest.approx([1, 0.25, 1, 0.25])
    found.save(tmp_path / "x.csv")
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert (rows[0]["x"], rows[0]["mean.a"], float(rows[7]["measures.long"])) == (
        "-1.0",
        "",
        pytest.approx(1 / 27),
    )


def test_a_sweep_reuses_its_solutions_and_stays_accurate(monkeypatch):
    solves, solve = [], StageSolver.solve
    monkeypatch.setattr(
        StageSolver, "solve", lambda *args, **kw: solves.append(1) or solve(*args, **kw)
    )
    found = sn.sweep(QUEUES, "x=1.6:1.2:21")
    assert found.column("mean.a") == pytest.approx(1 / (found.column("x") - 1), abs=2e-6)
    reusing = len(solves)
    for x in found.column("x"):
        sn.sweep(QUEUES, {"x": x})
    assert reusing < 0.7 * (len(solves) - reusing)


def test_kleinrocks_square_root_assignment():
    found = sn.design(QUEUES, {"x": (0.5, 6), "y": (0.5, 6)}, "a + 4 * b", subject_to="x + y <= 5")
    assert found.parameters == pytest.approx({"x": 2, "y": 3}, abs=5 * found.accuracy["parameters"])
    assert found.objective == pytest.approx(3, abs=1e-9)
    assert min(found.slack.values()) >= 0
    assert found.settled


def test_an_optimum_inside_the_range():
    found = sn.design(QUEUES, "x=0:10", "x + 9 * mean.a")
    assert found.parameters["x"] == pytest.approx(4, abs=10 * found.accuracy["parameters"])


def test_a_narrow_feasible_window_is_found():
    found = sn.design(QUEUES, "x=1.1:10", "x", subject_to="0.49 <= queues.a.mean <= 0.5")
    assert found.parameters["x"] == pytest.approx(3, abs=1e-9)


def test_a_measure_comes_from_the_product_form_or_the_distribution():
    found = sn.design(QUEUES, "x=1.5:5", "x", subject_to="measures.long <= 1 / 27")
    assert found.parameters["x"] == pytest.approx(3, abs=1e-6)
    assert "distribution" not in found.source
    queues = {"a": {"arrival": 1, "service": "x", "capacity": 1}}
    model = sn.jackson(parameters={"x": 2}, queues=queues, measures={"full": "a == 1"})
    found = sn.design(model, "x=1.5:5", "x", subject_to="measures.full <= 1 / 4")
    assert found.parameters["x"] == pytest.approx(3, abs=1e-6)
    assert "distribution" in found.source


def test_the_cost_ratio_at_which_rerouting_pays(example):
    model = example("rerouting-triangle")
    without, having = (
        sn.moments(example("rerouting-triangle", reroute=r), times=5).times[0] for r in (0, 1)
    )
    ratio = (having.integrals["usage"] - without.integrals["usage"]) / (
        without.counts["lost"].mean - having.counts["lost"].mean
    )
    cost = "ratio * counts.lost + integrals.usage"
    (jump,) = sn.design(model, "reroute=0:1", cost, time=5, critical="ratio=0:100").critical
    assert jump.value == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"minimize": "mean.c"}, "did you mean 'mean."),
        ({"minimize": "counts.lost"}, "need time="),
        ({"minimize": "x", "subject_to": "a == 1"}, "not an inequality"),
    ],
)
def test_mistakes_in_a_design(options, cause):
    with pytest.raises(sn.InputError, match=cause):
        sn.design(QUEUES, "x=2:3", **options)
