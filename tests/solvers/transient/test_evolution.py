"""Chains that rotate, and rare events in time."""

import math

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import poisson
from support.chains import birth_death, independent, ring, total_variation

import sparsenet as sn


def clock(phases, time, method):
    """The law is Poisson's, modulo the phases."""
    counts = np.arange(max(int(time - 12 * time**0.5), 0), int(time + 12 * time**0.5))
    weights = np.exp(np.cumsum(np.log(np.longdouble(time) / np.maximum(counts, 1))))
    law = np.bincount(counts % phases, (weights / weights.sum()).astype(float), phases)
    (found,) = sn.transient(ring(phases)[0], time, start=0, method=method, chain="continuous").times
    return total_variation(found.probability, law), found.accuracy.solver


@pytest.mark.parametrize(
    ("phases", "time", "method"),
    [(10, 1e3, "auto"), (2000, 3e5, "auto"), (300, 1e9, "auto"), (2000, 3e5, "krylov")],
)
def test_a_clock_keeps_its_phase(phases, time, method):
    true, reported = clock(phases, time, method)
    assert true <= reported <= 1e-8


def test_krylov_still_takes_a_stiff_chain():
    slow = birth_death(600, 1, 1.1)
    (found,) = sn.transient(independent(slow, birth_death(2, 1e6, 1e6))[0], 10, start=0).times
    law = np.kron(
        sp.linalg.expm_multiply(
            10 * (slow[0] - sp.diags_array(slow[0].sum(axis=1))).T, np.eye(600)[0]
        ),
        [0.5, 0.5],
    )
    assert found.method == "krylov"
    assert total_variation(found.probability, law) <= found.accuracy.solver <= 1e-8


def test_a_nearly_periodic_chain_after_many_steps():
    size = 20
    count = 10**9
    stay = 1e-9
    steps = (1 - stay) * ring(size)[0].toarray() + stay * np.eye(size)
    with mpmath.workdps(50):
        p = mpmath.mpf(steps[0, 1])
        q = mpmath.mpf(stay)
        roots = mpmath.unitroots(size)
        modes = [(z, ((p * z + q) / (p + q)) ** count) for z in roots]
        law = [float(sum(m * z**-k for z, m in modes).real / size) for k in range(size)]
    (found,) = sn.transient(steps, count, start=0).times
    assert total_variation(found.probability, law) <= found.accuracy.solver <= 1e-8


def test_rare_events_of_a_matrix_have_their_digits():
    births = sp.eye_array(200, k=1)
    given = {"start": 0, "chain": "continuous"}
    (found,) = sn.transient(births, 1, reward="state >= 35", **given).times
    assert found.reward == pytest.approx(poisson.sf(34, 1), rel=1e-6, abs=0)
    every = sn.transient(births, 1, rtol=1e-6, **given).probability[0]
    np.testing.assert_allclose(every[:120], poisson.pmf(range(120), 1), rtol=1e-6)
    (found,) = sn.transient([[0, 1], [0, 0]], 100, reward=[1, 0], **given).times
    assert found.reward == pytest.approx(math.exp(-100), rel=1e-6, abs=0)


def test_rare_events_of_a_model_have_their_digits():
    tables = {"arrivals": [{"rate": 1, "into": {"a": 1}}], "flows": [{"from": "a", "rate": 1}]}
    model = sn.infinite_server(queues=["a"], measures={"big": "a >= 35"}, **tables)
    for found in sn.transient(model, [1, 2], rtol=1e-8).times:
        exact = poisson.sf(34, -math.expm1(-found.time))
        assert found.measures["big"] == pytest.approx(exact, rel=1e-8, abs=0)
