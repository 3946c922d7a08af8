"""The long-run laws of whole models, against an independent solver and closed forms."""

import numpy as np
import pytest
from scipy.stats import poisson
from support import oracle
from support.random_models import KINDS

import sparsenet as sn
from sparsenet.queries.long_run.truncated.stage import StageSolver

ROUNDING = 1e-12  # of the oracle


def truth(document, result):
    """The oracle on a box that reaches well past a far more accurate solution."""
    tight = sn.stationary(result.model, tol=min(result.accuracy.total, 1e-5) / 1e3 + 1e-13)
    caps = [
        int(1.2 * (np.cumsum(law.marginal[::-1]) > 1e-16).sum()) + 5
        for law in tight.queues.values()
    ]
    return oracle.distribution(document, caps)


@pytest.mark.parametrize(
    ("seed", "load", "tol"),
    [
        (1, 0.1, 1e-8),
        (2, 0.3, 1e-3),
        (3, 0.5, 1e-6),
        (5, 0.7, 1e-8),
        (6, 0.9, 1e-4),
        (7, 0.95, 1e-2),
        (65, 0.98, 1e-4),
        (248, 0.98, 1e-4),
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_true_error_is_within_the_reported_one(kind, seed, load, tol):
    document = kind(seed, load)
    if document.get("rerouting") == "reflection" and load > 0.7:
        document["rerouting"] = "skipping"  # reflection can overload the node
    result = sn.stationary(sn.from_dict(document), tol=tol)
    exact = truth(document, result)
    assert result.accuracy.total <= tol
    assert oracle.distance(oracle.as_dict(result), exact) <= result.accuracy.total + ROUNDING

    caps = [max(top // 2, 1) for top in result.max_queue.values()]
    box = sn.stationary(result.model, max_queue=dict(zip("ab", caps, strict=True)))
    found = oracle.as_dict(box)
    assert (
        oracle.distance(found, oracle.distribution(document, caps))
        <= box.accuracy.solver + ROUNDING
    )
    assert oracle.distance(found, exact) <= box.accuracy.total + ROUNDING


def test_the_set_is_shaped(example):
    result = sn.stationary(example("degraded-jackson"))
    assert result.states < 0.15 * 4 * np.prod([top + 1 for top in result.max_queue.values()])


def test_a_bulk_far_from_the_start_is_found():
    model = sn.jackson(queues={"a": {"arrival": 2e4, "service": 1, "servers": "inf"}})
    marginal = sn.stationary(model).marginal("a")
    assert np.abs(marginal - poisson.pmf(np.arange(len(marginal)), 2e4)).sum() < 2e-8


def test_a_second_well_behind_rare_states_is_found():
    service = [10.0] * 30 + [0.1] * 30 + [5.0]
    weights = np.cumprod([1, *(1 / np.array(service + [5.0] * 40))])
    result = sn.stationary(sn.jackson(queues={"a": {"arrival": 1, "service": service}}))
    assert result.mean("a") == pytest.approx(np.average(range(102), weights=weights), rel=1e-7)


def test_a_rare_large_batch_is_not_missed():
    arrivals = [{"rate": 1, "into": {"a": 1}}, {"rate": 1e-6, "into": {"a": 3000}}]
    model = sn.infinite_server(queues=["a"], arrivals=arrivals, flows=[{"from": "a", "rate": 1}])
    assert sn.stationary(model).mean("a") == pytest.approx(1.003, abs=2e-5)


def test_an_overloaded_node_is_named(example):
    with pytest.raises(sn.UnstableError, match=r"'b' is overloaded \(load 1.067\)"):
        sn.stationary(example("degraded-jackson", load=3.2), max_states=1)


def test_an_overload_that_no_theorem_sees_is_found_by_growth():
    queues = {"a": {"arrival": 1, "service": 1.2, "routes": {"b": 1}}, "b": {"service": 5}}
    regimes = {"up": {"switch": {"down": 1}}, "down": {"speed": {"b": 0}, "switch": {"up": 1}}}
    with pytest.raises(sn.UnstableError, match="'a' is overloaded"):
        sn.stationary(sn.jackson(rerouting="reflection", queues=queues, environment=regimes))


def test_a_queue_with_no_way_out_is_named():
    with pytest.raises(sn.UnstableError, match="'a' and can never leave"):
        sn.stationary(sn.infinite_server(queues=["a"], arrivals=[{"rate": 1, "into": {"a": 1}}]))


@pytest.mark.parametrize("burst", [0.8, 1.2, 3])
def test_a_power_law_ends_before_the_memory(example, burst):
    with pytest.raises(sn.NoAnswerError, match="power-law"):
        sn.stationary(example("doubling", burst=burst))


def test_a_coarse_power_law_reports_its_variance_as_infinite(example):
    with pytest.warns(sn.SparsenetWarning, match="variance of 'cells' is infinite"):
        assert sn.stationary(example("doubling"), tol=0.05).variance("cells") == np.inf


def test_the_limit_on_states_is_kept(example):
    with pytest.raises(sn.TooManyStatesError, match="5,000 states of max_states="):
        sn.stationary(example("degraded-jackson"), max_states=5000)


def test_a_box_of_an_unstable_model_is_solved_with_a_warning():
    model = sn.jackson(queues={"a": {"arrival": 2, "service": 1}})
    with pytest.warns(sn.SparsenetWarning, match="overloaded"):
        result = sn.stationary(model, max_queue=3)
    assert result.accuracy.truncation is None
    np.testing.assert_allclose(result.marginal("a"), np.array([1, 2, 4, 8]) / 15)


def test_queues_without_a_cap_still_grow():
    model = sn.jackson(queues={q: {"arrival": 1, "service": 1.25} for q in "ab"})
    result = sn.stationary(model, max_queue={"a": 2})
    assert result.mean("b") == pytest.approx(4, abs=1e-6)
    assert result.accuracy.truncation == pytest.approx(0.8**3, rel=0.05)


def sizes_solved(monkeypatch, **parameters):
    """The size of each truncation of a retrial model, whose means must be the exact ones."""
    sizes = []
    solve = StageSolver.solve

    def noting(solver, chain, *arguments, **options):
        sizes.append(chain.states.size)
        return solve(solver, chain, *arguments, **options)

    model = sn.load("examples/bench/big-retrial.toml", **parameters)
    with monkeypatch.context() as patch:
        patch.setattr(StageSolver, "solve", noting)
        found = sn.stationary(model)
    exact = sn.moments(model)
    for name in model.queues:
        assert found.mean(name) == pytest.approx(exact.mean(name), rel=1e-7)
    return sizes


@pytest.mark.parametrize("failure", [1e-5, 0.1, 30])
def test_the_rounds_do_not_creep(monkeypatch, failure):
    assert len(sizes_solved(monkeypatch, load=60, failure=failure)) <= 12


def test_a_bar_on_the_total_lets_a_rare_large_batch_in():
    model = sn.infinite_server(
        queues=["a", "b"],
        environment=["up", "down"],
        arrivals=[{"rate": 1, "into": {"a": 1}}, {"rate": 1e-6, "into": {"a": 100, "b": 100}}],
        flows=[{"from": "a", "rate": 1}, {"from": "b", "rate": 1}],
        switches=[
            {"from": "up", "to": "down", "rate": 1, "move": {"a": {"b": 1}}},
            {"from": "down", "to": "up", "rate": 1},
        ],
    )
    found = sn.stationary(model)
    assert found.mean("a") + found.mean("b") == pytest.approx(1.0002, abs=2e-6)
