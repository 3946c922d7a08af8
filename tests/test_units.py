"""No result or verdict depends on the unit of time."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from campaigns.units import in_unit

import sparsenet as sn

pytestmark = pytest.mark.parametrize("unit", [1e-12, 1e12])
EXAMPLES = Path(__file__).parent.parent / "examples"
# One of each kind, and a PRISM file.
SOLVED = [
    *("custom-rerouting.toml", "call-centre.toml", "modulated-queue.toml", "repair-shop.toml"),
    *("modulated-types.toml", "replicas.sm"),
]
AFFINE = [
    *("common-inputs.toml", "doubling.toml", "phase-type-links.toml", "rerouting-triangle.toml"),
    *("retrial-network.toml", "storage.toml", "modulated-types.toml"),
]


def both(name, unit):
    model = sn.load(EXAMPLES / name)
    return model, sn.from_dict(in_unit(dict(model.document), unit))


def means(result):
    return {name: queue.mean for name, queue in result.queues.items()}


def per(unit, rates):
    return {name: rate / unit for name, rate in rates.items()}


@pytest.mark.parametrize("name", SOLVED)
def test_the_law_its_states_and_its_proof(name, unit):
    usual, scaled = (sn.stationary(model, tol=1e-6, threads=1) for model in both(name, unit))
    assert scaled.states == usual.states
    assert scaled.probability == pytest.approx(usual.probability, abs=1e-8)
    assert per(unit, scaled.rates) == pytest.approx(usual.rates, rel=1e-7)
    assert scaled.proof == usual.proof
    assert scaled.accuracy.bound == pytest.approx(usual.accuracy.bound, rel=0.1)


@pytest.mark.filterwarnings("ignore:measures that are not linear")
@pytest.mark.parametrize("name", AFFINE)
def test_stability_and_moments(name, unit):
    usual, scaled = both(name, unit)
    verdict, other = map(sn.stability, (usual, scaled))
    assert other.stable == verdict.stable
    for order, own in zip(verdict.orders, other.orders, strict=True):
        assert own.finite == order.finite
        assert own.abscissa / unit == pytest.approx(order.abscissa, rel=1e-8)
    assert means(sn.moments(scaled)) == pytest.approx(means(sn.moments(usual)), rel=1e-10)


def test_the_limit_and_the_product_form(unit):
    usual, scaled = map(sn.limit, both("modulated-queue.toml", unit))
    assert scaled.covariance == pytest.approx(usual.covariance, rel=1e-10)
    usual, scaled = map(sn.product_form, both("degraded-jackson.toml", unit))
    assert means(scaled) == pytest.approx(means(usual), rel=1e-10)


@pytest.mark.parametrize("name", ["reflection-reversible.toml", "reflection-tandem.toml"])
def test_validation(name, unit):
    usual, scaled = (sn.validate(model, tol=1e-6, threads=1) for model in both(name, unit))
    verdicts = [[(c.name, c.holds, c.predicted) for c in one.checks] for one in (usual, scaled)]
    assert verdicts[0] == verdicts[1]


def test_the_same_seed_gives_the_same_paths(unit):
    usual, scaled = both("repair-shop.toml", unit)
    paths = sn.simulate(usual, [1, 5], runs=20, seed=1).paths
    assert (sn.simulate(scaled, [1 / unit, 5 / unit], runs=20, seed=1).paths == paths).all()


def test_an_export_has_the_same_states_and_the_scaled_rates(unit, tmp_path):
    for name, model in zip("ab", both("repair-shop.toml", unit), strict=True):
        sn.export(model, tmp_path / f"{name}.mtx")
    usual, scaled = (scipy.io.mmread(tmp_path / f"{name}.mtx") for name in "ab")
    assert np.array_equal(scaled.coords, usual.coords)
    assert scaled.data / unit == pytest.approx(usual.data, rel=1e-14)


@pytest.mark.parametrize("method", ["gth", "multilevel", "stencil", "bicgstab", "lu"])
def test_each_method_on_a_matrix(method, unit):
    side = np.ones(39)
    line = sp.diags_array([0.8 * side, side], offsets=[1, -1])
    law = np.kron(*[0.8 ** np.arange(40)] * 2)
    found = sn.stationary(unit * sp.kronsum(line, line), method=method, threads=1)
    assert np.abs(found.probability - law / law.sum()).sum() / 2 <= found.accuracy.bound <= 1e-8


def test_a_generator_is_read_as_one_and_a_bad_row_is_caught(unit):
    assert sn.stationary(unit * np.array([[-1, 1], [3, -3]])).probability[0] == pytest.approx(0.75)
    with pytest.raises(sn.InputError, match="row 1 sums to"):
        sn.stationary(unit * np.array([[-1, 1], [3, -3.1]]))


def test_the_abscissa_of_a_matrix_has_its_digits(unit):
    matrix = sp.diags_array([0.5, -2.0, 1.0], offsets=[1, 0, -1], shape=(50, 50))
    exact = -2 + 2 * 0.5**0.5 * np.cos(np.pi / 51)
    found = sn.spectral_abscissa(unit * matrix)
    assert found.lower <= unit * exact <= found.upper <= found.lower + 1e-8 * unit


def test_a_slow_queue_is_not_taken_for_a_critical_one(unit):
    rates = [
        "0.48 * (0.001 if n == 811 else 1) * (2 if n > m else 1)",
        "(1e-12 if n == 48 else 1) * min(n + 1, 3) * (2 if (n - 1) > m else 1)",
        "0.73 * (1 + floor(m / 3) % 2)",
        "(1 + 1e-9 * m ** 2) * (0.45 if (m - 3) * (m - 12) < 0 else 1) * (1 + (m - 1) // 3 % 2)",
    ]
    changes = [{"n": 1}, {"n": -1}, {"m": 1}, {"m": -1}]
    events = [{"rate": rate, "change": step} for rate, step in zip(rates, changes, strict=True)]
    document = {"kind": "events", "variables": {"n": {}, "m": {}}, "events": events}
    found = sn.stationary(sn.from_dict(in_unit(document, unit)), threads=1)
    assert means(found) == pytest.approx({"n": 0.26455026, "m": 11.915268}, rel=1e-7)


@pytest.mark.parametrize("service", [1.0, 0.999])
def test_a_queue_that_is_overloaded_is_so_in_any_unit(service, unit):
    steps = [{"rate": unit, "change": {"n": 1}}, {"rate": service * unit, "change": {"n": -1}}]
    with pytest.raises(sn.UnstableError, match="overloaded"):
        sn.stationary(sn.events(variables={"n": {}}, events=steps), threads=1)
