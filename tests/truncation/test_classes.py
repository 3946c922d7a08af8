"""Infinite models with states that they leave for good, and events that begin only far out."""

import numpy as np
import pytest

import sparsenet as sn

FORK = [
    {"rate": 1, "when": "k == 0", "set": {"k": 1}},
    {"rate": 3, "when": "k == 0", "set": {"k": 3}},
]


def queue_beside(*events, arrival=1, service=2, k=None, n=None):
    queue = [{"rate": arrival, "change": {"n": 1}}, {"rate": service, "change": {"n": -1}}]
    return sn.events(variables={"n": n or {}, "k": k or {"max": 3}}, events=[*queue, *events])


def switch(source, target, past):
    return {"rate": 1, "when": f"k == {source} and n > {past}", "set": {"k": target}}


def test_each_closed_class_has_its_own_queue():
    found = sn.stationary(queue_beside(*FORK, arrival="1 + 500 * (k == 3)", service="n"))
    assert found.mean("n") == pytest.approx(1 / 4 + 501 * 3 / 4, rel=1e-8)
    assert found.accuracy.bound is None
    assert "several closed classes" in found.proof.reason


def test_closed_classes_that_meet_far_out_are_one():
    found = sn.stationary(queue_beside(*FORK, switch(1, 3, 600)), prove=False)
    assert found.mean("k") == pytest.approx(3)


def test_a_variable_that_dies_out_is_no_rare_event():
    found = sn.stationary(queue_beside({"rate": 1, "change": {"k": -1}}, k={"start": 50}))
    assert (found.mean("k"), found.warnings) == (0, ())
    assert found.states < 25_000


@pytest.mark.parametrize("prove", [None, False])
def test_a_switch_that_only_far_states_throw(prove):
    both = switch(0, 1, 5000), switch(1, 0, 5001)
    whole = sn.stationary(queue_beside(*both, n={"max": 6000}), method="gth")
    found = sn.stationary(queue_beside(*both), prove=prove)
    assert 0.5 < whole.mean("k") == pytest.approx(found.mean("k"), rel=1e-7)


@pytest.mark.parametrize("prove", [None, False])
@pytest.mark.parametrize(
    ("model", "name", "mean"),
    [
        (queue_beside(switch(0, 3, 5000)), "k", 3),
        (queue_beside(*FORK, switch(1, 3, 5000)), "k", 3),
        (queue_beside(arrival="3 * n", service="n + n * n / 2000", n={"start": 2000}), "n", 0),
        (queue_beside(arrival="n < 5000", service="2 * (n < 5000)"), "n", 5000),
        (queue_beside(service="2 * (n != 5000)"), "n", 5001),
    ],
    ids=["one way", "between classes", "extinction", "wall", "trapdoor"],
)
def test_the_only_end_is_found_however_long_it_takes(model, name, mean, prove):
    assert sn.stationary(model, prove=prove).mean(name) == pytest.approx(mean)


@pytest.mark.parametrize(("low", "high", "past"), [(3.3, 47, 2414), (8, 102, 2488)])
def test_an_end_that_takes_too_long_for_a_double_is_found(low, high, past):
    arrival = f"{low} if k == 1 else {high}"
    model = queue_beside(*FORK, switch(1, 3, past), arrival=arrival, service="n")
    assert sn.stationary(model, prove=False).mean("n") == pytest.approx(high, rel=1e-8)


def test_a_trap_downstream_is_found():
    rules = [(1, {"a": 1}), (4, {"a": -1, "b": 1}), ("3 * (b != 700)", {"b": -1})]
    events = [{"rate": rate, "change": change} for rate, change in rules]
    found = sn.stationary(sn.events(variables={"a": {}, "b": {}}, events=events), prove=False)
    assert found.mean("b") == pytest.approx(700.5)


def test_several_ends_that_take_too_long_for_a_double_are_refused():
    model = queue_beside(switch(0, 3, 5000), arrival="k == 0", service="2 * (k == 0)")
    with pytest.raises(sn.ConvergenceError, match="range of a double"):
        sn.stationary(model)


def test_an_extinction_that_is_all_but_impossible_is_not_the_answer():
    with pytest.raises(sn.UnstableError):
        sn.stationary(queue_beside(arrival="3 * n", service="n", n={"start": 2000}))


def test_a_mean_that_runs_off_is_not_called_unstable(example):
    collapse = {"rate": 0.5, "set": {"n": 0}}
    for model in (
        example("doubling", burst=1.2),
        queue_beside(collapse, arrival="1 + 2 * n", service="n"),
    ):
        with pytest.raises(sn.TooManyStatesError):
            sn.stationary(model, tol=1e-2, max_states=300_000)


def test_a_tabulated_rate_is_not_told_to_give_a_lyapunov_function():
    found = sn.stationary(queue_beside(service=lambda n: 2 + np.sin(n) / 2))
    assert "a limit on every queue" in found.proof.reason


def test_the_states_grow_on_a_way_in_that_takes_almost_the_range_of_a_double():
    """`a` takes about 1e280 steps to reach 140, and `b` may leave the set at any of them."""
    events = [
        {"rate": 0.01, "change": {"a": 1}},
        {"rate": 1, "change": {"a": -1}, "when": "a != 140"},
        {"rate": 0.001, "change": {"b": 1}},
        {"rate": 1, "change": {"b": -1}},
    ]
    found = sn.stationary(sn.events(variables={"a": {}, "b": {}}, events=events), prove=False)
    assert found.mean("a") == pytest.approx(140 + 1 / 99, rel=1e-9)


def test_a_class_that_is_entered_only_far_out_has_its_chance():
    """Until k leaves 0, the queue is one that is killed at the rate 0.01."""
    leaves = {"rate": 0.01, "when": "k == 0", "set": {"k": 1}}
    whole = sn.stationary(queue_beside(leaves, switch(0, 2, 600), n={"max": 800}))
    found = sn.stationary(queue_beside(leaves, switch(0, 2, 600)))
    assert 0 < whole.marginal("k")[2] < 1e-180
    assert found.marginal("k")[2] == pytest.approx(whole.marginal("k")[2], rel=1e-6, abs=0)


def test_a_rare_class_that_is_overloaded_is_refused():
    model = queue_beside(FORK[0], switch(0, 2, 600), arrival="1 + 2 * (k == 2)")
    with pytest.raises(sn.UnstableError, match="in a closed class"):
        sn.stationary(model)
