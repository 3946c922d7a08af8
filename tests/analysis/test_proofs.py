"""What `stationary` proves of a matrix."""

import numpy as np
import pytest
import scipy.io
from support.chains import (
    birth_death,
    circulation,
    double_well,
    independent,
    total_variation,
)
from support.commands import answer, refusal

import sparsenet as sn
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.stationary.proof import Certificate

CUBE = independent(*[birth_death(30, 1, 1.5)] * 3)


@pytest.mark.parametrize("chain", [CUBE, circulation(800, 0), double_well(30, 8)])
def test_the_bound_holds_for_any_vector(chain):
    rates, law = chain
    certificate = Certificate.of(Balance.of(RowBlock.from_scipy(rates)), law)
    noise, half = np.random.default_rng(0).random(len(law)), np.arange(len(law)) < len(law) / 2
    for size in (1e-11, 1e-6, 1.0):
        for shape in (law * noise, law * half, noise / len(law), law * (law == law.max())):
            x = law + size * shape
            x /= x.sum()
            assert total_variation(x, law) <= certificate.proof(x).bound
    assert certificate.proof(law).bound < 1e-9


@pytest.mark.parametrize(
    ("chain", "method"), [(CUBE, "hitting times"), (double_well(150, 220), "elimination")]
)
def test_a_matrix_is_proved_by_default(chain, method):
    rates, law = chain
    reward = np.cos(np.arange(len(law)))
    found = sn.stationary(rates, reward=reward)
    low, high = found.intervals["measures"]["reward"]
    assert total_variation(found.probability, law) <= found.accuracy.bound <= 1e-8
    assert (found.proof.method, found.proof.reason) == (method, None)
    assert low <= law @ reward <= high < low + 1e-7


def test_several_closed_classes_are_proved_from_their_start():
    steps = [[1, 0, 0], [0.125, 0.5, 0.375], [0, 0, 1]]
    found = sn.stationary(steps, start=1, reward=[0, 0, 1], certify=True)
    assert total_variation(found.probability, [0.25, 0, 0.75]) <= found.accuracy.bound < 1e-12
    assert (
        0.75 - 1e-12 < found.reward_interval[0] <= 0.75 <= found.reward_interval[1] < 0.75 + 1e-12
    )


def test_a_rare_reward_has_its_digits():
    rates, law = CUBE
    found = sn.stationary(rates, reward=np.arange(len(law)) == len(law) - 1, rtol=1e-6)
    assert found.reward == pytest.approx(law[-1], rel=1e-6, abs=0)


def test_certify_is_narrow_or_says_why():
    rates, law = double_well(100, 60)
    left = np.arange(len(law)) < len(law) // 2
    low, high = sn.stationary(rates, reward=left, certify=True).reward_interval
    assert low <= law @ left <= high < low + 1e-8
    with pytest.warns(sn.SparsenetWarning, match="interval is wide.*prove=False"):
        sn.stationary(rates, reward=left, certify=True, prove=False, method="multilevel")


def test_the_flags(tmp_path):
    scipy.io.mmwrite(path := tmp_path / "q.mtx", CUBE[0])
    proved, skipped = (answer("solve", path, flag) for flag in ("--prove", "--no-prove"))
    assert proved["accuracy"]["bound"] <= 1e-8
    assert proved["proof"] == {"method": "hitting times", "reason": None}
    assert skipped["accuracy"]["bound"] is None
    assert "--no-prove" in skipped["proof"]["reason"]
    assert "best bound" in refusal("solve", path, "--prove", "--tol", "1e-14", status=3)
