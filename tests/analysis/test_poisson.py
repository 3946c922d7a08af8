"""Poisson's equation of a model, against closed forms and dense solves."""

import csv
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from support import commands, prism

import sparsenet as sn

pytestmark = pytest.mark.filterwarnings("error::sparsenet.SparsenetWarning")

TANDEM = {"a": {"arrival": 1, "service": 3, "routes": {"b": 1}}, "b": {"service": 2}}
WALK = """dtmc
module walk
  x : int init 0;
  [] x=0 -> 0.2:(x'=1) + 0.8:(x'=0);
  [go] x>0 -> 0.2:(x'=x+1) + 0.5:(x'=x-1) + 0.3:(x'=x);
endmodule
rewards "length" true : x; endrewards
rewards "moves" [go] true : 1; endrewards
"""


def queue(arrival, service=2, **keys):
    return sn.jackson(queues={"a": {"arrival": arrival, "service": service, **keys}})


def birth_death(up, down):
    events = [{"rate": up, "change": {"n": 1}}, {"rate": down, "change": {"n": -1}}]
    return sn.events(variables={"n": {}}, events=events)


def exact_birth_death(up, down, f, top):
    """The mean and the variance in rationals. The flux across each level times the jump of h there
    is the sum of p (f - mean) above it."""
    law = [Fraction(1)]
    for n in range(top):
        law.append(law[-1] * Fraction(up(n)) / Fraction(down(n + 1)))
    total = sum(law)
    mean = sum(p * f(n) for n, p in enumerate(law)) / total
    above = variance = 0
    for n in range(top, 0, -1):
        above += law[n] * (f(n) - mean)
        variance += 2 * above**2 / (law[n] * Fraction(down(n)))
    return float(mean), float(variance / total)


def dense(generator, f):
    """The mean, the variance 2 E[(f - mean) h] and h, from the fundamental matrix."""
    law = np.linalg.solve(generator.T + 1, np.ones(len(f)))
    h = np.linalg.solve(law - generator, f - law @ f)
    return law @ f, 2 * law @ ((f - law @ f) * h), h


def assert_covers(found, mean, variance, tol=1e-8):
    assert abs(found.mean - mean) <= found.errors["mean"] + 4e-16 * abs(mean) <= tol * abs(mean)
    assert abs(found.variance - variance) <= found.errors["variance"] + 1e-15 * variance
    assert found.errors["variance"] <= tol * variance


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-11])
@pytest.mark.parametrize("load", [0.125, 0.5, 0.875, 0.953125])
def test_the_single_server_queue(load, tol):
    found = sn.poisson(queue(2 * load), "a", tol=tol)
    mean = load / (1 - load)
    assert_covers(found, mean, load * (1 + load) / (1 - load) ** 4, tol)
    assert found.interval[0] <= mean <= found.interval[1]
    n = found.queue_lengths[:, 0]
    off = np.abs(found.solution - (n * (n + 1) / 2 - load / (1 - load) ** 2) / (2 - 2 * load))
    assert (off <= found.solution_errors).all()
    assert found.accuracy["solution"] / 10 < off.max() <= found.accuracy["solution"]
    assert found.solution_errors[:5].max() < 10 * tol * abs(found.solution[0])


@pytest.mark.parametrize("load", [0.5, 5000])
def test_the_infinite_server_queue(load):
    found = sn.poisson(queue(2 * load, servers="inf"), "a")
    assert_covers(found, load, load)
    off = np.abs(found.solution - (found.queue_lengths[:, 0] - load) / 2)
    assert (off <= found.solution_errors).all()


@pytest.mark.parametrize(
    ("reward", "f"),
    [
        ("a > 60", lambda n: n > 60),
        ("a <= 60", lambda n: n <= 60),
        ("a ** 3", lambda n: n**3),
        ("1.25 ** a", lambda n: Fraction(5, 4) ** n),
    ],
)
def test_rewards_that_are_rare_or_grow_fast(reward, f):
    exact = exact_birth_death(lambda n: 1, lambda n: 2, f, 300)
    assert_covers(sn.poisson(queue(1), reward), *exact)


def test_a_mode_with_next_to_no_mass_can_rule_the_variance():
    found = sn.poisson(birth_death("4 if 60 <= n < 85 else 1", 2), "n")
    exact = exact_birth_death(lambda n: 4 if 60 <= n < 85 else 1, lambda n: 2, lambda n: n, 300)
    assert exact == pytest.approx((1, 105.02), abs=0.01)
    assert_covers(found, *exact)


def test_a_far_mode_is_not_overlooked():
    """Its mass is 1e-60, and the variance 7e21, where that of the near mode is 12."""
    exact = exact_birth_death(lambda n: 4 if 450 <= n < 700 else 1, lambda n: 2, lambda n: n, 900)
    assert_covers(sn.poisson(birth_death("4 if 450 <= n < 700 else 1", 2), "n"), *exact)


def test_a_power_law_tail():
    """The drift of n (n + 1) is 2 - 12 n, so h is n (n + 1) / 12 plus a constant."""
    found = sn.poisson(birth_death("n + 1", "n + 8"), "n", tol=1e-5)
    n = np.arange(10**5, dtype=float)
    law = np.cumprod(np.maximum(n, 1) / np.where(n > 0, n + 8, 1))
    variance = 2 * law @ ((n + 1) * ((n + 1) / 6) ** 2) / law.sum()
    assert_covers(found, 1 / 6, variance, 1e-5)


@pytest.mark.parametrize(
    ("model", "reward"), [(queue(1), "1.5 ** a"), (birth_death("n + 1", "n + 4"), "n")]
)
@pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
def test_an_infinite_variance_is_refused(model, reward):
    with pytest.raises(sn.TooManyStatesError, match="may be infinite"):
        sn.poisson(model, reward, tol=1e-3)


def test_a_tandem_against_a_large_box():
    model = sn.jackson(queues=TANDEM)
    box = sn.generator(model, {"a": 30, "b": 48})
    mean, variance, h = dense(box.matrix.toarray(), 1.0 * box.queue_lengths.sum(axis=1))
    found = sn.poisson(model, "a + b", tol=1e-5)
    assert_covers(found, mean, variance, 1e-5)
    is_near = found.queue_lengths.sum(axis=1) < 20
    off = np.abs(found.solution[is_near] - h[found.queue_lengths[is_near] @ [49, 1]])
    assert (off <= found.solution_errors[is_near]).all()
    assert sn.asymptotic_variance(model, "b") == pytest.approx(12, rel=1e-8)  # Burke's theorem


def test_a_box_has_its_own_numbers_and_the_models_interval():
    model = sn.example("repair-shop")
    box = sn.generator(model, 8)
    column = model.queues.index("waiting")
    mean, variance, h = dense(box.matrix.toarray(), 1.0 * box.queue_lengths[:, column])
    found = sn.poisson(model, "waiting", max_queue=8)
    assert (found.mean, found.variance) == pytest.approx((mean, variance), rel=1e-11)
    assert found.solution == pytest.approx(h)
    assert (found.environment_index == box.environment_index).all()
    assert found.interval[0] <= sn.stationary(model, tol=1e-12).mean("waiting") <= found.interval[1]
    assert repr(found).startswith("In the box")


def test_queues_with_no_cap_still_grow():
    model = sn.jackson(queues=TANDEM)
    wide = sn.poisson(model, "b", max_queue={"a": 2, "b": 90})
    assert_covers(sn.poisson(model, "b", max_queue={"a": 2}), wide.mean, wide.variance)


def test_discrete_time():
    """The variance is that of the continuous chain with these rates, less the variance of f."""
    found = sn.poisson(prism.model(WALK), "length")
    assert_covers(found, 2 / 3, 2 * 0.4 * 1.4 / (0.5 * 0.6**4) - 0.4 / 0.36)
    steps = np.diag([0.2] * 3, 1) + np.diag([0.5] * 3, -1) + np.diag([0.8, 0.3, 0.3, 0.5])
    box = sn.poisson(prism.model(WALK), "length", max_queue=3)
    assert box.variance == pytest.approx(sn.asymptotic_variance(steps, range(4)), rel=1e-12)


def test_a_reward_of_the_environment_or_a_measure():
    states = {"up": {"switch": {"down": 2}}, "down": {"switch": {"up": 3}}}
    model = sn.jackson(queues=TANDEM, environment=states, measures={"out": "2 * down"})
    assert_covers(sn.poisson(model, "out"), 0.8, 4 * 0.096)


def test_the_order_of_a_line_is_kept_if_the_reward_tells_its_classes_apart():
    arrival = {"x": 1, "y": 0.5}
    service = {"x": 2, "y": 3}
    lines = [line for size in range(4) for line in product("xy", repeat=size)]
    rates = np.zeros((len(lines), len(lines)))
    for i, line in enumerate(lines):
        for name in "xy" if len(line) < 3 else "":
            rates[i, lines.index((*line, name))] = arrival[name]
        if line:
            rates[i, lines.index(line[1:])] = service[line[0]]
    f = np.array([line.count("x") for line in lines], float)
    mean, variance, _ = dense(rates - np.diag(rates.sum(axis=1)), f)
    queues = {"a": {"arrival": arrival, "service": service, "capacity": 3}}
    model = sn.network(classes={"x": {}, "y": {}}, queues=queues, measures={"first": "a.x"})
    for reward in ("a.x", "first"):
        found = sn.poisson(model, reward)
        assert (found.mean, found.variance) == pytest.approx((mean, variance), rel=1e-11)
        assert found.interval == pytest.approx((mean, mean), rel=1e-11)
    with pytest.raises(sn.InputError, match="needs the order of the line"):
        sn.poisson(model, "a.x", start=sn.State((0,) * len(model.queues)))


@pytest.mark.parametrize(
    ("reward", "mean", "variance"),
    [("arrived", 1, 1), ("served", 1, 1), ("3 * served - arrived / 2", 2.5, 6.25)],
)
def test_counts_vary_as_the_poisson_arrivals_do(reward, mean, variance):
    assert_covers(sn.poisson(queue(1), reward), mean, variance)


def test_a_count_that_is_only_the_change_of_the_state_has_no_variance():
    found = sn.poisson(queue(1), "arrived - served")
    assert abs(found.mean) <= found.errors["mean"] < 1e-8
    assert found.variance <= found.errors["variance"] < 1e-8


def test_a_count_together_with_a_length():
    """In M/M/inf each customer brings 3 less its stay S, so the variance is rate E (3 - S)^2."""
    found = sn.poisson(queue(5, servers="inf"), "3 * served - a")
    assert_covers(found, 5 * 2.5, 5 * (2.5**2 + 0.25))


def test_customers_that_a_jump_destroys():
    """Every customer is lost in the end, in batches."""
    model = sn.infinite_server(
        queues=["a"],
        arrivals=[{"rate": 1, "into": {"a": 1}}],
        switches=[{"rate": 2, "move": {"a": {}}, "count": "lost"}],
    )
    assert_covers(sn.poisson(model, "lost"), 1, 1)


def test_actions_in_discrete_time():
    """Each step above 0 earns 1, which is a reward of the state too. Self-loops count."""
    model = prism.model(WALK)
    assert_covers(sn.poisson(model, "moves"), 0.4, sn.asymptotic_variance(model, "x > 0"))
    coin = "dtmc module m x:bool; [a] true -> true; [] true -> true; endmodule"
    found = sn.poisson(prism.model(coin + ' rewards "r" [a] true: 5; [] true: 1; endrewards'), "r")
    assert (found.mean, found.variance) == pytest.approx((3, 4), rel=1e-14)


def test_a_transition_that_a_table_lists_twice(tmp_path):
    """A cycle lasts 1/4 + 1/2 on average, and earns 8 with the chance 1/4."""
    path = tmp_path / "chain.csv"
    path.write_text("from,to,rate,cost\na,b,1,8\na,b,3,0\nb,a,2,0\n")
    chain = replace(sn.load_chain(path), notes=())
    mean = 2 / 0.75
    variance = (12 + mean**2 * (1 / 16 + 1 / 4)) / 0.75
    found = sn.poisson(chain, "cost")
    assert (found.mean, found.variance) == pytest.approx((mean, variance), rel=1e-14)
    assert sn.asymptotic_variance(chain, "1 - 2 * cost") == pytest.approx(4 * variance)


def test_a_far_penalty_rules_the_variance():
    exact = exact_birth_death(lambda n: 1, lambda n: 2, lambda n: n + 2**60 * (n >= 120), 300)
    assert exact == pytest.approx((1, 18), rel=1e-9)
    assert_covers(sn.poisson(queue(1), "a + 2**60 * (a >= 120)"), *exact)


def test_a_high_barrier_leaves_the_variance_its_digits():
    def up(n):
        return 1 if n < 50 else 5

    def down(n):
        return 5 if n <= 50 else 1

    rates = np.diag([up(n) for n in range(100)], 1) + np.diag([down(n + 1) for n in range(100)], -1)
    found = sn.poisson(rates - np.diag(rates.sum(axis=1)), range(101))
    assert_covers(found, *exact_birth_death(up, down, lambda n: n, 100))


@pytest.mark.parametrize(
    ("model", "reward", "options", "error", "words"),
    [
        (queue(2), "a", {}, sn.UnstableError, "overloaded"),
        (queue(1.9), "a", {"max_states": 560}, sn.TooManyStatesError, "the variance needs more"),
        (queue(1), "1 / a", {}, sn.InputError, "undefined in the state a=0"),
        (queue(1), "served ** 2", {}, sn.InputError, "may only be added up"),
        (queue(1), "b", {}, sn.InputError, "unknown name 'b'"),
        (queue(1), [0, 1], {}, sn.InputError, "not an expression"),
        (queue(1), None, {}, sn.InputError, "give a reward"),
        (queue(1), "a", {"matrix": [[0]]}, sn.InputError, "one model or matrix"),
        (birth_death("n * (n < 3)", "n * (n < 3)"), "n", {"start": {"n": 1}}, sn.InputError, "2 c"),
        ([[-1, 1], [3, -3]], [0, 4], {"max_queue": 3}, sn.InputError, "max_queue"),
    ],
)
def test_refusals(model, reward, options, error, words):
    with pytest.raises(error, match=words):
        sn.poisson(model, reward, **options)


def test_the_matrix_may_be_named():
    found = sn.poisson(matrix=[[-1, 1], [3, -3]], reward=[0, 4])
    assert found.provenance.model == {"matrix": [[-1, 1], [3, -3]]}
    assert sn.asymptotic_variance(matrix=[[-1, 1], [3, -3]], reward=[0, 4]) == pytest.approx(1.5)


def test_the_solution_is_saved_with_its_states_and_errors(tmp_path):
    found = sn.poisson(sn.example("repair-shop"), "waiting")
    found.save(tmp_path / "h.npz")
    opened = sn.load_result(tmp_path / "h.npz")
    assert opened.to_dict() == found.to_dict()
    for name in ("solution", "solution_errors", "queue_lengths", "environment_index"):
        assert (getattr(opened, name) == getattr(found, name)).all()
    words = ("poisson", "examples/repair-shop.toml", "--reward", "waiting")
    printed = commands.answer(*words, "--out", str(tmp_path / "h.csv"))
    assert printed["variance"] == pytest.approx(found.variance, rel=1e-8)
    with open(tmp_path / "h.csv", newline="") as file:
        first = next(csv.DictReader(file))
    assert list(first) == ["waiting", "working", "environment", "solution", "error"]
    assert float(first["solution"]) == pytest.approx(found.solution[0])


def test_a_column_of_a_table_is_named_only_if_it_is_not_used(tmp_path):
    path = tmp_path / "pump.csv"
    path.write_text("from,to,rate,cost\nup,down,1,5\ndown,up,3,2\n")
    chain = sn.load_chain(path)
    assert sn.poisson(chain, "cost").warnings == ()
    assert sn.stationary(chain, reward="2 * cost - down").warnings == ()
    assert sn.check(chain, 'R{"cost"}=? [ S ]', start="up").warnings == ()
    with pytest.warns(sn.SparsenetWarning, match="the column 'cost' is no part of the chain"):
        sn.poisson(chain, "down")


def test_the_rounding_of_a_large_fixed_income_is_within_the_errors():
    """The fixed part changes nothing. An M/M/inf queue's integral has the variance 2 load."""
    model = sn.jackson(queues={"a": {"arrival": 3, "service": 1, "servers": "inf"}})
    found = sn.poisson(model, "0.1 * a + 1e6")
    assert abs(found.variance - 0.06) <= found.errors["variance"] < 1e-8
    h = 0.1 * (found.queue_lengths[:, 0] - 3)
    assert (abs(found.solution - h) <= found.solution_errors).all()


def test_a_reward_whose_rate_cancels_in_every_state():
    """Departures less their compensator are a martingale, whose variance is their rate."""
    seasons = {
        "quiet": {"arrival": 0.5, "service": 1, "switch": {"busy": 1e-6}},
        "busy": {"arrival": 40, "service": 1, "switch": {"quiet": 0.01}},
    }
    found = sn.poisson(sn.modulated(model="I", environment=seasons), "served - jobs")
    assert abs(found.mean) <= found.errors["mean"] < 1e-13
    assert abs(found.variance - (0.5 + 39.5 / 10_001)) <= found.errors["variance"] < 1e-8
