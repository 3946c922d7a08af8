"""Edges of stability and of finite moments that are known from a determinant or a throughput."""

from collections.abc import Iterator

import mpmath
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, Verdict, family
from sparsenet.results.moments.stability import Stability

_RTOL = 1e-5


@family("critical")
def copying_storms(rng: np.random.Generator, unit: float) -> Case:
    """Each storm, at rate a, makes k copies of every job, and ends at rate b. With the service
    rates m and m', moment n is finite while (n m + a) (n m' + b) > a b k^n. The edges of the
    orders lie close together in a range of many decades, and b may be far the fastest rate."""
    copies = int(rng.integers(2, 6))
    order = int(rng.integers(2, 5))
    ending = float(10 ** rng.uniform(-3, 6)) * unit
    in_storm = ending * float(10 ** rng.uniform(-6, -0.1))
    edges = {
        n: n * unit * (n * in_storm + ending) / (ending * (copies**n - 1) - n * in_storm)
        for n in range(1, order + 1)
    }
    model = sn.infinite_server(
        parameters={"storms": edges[order] / 2},
        queues=["jobs"],
        environment=["calm", "storm"],
        arrivals=[{"rate": unit, "into": {"jobs": 1}}],
        flows=[
            {"from": "jobs", "rate": unit, "when": ["calm"]},
            {"from": "jobs", "rate": in_storm, "when": ["storm"]},
        ],
        switches=[
            {"from": "calm", "to": "storm", "rate": "storms", "move": {"jobs": {"jobs": copies}}},
            {"from": "storm", "to": "calm", "rate": ending},
        ],
    )
    span = (0.0, edges[1] * float(10 ** rng.uniform(0.1, 6)))

    def claims(found: Stability) -> Iterator[Claim]:
        for n, edge in edges.items():
            changes = [change for change in found.critical or () if change.order == n]
            yield Verdict(f"changes of order {n}", len(changes), 1)
            for change in changes:
                yield Verdict("below", change.below, True)
                yield Verdict("above", change.above, False)
                yield Number(f"order {n}", change.value, change.error, edge, rtol=_RTOL)

    return Case(lambda: sn.stability(model, order=order, critical={"storms": span}), claims)


@family("critical")
def balanced_line(rng: np.random.Generator, unit: float) -> Case:
    """Two machines share one budget of work, and a full buffer blocks the first. The line carries
    the throughput of an M/M/1/K queue, which passes the input only in a window of the shares."""
    places = int(rng.integers(1, 40))
    ratio = float(10 ** rng.uniform(-1.5, 1.5))

    def throughput(share: mpmath.mpf) -> mpmath.mpf:
        load = share / (ratio * (1 - share))
        return ratio * (1 - share) * (1 - 1 / mpmath.fsum(load**n for n in range(places + 1)))

    def crossing(level: float, outside: mpmath.mpf, inside: mpmath.mpf) -> float:
        for _ in range(60):
            middle = (outside + inside) / 2
            if throughput(middle) > level:
                inside = middle
            else:
                outside = middle
        return float(inside)

    with mpmath.workdps(30):
        # The throughput peaks once, so a third of the range can be dropped at each step.
        low, high = mpmath.mpf(0), mpmath.mpf(1)
        for _ in range(50):
            third = (high - low) / 3
            if throughput(low + third) < throughput(high - third):
                low += third
            else:
                high -= third
        arrival = float(throughput(low)) * (1 - float(10 ** rng.uniform(-6, -1)))
        edges = [crossing(arrival, mpmath.mpf(end), low) for end in (0, 1)]
    model = sn.events(
        parameters={"share": 0.5},
        variables={"waiting": {}, "buffer": {"max": places}},
        events=[
            {"rate": arrival * unit, "change": {"waiting": 1}},
            {"rate": f"share * {unit!r}", "change": {"waiting": -1, "buffer": 1}},
            {"rate": f"(1 - share) * {ratio * unit!r}", "change": {"buffer": -1}},
        ],
    )

    def claims(found: Stability) -> Iterator[Claim]:
        changes = [change for change in found.critical or () if change.order is None]
        yield Verdict("changes", len(changes), 2)
        for change, edge, stable_above in zip(changes, edges, (True, False), strict=False):
            yield Verdict("below", change.below, not stable_above)
            yield Verdict("above", change.above, stable_above)
            yield Number("share", change.value, change.error, edge, rtol=_RTOL)

    return Case(lambda: sn.stability(model, critical={"share": (0, 1)}), claims)
