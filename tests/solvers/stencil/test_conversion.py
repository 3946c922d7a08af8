"""Stored matrices that are numbered through a box, at rest and in time."""

import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply
from scipy.stats import poisson
from support.chains import birth_death, independent, shuffled, total_variation

import sparsenet as sn
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.stencil import conversion


def grid(*sizes):
    return independent(*(birth_death(size, 1, 1.1 + k / 10) for k, size in enumerate(sizes)))


@pytest.mark.parametrize("shape", [(160, 150), (30, 32, 28), (64, 4, 96), (2, 100, 101)])
def test_the_shape_of_a_box_is_found(shape):
    rates, law = grid(*shape)
    assert conversion._guess_grid(RowBlock.from_scipy(rates)).shape == shape
    found = sn.stationary(rates, tol=1e-10)
    assert found.method == "stencil"
    assert total_variation(found.probability, law) <= found.accuracy.bound <= 1e-10


def test_a_wrong_shape_gives_the_same_matrix():
    inflow = RowBlock.from_scipy(grid(60, 48)[0])
    x = np.random.default_rng(0).random(2880)
    stencil = conversion.as_stencil(inflow, conversion.Grid(np.arange(2880), (5, 9, 64)), 0)
    np.testing.assert_allclose(stencil.multiply(x), inflow.multiply(x), rtol=1e-14)


def test_a_chain_with_no_order_goes_to_the_general_solver():
    assert sn.stationary(shuffled(grid(160, 150), 0)[0], prove=False).method == "multilevel"


@pytest.mark.parametrize("threads", [1, 2])
def test_a_matrix_in_time(threads):
    rates = grid(300, 280)[0]
    times = [0.0, 7.0, 9.0, 60.0]
    start = np.random.default_rng(0).dirichlet(np.ones(rates.shape[0]))
    found = sn.transient(rates, times, start=start, tol=1e-11, threads=threads)
    forward = RowBlock.from_scipy(rates).generator().T
    for time, at, x in zip(times, found.times, found.probability, strict=True):
        assert at.method == "stencil uniformization"
        assert total_variation(x, expm_multiply(time * forward, start)) < 1e-11


@pytest.mark.parametrize("measures", [{}, {"far": "a > 125"}])
def test_a_model_in_time(measures):
    """From empty, each queue is Poisson. A rare measure brings in a sink for what leaves."""
    model = sn.infinite_server(
        queues=list("ab"),
        arrivals=[{"rate": 80 if q == "a" else 400, "into": {q: 1}} for q in "ab"],
        flows=[{"from": q, "rate": 1} for q in "ab"],
        measures=measures,
    )
    found = sn.transient(model, 1.0, rtol=1e-6)
    means = np.array([80, 400]) * (1 - np.exp(-1))
    law = poisson.pmf(found.queue_lengths, means).prod(axis=1)
    assert found.times[0].method == "stencil uniformization"
    assert total_variation(found.probability[0], law) < 1e-8
    for value in found.times[0].measures.values():
        assert value == pytest.approx(poisson.sf(125, means[0]), rel=1e-6, abs=0)
