"""The gap of infinite models, against closed forms; and the checks on any gap."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from campaigns.questions.gap import birth_death_gap, edge_of
from campaigns.questions.running import trial
from scipy.optimize import minimize_scalar

import sparsenet as sn
from sparsenet.solvers.spectral import search, spectrum
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.solvers.spectral.winding import QuasiBirthDeath


def queue(up, down, *more, **variables):
    events = [{"rate": up, "change": {"n": 1}}, {"rate": down, "change": {"n": -1}}, *more]
    return sn.events(variables={"n": {}, **variables}, events=events)


def two_queues(up_a, down_a, up_b, down_b):
    changes = [{"a": 1}, {"a": -1}, {"b": 1}, {"b": -1}]
    rates = [up_a, down_a, up_b, down_b]
    events = [{"rate": r, "change": c} for r, c in zip(rates, changes, strict=True)]
    return sn.events(variables={"a": {}, "b": {}}, events=events)


def check(model, truth, **options):
    found = sn.spectral_gap(model, **options)
    assert abs(found.gap - truth) <= found.gap_error + 1e-13 * truth
    assert found.gap_error <= 1e-6 * truth
    assert abs(found.relaxation_time - 1 / truth) <= found.relaxation_time_error + 1e-13 / truth
    return found


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_edge_beside_a_switch(unit):
    model = sn.jackson(
        queues={"a": {"arrival": 0.25 * unit, "service": unit}},
        environment={
            "day": {"switch": {"night": 0.13 * unit}},
            "night": {"switch": {"day": 0.13 * unit}},
        },
    )
    found = check(model, 0.25 * unit, count=3)
    assert found.ends_at_edge
    assert len(found.eigenvalues) == 1  # the switch's eigenvalue is inside the continuous spectrum
    assert "continuous spectrum" in repr(found)


@pytest.mark.parametrize(
    ("down", "limit"),
    [
        ("n * exp(-n / 40) + 1.2", 1.2),
        ("4 if n < 1e9 else 1.5", 1.5),
        ("2 + 1 / n", 2),
        (1.0001, 1.0001),
        (lambda n: np.interp(n, [100, 200], [3, 2]), 2),
    ],
)
def test_the_edge_in_the_tail(down, limit):
    assert check(queue(1, down), edge_of(1, limit)).ends_at_edge


@pytest.mark.parametrize(
    ("down", "last"),
    [
        (lambda n: np.where((n > 500) & (n < 560), 0.5, 2), 560),
        (lambda n: np.where(n == 1234, 0.01, 2), 1235),
        (lambda n: np.where(n * n - 3000 * n + 1500**2 < 4, 0.5, 2), 1502),
        (lambda n: np.minimum(n, 5), 5),
    ],
)
def test_an_eigenvalue_below_the_edge(down, last):
    truth = birth_death_gap(lambda n: 1.0, lambda n: float(down(n)), last)
    assert truth < edge_of(1, down(last))
    check(queue(1, down), truth)


def test_batches_have_the_least_perron_root():
    least = minimize_scalar(lambda t: 0.3 * math.expm1(5 * t) + 3 * math.expm1(-t), (0, 0.1))
    check(queue(0, 3, {"rate": 0.3, "change": {"n": 5}}), -least.fun)


def test_rates_that_repeat():
    """The edge of the two bands of a periodic Jacobi matrix."""
    hop = math.sqrt(2) + math.sqrt(3)
    check(queue(1, "2 + n % 2"), 3.5 - math.hypot(0.5, hop))


def test_steps_of_two_and_catastrophes():
    steps = [{"rate": 1, "change": {"n": 2}}, {"rate": 4, "change": {"n": -2}}]
    check(queue(0, 0, *steps), 1.0)
    check(queue(1, 4, {"rate": 0.3, "set": {"n": 0}}), 1.3)


def test_growing_rates_leave_only_eigenvalues():
    found = check(queue("1 + 0.5 * n", "n"), 0.5, count=3)
    assert found.eigenvalues == pytest.approx([-0.5, -1, -1.5])
    assert not found.ends_at_edge


def test_an_affine_model_needs_no_box():
    found = sn.spectral_gap(sn.example("modulated-queue", N=1e6, alpha=0))
    assert abs(found.gap - (6.5 - math.sqrt(25.25))) <= found.gap_error + 1e-15
    assert found.states < 20


def test_a_heavy_tail_has_no_gap():
    with pytest.warns(sn.SparsenetWarning, match="cannot be told from 0"):
        found = sn.spectral_gap(queue(1, "1 + 3 / n"))
    assert (found.gap, found.relaxation_time) == (0, math.inf)
    assert 0 < found.gap_error < 1e-20
    assert "The gap is < " in repr(found)


@pytest.mark.parametrize("down", [0.5, 1, "1 + 0.5 / n", "2 if n < 1e6 else 0.5"])
def test_an_unstable_model_is_refused(down):
    with pytest.raises(sn.UnstableError):
        sn.spectral_gap(queue(1, down))


def test_several_queues():
    line = {"a": {"arrival": 1, "service": 3, "routes": {"b": 1}}, "b": {"service": 2}}
    check(sn.jackson(queues=line), edge_of(1, 2))
    heavy = {"a": {"arrival": 1, "service": 1.1, "routes": {"b": 1}}, "b": {"service": 1.2}}
    check(sn.jackson(queues=heavy), edge_of(1, 1.1))
    apart = {f"q{k}": {"arrival": 1, "service": 6 - k} for k in range(5)}
    check(sn.jackson(queues=apart), edge_of(1, 2))
    found = check(two_queues(1, "2 * a", 1, "3 * b + (b > 1e3)"), 2.0, count=4)
    assert found.eigenvalues == pytest.approx([-2, -3, -4, -5])


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (two_queues("1 * (a <= b)", 1, "1 * (a > b)", 1), "compares"),
        (two_queues(1, "4 * a / (a + b)", 1, "3 * b / (a + b)"), "compares"),
        (two_queues(1, "30 if b == 0 else 0.9", 1, "30 if a == 0 else 0.9"), "unstable"),
        (sn.example("doubling"), "a jump grows"),
    ],
)
def test_an_edge_that_cannot_be_found_is_refused(model, reason):
    with pytest.raises(sn.NoAnswerError, match=reason):
        sn.spectral_gap(model)


def relay(idle_rate):
    """b feeds a, and works at another rate while a is empty."""
    moves = [(1, {"b": 1}), (f"8 if a > 0 else {idle_rate}", {"b": -1, "a": 1}), (3, {"a": -1})]
    events = [{"rate": rate, "change": change} for rate, change in moves]
    return sn.events(variables={"a": {}, "b": {}}, events=events)


def test_a_path_round_a_corner_is_slower_than_both_faces():
    """With 1.3, the chain that is killed outside 12 < a + b and a, b < 200 decays at the rate
    0.5335, which is under the faces' 0.5359. No small box shows that."""
    check(relay(2), edge_of(1, 3))
    with pytest.raises(sn.NoAnswerError, match="'a' and 'b' may be long in turns"):
        sn.spectral_gap(relay(1.3))


def test_an_eigenvalue_that_is_wider_than_the_first_boxes():
    """A box of 160 that kills its exits has the decay rate 0.05674. The edge is at 0.05775."""
    a = {"arrival": 1.203010463567698, "service": 7.151627342122593, "routes": {"b": 1}}
    b = {"service": 7.460563801022585, "routes": {"a": 0.75}}
    found = sn.spectral_gap(sn.jackson(queues={"a": a, "b": b}), tol=0.1)
    assert abs(found.gap - 0.05674) <= found.gap_error + 1e-5


def test_rotating_eigenvalues_of_the_boxes_are_not_the_models():
    """M/M/1 at half load, whose server takes four slow stages to start."""
    events = [
        {"rate": 1, "change": {"n": 1}},
        {"rate": 0.04, "when": "n > 0", "change": {"stage": 1}},
        {"rate": 2, "when": "stage == 4 and n > 1", "change": {"n": -1}},
        {"rate": 2, "when": "stage == 4 and n == 1", "set": {"n": 0, "stage": 0}},
    ]
    model = sn.events(variables={"n": {}, "stage": {"max": 4}}, events=events)
    assert check(model, 0.04 * (1 - 1 / 1.96)).ends_at_edge


@pytest.mark.parametrize(("share", "count"), [(0.5, 1), (0.9, 2), (1.0, 2)])
def test_the_eigenvalues_below_an_edge_are_counted(share, count):
    """M/M/2 at the load 1/100 has one besides 0, near 1, and its edge at 1.62."""
    up = 0.02
    rates = np.diag([up] * 3, 1) + np.diag([1, 2, 2], -1)
    tilt = 10.0 ** np.arange(4)
    head = (rates - np.diag([up, up + 1, up + 2, up + 2])) * tilt / tilt[:, None]
    process = QuasiBirthDeath(head, np.array([[10 * up]]), np.array([[0.2]]))
    assert process.count_slower(share * edge_of(up, 2), 1e-7) == count


def test_four_linked_queues_are_refused_at_once():
    with pytest.raises(sn.NoAnswerError, match="too many queues or phases are linked"):
        sn.spectral_gap(sn.example("degraded-jackson"))


def test_a_refusal_gives_the_bound_that_is_known():
    with pytest.raises(sn.NoAnswerError, match=r"at most 1\.8e-01"):
        sn.spectral_gap(queue(1, "0.01 if n == 123456 else 2"), max_states=200)


def test_a_box_says_that_it_is_one():
    found = check(queue(1, 4), 5 - 4 * math.cos(math.pi / 21), max_queue=20)
    assert found.is_of_box
    assert "of the box" in repr(found)


@pytest.mark.parametrize(("leave", "absolute"), [(0.3, 1 - 2 * 0.21**0.5), (0.95, 0.35 / 13)])
def test_discrete_time(tmp_path, leave, absolute):
    """A walk that seldom rests at 0 has a negative eigenvalue outside its continuous spectrum."""
    path = tmp_path / "walk.pm"
    path.write_text(
        "dtmc module m n : int init 0; [] n > 0 -> 0.3 : (n'=n+1) + 0.7 : (n'=n-1);"
        f"[] n = 0 -> {leave} : (n'=1) + (1 - {leave}) : true; endmodule"
    )
    found = sn.spectral_gap(sn.load(path))
    assert abs(found.gap - edge_of(0.3, 0.7)) <= found.gap_error + 1e-16
    assert abs(found.absolute_gap - absolute) <= found.absolute_gap_error + 1e-16


def test_a_long_queue_that_is_not_reversible():
    """Resets move every eigenvalue by their rate, and make the stationary law a poor scaling."""
    size = 1000
    rates = sp.diags_array([1.0, 1.5], offsets=[1, -1], shape=(size, size))
    rates += sp.coo_array(([0.05] * (size - 1), (range(1, size), [0] * (size - 1))), rates.shape)
    rates -= sp.diags_array(rates.sum(axis=1))
    check(rates, 2.55 - 2 * 1.5**0.5 * math.cos(math.pi / size))


def test_a_rotating_mode_just_past_the_nearest_ones():
    """The ring's eigenvalue has a modulus a little above the queue's crowd, and half its decay."""
    line = sp.diags_array([2.68, 0.34], offsets=[1, -1], shape=(250, 250))
    ring = 1.13 * (sp.eye_array(6, k=1) + sp.eye_array(6, k=-5))
    rates = sp.csr_array(sp.kronsum(line, ring))
    check(rates - sp.diags_array(rates.sum(axis=1)), 1.13 / 2)


def test_many_eigenvalues_near_the_unit_circle():
    found = trial(7, ["gap/shuffles_and_walks"])
    assert found.outcome == "right", found.detail


def test_a_missed_eigenvalue_is_caught(monkeypatch):
    wells = np.kron(np.eye(2), np.ones((3, 3))) + 1e-3
    slowest = search.ModeSearch.slowest
    monkeypatch.setattr(search.ModeSearch, "slowest", lambda self: slowest(self)[1:])
    with pytest.raises(sn.NoAnswerError, match="at most"):
        sn.spectral_gap(wells - np.diag(wells.sum(axis=1)))
    monkeypatch.setattr(spectrum, "path_modes", lambda *_: [Mode(-2 + 0j, 0.0, "")])
    with pytest.raises(sn.NoAnswerError, match="a cut"):
        sn.spectral_gap(queue(1, 1), max_queue=10)
