"""A law that is saved under one set of parameters, and taken as the start under another.

The truth comes from `support.customers`, which keeps a list of the customers at each queue.
"""

from collections import Counter
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply
from support.customers import Customer, Customers

import sparsenet as sn

MIXED = {"probabilities": [0.3, 0.7], "rates": [0.5, 3.0]}
ERLANG = {"erlang": 2, "mean": 1.0}
CLASSES = {"x": {}, "y": {}}


def tables(discipline, servers, capacity=4, share=1.0, feedback=0.0):
    queue = {
        "discipline": discipline,
        "servers": servers,
        "capacity": capacity,
        "arrival": {"x": share, "y": 1.5},
        "service": {"x": MIXED, "y": 1.3 if discipline != "preemptive" else ERLANG},
        "routes": {"x": {"a": feedback}, "y": {}},
    }
    return {"classes": CLASSES, "queues": {"a": queue}}


def after_the_change(line, servers, discipline):
    """The lines, with their chances, once too many services have been broken off."""
    if discipline == "ps":
        return [(line, 1.0)]
    if discipline == "preemptive":  # the highest class is chosen at random, and the others by rank
        lower = [one for one in line if one.kind]
        lower = [one._replace(phase=-1) if i >= servers else one for i, one in enumerate(lower)]
        higher = after_the_change([one for one in line if not one.kind], servers, "fcfs")
        return [([*own, *lower], chance) for own, chance in higher]
    busy = [i for i, one in enumerate(line) if one.phase >= 0]
    choices = list(permutations(busy, max(len(busy) - servers, 0)))
    return [
        (
            [line[i] for i in busy if i not in back]
            + [Customer(line[i].kind, -1) for i in back]
            + [one for one in line if one.phase < 0],
            1 / len(choices),
        )
        for back in choices
    ]


def exact_means(old, new, time):
    """The mean of each class, at a time after the old network's long run has ended."""
    before = Customers(**old)
    after = Customers(**new)
    queue = new["queues"]["a"]
    start = Counter()
    for (_, line), p in zip(before.states, before.law, strict=True):
        for changed, chance in after_the_change(list(line), queue["servers"], queue["discipline"]):
            for settled, q in after.settled(0, changed):
                start[0, settled] += p * chance * q
    states, moves = after.explored(list(start), after.steps)
    law = expm_multiply(
        time * after.matrix(states, moves).T, np.array([start[s] * 1.0 for s in states])
    )
    return [law @ [sum(one.kind == c for one in line) for _, line in states] for c in (0, 1)]


def agrees(old, new, tmp_path):
    earlier = sn.stationary(sn.network(**old))
    earlier.save(tmp_path / "saved.npz")
    exact = exact_means(old, new, 0.7)
    for start in (earlier, tmp_path / "saved.npz"):
        (at,) = sn.transient(sn.network(**new), 0.7, start=start).times
        for name, mean in zip(("a.x", "a.y"), exact, strict=True):
            found = at.expect(name)
            assert abs(found.value - mean) <= found.error + 1e-13 < 1e-6


@pytest.mark.parametrize(("before", "after"), [(1, 3), (3, 1), (1, 4), (2, 2)])
@pytest.mark.parametrize("discipline", ["fcfs", "priority", "random", "ps", "preemptive"])
def test_servers_come_and_leave(discipline, before, after, tmp_path):
    agrees(tables(discipline, before), tables(discipline, after), tmp_path)


@pytest.mark.parametrize(("before", "after"), [(1, 3), (3, 1), (4, 2)])
def test_a_line_that_keeps_its_order(before, after, tmp_path):
    agrees(tables("fcfs", before, feedback=0.3), tables("fcfs", after, 5, feedback=0.3), tmp_path)


@pytest.mark.parametrize(("before", "after"), [(1, 1), (3, 1), (1, 2)])
def test_those_who_wait_stay_ahead_of_arrivals_in_another_mix(before, after, tmp_path):
    agrees(tables("fcfs", before), tables("fcfs", after, share=6.0), tmp_path)


def test_a_run_with_a_backlog_goes_on_from_its_own_file(tmp_path):
    first = sn.stationary(sn.network(**tables("fcfs", 3)))
    model = sn.network(**tables("fcfs", 1, share=6.0))
    sn.transient(model, 0.3, start=first, count="served").save(tmp_path / "half.npz")
    (at,) = sn.transient(model, 0.4, start=tmp_path / "half.npz").times
    exact = exact_means(tables("fcfs", 3), tables("fcfs", 1, share=6.0), 0.7)
    assert at.expect("a.x").value == pytest.approx(exact[0], abs=1e-7)


def test_those_who_wait_in_a_named_start_are_served_first():
    """Until the third customer of the start has left, no later one does."""
    queue = {"arrival": {"x": 0, "y": 2}, "service": {"x": 1, "y": 5}, "capacity": 6}
    model = sn.network(classes=CLASSES, queues={"a": queue})
    (at,) = sn.transient(model, 1, start="a.x=3").times
    assert at.expect("a.x").value == pytest.approx((3 + 2 + 1 / 2) / np.e, abs=1e-7)
    low, high = (
        sn.simulate(model, 1, start="a.x=3", confidence=0.9999).times[0].queues["a"].interval
    )
    assert low < at.mean("a") < high
    unordered = sn.passage(model, "a == 1", start="a.x=3").mean_time
    assert unordered == pytest.approx(sn.passage(model, "a.x + a.y == 1", start="a.x=3").mean_time)


def desk(servers=1, **more):
    return sn.network(queues={"a": {"arrival": 2, "servers": servers, "service": ERLANG, **more}})


def test_a_hundred_servers_take_the_whole_line_at_once(tmp_path):
    sn.transient(desk(), 10).save(tmp_path / "morning.npz")
    (at,) = sn.transient(desk(100), 1, start=tmp_path / "morning.npz").times
    assert at.mean("a") == pytest.approx(5.80955, abs=5e-6)
    paths = sn.simulate(desk(100), 1, start=tmp_path / "morning.npz", runs=40_000, confidence=0.999)
    low, high = paths.times[0].queues["a"].interval
    assert low < 5.80955 < high < 5.9


def test_a_state_with_an_idle_server_beside_a_line():
    state = sn.State((2, 1, 0))
    (at,) = sn.transient(desk(3), 0, start=state).times
    assert at.queue_lengths.tolist() == [[0, 3, 0]]
    with pytest.raises(sn.InputError, match="idle beside a line"):
        sn.passage(desk(3), "a == 0", start=state)


def loop(population):
    queues = {"a": {"service": 1, "routes": {"b": 1}}, "b": {"service": 2, "routes": {"a": 1}}}
    return sn.network(classes={"x": {"population": population}}, queues=queues)


def ring(population, most=None):
    steps = [{"rate": 1, "change": {"a": step, "b": -step}} for step in (1, -1)]
    return sn.events(variables={"a": {"start": population}, "b": {"max": most}}, events=steps)


def prism(low, size):
    source = f"""ctmc module m x : [{low}..9] init {size}; y : [0..9];
        [] x > {low} & y < 9 -> 1 : (x'=x-1) & (y'=y+1);
        [] y > 0 & x < 9 -> 1 : (x'=x+1) & (y'=y-1);
        endmodule"""
    return sn.from_dict({"kind": "prism", "source": source})


def weather(*states):
    speeds = {"dry": 1, "wet": 0.5, "icy": 0.1}
    environment = {
        name: {
            "speed": {"a": speeds[name]},
            "switch": {to: 1 + len(to) * speeds[to] for to in states if to != name},
        }
        for name in states
    }
    queues = {"a": {"arrival": 1, "service": 3, "capacity": 5}}
    return sn.jackson(queues=queues, environment=environment)


def link(phases):
    block = {"links": [["a", "b"]], "failure": {"erlang": phases, "mean": 2}, "repair": 1}
    queues = {"a": {"arrival": 1, "service": 3, "routes": {"b": 1}}, "b": {"service": 3}}
    return sn.unreliable_links(queues=queues, blocks={"ab": block})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (desk(capacity=5), desk(capacity=4), "past the capacity of 4"),
        (desk(), desk(service={"erlang": 3, "mean": 1}), "other phases"),
        (desk(), desk(service=MIXED), "other phases"),
        (desk(), sn.network(**tables("fcfs", 1)), "other queues or classes"),
        (loop(3), loop(4), "another population"),
        (ring(3), ring(4), "such as a population"),
        (ring(3), ring(3, most=2), "past this model's limit of 2"),
        (prism(0, 3), prism(0, 4), "such as a population"),
        (prism(0, 3), prism(1, 3), "outside this model's range"),
        (weather("dry", "wet"), weather("dry", "icy"), "lacks its environment state 'wet'"),
        (link(2), link(3), "other states or phases"),
        (ring(3), weather("dry"), "environment state|variable"),
    ],
)
def test_a_start_with_no_meaning_in_the_model_is_refused(old, new, message, tmp_path):
    earlier = sn.transient(old, 1)
    earlier.save(tmp_path / "saved.npz")
    for start in (earlier, tmp_path / "saved.npz"):
        with pytest.raises(sn.InputError, match=message):
            sn.transient(new, 1, start=start)


def test_the_states_of_the_environment_go_by_their_names(tmp_path):
    earlier = sn.stationary(weather("dry", "wet"))
    earlier.save(tmp_path / "saved.npz")
    (at,) = sn.transient(weather("icy", "wet", "dry"), 0, start=tmp_path / "saved.npz").times
    assert at.environment == pytest.approx({**earlier.environment, "icy": 0})


@pytest.mark.parametrize("arrival", [0.0, 0.98])
def test_the_error_of_the_start_is_in_every_later_number(arrival, tmp_path):
    """The start is a rough M/M/1 law at load 0.98, which the queue then keeps, or drains from."""

    def queue(rate, **measures):
        return sn.jackson(queues={"a": {"arrival": rate, "service": 1}}, measures=measures)

    rough = sn.stationary(queue(0.98), tol=1e-4, prove=False)
    rough.save(tmp_path / "rough.npz")
    n = np.arange(4000)
    law = 0.02 * 0.98**n
    if not arrival:  # less a Poisson number of services, it stays geometric above 0
        law = np.append(0, law[1:] * np.exp(-2 * 0.02))
        law[0] = 1 - law.sum()
    mean = law @ n
    for start in (rough, tmp_path / "rough.npz"):
        with pytest.warns(sn.SparsenetWarning, match="compute its start"):
            (at,) = sn.transient(queue(arrival, far="a > 1500"), 2, start=start).times
        assert 1e-9 < abs(at.mean("a") - mean) <= at.errors["mean"]["a"] < 1
        assert abs(at.variance("a") - law @ (n - mean) ** 2) <= at.errors["variance"]["a"]
        assert abs(at.measures["far"] - law[1501:].sum()) <= at.errors["measures"]["far"]
        assert at.accuracy.total >= rough.accuracy.total
        assert at.accuracy.bound is None
    with pytest.raises(sn.NoAnswerError, match="compute its start"):
        sn.transient(queue(0.98), 2, start=rough, rtol=1e-8)


def test_the_error_of_a_matrix_start_is_in_its_reward():
    rates = sp.kronsum(*[sp.diags_array([np.full(29, 0.9), np.ones(29)], offsets=[1, -1])] * 2)
    rough = sn.stationary(rates, method="multilevel", tol=1e-4, threads=1)
    exact = (0.1 / (1 - 0.9**30)) ** 2
    with pytest.warns(sn.SparsenetWarning, match="compute its start"):
        (at,) = sn.transient(rates, 1, start=rough, reward=np.arange(900) == 0).times
    assert 1e-12 < abs(at.reward - exact) <= at.reward_error
    low, high = at.intervals["measures"]["reward"]
    assert low <= exact <= high


def test_a_file_that_does_not_record_its_model(tmp_path):
    def saved(model):
        replace(sn.stationary(model), provenance=None).save(tmp_path / "old.npz")
        return tmp_path / "old.npz"

    old = tables("fcfs", 3)
    new = tables("fcfs", 2, share=6.0)
    (at,) = sn.transient(sn.network(**new), 0.7, start=saved(sn.network(**old))).times
    assert at.expect("a.x").value == pytest.approx(exact_means(old, new, 0.7)[0], abs=1e-7)
    assert sn.transient(ring(3), 1, start=saved(ring(3))).times[0].mean("a") == pytest.approx(1.5)
    with pytest.raises(sn.InputError, match="such as a population"):
        sn.transient(ring(4), 1, start=saved(ring(3)))
