"""Coarse chains with less diffusion: what they keep, and what they gain."""

import numpy as np
import pytest
from support.chains import birth_death, independent, total_variation
from support.random_models import jackson, unreliable_links

import sparsenet as sn
from sparsenet.core.parallel import threads
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import StencilBalance
from sparsenet.solvers.stencil.conversion import Grid, as_stencil
from sparsenet.solvers.stencil.cycle import Cells, CoarseCells


def lumped(rates, halvings, x):
    """The flux between cells as a matrix, and the flux out of each: softened, and then not."""
    cells = Cells(StencilBalance(as_stencil(RowBlock.from_scipy(rates.T), None, 0)))
    chosen = np.zeros(len(cells.top.stencil.lines.shape) + 1, np.int64)
    chosen[halvings] = 1
    grid = CoarseCells(cells.top, chosen)
    for options, _ in Cells.strategies:
        grid.ratios(cells.top, cells.vector_of(x), options, 0)
        coarse = grid.stencil
        states = np.flatnonzero(grid.stencil.is_state)
        units = np.eye(len(coarse.zeros()))[states]
        yield np.array([coarse.inflow(u)[states] for u in units]), coarse.exit.table[states]


@pytest.mark.parametrize("halvings", [[0], [-1], [0, -1]])
@pytest.mark.parametrize("kind", [jackson, unreliable_links])
@pytest.mark.parametrize("seed", range(2))
def test_net_fluxes_stay_and_rates_stay_positive(kind, seed, halvings):
    rates = sn.generator(sn.from_dict(kind(seed, queues=2)), 20).matrix.tolil()
    rates.setdiag(0)
    x = np.random.default_rng(seed).uniform(0.1, 1, rates.shape[0])
    (soft, exit), (plain, _) = lumped(rates.tocsr(), halvings, x)
    np.testing.assert_allclose(soft - soft.T, plain - plain.T, atol=1e-14 * plain.max())
    np.testing.assert_allclose(soft.sum(axis=1), exit, rtol=1e-13)
    assert (0.099 * plain <= soft).all()
    assert (soft <= plain).all()


def test_a_symmetric_walk_is_the_same_walk_on_the_cells():
    """Steps twice as long at a quarter of the rate, from four times the mass."""
    rates, law = independent(birth_death(24, 1, 1), birth_death(32, 1, 1))
    (soft, _), _ = lumped(rates, [0, -1], np.ones(len(law)))
    expected, _ = independent(birth_death(12, 1, 1), birth_death(16, 1, 1))
    np.testing.assert_allclose(soft, expected.toarray(), rtol=1e-14)


def test_a_slow_diffusion_gains_about_a_digit_in_each_cycle():
    rates, law = independent(birth_death(300, 1, 1.02), birth_death(260, 1, 1.03))
    found = sn.stationary(rates, chain="continuous", tol=1e-10, prove=False)
    assert found.method == "stencil"
    assert found.attempts[0].iterations < 14
    assert total_variation(found.probability, law) < 1e-10


def test_a_wall_between_cells_is_corrected_too_much_and_still_solved():
    walk, law = birth_death(256, 1, 1.02)
    walk = walk.tolil()
    walk[127, 128] = 1e-6
    walk[128, 127] = 1.02e-6
    rates, law = independent((walk.tocsr(), law), birth_death(100, 1, 1.1))
    found = sn.stationary(rates, chain="continuous", tol=1e-10, prove=False)
    assert total_variation(found.probability, law) < 1e-10


@pytest.mark.parametrize("team", [2, 3])
def test_ranks_that_cut_through_the_bulk_leave_thin_cells(example, monkeypatch, team):
    """If those are softened as much as whole ones, the cycles swing. If the faces between ranks are
    left alone, each cut costs more than a cycle."""
    model = example("triangle")
    cycles = []
    for count in (1, team):
        monkeypatch.setattr(threads, "count_for", lambda comm, _, k=count: k // comm.size)
        (attempt,) = sn.stationary(model, max_queue=49, tol=1e-10, prove=False).attempts
        cycles.append(attempt.iterations)
    assert attempt.method == "stencil"
    assert cycles[1] < cycles[0] + team
    assert cycles[1] < 19


@pytest.mark.parametrize("team", [2, 3, 7])
@pytest.mark.parametrize("sizes", [(27, 40), (9, 7, 24), (5, 6, 3, 16)])
def test_the_solution_is_a_fixed_point_wherever_ranks_cut(monkeypatch, team, sizes):
    """So both sides of a face have taken the same flux from it."""
    monkeypatch.setattr(threads, "count_for", lambda comm, _: team // comm.size)
    rates, law = independent(*(birth_death(n, 1, 1.1) for n in sizes))
    rows = as_stencil(RowBlock.from_scipy(rates.T), Grid(np.arange(len(law)), sizes), 0)

    def cycled(part, own):
        cells = Cells(part)
        x = cells.vector_of(law[own])
        cells.cycle(x, Cells.strategies[0][0], None)
        return cells.states_of(x), len(cells.top.coarse.seam.block)

    found, faces = zip(*StencilBalance(rows).in_threads(cycled), strict=True)
    assert sum(faces)
    np.testing.assert_allclose(np.concatenate(found), law, rtol=1e-11)
