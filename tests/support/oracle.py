"""A slow, obvious generator for each kind, read straight from a model's tables.

It shares no code with the package. A state is (queue lengths, environment).
"""

from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def _plus(lengths, *steps):
    lengths = list(lengths)
    for j, step in steps:
        lengths[j] += step
    return tuple(lengths)


def _service_rate(node, n):
    service = node["service"]
    servers = node.get("servers", 1)
    if isinstance(service, list):
        return service[min(n, len(service)) - 1] if n else 0.0
    return service * (n if servers == "inf" else min(n, servers))


def _rerouted(document, speeds):
    """The routing matrix with the outside as node 0, and the rate of offered arrivals."""
    nodes = list(document["queues"].values())
    names = list(document["queues"])
    total = sum(node.get("arrival", 0) for node in nodes)
    r = np.array(
        [[0, *(node.get("arrival", 0) / total for node in nodes)]]
        + [[0, *(node.get("routes", {}).get(to, 0) for to in names)] for node in nodes]
    )
    r[:, 0] = np.maximum(1 - r.sum(axis=1), 0).round(14)
    rule = document.get("rerouting", "none")
    boost = max(1, *speeds)
    alpha = np.array([1, *np.array(speeds) / boost])
    if rule == "skipping":
        skipped = np.linalg.solve(np.eye(len(r)) - r * (1 - alpha), r * alpha)
        return np.where(skipped > 1e-14, skipped, 0), total * boost
    if rule == "reflection":
        return r * alpha + np.diag((r * (1 - alpha)).sum(axis=1)), total * boost
    return r, total


def _jackson(document):
    nodes = list(document["queues"].values())
    names = list(document["queues"])
    regimes = document.get("environment", {"default": {}})
    states = list(regimes)
    speeds = [[regime.get("speed", {}).get(q, 1) for q in names] for regime in regimes.values()]
    rerouted = [_rerouted(document, speed) for speed in speeds]

    def transitions(n, k):
        regime = regimes[states[k]]
        r, offered = rerouted[k]
        for to, rate in regime.get("switch", {}).items():
            yield rate, n, states.index(to)
        for i, node in enumerate(nodes):
            yield offered * r[0, i + 1], _plus(n, (i, 1)), k
            rate = speeds[k][i] * _service_rate(node, n[i])
            for j in range(len(nodes)):
                yield rate * r[i + 1, j + 1], _plus(n, (i, -1), (j, 1)), k
            shares = regime.get("on_departure", {}).get(names[i], {})
            for to, share in [*shares.items(), (states[k], 1 - sum(shares.values()))]:
                yield rate * r[i + 1, 0] * share, _plus(n, (i, -1)), states.index(to)

    return transitions


def _infinite_server(document):
    index = document["queues"].index
    states = document.get("environment", ["default"])

    def batch(n, entry):
        return _plus(n, *((index(q), size) for q, size in entry.get("into", {}).items()))

    def transitions(n, k):
        def active(key):
            return [e for e in document.get(key, []) if states[k] in e.get("when", states)]

        for arrival in active("arrivals"):
            yield arrival["rate"], batch(n, arrival), k
        for flow in active("flows"):
            i = index(flow["from"])
            onward = [(index(flow["to"]), 1)] if "to" in flow else []
            yield flow["rate"] * n[i], _plus(n, (i, -1), *onward), k
        for switch in active("switches"):
            if switch.get("from", states[k]) == states[k]:
                after = n
                for source, copies in switch.get("move", {}).items():
                    count = n[index(source)]
                    made = [(index(q), c * count) for q, c in copies.items()]
                    after = _plus(after, (index(source), -count), *made)
                yield (
                    switch["rate"],
                    batch(after, switch),
                    states.index(switch.get("to", states[k])),
                )

    return transitions


def _unreliable_links(document):
    names = list(document["queues"])
    blocks = list(document.get("blocks", {}).values())
    bits = [1 << b for b in reversed(range(len(blocks)))]  # set while the block is down

    def transitions(n, k):
        broken = {}
        for bit, block in zip(bits, blocks, strict=True):
            yield block["repair" if k & bit else "failure"], n, k ^ bit
            for a, b in block["links"] if k & bit else []:
                for link in [(a, b)] if block.get("directed") else [(a, b), (b, a)]:
                    broken[link] = block.get("loss", 1)
        for i, (name, node) in enumerate(document["queues"].items()):
            rate = node["service"] * n[i]
            routes = node.get("routes", {})
            yield node.get("arrival", 0), _plus(n, (i, 1)), k
            yield rate * round(1 - sum(routes.values()), 14), _plus(n, (i, -1)), k
            for to, share in routes.items():
                if (name, to) in broken:
                    yield rate * share * broken[name, to], _plus(n, (i, -1)), k
                else:
                    yield rate * share, _plus(n, (i, -1), (names.index(to), 1)), k

    return transitions


KINDS = {
    "jackson": _jackson,
    "infinite-server": _infinite_server,
    "unreliable-links": _unreliable_links,
}


def generator(document, caps):
    """The sorted states that can be reached in a box, and the generator on them."""
    transitions = KINDS[document["kind"]](document)
    queues = document["queues"]
    if document["kind"] == "jackson":
        caps = [min(c, q.get("capacity", c)) for c, q in zip(caps, queues.values(), strict=True)]
    pending = [((0,) * len(queues), 0)]
    seen = set(pending)
    rates = defaultdict(float)
    while pending:
        state = pending.pop()
        for rate, lengths, environment in transitions(*state):
            target = (tuple(map(min, lengths, caps)), environment)
            if rate > 0 and target != state:
                rates[state, target] += rate
                if target not in seen:
                    seen.add(target)
                    pending.append(target)
    number = {state: i for i, state in enumerate(sorted(seen))}
    ends = [[number[pair[end]] for pair in rates] for end in (0, 1)]
    matrix = sp.csr_array((list(rates.values()), ends), shape=(len(seen),) * 2)
    return list(number), matrix - sp.diags_array(matrix.sum(axis=1))


def null_vector(generator):
    """The stationary distribution, by inverse iteration just beside the zero eigenvalue."""
    size = generator.shape[0]
    shift = 1e-11 * abs(generator).max() * sp.eye_array(size)
    factors = splu((shift - generator.T).tocsc(), diag_pivot_thresh=0)
    x = np.ones(size)
    for _ in range(4):
        x = factors.solve(x)
        x /= x.sum()
    return x


def distribution(document, caps):
    """The stationary law in a box, as {state: probability}."""
    states, matrix = generator(document, caps)
    return dict(zip(states, null_vector(matrix), strict=True))


def as_dict(result):
    """A result of the package, as {state: probability}."""
    states = zip(map(tuple, result.queue_lengths.tolist()), result.environment_index, strict=True)
    return dict(zip(states, result.probability, strict=True))


def distance(first, second):
    """The total variation between two distributions, given as dictionaries."""
    return sum(abs(first.get(s, 0) - second.get(s, 0)) for s in {*first, *second}) / 2
