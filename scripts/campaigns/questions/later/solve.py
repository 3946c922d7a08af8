"""Long-run means that a tail decides: steep costs, rare floods and power laws."""

import math
from typing import Any

import mpmath
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, family
from campaigns.questions.transient import Truths, claims_of, event


def _case(model: Any, truths: Truths, rtol: float | None = 1e-6) -> Case:
    return Case(
        lambda: sn.stationary(model, threads=1), lambda found: claims_of(found, truths, rtol)
    )


@family("solve")
def steep_cost(rng: np.random.Generator, unit: float) -> Case:
    """The mean of z ** a, which is finite at one server only if z times the load is under 1, and
    always at infinitely many. Its terms may peak where the law is under 1e-100."""
    build = (sn.jackson, sn.network)[rng.integers(2)]
    if rng.random() < 0.35:
        load = 10 ** rng.uniform(-1, 1.3)
        base = 1 + rng.uniform(1, 100) / load
        servers: Any = "inf"
        mean = load
        cost = math.exp(load * (base - 1))
    else:
        load = rng.uniform(0.1, 0.9)
        product = 1 + rng.choice([-1, -1, -1, 1]) * 10 ** rng.uniform(-1.7, -0.5)
        base = float(product / load)
        servers = 1
        mean = load / (1 - load)
        cost = (1 - load) / (1 - product) if product < 1 else math.inf
    queues = {"a": {"arrival": load * unit, "service": unit, "servers": servers}}
    model = build(queues=queues, measures={"cost": f"{base!r} ** a"})
    return _case(model, {("mean", "a"): mean, ("measures", "cost"): cost}, None)


@family("solve")
def rare_flood(rng: np.random.Generator, unit: float) -> Case:
    """One server, a very rare batch of up to 1e9, and a flush that empties the queue. With no
    flush the batch is smaller, and is worked off."""
    arrival = rng.uniform(0.1, 0.8)
    flush = (0, 10 ** rng.uniform(-1.5, 0))[int(rng.random() < 0.7)]
    batch = int(10 ** rng.uniform(2, 9 if flush else 4))
    flood = 10 ** rng.uniform(-5, 0) / batch ** int(rng.integers(2, 4))
    events = [event(arrival, unit, n=1), event(1, unit, "served", n=-1)]
    events.append(event(flood, unit, n=batch))
    if flush:
        events.append({"rate": flush * unit, "set": {"n": 0}})
    model = sn.events(variables={"n": {}}, events=events, measures={"idle": "n == 0"})
    with mpmath.workdps(150):
        # The generating function has no pole in the unit disc, which fixes the chance of 0.
        a, b, c = map(mpmath.mpf, (arrival, flood, flush or 1e-30))
        low, root = mpmath.mpf(0), mpmath.mpf(1)
        for _ in range(480):
            z = (low + root) / 2
            if a * (1 - z) + b * (1 - z**batch) + 1 - 1 / z + c < 0:
                low = z
            else:
                root = z
        idle = c * root / (1 - root)
        mean = (a + b * batch - 1 + idle) / c
        square = (2 * mean * (a + b * batch - 1) + a + b * batch**2 + 1 - idle) / c
        truths = {
            ("mean", "n"): float(mean),
            ("variance", "n"): float(square - mean**2),
            ("rates", "served"): unit * float(1 - idle),
            ("measures", "idle"): float(idle),
        }
    return _case(model, truths)


@family("solve")
def power_tail(rng: np.random.Generator, unit: float) -> Case:
    """A tail that falls as the power -index, so that a variance is barely finite or converges
    slowly: Waring's law, or a population that is now and then doubled."""
    index = rng.uniform(2.5, 9)
    arrival = 10 ** rng.uniform(-2, 0.5)
    if rng.random() < 0.5:
        death = event(f"n + {arrival + index!r}", unit, n=-1)
        events = [event(f"n + {arrival!r}", unit, n=1), death]
        mean = arrival / (index - 1)
        variance = mean * index * (arrival + index - 1) / ((index - 1) * (index - 2))
    else:
        doubling = index / (2**index - 1)
        events = [event(arrival, unit, n=1), event("n", unit, n=-1)]
        events.append({"rate": doubling * unit, "set": {"n": "2 * n"}})
        mean = arrival / (1 - doubling)
        variance = (arrival + (2 * arrival + 1) * mean) / (2 - 3 * doubling) - mean**2
    model = sn.events(variables={"n": {}}, events=events, measures={"square": "n * n"})
    truths = {
        ("mean", "n"): mean,
        ("variance", "n"): variance,
        ("measures", "square"): variance + mean**2,
    }
    return _case(model, truths, None)
