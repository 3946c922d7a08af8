"""A slow and obvious model of a finite network, which keeps a list of the customers at each queue.

It shares no code with the product, and reads the same tables as `sparsenet.network`.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply, spsolve


class Customer(NamedTuple):
    kind: int
    phase: int  # -1 until its service starts
    is_tagged: bool = False


def law_of(time):
    """A phase-type time as the probabilities of its first phase, and its sub-generator."""
    if not isinstance(time, dict):
        return np.ones(1), np.array([[-float(time)]])
    if "erlang" in time:
        k = time["erlang"]
        return np.eye(k)[0], k / time["mean"] * (np.eye(k, k=1) - np.eye(k))
    if "rates" in time:
        return np.array(time["probabilities"]), -np.diag(time["rates"])
    return np.array(time["initial"]), np.array(time["generator"], float)


class Customers:
    """The chain of a network and its stationary `law`. Every table of `queues` must go by class.

    A state is the environment's state, and then a tuple of customers for each queue.
    """

    def __init__(self, classes, queues, environment=None):
        self.classes = classes
        self.names = list(queues)
        self.queues = list(queues.values())
        self.kinds = list(classes)
        self.environment = environment or {"only": {}}
        lines = [[] for _ in queues]
        for c, kind in enumerate(classes.values()):
            for _ in range(kind.get("population", 0)):
                lines[self.names.index(kind["start"])].append(Customer(c, -1))
        first = [max(self.settled(q, line), key=lambda x: x[1])[0] for q, line in enumerate(lines)]
        self.states, self.moves = self.explored([(0, *first)], self.steps)
        matrix = self.matrix(self.states, self.moves).T.tolil()
        matrix[0] = 1
        self.law = np.atleast_1d(spsolve(matrix.tocsc(), np.eye(1, len(self.states))[0]))

    @staticmethod
    def explored(firsts, steps):
        """The states that `steps` reaches from `firsts`, numbered, and all their transitions."""
        states = dict.fromkeys(firsts)
        moves = []
        pending = list(states)
        for state in pending:
            for rate, after, what in steps(state):
                moves.append((state, rate, after, what))
                if after is not None and after not in states:
                    states[after] = None
                    pending.append(after)
        return {state: i for i, state in enumerate(states)}, moves

    @staticmethod
    def matrix(states, moves):
        entries = [(rate, states[a], states[b]) for a, rate, b, _ in moves if b is not None]
        entries += [(-rate, states[a], states[a]) for a, rate, _, _ in moves]
        rates, *places = zip(*entries, strict=True)
        return sp.csr_array((rates, tuple(places)), (len(states),) * 2)

    def service(self, q, kind):
        return law_of(self.queues[q]["service"][self.kinds[kind]])

    def working(self, q, line):
        """The position of each customer in service, with its share of a server."""
        servers = self.queues[q].get("servers", 1)
        rule = self.queues[q].get("discipline")
        servers = len(line) if servers == "inf" else servers
        if rule == "ps":
            return {i: min(1, servers / len(line)) for i in range(len(line))}
        if rule == "preemptive":
            return dict.fromkeys(range(min(servers, len(line))), 1)
        return {i: 1 for i, one in enumerate(line) if one.phase >= 0}

    def settled(self, q, line):
        """The possible lines once every free server has begun a service, with their chances."""
        servers = self.queues[q].get("servers", 1)
        rule = self.queues[q].get("discipline")
        if rule in ("priority", "preemptive"):
            line = sorted(line, key=lambda one: one.kind)
        idle = [i for i, one in enumerate(line) if one.phase < 0]
        if rule == "preemptive":
            idle = [i for i in idle if i in self.working(q, line)]
        elif rule != "ps" and servers != "inf" and len(line) - len(idle) >= servers:
            idle = []
        if not idle:
            is_set = rule in ("ps", "random") or servers == "inf"
            return [(tuple(sorted(line) if is_set else line), 1.0)]
        found = []
        chosen = idle if rule == "random" else idle[:1]
        for i in chosen:
            for phase, p in enumerate(self.service(q, line[i].kind)[0]):
                begun = [*line[:i], line[i]._replace(phase=phase), *line[i + 1 :]]
                found += [(x, p * r / len(chosen)) for x, r in self.settled(q, begun) if p]
        return found

    def changed(self, state, lines):
        """The states, with their chances, once these queues have these lines and have settled."""
        for own in product(*(self.settled(q, line) for q, line in lines.items())):
            after = list(state)
            for q, (line, _) in zip(lines, own, strict=True):
                after[q + 1] = line
            yield tuple(after), np.prod([p for _, p in own])

    def is_full(self, q, line):
        return len(line) >= self.queues[q].get("capacity", np.inf)

    def steps(self, state, marks=lambda *_: False):
        """The transitions from a state, as (rate, next state, what happened).

        What happened is None or (class, source, target, outcome, is tagged). A customer is tagged
        if `marks(class, source, target)`.
        """
        regime = list(self.environment.values())[state[0]]
        for name, rate in regime.get("switch", {}).items():
            yield rate, (list(self.environment).index(name), *state[1:]), None
        for q, queue in enumerate(self.queues):
            line = list(state[q + 1])
            for name, rate in queue.get("arrival", {}).items():
                one = Customer(self.kinds.index(name), -1)
                yield from self.joined(state, {}, one, None, q, rate, marks)
            for i, share in self.working(q, line).items():
                speed = share * regime.get("speed", {}).get(self.names[q], 1)
                if speed:
                    yield from self.served(state, q, i, speed, marks)

    def served(self, state, q, i, speed, marks):
        """The transitions of the customer at position i of queue q, who is served at this speed."""
        line = list(state[q + 1])
        one = line[i]
        first, inner = self.service(q, line[i].kind)

        def in_phase(phase, rate, what):
            other = [*line[:i], one._replace(phase=phase), *line[i + 1 :]]
            return [(rate * p, x, what) for x, p in self.changed(state, {q: other}) if rate > 0]

        for phase, rate in enumerate(inner[one.phase]):
            yield from in_phase(phase, speed * rate, None)
        routes = self.queues[q].get("routes", {}).get(self.kinds[one.kind], {})
        ways = {self.names.index(to): p for to, p in routes.items()}
        for to, share in {**ways, None: 1 - sum(ways.values())}.items():
            rate = -speed * inner[one.phase].sum() * share
            is_closed = "population" in self.classes[self.kinds[one.kind]]
            if rate < 1e-12:
                continue
            if is_closed and to != q and self.is_full(to, state[to + 1]):
                for phase, p in enumerate(first):
                    yield from in_phase(phase, rate * p, (one.kind, q, to, "held", False))
            else:
                rest = {q: line[:i] + line[i + 1 :]}
                yield from self.joined(state, rest, one, q, to, rate, marks)

    def joined(self, state, lines, one, source, to, rate, marks):
        """The transitions in which customer `one` goes from `source` to `to`; None is outside."""
        outcome = "left" if to is None else "joined"
        was_tagged = one.is_tagged
        if to is not None:
            line = lines.get(to, list(state[to + 1]))
            is_tagged = one.is_tagged or marks(one.kind, source, to)
            if self.is_full(to, line):
                outcome = "lost"
            elif to == source and self.queues[to].get("discipline") == "random":
                for settled, p in self.settled(to, line):  # the server chooses before it is back
                    back = {to: [*settled, Customer(one.kind, -1, is_tagged)]}
                    what = (one.kind, source, to, outcome, was_tagged)
                    yield from ((rate * p * r, x, what) for x, r in self.changed(state, back))
                return
            else:
                lines = {**lines, to: [*line, Customer(one.kind, -1, is_tagged)]}
        for after, p in self.changed(state, lines):
            yield rate * p, after, (one.kind, source, to, outcome, was_tagged)

    def mean(self, f):
        """The stationary mean of a function of the queues' lines."""
        return sum(p * f(state[1:]) for state, p in zip(self.states, self.law, strict=True))

    def flow(self, holds):
        """The long-run rate of the transitions with `holds(class, source, target, outcome)`."""
        moves = ((a, rate) for a, rate, _, what in self.moves if what and holds(*what[:4]))
        return sum(self.law[self.states[a]] * rate for a, rate in moves)

    def stay(self, queue, kinds, wait, times):
        """The mean, the variance and the distribution function of a tagged customer's time."""
        tables = list(self.classes.values())
        homes = {c: self.names.index(k["start"]) for c, k in enumerate(tables) if "start" in k}

        def marks(kind, source, to):
            whole = source == homes[kind] != to if kind in homes else source is None
            return kind in kinds and (whole if queue is None else to == queue)

        def tags(state):
            return [one for line in state[1:] for one in line if one.is_tagged]

        def is_over(after, what):
            if not tags(after) or (wait and tags(after)[0].phase >= 0):
                return True
            return what and what[4] and (queue is not None or what[2] == homes.get(what[0], -1))

        def onward(state):
            return [(r, None if is_over(x, w) else x, w) for r, x, w in self.steps(state)]

        seen = [
            (p * rate, after)
            for state, p in zip(self.states, self.law, strict=True)
            for rate, after, _ in self.steps(state, marks)
            if tags(after)
        ]
        total = sum(w for w, _ in seen)
        waiting = [x for x in seen if not is_over(x[1], None)]
        if total < 1e-12 or not waiting:
            return (0, 0, np.ones(len(times))) if total > 1e-12 else None
        states, moves = self.explored([state for _, state in waiting], onward)
        start = np.zeros(len(states))
        matrix = self.matrix(states, moves).tocsc()
        for weight, state in waiting:
            start[states[state]] += weight / total
        first = np.atleast_1d(spsolve(-matrix, np.ones(len(states))))
        mean = start @ first
        square = 2 * start @ np.atleast_1d(spsolve(-matrix, first))
        chances = [1 - expm_multiply(matrix.T * t, start).sum() for t in times]
        return mean, square - mean**2, chances


def random_tables(rng, count=None):
    """The tables of a small finite network, with any discipline, service, route and environment."""

    def service():
        rate = float(rng.uniform(1, 3))
        laws = [
            {"erlang": 2, "mean": 1 / rate},
            {"probabilities": [0.3, 0.7], "rates": [rate / 2, 2 * rate]},
            {"initial": [0.6, 0.4], "generator": [[-2 * rate, rate], [0.5, -rate - 0.5]]},
        ]
        return laws[rng.integers(3)] if rng.random() < 0.3 else rate

    names = ["a", "b", "c"][: count or rng.choice([1, 2, 2, 2])]
    classes = {
        kind: {"population": int(rng.integers(1, 3)), "start": names[c % len(names)]}
        if rng.random() < 0.35 and names[1:]
        else {}
        for c, kind in enumerate(["x", "y"][: rng.choice([1, 2, 2, 2])])
    }
    queues = {}
    for q, name in enumerate(names):
        routes = {}
        common = service()
        for kind, table in classes.items():
            shares = rng.dirichlet(np.ones(len(names) + (0 if table else 1)))
            is_used = rng.random(len(shares)) < 0.6
            always = len(shares) - 1 - q if table else len(shares) - 1
            shares *= is_used | (np.arange(len(shares)) == always)
            shares = shares / shares.sum() if shares.any() else shares
            routes[kind] = {to: float(p) for to, p in zip(names, shares, strict=False) if p}
        is_common = rng.random() < 0.25
        queues[name] = {
            "discipline": str(
                rng.choice(["fcfs", "fcfs", "ps", "priority", "preemptive", "random"])
            ),
            "servers": [1, 1, 2, "inf"][rng.integers(4)],
            "capacity": int(rng.integers(2, 5 if len(names) == 1 else 4)),
            "arrival": {
                k: float(rng.uniform(0.2, 1))
                for k in classes
                if not classes[k] and (q == 0 or rng.random() < 0.5)
            },
            "service": {kind: common if is_common else service() for kind in classes},
            "routes": routes,
        }
    slow = {"speed": {names[-1]: float(rng.choice([0, 0.4]))}, "switch": {"up": 1.0}}
    environment = {"up": {"switch": {"slow": 0.3}}, "slow": slow} if rng.random() < 0.3 else {}
    return {"classes": classes, "queues": queues, "environment": environment}
