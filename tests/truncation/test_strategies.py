"""The two strategies, and the steps that the long-run query takes or spares."""

import numpy as np
import pytest
from support.truncations import birth_death, errors_on_box, estimator_of, lengths_of, queues

import sparsenet as sn
from sparsenet.queries.long_run.truncated import other_modes
from sparsenet.queries.long_run.truncated.stage import StageSolver
from sparsenet.queries.long_run.truncated.strategies import Boxes, Polytopes, strategy_for
from sparsenet.sources.model import state_space
from sparsenet.truncation import constants

TWO_ENDS = {"x": {"switch": {"y": 1, "z": 1}}, "y": {}, "z": {"speed": {"a": 2}}}


def first_lengths(model, **options):
    return lengths_of(strategy_for(state_space(model, **options)).first_states(None))


@pytest.fixture
def solves(monkeypatch):
    """For each solve in turn, whether it was a draft and whether it had a guess."""
    noted = []
    solve = StageSolver.solve

    def noting(solver, chain, classes, tol, guess, **options):
        noted.append((options.get("is_draft", False), guess is not None))
        return solve(solver, chain, classes, tol, guess, **options)

    monkeypatch.setattr(StageSolver, "solve", noting)
    return noted


@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        (queues(0.5, 0.5), {}, Polytopes),
        (queues(0.5, 0.5), {"max_queue": {"a": 5}}, Boxes),
        (queues(0.5, environment=TWO_ENDS), {}, Boxes),
    ],
)
def test_boxes_are_for_caps_and_for_a_start_that_matters(model, options, kind):
    assert type(strategy_for(state_space(model, **options))) is kind


def test_the_first_polytope_lies_around_the_exact_mean():
    arrivals = [{"rate": 1e6, "into": {"a": 1}}]
    model = sn.infinite_server(queues=["a"], arrivals=arrivals, flows=[{"from": "a", "rate": 1}])
    lengths = first_lengths(model)
    assert 997_000 < lengths.min() <= 998_000
    assert 1_002_000 <= lengths.max() < 1_003_000


def test_a_finite_model_starts_whole():
    nodes = {name: {"arrival": 1, "service": 2, "capacity": 99} for name in "ab"}
    assert len(first_lengths(sn.jackson(queues=nodes))) == 100 * 100


def test_the_first_box_holds_the_start_and_all_of_a_capped_queue():
    lengths = first_lengths(queues(0.5, 0.5), max_queue={"a": 70}, start={"b": 200})
    assert lengths.min(axis=0).tolist() == [0, 0]
    assert lengths[:, 0].max() == 70
    assert lengths[:, 1].max() > 200


def test_a_polytope_that_must_hold_a_second_mode_is_a_box():
    estimator = estimator_of(queues(0.5, 0.5), prove=False)
    errors = errors_on_box(estimator, 10, 10)
    strategy = Polytopes(estimator.space)
    assert not strategy.shortfall(errors).is_box
    strategy.keep(np.array([50, 3]))
    strategy.keep(np.array([4, 60]))
    assert strategy.shortfall(errors).is_box
    assert strategy.shortfall(errors).kept.tolist() == [[0, 0], [50, 60]]


def test_a_model_that_turns_out_to_depend_on_its_start_gets_boxes():
    """From 3, a walk that is twice as likely to rise reaches 6 before 0 with the chance 8 / 9."""
    model = birth_death("2 * (0 < n < 6) + (n >= 6)", "(n < 6) + 2 * (n > 6)", start=3)
    assert sn.stationary(model).mean("n") == pytest.approx(8 / 9 * 7, rel=1e-7)


def test_rough_solves_are_drafts_that_start_from_the_last(solves):
    sn.stationary(queues(0.8, 0.8), method="multilevel")
    assert solves[0] == (True, False)
    assert solves[-2:] == [(True, True), (False, True)]


def test_a_model_that_may_hide_a_mode_gets_neither_drafts_nor_guesses(solves):
    sn.stationary(birth_death(1, "1.05 + 1 / (n + 9)"), prove=False)
    assert set(solves[:2]) == {(False, False)}


@pytest.mark.parametrize("name", ["heavy traffic", "stable network"])
def test_no_probes_are_sent_where_they_have_nothing_to_find(name, example, monkeypatch):
    monkeypatch.delattr(other_modes, "find_other_modes")
    model = queues(0.9995) if name == "heavy traffic" else example("web-tier")
    assert sn.stationary(model, prove=False).accuracy.total <= 1e-8


def test_a_well_that_does_not_fit_is_a_refusal():
    with pytest.raises(sn.TooManyStatesError, match="second mode"):
        sn.stationary(birth_death(1, "2 * (n != 9000)"), max_states=5000, prove=False)


def test_a_set_that_meets_the_request_serves_if_the_default_digits_do_not_fit():
    with pytest.warns(sn.SparsenetWarning, match="'far' is 0 on the states"):
        found = sn.stationary(queues(0.9, measures={"far": "a > 3000"}), max_states=1000)
    assert found.mean("a") == pytest.approx(9, rel=1e-8)


def test_few_states_are_spent_on_a_loss_that_nobody_asked_about():
    """With all its digits, the loss at b takes nine times the states."""
    nodes = {
        "a": {"arrival": 1, "service": 2, "capacity": 120},
        "b": {"arrival": 1, "service": 3, "capacity": 100},
        "c": {"arrival": 1, "service": 2},
    }
    found = sn.stationary(sn.jackson(queues=nodes), prove=False)
    assert found.states <= constants.MODEST_STATES
    assert found.mean("b") == pytest.approx(0.5, rel=1e-7)
