import numpy as np
import pytest
from scipy.stats import poisson

import sparsenet as sn


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("retrial", [89.996084, 5.001958]),
        ("tandem-retry", [50 / 3, 10]),
        ("common-batches", [10, 5]),
        ("modulated-queue", [10.294118]),
        ("reflection-tandem", [0.971819, 1.158062]),
    ],
)
def test_means(example, name, means):
    result = sn.stationary(example(name))
    assert [law.mean for law in result.queues.values()] == pytest.approx(means, abs=2e-6)
    assert result.probability.min() >= 0


def test_covariance_and_counters(example):
    result = sn.stationary(example("retrial", load=5, failure=0.5, repair=2), tol=1e-12)
    expected = [[6.68362537531, -2.49634210783], [-2.49634210783, 2.90270047409]]
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-9)
    assert result.rates == pytest.approx({"served": 3.06382978723, "lost": 2 * 0.968085106383})


def test_measures_see_queues_parameters_and_the_environment():
    result = sn.stationary(
        sn.jackson(
            parameters={"k": 3},
            queues={"a": {"arrival": 2, "service": 1, "servers": "inf"}},
            environment={"x": {"switch": {"y": 1}}, "y": {"switch": {"x": 3}}},
            measures={"long": "a > k", "both": "a * y"},
        )
    )
    assert result.measures == pytest.approx({"long": poisson.sf(3, 2), "both": 0.5})


@pytest.mark.parametrize("rerouting", ["skipping", "reflection"])
def test_a_node_that_is_always_stopped_keeps_its_queue(rerouting):
    queues = {q: {"arrival": 1, "service": 3} for q in "ab"}
    model = sn.jackson(rerouting=rerouting, queues=queues, environment={"x": {"speed": {"b": 0}}})
    checked = sn.validate(model, start={"b": 4})
    assert checked.holds
    assert checked.solution.marginal("b") == pytest.approx([0, 0, 0, 0, 1])
    assert checked.solution.mean("a") == pytest.approx(0.5)


def test_a_start_that_is_never_forgotten():
    """The queue is frozen at a random time: it is Poisson with a mean that is uniform on (0, 2)."""
    model = sn.infinite_server(
        queues=["a"],
        environment=["open", "shut"],
        arrivals=[{"rate": 2, "into": {"a": 1}, "when": "open"}],
        flows=[{"from": "a", "rate": 1, "when": "open"}],
        switches=[{"from": "open", "to": "shut", "rate": 1}],
    )
    marginal = sn.stationary(model).marginal("a")
    np.testing.assert_allclose(marginal, poisson.sf(np.arange(len(marginal)), 2) / 2, atol=1e-8)


def test_a_finite_model_has_no_truncation_error():
    result = sn.stationary(sn.jackson(queues={"a": {"arrival": 2, "service": 1, "capacity": 2}}))
    assert result.accuracy.truncation == 0
    assert result.marginal("a") == pytest.approx([1 / 7, 2 / 7, 4 / 7])


def test_a_tolerance_out_of_reach_is_refused(example):
    with pytest.raises(sn.InputError, match="at least 1e-14"):
        sn.stationary(example("retrial"), tol=1e-25)


def test_results_are_frozen_and_readable(example):
    result = sn.stationary(example("common-batches"))
    assert "10.0000" in repr(result)
    with pytest.raises(AttributeError):
        result.states = 0
