import numpy as np
import pytest
import scipy.sparse as sp

import sparsenet as sn
from sparsenet import randomization as rz


def walk(seed, reversible, size=7):
    rng = np.random.default_rng(seed)
    weights = rng.random((size, size)) * (rng.random((size, size)) < 0.4) + np.roll(
        np.eye(size), 1, 1
    )
    weights = weights + weights.T * reversible
    return (
        weights / weights.sum(axis=1, keepdims=True),
        rng.uniform(0.05, 1, size),
        rng.normal(size=size),
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rule", rz.RULES)
def test_sparse_equals_dense_and_the_law_is_stationary(rule, seed):
    r, alpha, _ = walk(seed, seed % 2)
    alpha[3] *= rule == "reflection"
    dense, sparse = (getattr(rz, rule)(matrix, alpha) for matrix in (r, sp.csc_matrix(r)))
    np.testing.assert_allclose(sparse.toarray(), dense, atol=1e-14)
    law = rz.stationary_law(r, alpha, rule)
    np.testing.assert_allclose(law @ dense, law, atol=1e-14)


@pytest.mark.parametrize("seed", range(4))
def test_asymptotic_variance_is_the_sum_of_covariances(seed):
    r, _, f = walk(seed, False)
    law = np.linalg.matrix_power(r, 4096)[0]
    g = f - law @ f
    series = sum(law @ (g * (np.linalg.matrix_power(r, k) @ g)) for k in range(1, 600))
    assert rz.asymptotic_variance(r, f) == pytest.approx(law @ g**2 + 2 * series)


@pytest.mark.parametrize("seed", range(4))
def test_skipping_dominates(seed):
    found = rz.compare(*walk(seed, True))
    assert found.skipping_dominates
    assert found.skipping.asymptotic_variance < found.reflection.asymptotic_variance
    assert found.skipping.gap > found.reflection.gap


def test_skipping_can_have_the_smaller_absolute_gap():
    found = rz.compare((1 - np.eye(3)) / 2, [1, 0.5, 0.5])
    assert [found.skipping.gap, found.reflection.gap] == pytest.approx([1.2, 1])
    assert [found.skipping.absolute_gap, found.reflection.absolute_gap] == pytest.approx([2 / 3, 1])


def test_a_long_sparse_ring():
    size = 20_000
    step = sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size)
    found = rz.compare((step + step.T) / 2, np.ones(size))
    assert found.skipping.gap == pytest.approx(1 - np.cos(2 * np.pi / size), rel=1e-6)
    assert rz.skipping(step, np.arange(size) % 2).nnz == size


@pytest.mark.parametrize("rule", rz.RULES)
def test_importance_sampling_intervals_cover(rule):
    r, alpha, f = walk(0, True)
    exact = np.linalg.matrix_power(r, 4096)[0] @ f
    samples = [
        rz.importance_sampling(r, alpha, f, rule=rule, cycles=2000, seed=s) for s in range(200)
    ]
    assert 180 <= sum(s.interval[0] <= exact <= s.interval[1] for s in samples) <= 198


@pytest.mark.parametrize(
    ("r", "alpha", "cause"),
    [
        ([[0.9, 0.4], [0.1, 0.6]], [1, 1], "transpose"),
        ([[1, 0], [0, 1]], [1, 0], "refused for ever"),
        ([[0, 1], [1, 0]], [1, 2], "from 0 to 1"),
        ([[0, 1], [1, 0]], [1], "2 finite numbers"),
    ],
)
def test_refusals(r, alpha, cause):
    with pytest.raises(sn.InputError, match=cause):
        rz.skipping(r, alpha)
