"""Random chains against mpmath: an answer is right, or it is refused."""

from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp
from support import exact
from support.chains import birth_death, independent

import sparsenet as sn
from sparsenet.solvers.linear.inverse import factorize

SEEDS = range(60)


@pytest.mark.parametrize("seed", SEEDS)
def test_long_run_and_its_proved_interval(seed):
    rates = exact.random_rates(seed)
    law = exact.long_run(rates, 0)
    reward = np.random.default_rng(seed).normal(size=len(rates))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        found = sn.stationary(rates, start=0, reward=reward, certify=True)
    assert found.probability == pytest.approx(law, rel=1e-12, abs=1e-60)
    assert found.reward_interval[0] - 4e-16 <= law @ reward <= found.reward_interval[1] + 4e-16


@pytest.mark.parametrize("seed", SEEDS)
def test_passage(seed):
    rates = exact.random_rates(seed)
    found = sn.passage(rates, len(rates) - 1, start=0)
    ours = found.probability, found.conditional_mean_time
    assert ours == pytest.approx(exact.passage(rates, 0, len(rates) - 1), 1e-12, 0, nan_ok=True)


@pytest.mark.parametrize("seed", SEEDS)
def test_gap(seed):
    rates = exact.random_rates(seed, 20 if seed % 2 else 3)
    found = sn.spectral_gap(rates)
    values = exact.eigenvalues(rates)
    assert abs(found.gap + values[0].real) <= found.accuracy + 4e-16 * found.gap
    assert found.eigenvalues == pytest.approx(values[: len(found.eigenvalues)], rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(10))
def test_absolute_gap(seed):
    matrix = exact.random_rates(seed, 2) + 1e-3
    matrix /= matrix.sum(axis=1, keepdims=True)
    second = np.sort(np.abs(np.linalg.eigvals(matrix)))[-2]
    assert sn.spectral_gap(matrix).absolute_gap == pytest.approx(1 - second, rel=1e-9)


def ring(size, rate=1.0):
    steps = sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size)
    return rate * sp.csr_array(steps), np.ones(size)


def test_the_slowest_eigenvalue_need_not_be_the_smallest():
    """Many real eigenvalues are nearer to 0 than the fast ring's, which decays least."""
    rates = independent(ring(200, 2.0), birth_death(12, 0.02, 0.02))[0]
    slowest = 2 * (np.exp(2j * np.pi / 200) - 1)
    assert sn.spectral_gap(rates, count=2).eigenvalues == pytest.approx(
        [slowest, slowest.conjugate()]
    )


@pytest.mark.parametrize("back", [0.0, 0.499])
def test_absolute_gap_of_a_long_odd_ring(back):
    size = 1001
    forward = 1 - back if back else 1 - 0.002
    matrix = (
        forward * ring(size)[0] + back * ring(size)[0].T + (1 - forward - back) * sp.eye_array(size)
    )
    roots = np.exp(2j * np.pi * np.arange(1, size) / size)
    moduli = np.abs(forward * roots + back / roots + 1 - forward - back)
    found = sn.spectral_gap(matrix, chain="discrete")
    assert found.absolute_gap == pytest.approx(1 - moduli.max(), rel=1e-6)


def test_gap_of_a_wide_chain():
    rates = independent(*(birth_death(n, 1, 2) for n in (30, 35, 40)))[0]
    assert sn.spectral_gap(rates).gap == pytest.approx(3 - 8**0.5 * np.cos(np.pi / 40), rel=1e-10)


@pytest.mark.parametrize("shape", [(2,), (150, 150)])
def test_a_very_rare_target(shape):
    """The walk along the first axis is a chain by itself."""
    rates = independent(birth_death(41, 1, 10), *(birth_death(n // 3 + 2, 1, 2) for n in shape))[0]
    target = np.arange(rates.shape[0]) >= rates.shape[0] // 41 * 40
    mean = sum((10 ** (k + 1) - 1) // 9 for k in range(40))
    assert sn.passage(rates, target, start=0).mean_time == pytest.approx(mean, rel=1e-8)


def test_poisson_and_the_asymptotic_variance():
    found = sn.poisson([[0, 2], [3, 0]], [1, 0])
    assert found.solution == pytest.approx([0.4 / 5, -0.6 / 5])
    assert found.variance == pytest.approx(2 * 2 * 3 / 5**3)
    steps = sn.asymptotic_variance([[0.7, 0.3], [0.1, 0.9]], [1, 0])
    assert steps == pytest.approx(0.25 * 0.75 * (2 - 0.4) / 0.4)
    rates = independent(birth_death(200, 1, 2), birth_death(200, 1, 3))[0]
    variance = sn.asymptotic_variance(rates, np.arange(40_000) // 200)
    assert variance == pytest.approx(2 * 0.5 * 1.5 / 0.5**4 / 2, rel=1e-7)  # M/M/1, by Whitt


def test_inputs_are_left_unchanged():
    matrix = sp.coo_array(([1, 2, 3, 0], ([1, 0, 1, 0], [0, 1, 0, 0])), dtype=np.int8)
    for given in (matrix, *map(matrix.asformat, ("csc", "lil", "dok", "dia", "bsr"))):
        before = given.copy()
        assert sn.stationary(given).probability == pytest.approx([2 / 3, 1 / 3])
        assert (given.nnz, given.dtype, (given != before).nnz) == (before.nnz, np.int8, 0)


@pytest.mark.parametrize(
    ("failure", "cause"), [(MemoryError(), "no memory"), (RuntimeError("singular"), "singular")]
)
def test_a_failed_factorization_says_why(monkeypatch, failure, cause):
    monkeypatch.setattr("scipy.sparse.linalg.splu", Mock(side_effect=failure))
    with pytest.raises(sn.ConvergenceError, match=rf"factorization failed \({cause}\)"):
        factorize(sp.eye_array(2))
