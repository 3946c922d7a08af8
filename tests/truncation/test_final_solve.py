"""The last solve on a set, against the geometric law of independent queues."""

import numpy as np
import pytest
from campaigns.models import trial
from support.truncations import birth_death, errors_on_box, estimator_of, lengths_of, queues

from sparsenet.queries.long_run.truncated import final_solve


def distance(errors):
    """The total variation from the law of two queues at the loads 0.5 and 0.6."""
    a, b = lengths_of(errors.stage.states).T
    return np.maximum(errors.stage.probability - 0.2 * 0.5**a * 0.6**b, 0).sum()


def test_a_rough_solve_is_refined():
    estimator = estimator_of(queues(0.5, 0.6), "multilevel", prove=False)
    rough = errors_on_box(estimator, 60, 70, solver_tol=1e-3)
    assert distance(rough) > 1e-8
    assert distance(final_solve.on_same_set(estimator, rough)) < 1e-9


def test_an_exact_solve_is_not_repeated():
    estimator = estimator_of(queues(0.5, 0.6), "gth", prove=False)
    exact = errors_on_box(estimator, 60, 70)
    assert final_solve.on_same_set(estimator, exact) is exact


def test_a_draft_is_not_reported_however_loose_the_tolerance():
    estimator = estimator_of(birth_death(1, 2), "multilevel", tol=2e-4, prove=False)
    draft = errors_on_box(estimator, 4, solver_tol=1e-4, is_draft=True)
    assert final_solve.on_same_set(estimator, draft).stage is not draft.stage


def test_a_rare_measure_gets_its_digits_from_an_iterative_method():
    model = queues(0.5, 0.6, measures={"far": "a >= 60"})
    estimator = estimator_of(model, "multilevel", prove=False)
    final = final_solve.on_same_set(estimator, errors_on_box(estimator, 100, 70, solver_tol=1e-4))
    statistics = final.statistics
    i = statistics.names.index(("measures", "far"))
    assert statistics.value[i] == pytest.approx(0.5**60, rel=1e-6, abs=0)
    assert final.stage.errors(statistics.size, statistics.span)[i] < 1e-6 * 0.5**60


def test_an_oversized_set_is_pruned_within_the_tolerance():
    estimator = estimator_of(queues(0.5, 0.6))
    final = final_solve.on_pruned_set(estimator, errors_on_box(estimator, 100, 120))
    assert final.stage.states.size < 101 * 121 / 5
    assert distance(final) <= final.bound.distance <= 1e-8


def test_the_states_of_a_rare_measure_are_not_pruned():
    estimator = estimator_of(queues(0.5, 0.6, measures={"far": "a >= 60"}), prove=False)
    final = final_solve.on_pruned_set(estimator, errors_on_box(estimator, 130, 150))
    i = final.statistics.names.index(("measures", "far"))
    assert final.statistics.value[i] == pytest.approx(0.5**60, rel=1e-6, abs=0)


def test_more_cycles_bring_a_bound_down_to_the_tolerance():
    estimator = estimator_of(queues(0.5, 0.6), "multilevel")
    rough = errors_on_box(estimator, 60, 70, solver_tol=1e-4)
    tight = final_solve.tighten_bound(estimator, rough)
    assert distance(tight) <= tight.bound.distance <= 1e-8 < rough.bound.distance


def test_an_elimination_proves_what_cycles_cannot_behind_a_barrier():
    found = trial(28, ["slow_stretch"])
    assert (found.outcome, found.is_proved) == ("right", True)
