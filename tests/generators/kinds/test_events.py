"""Models written as events, against closed forms and against the other kinds."""

import math

import numpy as np
import pytest
from scipy.stats import binom, poisson
from support.chains import birth_death, total_variation

import sparsenet as sn


def queue(up, down, **variable):
    events = [{"rate": up, "change": {"n": 1}}, {"rate": down, "change": {"n": -1}, "count": "out"}]
    return sn.events(variables={"n": variable}, events=events)


def agrees(model, law, tol=1e-8):
    ours = sn.stationary(model).marginal("n")
    return total_variation(np.pad(ours, (0, len(law) - len(ours))), law) < tol


def test_a_bound_blocks_the_whole_event():
    found = sn.stationary(queue(1, 2, max=3))
    assert found.marginal("n") == pytest.approx(np.array([8, 4, 2, 1]) / 15)
    assert (found.rates["out"], found.accuracy.truncation) == (pytest.approx(14 / 15), 0)


def test_unbounded_variables_are_truncated():
    assert agrees(queue(0.99, 1), 0.01 * 0.99 ** np.arange(20_000))
    assert agrees(queue(5000, "n"), poisson.pmf(np.arange(20_000), 5000))


@pytest.mark.parametrize(
    "rate",
    [
        lambda n: 0.7 * np.minimum(n, 3),
        lambda s: np.where((s.n > 2) & (s["n"] > 0), 2.1, 0.7 * s.n),
        lambda n: np.array([0, 0.7, 1.4, 2.1])[np.minimum(n, 3)],
    ],
)
def test_rates_as_functions(rate):
    assert agrees(queue(1, rate), birth_death(500, 1, 0.7 * np.minimum(np.arange(1, 500), 3))[1])
    assert sn.simulate(queue(1, rate), 1, runs=50).paths.max() > 0


def test_a_network_of_three_has_its_product_form():
    steps = [{"a": 1}, {"a": -1, "b": 1}, {"b": -1, "c": 1}, {"c": -1}]
    events = [{"rate": r, "change": s} for r, s in zip([1, 2, 1.5, 3], steps, strict=True)]
    found = sn.stationary(sn.events(variables={q: {} for q in "abc"}, events=events))
    loads = np.array([1 / 2, 2 / 3, 1 / 3])
    law = ((1 - loads) * loads**found.queue_lengths).prod(axis=1)
    assert np.maximum(found.probability - law, 0).sum() < 1e-8


def test_a_closed_network_needs_no_max(example):
    document = example("bench/closed-loop", jobs=20).document
    model = sn.from_dict({**document, "variables": {"a": {"start": 20}, "b": {}, "c": {}, "d": {}}})
    found = sn.stationary(model)
    levels = np.arange(1, 21)
    rates = [
        1 + 0 * levels,
        0.51 * np.minimum(levels, 2),
        1.03 + 0 * levels,
        0.35 * np.minimum(levels, 3),
    ]
    law = math.prod(
        np.append(1, 1 / r).cumprod()[n] for r, n in zip(rates, found.queue_lengths.T, strict=True)
    )
    assert found.states == math.comb(23, 3)
    assert total_variation(found.probability, law / law.sum()) < 1e-8


def test_a_second_well_behind_a_barrier_is_found():
    n = np.arange(1, 3000)
    law = birth_death(3000, 1, np.where((n > 100) & (n < 400), 0.5, 2))[1]
    assert agrees(queue(1, "0.5 if 100 < n < 400 else 2"), law)


@pytest.mark.parametrize("down", [0.9, 1, "2 if n < 500 else 0.9"])
def test_an_unstable_model_is_refused(down):
    with pytest.raises(sn.UnstableError):
        sn.stationary(queue(1, down))


def test_extinction():
    assert sn.stationary(queue("n", "1.2 * n", start=5)).mean("n") == 0
    with pytest.raises(sn.NoAnswerError):
        sn.stationary(queue("1.2 * n", "n", start=5), max_states=50_000)
    found = sn.passage(queue("2 * n", "n", start=5), "n == 0")
    assert (found.probability, found.mean_time) == (pytest.approx(2**-5, rel=1e-8), math.inf)


def test_set():
    events = [{"rate": 1, "change": {"n": 1}}, {"rate": 0.5, "set": {"n": 0}}]
    model = sn.events(variables={"n": {}}, events=events)
    assert agrees(model, (2 / 3) ** np.arange(500) / 3)
    assert sn.moments(model).queues["n"].variance == pytest.approx(6)
    assert sn.validate(model).holds


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"rate": "3 - n", "change": {"n": 1}}, r"events\[2\]: at n = 4 its rate is negative"),
        ({"rate": 1, "set": {"n": "n / 2"}}, "at n = 1 .* sets a fraction"),
        ({"rate": "m", "change": {"n": 1}}, r"events\[2\].rate: .*unknown name 'm'"),
        ({"rate": -1, "change": {"n": 1}}, "out of range"),
        ({"rate": 1, "change": {"k": 1}}, "unknown variable 'k'"),
        ({"rate": lambda n: min(n, 2), "change": {"n": -1}}, "whole arrays"),
    ],
)
def test_mistakes(event, cause):
    with pytest.raises(sn.InputError, match=cause):
        sn.stationary(
            sn.events(variables={"n": {"max": 9}}, events=[{"rate": 1, "change": {"n": 1}}, event])
        )


def test_moments_where_it_is_affine():
    events = [
        {"rate": "3 * on", "change": {"a": 2}},
        {"rate": "a", "when": "a > 0 and on == 1", "change": {"a": -1, "b": 1}},
        {"rate": "0.2 * b", "change": {"b": 1}},
        {"rate": "2 * b", "change": {"b": -1}, "count": "done"},
        {"rate": 0.5, "set": {"on": "1 - on"}},
        {"rate": 0.3, "set": {"a": "a + b + 1", "b": 0}},
    ]
    model = sn.events(variables={"a": {}, "on": {"max": 1}, "b": {"start": 2}}, events=events)
    exact = sn.moments(model, times=1)
    solved = sn.stationary(model, tol=1e-11)
    assert exact.covariance == pytest.approx(solved.covariance, abs=1e-6)
    assert exact.rates["done"] == pytest.approx(solved.rates["done"])
    later = sn.transient(model, 1, tol=1e-11).times[0]
    assert exact.times[0].covariance == pytest.approx(later.covariance, abs=1e-6)
    assert sn.stability(model).stable
    assert sn.stability(queue(1, "3 * n")).orders[0].abscissa == pytest.approx(-3)
    assert sn.limit(queue(6, "3 * n")).fluid["n"] == pytest.approx(2)
    machines = sn.moments(queue("10 - n", "3 * n", max=10)).queues["n"]
    assert (machines.mean, machines.variance) == pytest.approx(binom.stats(10, 0.25))


@pytest.mark.parametrize(
    "model",
    [
        queue(1, 2),
        queue(1, "n", max=5),
        queue(1, "min(n, 2)"),
        queue("n < 9", "n"),
        queue(1, "n * n"),
    ],
)
def test_what_is_not_affine_says_so(model):
    with pytest.raises(sn.InputError, match="not affine"):
        sn.moments(model)
    assert sn.stability(model).orders == ()


def test_passage_and_gap_of_models(example):
    mean = sum(4 ** (k + 1) - 1 for k in range(60)) / 3
    assert sn.passage(queue(1, 4), "n >= 60").mean_time == pytest.approx(mean, rel=1e-12)
    assert sn.passage(queue(1, 1.25, start=7), "n == 0").mean_time == pytest.approx(28, rel=1e-8)
    tandem = sn.jackson(
        queues={"a": {"arrival": 1, "service": 4, "routes": {"b": 1}}, "b": {"service": 2}}
    )
    assert sn.passage(tandem, "a >= 60").mean_time == pytest.approx(mean, rel=1e-8)
    assert sn.spectral_gap(queue(30, "2 * n"), count=3).eigenvalues == pytest.approx([-2, -4, -6])
    assert sn.spectral_gap(queue(1, 4)).gap == pytest.approx(1, rel=1e-6)
