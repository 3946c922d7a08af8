"""The limit's drift, diffusion and parts, and weighted deviation matrices, against the papers'
formulas."""

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

import sparsenet as sn

RATES, SERVICE = np.array([5.0, 4.0]), np.array([0.5, 0.8])
SIGMA, ROUTING = np.array([[5.0, 3], [3, 4]]), np.array([[0, 0.4], [0.1, 0.2]])
Q = np.diag(SERVICE) @ (ROUTING - np.eye(2))
THETA = np.linalg.solve((np.eye(2) - ROUTING).T, RATES)


def integral(function, end):
    return quad_vec(function, 0, end, epsabs=1e-12, epsrel=1e-12)[0]


def scattered(weights, time):
    """The covariance of independent customers, so many from each node."""
    p = expm(Q * time)
    return np.diag(weights @ p) - p.T @ np.diag(weights) @ p


def test_the_three_parts_of_lebedev():
    exact = {
        "input": integral(lambda u: expm(Q * u).T @ SIGMA @ expm(Q * u), 2),
        "service": integral(lambda u: scattered(RATES, u), 2),
        "start": scattered(THETA / SERVICE, 2),
    }
    options = {"times": 2, "lag": 0.5, "loaded": True, "parts": True}
    found = sn.network_limit(RATES, SIGMA, SERVICE, ROUTING, **options)
    for name, part in found.times[0].parts.items():
        assert part.covariance == pytest.approx(exact[name], rel=1e-10)
        assert part.lagged_covariance == pytest.approx(exact[name] @ expm(0.5 * Q), rel=1e-10)
    assert found.times[0].covariance == pytest.approx(sum(exact.values()), rel=1e-10)
    lasting = found.parts["input"].covariance
    assert Q.T @ lasting + lasting @ Q == pytest.approx(-SIGMA)
    assert lasting + found.parts["service"].covariance == pytest.approx(found.covariance)
    assert not found.parts["start"].covariance.any()
    assert "from the start" in repr(found)


def test_the_diffusions_of_both_corollaries():
    found = sn.network_limit(RATES, SIGMA, SERVICE, ROUTING, times=2)
    q, flow = THETA / SERVICE @ (np.eye(2) - expm(2 * Q)), np.diag(THETA) @ (np.eye(2) - ROUTING)
    assert found.drift == pytest.approx(Q.T)
    assert found.times[0].diffusion == pytest.approx(
        np.diag(q @ Q) - Q.T @ np.diag(q) - np.diag(q) @ Q + SIGMA
    )
    assert found.diffusion == pytest.approx(flow + flow.T - np.diag(RATES) + SIGMA)


def test_the_parts_of_a_model_file(example):
    (at,) = sn.limit(example("common-batches"), times=2, start="a=3", parts=True).times
    stay = np.exp(-1)
    assert at.parts["input"].covariance[0, 1] == pytest.approx(2.136292, abs=1e-6)
    assert at.parts["start"].covariance == pytest.approx(np.diag([3 * stay * (1 - stay), 0]))
    with pytest.raises(sn.InputError, match="does not split"):
        sn.limit(example("modulated-queue"), parts=True)
    fast = sn.limit(example("modulated-queue"), alpha=2, parts=True)
    assert fast.parts["input"].covariance[0, 0] == pytest.approx(15 / (2 * 1.5))


@pytest.mark.parametrize(("alpha", "jumps", "link"), [(0.5, 0, 1), (1, 1, 1), (2, 1, 0)])
def test_the_limit_process_of_the_tandem(alpha, jumps, link):
    """The link is up 3/5 of the time, and its up time has the variance 2 q0 q1 / (q0 + q1)^3."""
    queues = {"a": {"arrival": 25, "service": 10, "routes": {"b": 1}}, "b": {"service": 20}}
    block = {"links": [["a", "b"]], "failure": 20, "repair": 30, "loss": 0}
    found = sn.limit(sn.unreliable_links(queues=queues, blocks={"ab": block}), alpha=alpha)
    shared = link * (25 / 0.6) ** 2 * 2 * 600 / 50**3 * np.array([[1, -1], [-1, 1]])
    assert found.drift == pytest.approx(np.array([[-6, 0], [6, -20]]))
    assert (found.coordinates, found.inflow.tolist()) == (("a", "b"), [25, 0])
    assert found.diffusion == pytest.approx(jumps * np.array([[50, -25], [-25, 50]]) + shared)


@pytest.mark.parametrize("size", [3, 24])
def test_the_weighted_deviation_matrix_is_its_integral(size):
    rng = np.random.default_rng(size)
    rates, gamma = rng.random((size, size)) * 6 / size, np.append(0, rng.random(size - 1))
    rates -= np.diag(rates.sum(axis=1))
    law = expm(100 * rates)
    exact = integral(lambda t: np.exp(-gamma * t)[:, None] * (expm(t * rates) - law), 40)
    assert sn.deviation_matrix(rates, gamma) == pytest.approx(exact, abs=1e-10)


def test_weights_by_name_and_in_discrete_time(example):
    found = sn.deviation_matrix(example("modulated-queue"), {"low": 2})
    assert found == pytest.approx(np.array([[1 / 20, -1 / 20], [-1 / 24, 1 / 24]]))
    steps = sn.deviation_matrix([[0.75, 0.25], [0.25, 0.75]], np.log(2))
    assert steps == pytest.approx(np.array([[1, -1], [-1, 1]]) / 2 / (1 - 0.25))
    with pytest.raises(sn.InputError, match="gamma"):
        sn.deviation_matrix([[-1, 1], [1, -1]], [1, -1])


@pytest.mark.parametrize("weak", [1e-10, 1e-25])
@pytest.mark.parametrize("weights", [0, 1, 30])
def test_a_stiff_deviation_matrix_keeps_its_digits(weak, weights):
    rng = np.random.default_rng(weights)
    size = max(weights, 6)
    well = np.arange(size) % 3
    rates = rng.random((size, size)) * np.where(well[:, None] == well, 1, weak)
    np.fill_diagonal(rates, 0)
    gamma = weak * rng.random(size) if weights > 1 else np.full(size, weights * weak)
    found = sn.deviation_matrix(rates - np.diag(rates.sum(axis=1)), gamma)
    with mpmath.workdps(80):
        q = mpmath.matrix(rates.tolist())
        q -= mpmath.diag(q * mpmath.ones(size, 1))
        law = mpmath.lu_solve((mpmath.ones(size) - q).T, mpmath.ones(size, 1))
        settled = mpmath.ones(size, 1) * law.T
        for i in (0, size - 1):
            system = float(gamma[i]) * mpmath.eye(size) + settled - q
            row = np.array(list(mpmath.lu_solve(system.T, mpmath.eye(size)[:, i] - law)), float)
            assert np.abs(found[i] - row).sum() < 1e-13 * np.abs(row).sum()
