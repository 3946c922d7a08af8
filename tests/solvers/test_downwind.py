"""Sweeps along a one-way flow, against exact moments and elimination."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.chains import total_variation

import sparsenet as sn
from sparsenet.core.parallel import threads
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.multilevel.downwind import Downwind


@pytest.mark.parametrize(("failure", "repair"), [(1e-4, 2), (0.01, 0.01), (0.1, 2), (1, 2)])
def test_a_retrial_queue_has_its_exact_means(example, failure, repair):
    model = example("big-retrial", load=110, failure=failure, repair=repair)
    found = sn.stationary(model, max_queue=210, tol=1e-11, prove=False)
    exact = sn.moments(model)
    assert [attempt.method for attempt in found.attempts] == ["gauss-seidel"]
    assert found.attempts[0].iterations < 20
    for queue in model.queues:
        assert found.mean(queue) == pytest.approx(exact.mean(queue), rel=1e-8, abs=0)


def test_a_shaped_set_in_threads(example):
    model = example("big-retrial", load=330)
    found = sn.stationary(model, threads=2, prove=True)
    assert found.method == "gauss-seidel"
    assert found.accuracy.bound <= 1e-8
    assert found.mean("pool") == pytest.approx(sn.moments(model).mean("pool"), rel=1e-6)


def test_frequent_jumps_go_on_to_the_general_solver(example):
    model = example("big-retrial", load=110, failure=30, repair=100)
    found = sn.stationary(model, max_queue=210, tol=1e-10, prove=False)
    assert found.method == "multilevel"
    assert found.mean("pool") == pytest.approx(sn.moments(model).mean("pool"), rel=1e-7)


def test_the_solution_is_a_fixed_point_even_where_a_line_has_longer_steps(example):
    rates = sn.generator(example("big-retrial", load=30), 70).matrix.tolil()
    rates.setdiag(0)
    rates[200 * 2, 200 * 2 + 3 * 71] = rates[200 * 2 + 3 * 71, 200 * 2] = 7.0
    law = sn.stationary(rates.tocsr(), chain="continuous", method="gth").probability
    sweeps = Downwind.of(RowBlock.from_scipy(rates.T.tocsr()))
    assert sweeps.skipping_entries == 2
    x = sweeps.vector_of(law)
    sweeps.cycle(x, None, None)
    np.testing.assert_allclose(sweeps.states_of(x), law, rtol=1e-11)


def test_it_declines_a_chain_with_no_jumps_or_with_a_way_back(example):
    for name, cap in (("heavy-tandem", 60), ("retrial-network", 9)):
        rates = sn.generator(example(name), cap).matrix.tolil()
        rates.setdiag(0)
        assert Downwind.of(RowBlock.from_scipy(rates.T.tocsr())) is None


def on_ranks(count, rates, work):
    def on(comm):
        own = slice(*comm.share(rates.shape[0]))
        return work(Downwind.of(RowBlock.from_scipy(rates.T.tocsr()[own], comm)), own)

    return threads.run(count, on)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_in_turn_keep_the_solution_and_need_no_more_sweeps(example, ranks):
    rates = sn.generator(example("big-retrial", load=70), 140).matrix.tolil()
    rates.setdiag(0)
    law = sn.stationary(rates.tocsr(), chain="continuous", method="gth").probability

    def swept(sweeps, own):
        x = sweeps.vector_of(np.ones(len(law))[own])
        for _ in range(12):
            sweeps.cycle(x, None, None)
        return sweeps.states_of(x), sweeps.owned

    found, shares = zip(*on_ranks(ranks, rates, swept), strict=True)
    x = np.concatenate(found)
    assert total_variation(x / x.sum(), law) < 1e-10
    assert max(shares) < 1.1 * len(law) / ranks


def test_ranks_do_not_gather_a_chain_whose_lines_are_single_states():
    size = 4000
    rates = sp.diags_array([np.full(size - 1, 50.0)], offsets=[1]).tolil()
    rates[1:, 0] = 0.1
    assert on_ranks(1, rates, lambda sweeps, _: bool(sweeps)) == [True]
    assert on_ranks(2, rates, lambda sweeps, _: bool(sweeps)) == [False, False]
