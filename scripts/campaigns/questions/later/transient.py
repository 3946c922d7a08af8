"""Laws in time from saved starts, at the first instants and very late, and with counters."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import mpmath
import numpy as np
from scipy.sparse import diags_array, eye_array
from scipy.stats import binom, poisson

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, family
from campaigns.questions.transient import claims_of, event


def _decades(rng: np.random.Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def _flow(matrix: Any, start: Sequence[float], time: float) -> Any:
    """start exp(matrix time), for a matrix with no negative entry off the diagonal, in extended
    precision. Nothing is subtracted, so small entries keep their digits."""
    step = np.array(matrix, np.longdouble) * time
    size = len(step)
    shift = -step.diagonal().min()
    halvings = max(0, math.ceil(math.log2(np.abs(step).sum(axis=1).max())))
    step = (step + shift * np.eye(size)) / 2**halvings
    term = total = np.eye(size, dtype=np.longdouble)
    for k in range(1, size + 30):
        term = term @ step / k
        total = total + term
    total = total * np.exp(-shift / 2**halvings)
    return np.array(start, np.longdouble) @ np.linalg.matrix_power(total, 2**halvings)


def _environment(at: Any, truths: dict[str, float]) -> Iterator[Claim]:
    for state, truth in truths.items():
        yield Number(state, at.environment[state], at.errors["environment"][state], truth)


@family("transient")
def outbreak_after_calm(rng: np.random.Generator, unit: float) -> Case:
    """A saved law in which an infection is rare, continued once or twice with more contagion, which
    magnifies whatever the saved law left out."""
    imports = _decades(rng, -14, 0.5)
    calm = rng.uniform(0, 0.8)
    waited = (None, _decades(rng, -2, 1))[rng.integers(2)]
    legs = [(rng.uniform(1.2, 3), rng.uniform(0.1, 2)) for _ in range(rng.integers(1, 3))]
    legs = [(contagion, growth / (contagion - 1)) for contagion, growth in legs]
    through_file = rng.random() < 0.5

    def model(contagion: float, arrival: float) -> Any:
        events = [
            event(f"{arrival!r} + {contagion!r} * n", unit, "cases", n=1),
            event("n", unit, n=-1),
        ]
        return sn.events(variables={"n": {}}, events=events, measures={"cube": "n ** 3"})

    later_imports = imports * int(rng.integers(2))

    def ask() -> Any:
        first = model(calm, imports)
        found: Any = sn.transient(first, waited / unit) if waited else sn.stationary(first)
        with tempfile.TemporaryDirectory() as folder:
            for contagion, time in legs:
                if through_file:
                    path = Path(folder, "saved.npz")
                    found.save(path)
                    found = path
                found = sn.transient(model(contagion, later_imports), time / unit, start=found)
        return found

    def claims(result: Any) -> Iterator[Claim]:
        factorial = [1, 0, 0, 0]
        spans = [(imports, calm, waited or 400), *((later_imports, *leg) for leg in legs)]
        for arrival, contagion, time in spans:
            matrix = np.diag([k * (np.longdouble(contagion) - 1) for k in range(4)])
            matrix += np.diag([k * (arrival + (k - 1) * contagion) for k in range(1, 4)], 1)
            factorial = _flow(matrix, factorial, time)
        _, mean, second, third = factorial
        truths = {
            ("mean", "n"): mean,
            ("variance", "n"): second + mean - mean**2,
            ("rates", "cases"): unit * (later_imports + legs[-1][0] * mean),
            ("measures", "cube"): third + 3 * second + mean,
        }
        # The saved law has only an absolute error, so no digits are promised.
        return claims_of(result.times[0], {k: float(v) for k, v in truths.items()}, None)

    return Case(ask, claims)


@family("transient")
def counted_losses(rng: np.random.Generator, unit: float) -> Case:
    """The number lost at a small station, where losses are very rare but come in long runs while
    the servers are broken."""
    servers = int(rng.integers(1, 4))
    capacity = servers + int(rng.integers(0, 9))
    arrival = servers * _decades(rng, -2, 0)
    failure = _decades(rng, -14, -2)
    repair = _decades(rng, -3, 0)
    time = _decades(rng, -3, 2)
    first = int(rng.choice([0, 0, capacity]))
    station = {"arrival": arrival * unit, "service": unit, "servers": servers, "capacity": capacity}
    environment = {
        "working": {"switch": {"broken": failure * unit}},
        "broken": {"speed": {"a": 0}, "switch": {"working": repair * unit}},
    }
    build = (sn.jackson, sn.network)[rng.integers(2)]

    def ask() -> Any:
        model = build(queues={"a": station}, environment=environment)
        return sn.transient(model, time / unit, start={"a": first}, count="lost", threads=1)

    def claims(result: Any) -> Iterator[Claim]:
        lengths = np.arange(capacity + 1)
        switches = np.array([[0, failure], [repair, 0]], np.longdouble)
        rates = np.kron(switches, np.eye(capacity + 1))
        rates += np.kron(np.eye(2), arrival * np.eye(capacity + 1, k=1))
        rates += np.kron(np.diag([1, 0]), np.diag(np.minimum(lengths[1:], servers), -1))
        rates -= np.diag(rates.sum(axis=1))
        losses = np.kron(np.eye(2), np.diag(arrival * (lengths == capacity)))
        # The blocks are the binomial moments of the count, of the orders 0 to 2, in each state.
        matrix = np.kron(np.eye(3), rates) + np.kron(np.eye(3, k=1), losses)
        law, once, twice = _flow(matrix, np.eye(len(matrix))[first], time).reshape(3, 2, -1)
        mean = law.sum(axis=0) @ lengths
        lost = once.sum()
        truths = {
            ("mean", "a"): mean,
            ("variance", "a"): law.sum(axis=0) @ (lengths - mean) ** 2,
            ("mean", "lost"): lost,
            ("variance", "lost"): 2 * twice.sum() + lost - lost**2,
            ("rates", "lost"): unit * arrival * law[:, -1].sum(),
        }
        at = result.times[0]
        yield from claims_of(at, {key: float(truth) for key, truth in truths.items()})
        yield from _environment(at, {"working": float(law[0].sum()), "broken": float(law[1].sum())})
        covariance = float(once.sum(axis=0) @ (lengths - mean))
        yield Number("covariance", at.covariance[0][1], at.errors["covariance"][0][1], covariance)

    return Case(ask, claims)


@family("transient")
def first_instants(rng: np.random.Generator, unit: float) -> Case:
    """A line of infinite servers with Erlang services, so soon after its empty start that the mean
    of the last is a high power of the time. Each queue is Poisson, and they are independent."""
    names = "abc"[: rng.integers(2, 4)]
    phases = [int(k) for k in rng.integers(1, 3, len(names))]
    speeds = [_decades(rng, -2, 1) for _ in names]
    arrival = _decades(rng, -2, 1)
    times = sorted(_decades(rng, -25, -2) for _ in range(2))
    kind = ("network", "unreliable-links", "common-inputs")[rng.integers(3)]
    queues: dict[str, dict[str, Any]] = {}
    for i, name in enumerate(names):
        queues[name] = {
            "service": {"erlang": phases[i], "rate": speeds[i] * unit},
            "routes": dict.fromkeys(names[i + 1 : i + 2], 1),
        }
        if kind == "network":
            queues[name]["servers"] = "inf"
    queues["a"]["arrival"] = arrival * unit
    last = names[-1]
    document = {"kind": kind, "queues": queues, "measures": {"both": f"a * {last}"}}

    def claims(result: Any) -> Iterator[Claim]:
        stages = np.repeat(speeds, phases)
        matrix = np.diag([0, *-stages]) + np.diag([arrival, *stages[:-1]], 1)
        for time, at in zip(times, result.times, strict=True):
            by_stage = _flow(matrix, np.eye(len(matrix))[0], time)[1:]
            means = np.add.reduceat(by_stage, np.cumsum([0, *phases[:-1]])).astype(float)
            truths = {
                (moment, name): mean
                for moment in ("mean", "variance")
                for name, mean in zip(names, means, strict=True)
            }
            truths["rates", "served"] = unit * float(by_stage[-1] * stages[-1])
            truths["measures", "both"] = means[0] * means[-1]
            yield from claims_of(at, truths)
            yield Number("covariance", at.covariance[0][1], at.errors["covariance"][0][1], 0.0)

    scaled = [time / unit for time in times]
    return Case(lambda: sn.transient(sn.from_dict(document), scaled, threads=1), claims)


_AGEING = """ctmc
module plant
    age : [0..2] init 0;
    jobs : int init 0;
    [] age=0 -> {wear[0]!r} : (age'=1);
    [] age=1 -> {wear[1]!r} : (age'=2);
    [] age=0 -> {arrivals[0]!r} : (jobs'=jobs+1);
    [] age=1 -> {arrivals[1]!r} : (jobs'=jobs+1);
    [] age=2 -> {arrivals[2]!r} : (jobs'=jobs+1);
    [] jobs>0 -> {unit!r} * jobs : (jobs'=jobs-1);
endmodule
"""


@family("transient")
def ageing_plant(rng: np.random.Generator, unit: float) -> Case:
    """Infinite servers whose input rises twice, after up to 1e15 services. Time is late for the
    queue, and may be early for the ageing."""
    scale = _decades(rng, 2, 15)
    wear = [_decades(rng, -1, 1) / scale for _ in range(2)]
    arrivals = [_decades(rng, -12, 0), _decades(rng, -3, 1), _decades(rng, 0, 2)]
    times = sorted(scale * _decades(rng, -5, 1.5) for _ in range(2))
    is_prism = rng.random() < 0.4
    states = ["new", "worn", "old"]

    def model() -> Any:
        fed = [rate * unit for rate in arrivals]
        worn = [rate * unit for rate in wear]
        if is_prism:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "plant.sm")
                path.write_text(_AGEING.format(wear=worn, arrivals=fed, unit=unit))
                return sn.load(path)
        environment: dict[str, dict[str, Any]] = {
            state: {"arrival": rate, "service": unit}
            for state, rate in zip(states, fed, strict=True)
        }
        environment["new"]["switch"] = {"worn": worn[0]}
        environment["worn"]["switch"] = {"old": worn[1]}
        return sn.modulated(model="I", environment=environment)

    def claims(result: Any) -> Iterator[Claim]:
        for time, at in zip(times, result.times, strict=True):
            with mpmath.workdps(60):
                # Column 3 r + k is the r-th factorial moment at the age k.
                matrix = mpmath.zeros(9)
                for r, k in np.ndindex(3, 3):
                    i = 3 * r + k
                    matrix[i, i] = -r
                    if k < 2:
                        matrix[i, i] -= wear[k]
                        matrix[i, i + 1] = wear[k]
                    if r:
                        matrix[i - 3, i] = r * mpmath.mpf(arrivals[k])
                x = list(mpmath.expm(matrix * time)[0, :])
                mean = sum(x[3:6])
                variance = sum(x[6:]) + mean - mean**2
            truths = {("mean", "jobs"): float(mean), ("variance", "jobs"): float(variance)}
            if is_prism:
                truths["mean", "age"] = float(x[1] + 2 * x[2])
            else:
                truths["rates", "served"] = unit * float(mean)
                yield from _environment(at, dict(zip(states, map(float, x[:3]), strict=True)))
            yield from claims_of(at, truths)

    return Case(lambda: sn.transient(model(), [t / unit for t in times], threads=1), claims)


@family("transient")
def rare_copying(rng: np.random.Generator, unit: float) -> Case:
    """Now and then every customer is copied, so that paths with several copyings, which are very
    rare, set the higher moments."""
    copies = int(rng.choice([2, 3, 10]))
    time = _decades(rng, -1, 0.5)
    copying = _decades(rng, -9, -1) / copies**3 / time
    arrival = _decades(rng, -1, 1)
    first = int(rng.integers(0, 20))
    measures = {"cube": "n ** 3"}
    if rng.random() < 0.5:
        model = sn.infinite_server(
            queues=["n"],
            arrivals=[{"rate": arrival * unit, "into": {"n": 1}}],
            flows=[{"from": "n", "rate": unit}],
            switches=[{"rate": copying * unit, "move": {"n": {"n": copies}}}],
            measures=measures,
        )
    else:
        copy = {"rate": copying * unit, "set": {"n": f"{copies} * n"}}
        events = [event(arrival, unit, n=1), event("n", unit, n=-1), copy]
        model = sn.events(variables={"n": {}}, events=events, measures=measures)

    def claims(result: Any) -> Iterator[Claim]:
        with mpmath.workdps(40):
            matrix = mpmath.zeros(4)
            for k in range(1, 4):
                matrix[k, k] = mpmath.mpf(copying) * (copies**k - 1)
                for j in range(k):
                    matrix[j, k] += mpmath.mpf(arrival) * math.comb(k, j)
                    matrix[j + 1, k] += math.comb(k, j) * (-1) ** (k - j)
            raw = mpmath.matrix([[first**k for k in range(4)]]) * mpmath.expm(matrix * time)
            truths = {
                ("mean", "n"): float(raw[1]),
                ("variance", "n"): float(raw[2] - raw[1] ** 2),
                ("measures", "cube"): float(raw[3]),
            }
        return claims_of(result.times[0], truths, None)

    return Case(lambda: sn.transient(model, time / unit, start={"n": first}, threads=1), claims)


@family("transient")
def carousel(rng: np.random.Generator, unit: float) -> Case:
    """A matrix that only turns, in either kind of time, from a start with a trace of mass on the
    far side. The reward is a rare place, or has signs that nearly cancel."""
    size = 2 * int(_decades(rng, 0.7, 3.3))
    is_discrete = rng.random() < 0.5
    chance = int(rng.integers(1, 1024)) / 1024
    steps = int(_decades(rng, 0.5, 4.3))
    trace = 2.0 ** -int(rng.integers(20, 200))
    start = np.zeros(size)
    start[[0, size // 2]] = 1 - trace, trace
    turn = diags_array([np.ones(size - 1), [1.0]], offsets=[1, 1 - size]) - eye_array(size)
    moves = np.arange(2 * steps + 500)
    if is_discrete:
        matrix, time = eye_array(size) + chance * turn, steps
        weights = binom.pmf(moves, steps, chance)
    else:
        matrix, time = unit * chance * turn, steps / unit
        weights = poisson.pmf(moves, steps * chance)
    moved = np.bincount(moves % size, weights, size)
    law = (1 - trace) * moved + trace * np.roll(moved, size // 2)
    is_signed = rng.random() < 0.4
    if is_signed:
        reward = (-1.0) ** np.arange(size) + _decades(rng, -5, -1)
    else:
        reward = np.zeros(size)
        reward[rng.choice(np.flatnonzero(law > 1e-200))] = _decades(rng, -3, 12)

    def claims(result: Any) -> Iterator[Claim]:
        at = result.times[0]
        # SciPy's Poisson weights are exponentials of differences of large logarithms.
        relative = 1e-13 + 1e-14 * steps
        truth = float(law @ reward)
        noise = relative * float(law @ np.abs(reward))
        interval = at.intervals["measures"]["reward"]
        rtol = None if is_signed else 1e-6
        yield Number("reward", at.reward, at.reward_error, truth, interval, noise, rtol)
        worst = np.abs(at.probability - law).argmax()
        error = at.errors["probability"]
        yield Number("state", at.probability[worst], error, law[worst], noise=relative * law[worst])

    return Case(lambda: sn.transient(matrix, time, start=start, reward=reward, threads=1), claims)
