"""Sparse GTH, against fractions and closed forms."""

import sys
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from support.chains import birth_death, circulation, independent, ring, shuffled, two_wells

import sparsenet as sn
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import elimination


def stiff_rates(seed, size=24):
    rng = np.random.default_rng(seed)
    links = ring(size)[0].toarray() + (rng.random((size, size)) < 0.15) > 0
    np.fill_diagonal(links, False)
    return links * 10 ** rng.uniform(-40, 0, (size, size))


def exact_law(rates):
    """Gaussian elimination in fractions, with the first state held at 1."""
    rows = np.vectorize(Fraction, otypes=[object])(rates)
    system = (rows - np.diag(rows.sum(axis=1))).T[1:]
    for k, row in enumerate(system):
        row /= row[k + 1]
        others = np.arange(len(system)) != k
        system[others] -= np.outer(system[others, k + 1], row)
    weights = np.append(Fraction(1), -system[:, 0])
    return weights / weights.sum()


@pytest.mark.parametrize("seed", range(3))
def test_every_entry_is_within_the_proved_relative_error(seed):
    rates = stiff_rates(seed, 14)
    found = elimination.stationary(RowBlock.from_scipy(sp.csr_array(rates)), 1e9)
    pairs = zip(found.probability, exact_law(rates), strict=True)
    assert max(abs(Fraction(x) / exact - 1) for x, exact in pairs) <= found.proof.relative < 1e-11


@pytest.mark.parametrize("has_metis", [True, False])
@pytest.mark.parametrize(
    "chain",
    [
        circulation(600, 0),
        shuffled(independent(two_wells(201, 1e9), ring(7), birth_death(6, 1, 2)), 0),
    ],
)
def test_barriers_past_the_range_of_a_double(monkeypatch, chain, has_metis):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    found = elimination.stationary(RowBlock.from_scipy(chain[0]), 1e10)
    np.testing.assert_allclose(found.probability, chain[1], rtol=1e-11, atol=1e-280)


@pytest.mark.parametrize("left", [False, True])
def test_solves_with_a_sub_generator(left):
    rates = stiff_rates(3)
    outflow = 1e-30 * (np.arange(len(rates)) == 5)
    b = np.arange(1.0, len(rates) + 1)
    with mpmath.workdps(300):
        totals = [mpmath.fsum([*row, out]) for row, out in zip(rates, outflow, strict=True)]
        matrix = mpmath.diag(totals) - mpmath.matrix(rates.tolist())
        exact = np.array(
            mpmath.lu_solve(matrix.T if left else matrix, b.tolist()).T.tolist()[0], float
        )
    factors = elimination.Elimination(RowBlock.from_scipy(sp.csr_array(rates)), outflow, 1e9)
    np.testing.assert_allclose(factors.solve(b, left=left), exact, rtol=1e-13)


def test_what_is_over_the_budget_is_not_begun():
    cube = independent(*[birth_death(20, 1, 2)] * 3)[0]
    with pytest.raises(sn.ConvergenceError, match="too long"):
        elimination.stationary(RowBlock.from_scipy(cube), 1e6)
