"""Designs and sweeps use the errors of their figures, and say what those leave open."""

import math

import pytest

import sparsenet as sn
from sparsenet.analysis.parameters.design.intervals import enclosure
from sparsenet.generators.expressions import parse

LOSS = "system.loss_probability"


def buffer(load, **more):
    queues = {"a": {"arrival": load, "service": 1, "capacity": "K"} | more}
    if more:
        queues["b"] = {"service": 3}
    return sn.jackson(parameters={"K": 3}, queues=queues)


def least_buffer(model, constraint, most=9):
    return sn.design(model, {"K": (1, most)}, "K", integer="K", subject_to=constraint)


@pytest.mark.parametrize(("load", "limit", "best"), [(0.5, 1e-14, 46), (0.01, 1e-40, 20)])
def test_a_rare_loss_gets_the_digits_that_decide(load, limit, best):
    found = least_buffer(buffer(load, routes={"b": 1}), f"{LOSS} <= {limit}", best + 4)
    assert (found.parameters, found.exhaustive) == ({"K": best}, True)
    loss = (1 - load) * load**best / (1 - load ** (best + 1))
    assert abs(found.results[LOSS] - loss) <= found.errors["results"][LOSS] <= 1e-6 * loss


@pytest.mark.parametrize(("sign", "best"), [("<=", 3), ("<", 4)])
@pytest.mark.parametrize("limit", [0.25, 0.25 - 1e-16])
def test_sides_that_cannot_be_told_apart_settle_nothing(sign, best, limit):
    with pytest.warns(sn.SparsenetWarning, match="at K = 3: the sides .* not settled"):
        found = least_buffer(buffer(1), f"{LOSS} {sign} {limit}")
    assert (found.parameters, found.errors["parameters"]) == ({"K": best}, {"K": 1})
    assert (found.settled, found.exhaustive) == (False, False)
    assert found.errors["objective"] >= 1
    assert "not settled" in repr(found)
    assert "No other" not in repr(found)


@pytest.mark.parametrize(("sign", "feasible"), [("<=", True), ("<", False)])
def test_a_tie_that_decides_whether_any_point_is_feasible(sign, feasible):
    with pytest.warns(sn.SparsenetWarning, match="at K = 3: the sides .* not settled"):
        found = least_buffer(buffer(1), f"{LOSS} {sign} 0.25", 3)
    assert (found.feasible, found.settled, found.exhaustive) == (feasible, False, False)


@pytest.mark.parametrize(("sign", "best"), [("<=", 3), ("<", 2)])
def test_a_budget_that_is_met_exactly_in_decimals(sign, best):
    found = sn.design(buffer(1), "K=1:9", LOSS, integer="K", subject_to=f"0.1 * K {sign} 0.3")
    assert (found.parameters, found.settled, found.exhaustive) == ({"K": best}, True, True)


def split(**speeds):
    shares = {"a": "p", "b": "q", "c": "max(1 - p - q, 0)"}
    queues = {name: {"arrival": shares[name], "service": speed} for name, speed in speeds.items()}
    return sn.jackson(parameters={"p": 0, "q": 0}, queues=queues)


@pytest.mark.parametrize(
    "speeds", [{"a": 0.3, "c": 0.701}, {"a": 0.3, "b": 0.17, "c": 0.54}], ids=["line", "box"]
)
def test_a_stable_band_between_the_first_trials(speeds):
    names = "pq"[: len(speeds) - 1]
    found = sn.design(split(**speeds), dict.fromkeys(names, (0, 1)), " + ".join(speeds))
    spare = sum(speeds.values()) - 1
    roots = sum(map(math.sqrt, speeds.values()))
    for name, speed in zip(names, speeds.values(), strict=False):
        best = speed - spare * math.sqrt(speed) / roots
        assert abs(found.parameters[name] - best) <= found.errors["parameters"][name] < spare / 10
    assert abs(found.objective - roots**2 / spare + len(speeds)) <= found.errors["objective"]


def test_the_value_at_which_the_last_feasible_design_is_lost():
    model = sn.jackson(
        parameters={"x": 9, "l": 2.8}, queues={"a": {"arrival": "l", "service": "x"}}
    )
    found = sn.design(model, "x=2.1:10", "x", subject_to="a <= 0.4", critical="l=2.8:3.5")
    (jump,) = found.critical
    assert jump.above is None
    assert abs(jump.value - 10 / 3.5) <= found.errors["critical"][0]["value"] < 1e-5


@pytest.mark.filterwarnings("ignore:the objective is the same")
def test_a_valley_whose_kink_is_a_little_deeper():
    model = sn.jackson(parameters={"x": 2}, queues={"a": {"arrival": 1, "service": "x"}})
    found = sn.design(model, "x=2:9", "min(abs(x - 3.1), 5 * abs(x - 7.3) - 1e-10) + 1")
    assert abs(found.parameters["x"] - 7.3) <= found.errors["parameters"]["x"]


def test_a_design_that_moves_gradually_takes_few_trials():
    model = sn.jackson(parameters={"x": 2}, queues={"a": {"arrival": 1, "service": "x"}})
    found = sn.design(model, "x=1.1:10", "x + w * a", critical="w=1:20")
    assert found.critical == ()
    assert found.evaluations < 150


def test_equal_objectives_are_within_the_error_of_the_parameter():
    with pytest.warns(sn.SparsenetWarning, match="the same, to within its error, at K = 3"):
        found = sn.design(buffer(1), "K=1:9", f"K + 12 * {LOSS}", integer="K")
    assert (found.parameters, found.errors["parameters"]) == ({"K": 2}, {"K": 1})
    assert (found.settled, found.exhaustive) == (False, False)
    assert abs(found.objective - 6) <= found.errors["objective"] < 1e-10


def test_a_failed_trial_matters_only_if_it_could_be_better():
    queues = {"a": {"arrival": 9.99, "service": 1, "servers": "c"}}
    model = sn.jackson(parameters={"c": 12}, queues=queues)
    options = {"integer": "c", "subject_to": "performance.a.mean_wait <= 2000", "max_states": 2000}
    with pytest.raises(sn.NoAnswerError, match=r"found is c = 11, .* better one is at c = 10\."):
        sn.design(model, "c=1:20", "c", **options)
    assert sn.design(model, "c=10:14", "-c", **options).exhaustive


def test_a_flat_objective_leaves_its_parameter_open():
    model = sn.jackson(parameters={"x": 2}, queues={"a": {"arrival": 1, "service": "x"}})
    found = sn.design(model, "x=2:6", "max(a, 0.5)")
    x, error = found.parameters["x"], found.errors["parameters"]["x"]
    assert x - error <= 3
    assert x + error >= 6
    assert abs(found.results["a"] - 0.2) <= found.errors["results"]["a"]


def test_a_window_of_no_width():
    model = sn.jackson(parameters={"x": 2}, queues={"a": {"arrival": 1, "service": "x"}})
    with pytest.warns(sn.SparsenetWarning, match="not settled"):
        found = sn.design(model, "x=1.1:10", "x", subject_to="0.3 <= a <= 0.3")
    assert abs(found.parameters["x"] - 13 / 3) <= found.errors["parameters"]["x"] < 1e-10


def test_a_constraint_makes_the_design_jump():
    queues = {"a": {"arrival": "load", "service": 1, "servers": "c"}}
    model = sn.jackson(parameters={"c": 2, "load": 0.4}, queues=queues)
    found = sn.design(
        model, "c=1:2", "c", integer="c", subject_to="a <= 1", critical="load=0.1:1.5"
    )
    edges = [0.5, 2 * math.sqrt(2) - 2]  # of load / (1 - load) and 4 load / (4 - load^2)
    assert [(jump.below, jump.above) for jump in found.critical] == [
        ({"c": 1}, {"c": 2}),
        ({"c": 2}, None),
    ]
    for jump, errors, edge in zip(found.critical, found.errors["critical"], edges, strict=True):
        assert abs(jump.value - edge) <= errors["value"] < 1e-10


@pytest.mark.parametrize(
    ("text", "ends"),
    [("(a - 2) ** 2", (0, 4)), ("a > 1", (0, 1)), ("k % 2", (1, 1)), ("2.5 * k", (7.5, 7.5))],
)
def test_intervals_go_through_an_expression(text, ends):
    found = enclosure(parse(text), {"a": (0.0, 3.0), "k": (3.0, 3.0)})
    assert found == pytest.approx(ends, abs=1e-13)
    assert found[0] <= ends[0] <= ends[1] <= found[1]


HEAVY = sn.jackson(
    parameters={"l": 1},
    queues={"a": {"arrival": "l", "service": 2}},
    measures={"x": "a >= 1200", "g": "2.1 ** a"},
)


def test_a_sweep_has_the_errors_and_the_warnings_of_its_points(tmp_path):
    with pytest.warns(sn.SparsenetWarning) as heard:
        found = sn.sweep(HEAVY, "l=0.9,1,3")
    assert any(str(w.message).startswith("at l = 0.9; l = 1: the mean of 'x'") for w in heard)
    first, second, failed = found.rows
    own = {"l", "status", "message", "accuracy", "states", "errors", "warnings"}
    assert all(set(row["errors"]) == set(row) - own for row in found.rows)
    assert abs(first["measures.g"] - 10) <= first["errors"]["measures.g"] < 1e-5
    assert first["errors"]["measures.x"] > 0
    assert not math.isfinite(second["measures.g"])
    assert failed["errors"]["mean.a"] is None
    assert found.to_pandas()["errors.mean.a"][0] == first["errors"]["mean.a"]
    found.save(tmp_path / "x.json")
    assert repr(sn.load_result(tmp_path / "x.json")) == repr(found)


def test_a_design_passes_on_the_warnings_of_its_point():
    with pytest.warns(sn.SparsenetWarning, match="at l = 1: .*'x'"):
        found = sn.design(HEAVY, "l=1:3", "l", integer="l", subject_to="x <= 0.1")
    assert found.results["x"] < found.errors["results"]["x"] < 1e-100
