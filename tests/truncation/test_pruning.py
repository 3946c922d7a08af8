"""Ranking and pruning, against a sort and against a sum over the transitions."""

import numpy as np
import pytest
from support.truncations import errors_on_box, estimator_of, lengths_of, queues

from sparsenet.queries.long_run.truncated import pruning
from sparsenet.sources.model import state_space
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.ranking import likeliest

COMM = state_space(queues(0.5)).comm


@pytest.mark.parametrize("mass", [0.3, 1e-6, 1e-40])
def test_the_likeliest_states_are_those_that_a_sort_gives(mass):
    x = np.exp(-np.random.default_rng(0).uniform(0, 120, 50_000))
    x /= x.sum()
    keep = likeliest(COMM, x, mass)
    assert x[~keep].sum() < mass
    assert x[~keep].max() < x[keep].min()
    fewest = (np.cumsum(np.sort(x)) >= mass).sum()
    assert fewest <= keep.sum() < fewest + 200  # a bin holds about 70


def flux_costs(stage, budget):
    exits = stage.chain.exits
    x = stage.probability
    outside = exits.rate * x[exits.source]
    return Costs(stage.states, x * stage.balance.exit, exits.lengths, outside, budget)


@pytest.mark.parametrize("budget", [1e-3, 1e-7, 1e-11])
def test_the_flux_out_of_the_costliest_states_just_meets_the_budget(budget):
    stage = errors_on_box(estimator_of(queues(0.5, 0.3), prove=False), 60, 60).stage
    kept = set(
        map(tuple, lengths_of(stage.states)[pruning.costliest(stage, flux_costs(stage, budget))])
    )
    flux = 0.0
    for a, b in kept:
        steps = {(a + 1, b): 0.5, (a, b + 1): 0.3, (max(a - 1, 0), b): 1, (a, max(b - 1, 0)): 1}
        flux += 0.35 * 0.5**a * 0.3**b * sum(rate for to, rate in steps.items() if to not in kept)
    assert budget / 4 < flux < budget


def test_more_states_are_kept_if_they_are_affordable():
    stage = errors_on_box(estimator_of(queues(0.5, 0.3), prove=False), 60, 60).stage
    assert 950 < pruning.costliest(stage, flux_costs(stage, 1e-3), 1000).sum() <= 1000
