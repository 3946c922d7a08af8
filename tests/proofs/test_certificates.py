"""What is proved of a model, against its drift as NumPy computes it from the events."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import sparsenet as sn
from sparsenet.core.tolerance import Tolerance
from sparsenet.proofs.bound import Bound
from sparsenet.queries.long_run.truncated import query
from sparsenet.queries.long_run.truncated.proving import Prover
from sparsenet.sources.model import state_space

RIGHT = (1, 0)
UP = (0, 1)
LEFT = (-1, 0)
DOWN = (0, -1)
ACROSS = (-1, 1)
TANDEM = [(lambda a, b: 1, RIGHT), (lambda a, b: 2, ACROSS), (lambda a, b: 1.25, DOWN)]
STABLE = {
    "tandem": TANDEM,
    "servers": [
        (lambda a, b: 6, RIGHT),
        (lambda a, b: 1 * a, ACROSS),
        (lambda a, b: np.minimum(b, 8), DOWN),
    ],
    "priority": [
        (lambda a, b: 0.4, RIGHT),
        (lambda a, b: 0.3, UP),
        (lambda a, b: 1, LEFT),
        (lambda a, b: 0.8 * (a == 0), DOWN),
    ],
    "shortest": [
        (lambda a, b: 1.5 * (a <= b), RIGHT),
        (lambda a, b: 1.5 * (a > b), UP),
        (lambda a, b: 1, LEFT),
        (lambda a, b: 1, DOWN),
    ],
    "sharing": [
        (lambda a, b: 0.3, RIGHT),
        (lambda a, b: 0.2, (0, 2)),
        (lambda a, b: a / (a + b + 1), LEFT),
        (lambda a, b: b / (a + b + 1), DOWN),
    ],
}
NEAR = np.array(list(product(range(120), repeat=2)))
FAR = np.array(list(product([0, 1, 2, 7, 999, 1000, 1001, 10**5], repeat=2)))


def model_of(events, **more):
    rules = [{"rate": rate, "change": dict(zip("ab", step, strict=True))} for rate, step in events]
    return sn.events(variables={"a": {}, "b": {}}, events=rules, **more)


def report_of(model, tol=1e-6):
    return query.solve(state_space(model), Tolerance(tol))


def drift(events, function, states):
    total = 0.0
    for rate, step in events:
        after = np.where((states + step >= 0).all(axis=1)[:, None], states + step, states)
        total += rate(*states.T) * (function(after) - function(states))
    return total


@pytest.mark.parametrize("name", STABLE)
def test_the_functions_have_the_drift_that_is_claimed(name):
    events = STABLE[name]
    states = np.vstack([NEAR, FAR])
    prover = report_of(model_of(events)).prover
    certificate = prover.certificate
    zero = np.zeros(len(states), int)
    found = certificate.lyapunov
    off_z = (states != prover.z.lengths).any(axis=1)
    f = found.weight.at(zero, states)
    assert (drift(events, lambda n: found.between(n, zero)[0], states) <= found.b - f + 1e-6).all()
    assert (drift(events, lambda n: certificate.times(n, zero)[0], states)[off_z] <= -0.9999).all()


def test_the_bound_holds_for_any_vector():
    report = report_of(model_of(TANDEM))
    rng = np.random.default_rng(0)
    stage = report.stage
    ranges = [(0, np.inf), (0, np.inf), (0, 0)]
    a, b = stage.states.lattice.decode(stage.states.keys)[0].T
    law = 0.5 * 0.5**a * 0.2 * 0.8**b
    for size, shape in product((1e-7, 1e-4, 0.01), (rng.random(len(law)), b, a == 0, b > 20)):
        x = law * (1 + size * shape) / (law @ (1 + size * shape))
        found = replace(stage.solution, probability=x, proof=None)
        bound = Bound.of(report.prover.certificate, stage.chain, stage.balance, found)
        assert np.maximum(x - law, 0).sum() <= bound.distance < 1e-5 + 1e3 * size
        low, high = bound.interval(("variable", 1), ranges, x @ b, x @ b)
        assert low <= 4 <= high


@pytest.mark.parametrize("function", ["a", "b ** 2", "-a - b", "(a - b) ** 2", "a + b", "7"])
def test_a_false_function_gives_no_bound(function):
    model = model_of(TANDEM, lyapunov=function)
    found = sn.stationary(model)
    assert (found.accuracy.bound, found.intervals["queues"]["b"]) == (None, None)
    assert "lyapunov fails its check" in found.proof.reason
    with pytest.raises(sn.NoAnswerError, match="lyapunov fails its check"):
        sn.stationary(model, prove=True)


def test_a_function_that_fails_only_far_out_gives_no_bound():
    events = [(1, RIGHT), ("2 if a < 10 ** 12 else 0.5", LEFT), (1, UP), (2, DOWN)]
    job = state_space(model_of(events, lyapunov="a ** 2 + b ** 2"))
    prover = Prover(job, True)
    prover.attempt(report_of(model_of(TANDEM)).stage)
    assert prover.certificate is None
    assert "lyapunov fails its check" in prover.reason


def test_a_bulk_that_is_far_from_empty_is_proved():
    queues = {q: {"service": 1, "servers": 400} for q in "ab"}
    queues["a"] |= {"arrival": 340, "routes": {"b": 1}}
    model = sn.jackson(queues=queues, measures={"busy": "min(b, 400)"})
    low, high = sn.stationary(model).intervals["measures"]["busy"]
    assert 340 - 1e-3 < low <= 340 <= high < 340 + 1e-3


def test_a_true_function_gives_one():
    found = sn.stationary(model_of(TANDEM, lyapunov="5 * a ** 2 + (a + b) ** 2"), prove=True)
    low, high = found.intervals["queues"]["b"]
    assert found.accuracy.bound <= 1e-8
    assert 4 - 1e-4 < low <= 4 <= high < 4 + 1e-4


def test_a_function_that_cannot_be_checked_is_not_used():
    with pytest.warns(sn.SparsenetWarning, match="lyapunov cannot be checked"):
        found = sn.stationary(model_of(TANDEM, lyapunov="exp(a + b / 9)"))
    assert found.accuracy.bound <= 1e-8


@pytest.mark.parametrize(("service", "is_proved"), [(0.99, True), (1.0, False), (1.01, None)])
def test_only_a_rise_in_every_state_proves_instability(service, is_proved):
    model = model_of([(1, RIGHT), (3, ACROSS), (service, DOWN)])
    rise = Prover(state_space(model), None).rise
    assert (rise and rise.is_proved) == is_proved
