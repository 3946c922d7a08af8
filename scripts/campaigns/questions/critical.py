"""Models with one long queue, whose edges of stability are known in closed form."""

import math
from collections.abc import Iterator

import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, Verdict, family
from sparsenet.results.moments.stability import Stability

_RTOL = 1e-6


def _claims(found: Stability, edges: list[float]) -> Iterator[Claim]:
    """The model is stable below the first edge, and the verdict changes at each."""
    changes = [change for change in found.critical or () if change.order is None]
    yield Verdict("changes", len(changes), len(edges))
    for k, (change, edge) in enumerate(zip(changes, edges, strict=False)):
        yield Verdict("below", change.below, k % 2 == 0)
        yield Verdict("above", change.above, k % 2 == 1)
        yield Number("value", change.value, change.error, edge, rtol=_RTOL)


@family("critical")
def far_switch(rng: np.random.Generator, unit: float) -> Case:
    """A server that fails very slowly or very fast, and changes its speed only far out."""
    failure, repair = (10 ** rng.uniform(-9, 6) * rng.uniform(0.1, 1, 2) * unit).tolist()
    speed = rng.uniform(0.2, 5)
    service = f"{unit!r} * up * (2 if n < {10 ** rng.uniform(1, 12):.0f} else {speed!r})"
    model = sn.events(
        parameters={"load": unit},
        variables={"n": {}, "up": {"max": 1, "start": 1}},
        events=[
            {"rate": "load", "change": {"n": 1}},
            {"rate": service, "change": {"n": -1}},
            {"rate": failure, "change": {"up": -1}},
            {"rate": repair, "change": {"up": 1}},
        ],
    )
    ends = {"load": (float(rng.choice([0, 1e-6])) * unit, 10 ** rng.uniform(1, 6) * unit)}
    edge = speed * unit * repair / (failure + repair)
    return Case(lambda: sn.stability(model, critical=ends), lambda found: _claims(found, [edge]))


@family("critical")
def narrow_window(rng: np.random.Generator, unit: float) -> Case:
    """Batches whose rate peaks just above the capacity, in a narrow window of the parameter."""
    centre = rng.uniform(0.1, 0.9)
    half = 10 ** rng.uniform(-4, -1.5)
    batch = int(rng.integers(1, 5))
    rate = f"{unit / batch!r} * {1 + half**2!r} / (1 + (p - {centre!r}) ** 2)"
    model = sn.events(
        parameters={"p": 0},
        variables={"n": {}},
        events=[
            {"rate": rate, "change": {"n": batch}},
            {"rate": f"{unit!r} * n / (n + 3)", "change": {"n": -1}},
        ],
    )
    half = math.sqrt(1 + half**2 - 1)
    return Case(
        lambda: sn.stability(model, critical="p=0:1"),
        lambda found: _claims(found, [centre - half, centre + half]),
    )


@family("critical")
def retrials(rng: np.random.Generator, unit: float) -> Case:
    """One server and an orbit. If every customer there retries, the edge is the service rate mu; if
    only the first does, at the rate r, it is the root of x (x + r) = mu r."""
    retry = 10 ** rng.uniform(-3, 3)
    is_linear = rng.random() < 0.5
    rate = f"{retry * unit!r} * {'orbit' if is_linear else 1}"
    model = sn.events(
        parameters={"load": unit / 2},
        variables={"orbit": {}, "busy": {"max": 1}},
        events=[
            {"rate": "load", "change": {"busy": 1}},
            {"rate": "load", "when": "busy == 1", "change": {"orbit": 1}},
            {"rate": rate, "change": {"orbit": -1, "busy": 1}},
            {"rate": unit, "change": {"busy": -1}},
        ],
    )
    edge = 1 if is_linear else 2 * retry / (retry + math.sqrt(retry**2 + 4 * retry))
    ends = {"load": (0.01 * unit, rng.uniform(1.5, 9) * unit)}
    return Case(
        lambda: sn.stability(model, critical=ends), lambda found: _claims(found, [edge * unit])
    )
