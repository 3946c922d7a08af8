"""The reward that a model earns until a target, against closed forms and a dense solve."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import EXAMPLES
from support.commands import answer
from support.prism import model as prism_model

import sparsenet as sn


def queue(arrival=1.0, service=2.0, **more):
    return sn.jackson(queues={"a": {"arrival": arrival, "service": service}}, **more)


def agrees(found, truth, rtol=1e-8):
    assert abs(found.reward - truth) <= found.reward_error + 4e-16 * abs(truth)
    assert found.reward_error <= rtol * abs(truth)


def over_a_busy_period(f, load, terms=3000):
    """With service at rate 1, the mean time at length n is load^(n - 1)."""
    return math.fsum(f(n) * load ** (n - 1) for n in range(1, terms))


@pytest.mark.parametrize("load", [0.1, 0.5, 0.95])
def test_the_area_under_a_busy_period(load):
    agrees(sn.passage(queue(load, 1), "a == 0", start="a=1", reward="a"), 1 / (1 - load) ** 2)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize(
    ("reward", "f"),
    [
        ("a ** 6", lambda n: n**6),
        ("1.9 ** a", lambda n: 1.9**n),
        ("1 / a", lambda n: 1 / n),
        ("a >= 700", lambda n: n >= 700),
        ("max(a - 500, 0)", lambda n: max(n - 500, 0)),
        ("a + 1e150 * (a > 500)", lambda n: n + 1e150 * (n > 500)),
    ],
)
def test_a_reward_that_grows_or_lies_far_out(reward, f, tol):
    found = sn.passage(queue(0.5, 1), "a == 0", start="a=1", reward=reward, tol=tol)
    agrees(found, over_a_busy_period(f, 0.5, 1000), tol)


def test_a_reward_of_both_signs_is_known_beside_its_size():
    found = sn.passage(queue(0.5, 1), "a == 0", start="a=1", reward="a - 2")
    assert abs(found.reward) <= found.reward_error <= 1e-7


def test_a_counter_counts_its_events_and_a_measure_is_its_expression():
    model = queue(3, 4, measures={"waiting": "max(a - 1, 0)", "idle": "a == 0"})
    agrees(sn.passage(model, "idle", start="a=1", reward="served"), 4)
    agrees(sn.passage(model, "idle", start="a=1", reward="waiting"), 3)
    agrees(sn.passage(model, "idle", returning=True, reward="arrived"), 4)
    agrees(sn.passage(model, "idle", start="a=5", reward=2), 10)


def test_a_queue_that_only_the_reward_names_is_followed():
    queues = {
        "a": {"arrival": 0, "service": 0.5},
        "b": {"arrival": 3, "service": 1, "servers": "inf"},
    }
    # E b(t) = 3 (1 - exp(-t)), up to an exponential time of mean 2.
    agrees(sn.passage(sn.jackson(queues=queues), "a == 0", start="a=1", reward="b"), 4)


def test_an_environment_against_a_dense_box():
    model = sn.jackson(
        queues={"a": {"arrival": 1, "service": 3, "routes": {"b": 1}}, "b": {"service": 2.5}},
        environment={
            "normal": {"switch": {"broken": 0.1}},
            "broken": {"speed": {"b": 0.2}, "switch": {"normal": 0.5}},
        },
    )
    side = 110
    shape = (side, side, 2)
    a, b, broken = np.indices(shape).reshape(3, -1)
    moves = [
        (a + 1, b, broken, 1.0 * (a < side - 1)),
        (a - 1, b + 1, broken, 3.0 * (a > 0) * (b < side - 1)),
        (a, b - 1, broken, np.where(broken, 0.5, 2.5) * (b > 0)),
        (a, b, 1 - broken, np.where(broken, 0.5, 0.1)),
    ]
    rates = sum(
        sparse.csr_array(
            (rate, (np.arange(len(a)), np.ravel_multi_index(to, shape, mode="clip"))),
            shape=(len(a), len(a)),
        )
        for *to, rate in moves
    )
    busy = a + b > 0
    matrix = (sparse.diags_array(rates.sum(axis=1)) - rates).tocsr()[busy][:, busy]
    truth = np.zeros(len(a))
    truth[busy] = spsolve(matrix.tocsc(), (a * b**2 + 5.0 * broken)[busy])
    found = sn.passage(model, "a + b == 0", start="a=2", reward="a * b**2 + 5 * broken", tol=1e-6)
    agrees(found, truth.reshape(shape)[2, 0, 0], 1e-6)


def test_from_all_starts():
    found = sn.passage(queue(), "a == 0", all_starts=True, max_queue=80, reward="a")
    n = np.arange(20)
    np.testing.assert_allclose(found.reward[:20], n * (n + 1) / 2 + n, rtol=1e-12)


def test_it_is_infinite_where_the_time_is():
    found = sn.passage(queue(2, 1), "a == 0", start="a=1", reward="a")
    assert found.mean_time == found.reward == math.inf


def test_a_reward_with_no_finite_mean_is_refused():
    with pytest.raises(sn.ConvergenceError, match="may be infinite"):
        sn.passage(queue(), "a == 0", start="a=1", reward="3 ** a")
    with pytest.raises(sn.InputError, match="infinite or undefined in the state a=0"):
        sn.passage(queue(), "a == 3", reward="1 / a")
    with pytest.raises(sn.TooManyStatesError, match=r"the reward needs more .* may be infinite"):
        sn.passage(queue(), "a == 0", start="a=1", reward="2 ** a")


def test_a_prism_reward_in_steps():
    text = """dtmc module m x : [0..3]; [go] x<3 -> 0.5 : (x'=x+1) + 0.5 : true; endmodule
        rewards "r" true : x; [go] true : 10; endrewards"""
    agrees(sn.passage(prism_model(text), "x=3", reward="r"), 66)


def test_on_the_command_line():
    words = ["passage", EXAMPLES / "repair-shop.toml", "--target", "waiting >= 5", "--reward"]
    found = answer(*words, "2")
    assert found["reward"] == pytest.approx(2 * found["mean_time"])


def test_a_second_well_far_from_the_start_counts():
    """Past 450 the queue is drawn up to 1,200, and stays so long that this rare way matters."""
    up = "1 if n < 450 else (2.2 if n < 1200 else 0)"
    events = [{"rate": up, "change": {"n": 1}}, {"rate": 1.5, "change": {"n": -1}}]
    model = sn.events(variables={"n": {"start": 1}}, events=events)
    n = np.arange(1, 1201)
    times = np.cumprod(np.append(1, np.where(n[:-1] < 450, 1, 2.2))) / 1.5**n
    found = sn.passage(model, "n == 0", reward="n")
    assert found.mean_time == pytest.approx(times.sum(), rel=1e-8)
    agrees(found, times @ n)
