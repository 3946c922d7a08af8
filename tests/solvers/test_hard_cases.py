"""Small inputs on which other software fails, and each one's kind at a large size."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from support.chains import birth_death, independent, ruin, shuffled, total_variation

import sparsenet as sn

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")


@pytest.fixture(params=["scipy", pytest.param("petsc", marks=pytest.mark.petsc)])
def engine(request):
    return request.param


def near(expected, rel=1e-12):
    return pytest.approx(expected, rel=rel, abs=0)


def test_several_closed_classes(engine):
    matrix = [[1, 0, 0], [0.1, 0.6, 0.3], [0, 0, 1]]
    found = sn.stationary(matrix, start=1, engine=engine)
    assert found.probability == near([0.25, 0, 0.75])
    assert [(c.first, c.probability) for c in found.classes] == [(2, near(0.75)), (0, near(0.25))]
    with pytest.raises(sn.InputError, match="2 closed classes"):
        sn.stationary(matrix, engine=engine)


def test_a_hundred_thousand_absorbing_states(engine):
    size = 100_000
    ladder = sp.eye_array(size, k=1) * 9999.0
    rates = sp.block_array([[ladder, sp.eye_array(size)], [None, sp.csr_array((size, size))]])
    found = sn.stationary(rates, start=0, engine=engine)
    law = 0.9999 ** np.arange(size) * np.append(np.full(size - 1, 1e-4), 1)
    assert (found.closed_classes, found.transient_states) == (size, size)
    assert found.probability[size:] == near(law, 1e-9)


def test_many_small_classes():
    count = 50_000
    pairs = sp.kron(sp.eye_array(count), [[0, 1], [3, 0]])
    rates = sp.block_array([[pairs, None], [np.ones((1, 2 * count)), sp.csr_array((1, 1))]])
    found = sn.stationary(rates, start=2 * count)
    assert found.probability[:-1] == near(np.tile([0.75, 0.25], count) / count, 1e-10)
    assert sn.spectral_gap(rates).gap == near(4)


def test_a_wide_field_of_transient_states(engine):
    """One walk is absorbed at its ends, whatever the other does."""
    rates = independent((ruin(300), np.ones(301)), birth_death(300, 1, 1.01))[0]
    found = sn.stationary(rates, start=100 * 300, engine=engine)
    assert [c.probability for c in found.classes] == near([2 / 3, 1 / 3], 1e-8)


def test_periodic(engine):
    found = sn.stationary([[0, 1, 0], [0.25, 0, 0.75], [0, 1, 0]], engine=engine)
    assert found.probability == near([1 / 8, 1 / 2, 3 / 8])
    assert "period 2" in found.warnings[0]
    ring = sp.eye_array(100_000, k=1) + sp.eye_array(100_000, k=-99_999)
    assert sn.stationary(ring, engine=engine).period == 100_000


def test_transposed(engine):
    matrix = [[0.9, 0.4], [0.1, 0.6]]
    with pytest.raises(sn.InputError, match=r"columns sum to 1.*transpose=True"):
        sn.stationary(matrix, engine=engine)
    assert sn.stationary(matrix, transpose=True, engine=engine).probability == near([0.8, 0.2])


def test_rounded_rows(engine):
    shifts = np.array([np.roll([0.7, 0.2, 0.1], k) for k in range(3)], np.float32)
    for matrix in (shifts, np.full((3, 3), 0.333)):
        assert sn.stationary(matrix, engine=engine).probability == near([1 / 3] * 3)
    shifts[1] = 0.7, 0.2, 0.05
    with pytest.raises(sn.InputError, match=r"row 1 sums to 0\.95"):
        sn.stationary(shifts, engine=engine)


def test_stored_zeros(engine):
    identity = sp.csr_array(([1.0, 0, 0, 1], [0, 1, 0, 1], [0, 2, 4]))
    assert sn.stationary(identity, start=1, engine=engine).closed_classes == 2
    assert identity.nnz == 4


def test_self_loops_among_rates(tmp_path, engine):
    (tmp_path / "x.tra").write_text("2 2\n0 1 1e-4\n1 1 1\n")
    found = sn.transient(sn.load(tmp_path / "x.tra"), 1e4, engine=engine)
    assert found.probability[0, 1] == near(1 - 1 / math.e, 1e-8)


@pytest.mark.parametrize("side", [(2, 1), (100_000, 1), (316, 316)])
def test_nearly_decomposable(side, engine):
    block = independent(*(birth_death(n, 1, 1) for n in side if n > 1))[0]
    size = block.shape[0]
    link = sp.coo_array(([1e-17, 3e-17], ([size - 1, size], [size, size - 1])), (2 * size,) * 2)
    found = sn.stationary(sp.block_diag([block, block]) + link, engine=engine)
    assert total_variation(found.probability, np.repeat([0.75, 0.25], size) / size) < 1e-8


@pytest.mark.parametrize("case", [(40, 1, 10), (320, 1, 10), (5000, 10, 1)])
def test_tiny_tails(case, engine):
    rates, law = birth_death(*case)
    found = sn.stationary(rates, engine=engine).probability
    assert found == pytest.approx(law, rel=1e-10, abs=1e-305)


@pytest.mark.parametrize("size", [200, 1_000_000])
def test_small_residual_large_error(size, engine):
    rates = ruin(size)
    start = 37 * size // 200
    assert sn.stationary(rates, start=start, engine=engine).probability[-1] == near(0.185, 1e-9)
    top = sn.passage(rates, size, start=start, engine=engine)
    assert (top.probability, top.mean_time) == (near(0.185, 1e-9), math.inf)
    assert top.conditional_mean_time == near((size**2 - start**2) / 6, 1e-9)


def test_too_small_for_arpack(engine):
    matrix = sp.csr_array([[0.7, 0.3], [0.1, 0.9]])
    assert sn.stationary(matrix, engine=engine).probability == near([0.25, 0.75])
    assert sn.spectral_gap(matrix, engine=engine).gap == near(0.4)
    assert sn.stationary([[1]], engine=engine).probability == [1]
    assert sn.spectral_gap([[0]], engine=engine).to_dict()["gap"] is None


@pytest.mark.parametrize("size", [200, 2000, 50_000])
def test_far_from_normal(size, engine):
    found = sn.spectral_gap(shuffled(birth_death(size, 1, 4), 0)[0], count=3, engine=engine)
    exact = 4 * np.cos(np.arange(1, 4) * math.pi / size) - 5
    assert found.eigenvalues == near(exact, 1e-10)
    assert abs(found.gap + exact[0]) <= found.accuracy + 1e-15


def test_shift_at_the_zero_eigenvalue(engine):
    for size in (5, 100_000):
        gap = sn.spectral_gap(birth_death(size, 1, 1)[0], engine=engine).gap
        assert gap == near(4 * math.sin(math.pi / size / 2) ** 2, 1e-10)


def test_late_and_extreme_times(engine):
    found = sn.transient([[0, 2], [3, 0]], [0, 1, 100, 101, 300, 1e9], start=0, engine=engine)
    assert found.probability[:, 0] == near([1, 0.6026951787996342, *[0.6] * 4], 1e-8)


def test_a_tolerance_out_of_reach():
    with pytest.raises(sn.InputError, match="at least 1e-14"):
        sn.stationary([[0, 2], [3, 0]], tol=1e-25)


def test_fill_in():
    rates, law = independent(*[birth_death(100, 1, 2)] * 3)
    found = sn.stationary(rates)
    assert not {"lu", "gth"} & {attempt.method for attempt in found.attempts}
    assert total_variation(found.probability, law) < 1e-8
