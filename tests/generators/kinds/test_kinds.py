"""The kinds of the papers, against closed forms or the same model written another way."""

import numpy as np
import pytest

import sparsenet as sn

ERLANG = {"erlang": 3, "mean": 2}
MIXED = {"probabilities": [0.25, 0.75], "rates": [0.2, 1]}
GENERAL = {"initial": [0, 0.5, 0.5], "generator": [[-1, 0, 0], [1, -1, 0], [0.5, 0, -0.5]]}
FAILS = {"failure": 0.5, "repair": 2}


@pytest.mark.parametrize(("law", "mean"), [(ERLANG, 2), (MIXED, 2), (GENERAL, 2.5)])
def test_phase_type_times_act_through_their_means(law, mean):
    queues = {"a": {"arrival": 1, "service": law, "routes": {"b": 1}}, "b": {"service": 1}}
    block = {"links": [["a", "b"]], "failure": law, "repair": MIXED}
    model = sn.unreliable_links(queues=queues, blocks={"ab": block}, measures={"down": "ab.down"})
    found = sn.moments(model)
    assert list(found.queues) == ["a", "b"]
    assert [found.mean("a"), found.variance("a")] == pytest.approx([mean, mean])
    assert found.loss.probability == pytest.approx(2 / (mean + 2))
    solved = sn.stationary(model, tol=1e-5)
    assert solved.measures["down"] == pytest.approx(2 / (mean + 2), abs=1e-5)
    assert solved.marginal("a")[0] == pytest.approx(np.exp(-mean), abs=1e-5)


def test_a_retry_starts_its_service_again():
    queues = {"a": {"arrival": 1, "service": ERLANG, "routes": {"b": 1}}, "b": {"service": 1}}
    block = {"links": [{"from": "a", "to": "b", "loss": 0.25}], "failure": 1, "repair": 0}
    model = sn.unreliable_links(queues=queues, blocks={"ab": block})
    assert sn.moments(model).mean("a") == pytest.approx(8)


@pytest.mark.parametrize(
    ("shape", "options", "links", "states"),
    [
        ("tandem", {}, [[1, 2], [2, 3]], 4),
        ("ring", {}, [[1, 2], [2, 3], [3, 1]], 8),
        ("complete", {"directed": True}, [[1, 2], [1, 3], [2, 1], [2, 3], [3, 1], [3, 2]], 64),
    ],
)
def test_graphs_equal_their_listed_links(shape, options, links, states):
    graph = {"shape": shape, "size": 3, "arrival": [1, 2, 3], "service": 2, "onward": 0.6}
    short = sn.unreliable_links(graph=graph | FAILS | options | {"loss": 0.3})
    targets = {i: [f"n{b}" for a, b in links if a == i] for i in (1, 2, 3)}
    queues = {
        f"n{i}": {"arrival": i, "service": 2, "routes": {q: 0.6 / len(to) for q in to}}
        for i, to in targets.items()
    }
    blocks = {
        f"{a}{b}": {"links": [[f"n{a}", f"n{b}"]], "loss": 0.3} | FAILS | options for a, b in links
    }
    assert short.environment.size == states
    listed = sn.unreliable_links(queues=queues, blocks=blocks)
    np.testing.assert_allclose(
        sn.moments(short).covariance, sn.moments(listed).covariance, atol=1e-12
    )


def test_a_large_graph_with_one_block():
    graph = {"shape": "ring", "size": 200, "arrival": 1, "service": 3, "onward": "2/3"}
    model = sn.unreliable_links(graph=graph | {"failure": 1, "repair": 1, "together": True})
    assert sn.moments(model, order=1).mean("n77") == pytest.approx(4 / 7)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("retrial-network", {}),
        ("rerouting-triangle", {"load": 0.02}),
        ("storage", {"load": 0.02, "failure": 1}),
    ],
)
def test_customers_are_conserved_and_solve_agrees(example, name, parameters):
    model = example(name, **parameters)
    exact = sn.moments(model, times=2)
    (at,) = exact.times
    arrived, *gone = (count.mean for count in at.counts.values())
    assert arrived == pytest.approx(sum(gone) + sum(q.mean for q in at.queues.values()))
    checked = sn.validate(model, tol=1e-6)
    assert checked.holds
    assert checked.solution.rates == pytest.approx(exact.rates, abs=1e-4)


def test_storage_on_every_location_that_is_up():
    """With no copying, a copy lives until its location fails."""
    files = {"f": {"arrival": 3, "moves": [{"from": ["A", "B"], "to": ["B"], "rate": 0}]}}
    found = sn.moments(sn.storage_network(locations={"A": FAILS, "B": FAILS}, files=files))
    assert list(found.queues) == ["f.A.B", "f.A", "f.B"]
    assert found.measures["copies"] == pytest.approx(2 * 3 * 0.8 / 0.5)
    assert found.mean("f.A.B") == pytest.approx(3 * 0.8**2 / 1)


def test_model_one_is_the_modulated_queue(example):
    document = {**example("modulated-types").document, "model": "I"}
    assert sn.moments(sn.from_dict(document)).variance("jobs") == pytest.approx(16.3995629211)
    by_type = sn.moments(sn.from_dict({**document, "model": "II", "phases": True}))
    assert {q: m.mean for q, m in by_type.queues.items()} == pytest.approx(
        {"jobs.high": 10, "jobs.low": 2.5}
    )


@pytest.mark.parametrize(
    "stream",
    [
        {"interarrival": {"erlang": 2, "rate": 6}},
        {"D0": [[-6, 6], [0, -6]], "D1": [[0, 0], [6, 0]]},
    ],
)
def test_renewal_input_has_takacs_variance(stream):
    model = sn.common_inputs(
        queues={"a": {"service": 1}}, inputs={"s": {"into": {"a": 1}} | stream}
    )
    transform = (6 / 7) ** 2
    assert sn.moments(model).variance("a") == pytest.approx(3 / (1 - transform) - 9)


def test_a_batch_spreads_over_the_first_phases():
    model = sn.common_inputs(
        queues={"a": {"service": MIXED}}, inputs={"s": {"into": {"a": 3}, "rate": 1}}
    )
    both_survive = 0.25**2 / 0.4 + 2 * 0.25 * 0.75 / 1.2 + 0.75**2 / 2
    assert sn.moments(model).variance("a") == pytest.approx(3 * 2 + 6 * both_survive)


@pytest.mark.parametrize(
    ("service", "cause"),
    [
        ({"erlang": 2}, "queues.a.service: these keys do not make a law"),
        ({"erlang": 2, "maen": 1}, "did you mean 'mean'"),
        ({"erlang": 2.5, "mean": 1}, "queues.a.service.erlang: 2.5"),
        ({"probabilities": [0.5, 0.4], "rates": [1, 2]}, "sum to 0.9"),
        ({"initial": [1, 0], "generator": [[-1, 2], [0, -1]]}, "row 1"),
    ],
)
def test_mistakes_in_a_law(service, cause):
    with pytest.raises(sn.InputError, match=cause):
        sn.unreliable_links(queues={"a": {"service": service}})
