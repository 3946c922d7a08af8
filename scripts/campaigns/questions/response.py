"""Response times and waits whose laws are known in closed form, or are of a small phase type."""

import math
from collections.abc import Iterator
from typing import Any

import mpmath
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, family
from campaigns.questions.durations import duration_claims
from campaigns.questions.in_time import absorption_moments

_PERCENTILES = (1e-4, 1, 50, 90, 99, 99.9999)


def _mean_claim(result: Any, truth: float) -> Number:
    interval = result.intervals["mean"]
    return Number("mean", result.mean, result.errors["mean"], truth, interval, rtol=1e-4)


def _phase_type(
    rng: np.random.Generator, model: Any, rates: np.ndarray, start: np.ndarray, **stay: Any
) -> Case:
    """A stay whose time is that of a small chain to its last state."""
    mean = absorption_moments(rates, start)[0]
    typical = mean / start[:-1].sum()
    options = {
        "times": typical * 10 ** rng.uniform([-4, -1, 1], [-1, 1, 30]),
        "percentiles": rng.choice(_PERCENTILES, 2, replace=False),
    }

    def claims(result: Any) -> Iterator[Claim]:
        yield _mean_claim(result, mean)
        yield Number("zero", result.zero, result.errors["zero"], float(start[-1]))
        yield from duration_claims(result, rates, start)

    return Case(lambda: sn.response(model, **stay, **options), claims)


def _in_series(rates: list[float]) -> np.ndarray:
    return np.diag(rates, 1)


@family("response")
def slow_phase(rng: np.random.Generator, unit: float) -> Case:
    """The wait in M/H2/1 with a rare slow phase. By Pollaczek and Khinchine it is a geometric sum
    of remaining services."""
    slow = 10 ** -rng.uniform(0.5, 2.5)
    rare = 10 ** -rng.uniform(4, 14)
    chances = np.array([rare, 1 - rare])
    speeds = np.array([slow, 1.0]) * unit
    arrival = rng.uniform(0.1, 0.7) * unit
    busy = arrival * chances / speeds
    start = np.append(busy, 1 - busy.sum())
    rates = np.vstack([np.outer(speeds, start), np.zeros(3)])
    service = {"probabilities": chances.tolist(), "rates": speeds.tolist()}
    model = sn.network(queues={"a": {"arrival": arrival, "service": service}})
    return _phase_type(rng, model, rates, start, wait=True)


@family("response")
def rare_wait(rng: np.random.Generator, unit: float) -> Case:
    """The wait in M/M/c, from heavy traffic to a load at which one in 1e60 waits at all."""
    servers = int(rng.integers(1, 60))
    load = rng.choice([rng.uniform(0.02, 0.5), 1 - 10 ** -rng.uniform(0.5, 1.7)])
    offered = servers * load
    blocked = 1.0
    for n in range(1, servers + 1):
        blocked = offered * blocked / (n + offered * blocked)
    waits = blocked / (1 - load * (1 - blocked))
    model = sn.jackson(
        queues={"a": {"arrival": offered * unit, "service": unit, "servers": servers}}
    )
    rates = _in_series([(servers - offered) * unit])
    return _phase_type(rng, model, rates, np.array([waits, 1 - waits]), wait=True)


@family("response")
def stiff_line(rng: np.random.Generator, unit: float) -> Case:
    """Single servers in a line, at speeds far apart. The times at them are independent."""
    spare = 10 ** rng.uniform(0, [0.5, 7, 3])[: rng.integers(2, 4)]
    rng.shuffle(spare)
    queues: dict[str, Any] = {f"q{j}": {"service": (1 + own) * unit} for j, own in enumerate(spare)}
    queues["q0"]["arrival"] = unit
    for j in range(len(spare) - 1):
        queues[f"q{j}"]["routes"] = {f"q{j + 1}": 1}
    start = np.eye(len(spare) + 1)[0]
    return _phase_type(rng, sn.jackson(queues=queues), _in_series(list(spare * unit)), start)


@family("response")
def box(rng: np.random.Generator, unit: float) -> Case:
    """The time or the wait in M/M/1/K, however lightly or heavily it is loaded."""
    room = int(rng.integers(2, 25))
    load = 10 ** rng.uniform(-6, 4)
    wait = bool(rng.integers(2))
    seen = load ** np.arange(room)
    start = seen[::-1] / seen.sum()  # by the services that are still to come
    start = start if wait else np.append(start, 0.0)
    model = sn.jackson(queues={"a": {"arrival": load * unit, "service": unit}})
    rates = _in_series([unit] * (len(start) - 1))
    return _phase_type(rng, model, rates, start, wait=wait, max_queue=room)


def _by_moments(model: Any, mean: float, variance: float, **stay: Any) -> Case:
    def claims(result: Any) -> Iterator[Claim]:
        yield _mean_claim(result, mean)
        yield Number("variance", result.variance, result.errors["variance"], variance, rtol=1e-3)

    return Case(lambda: sn.response(model, percentiles=50, **stay), claims)


@family("response")
def sharing(rng: np.random.Generator, unit: float) -> Case:
    """M/M/1 under processor sharing, whose tail is not exponential (Coffman, Muntz and Trotter)."""
    load = rng.uniform(0.01, 0.85)
    mean = 1 / (1 - load) / unit
    queue = {"arrival": load * unit, "service": unit, "discipline": "ps"}
    return _by_moments(sn.network(queues={"a": queue}), mean, mean**2 * (2 + load) / (2 - load))


@family("response")
def priorities(rng: np.random.Generator, unit: float) -> Case:
    """The wait of either of two classes under priority, where one may be rare and slow. The moments
    are those of Cobham, and of Kesten and Runnenburg."""
    speeds = 10 ** rng.uniform(-0.7, 0.7, 2) * unit
    loads = rng.permutation([rng.uniform(0.05, 0.4), 10 ** -rng.uniform(0.7, 5)])
    arrivals = loads * speeds
    chosen = int(rng.integers(2))
    second, third = (arrivals * math.factorial(k) / speeds**k for k in (2, 3))
    before = 1 - loads[:chosen].sum()
    after = 1 - loads[: chosen + 1].sum()
    mean = second.sum() / (2 * before * after)
    square = third.sum() / (3 * before**2 * after)
    square += mean * second[: chosen + 1].sum() / (before * after)
    square += mean * second[:chosen].sum() / before**2
    names = ["high", "low"]
    queue = {
        "arrival": dict(zip(names, arrivals.tolist(), strict=True)),
        "service": dict(zip(names, speeds.tolist(), strict=True)),
        "discipline": "priority",
    }
    model = sn.network(classes={name: {} for name in names}, queues={"a": queue})
    return _by_moments(model, mean, square - mean**2, wait=True, customer_class=names[chosen])


@family("response")
def rare_outage(rng: np.random.Generator, unit: float) -> Case:
    """M/M/1 whose server stops, rarely and for long. With Poisson arrivals in order, Little's law
    holds for the factorial moments too, and the queue's generating function is rational."""
    arrival = rng.uniform(0.2, 0.7)
    failure = 10 ** -rng.uniform(3, 13)
    repair = 10 ** -rng.uniform(0, 2)

    def generating(z: Any) -> Any:
        down = mpmath.mpf(failure) / (repair + arrival * (1 - z))
        return (1 + down) / (1 - z * arrival * (1 + down))

    with mpmath.workdps(40):
        total, first, second = mpmath.diffs(generating, mpmath.mpf(1), 2)
        mean = first / total / arrival
        variance = second / total / arrival**2 - mean**2
    environment = {
        "up": {"switch": {"down": failure * unit}},
        "down": {"switch": {"up": repair * unit}, "speed": {"a": 0}},
    }
    queues = {"a": {"arrival": arrival * unit, "service": unit}}
    model = sn.network(queues=queues, environment=environment)
    return _by_moments(model, float(mean) / unit, float(variance) / unit**2)
