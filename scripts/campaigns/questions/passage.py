"""Chances, mean times and rewards of a first passage, against sums that have no subtraction."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import mpmath
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, family

_RTOL = 1e-8  # the default tolerance of a passage


def _case(truths: dict[str, Any], model: Any, target: Any, **options: Any) -> Case:
    """A passage, whose numbers are claimed by their names. `truths` may have a table of "fates"."""

    def claims(found: sn.Passage) -> Iterator[Claim]:
        errors = found.errors or {}
        intervals = found.intervals or {}
        for name, truth in truths.items():
            if name == "fates":
                for end, chance in (found.fates or {}).items():
                    own = (errors[name][end], float(truth[end]), intervals[name][end])
                    yield Number(f"fate {end}", chance, *own)
            else:
                own = (errors[name], float(truth), intervals[name])
                yield Number(name, getattr(found, name), *own, rtol=2 * _RTOL)

    return Case(lambda: sn.passage(model, target, **options), claims)


def _sure(mean: Any, **more: Any) -> dict[str, Any]:
    return {"probability": 1, "mean_time": mean, "conditional_mean_time": mean, **more}


def _unsure(chance: Any, mean: Any) -> dict[str, Any]:
    return {"probability": chance, "mean_time": math.inf, "conditional_mean_time": mean}


def _event(rate: float | str, unit: float, **change: int) -> dict[str, Any]:
    return {"rate": f"{unit!r} * ({rate})", "change": change}


def _walk(up: float | str, down: float | str, start: int, unit: float) -> sn.Model:
    events = [_event(up, unit, a=1), _event(down, unit, a=-1)]
    return sn.events(variables={"a": {"start": start}}, events=events)


def _busy_times(up: Callable[[int], Any], down: Callable[[int], Any], last: int) -> list[Any]:
    """The mean time at each length from 1 to `last`, in a busy period that begins with one."""
    times = [1 / mpmath.mpf(down(1))]
    for n in range(1, last):
        times.append(times[-1] * up(n) / down(n + 1))
    return times


@family("passage")
def ruin(rng: np.random.Generator, unit: float) -> Case:
    """A queue that runs off, by a little or a lot. Given ruin, the two rates change places."""
    down = round(float(rng.uniform(0.5, 2)), 3)
    up = round(down * (1 + 10 ** float(rng.uniform(-1.7, 0.7))), 3)
    start = int(rng.choice([1, 3, 20, 150]))
    model = _walk(up, down, start, unit)
    options = {}
    if rng.random() < 0.4:
        model = sn.jackson(queues={"a": {"arrival": up * unit, "service": down * unit}})
        options = {"start": f"a={start}"}
    chance = (mpmath.mpf(down * unit) / (up * unit)) ** start
    return _case(_unsure(chance, start / (up * unit - down * unit)), model, "a == 0", **options)


@family("passage")
def branching(rng: np.random.Generator, unit: float) -> Case:
    """The extinction of a linear birth and death process: sure, sure but slow, or in doubt."""
    birth = float(rng.choice([0.3, 0.9, 1.0, 1.1, 2.0, 7.0]))
    model = _walk(f"{birth} * a", "a", 1, unit)
    if birth == 1:
        return _case(_sure(math.inf), model, "a == 0")
    low, high = sorted([birth, 1.0])
    mean = -math.log1p(-low / high) / low / unit
    if birth > 1:
        return _case(_unsure(1 / birth, mean), model, "a == 0")
    return _case(_sure(mean, reward=1 / (1 - birth) / unit), model, "a == 0", reward="a")


@family("passage")
def far_switch(rng: np.random.Generator, unit: float) -> Case:
    """A queue runs off, and only far out can an event end the passage."""
    up = round(float(rng.uniform(1.3, 3)), 2)
    far = int(10 ** rng.uniform(2.6, 3.8))
    rate = round(10 ** float(rng.uniform(-1, 1)), 2)
    start = int(rng.integers(1, 5))
    switch = str(rng.choice([f"{rate} if a > {far} else 0", f"{rate} * min(max(a - {far}, 0), 1)"]))
    events = [_event(up, unit, a=1), _event(1, unit, a=-1), _event(switch, unit, b=1)]
    model = sn.events(variables={"a": {"start": start}, "b": {}}, events=events)
    # T(n) = C (1 - r^n) - n / (up - 1) up to the switch, and 1 / rate + D z^n past it.
    half = (up + 1 + mpmath.mpf(rate)) / (2 * up)
    z = half - mpmath.sqrt(half**2 - 1 / mpmath.mpf(up))
    drift = mpmath.mpf(up) - 1
    level = 1 / mpmath.mpf(rate) + ((far + 1) - z * far) / drift / (1 - z)
    mean = level * (1 - mpmath.mpf(up) ** -start) - start / drift
    return _case(_sure(mean / unit), model, "a == 0 or b >= 1")


@family("passage")
def far_trap(rng: np.random.Generator, unit: float) -> Case:
    """A busy period that is all but sure to end: far out the queue runs off, or the server dies."""
    load = round(float(rng.uniform(0.2, 0.8)), 2)
    far = int(10 ** rng.uniform(2.7, 4))
    events = [_event(f"{load} if a < {far} else 2", unit, a=1), _event(1, unit, a=-1)]
    if rng.random() < 0.5:
        dies = _event(f"(a > {far}) * (b == 0)", unit, b=1)
        events = [_event(load, unit, a=1), _event("b == 0", unit, a=-1), dies]
    model = sn.events(variables={"a": {"start": 1}, "b": {}}, events=events)
    return _case(_unsure(1, 1 / (1 - load) / unit), model, "a == 0")


@family("passage")
def rare_failure(rng: np.random.Generator, unit: float) -> Case:
    """A server fails for good at a tiny rate, and its queue then grows. The transform of a busy
    period at that rate is the chance that it ends first."""
    load = round(float(rng.uniform(0.2, 0.9)), 2)
    rate = float(f"{10 ** rng.uniform(-30, -1):.2g}")
    model = sn.jackson(
        queues={"a": {"arrival": load * unit, "service": unit}},
        environment={"up": {"switch": {"dead": rate * unit}}, "dead": {"speed": {"a": 0}}},
    )
    total = 1 + mpmath.mpf(load) + rate
    root = mpmath.sqrt(total**2 - 4 * load)
    return _case(_unsure(2 / (total + root), 1 / root / unit), model, "a == 0", start="a=1")


@family("passage")
def slow_stretch(rng: np.random.Generator, unit: float) -> Case:
    """Past some length both rates are far slower, so that rare paths hold much of the mean."""
    load = round(float(rng.uniform(0.3, 0.9)), 2)
    far = int(rng.integers(30, 700))
    slow = float(f"{max(load**far, 1e-150) * 10 ** rng.uniform(-2, 4):.2g}")
    speed = f"(1 if a < {far} or a > {far + 20} else {slow})"
    model = _walk(f"{load} * {speed}", speed, 1, unit)

    def down(n: int) -> float:
        return unit * (slow if far <= n <= far + 20 else 1)

    times = _busy_times(lambda n: load * down(n), down, far + 600)
    power = int(rng.integers(0, 4))
    reward = sum(time * n**power for n, time in enumerate(times, 1))
    options = {"prove": False} if rng.random() < 0.25 else {}
    truths = _sure(sum(times), reward=reward)
    return _case(truths, model, "a == 0", reward=f"a ** {power}", **options)


@family("passage")
def far_penalty(rng: np.random.Generator, unit: float) -> Case:
    """The reward of a busy period of several servers has a huge step far out."""
    servers = int(rng.integers(1, 6))
    arrival = round(servers * float(rng.uniform(0.3, 0.95)), 2)
    far = int(rng.integers(100, 600))
    times = _busy_times(lambda _: arrival * unit, lambda n: min(n, servers) * unit, far + 1200)
    penalty = float(f"{min(float(times[0] / times[far]), 1e200) * 10 ** rng.uniform(-4, 2):.2g}")
    queue = {"arrival": arrival * unit, "service": unit, "servers": servers}
    reward = sum(time * (n + penalty * (n > far)) for n, time in enumerate(times, 1))
    options = {"start": "a=1", "reward": f"a + {penalty} * (a > {far})"}
    truths = _sure(sum(times), reward=reward)
    return _case(truths, sn.jackson(queues={"a": queue}), "a == 0", **options)


@family("passage")
def network_cycle(rng: np.random.Generator, unit: float) -> Case:
    """The return of two queues in tandem to the empty state, by Kac's formula."""
    loads = np.round(rng.uniform(0.1, 0.75, 2), 2)
    first = {"arrival": unit, "service": unit / loads[0], "routes": {"b": 1}}
    model = sn.jackson(queues={"a": first, "b": {"service": unit / loads[1]}})
    cycle = 1 / np.prod(1 - loads) / unit
    truths = _sure(cycle, reward=cycle * loads[1] / (1 - loads[1]))
    return _case(truths, model, "a + b == 0", returning=True, reward="b")


@family("passage")
def rare_overflow(rng: np.random.Generator, unit: float) -> Case:
    """A queue overflows after up to 1e250, beside a stable one that it feeds, or from far above."""
    load = round(float(rng.uniform(0.05, 0.4)), 2)
    top = int(10 ** rng.uniform(1, 2.4) / -math.log10(load))
    first = {"arrival": load * unit, "service": unit, "routes": {"b": 1}}
    model = sn.jackson(queues={"a": first, "b": {"service": 30 * unit}})
    ratio = mpmath.mpf(unit) / (load * unit)
    mean = sum((ratio ** (k + 1) - 1) / (ratio - 1) for k in range(top)) / (load * unit)
    return _case(_sure(mean), model, f"a >= {top} or b >= 1000")


@family("passage")
def stiff_matrix(rng: np.random.Generator, unit: float) -> Case:
    """A random chain with rates over twelve decades, three ends of a target and perhaps a trap."""
    size = int(rng.integers(3, 9))
    rates = 10 ** rng.uniform(-6, 6, (size + 4, size + 4)) * unit
    rates[:, size:] *= 10 ** rng.uniform(-40, 0, 4)
    rates[size:] = 0
    has_trap = rng.random() < 0.5
    rates[:, -1] *= has_trap
    np.fill_diagonal(rates, 0)
    with mpmath.workdps(120):
        exact = mpmath.matrix(rates.tolist())
        leaving = mpmath.diag([mpmath.fsum(exact[i, :]) for i in range(size)])
        inverse = (leaving - exact[:size, :size]) ** -1
        fates = inverse * exact[:size, size : size + 3]
        chance = fates * mpmath.ones(3, 1)
        mean = (inverse * chance)[0] / chance[0]
    truths = _unsure(chance[0], mean) if has_trap else _sure(mean)
    ends = {str(size + k): fates[0, k] for k in range(3)}
    target = [size, size + 1, size + 2]
    options: dict[str, Any] = {"start": 0, "chain": "continuous"}
    matrix = rates - np.diag(rates.sum(axis=1))
    if rng.random() < 0.5:
        return _case(truths | {"fates": ends}, matrix, target, **options)
    truths |= {f"fate.{end}": own for end, own in ends.items()}

    def claims(found: Any) -> Iterator[Claim]:
        for name, truth in truths.items():
            error = found.errors["starts"][0][name]
            interval = found.intervals["starts"][0][name]
            yield Number(name, found.starts[0][name], error, float(truth), interval, rtol=_RTOL)

    return Case(lambda: sn.passage(matrix, target, all_starts=True, **options), claims)
