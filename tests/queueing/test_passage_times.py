"""The distribution of the time to a target, against dense exponentials and closed forms."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import sparsenet as sn
from sparsenet.queries.stopped import time_moments
from sparsenet.queries.stopped.leaving.review import Review


def chances(found):
    return [at.probability for at in found.cdf]


@pytest.mark.parametrize("seed", range(3))
def test_a_random_chain(seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-2, 2, (8, 8)) * (1 - np.eye(8))
    rates -= np.diag(rates.sum(axis=1))
    found = sn.passage(
        rates, [6, 7], start=0, times=[0, 0.01, 1, 1e9], percentiles=[0.1, 50, 99.999]
    )
    inner = rates[:6, :6]

    def chance(time):
        return 1 - expm(inner * time)[0].sum()

    mean = np.linalg.solve(-inner, np.ones(6))
    assert found.variance == pytest.approx(2 * np.linalg.solve(-inner, mean)[0] - mean[0] ** 2)
    assert chances(found) == pytest.approx([0, chance(0.01), chance(1), 1], abs=1e-9)
    for share, time in found.percentiles.items():
        assert chance(time) == pytest.approx(float(share) / 100, abs=1e-9)


def test_a_narrow_law_and_its_rare_chances():
    steps = np.eye(201, k=1) - np.diag([1.0] * 200 + [0])
    found = sn.passage(steps, 200, start=0, times=60, percentiles=50)
    assert chances(found) == pytest.approx([stats.gamma.cdf(60, 200)], rel=1e-9, abs=0)
    assert found.percentiles["50"] == pytest.approx(stats.gamma.median(200))
    assert found.variance == pytest.approx(200)


def test_a_rare_overflow_is_all_but_exponential():
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    found = sn.passage(model, "a >= 50", percentiles=[50, 99])
    expected = found.mean_time * np.log([2, 100])
    assert list(found.percentiles.values()) == pytest.approx(expected, rel=1e-7)


def test_steps_are_counted_in_discrete_time():
    found = sn.passage(
        [[0.9, 0.1], [0, 1]], 1, start=0, times=[0, 2.5, 30], percentiles=[10, 19, 99]
    )
    assert chances(found) == pytest.approx([0, 0.19, 1 - 0.9**30])
    assert found.percentiles == {"10": 1, "19": 2, "99": 44}
    assert found.variance == pytest.approx(90)


def test_a_target_that_may_be_missed():
    found = sn.passage(
        [[-4, 1, 3], [0, 0, 0], [0, 0, 0]], 1, start=0, times=1, percentiles=[20, 30]
    )
    assert chances(found) == pytest.approx([(1 - math.exp(-4)) / 4])
    assert found.percentiles == pytest.approx({"20": math.log(5) / 4, "30": math.inf})
    assert found.to_dict()["variance"] is None


def test_a_start_within_the_target():
    rates = [[-1, 1], [2, -2]]
    assert sn.passage(rates, 0, start=0, times=0, percentiles=50).percentiles == {"50": 0}
    found = sn.passage(rates, 0, start=0, returning=True, times=1)
    assert chances(found) == pytest.approx([(1 - math.exp(-1)) ** 2])
    assert found.variance == pytest.approx(1.25)


@pytest.mark.parametrize("share", [0, 100, -1])
def test_a_percentile_out_of_range(share):
    with pytest.raises(sn.InputError, match="out of range"):
        sn.passage([[-1, 1], [2, -2]], 1, start=0, percentiles=share)


def test_a_distribution_in_time_needs_the_kind_of_time():
    either = [[0, 1], [1, 0]]
    with pytest.raises(sn.InputError, match="probabilities or rates"):
        sn.passage(either, 1, start=0, times=1)
    found = sn.passage(either, 1, start=0, times=1, chain="continuous")
    assert found.cdf[0].probability == pytest.approx(1 - np.exp(-1))
    with pytest.warns(sn.SparsenetWarning) as heard:
        sn.spectral_gap(either)
    assert any("relaxation time is that of discrete time" in str(w.message) for w in heard)


def with_detour(chance, service):
    desk = {"arrival": 1, "service": 1.25, "routes": {"appeal": chance}}
    return sn.jackson(queues={"desk": desk, "appeal": {"service": service}})


def assert_variance(found, truth):
    assert abs(found.variance - truth) <= found.errors["variance"] <= 1e-4 * truth


def test_a_rare_detour_to_a_busy_queue_counts_in_the_variance_of_a_stay():
    found = sn.response(with_detour(1e-7, 4e-7), times=1)
    assert_variance(found, 16 + 1e-7 * (2 - 1e-7) / 3e-7**2)


def test_a_rare_detour_counts_in_the_variance_of_a_busy_period():
    found = sn.passage(with_detour(1e-25, 1e-13), "desk + appeal == 0", start="desk=1", times=1)
    assert_variance(found, 144 + 5 * 20)  # five customers, who each add 2 p / rate²


def test_a_rare_slow_class_counts_in_the_variance_of_a_stay():
    queue = {
        "discipline": "preemptive",
        "arrival": {"high": 1, "low": 1e-25},
        "service": {"high": 1.25, "low": 1e-13},
    }
    found = sn.response(sn.network(classes={"high": {}, "low": {}}, queues={"a": queue}), times=1)
    assert_variance(found, 16 + 20 * 5**2)  # the lower class has a fifth of the server


def test_a_far_target_is_found_on_few_sets_of_states(monkeypatch):
    sizes = []
    judge = Review.shortfall

    def recorded(review, chain, answer):
        sizes.append(chain.size)
        return judge(review, chain, answer)

    monkeypatch.setattr(Review, "shortfall", recorded)
    queues = {"a": {"arrival": 1, "service": 2, "routes": {"b": 1}}, "b": {"service": 3}}
    found = sn.passage(sn.jackson(queues=queues), "a + b >= 150")
    assert found.mean_time == pytest.approx(2.0**150, rel=1e-8)
    assert len(sizes) <= 6


def test_a_rare_detour_counts_where_the_backward_equations_fail(monkeypatch):
    def fail(*_):
        raise sn.ConvergenceError("too large to eliminate")

    monkeypatch.setattr(time_moments, "CostToGo", fail)
    found = sn.response(with_detour(1e-4, 4e-3), times=1)
    assert_variance(found, 16 + 1e-4 * (2 - 1e-4) / 3.9e-3**2)
