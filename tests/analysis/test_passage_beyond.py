"""Passages whose paths leave every set of states, and the errors and intervals of their numbers."""

import math

import mpmath
import numpy as np
import pytest
from support.chains import birth_death, ruin

import sparsenet as sn


def walk(up, down, *more, start=1, **variables):
    rules = [(up, {"a": 1}), (down, {"a": -1}), *more]
    events = [{"rate": rate, "change": change} for rate, change in rules]
    return sn.events(variables={"a": {"start": start}, **variables}, events=events)


def tandem(first, second, arrival=1):
    a = {"arrival": arrival, "service": first, "routes": {"b": 1}}
    return sn.jackson(queues={"a": a, "b": {"service": second}})


def holds(found, name, truth, *, is_proved=False):
    value = getattr(found, name)
    assert abs(value - truth) <= found.errors[name] + 4e-16 * truth
    assert found.errors[name] <= 1e-8 * truth
    if is_proved:
        low, high = found.intervals[name]
        assert low <= truth <= high <= low + 1e-6 * truth


@pytest.mark.parametrize("far", [500, 20_000])
def test_a_way_to_the_target_that_opens_far_out(far):
    model = walk(2, 1, (f"1 if a > {far} else 0", {"b": 1}), start=2, b={})
    found = sn.passage(model, "a == 0 or b >= 1")
    z = 1 - math.sqrt(0.5)
    holds(found, "probability", 1, is_proved=True)
    holds(found, "mean_time", 0.75 * (1 + far + 1 / (1 - z)) - 2)


def test_a_way_that_opens_out_of_reach_is_refused():
    model = walk(2, 1, ("1 if a > 1e9 else 0", {"b": 1}), start=2, b={})
    with pytest.raises(sn.TooManyStatesError, match=r"near a = 1e\+09"):
        sn.passage(model, "a == 0 or b >= 1")


@pytest.mark.parametrize(
    ("model", "chance", "mean"),
    [
        (walk(3, 1, start=4), 3.0**-4, 2),
        (walk("2 * a", "a"), 0.5, math.log(2)),
        (walk("1 + 12 / (a + 1)", 1), 2 / 13, 7 / 30),
        (walk("0.5 if a < 3000 else 2", 1), 1, 2),
    ],
    ids=["queue", "branching", "fading drift", "far overload"],
)
def test_a_queue_that_may_run_off(model, chance, mean):
    found = sn.passage(model, "a == 0")
    assert found.mean_time == math.inf
    holds(found, "probability", chance, is_proved=True)
    holds(found, "conditional_mean_time", mean)


def test_either_of_two_queues_that_run_off():
    queues = {"a": {"arrival": 5, "service": 1}, "b": {"arrival": 4, "service": 1}}
    found = sn.passage(sn.jackson(queues=queues), "a == 0 or b == 0", start="a=1,b=1")
    holds(found, "probability", 1 - (4 / 5) * (3 / 4), is_proved=True)


def test_an_overloaded_queue_behind_a_stable_one():
    found = sn.passage(tandem(8, 0.4), "b == 0", start="b=1")
    # The mean number of services at b = 1, before b is 0 or too long to return, is that chance.
    options = {"start": "b=1", "max_queue": 60, "reward": "0.4 * (b == 1)"}
    truth = sn.passage(tandem(8, 0.4), "b == 0 or b >= 60", **options).reward
    assert found.mean_time == math.inf
    holds(found, "probability", truth, is_proved=True)


@pytest.mark.parametrize("rate", [1e-12, "1e12 * a"])
def test_a_queue_with_no_drift_returns_after_no_finite_mean(rate):
    found = sn.passage(walk(rate, rate), "a == 0", reward="a")
    assert (found.probability, found.errors["probability"]) == (1, 0)
    assert found.mean_time == found.conditional_mean_time == found.reward == math.inf
    assert "for certain, but the mean time is infinite" in str(found)


def test_a_rare_failure_for_good_makes_the_mean_infinite():
    environment = {"up": {"switch": {"dead": 1e-25}}, "dead": {"speed": {"a": 0}}}
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}}, environment=environment)
    found = sn.passage(model, "a == 0", start="a=1")
    assert found.mean_time == math.inf
    holds(found, "conditional_mean_time", 1)


def test_so_does_an_extinction_far_below_the_start():
    assert sn.passage(walk("2 * a", "a", start=900), "a >= 1500").mean_time == math.inf


def test_a_rare_class_of_the_wrong_parity_is_not_called_sure():
    rules = [("1e-200 * (k == 0) * (a == 1)", {"k": 1}), ("k", {"a": 2}), ("1.2 * k", {"a": -2})]
    model = walk("k == 0", "2 * (k == 0)", *rules, k={"max": 1})
    with pytest.raises(sn.NoAnswerError):
        sn.passage(model, "a == 0", max_states=100_000)


def test_a_chance_below_a_double_is_shown_as_a_bound():
    with pytest.warns(sn.SparsenetWarning, match="too small"):
        found = sn.passage(walk("a", "2 * a"), "a >= 5000")
    assert found.probability == 0 < found.errors["probability"] <= 1e-240
    assert "probability < " in str(found)


@pytest.mark.parametrize("method", ["auto", "multilevel"])
def test_a_lyapunov_function_proves_a_cycle_and_its_reward(method):
    options = {"returning": True, "reward": "b", "method": method, "prove": True}
    found = sn.passage(tandem(2, 4), "a + b == 0", **options)
    assert found.intervals["probability"] == (1, 1)
    holds(found, "mean_time", 8 / 3, is_proved=True)
    holds(found, "reward", 8 / 9, is_proved=True)
    assert "Proved: the mean time" in str(found)


def test_a_proof_far_from_the_bulk():
    holds(sn.passage(walk(1, 2, start=1000), "a <= 900"), "mean_time", 100, is_proved=True)


def test_a_very_rare_target_of_two_queues():
    model = tandem(100, 1e4)
    mean = sum(mpmath.mpf(100) ** (k + 1) - 1 for k in range(126)) / 99
    holds(sn.passage(model, "a >= 126 or b >= 1000"), "mean_time", float(mean))


def test_a_proof_may_be_skipped_or_required():
    assert set(sn.passage(walk(1, 2), "a == 0", prove=False).intervals.values()) == {None}
    with pytest.raises(sn.ConvergenceError, match="no proved interval"):
        sn.passage(walk(1, 2), "a == 0", reward="a ** 4", prove=True)


@pytest.mark.parametrize("method", ["auto", "multilevel"])
def test_a_rare_fate_has_its_digits(method):
    rates = birth_death(101, 1, 2)[0].tolil()
    rates[[0, 100]] = 0
    found = sn.passage(rates, [0, 100], start=1, method=method)
    truth = 1 / (2.0**100 - 1)
    assert abs(found.fates["100"] - truth) <= found.errors["fates"]["100"] <= 1e-6 * truth
    low, high = found.intervals["fates"]["100"]
    assert low <= truth <= high


def test_an_iterate_is_proved_by_its_residual():
    found = sn.passage(ruin(60), 60, start=20, method="multilevel")
    holds(found, "probability", 1 / 3, is_proved=True)
    holds(found, "conditional_mean_time", (60**2 - 20**2) / 6, is_proved=True)


def test_every_start_has_its_errors():
    k = np.arange(31.0)
    found = sn.passage(ruin(30), [0, 30], all_starts=True, start=10, reward=1 + 0 * k)
    truths = {"mean_time": k * (30 - k) / 2, "fate.30": k / 30, "reward": k * (30 - k) / 2}
    for name, truth in truths.items():
        rows = zip(found.starts, found.errors["starts"], found.intervals["starts"], strict=True)
        for right, (row, errors, intervals) in zip(truth, rows, strict=True):
            assert abs(row[name] - right) <= errors[name] <= 1e-12 * right
            assert intervals[name][0] <= right <= intervals[name][1]
    data = found.to_dict()
    assert abs(data["mean_time"] - 100) <= data["errors"]["mean_time"] < 1e-10
