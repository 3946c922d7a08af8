"""Solves on a stencil, against closed forms and elimination."""

import numpy as np
import pytest
from support import oracle
from support.commands import python
from support.random_models import jackson, unreliable_links

import sparsenet as sn
from sparsenet.core.parallel import threads
from sparsenet.core.sparse.stencils.rows import Unstored
from sparsenet.solvers.stencil.cycle import Cells

LINE = {"a": {"arrival": 1, "service": 1.25, "routes": {"b": 1}}, "b": {"service": 1.1}}


def distance_from_product_form(found):
    a, b = found.queue_lengths.T
    law = 0.2 * 0.8**a / 11 / 1.1**b
    return (np.abs(found.probability - law).sum() + 1 - law.sum()) / 2


@pytest.fixture(params=[1, 3])
def team(request, monkeypatch):
    monkeypatch.setattr(
        threads, "count_for", lambda comm, _: request.param if comm.size == 1 else 1
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", [jackson, unreliable_links])
def test_a_box_agrees_with_elimination(kind, seed, team):
    model = sn.from_dict(kind(seed, queues=2 + seed % 2))
    options = {"max_queue": 10 if seed % 2 else 45, "tol": 1e-11, "prove": False}
    found, exact = (sn.stationary(model, method=m, **options) for m in ("stencil", "gth"))
    assert [attempt.method for attempt in found.attempts] == ["stencil"]
    assert found.transitions == exact.transitions
    error = np.abs(found.probability - exact.probability).sum() / 2
    assert error <= min(1e-11, 3 * found.accuracy.solver + 1e-14)


def test_a_shaped_set_is_proved_with_no_stored_matrix(team, monkeypatch):
    stored = []
    expand = Unstored._expanded
    monkeypatch.setattr(Unstored, "_expanded", lambda s: (stored.append(s.size), expand(s))[1])
    found = sn.stationary(sn.jackson(queues=LINE), prove=True, method="stencil")
    assert found.method == "stencil"
    assert found.states not in stored
    assert distance_from_product_form(found) <= found.accuracy.bound <= 1e-8


def test_a_rare_measure_gets_its_digits():
    model = sn.jackson(queues=LINE, measures={"long": "a >= 150"})
    found = sn.stationary(model, prove=False)
    assert found.method == "stencil"
    assert found.measures["long"] == pytest.approx(0.8**150, rel=1e-6, abs=0)


def test_rates_that_are_formulas():
    events = [
        {"rate": rate, "change": {queue: step}}
        for queue, load in (("x", 40), ("y", 60))
        for rate, step in ((load, 1), (f"{queue} + 1e-14 * x * y", -1))
    ]
    found = sn.stationary(sn.events(variables={"x": {}, "y": {}}, events=events), max_queue=160)
    assert found.method == "stencil"
    np.testing.assert_allclose(found.covariance, np.diag([40, 60]), atol=1e-5)


def test_what_it_cannot_serve_goes_to_the_general_solver(example):
    jumping = sn.stationary(example("big-retrial", load=60), max_queue=150, method="stencil")
    assert [attempt.method for attempt in jumping.attempts] == ["gauss-seidel"]
    assert sn.stationary(sn.jackson(queues=LINE), max_queue={"a": 9, "b": 4000}).method == "gth"


def test_a_wrong_proposal_is_sent_on_to_the_general_solver(monkeypatch, team):
    monkeypatch.setattr(Cells, "cycle", lambda *_: None)  # so nothing changes, as if converged
    monkeypatch.setattr(Cells, "cycle_linearly", lambda *_: 0.0)
    found = sn.stationary(sn.jackson(queues=LINE), max_queue=300, prove=False)
    assert [attempt.method for attempt in found.attempts] == ["stencil", "multilevel"]
    assert distance_from_product_form(found) < 1e-8


def test_a_checkpoint_resumes_on_another_number_of_threads(tmp_path, example):
    options = {"max_queue": 220, "prove": False, "checkpoint": tmp_path / "c"}
    first, second = (sn.stationary(example("heavy-tandem"), threads=n, **options) for n in (2, 1))
    assert (first.method, second.method) == ("stencil", "stencil")
    assert 2 * second.attempts[-1].iterations < first.attempts[-1].iterations
    assert oracle.distance(oracle.as_dict(first), oracle.as_dict(second)) < 2e-8


def test_it_is_right_with_no_vector_extensions():
    """Only the kernels that use vectors are compiled anew, which spares half a minute."""
    script = """
import sys, numpy as np
from support.chains import birth_death, independent, total_variation
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import multilevel
from sparsenet.solvers.balance import StencilBalance
from sparsenet.solvers.stencil.conversion import as_stencil
from sparsenet.solvers.stencil.cycle import Cells
rates, law = independent(birth_death(70, 1, 1.1), birth_death(61, 1, 1.3))
balance = StencilBalance(as_stencil(RowBlock.from_scipy(rates.T), None, 0))
options = {"tol": 1e-11, "aim": 1e-11, "cycles": 40, "patience": 0, "kind": Cells}
found = next(multilevel.proposals(balance, None, None, **options))
sys.exit(int(total_variation(found.probability, law) > 1e-10))
"""
    done = python("-c", script, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert done.returncode == 0, done.stderr


def test_a_flow_that_circles_between_phases(example):
    """The corrections of the smallest levels swing, unless those are smoothed more."""
    found = sn.stationary(example("tandem-retry"), max_queue={"a": 600, "b": 250}, prove=False)
    assert [attempt.method for attempt in found.attempts] == ["stencil"]
    assert found.attempts[0].iterations < 25
    assert found.mean("a") == pytest.approx(50 / 3, rel=1e-5)


def test_a_box_may_be_as_large_as_a_stencil_allows(monkeypatch):
    monkeypatch.setattr("sparsenet.truncation.space.available_bytes", lambda _: 12e6)
    model = sn.jackson(queues=LINE)
    options = {"prove": False, "tol": 1e-6}
    assert sn.stationary(model, max_queue=299, **options).states == 90_000
    with pytest.raises(sn.TooManyStatesError, match="only as a stencil"):
        sn.stationary(model, max_queue={"a": 2, "b": 29_999}, **options)
    with pytest.raises(sn.TooManyStatesError, match="fit in memory"):
        sn.stationary(model, max_queue=299, method="multilevel", **options)


@pytest.mark.parametrize("caps", [(0, 7), (1, 7), (7, 3), (15, 0)])
def test_the_smallest_boxes(caps):
    options = {"max_queue": dict(zip("ab", caps, strict=True)), "prove": False}
    found, exact = (
        sn.stationary(sn.jackson(queues=LINE), method=m, **options) for m in ("stencil", "gth")
    )
    np.testing.assert_allclose(found.probability, exact.probability, atol=1e-8)
