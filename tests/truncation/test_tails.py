"""Means that a tail decides: steep functions, and moments that are infinite or barely finite."""

import math

import pytest

import sparsenet as sn


def queue(arrival, cost, **node):
    queues = {"a": {"arrival": arrival, "service": 1, **node}}
    return sn.jackson(queues=queues, measures={"cost": cost})


def is_within(found, truth):
    return abs(found.measures["cost"] - truth) <= found.errors["measures"]["cost"] + 1e-13 * truth


@pytest.mark.parametrize(
    ("load", "cost"),
    [
        (0.2, "5.2 ** a"),
        (0.125, "8 ** a"),
        (0.1, "a * exp(2.4 * a)"),
        (0.1, "2 ** a + 1e-100 * 11 ** a"),
        (0.1, "exp(3 * max(a - 100000, 0))"),
    ],
)
def test_a_cost_that_outgrows_a_geometric_law_is_proved_infinite(load, cost):
    with pytest.warns(sn.SparsenetWarning, match="mean of 'cost' is infinite"):
        assert sn.stationary(queue(load, cost)).measures["cost"] == math.inf


def test_a_cost_that_turns_steep_far_out_has_no_number_without_a_proof():
    queues = {"a": {"arrival": 0.001, "service": 1, "routes": {"b": 1}}, "b": {"service": 1}}
    model = sn.jackson(queues=queues, measures={"cost": "exp(20 * max(b - 400, 0))"})
    with pytest.warns(sn.SparsenetWarning, match="mean of 'cost' has no number"):
        assert math.isnan(sn.stationary(model).measures["cost"])


def test_a_finite_mean_of_a_cost_that_overflows_has_its_digits():
    model = queue(2.4, "33 ** a", servers="inf")
    steady = sn.stationary(model)
    later = sn.transient(model, 3).times[0]
    for found, mean in ((steady, 2.4), (later, 2.4 * -math.expm1(-3))):
        truth = math.exp(32 * mean)
        assert is_within(found, truth)
        assert found.errors["measures"]["cost"] < 1e-6 * truth
    assert steady.expect("2 * 33 ** a").value == pytest.approx(2 * math.exp(32 * 2.4))


@pytest.mark.parametrize(
    "model", [queue(2.4, "100 ** a", servers="inf"), queue(0.5, "2.1 ** a", capacity=2000)]
)
def test_a_finite_mean_that_doubles_cannot_sum_is_not_called_infinite(model):
    with pytest.warns(sn.SparsenetWarning, match="mean of 'cost' has no number"):
        assert math.isnan(sn.stationary(model).measures["cost"])


def test_a_mean_in_time_that_doubles_cannot_sum_has_no_number():
    with pytest.warns(sn.SparsenetWarning, match="mean of 'cost' has no number"):
        found = sn.transient(queue(2.4, "100 ** a", servers="inf"), 3)
    assert math.isnan(found.times[0].measures["cost"])


def test_a_steep_mean_that_converges_slowly_lies_within_its_error():
    with pytest.warns(sn.SparsenetWarning, match="known only to"):
        assert is_within(sn.stationary(queue(0.1, "9.8 ** a")), 45)


def test_a_steep_mean_of_a_finite_model_is_summed():
    found = sn.stationary(queue(0.5, "2.1 ** a", capacity=900))
    assert is_within(found, 10 * (1.05**901 - 1))


def test_huge_rates_that_are_read_far_out_do_not_overflow():
    events = [
        {"rate": "1e12 * (n + 0.7)", "change": {"n": 1}},
        {"rate": "1e12 * (n + 8.9)", "change": {"n": -1}},
    ]
    found = sn.stationary(sn.events(variables={"n": {}}, events=events), prove=False)
    assert abs(found.mean("n") - 0.7 / 7.2) <= found.errors["mean"]["n"]


def test_a_rare_jump_past_the_states_that_digits_are_worth_counts_in_the_error():
    events = [
        {"rate": 1e-17, "change": {"n": 30_000_000}},
        {"rate": 0.5, "change": {"n": 1}},
        {"rate": 1, "change": {"n": -1}},
        {"rate": 0.5, "set": {"n": 0}},
    ]
    with pytest.warns(sn.SparsenetWarning, match="variance of 'n' is known only to"):
        found = sn.stationary(sn.events(variables={"n": {}}, events=events))
    ratio = 1 - math.sqrt(0.5)  # of the geometric law with no such jump
    truth = ratio / (1 - ratio) ** 2 + 2e-17 * 9e14
    assert abs(found.variance("n") - truth) <= found.errors["variance"]["n"]
    assert found.states < 10_000
