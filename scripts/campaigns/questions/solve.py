"""Long-run means that depend on what lies far past the states that hold the mass."""

import math
from typing import Any

import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, family
from campaigns.questions.transient import Truths, claims_of, event, moments_of


def _case(rng: np.random.Generator, model: Any, truths: Truths) -> Case:
    prove = (None, None, False)[rng.integers(3)]
    return Case(
        lambda: sn.stationary(model, prove=prove, threads=1), lambda found: claims_of(found, truths)
    )


@family("solve")
def far_penalty(rng: np.random.Generator, unit: float) -> Case:
    """A geometric law, with a step, a ramp or a steep cost that sets in far out."""
    load = rng.uniform(0.1, 0.95)
    edge = int(rng.uniform(22, 150) / -math.log(load))
    share = 10 ** rng.uniform(-5, 1)
    penalty = share / load**edge
    mean = load / (1 - load)
    tilt = -math.log(load) * rng.uniform(0.1, 0.7)
    steep = (1 - load) / (1 - load * math.exp(tilt))
    text, truth = (
        (f"a + {penalty} * (a >= {edge})", mean + share),
        (f"a + {penalty} * max(a - {edge}, 0)", mean + share * mean),
        (
            f"a * a * (1 + {penalty} * (a == {edge}))",
            mean + 2 * mean**2 + share * (1 - load) * edge**2,
        ),
        (f"exp({tilt} * a) + {penalty} * (a >= {edge})", steep + share),
        (f"1 + {penalty} * exp({tilt} * (a - {edge})) * (a >= {edge})", 1 + share * steep),
        (f"a >= {edge}", load**edge),
    )[rng.integers(6)]
    queue = {"arrival": load * unit, "service": unit}
    model = sn.jackson(queues={"a": queue}, measures={"cost": text})
    truths = {
        ("mean", "a"): mean,
        ("variance", "a"): mean / (1 - load),
        ("measures", "cost"): truth,
    }
    return _case(rng, model, truths)


@family("solve")
def far_event(rng: np.random.Generator, unit: float) -> Case:
    """An event that happens only at a great length: a batch arrives, or a second queue is fed."""
    load = rng.uniform(0.2, 0.7)
    edge = int(rng.uniform(22, 42) / -math.log(load))
    events = [event(load, unit, n=1), event(1, unit, n=-1)]
    if rng.random() < 0.5:
        alarm = 10 ** rng.uniform(-3, -1)
        events += [event(f"{alarm} * (n >= {edge})", unit, "alarms", m=1), event("m", unit, m=-1)]
        model = sn.events(variables={"n": {}, "m": {}}, events=events)
        rate = alarm * load**edge
        truths = {("mean", "n"): load / (1 - load), ("mean", "m"): rate}
        return _case(rng, model, truths | {("rates", "alarms"): unit * rate})
    batch = int(10 ** rng.uniform(2.5, 4.3))
    rate = 10 ** rng.uniform(-3, 0)
    events.append(event(f"{rate} * (n == {edge})", unit, n=batch))
    # The flux up through each cut is the flux down.
    law = np.ones(edge + batch + 300, np.longdouble)
    for n in range(len(law) - 1):
        law[n + 1] = load * law[n] + (rate * law[edge] if edge <= n < edge + batch else 0)
    truths = moments_of("n", law / law.sum(), np.arange(len(law)))
    return _case(rng, sn.events(variables={"n": {}}, events=events), truths)
