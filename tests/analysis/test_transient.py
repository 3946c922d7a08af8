import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.stats import binom, poisson
from support import oracle
from support.chains import birth_death, circulation, independent, total_variation
from support.random_models import KINDS

import sparsenet as sn

TWO = [[-2, 2], [3, -3]]


@pytest.mark.parametrize(
    ("seed", "tol", "method"),
    [(0, 1e-3, "auto"), (1, 1e-6, "auto"), (2, 1e-10, "auto"), (3, 1e-8, "krylov")],
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_true_error_is_within_the_reported_one(kind, seed, tol, method):
    document = kind(seed, 0.5)
    found = sn.transient(sn.from_dict(document), [0.2, 1.5], tol=tol, method=method)
    states, generator = oracle.generator(
        document, [top + 15 for top in found.times[1].max_queue.values()]
    )
    for at in found.times:
        exact = dict(
            zip(
                states, expm_multiply(at.time * generator.T, np.eye(1, len(states))[0]), strict=True
            )
        )
        assert oracle.distance(oracle.as_dict(at), exact) <= at.accuracy.total <= tol


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS[1:])
def test_distributions_agree_with_exact_moments(kind, seed):
    model, options = sn.from_dict(kind(seed)), {"times": [0.5, 3], "start": "a=4,stationary"}
    for ours, exact in zip(
        sn.transient(model, **options).times, sn.moments(model, **options).times, strict=True
    ):
        for q in "ab":
            assert ours.mean(q) == pytest.approx(exact.mean(q), abs=ours.errors["mean"][q])
            assert ours.variance(q) == pytest.approx(
                exact.variance(q), abs=ours.errors["variance"][q]
            )


def test_the_set_follows_a_moving_bulk():
    model = sn.jackson(queues={"a": {"arrival": 100, "service": 1, "servers": "inf"}})
    (at,) = sn.transient(model, 1, start={"a": 20_000}).times
    counts = np.arange(len(at.marginal("a")))
    exact = np.convolve(
        binom.pmf(counts, 20_000, np.exp(-1)), poisson.pmf(counts[:300], -100 * np.expm1(-1))
    )
    assert total_variation(at.marginal("a"), exact[: len(counts)]) <= at.accuracy.total
    assert at.max_queue["a"] < 20_000  # the start was left behind


def test_a_stiff_model_and_a_long_horizon(example):
    model = example("modulated-queue", N=10, alpha=6)
    (at,), (exact,) = sn.transient(model, 4).times, sn.moments(model, times=4).times
    assert at.method == "krylov"
    assert at.variance("jobs") == pytest.approx(
        exact.variance("jobs"), abs=at.errors["variance"]["jobs"]
    )
    (late,) = sn.transient(example("reflection-tandem"), 1e7).times
    assert oracle.distance(oracle.as_dict(late), oracle.as_dict(sn.stationary(late.model))) < 2e-8


def test_a_counter_as_a_coordinate(example):
    model = example("retrial", load=3, failure=1)
    (at,), (exact,) = sn.transient(model, 2, count="lost").times, sn.moments(model, times=2).times
    assert [at.mean("lost"), at.variance("lost")] == pytest.approx(
        [*vars(exact.counts["lost"]).values()]
    )


def test_starting_from_a_distribution(example, tmp_path):
    model = example("reflection-tandem")
    first, direct = sn.transient(
        model, [1, 3], start=[("a=2", 0.25), ({"environment": "slow"}, 0.75)]
    ).times
    first.save(tmp_path / "x.npz")
    for start in (first, tmp_path / "x.npz"):
        (later,) = sn.transient(model, 2, start=start).times
        assert oracle.distance(oracle.as_dict(later), oracle.as_dict(direct)) < 2e-8


def test_a_box_says_how_far_it_is(example):
    (box,), (free,) = (
        sn.transient(example("common-batches"), 2, max_queue=cap).times for cap in (8, None)
    )
    assert box.max_queue == {"a": 8, "b": 8}
    assert box.accuracy.truncation == pytest.approx(
        oracle.distance(*map(oracle.as_dict, (box, free))), abs=1e-7
    )


def test_an_unstable_model_has_a_distribution_in_time():
    (at,) = sn.transient(sn.jackson(queues={"a": {"arrival": 3, "service": 1}}), 500).times
    assert at.mean("a") == pytest.approx(1000.5, abs=1e-4)


def test_extreme_horizons():
    found = sn.transient(TWO, [0, 1, 100, 101, 300, 1e9], start=0).probability[:, 0]
    assert found == pytest.approx([1, 0.6026951787996342, 0.6, 0.6, 0.6, 0.6], abs=1e-9)


@pytest.mark.parametrize("method", ["uniformization", "krylov"])
@pytest.mark.parametrize("time", [0.01, 3, 60])
@pytest.mark.parametrize(
    "rates",
    [
        circulation(150, 0)[0],
        birth_death(300, 5, 0.1)[0],
        sp.csr_array(np.roll(np.eye(40), 1, 1) * 9),
        independent(birth_death(30, 1, 2), birth_death(3, 300, 1))[0],
    ],
)
def test_matrices_agree_with_a_dense_exponential(rates, time, method):
    (at,) = sn.transient(rates, time, start=0, method=method).times
    exact = expm(time * (rates.toarray() - np.diag(rates.sum(axis=1))))[0]
    assert total_variation(at.probability, exact) <= at.accuracy.solver + 1e-12


def test_a_horizon_past_any_factorization():
    rates = [[0, 1, 0], [1, 0, 1e-20], [0, 0, 0]]
    assert sn.transient(rates, 2e20, start=0, chain="continuous").probability[
        0, 2
    ] == pytest.approx(1 - np.exp(-1), abs=1e-12)


def test_discrete_time():
    flip = [[0, 1, 0], [0.25, 0, 0.75], [0, 1, 0]]
    found = sn.transient(flip, [1, 2, 10**9], start=0, chain="discrete").probability
    np.testing.assert_allclose(found, [[0, 1, 0], [0.25, 0, 0.75], [0.25, 0, 0.75]], atol=1e-14)
    with pytest.raises(sn.InputError, match="transpose=True"):
        sn.transient([[0.9, 0.4], [0.1, 0.6]], 1, start=0)
    with pytest.raises(sn.InputError, match="whole steps"):
        sn.transient(flip, 0.5, start=0, chain="discrete")
    with pytest.raises(sn.InputError, match="probabilities or rates"):
        sn.transient(flip, 1, start=0)


@pytest.mark.parametrize("start", [0, 300])
def test_a_late_law_is_proved_by_its_distance_from_the_stationary_one(start):
    """From 300, the mass also leaves by states that hold none when a stretch begins or ends."""
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}}, measures={"long": "a > 3"})
    late = sn.transient(model, [1, 1e9], start={"a": start}).times[1]
    assert late.proof.method == "distance from the stationary law"
    geometric = 0.5 ** np.arange(1, len(late.marginal("a")) + 1)
    assert np.abs(late.marginal("a") - geometric).sum() / 2 <= late.accuracy.bound < 1e-8
    low, high = late.intervals["queues"]["a"]
    assert 0.999 < low <= 1 <= high < 1.001
    low, high = late.intervals["measures"]["long"]
    assert low <= 1 / 16 <= high < low + 1e-7


def test_a_late_matrix_is_proved_only_if_it_settles_early():
    forked = [[-3, 2, 1], [0, 0, 0], [0, 0, 0]]
    late = sn.transient(forked, 1e30, start=0, reward=[0, 1, 0]).times[0]
    low, high = late.intervals["measures"]["reward"]
    assert low <= 2 / 3 <= high < low + 1e-8
    leaking = [[-1, 1, 0], [1, -1, 1e-20], [0, 0, 0]]
    assert sn.transient(leaking, 1e30, start=0).times[0].accuracy.bound is None


def test_a_rare_state_of_the_environment_has_its_digits():
    environment = {
        "up": {"switch": {"down": 1e-30}},
        "down": {"speed": {"a": 0.9}, "switch": {"up": 2}},
    }
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}}, environment=environment)
    later = sn.transient(model, 1).times[0]
    for found, truth in ((later, 5e-31 * -np.expm1(-2)), (sn.stationary(model), 5e-31)):
        error = found.errors["environment"]["down"]
        assert abs(found.environment["down"] - truth) <= error < 1e-9 * truth
