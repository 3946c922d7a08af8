"""Chains whose rare states decide the answer: distributions, gaps and passage."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from support.chains import (
    birth_death,
    double_well,
    independent,
    ring,
    shuffled,
    total_variation,
    two_wells,
)

import sparsenet as sn


@pytest.mark.parametrize("prove", [None, False])
def test_two_wells_on_a_grid(prove):
    rates, law = double_well(150, 220)
    assert law[: len(law) // 2].sum() == pytest.approx(0.7308903, abs=1e-7)
    for matrix, exact in ((rates, law), shuffled((rates, law), 0)):
        found = sn.stationary(matrix, prove=prove)
        assert total_variation(found.probability, exact) <= found.accuracy.solver <= 1e-8


def test_wells_in_threads():
    rates, law = double_well(290, 60)
    found = sn.stationary(rates, threads=2, prove=False)
    assert total_variation(found.probability, law) <= found.accuracy.solver <= 1e-8


@pytest.mark.parametrize("weakest", [1e-12, 1e-200])
def test_a_ring_of_clusters(weakest):
    """Each cluster's mass is inverse to the rate of its one way out."""
    count = 30
    (block, own) = independent(*[birth_death(30, 1, 1.1)] * 2)
    exits = weakest * 10 ** np.random.default_rng(0).uniform(0, 3, count)
    gate = sp.coo_array(([1.0], ([0], [0])), block.shape)
    rates = sp.kron(sp.eye_array(count), block) + sp.kron(ring(count)[0] * exits[:, None], gate)
    law = np.kron(weakest / exits, own)
    assert total_variation(sn.stationary(rates).probability, law / law.sum()) < 1e-8


@pytest.mark.parametrize("others", [[], [birth_death(10, 1, 2)], [ring(7)]])
def test_a_gap_far_below_the_rates(others):
    """Independent fast chains leave the gap of the wells, which is from mpmath at 120 digits."""
    found = sn.spectral_gap(independent(two_wells(151, 3), *others)[0])
    assert found.gap == pytest.approx(2.192020607e-36, rel=1e-6, abs=0)


def test_a_periodic_chain_never_relaxes_and_says_why():
    with pytest.warns(sn.SparsenetWarning, match="period 3"):
        found = sn.spectral_gap(ring(3)[0], chain="discrete")
    assert (found.period, found.relaxation_time) == (3, math.inf)


def test_a_well_behind_a_barrier_counts_in_a_passage_time():
    up = np.repeat([1.0, 3.0], [900, 1100])
    found = sn.passage(birth_death(2001, up, 4 - up)[0], 0, start=1)
    ratios = np.cumprod(np.longdouble(up) / (4 - up))  # Kac's formula
    assert found.mean_time == pytest.approx(float(ratios.sum()), rel=1e-8)


def test_a_passage_is_blind_to_an_unstable_queue_beside_it():
    queues = {"a": {"arrival": 1, "service": 2}, "b": {"arrival": 2, "service": 1}}
    found = sn.passage(sn.jackson(queues=queues), "a >= 91")
    assert (found.probability, found.mean_time) == (1, pytest.approx(2.0**92 - 93, rel=1e-8))


def test_a_variance_across_a_high_barrier_has_its_digits():
    variance = sn.asymptotic_variance(two_wells(151, 3)[0], np.arange(151) < 75)
    assert variance == pytest.approx(0.5 / 2.192020607e-36, rel=1e-6)
