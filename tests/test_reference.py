"""Values that were each found by two independent routes, to 12 digits."""

import numpy as np
import pytest

import sparsenet as sn
from sparsenet import randomization


def close(found, expected, rtol=1e-9):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-15)


def tandem(arrival, first, second, failure, repair, loss):
    queues = {
        "a": {"arrival": arrival, "service": first, "routes": {"b": 1}},
        "b": {"service": second},
    }
    block = {"links": [["a", "b"]], "failure": failure, "repair": repair, "loss": loss}
    return sn.unreliable_links(queues=queues, blocks={"ab": block})


def background(model):
    states = {
        "x": {"arrival": 6, "service": 0.5, "switch": {"y": 1.5, "z": 0.5}},
        "y": {"arrival": 1, "service": 2, "switch": {"x": 0.25, "z": 1}},
        "z": {"arrival": 3, "service": 1, "switch": {"x": 3}},
    }
    return sn.modulated(model=model, environment=states)


def common_network():
    queues = {
        "a": {"arrival": 2, "service": 0.5, "routes": {"a": 0.1, "b": 0.5}},
        "b": {"arrival": 1, "service": 0.8, "routes": {"a": 0.3}},
    }
    return sn.common_inputs(queues=queues, inputs={"both": {"rate": 3, "into": {"a": 1, "b": 1}}})


def test_links_loss_probability_and_time():
    queues = {
        "1": {"arrival": 2, "service": 2.5, "routes": {"2": 0.6, "3": 0.2}},
        "2": {"arrival": 1, "service": 2.25, "routes": {"1": "1/9", "3": "4/9"}},
        "3": {"arrival": 0.5, "service": 2.75, "routes": {"1": "3/11"}},
    }
    blocks = {
        "x": {"links": [["1", "2"]], "failure": 0.5, "repair": 2},
        "y": {"links": [["2", "3"], ["1", "3"]], "failure": 0.25, "repair": 1, "loss": 0.5},
    }
    loss = sn.moments(sn.unreliable_links(queues=queues, blocks=blocks)).loss
    close(
        [loss.probability, loss.partial_time, loss.mean_time],
        [0.157219549511, 0.1080093403, 0.686996881978],
    )


def test_links_transient_moments():
    (at,) = sn.moments(tandem(4, 3, 2, 0.5, 1, 0.25), times=1.5).times
    close([at.mean("a"), at.mean("b")], [1.79419772857, 1.3611704669])
    close(at.covariance, [[2.29609489746, -0.421299892482], [-0.421299892482, 1.73369453931]])


def test_links_retry_distribution(example):
    marginal = sn.stationary(example("tandem-retry"), tol=1e-12).marginal("a")
    close(marginal[[5, 50]], [0.069367068651, 0.0027336577965])


@pytest.mark.parametrize(
    ("failure", "figures"),
    [
        (0.01, [6.931353, 16.146267, 11.320135, -1.320135]),
        (0.5, [16.666667, 305.555556, 54.642857, -44.642857]),
        (1, [23.333333, 456.666667, 77.647059, -67.647059]),
        (3, [41.666667, 816.666667, 117.142857, -107.142857]),
    ],
)
def test_links_figure_1(failure, figures):
    found = sn.moments(tandem(20, 3, 2, failure, 1, 0))
    ours = [found.mean("a"), found.variance("a"), found.variance("b"), found.covariance[0, 1]]
    assert ours == pytest.approx(figures, abs=5e-7)


def test_links_errata():
    close(sn.moments(tandem(1, 1, 1, 1, 1, 1)).loss.partial_time, 0.5)
    close(sn.moments(tandem(2, 1, 1, 1, 1, 0.5)).mean("a"), 2.75)
    for pace, mean in ((1, 0.285714), (1000, 0.250062)):
        graph = {"shape": "complete", "size": 2, "arrival": 0.5, "service": 3, "onward": "2/3"}
        model = sn.unreliable_links(graph=graph | {"failure": pace, "repair": pace})
        assert sn.moments(model).mean("n1") == pytest.approx(mean, abs=5e-7)


def station(arrival, failure, repair):
    rates = {"arrival": arrival, "service": 1, "retry": 2, "renege": 2}
    return sn.retrial_network(stations={"s": rates | {"failure": failure, "repair": repair}})


def test_retrial():
    close(sn.moments(station(100, 0.1, 2.15147002892)).loss.probability, 0.1, 1e-11)
    found = sn.moments(station(5, 0.5, 2))
    close([found.mean("s"), found.mean("s.pool")], [3.06382978723, 0.968085106383])
    close(found.covariance, [[6.68362537531, -2.49634210783], [-2.49634210783, 2.90270047409]])


def test_storage_loss_and_use(example):
    (at,) = sn.moments(example("storage"), times=1).times
    close([at.counts["lost"].mean, at.integrals["copies"]], [27.1768787214, 7273.08806726])
    close([at.counts["arrived"].mean, at.counts["arrived"].variance], [1e4, 1e4])


def test_rerouting_triangle(example):
    (at,) = sn.moments(example("rerouting-triangle"), times=5).times
    close([at.counts["lost"].mean, at.integrals["usage"]], [8.06850180875, 88.3830329399])


def test_skipping_matrix():
    r = [[0, 0.5, 0.3, 0.2], [0.2, 0.1, 0.4, 0.3], [0.5, 0.25, 0, 0.25], [0.6, 0.1, 0.3, 0]]
    expected = [
        [0.342808413872, 0.3274587834, 0, 0.329732802729],
        [0.51620238772, 0.119954519613, 0, 0.363843092666],
        [0.604889141558, 0.144968732234, 0, 0.250142126208],
        [0.807276861853, 0.0994883456509, 0, 0.0932347924957],
    ]
    close(randomization.skipping(r, [1, 0.5, 0, 0.8]), expected)


def test_reflection_matrix():
    found = randomization.reflection(
        [[0, 0.5, 0.5], [0.25, 0.25, 0.5], [0.2, 0.4, 0.4]], [1, 0.3, 0.6]
    )
    close(found, [[0.55, 0.15, 0.3], [0.25, 0.45, 0.3], [0.2, 0.12, 0.68]])


def test_jackson_skipping_environment():
    queues = {
        "a": {"arrival": 1, "service": 4, "routes": {"b": 0.6}},
        "b": {"arrival": 0.5, "service": 3, "routes": {"a": 0.2}},
    }
    regimes = {
        "x": {"switch": {"y": 0.2, "z": 0.1}, "on_departure": {"b": {"z": 0.1}}},
        "y": {
            "speed": {"a": 0.5, "b": 2},
            "switch": {"x": 0.5},
            "on_departure": {"b": {"x": 0.25}},
        },
        "z": {"speed": {"b": 0}, "switch": {"x": 1}},
    }
    measures = {"point": "a == 1 and b == 2 and y"}
    model = sn.jackson(rerouting="skipping", queues=queues, environment=regimes, measures=measures)
    solved = sn.stationary(model, tol=1e-12)
    for found in (solved, sn.moments(model)):
        close([*found.environment.values()], [0.717993079585, 0.138408304498, 0.143598615917])
    close(solved.measures["point"], 0.00301147445293)


def test_batches_network_covariance():
    (at,) = sn.moments(common_network(), times=2, lag=1).times
    close(at.lagged_covariance, [[5.87804270053, 2.26118743209], [2.32684598339, 3.05931222237]])


def test_modulated_covariances(example):
    found = sn.moments(example("modulated-queue"), lag=0.5)
    close([found.variance("jobs"), found.lagged_covariance[0, 0]], [16.3995629211, 8.34805798492])
    (at,) = sn.moments(background("II"), times=2, lag=0.75, start="stationary").times
    close(at.lagged_covariance, [[4.73770898105]])
    typed = sn.moments(example("modulated-types"), times=1, lag=0.5, start="stationary")
    lagged = [typed.times[0].lagged_covariance[0, 0], typed.lagged_covariance[0, 0]]
    assert lagged == pytest.approx([7.181983, 10.269424], abs=5e-7)


@pytest.mark.parametrize(
    ("scale", "variances"),
    [(100, [7.614137, 16.66444, 10.66694]), (1e5, [6.696536, 16.66666, 10.02108])],
)
def test_modulated_figure_3(example, scale, variances):
    for alpha, variance in zip((0.5, 1, 1.5), variances, strict=True):
        found = sn.moments(example("modulated-queue", N=scale, alpha=alpha))
        close(found.variance("jobs") / scale ** max(1, 2 - alpha), variance, 5e-7)
