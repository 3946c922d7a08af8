"""Random models whose laws or means are known exactly, many of them built to fool a truncation.

Nothing here uses sparsenet, except that `affine` takes its truth from the moment equations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, logsumexp

import sparsenet as sn
from campaigns.families import spread
from campaigns.units import in_unit

NAMES = "abcde"


@dataclass(frozen=True)
class Known:
    """`law` gives the probabilities of states, from their lengths and environments. `truth` is by
    kind of statistic and name; with none, the model has no stationary law. `is_plain` if it is of
    a kind for which a proof should be found, and `is_false` if its `lyapunov` is."""

    document: dict[str, Any]
    truth: dict[tuple[str, str], float]
    law: Callable[[Any, Any], Any] | None = None
    is_plain: bool = True
    is_false: bool = False

    def in_unit(self, unit: float) -> "Known":
        """The same model with every rate multiplied by `unit`."""
        truth = {key: x * unit if key[0] == "rates" else x for key, x in self.truth.items()}
        return replace(self, document=in_unit(self.document, unit), truth=truth)


def _events(variables: Any, *events: tuple, **more: Any) -> dict[str, Any]:
    """Each event is its rate, its change, and perhaps its condition."""
    variables = variables if isinstance(variables, dict) else {name: {} for name in variables}
    rules = [dict(zip(("rate", "change", "when"), event, strict=False)) for event in events]
    return {"kind": "events", "variables": variables, "events": rules, **more}


def _moments(name: str, law: Any) -> dict[tuple[str, str], float]:
    mean = law @ np.arange(len(law))
    return {("mean", name): mean, ("variance", name): law @ (np.arange(len(law)) - mean) ** 2}


def _from_ratios(logs: Any) -> Any:
    """The law of a birth-death chain, from the logarithms of its successive ratios."""
    logs = np.append(0, np.cumsum(logs, dtype=np.longdouble))
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum()).astype(float)


def _product(document: dict, laws: list, phases: Any = (1.0,), **more: Any) -> Known:
    def law(lengths: Any, environment: Any) -> Any:
        own = (np.append(p, 0)[np.minimum(n, len(p))] for p, n in zip(laws, lengths.T, strict=True))
        return math.prod(own, start=np.array(phases)[environment])

    truth = {key: x for q, p in zip(NAMES, laws, strict=False) for key, x in _moments(q, p).items()}
    return Known(document, truth | more.pop("truth", {}), law, **more)


def _network(rng: Any, count: int, most: float) -> tuple[dict, Any, Any]:
    """Nodes with arrivals and routes, their traffic, and a load for each."""
    routes = rng.dirichlet(np.ones(count + 1), count)[:, :count] * (
        rng.random((count, count)) < 0.6
    )
    arrivals = np.append(spread(rng, 0.3, 3), rng.uniform(0.05, 1, count - 1))
    nodes = {
        q: {
            "arrival": float(arrivals[j]),
            "routes": dict(zip(NAMES, (0.9 * routes[j]).tolist(), strict=False)),
        }
        for j, q in enumerate(NAMES[:count])
    }
    return (
        nodes,
        np.linalg.solve(np.eye(count) - 0.9 * routes.T, arrivals),
        rng.uniform(0.05, most, count),
    )


def _served(rng: Any, nodes: dict, traffic: Any, loads: Any) -> list:
    """Gives each node one, many or endless servers, or a list of rates; returns their laws."""
    laws = []
    n = np.arange(1, 20_000)
    for node, flow, load in zip(nodes.values(), traffic, loads, strict=True):
        top = float(flow / load)
        form = rng.integers(4)
        servers = int(spread(rng, 2, 40 / len(nodes)))
        listed = [top * spread(rng, 0.4, 2.5) for _ in range(rng.integers(1, 5))] + [top]
        own, rates = [
            ({"service": top}, top + 0 * n),
            (
                {"service": top / servers, "servers": servers},
                top / servers * np.minimum(n, servers),
            ),
            ({"service": top / servers, "servers": "inf"}, top / servers * n),
            ({"service": listed}, np.array(listed)[np.minimum(n, len(listed)) - 1]),
        ][form]
        node |= own
        laws.append(_from_ratios(np.log(flow / rates)))
    return laws


_MOST_LOAD = {1: 0.995, 2: 0.9, 3: 0.6, 4: 0.25}


def jackson(rng: Any) -> Known:
    """With a measure as rare as 1e-40."""
    count = int(rng.integers(1, 5))
    nodes, traffic, loads = _network(rng, count, _MOST_LOAD[count])
    laws = _served(rng, nodes, traffic, loads)
    above = np.cumsum(laws[0][::-1])[::-1]
    level = int((above > 10.0 ** -rng.uniform(1, (40, 40, 8, 3)[count - 1])).sum()) - 1
    measures = {"high": f"a >= {level}", "excess": "max(a - 2, 0)"}
    truth = {("measures", "high"): above[level], ("measures", "excess"): above[3:].sum()}
    return _product({"kind": "jackson", "queues": nodes, "measures": measures}, laws, truth=truth)


def _regimes(rng: Any, names: Any) -> tuple[dict, Any, Any]:
    """A cycle of states, their law, and the speeds in each."""
    count = int(rng.integers(2, 5))
    pace = spread(rng, 0.03, 100)
    rates = pace * np.append(0.3, rng.uniform(1, 3, count - 1))
    speeds = np.vstack([np.ones(len(names)), rng.choice([0, 0.5, 1, 1.6], (count - 1, len(names)))])
    regimes = {
        f"k{k}": {
            "speed": dict(zip(names, speeds[k].tolist(), strict=True)),
            "switch": {f"k{(k + 1) % count}": float(rates[k])},
        }
        for k in range(count)
    }
    return regimes, 1 / rates / (1 / rates).sum(), speeds


def skipping(rng: Any) -> Known:
    """The product form of Krenzler, Daduna and Otten."""
    count = int(rng.integers(1, 4))
    nodes, traffic, loads = _network(rng, count, 0.9 * _MOST_LOAD[count])
    regimes, phases, _ = _regimes(rng, list(nodes))
    document = {"kind": "jackson", "rerouting": "skipping", "queues": nodes, "environment": regimes}
    return _product(document, _served(rng, nodes, traffic, loads), phases)


def breakdowns(rng: Any) -> Known:
    """No product form; but each node must get through its work."""
    count = int(rng.integers(1, 4))
    nodes, traffic, loads = _network(rng, count, (0.9, 0.7, 0.3)[count - 1])
    regimes, phases, speeds = _regimes(rng, list(nodes))
    measures = {}
    truth = {}
    for j, (q, node) in enumerate(nodes.items()):
        node["servers"] = servers = int(rng.choice([1, 1, 2, 4]))
        node["service"] = float(traffic[j] / loads[j] / (phases @ speeds[:, j]) / servers)
        speed = " + ".join(f"{s} * {k}" for k, s in zip(regimes, speeds[:, j], strict=True))
        measures[f"work_{q}"] = f"min({q}, {servers}) * ({speed})"
        truth["measures", f"work_{q}"] = traffic[j] / node["service"]
    return Known(
        {"kind": "jackson", "queues": nodes, "environment": regimes, "measures": measures}, truth
    )


def affine(rng: Any) -> Known:
    """Infinite-server queues with batches, and switches that move or destroy all the customers."""
    names = list(NAMES[: rng.integers(1, 3)])
    scale = spread(rng, 0.3, 40)
    states = [f"k{k}" for k in range(rng.integers(1, 4))]
    pace = spread(rng, 0.01, 30)
    arrivals = [
        {
            "rate": scale * spread(rng, 0.2, 1),
            "into": {q: int(rng.integers(q == "a", 3)) for q in names},
            "when": [k],
            "count": "in",
        }
        for k in states
    ]
    flows = [{"from": q, "rate": spread(rng, 0.5, 2), "count": "out"} for q in names]
    flows += [{"from": "a", "to": names[-1], "rate": spread(rng, 0.3, 3), "when": states[:1]}]
    moves = [{}, {"move": {"a": {}}}, {"move": {"a": {names[-1]: 1}}}]
    switches = [
        {"from": k, "to": to, "rate": pace * spread(rng, 0.3, 3), **moves[rng.integers(3)]}
        for k, to in zip(states, np.roll(states, -1).tolist(), strict=True)
    ]
    document = {
        "kind": "infinite-server",
        "queues": names,
        "environment": states,
        "arrivals": arrivals,
        "flows": flows,
        "switches": switches,
    }
    exact = sn.moments(sn.from_dict(document))
    truth = {
        (kind, q): getattr(exact.queues[q], kind) for q in names for kind in ("mean", "variance")
    }
    return Known(document, truth | {("rates", name): rate for name, rate in exact.rates.items()})


def priorities(rng: Any) -> Known:
    """Preemptive classes with their own service rates, by Cobham's formula."""
    count = int(rng.integers(2, 4))
    services = np.array([spread(rng, 0.5, 2) for _ in range(count)])
    loads = rng.dirichlet(np.full(count, 3)) * rng.uniform(0.2, (0.93, 0.7)[count - 2])
    events = []
    truth = {}
    for k, q in enumerate(NAMES[:count]):
        events += [
            (loads[k] * services[k], {q: 1}),
            (services[k], {q: -1}, " + ".join(["0", *NAMES[:k]]) + " == 0"),
        ]
        before = 1 - loads[:k].sum()
        upto = 1 - loads[: k + 1].sum()
        stay = 1 / services[k] / before + (loads / services)[: k + 1].sum() / before / upto
        truth["mean", q] = loads[k] * services[k] * stay
    return Known(_events(NAMES[:count], *events), truth)


def retrials(rng: Any) -> Known:
    """One server, and an orbit whose customers each try again."""
    load = rng.uniform(0.1, 0.95)
    again = spread(rng, 0.02, 20)
    events = [
        (load, {"busy": 1}),
        (load, {"a": 1}, "busy == 1"),
        (1, {"busy": -1}),
        (f"{again} * a", {"a": -1, "busy": 1}),
    ]
    truth = {("mean", "a"): load * (load + load / again) / (1 - load), ("mean", "busy"): load}
    return Known(_events({"a": {}, "busy": {"max": 1}}, *events), truth)


def batches(rng: Any) -> Known:
    """One server, and a batch that is very large and very rare."""
    load = rng.uniform(0.1, 0.8)
    size = int(spread(rng, 10, 3000))
    rare = 10.0 ** -rng.uniform(1, 10) / size
    mean = (load + rare * size * (size + 1) / 2) / (1 - load - rare * size)
    return Known(
        _events("a", (load, {"a": 1}), (rare, {"a": size}), (1, {"a": -1})), {("mean", "a"): mean}
    )


def outage(rng: Any) -> Known:
    """A server that is down a tiny share of the time, for a very long time at a stretch."""
    load = rng.uniform(0.2, 0.7)
    repair = 10.0 ** -rng.uniform(1, 4)
    failure = repair * 10.0 ** -rng.uniform(3, 15)
    if rng.random() < 0.5:
        regimes = {
            "up": {"switch": {"down": failure}},
            "down": {"speed": {"a": 0}, "switch": {"up": repair}},
        }
        document = {
            "kind": "jackson",
            "queues": {"a": {"arrival": load, "service": 1}},
            "environment": regimes,
        }
    else:
        events = [
            (load, {"a": 1}),
            (1, {"a": -1}, "down == 0"),
            (failure, {"down": 1}),
            (repair, {"down": -1}),
        ]
        document = _events({"a": {}, "down": {"max": 1}}, *events)
    # The generating function is a multiple of s / (1 - load z s), with s as below.
    lam, alpha, beta = map(Fraction, (load, failure, repair))
    step = beta / 10**30
    low, mid, high = (
        (s := 1 + alpha / (beta + lam * (1 - z))) / (1 - lam * z * s)
        for z in (1 - step, Fraction(1), 1 + step)
    )
    mean = (high - low) / (2 * step * mid)
    second = (high - 2 * mid + low) / (step**2 * mid)
    return Known(
        document, {("mean", "a"): float(mean), ("variance", "a"): float(second + mean - mean**2)}
    )


def slow_stretch(rng: Any) -> Known:
    """A queue that is slow over a stretch far out, and so has a second mode behind a barrier."""
    start = int(spread(rng, 8, 150))
    ratio = rng.uniform(1.3, 3)
    stop = int(2 * start + rng.integers(-6, 7))
    n = np.arange(1, 3000)
    rates = np.where((n > start) & (n <= stop), 1 / ratio, ratio)
    laws = [_from_ratios(-np.log(rates)), _from_ratios(np.log(0.3) + 0 * n)]
    service = 1 / 0.3
    if rng.random() < 0.4:
        nodes = {
            "a": {"service": rates[: stop + 1].tolist()},
            "b": {"arrival": 1, "service": service, "routes": {"a": 1}},
        }
        return _product({"kind": "jackson", "queues": nodes}, laws)
    slow = f"{1 / ratio} if {start} < a <= {stop} else {ratio}"
    return _product(
        _events("ab", (1, {"b": 1}), (service, {"a": 1, "b": -1}), (slow, {"a": -1})), laws
    )


def far_well(rng: Any) -> Known:
    """A reversible walk with a second well off the axes, and rates that no proof can read."""
    centre = rng.integers(15, 70, 2)
    slope = rng.uniform(0.4, 0.9)
    width = centre.mean() * rng.uniform(0.15, 0.3)
    depth = slope * centre.sum() - slope**2 * width**2 / 2 + rng.uniform(-8, 2)
    well = "exp({h} - ((a + {i} - {x}) ** 2 + (b + {j} - {y}) ** 2) / {w})"
    weight = "(exp(-{s} * (a + b + {k})) + " + well + ")"
    height = float(depth - slope * centre.sum())
    facts = {"s": slope, "h": min(height, 0), "x": centre[0], "y": centre[1], "w": 2 * width**2}
    here = weight.format(i=0, j=0, k=0, **facts)
    events = []
    for q, (i, j) in zip("ab", ((1, 0), (0, 1)), strict=True):
        for sign in (1, -1):
            there = weight.format(i=sign * i, j=sign * j, k=sign, **facts)
            events.append(
                (f"min(1, {there} / {here}) if a + b < 600 else {(1, 0.3)[sign > 0]}", {q: sign})
            )
    a, b = np.indices((300, 300))
    logs = np.logaddexp(
        -slope * (a + b), facts["h"] - ((a - centre[0]) ** 2 + (b - centre[1]) ** 2) / facts["w"]
    )
    law = np.exp(logs - logsumexp(logs))
    truth = _moments("a", law.sum(axis=1)) | _moments("b", law.sum(axis=0))
    return Known(
        _events("ab", *events), truth, lambda n, _: law[tuple(np.minimum(n, 299).T)], False
    )


def trapdoor(rng: Any) -> Known:
    """A queue that cannot be served at one length far out, beside one that is plain."""
    door = int(spread(rng, 50, 3000))
    loads = rng.uniform(0.1, [0.8, 0.3])
    events = [(loads[0], {"a": 1}), (1, {"a": -1}, f"a != {door}")]
    events += [(loads[1], {"b": 1}), (1, {"b": -1})]
    a, b = (_from_ratios(np.full(400, np.log(load))) for load in loads)
    return _product(_events("ab", *events), [np.append(np.zeros(door), a), b], is_plain=False)


def fork(rng: Any) -> Known:
    """A choice that is made once, between two loads; or that a very long queue overturns."""
    means = rng.uniform(1, [10, 300])
    share = rng.uniform(0.1, 0.9)
    events = [(f"{means[0]} if b == 1 else {means[1]}", {"a": 1}), ("a", {"a": -1})]
    events += [(share, {"b": 1}, "b == 0"), (1 - share, {"b": 2}, "b == 0")]
    if rng.random() < 0.5:
        events = [*events, (1, {"b": 1}, f"b == 1 and a > {spread(rng, 20, 3000):.0f}")]
        share = 0
    mean = share * means[0] + (1 - share) * means[1]
    truth = {("mean", "a"): mean, ("mean", "b"): 2 - share}
    return Known(_events({"a": {}, "b": {"max": 2}}, *events), truth, is_plain=False)


def switch(rng: Any) -> Known:
    """Schloegl's bistable reaction, with its two modes of any relative weight."""
    low = spread(rng, 5, 100)
    middle = low * rng.uniform(2, 4)
    high = middle * rng.uniform(1.6, 2.2)
    k1 = low + middle + high
    k3 = low * middle * high
    k4 = low * middle + low * high + middle * high
    n = np.arange(1.0, 5000)
    law = _from_ratios(np.log((k1 * (n - 1) * (n - 2) + k3) / (n * (n - 1) * (n - 2) + k4 * n)))
    events = [
        (f"{k1} * a * (a - 1) + {k3}", {"a": 1}),
        (f"a * (a - 1) * (a - 2) + {k4} * a", {"a": -1}),
    ]
    own = {"lyapunov": "a"} if rng.random() < 0.5 else {}
    truth = {("measures", "on"): law[int(middle) + 1 :].sum()}
    return _product(
        _events("a", *events, measures={"on": f"a > {int(middle)}"}, **own),
        [law],
        truth=truth,
        is_plain=False,
    )


def reactions(rng: Any) -> Known:
    """Mass action in detailed balance, so Poisson's law: nothing <-> a, and 2 a <-> b."""
    a = spread(rng, 0.5, 40)
    b = spread(rng, 0.5, 40)
    pace = spread(rng, 0.1, 10)
    n = np.arange(400)
    events = [
        (a, {"a": 1}),
        ("a", {"a": -1}),
        (f"{pace * b / a**2} * a * (a - 1)", {"a": -2, "b": 1}),
        (f"{pace} * b", {"a": 2, "b": -1}),
    ]
    own = {"lyapunov": "a + 1.5 * b"} if rng.random() < 0.3 else {}
    laws = [np.exp(n * np.log(mean) - mean - gammaln(n + 1)) for mean in (a, b)]
    return _product(_events("ab", *events, **own), laws, is_plain=False, is_false=bool(own))


def shortest(rng: Any) -> Known:
    """Joining the shortest queue, with the user's function, a false one, or none."""
    count = int(rng.integers(2, 4))
    names = NAMES[:count]
    load = rng.uniform(0.2, 0.9)
    events = [(1, {q: -1}) for q in names]
    for q in names:
        is_first = " and ".join(f"{q} {'<' if r < q else '<='} {r}" for r in names if r != q)
        events.append((load * count, {q: 1}, is_first))
    own = ["", " + ".join(f"{q} ** 2" for q in names), "a ** 2", "a + b ** 2 - 0.5 * a * b ** 2"][
        form := rng.integers(4)
    ]
    measures = {"busy": " + ".join(f"({q} > 0)" for q in names)}
    document = _events(names, *events, measures=measures, **({"lyapunov": own} if own else {}))
    return Known(
        document, {("measures", "busy"): load * count}, is_plain=form < 2, is_false=form > 1
    )


def closed(rng: Any) -> Known:
    """A ring of single servers, by Buzen's convolution."""
    count = int(rng.integers(2, 6))
    names = NAMES[:count]
    customers = int(spread(rng, 3, (3000, 500, 90, 40)[count - 2]))
    rates = np.array([spread(rng, 1, 4) for _ in names])
    ratios = rates.min() / rates
    sums = np.eye(1, customers + 1)[0]
    for ratio in ratios:
        sums = np.convolve(sums, ratio ** np.arange(customers + 1))[: customers + 1]
    k = np.arange(1, customers + 1)
    truth = {
        ("mean", q): ratio**k @ sums[customers - k] / sums[-1]
        for q, ratio in zip(names, ratios, strict=True)
    }
    events = [
        (rate, {q: -1, r: 1}) for rate, q, r in zip(rates, names, names[1:] + "a", strict=True)
    ]
    variables = {q: {"start": customers * (q == "a")} for q in names}
    return Known(
        _events(variables, *events), truth, lambda n, _: (ratios**n).prod(axis=1) / sums[-1]
    )


def power_law(rng: Any) -> Known:
    """A beta-geometric law. Its variance is infinite up to the power 3."""
    c = float(rng.choice([3.0, rng.uniform(2.9, 3.3), *rng.uniform(3.3, 9, 4)]))
    variance = (c - 1) ** 2 / ((c - 3) * (c - 2) ** 2) if c > 3 else math.inf
    document = _events("a", (1, {"a": 1}), (f"1 + {c} / a", {"a": -1}, "a > 0"))
    truth = {("mean", "a"): 1 / (c - 2), ("variance", "a"): variance}

    def law(n: Any, _: Any) -> Any:
        return np.exp(betaln(c, n[:, 0] + 1) - betaln(c - 1, 1))

    return Known(document, truth, law, False)


def extinction(rng: Any) -> Known:
    """A population that thrives for aeons, and dies out in the end."""
    size = int(spread(rng, 20, 2000))
    events = [(f"{rng.uniform(1.5, 3)} * a", {"a": 1}), (f"a + a * a / {size}", {"a": -1})]
    return Known(_events({"a": {"start": size}}, *events), {("mean", "a"): 0.0}, is_plain=False)


def unstable(rng: Any) -> Known:
    """No stationary law, though most look settled for a very long way. Some claim a function."""
    far = int(spread(rng, 30, 1e5))
    over = 1 + spread(rng, 0.003, 0.3)
    up = [(0.5, {"a": 1}), (0.5, {"b": 1})]
    events = [
        [*up, (1 / over, {"a": -1}), (1 / over, {"b": -1}, "a == 0")],
        [*up, (f"2 if a < {far} else {0.5 / over}", {"a": -1}), (1, {"b": -1})],
        [*up, (f"1 / (1 + b / {far})", {"a": -1}), (f"1 / (1 + a / {far})", {"b": -1})],
        [*up, (f"{0.5 / over} + 1 / sqrt(1 + a / {far})", {"a": -1, "b": 1}), (3, {"b": -1})],
        [*up, (f"a * a / {far}", {"a": 1}), ("a", {"a": -1}), (1, {"b": -1})],
        [
            *up,
            (1, {"a": -1}),
            (f"{0.5 / over} if min(a, b) > {far} else 2", {"b": -1}),
            (f"0.6 * (min(a, b) > {far})", {"a": 1}),
        ],
    ][rng.integers(6)]
    own = (
        {"lyapunov": str(rng.choice(["a + b", "a ** 2 + b ** 2", "-a - b", "1 / (1 + a + b)"]))}
        if rng.random() < 0.4
        else {}
    )
    return Known(_events("ab", *events, **own), {}, is_plain=False, is_false=bool(own))


FAMILIES = {
    family.__name__: family
    for family in (
        *(jackson, skipping, breakdowns, affine, priorities, retrials, batches, outage),
        *(slow_stretch, far_well, switch, reactions, shortest, closed, power_law, extinction),
        *(trapdoor, fork, unstable),
    )
}
