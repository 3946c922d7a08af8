import math

import mpmath
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson
from support import oracle, random_models

import sparsenet as sn

FLOW = [{"from": "a", "rate": 1}]


def arrivals(rate, **more):
    return [{"rate": rate, "into": {"a": 1}, **more}]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", random_models.KINDS[1:])
def test_moments_agree_with_the_solved_distribution(kind, seed):
    model = sn.from_dict(kind(seed, 0.3))
    exact, solved = sn.moments(model, order=3), sn.stationary(model, tol=1e-13)
    a, b = solved.queue_lengths.T
    da, db, p = a - solved.mean("a"), b - solved.mean("b"), solved.probability
    for kind, values in (
        ("raw", a * a * b),
        ("central", da * da * db),
        ("factorial", a * (a - 1) * b),
    ):
        assert exact.moment({"a": 2, "b": 1}, kind) == pytest.approx(p @ values, rel=1e-7, abs=1e-8)
    np.testing.assert_allclose(exact.covariance, solved.covariance, rtol=1e-8, atol=1e-9)
    assert exact.rates == pytest.approx(solved.rates, rel=1e-9)
    state, first = next(iter(exact.environment)), solved.environment_index == 0
    assert exact.by_environment[state]["a"].mean == pytest.approx(np.average(a, weights=p * first))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", random_models.KINDS[1:])
def test_moments_in_time_agree_with_a_dense_exponential(kind, seed):
    document = kind(seed, 0.05)
    states, generator = oracle.generator(document, [14, 14])
    lengths = np.array([state[0] for state in states], dtype=float)
    step = expm(0.3 * generator.toarray())
    now, later = step[0], step @ lengths
    (at,) = sn.moments(sn.from_dict(document), times=0.3, lag=0.3).times
    expected = lengths.T @ (now[:, None] * later) - np.outer(now @ lengths, now @ later)
    np.testing.assert_allclose(at.lagged_covariance, expected, rtol=1e-6, atol=1e-9)


def test_high_orders_of_a_poisson_law():
    found = sn.moments(sn.infinite_server(queues=["a"], arrivals=arrivals(3), flows=FLOW), order=12)
    np.testing.assert_allclose(found.queues["a"].factorial, 3.0 ** np.arange(1, 13), rtol=1e-13)
    assert found.queues["a"].moments[11] == pytest.approx(float(mpmath.bell(12, 3)), rel=1e-13)
    assert found.queues["a"].central[3] == pytest.approx(3 + 3 * 9)


@pytest.mark.parametrize("time", [0, 1e-9, 2, 1e4, 1e9])
def test_counters_and_integrals_at_any_horizon(time):
    flows = [{"from": "a", "rate": 1, "count": "served"}]
    model = sn.infinite_server(queues=["a"], arrivals=arrivals(3), flows=flows)
    (at,) = sn.moments(model, times=time, start={"a": 5}).times
    gone = -math.expm1(-time)
    passed = float(3 * (time + mpmath.expm1(-mpmath.mpf(time)))) if time > 1e-6 else 1.5 * time**2
    assert at.mean("a") == pytest.approx(5 * (1 - gone) + 3 * gone, rel=1e-10)
    assert at.counts["served"].mean == pytest.approx(5 * gone + passed, rel=1e-10)
    assert at.integrals["a"] == pytest.approx(5 * gone + passed, rel=1e-10)
    variance = 5 * gone * (1 - gone) + passed
    assert at.counts["served"].variance == pytest.approx(
        variance, abs=at.errors["counts"]["served"]["variance"] + 1e-15 * variance
    )


def test_a_stiff_environment_keeps_its_digits(example):
    (at,) = sn.moments(example("modulated-queue", N=10, alpha=7), times=1).times
    with mpmath.workdps(40):
        q = 5 * mpmath.mpf(10) ** 7
        rows = [[-q, q, 0, 0], [q, -q, 0, 0], [200, 0, -q - 1, q], [0, 100, q, -q - 2]]
        exact = mpmath.expm(mpmath.matrix(rows))
        assert at.mean("jobs") == pytest.approx(float(exact[2, 0] + exact[3, 0]), rel=1e-11)


def test_infinite_moments_are_never_finite_numbers(example):
    found = sn.moments(example("doubling"), order=3, times=1)
    assert found.queues["cells"].moments == (pytest.approx(5), math.inf, math.inf)
    assert found.variance("cells") == math.inf
    assert found.times[0].mean("cells") == pytest.approx(5 * -math.expm1(-0.2))
    assert sn.moments(example("doubling", burst=1.2)).mean("cells") == math.inf
    with pytest.raises(sn.NoAnswerError, match="range of a double"):
        sn.moments(example("doubling"), times=5000)


def test_divergence_reaches_only_the_queues_that_it_feeds():
    flows = [{"from": q, "to": to, "rate": 1} for q, to in ("ab", "bc")] + [
        {"from": "c", "rate": 1}
    ]
    switches = [{"rate": 0.8, "move": {"b": {"b": 2}}}]
    model = sn.infinite_server(
        queues=list("abc"), arrivals=arrivals(1), flows=flows, switches=switches
    )
    assert sn.moments(model).covariance.diagonal().tolist() == [
        pytest.approx(1),
        math.inf,
        math.inf,
    ]
    assert sn.stability(model).orders[1].infinite == ("b", "c")


def test_a_critical_model_is_undecided(example):
    with pytest.warns(sn.SparsenetWarning, match="undecided"):
        assert math.isnan(sn.moments(example("doubling", burst=1)).mean("cells"))


def test_a_queue_with_no_way_out_has_an_infinite_mean(example):
    assert sn.moments(sn.infinite_server(queues=["a"], arrivals=arrivals(1))).mean("a") == math.inf


def test_several_closed_classes_mix():
    switches = [{"from": "x", "to": to, "rate": rate} for to, rate in (("y", 1), ("z", 3))]
    tables = {"arrivals": arrivals(8, when="y"), "flows": FLOW, "switches": switches}
    found = sn.moments(sn.infinite_server(queues=["a"], environment=list("xyz"), **tables))
    assert [found.mean("a"), found.variance("a")] == pytest.approx([2, 72 / 4 - 4])


def test_jackson_moments_come_from_the_product_form(example):
    found, solved = (
        sn.moments(example("degraded-jackson"), order=3),
        sn.stationary(example("degraded-jackson"), tol=1e-12),
    )
    assert "product form" in found.source
    for name, law in solved.queues.items():
        assert found.queues[name].moments[2] == pytest.approx(
            law.marginal @ np.arange(len(law.marginal)) ** 3, rel=1e-7
        )
    with pytest.raises(sn.InputError, match="Use solve"):
        sn.moments(example("reflection-tandem"))


def test_a_system_too_large_is_refused_with_its_size(example):
    with pytest.raises(sn.TooManyStatesError, match=f"{861 * 2**40:,} rows"):
        sn.moments(example("ring", nodes=40))


def test_the_generating_function(example):
    found = sn.stationary(example("common-batches"))
    both = 3 / 1.3
    for x, y in ((0.5, 0.9), (0.9j, -0.3)):
        exponent = (10 - both) * (x - 1) + (5 - both) * (y - 1) + both * (x * y - 1)
        assert found.generating_function([x, y]) == pytest.approx(np.exp(exponent), abs=2e-8)
    assert found.generating_function({"b": 0}) == pytest.approx(poisson.pmf(0, 5))
