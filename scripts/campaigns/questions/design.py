"""Design problems whose optima are known from closed forms, or from trying every whole point."""

import math
from collections.abc import Iterator, Mapping

import mpmath
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, Verdict, family
from sparsenet.results.design import Design


def optimum_claims(
    found: Design, parameters: Mapping[str, float], objective: float, results: Mapping[str, float]
) -> Iterator[Claim]:
    yield Verdict("feasible", found.feasible, True)
    if not found.parameters:
        return
    yield Verdict("settled", found.settled or None, True)
    errors = found.errors
    yield Number("objective", found.objective, errors["objective"], float(objective))
    for name, truth in parameters.items():
        yield Number(name, found.parameters[name], errors["parameters"][name], float(truth))
    for name, truth in results.items():
        yield Number(name, found.results[name], errors["results"][name], float(truth))


def _loss(load: float, places: int) -> float:
    """That of the M/M/1/K queue."""
    rho = mpmath.mpf(load)
    return float(rho**places / mpmath.fsum(rho**n for n in range(places + 1)))


def _delay(offered: float, servers: int) -> float:
    """Erlang's C formula."""
    blocking = 1.0
    for busy in range(1, servers + 1):
        blocking = offered * blocking / (busy + offered * blocking)
    return blocking / (1 - offered / servers * (1 - blocking))


@family("design")
def rare_loss(rng: np.random.Generator, unit: float) -> Case:
    """The least buffer for a loss far under the tolerance, before a queue with no limit."""
    load = rng.uniform(0.005, 0.1)
    best = int(rng.integers(6, 16))
    limit = _loss(load, best) * rng.uniform(1.01, 5)
    queues = {
        "a": {"arrival": load * unit, "service": unit, "capacity": "K", "routes": {"b": 1}},
        "b": {"service": rng.uniform(0.4, 1) * unit},
    }
    model = sn.jackson(parameters={"K": 3}, queues=queues)
    name = "system.loss_probability"
    return Case(
        lambda: sn.design(model, "K=1:20", "K", integer="K", subject_to=f"{name} <= {limit!r}"),
        lambda found: optimum_claims(found, {"K": best}, best, {name: _loss(load, best)}),
    )


@family("design")
def near_tie(rng: np.random.Generator, unit: float) -> Case:
    """The fewest servers for a wait that some number of them only just meets, or only just misses.
    With the least number the load may be exactly 1."""
    offered = float(rng.choice([rng.integers(2, 7), rng.uniform(2, 7)]))
    servers = int(offered) + int(rng.integers(2, 5))
    side = int(rng.choice([-1, 1]))

    def waiting(count: int) -> float:
        return _delay(offered, count) * offered / (count - offered)

    limit = waiting(servers) * (1 + side * 10 ** rng.uniform(-9.5, -6))
    best = servers + (side < 0)
    model = sn.events(
        parameters={"c": 9},
        variables={"n": {}},
        events=[
            {"rate": offered * unit, "change": {"n": 1}},
            {"rate": f"{unit!r} * min(n, c)", "change": {"n": -1}},
        ],
        measures={"line": "max(n - c, 0)"},
    )
    ends = {"c": (1, 14)}
    return Case(
        lambda: sn.design(model, ends, "c", integer="c", subject_to=f"line <= {limit!r}"),
        lambda found: optimum_claims(found, {"c": best}, best, {"line": waiting(best)}),
    )


@family("design")
def lone_feasible_point(rng: np.random.Generator, unit: float) -> Case:
    """A constraint that holds at one small buffer, and again only at large ones."""
    load = rng.uniform(0.3, 0.9)
    lucky = int(rng.integers(2, 20))
    limit = _loss(load, int(rng.integers(25, 38))) * 1.05
    rate = f"{unit!r} * (1e-9 if K == {lucky} else {load!r})"
    queues = {"a": {"arrival": rate, "service": unit, "capacity": "K"}}
    model = sn.jackson(parameters={"K": 3}, queues=queues)
    limit = max(limit, 1e-17)
    name = "system.loss_probability"
    return Case(
        lambda: sn.design(model, "K=1:40", "K", integer="K", subject_to=f"{name} <= {limit!r}"),
        lambda found: [
            *optimum_claims(found, {"K": lucky}, lucky, {name: _loss(1e-9, lucky)}),
            Verdict("exhaustive", found.exhaustive, True),
        ],
    )


@family("design")
def flat_cost(rng: np.random.Generator, unit: float) -> Case:
    """The speed of a server against the cost of waiting, under a fixed cost that is far greater, in
    a range of many decades. The optimum of mu + w / (mu - 1) is at 1 + sqrt(w)."""
    weight = 10 ** rng.uniform(-2, 3)
    fixed = 10 ** rng.uniform(0, 8)
    ends = (float(rng.choice([0, 1e-3, 0.5])) * unit, 10 ** rng.uniform(2, 6) * unit)
    queues = {"a": {"arrival": unit, "service": "mu"}}
    model = sn.jackson(parameters={"mu": 2 * unit}, queues=queues)
    cost = f"{fixed!r} + mu / {unit!r} + {weight!r} * a"
    root = math.sqrt(weight)
    return Case(
        lambda: sn.design(model, {"mu": ends}, cost),
        lambda found: optimum_claims(
            found, {"mu": (1 + root) * unit}, fixed + 1 + 2 * root, {"a": 1 / root}
        ),
    )


@family("design")
def rare_edge(rng: np.random.Generator, unit: float) -> Case:
    """The least speed at which a long queue is rare enough, from the solved distribution."""
    length = int(rng.integers(10, 40))
    speed = rng.uniform(1.8, 6)
    limit = speed**-length
    model = sn.events(
        parameters={"mu": 2 * unit},
        variables={"n": {}},
        events=[{"rate": unit, "change": {"n": 1}}, {"rate": "mu", "change": {"n": -1}}],
        measures={"long": f"n >= {length}"},
    )
    ends = {"mu": (1.3 * unit, 8 * unit)}
    return Case(
        lambda: sn.design(model, ends, "mu", subject_to=f"long <= {limit!r}"),
        lambda found: optimum_claims(found, {"mu": speed * unit}, speed * unit, {"long": limit}),
    )


@family("design")
def two_valleys(rng: np.random.Generator, unit: float) -> Case:
    """A cost with a broad valley, and a steep one that is a little deeper."""
    broad, steep = rng.permutation([rng.uniform(2, 3.5), rng.uniform(6.5, 9)]).tolist()
    depth = 10 ** rng.uniform(-6, -2)
    queues = {"a": {"arrival": "load", "service": unit, "servers": "inf"}}
    model = sn.jackson(parameters={"load": unit}, queues=queues)
    cost = f"min(1 + (a - {broad!r}) ** 2 / 9, 1 - {depth!r} + 2 * (a - {steep!r}) ** 2)"
    return Case(
        lambda: sn.design(model, {"load": (unit, 10 * unit)}, cost),
        lambda found: optimum_claims(found, {"load": steep * unit}, 1 - depth, {"a": steep}),
    )


@family("design")
def shared_capacity(rng: np.random.Generator, unit: float) -> Case:
    """Two speeds under one budget, which is shared in proportion to the roots of the weights."""
    weight = 10 ** rng.uniform(-1.5, 1.5)
    budget = rng.uniform(2, 8)
    queues = {
        "a": {"arrival": unit, "service": "x", "servers": "inf", "routes": {"b": 1}},
        "b": {"service": "y", "servers": "inf"},
    }
    model = sn.jackson(parameters={"x": unit, "y": unit}, queues=queues)
    ends = dict.fromkeys("xy", (0.1 * unit, 10 * unit))
    limit = f"x + y <= {budget * unit!r}"
    x = budget / (1 + math.sqrt(weight))
    y = budget - x
    return Case(
        lambda: sn.design(model, ends, f"a + {weight!r} * b", subject_to=limit),
        lambda found: optimum_claims(
            found, {"x": x * unit, "y": y * unit}, 1 / x + weight / y, {"a": 1 / x, "b": 1 / y}
        ),
    )
