"""Means and variances that depend on what lies beyond the states that hold the mass."""

import math

import numpy as np
import pytest

import sparsenet as sn
from sparsenet.solvers.transient import evolution
from sparsenet.solvers.transient.solution import TransientSolution

TANDEM = {"a": {"arrival": 1, "service": 2, "routes": {"b": 1}}, "b": {"service": 2}}
PENALTY = {"cost": "a + 1e12 * (a >= 45)"}
COST = 1 + 1e12 / 2**45


def event(rate, **change):
    return {"rate": rate, "change": change}


def assert_holds(found, kind, name, truth, rtol=1e-6):
    """The truth is within the error, which leaves the digits; and within any interval."""
    is_moment = kind in ("mean", "variance")
    value = getattr(found, kind)(name) if is_moment else getattr(found, kind)[name]
    error = found.errors[kind][name]
    assert abs(value - truth) <= error + 1e-14 * truth
    assert error <= rtol * truth
    if kind != "variance":
        low, high = found.intervals["queues" if is_moment else kind][name]
        assert low <= truth <= high


def test_a_variable_that_is_0_on_the_first_states_gets_its_digits():
    events = [event("1e-9 * (3 - failed)", failed=1), event("failed", failed=-1)]
    (at,) = sn.transient(sn.events(variables={"failed": {"max": 3}}, events=events), 0.1).times
    p = -1e-9 / (1 + 1e-9) * math.expm1(-0.1 * (1 + 1e-9))
    assert_holds(at, "mean", "failed", 3 * p)
    assert_holds(at, "variance", "failed", 3 * p * (1 - p))


def test_a_rare_huge_jump_is_in_the_variance():
    events = [event(5, n=1), event("n", n=-1), event(1e-12, n=10**6)]
    (at,) = sn.transient(sn.events(variables={"n": {}}, events=events), 3, rtol=1e-8).times
    mean = -(5 + 1e-6) * math.expm1(-3)
    assert_holds(at, "mean", "n", mean, 1e-8)
    assert_holds(at, "variance", "n", mean - (1 - 1e-6) * math.expm1(-6) / 2, 1e-8)


def test_a_rare_huge_jump_that_cannot_be_followed_is_in_the_error():
    events = [event(1, n=1), event(2, n=-1), event(1e-16, n=10**9)]
    model = sn.events(variables={"n": {}}, events=events)
    with pytest.warns(sn.SparsenetWarning, match="mean of 'n'"):
        (at,) = sn.transient(model, 3).times
    assert at.errors["variance"]["n"] > 3e-16 * 1e18
    with pytest.raises(sn.NoAnswerError, match="states"):
        sn.transient(model, 3, rtol=1e-6)


@pytest.mark.parametrize("prove", [True, None, False])
def test_a_far_penalty_is_in_the_long_run_mean(prove):
    found = sn.stationary(sn.jackson(queues=TANDEM, measures=PENALTY), rtol=1e-6, prove=prove)
    assert abs(found.measures["cost"] - COST) <= found.errors["measures"]["cost"] <= 1e-6 * COST
    if prove:
        low, high = found.intervals["measures"]["cost"]
        assert low <= COST <= high < low + 2e-6


def test_a_far_penalty_is_in_the_mean_at_a_late_time():
    (at,) = sn.transient(sn.jackson(queues=TANDEM, measures=PENALTY), 700).times
    assert_holds(at, "measures", "cost", COST)


def test_a_far_penalty_is_in_the_error_of_a_later_expectation(tmp_path):
    found = sn.stationary(sn.jackson(queues=TANDEM))
    found.save(tmp_path / "law.npz")
    for result in (found, sn.load_result(tmp_path / "law.npz")):
        for text, base in (("a", 1), ("exp(0.1 * a)", 1 / (2 - math.exp(0.1)))):
            mean = result.expect(f"{text} + 1e30 * (a >= 100)")
            assert abs(mean.value - base - 1e30 / 2**100) <= mean.error


def test_a_comparison_that_is_undefined_somewhere_has_a_true_interval():
    queues = {name: {"arrival": 1, "service": 2} for name in "ab"}
    measures = {"m": "a / b >= 0", "s": "sqrt(a - 2) >= 0"}
    found = sn.stationary(sn.jackson(queues=queues, measures=measures))
    assert_holds(found, "measures", "m", 0.75)
    assert_holds(found, "measures", "s", 0.25)


@pytest.mark.parametrize(("birth", "time"), [(0.5, 2000), (1.0, 20), (1.5, 4)])
def test_branching_has_narrow_intervals_whether_it_is_stable_or_not(birth, time):
    events = [event(f"1 + {birth} * n", n=1), event("n", n=-1)]
    (at,) = sn.transient(sn.events(variables={"n": {}}, events=events), time, prove=True).times
    mean = time if birth == 1 else math.expm1((birth - 1) * time) / (birth - 1)
    assert_holds(at, "mean", "n", mean)
    assert_holds(at, "variance", "n", mean * (1 + birth * mean))
    assert np.ptp(at.intervals["queues"]["n"]) < 1e-5 * mean
    assert at.accuracy.bound <= 1e-8


def test_two_kinds_of_branching_are_bounded_by_a_lyapunov_function():
    events = [event(1, a=1), event("a", a=-1, b=2), event("b", b=-1), event("0.1 * b", a=1)]
    (at,) = sn.transient(sn.events(variables={"a": {}, "b": {}}, events=events), 100).times
    assert_holds(at, "mean", "b", 2 / 0.8)
    assert np.ptp(at.intervals["queues"]["b"]) < 1e-5


def test_a_matrix_has_a_bound_and_intervals_unless_its_method_subtracts():
    matrix = [[-2.0, 2.0], [3.0, -3.0]]
    (at,) = sn.transient(matrix, 1, start=0, reward=[0, 1]).times
    low, high = at.intervals["measures"]["reward"]
    assert low <= -0.4 * math.expm1(-5) <= high < low + 1e-8
    for options in ({"method": "krylov"}, {"prove": False}):
        (at,) = sn.transient(matrix, 1, start=0, reward=[0, 1], **options).times
        assert (at.accuracy.bound, at.intervals["measures"]["reward"]) == (None, None)
    with pytest.raises(sn.NoAnswerError, match="no proof"):
        sn.transient(matrix, 1e8, start=0, prove=True)


def test_the_intervals_of_a_box_are_those_of_the_model():
    model = sn.jackson(queues={"a": {"arrival": 4, "service": 1, "servers": "inf"}})
    (at,) = sn.transient(model, 2, max_queue=3).times
    low, high = at.intervals["queues"]["a"]
    assert at.mean("a") < 3 < low <= -4 * math.expm1(-2) <= high
    assert at.accuracy.bound > 0.1


def test_the_error_of_a_computed_start_is_passed_on():
    queues = {"a": {"arrival": 1, "service": 2}}
    first = sn.stationary(sn.jackson(queues=queues), prove=False)
    edge = first.max_queue["a"] + 20
    model = sn.jackson(queues=queues, measures={"cost": f"1 + 2.0 ** {edge} * (a >= {edge})"})
    with pytest.warns(sn.SparsenetWarning, match="compute its start"):
        (at,) = sn.transient(model, 0.01, start=first).times
    assert 0.9 < abs(at.measures["cost"] - 2) <= at.errors["measures"]["cost"]


def test_a_solver_that_loses_mass_is_not_believed(monkeypatch):
    def leaking(_matrix, x, times, *_, **__):
        return [TransientSolution(0.999 * x, "uniformization", 1e-12) for _ in times]

    monkeypatch.setattr(evolution, "_by_uniformization", leaking)
    with pytest.raises(sn.NoAnswerError, match="total probability"):
        sn.transient([[-2.0, 2.0], [3.0, -3.0]], 1, start=0)


def test_a_variable_that_nothing_can_raise_is_exactly_0():
    events = [event(1, a=1), event(2, a=-1), event("b", b=1), event("2 * b", b=-1)]
    model = sn.events(variables={"a": {}, "b": {}}, events=events)
    for found in (sn.stationary(model), sn.transient(model, 5).times[0]):
        assert (found.mean("b"), found.errors["mean"]["b"]) == (0, 0)
        assert found.states < 1000
