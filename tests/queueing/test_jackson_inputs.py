"""The effective and the refused input of a Jackson network, and the avoiding of full nodes."""

from itertools import product

import numpy as np
import pytest

import sparsenet as sn

SLOW = {"up": {"switch": {"slow": 1}}, "slow": {"speed": {"a": 0.25}, "switch": {"up": 3}}}
REVERSIBLE = {
    "a": {"arrival": 1, "service": 3, "capacity": 2, "routes": {"b": 0.5}},
    "b": {"arrival": 1, "service": 2, "capacity": 3, "servers": 2, "routes": {"a": 0.5}},
}
LINE = {"a": {"arrival": 1, "service": 2, "routes": {"b": 0.8}}, "b": {"service": 1, "capacity": 2}}


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("skipping", (0.8125, 0.15, 0.0375)), ("reflection", (0.8125, 0, 0.1875))],
)
def test_the_input_of_each_node(rule, expected):
    """A quarter of the time, a takes a quarter of its customers."""
    queues = {"a": LINE["a"], "b": {"service": 3}}
    found = sn.stationary(sn.jackson(queues=queues, rerouting=rule, environment=SLOW))
    rates = found.rates
    assert (rates["arrived.a"], rates["arrived.b"], rates["refused.a"]) == pytest.approx(expected)
    assert rates["refused"] == pytest.approx(1 - rates["arrived"]) == pytest.approx(expected[2])
    assert found.system["loss_probability"] == pytest.approx(expected[2])
    assert rates["served"] == pytest.approx(rates["arrived"])


def test_a_queue_of_constant_speed_is_followed_alone(example):
    """Under the product form it is geometric, and input that the environment steers sees that."""
    found = sn.response(example("degraded-jackson"), "a", percentiles=99)
    assert found.percentiles["99"] == pytest.approx(np.log(100) / 3)
    assert found.states < 200


def test_losses_at_the_door_and_on_the_way():
    found = sn.stationary(sn.jackson(queues={**LINE, "a": {**LINE["a"], "capacity": 1}}))
    rates, second = found.rates, found.performance["b"]
    assert rates["refused"] == pytest.approx(1 / 3)
    assert rates["lost"] == pytest.approx(1 - rates["served"])
    assert second["loss_probability"] == pytest.approx(1 - second["throughput"] / (0.8 * 2 / 3))


@pytest.mark.parametrize("rule", ["skipping", "reflection"])
@pytest.mark.parametrize("environment", [{}, SLOW])
def test_avoiding_full_nodes_cuts_the_product_form_off(rule, environment):
    model = sn.jackson(queues=REVERSIBLE, when_full=rule, rerouting=rule, environment=environment)
    first, second = (2 / 3) ** np.arange(3), np.array([1, 1, 1 / 2, 1 / 4])
    checked, form = sn.validate(model), sn.product_form(model)
    assert [(check.holds, check.predicted) for check in checked.checks] == [(True, True)]
    for found, (name, weights) in product((checked.solution, form), (("a", first), ("b", second))):
        assert found.marginal(name) == pytest.approx(weights / weights.sum())
    assert form.rates == pytest.approx(checked.solution.rates)
    assert sn.response(model, times=1).mean == pytest.approx(
        checked.solution.system["mean_response"]
    )


def test_reflection_in_a_line_blocks_and_has_no_product_form():
    (skipped,) = sn.validate(sn.jackson(queues=LINE, when_full="skipping")).checks
    assert (skipped.holds, skipped.predicted) == (True, True)
    blocking = sn.jackson(queues=LINE, when_full="reflection")
    (check,) = (found := sn.validate(blocking)).checks
    assert (check.holds, check.predicted) == (False, False)
    assert found.solution.system["throughput"] == pytest.approx(1)
    assert found.solution.performance["a"]["throughput"] > 1.5  # some are served again
    assert "mean drift" in sn.stability(blocking).reason
