"""Times of very many jumps, against closed forms and dense powers in extended precision."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from campaigns.questions.in_time import Powers
from scipy import stats

import sparsenet as sn
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.generators.model import State
from sparsenet.solvers.transient import evolution, quasi_stationary, rational

TANDEM = {"a": {"arrival": 1, "service": 2, "routes": {"b": 1}}, "b": {"service": 3}}


def generator(rates):
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=1)))


def ring(size):
    return sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size)


def beside_a_ring(slow, copies):
    """The rates of a small chain and of an independent fast one, too many for dense powers."""
    fast = 0.2 * (ring(copies) + ring(copies).T)
    return sp.kron(slow, sp.eye_array(copies)) + sp.kron(sp.eye_array(len(slow)), fast)


def three_wells():
    """The wells are the states 0, 2 and 4, and the middle one is left after about 1e30."""
    return np.diag([1e-40, 0.2, 1e-30, 0.2], 1) + np.diag([0.2, 1e-30, 0.2, 1e-50], -1)


@pytest.mark.parametrize(("time", "unit"), [(2e30, 1e-12), (3e40, 1.0), (1e200, 1e12)])
def test_a_rare_state_between_wells_keeps_its_digits(time, unit):
    slow = three_wells()
    rates = beside_a_ring(slow, 50) * unit
    reward = np.repeat(np.eye(5)[1], 50)
    (found,) = sn.transient(generator(rates), time / unit, start=100, reward=reward).times
    truth = Powers(slow).law(np.eye(5)[2], time)[1]
    assert abs(found.reward - truth) <= found.reward_error <= 1e-6 * truth


def test_a_slow_rotation_is_not_averaged_away():
    slow = 1e-20 * ring(60).toarray()
    (found,) = sn.transient(generator(beside_a_ring(slow, 5)), 4e22, start=0).times
    truth = Powers(slow).law(np.eye(60)[0], 4e22)
    assert np.ptp(truth) > 1e-3
    apart = np.abs(found.probability.reshape(60, 5).sum(axis=1) - truth).sum() / 2
    assert apart <= found.accuracy.solver <= 1e-8


@pytest.mark.parametrize("steps", [10**15, 10**15 + 1])
def test_a_periodic_walk_keeps_its_parity(steps):
    size = 700
    ups = np.append(1.0, np.full(size - 2, 0.4))
    downs = np.append(np.full(size - 2, 0.6), 1.0)
    matrix = sp.diags_array([ups, downs], offsets=[1, -1]).tocsr()
    law = np.cumprod(np.append(1.0, ups / downs))
    law *= (np.arange(size) - steps) % 2 == 0
    reward = 1.0 * np.isin(np.arange(size), [600, 601])
    (found,) = sn.transient(matrix, steps, start=0, reward=reward, chain="discrete").times
    truth = law @ reward / law.sum()
    assert abs(found.reward - truth) <= found.reward_error <= 1e-6 * truth


def test_an_infinite_model_gives_a_rare_measure_at_a_late_time():
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}}, measures={"rare": "a >= 100"})
    (found,) = sn.transient(model, 1e200).times
    error = found.errors["measures"]["rare"]
    assert abs(found.measures["rare"] - 2.0**-100) <= error <= 1e-6 * 2.0**-100


def test_a_rare_target_at_its_mean_time():
    queues = {
        "a": {"arrival": 1.035e-06, "service": 1e-07, "servers": 30, "routes": {"b": 0.5}},
        "b": {"service": 3e-06},
    }
    found = sn.passage(sn.jackson(queues=queues), "a >= 130 or b >= 1000", times=2.48385027e58)
    (at,) = found.cdf
    assert at.probability == pytest.approx(0.6321206, abs=1e-7)
    assert abs(at.probability + math.expm1(-at.time / found.mean_time)) <= at.error <= 1e-8


def test_the_percentiles_of_a_rare_overflow_are_exponential():
    found = sn.passage(sn.jackson(queues=TANDEM), "a + b >= 90", percentiles=[1e-6, 50, 99.9999])
    for key, time in found.percentiles.items():
        factor = -math.log1p(-float(key) / 100)
        error = found.errors["percentiles"][key]
        assert abs(time - factor * found.mean_time) <= error + factor * found.errors["mean_time"]
        assert error <= 1e-4 * time


def test_a_bounded_until_at_a_late_time():
    model = sn.jackson(queues=TANDEM)
    mean = sn.passage(model, "a + b >= 70").mean_time
    (found,) = sn.check(model, "P=? [ F<=1e12 a + b >= 70 ]").properties
    assert found.value == pytest.approx(1e12 / mean, rel=1e-6)


def test_a_distribution_function_that_misses_its_mean_is_refused(monkeypatch):
    after = quasi_stationary.Decay.after
    monkeypatch.setattr(quasi_stationary.Decay, "after", lambda own, time: after(own, time / 2))
    with pytest.raises(ConvergenceError, match="neither can be trusted"):
        sn.passage(sn.jackson(queues=TANDEM), "a + b >= 45", percentiles=99)


def test_krylov_steps_that_lose_mass_are_refused(monkeypatch):
    projected = rational._projected

    def leaking(*arguments):
        found = projected(*arguments)
        return found and found._replace(end=found.end * (1 - 1e-6))

    monkeypatch.setattr(rational, "_projected", leaking)
    with pytest.raises(ConvergenceError, match="changed the total probability"):
        sn.transient(generator(beside_a_ring(three_wells(), 5)), 1e35, start=0, method="krylov")


def test_a_median_on_a_plateau_has_the_plateau_in_its_error():
    rates = np.array([[0, 0.5 + 1e-15, 0.5 - 1e-15], [0, 0, 1e-20], [0, 0, 0]])
    with pytest.warns(sn.SparsenetWarning, match="only a bound is known for the percentile 50"):
        found = sn.passage(generator(sp.csr_array(rates)), 2, start=0, percentiles=50)
    truth = Powers(rates).quantile(np.eye(3)[0], 0.5)
    assert abs(found.percentiles["50"] - truth) <= found.errors["percentiles"]["50"]


def test_steps_that_may_miss_the_target():
    matrix = [[0.5, 0.2, 0.3], [0, 1, 0], [0, 0, 1]]
    found = sn.passage(matrix, 1, start=0, times=[3, 1e30], percentiles=[36, 41])
    assert [at.probability for at in found.cdf] == pytest.approx([0.35, 0.4], rel=1e-12)
    assert found.percentiles == {"36": 4, "41": math.inf}


@pytest.mark.parametrize(("chance", "rate"), [(1e-6, 0.02), (1e-12, 1e-3)])
def test_a_slow_phase_counts_in_the_variance_of_a_wait(chance, rate):
    service = {"probabilities": [chance, 1 - chance], "rates": [rate, 1.0]}
    found = sn.response(sn.network(queues={"a": {"arrival": 0.5, "service": service}}), wait=True)
    first, second, third = (math.factorial(k) * (chance / rate**k + 1 - chance) for k in (1, 2, 3))
    mean = second / 2 / (2 - first)
    variance = mean**2 + third / 3 / (2 - first)
    assert abs(found.variance - variance) <= found.errors["variance"] <= 1e-5 * variance
    assert abs(found.mean - mean) <= found.errors["mean"]
    low, high = found.intervals["mean"]
    assert low <= mean <= high < low + 1e-6


def test_a_response_is_proved_on_request():
    model = sn.jackson(queues=TANDEM)
    low, high = sn.response(model, prove=True).intervals["mean"]
    assert low <= 1.5 <= high
    assert sn.response(model, prove=False).intervals == {"mean": None}


def test_a_wait_under_preemption_is_proved():
    """It is the work found, 0.4 / 0.6, stretched by the arrivals of the higher class."""
    queue = {"arrival": 0.2, "service": 1, "discipline": "preemptive"}
    classes = sn.network(classes={"x": {}, "y": {}}, queues={"a": queue})
    low, high = sn.response(classes, wait=True, customer_class="y", prove=True).intervals["mean"]
    assert low <= 0.4 / 0.6 / 0.8 <= high < low + 1e-6
    with pytest.raises(sn.NoAnswerError, match="no proof"):  # a State fixes the variables
        sn.response(classes, wait=True, customer_class="y", prove=True, start=State((0, 0)))


def test_a_far_slow_state_counts_in_the_variance_of_a_passage():
    speed = "(1e-90 if a == 600 else 1)"
    events = [{"rate": speed, "change": {"a": 1}}, {"rate": f"2 * {speed}", "change": {"a": -1}}]
    model = sn.from_dict({"kind": "events", "variables": {"a": {}}, "events": events})
    found = sn.passage(model, "a == 0", start="a=1", percentiles=50)
    # That state is reached with the chance 2^-600, and then holds the path for a mean of 1e90.
    truth = 3 + 2.0**-600 * 2e180
    assert abs(found.variance - truth) <= found.errors["variance"] <= 1e-6


def test_a_far_slow_service_counts_in_the_variance_of_a_response():
    queue = {"arrival": 1, "service": [2.0] * 79 + [1e-12], "capacity": 80}
    found = sn.response(sn.jackson(queues={"a": queue}))
    # The moments of the rest of a stay, by the queue's length and the customer's rank.
    rates = [0.0, *queue["service"]]
    first = np.zeros((82, 81))
    second = np.zeros((82, 81))
    for rank in range(1, 81):
        for n in range(80, rank - 1, -1):
            arrival = 1.0 * (n < 80)
            total = arrival + rates[n]
            for moment in (first, second):
                earned = 1.0 if moment is first else 2 * first[n, rank]
                later = arrival * moment[n + 1, rank] + rates[n] * moment[n - 1, rank - 1]
                moment[n, rank] = (earned + later) / total
    seen = 0.5 ** np.arange(80) / (2 - 0.5**79)
    truth = seen @ np.diag(second)[1:] - (seen @ np.diag(first)[1:]) ** 2
    assert truth > 200
    assert abs(found.variance - truth) <= found.errors["variance"] <= 1e-6 * truth


def test_a_rotation_of_rare_states_is_in_the_error():
    """One path in 1e20 enters a ring, which has turned 30 times and is not yet uniform."""
    rates = np.zeros((102, 102))
    rates[0, 1:3] = 1, 1e-20
    rates[2:, 2:] = 1e-9 * np.roll(np.eye(100), 1, axis=1)
    truth = 1e-20 * stats.poisson.pmf(np.arange(0, 6000, 100), 3000).sum()
    forward = Metzler.generator(Metzler.from_scipy(sp.csr_array(rates), SERIAL).off).transpose()
    (law,) = evolution.by_erlang_times(forward, np.eye(102)[0], [3e12], 1e-8, 1e-40, 1e11)
    assert abs(law.probability[2] - truth) <= law.floor + law.relative * truth


def test_rare_states_keep_a_period_of_their_own():
    steps = np.zeros((5, 5))
    steps[0, 1:3] = 1, 1e-20
    steps[1, 1] = 1
    steps[2:, 2:] = np.roll(np.eye(3), 1, axis=1)
    matrix = sp.kron(steps, sp.eye_array(420), format="csr")
    seen = np.repeat(np.eye(5)[2], 420)
    (at,) = sn.transient(matrix, [1e9], start=0, reward=seen).times
    assert abs(at.reward - 1e-20) <= at.reward_error < 1e-26
