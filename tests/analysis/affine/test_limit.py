import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from support import random_models

import sparsenet as sn
from sparsenet.generators.variants import scaled


@pytest.mark.parametrize(("shape", "size"), [("ring", 5), ("complete", 4), ("ring", 30)])
@pytest.mark.parametrize("alpha", [0.5, 1, 2])
def test_symmetric_graphs_have_the_papers_closed_form(shape, size, alpha):
    arrival, nu, mu, q0, q1, t = 2, 3, 1.5, 2, 0.7, 0.8
    graph = {
        "shape": shape,
        "size": size,
        "arrival": arrival,
        "service": nu + mu,
        "onward": nu / (nu + mu),
    }
    model = sn.unreliable_links(graph=graph | {"failure": q1, "repair": q0, "together": True})
    found, kappa = sn.limit(model, alpha=alpha, times=t), nu * q1 / (q0 + q1) + mu
    size_of_noise, decay = (
        2 * q0 * q1 * (arrival * nu / kappa) ** 2 / (q0 + q1) ** 3,
        np.exp(-kappa * t),
    )
    xi = size_of_noise * (
        (1 - decay**2) / (2 * kappa) - 2 * decay * (1 - decay) / kappa + t * decay**2
    )
    for at, common, fluid in (
        (found.times[0], xi, arrival / kappa * (1 - decay)),
        (found, size_of_noise / (2 * kappa), arrival / kappa),
    ):
        np.testing.assert_allclose(
            at.covariance, common * (alpha <= 1) + fluid * np.eye(size) * (alpha >= 1), atol=1e-11
        )
        assert at.fluid["n2"] == pytest.approx(fluid)
    assert found.beta == max(0.5, 1 - alpha / 2)


def test_the_tandem_has_the_papers_integral(example):
    arrival, first, second, q0, q1, f, t = 20, 3, 2, 1, 0.5, 0.3, 1.2
    up = q0 / (q0 + q1)
    kappa = first * (up + (1 - up) * f)
    drift, gap = np.array([[-kappa, 0], [first * up, -second]]), np.array([-first * (1 - f), first])

    def fluid(s):
        return np.linalg.solve(drift, (expm(drift * s) - np.eye(2)) @ [arrival, 0])

    def integrand(s):
        spread = expm(drift * (t - s)) @ gap * fluid(s)[0]
        return 2 * q0 * q1 / (q0 + q1) ** 3 * np.outer(spread, spread)

    (at,) = sn.limit(example("tandem-retry", f=f), times=t).times
    np.testing.assert_allclose(
        at.covariance, quad_vec(integrand, 0, t)[0] + np.diag(fluid(t)), rtol=1e-9
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_limit_is_that_of_the_exact_moments(seed):
    """Batches, arrivals that come with a switch, counters, and a loaded start."""
    document, scale = random_models.infinite_server(seed), 1e5
    for switch in document["switches"]:
        switch.pop("move", None)
    model = sn.from_dict(document)
    found = sn.limit(model, times=0.7, lag=0.4, start={"a": 2})
    exact = sn.moments(scaled(model, scale, 1), times=0.7, lag=0.4, start={"a": int(2 * scale)})
    for ours, theirs in ((found, exact), (found.times[0], exact.times[0])):
        np.testing.assert_allclose(
            ours.lagged_covariance, theirs.lagged_covariance / scale, rtol=2e-3, atol=2e-3
        )
    for name, count in found.times[0].counts.items():
        assert count.variance == pytest.approx(
            exact.times[0].counts[name].variance / scale, rel=2e-3, abs=2e-3
        )
    early, late = (at.counts["served"].variance for at in sn.limit(model, times=[60, 61]).times)
    assert found.rates["served"].variance == pytest.approx(late - early, rel=1e-6)


def test_a_loaded_start_is_the_papers_ornstein_uhlenbeck_process():
    rates, service = np.array([2.0, 1]), np.array([0.5, 0.8])
    sigma, routing = np.array([[0.3, -0.2], [-0.2, 4]]), np.array([[0.1, 0.5], [0.3, 0]])
    (at,) = sn.network_limit(
        rates, sigma, service, routing, times=1.5, loaded=True, offset=[1, -2]
    ).times
    onward = np.eye(2) - routing
    theta, drift = np.linalg.solve(onward.T, rates), -(service[:, None] * onward).T
    noise = theta[:, None] * onward + onward.T * theta - np.diag(rates) + sigma
    np.testing.assert_allclose(
        at.covariance, quad_vec(lambda s: expm(drift * s) @ noise @ expm(drift * s).T, 0, 1.5)[0]
    )
    np.testing.assert_allclose([*at.offset.values()], expm(1.5 * drift) @ [1, -2])
    np.testing.assert_allclose([*at.fluid.values()], theta / service)


def test_models_with_no_limit(example):
    for name, alpha, cause in (
        ("doubling", 1, "multiplicative"),
        ("common-inputs", 2, "alpha = 1"),
        ("reflection-tandem", 1, "not affine"),
    ):
        with pytest.raises(sn.InputError, match=cause):
            sn.limit(example(name), alpha=alpha)


def test_the_deviation_matrix(example):
    np.testing.assert_allclose(
        sn.deviation_matrix([[-2, 2], [3, -3]]), np.array([[2, -2], [-3, 3]]) / 25
    )
    np.testing.assert_allclose(
        sn.deviation_matrix(example("modulated-queue")), [[0.05, -0.05], [-0.05, 0.05]]
    )
