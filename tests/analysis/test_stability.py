import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigs
from support.chains import birth_death, independent

import sparsenet as sn
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.polynomials import Basis


@pytest.mark.parametrize(
    ("name", "abscissae", "finite"),
    [
        ("retrial", [-1.0533616186867, -2.0763385623317], [True, True]),
        ("doubling", [-0.2, 0.4], [True, False]),
    ],
)
def test_abscissae(example, name, abscissae, finite):
    found = sn.stability(example(name))
    assert found.stable is True
    assert [order.abscissa for order in found.orders] == pytest.approx(abscissae, abs=1e-12)
    assert [order.finite for order in found.orders] == finite


@pytest.mark.parametrize(("burst", "finite"), [(1.2, False), (1, None)])
def test_an_abscissa_that_is_not_negative_proves_no_instability(example, burst, finite):
    found = sn.stability(example("doubling", burst=burst))
    assert found.stable is None
    assert found.orders[0].finite is finite


def test_a_block_that_nobody_reaches_does_not_count():
    model = sn.infinite_server(
        queues=["a", "b"],
        arrivals=[{"rate": 1, "into": {"a": 1}}],
        flows=[{"from": q, "rate": 1} for q in "ab"],
        switches=[{"rate": 5, "move": {"b": {"b": 2}}}],
    )
    assert sn.stability(model).stable is True
    assert sn.stability(model, start={"b": 1}).orders[0].infinite == ("b",)


def test_critical_values(example):
    found = sn.stability(example("doubling"), order=3, critical={"burst": (0.1, 2)}).critical
    expected = {3: 3 / 7, 2: 2 / 3, 1: 1, None: 1}
    assert {change.order: change.value for change in found} == pytest.approx(expected, abs=1e-12)
    (change,) = sn.stability(example("degraded-jackson"), critical="load=1:4.5").critical
    assert (change.value, change.below, change.above) == (pytest.approx(3), True, False)
    assert sn.stability(example("retrial"), critical="load=1:2").critical == ()


@pytest.mark.parametrize(
    ("rerouting", "arrival", "steered", "stable", "load"),
    [
        ("none", 0.9, False, True, 0.9),
        ("none", 1.1, False, False, 1.1),
        ("none", 1.1, True, False, 0.55),
        ("skipping", 1.1, True, True, 0.55),
        ("skipping", 2, False, False, 1),
    ],
)
def test_jackson_verdicts(rerouting, arrival, steered, stable, load):
    up = {"switch": {"down": 1}, "on_departure": {"a": {"down": 0.1}} if steered else {}}
    regimes = {"up": up, "down": {"speed": {"a": 0}, "switch": {"up": 1}}}
    queues = {"a": {"arrival": arrival, "service": 2}}
    found = sn.stability(sn.jackson(rerouting=rerouting, queues=queues, environment=regimes))
    assert (found.stable, found.loads) == (stable, {"a": pytest.approx(load)})


def test_a_lyapunov_function_decides_where_the_loads_do_not(example):
    found = sn.stability(example("reflection-tandem"))
    assert found.stable is True
    assert "Lyapunov" in found.reason


@pytest.mark.parametrize("seed", range(25))
def test_the_bracket_holds_the_eigenvalue_of_random_reducible_matrices(seed):
    rng, size = np.random.default_rng(seed), 1 + seed % 8
    matrix = 10 ** rng.uniform(-6, 2, (size, size)) * (rng.random((size, size)) < 0.35)
    np.fill_diagonal(matrix, rng.normal(size=size))
    found = sn.spectral_abscissa(matrix)
    with mpmath.workdps(60):
        exact = max(mpmath.re(x) for x in mpmath.eig(mpmath.matrix(matrix))[0])
    assert found.lower <= exact <= found.upper < found.lower + 1e-11


@pytest.mark.parametrize("size", [200, 3000])
def test_far_from_normal(size):
    found = sn.spectral_abscissa(birth_death(size, 1, 4)[0] - 5 * sp.eye_array(size))
    assert found.lower <= 4 * np.cos(np.pi / (size + 1)) - 5 <= found.upper < found.lower + 1e-8


def test_a_wide_matrix_and_many_blocks():
    cube = independent(*[birth_death(30, 1, 1.5)] * 3)[0]
    found = sn.spectral_abscissa(cube)
    assert found.lower <= 6 * 1.5**0.5 * np.cos(np.pi / 31) <= found.upper < found.lower + 1e-7
    blocks = np.random.default_rng(0).random((3000, 2, 2)) - 2 * np.eye(2)
    found = sn.spectral_abscissa(sp.block_diag(list(blocks)))
    assert found.abscissa == pytest.approx(np.linalg.eigvals(blocks).max(), abs=1e-13)


def test_a_negative_entry_is_named():
    with pytest.raises(sn.InputError, match=r"entry \(1, 0\) is -2"):
        sn.spectral_abscissa([[-1, 1], [-2, -1]])


def test_a_large_ring_agrees_with_arpack():
    model = sn.example("ring", nodes=11)
    (found,) = sn.stability(model, order=1, tol=1e-9).orders
    backward = affine.equations(model, SERIAL, Basis(11, 1)).backward
    matrix = backward.restrict(np.arange(backward.size) % 12 > 0).to_scipy()
    value = eigs(matrix, 1, which="LR", tol=1e-13, return_eigenvectors=False)[0].real
    assert found.method == "gauss-seidel"
    assert found.lower - 1e-12 <= value <= found.upper + 1e-12 <= found.lower + 2e-9
