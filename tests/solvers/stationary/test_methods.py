"""The methods for an irreducible chain, and the choice among them, against known laws."""

import math
from contextlib import suppress

import numpy as np
import pytest
from support.chains import (
    birth_death,
    circulation,
    independent,
    shuffled,
    total_variation,
    two_wells,
)

import sparsenet as sn
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.multilevel import iteration, linearized
from sparsenet.solvers.multilevel.anderson import Anderson, Step
from sparsenet.solvers.stationary import methods

CHAINS = {
    "two states": birth_death(2, 2, 3),
    "line": birth_death(3000, 1, 1.01),
    "grid": independent(birth_death(90, 1, 1.1), birth_death(70, 2, 2.1)),
    "shuffled grid": shuffled(independent(birth_death(60, 1, 1.3), birth_death(50, 5, 4)), 0),
    "cube": independent(*[birth_death(16, 1, 2)] * 3),
    "circulation": circulation(1500, 1),
}


def solve(rates, tol=1e-10, method="auto"):
    return methods.solve(Balance.of(RowBlock.from_scipy(rates)), tol, method)


@pytest.mark.parametrize("method", ["auto", "gth", "lu", "bicgstab", "gmres", "multilevel"])
@pytest.mark.parametrize("name", CHAINS)
def test_every_method_is_within_its_reported_error(name, method):
    rates, law = CHAINS[name]
    solution = solve(rates, 1e-7, method)
    assert solution.error <= 1e-7
    assert total_variation(solution.probability, law) <= 3 * solution.error + 1e-14
    assert solution.probability.min() >= 0


@pytest.mark.parametrize("method", ["auto", "gth", "lu", "bicgstab", "gmres", "multilevel"])
@pytest.mark.parametrize("pace", [1e-7, 1e-17])
def test_a_small_residual_is_never_taken_for_a_small_error(pace, method):
    """Methods that subtract may give up on a nearly decomposable chain; none may be wrong."""
    rates, law = independent(*[birth_death(30, 1, 1.5)] * 2, birth_death(2, pace, 3 * pace))
    may_give_up = (sn.ConvergenceError,) if method in ("lu", "bicgstab", "gmres") else ()
    with suppress(*may_give_up):
        assert total_variation(solve(rates, 1e-8, method).probability, law) <= 1e-8


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-12])
def test_multilevel_estimate_holds_at_any_tolerance(tol):
    rates, law = independent(birth_death(200, 1, 1.02), birth_death(200, 1, 1.03))
    solution = solve(rates, tol, "multilevel")
    assert total_variation(solution.probability, law) <= 3 * solution.error <= 3 * tol


def test_linear_cycles_do_most_of_the_work(monkeypatch):
    rates, law = independent(birth_death(200, 1, 1.02), birth_death(200, 1, 1.03))
    kinds = []
    linear = linearized.cycle
    advance = iteration._Iteration.advance
    monkeypatch.setattr(linearized, "cycle", lambda *a: kinds.append("linear") or linear(*a))
    monkeypatch.setattr(
        iteration._Iteration, "advance", lambda *a: kinds.append("cycle") or advance(*a)
    )
    assert total_variation(solve(rates, method="multilevel").probability, law) < 1e-10
    assert 2 * kinds.count("linear") > kinds.count("cycle")


@pytest.mark.parametrize("size", [1.0, np.nan])
def test_a_wild_linear_correction_is_undone(monkeypatch, size):
    def wild(_, x):
        x[:] = np.nan
        return size

    monkeypatch.setattr(linearized, "cycle", wild)
    rates, law = CHAINS["grid"]
    assert total_variation(solve(rates, method="multilevel").probability, law) < 1e-10


def test_one_fall_and_then_none_is_not_convergence():
    history = iteration._History()
    for change in (1e-5, 1e-11, 0.9999e-11, 0.9998e-11):
        history.add(Step(change, change, 0, 0.0), 0.0)
    assert history.error() > 0.9e-7


def test_a_fall_of_one_rounding_is_not_convergence():
    history = iteration._History()
    for change in (*[0.5] * 7, math.nextafter(0.5, 0)):
        history.add(Step(change, change, 0, 0.0), 0.0)
    assert 1 < history.error() < math.inf


def test_a_method_that_breaks_down_is_a_failed_attempt(monkeypatch):
    monkeypatch.setattr(iteration._History, "error", lambda _: 1 / 0)
    rates, law = independent(*[birth_death(150, 1, 1.1)] * 2)
    solution = solve(rates)
    assert "broke down" in solution.attempts[0].outcome
    assert total_variation(solution.probability, law) < 1e-10


def test_a_long_tail_is_not_dropped_from_the_sum():
    x = np.append(np.full(1024, 1 / 1024), np.full(10**6, 3e-18))
    anderson = Anderson(SERIAL, x, len(x))
    anderson.record(x, 1.0)
    anderson.extrapolate(x)
    assert anderson.mass == pytest.approx(math.fsum(x), abs=1e-15)


def test_tiny_tails_keep_their_digits():
    assert solve(birth_death(40, 1, 10)[0]).probability[39] == pytest.approx(
        9e-40, rel=1e-10, abs=0
    )


@pytest.mark.parametrize(("size", "up", "down"), [(320, 1, 10), (5000, 10, 1)])
def test_range_past_a_double_underflows_quietly(size, up, down):
    rates, law = birth_death(size, up, down)
    np.testing.assert_allclose(solve(rates).probability, law, rtol=1e-10, atol=1e-300)


@pytest.mark.parametrize("size", [101, 4001])
def test_two_deep_wells(size):
    rates, law = two_wells(size, 3)
    assert total_variation(solve(rates).probability, law) < 1e-12


def test_two_wells_on_a_wide_chain():
    rates, law = independent(two_wells(61, 3), birth_death(40, 1, 1.2), birth_death(30, 1, 1.5))
    assert total_variation(solve(rates, method="multilevel").probability, law) < 1e-10


def test_auto_eliminates_narrow_chains_and_aggregates_wide_ones():
    assert solve(shuffled(birth_death(50_000, 1, 1.001), 0)[0]).method == "gth"
    assert solve(independent(*[birth_death(40, 1, 2)] * 3)[0]).method == "multilevel"


def test_auto_falls_back_and_records_it(monkeypatch):
    monkeypatch.setattr(methods, "_FIRST_CYCLES", 2)
    rates, law = independent(*[birth_death(150, 1, 1.1)] * 2)
    solution = solve(rates)
    assert [attempt.method for attempt in solution.attempts] == ["multilevel", "gth"]
    assert "stalled" in solution.attempts[0].outcome
    assert total_variation(solution.probability, law) < 1e-10


def test_a_method_that_stalls_is_an_error(monkeypatch):
    monkeypatch.setattr(methods, "_MOST_CYCLES", 2)
    with pytest.raises(sn.ConvergenceError, match="method='auto'"):
        solve(CHAINS["grid"][0], method="multilevel")


def test_a_draft_reports_the_tolerance_as_its_error():
    rates, law = CHAINS["grid"]
    draft = methods.solve(Balance.of(RowBlock.from_scipy(rates)), 1e-6, "multilevel", is_draft=True)
    assert total_variation(draft.probability, law) <= draft.error == 1e-6
