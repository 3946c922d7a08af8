"""The estimate of a truncation's error, and the trend of several, against closed forms."""

import numpy as np
import pytest
from scipy.stats import poisson
from support.truncations import birth_death, errors_on_box, estimator_of, queues

import sparsenet as sn
from sparsenet.solvers import acceptance
from sparsenet.truncation import constants


def trend_of(model, caps):
    estimator = estimator_of(model, prove=False)
    return [errors_on_box(estimator, cap) for cap in caps][-1].trend


def power_law(power):
    """P(n) falls as n ** -power, so the variance is finite only above the power 3."""
    return birth_death(1, f"1 + {power} / max(n, 1)")


@pytest.mark.parametrize(("load", "cap"), [(0.5, 20), (0.9, 150), (0.99, 1500)])
def test_the_estimate_of_a_single_queue_is_its_tail_times_the_safety_factor(load, cap):
    errors = errors_on_box(estimator_of(queues(load), prove=False), cap)
    assert errors.truncation == pytest.approx(constants.SAFETY * load ** (cap + 1), rel=0.01)


def test_the_errors_of_the_moments_cover_the_true_ones():
    errors = errors_on_box(estimator_of(queues(0.9), prove=False), 120)
    true = np.abs(errors.statistics.value[:2] - [9, 90])
    assert (true <= errors.by_statistic[:2]).all()
    assert (errors.by_statistic[:2] < 5 * true).all()


def test_customers_with_a_server_each_recover_side_by_side():
    """A batch of 1,000 is gone in about log(1000) = 7 mean stays, and not in 1,000."""
    arrivals = [{"rate": 1, "into": {"a": 1}}, {"rate": 1e-9, "into": {"a": 1000}}]
    model = sn.infinite_server(queues=["a"], arrivals=arrivals, flows=[{"from": "a", "rate": 1}])
    errors = errors_on_box(estimator_of(model, prove=False), 30)
    true = 1e-9 * (1 - poisson.cdf(30, 1000 * np.exp(-np.arange(0, 9, 0.01)))).sum() * 0.01
    assert true < errors.truncation < 10 * true


def test_a_slow_environment_counts_only_if_it_crowds_the_edge():
    regimes = {"x": {"switch": {"y": 1e-6}}, "y": {"switch": {"x": 1e-6}}}
    errors = errors_on_box(estimator_of(queues(0.5, environment=regimes), prove=False), 45)
    assert 0.5**46 <= errors.truncation < 10 * 0.5**46


def test_the_longest_stay_of_a_large_set_is_not_measured_again(monkeypatch):
    estimator = estimator_of(queues(0.5), prove=False)
    errors_on_box(estimator, 20)
    monkeypatch.setattr(constants, "MODEST_STATES", 30)
    monkeypatch.delattr(acceptance, "longest_stay")
    assert errors_on_box(estimator, 40).truncation == pytest.approx(2 * 0.5**41, rel=0.01)


def test_a_measure_that_is_zero_on_the_set_is_not_taken_for_zero():
    model = queues(0.5, measures={"far": "a > 100", "never": "a < 0"})
    errors = errors_on_box(estimator_of(model, prove=False), 60)
    unseen = [errors.statistics.names[i] for i in np.flatnonzero(errors.is_unseen)]
    assert unseen == [("measures", "far")]
    assert errors.meets_request
    assert errors.excess > 1


def test_a_geometric_tail_needs_no_calibration():
    trend = trend_of(queues(0.9), (60, 120, 240))
    assert trend.factors[0] == pytest.approx(1, abs=0.05)
    assert not trend.stuck.any()


def test_the_flux_of_a_power_law_falls_by_its_power():
    assert trend_of(power_law(4), (500, 2000)).power == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize(("power", "diverges"), [(2.8, True), (3, True), (4, False)])
def test_only_an_infinite_variance_diverges(power, diverges):
    trend = trend_of(power_law(power), (200, 800, 3200, 12_800))
    assert trend.diverges.tolist() == [False, diverges]


def test_the_calibrated_error_of_a_slowly_converging_variance_covers_the_true_one():
    estimator = estimator_of(power_law(3.2), prove=False)
    errors = [errors_on_box(estimator, cap) for cap in (500, 2000, 8000)][-1]
    true = 2.2**2 / (0.2 * 1.2**2) - errors.statistics.value[1]
    assert errors.trend.factors[2] > 1
    assert true <= errors.by_statistic[1] < 3 * true
