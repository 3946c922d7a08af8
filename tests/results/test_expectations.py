"""`expect`, `distribution` and `joint`, of each kind of law, against closed forms."""

import math

import numpy as np
import pytest
from scipy.stats import poisson

import sparsenet as sn

# The queues are geometric with the loads 1/2 and 1/4, and independent of the environment.
LINE = sn.jackson(
    rerouting="skipping",
    queues={"a": {"arrival": 1, "service": 2, "routes": {"b": 1}}, "b": {"service": 4}},
    environment={
        "normal": {"switch": {"broken": 0.1}},
        "broken": {"speed": {"b": 0}, "switch": {"normal": 0.4}},
    },
    measures={"busy": "a > 0"},
)
N = np.arange(400)
A = 0.5 ** (N + 1)
B = 0.75 * 0.25**N


@pytest.fixture(scope="module", params=[sn.stationary, sn.product_form])
def line(request):
    return request.param(LINE)


@pytest.mark.parametrize(
    ("text", "given", "exact"),
    [
        ("a * b", None, 1 / 3),
        ("a * b", "broken", 1 / 3),
        ("broken", None, 0.2),
        ("a ** 4", None, A @ N**4.0),
        ("a - b", "a > 2", 4 - 1 / 3),
        ("max(a, b)", None, A @ np.maximum.outer(N, N) @ B),
        ("1 / a", "a > 0", math.log(2)),
        ("1.5 ** b", None, B @ 1.5**N),
        ("a > 200", None, 0.5**201),
        ("a", "busy and broken", 2),
        ("served", "normal", 1),
    ],
)
def test_a_mean_lies_within_its_error(line, text, given, exact):
    if text in ("1.5 ** b", "1 / a") and isinstance(line, sn.ProductForm):
        with pytest.raises(sn.NoAnswerError, match="solve gives it"):
            line.expect(text)
        return
    found = line.expect(text, given=given)
    assert abs(found.value - exact) <= found.error <= 1e-2 * max(exact, 1)


def test_distributions(line):
    total = line.distribution("a + b")
    assert total == pytest.approx(np.convolve(A, B)[: len(total)], abs=1e-8)
    assert total.sum() == pytest.approx(1)
    busy = line.distribution("a", given="a > 0 and broken")
    assert busy == pytest.approx([0, *A[: len(busy) - 1]], abs=1e-7)
    joint = line.joint("a", "b")
    assert joint == pytest.approx(np.outer(A, B)[: joint.shape[0], : joint.shape[1]], abs=1e-8)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda found: found.expect("c"), "unknown name 'c'"),
        (lambda found: found.distribution("a / 2"), "whole numbers"),
        (lambda found: found.distribution("a - 1"), "from 0"),
        (lambda found: found.joint(), "at least one"),
        (lambda found: found.expect("a", given="a < 0"), "given: .*probability"),
    ],
)
def test_what_has_no_answer_is_refused(line, ask, message):
    with pytest.raises(sn.SparsenetError, match=message):
        ask(line)


def test_a_mean_that_may_be_infinite_has_no_finite_error():
    found = sn.stationary(LINE)
    assert found.expect("2 ** a").error == math.inf  # the sum of 1/2 for each length
    assert found.expect("a * (a > 1000)").error < 1e-4


def test_a_rare_condition_gets_no_distribution():
    with pytest.raises(sn.NoAnswerError, match="so rare"):
        sn.stationary(LINE).distribution("b", given="a > 20")


def test_both_laws_give_the_same_performance():
    listed, product = sn.stationary(LINE), sn.product_form(LINE)
    for queue, figures in listed.performance.items():
        for name, value in figures.items():
            errors = (found.errors["performance"][queue][name] for found in (listed, product))
            assert abs(product.performance[queue][name] - value) <= sum(errors)


def test_in_time():
    model = sn.jackson(queues={"a": {"arrival": 4, "service": 2, "servers": "inf"}})
    (at,) = sn.transient(model, 1).times
    mean = 2 * (1 - math.exp(-2))
    found = at.expect("a * (a - 1)")
    assert abs(found.value - mean**2) <= found.error < 1e-4
    law = at.distribution("a")
    assert law == pytest.approx(poisson.pmf(np.arange(len(law)), mean), abs=1e-8)


def test_a_matrix():
    rates = np.array([[0, 1.0, 0], [2, 0, 1], [0, 2, 0]])
    chain = sn.Chain(rates, "continuous", names=["idle", "busy", "full"], labels={"up": [1, 2]})
    found = sn.stationary(chain)
    assert found.expect("full", given="up").value == pytest.approx(1 / 3)
    assert found.distribution("state") == pytest.approx(np.array([4, 2, 1]) / 7)
    assert found.joint("up", "full") == pytest.approx(np.array([[4, 0], [2, 1]]) / 7)
    (at,) = sn.transient([[-2, 2], [0, 0]], 1, start=0).times
    assert at.expect("state").value == pytest.approx(1 - math.exp(-2))


def test_arithmetic_carries_the_error():
    a, b = sn.Estimate(3.0, 0.1), sn.Estimate(-2.0, 0.2)
    for combine in (lambda x, y: x + y, lambda x, y: x - y, lambda x, y: x * y, lambda x, y: x / y):
        found = combine(a, b)
        ends = [combine(x, y) for x in (2.9, 3.1) for y in (-2.2, -1.8)]
        assert found.error == pytest.approx(max(abs(end - found.value) for end in ends))
    assert (a / sn.Estimate(0.1, 0.2)).error == math.inf
