"""Laws in time whose means depend on what is rare, far out or slow."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import mpmath
import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, family

Truths = Mapping[tuple[str, str], float]
SECTIONS = {"mean": "queues", "rates": "rates", "measures": "measures"}
_RTOL = 1e-6
_LEAST = 1e-230  # a smaller number need have no digits


def claims_of(found: Any, truths: Truths, rtol: float | None = _RTOL) -> Iterator[Claim]:
    """The claims of a model's distribution about these statistics, by their kinds and names."""
    for (kind, name), truth in truths.items():
        is_moment = kind in ("mean", "variance")
        value = getattr(found.queues[name], kind) if is_moment else getattr(found, kind)[name]
        interval = found.intervals[SECTIONS[kind]][name] if kind in SECTIONS else None
        promised = rtol if truth > _LEAST else None
        yield Number(
            f"{kind} {name}", value, found.errors[kind][name], truth, interval, rtol=promised
        )


def _case(
    model: Any,
    times: Sequence[float],
    unit: float,
    truth: Callable[[float], Truths],
    **options: Any,
) -> Case:
    def claims(result: Any) -> Iterator[Claim]:
        for time, at in zip(times, result.times, strict=True):
            yield from claims_of(at, truth(time), options.get("rtol", _RTOL))

    scaled = [time / unit for time in times]
    return Case(lambda: sn.transient(model, scaled, threads=1, **options), claims)


def event(
    rate: float | str, unit: float, count: str | None = None, **change: int
) -> dict[str, Any]:
    """An event of a model, with its rate in this unit."""
    return {"rate": f"{unit!r} * ({rate})", "change": change} | ({"count": count} if count else {})


def _law_at(size: int, moves: Sequence[tuple[Any, Any]], start: int, time: float) -> Any:
    """The law of a chain by uniformization in extended precision. Each move is a pair of arrays:
    the target of each state, and the rate. One that leaves the states is left out."""
    source = np.arange(size)
    parts = []
    for target, rate in moves:
        rate = np.broadcast_to(rate, size).astype(np.longdouble)
        kept = (target >= 0) & (target < size) & (rate > 0)
        parts.append(coo_array((rate[kept], (target[kept], source[kept])), (size, size)))
    inflow = csr_array(sum(parts[1:], parts[0]))
    exit = inflow.sum(axis=0)
    step = csr_array((inflow + diags_array(exit.max() - exit)) / exit.max())
    mean = exit.max() * np.longdouble(time)
    power = np.zeros(size, np.longdouble)
    power[start] = 1
    weight = np.exp(-mean)
    law = weight * power
    for k in range(1, int(mean + 25 * math.sqrt(mean)) + 300):
        power = step @ power
        weight = weight * mean / k
        law += weight * power
    return law


def moments_of(name: str, law: Any, values: Any) -> dict[tuple[str, str], float]:
    mean = law @ values
    return {("mean", name): float(mean), ("variance", name): float(law @ (values - mean) ** 2)}


def _some_times(rng: np.random.Generator, low: float, high: float) -> list[float]:
    return sorted((10 ** rng.uniform(low, high, rng.integers(1, 3))).tolist())


@family("transient")
def rare_failures(rng: np.random.Generator, unit: float) -> Case:
    """Independent parts that seldom fail, so that the start alone holds nearly all the mass."""
    parts = int(rng.integers(1, 7))
    failure = 10 ** rng.uniform(-15, -4)
    counts_up = rng.random() < 0.4
    failed = f"({parts} - n)" if counts_up else "n"
    sign = -1 if counts_up else 1
    model = sn.events(
        variables={"n": {"max": parts}},
        events=[
            event(f"{failure} * ({parts} - {failed})", unit, n=sign),
            event(failed, unit, "repairs", n=-sign),
        ],
        measures={"all": f"{failed} == {parts}"},
    )

    def truth(time: float) -> Truths:
        p = -failure / (1 + failure) * math.expm1(-(1 + failure) * time)
        return {
            ("mean", "n"): parts * (1 - p if counts_up else p),
            ("variance", "n"): parts * p * (1 - p),
            ("rates", "repairs"): unit * parts * p,
            ("measures", "all"): p**parts,
        }

    start = {"n": parts if counts_up else 0}
    return _case(model, _some_times(rng, -9, 7), unit, truth, start=start)


@family("transient")
def far_penalty(rng: np.random.Generator, unit: float) -> Case:
    """Infinitely many servers, whose law is Poisson, with costs that set in far past the states."""
    load = rng.uniform(0.5, 30)
    edge = int(load + rng.uniform(7, 16) * math.sqrt(load) + 8)
    tilt = rng.uniform(0.05, 0.6)
    times = _some_times(rng, -0.5, 2)

    def tail(time: float) -> Any:
        return mpmath.gammainc(edge, 0, -load * math.expm1(-time), regularized=True)

    penalty = float(10 ** rng.uniform(-4, 1) / tail(times[-1]))
    measures = {
        "cost": f"a + {penalty} * (a >= {edge})",
        "steep": f"exp({tilt} * a) + {penalty} * (a >= {edge})",
    }
    name = str(rng.choice(list(measures)))
    queue = {"arrival": load * unit, "service": unit, "servers": "inf"}
    model = sn.jackson(queues={"a": queue}, measures={name: measures[name]})

    def truth(time: float) -> Truths:
        mean = -load * math.expm1(-time)
        base = mean if name == "cost" else math.exp(mean * math.expm1(tilt))
        cost = base + float(penalty * tail(time))
        return {("mean", "a"): mean, ("variance", "a"): mean, ("measures", name): cost}

    return _case(model, times, unit, truth, prove=(None, None, True, False)[rng.integers(4)])


@family("transient")
def rare_burst(rng: np.random.Generator, unit: float) -> Case:
    """A batch that is too rare for the law to show it, and so large that it sets the variance."""
    load = rng.uniform(1, 10)
    size = int(10 ** rng.uniform(4.5, 9)) if rng.random() < 0.8 else int(rng.integers(100, 300))
    rate = min(10 ** rng.uniform(-4, 1) / size**2, 1e-11)
    model = sn.events(
        variables={"n": {}},
        events=[event(load, unit, n=1), event("n", unit, n=-1), event(rate, unit, n=size)],
    )

    def truth(time: float) -> Truths:
        mean = -(load + rate * size) * math.expm1(-time)
        pairs = -rate * size * (size - 1) * math.expm1(-2 * time) / 2
        return {("mean", "n"): mean, ("variance", "n"): mean + pairs}

    return _case(model, _some_times(rng, -1, 0.7), unit, truth)


@family("transient")
def slow_outage(rng: np.random.Generator, unit: float) -> Case:
    """A server that very seldom fails, and then stays down while its queue grows."""
    arrival = rng.uniform(0.2, 0.7)
    failure = 10 ** rng.uniform(-15, -10)
    repair = 10 ** rng.uniform(-5, -2)
    time = rng.uniform(200, 700)
    model = sn.events(
        variables={"n": {}, "down": {"max": 1}},
        events=[
            event(arrival, unit, n=1),
            event("1 - down", unit, n=-1),
            event(failure, unit, down=1),
            event(repair, unit, down=-1),
        ],
    )

    def truth(time: float) -> Truths:
        state = np.arange(2 * int(arrival * time + 200))
        n, down = np.divmod(state, 2)
        moves = [
            (state + 2, arrival),
            (state - 2, 1 - down),
            (state + 1, failure * (1 - down)),
            (state - 1, repair * down),
        ]
        law = _law_at(len(state), moves, 0, time)
        return moments_of("n", law, n) | moments_of("down", law, down)

    return _case(model, [time], unit, truth)


@family("transient")
def far_switch(rng: np.random.Generator, unit: float) -> Case:
    """Past a length that is very seldom reached the service stops, or batches come, or an alarm is
    counted."""
    arrival = rng.uniform(0.3, 0.6)
    edge = int(rng.uniform(22, 32) / -math.log(arrival))
    time = rng.uniform(150, 500)
    batch = int(rng.integers(300, 900))
    alarm = 10 ** rng.uniform(8, 14)
    kind = int(rng.integers(3))
    events = [event(arrival, unit, n=1), event(f"n < {edge}" if kind == 0 else 1, unit, n=-1)]
    if kind == 1:
        events.append(event(f"0.1 * (n == {edge})", unit, n=batch))
    if kind == 2:
        events.append(event(f"{alarm} * (n >= {edge})", unit, "alarms"))
    model = sn.events(variables={"n": {}}, events=events)

    def truth(time: float) -> Truths:
        n = np.arange(edge + (batch if kind == 1 else int(arrival * time)) + 200)
        moves = [(n + 1, arrival), (n - 1, n < edge if kind == 0 else 1.0)]
        if kind == 1:
            moves.append((n + batch, 0.1 * (n == edge)))
        law = _law_at(len(n), moves, 0, time)
        found = moments_of("n", law, n)
        if kind == 2:
            found["rates", "alarms"] = float(unit * alarm * law[edge:].sum())
        return found

    return _case(model, [time], unit, truth)


@family("transient")
def branching(rng: np.random.Generator, unit: float) -> Case:
    """Births and deaths in proportion to the population, from immigrants who may be very rare."""
    birth = float(rng.choice([rng.uniform(0.3, 0.9), 1.0, rng.uniform(1.1, 2)]))
    arrival = 10 ** rng.uniform(-13, 0)
    latest = 1.5 / (birth - 1) if birth > 1 else 12 if birth == 1 else 300
    model = sn.events(
        variables={"n": {}},
        events=[event(f"{arrival} + {birth} * n", unit, n=1), event("n", unit, n=-1)],
    )

    def truth(time: float) -> Truths:
        """The law is negative binomial."""
        spread = time if birth == 1 else math.expm1((birth - 1) * time) / (birth - 1)
        mean = arrival * spread
        return {("mean", "n"): mean, ("variance", "n"): mean * (1 + birth * spread)}

    return _case(model, [latest * rng.uniform(0.1, 1)], unit, truth)


@family("transient")
def draining_backlog(rng: np.random.Generator, unit: float) -> Case:
    """A long queue at the start, which is all but gone by a late time."""
    backlog = int(10 ** rng.uniform(0.5, 2.7))
    load = 10 ** rng.uniform(-9, 1)
    queue = {"arrival": load * unit, "service": unit, "servers": "inf"}
    model = sn.jackson(queues={"a": queue}, measures={"square": "a * a"})

    def truth(time: float) -> Truths:
        stays = math.exp(-time)
        new = -load * math.expm1(-time)
        mean = backlog * stays + new
        variance = -backlog * stays * math.expm1(-time) + new
        return {
            ("mean", "a"): mean,
            ("variance", "a"): variance,
            ("measures", "square"): variance + mean**2,
        }

    return _case(model, _some_times(rng, -6, 4), unit, truth, start={"a": backlog})


@family("transient")
def stiff_matrix(rng: np.random.Generator, unit: float) -> Case:
    """Independent switches on very different scales, with a large reward when all are on. In
    discrete time one of them is chosen at each step."""
    count = int(rng.integers(2, 7))
    is_discrete = rng.random() < 0.3
    off = 10 ** rng.uniform(-6, 0, count) / count
    on = off * 10 ** rng.uniform(-8, -0.3, count) / 2
    off = off / 2
    state = np.arange(2**count)
    rates = np.zeros((len(state), len(state)))
    for k in range(count):
        rates[state, state ^ (1 << k)] = np.where(state >> k & 1, off[k], on[k])
    reward = np.zeros(len(state))
    reward[-1] = 10 ** rng.uniform(0, 20)
    time = float(np.ceil(10 ** rng.uniform(1, 9))) if is_discrete else 10 ** rng.uniform(-6, 12)
    generator = rates - np.diag(rates.sum(axis=1))

    def ask() -> Any:
        options: dict[str, Any] = {"start": 0, "reward": reward, "threads": 1}
        if is_discrete:
            return sn.transient(generator + np.eye(len(state)), time, chain="discrete", **options)
        return sn.transient(generator * unit, time / unit, chain="continuous", **options)

    def claims(result: Any) -> Iterator[Claim]:
        """The chance that all are on is an alternating sum over the subsets of the switches."""
        with mpmath.workdps(150):
            speeds = [mpmath.mpf(a) + b for a, b in zip(on, off, strict=True)]
            total = mpmath.mpf(0)
            for subset in state.tolist():
                speed = sum(s for k, s in enumerate(speeds) if subset >> k & 1)
                decay = (1 - speed) ** int(time) if is_discrete else mpmath.exp(-speed * time)
                total += (-1) ** subset.bit_count() * decay
            chance = float(reduce(lambda p, k: p * on[k] / speeds[k], range(count), total))
        (at,) = result.times
        interval = at.intervals["measures"]["reward"]
        truth = reward[-1] * chance
        yield Number("reward", at.reward, at.errors["reward"], truth, interval, rtol=_RTOL)
        yield Number("last state", at.probability[-1], at.errors["probability"], chance)

    return Case(ask, claims)
