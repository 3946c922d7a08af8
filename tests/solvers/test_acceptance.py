"""The acceptance test alone, on answers whose error is known."""

import numpy as np
import pytest
from campaigns.families import FAMILIES
from support.chains import birth_death, double_well, independent, shuffled, total_variation

import sparsenet as sn
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import acceptance
from sparsenet.solvers.balance import Balance, Iterate
from sparsenet.solvers.elimination import Elimination
from sparsenet.solvers.stationary import iterative


def error(rates, x):
    return acceptance.examine(Balance.of(RowBlock.from_scipy(rates)), x / x.sum()).error


def test_the_true_law_passes():
    for chain in (double_well(60, 100), independent(*[birth_death(20, 1, 2)] * 3)):
        assert error(*chain) < 1e-12
        assert error(*shuffled(chain, 0)) < 1e-12


@pytest.mark.parametrize("factor", [1e-170, 1e-90, 1e-47, 1e-20, 1e-5, 0.5, 1 + 1e-6])
@pytest.mark.parametrize(("side", "barrier"), [(60, 100), (150, 30), (150, 220)])
def test_a_well_with_the_wrong_mass_fails(side, barrier, factor):
    """Even if it has less than flows into it in one step, or is whole before the other is."""
    for factors in ([factor, 1], [1, factor]):
        rates, law = double_well(side, barrier)
        x = law * np.repeat(factors, len(law) // 2)
        assert np.abs(x @ rates - x * rates.sum(axis=1)).sum() < 1e-12
        true = total_variation(x / x.sum(), law)
        assert min(error(rates, x), error(*shuffled((rates, x), 0))) >= true / 3


@pytest.mark.parametrize("family", ["wells-2d", "whirling-wells", "one-way-torus", "barbell"])
def test_an_error_along_the_slowest_modes_is_seen(family):
    """Inverse iteration turns noise into the error that leaves the least residual."""
    rng = np.random.default_rng(1)
    chain = FAMILIES[family](rng, 2000)
    while np.ptp(chain.energy) > 400:
        chain = FAMILIES[family](rng, 2000)
    law = chain.law
    rates = RowBlock.from_scipy(chain.rates)
    free = np.arange(len(law)) != law.argmax()
    inverse = Elimination(rates.restrict(free), rates.multiply(1.0 * ~free)[free], 1e11)
    mode = law * rng.normal(size=len(law))
    for _ in range(3):
        mode -= law * mode.sum()
        x = law + mode * 1e-6 / np.abs(mode / law).max()
        assert error(chain.rates, x) >= total_variation(x, law) / 3
        mode[free] = inverse.solve(mode[free] / np.abs(mode).max(), left=True)
        mode[~free] = 0


def test_a_method_cannot_vouch_for_itself():
    rates, law = double_well(60, 100)
    wrong = law * np.repeat([0.5, 1], len(law) // 2)
    told = []

    def overconfident(*_):
        told.append((yield Iterate(wrong / wrong.sum(), 1e-15, 1)))
        raise sn.ConvergenceError("no more to offer")

    with pytest.raises(sn.ConvergenceError, match="no more"):
        iterative.accepted(overconfident, Balance.of(RowBlock.from_scipy(rates)), 1e-8, None, None)
    assert told[0] > 0.05
