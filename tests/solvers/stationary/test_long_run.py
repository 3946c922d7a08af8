"""The long-run law of reducible chains."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.chains import birth_death

import sparsenet as sn
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.stationary.long_run import Classified, long_run


def solve(rates, start):
    return long_run(Classified.of(RowBlock.from_scipy(rates)), 1e-11, "auto", start).probability


def test_gamblers_ruin():
    rates = sp.csr_array(sp.diags_array(np.r_[0, np.ones(199), 0]) @ birth_death(201, 1, 1)[0])
    rates.eliminate_zeros()
    np.testing.assert_allclose(solve(rates, 37)[[0, 200]], [163 / 200, 37 / 200], rtol=1e-11)
    with pytest.raises(sn.InputError, match="2 closed classes"):
        solve(rates, None)


@pytest.mark.parametrize("seed", range(20))
def test_random_reducible_chains_agree_with_matrix_powers(seed):
    rng = np.random.default_rng(seed)
    rates = rng.random((14, 14)) * (rng.random((14, 14)) < 0.12) * (1 - np.eye(14))
    limit = np.eye(14) + (rates - np.diag(rates.sum(axis=1))) / 20
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(solve(sp.csr_array(rates), 3), limit[3], atol=1e-11)
