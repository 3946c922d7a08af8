"""Derivatives of long-run means, against differences of exact laws in 120 digits."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import mpmath as mp
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Number, family

DIGITS = 120
# By their place in `sensitivities[name]`, such as "queues.a", for a value of the parameter.
Means = Callable[[Any], Mapping[str, Any]]


def _case(model: sn.Model, name: str, means: Means, **options: Any) -> Case:
    """The truth is a forward difference, whose step is far below the rounding of a double."""

    def claims(result: Any) -> Iterator[Number]:
        with mp.workdps(DIGITS):
            value = mp.mpf(model.parameters[name])
            step = (abs(value) or 1) * mp.mpf(10) ** -50
            before = means(value)
            after = means(value + step)
            slopes = {place: (after[place] - before[place]) / step for place in before}
        for place, slope in slopes.items():
            found = result.sensitivities[name]
            error = result.errors["sensitivities"][name]
            for key in place.split("."):
                found = found[key]
                error = error[key]
            noise = float(1e-30 * (abs(before[place]) + abs(after[place])) / (abs(value) or 1))
            yield Number(place, found, error, float(slope), noise=noise)

    return Case(lambda: sn.stationary(model, sensitivity=name, threads=1, **options), claims)


def _birth_death(up: Callable[[int], Any], down: Callable[[int], Any], top: int) -> list[Any]:
    law = [mp.mpf(1)]
    for n in range(top):
        law.append(law[-1] * up(n) / down(n + 1))
    total = mp.fsum(law)
    return [p / total for p in law]


def _mean(law: list[Any], f: Callable[[int], Any]) -> Any:
    return mp.fsum(p * f(n) for n, p in enumerate(law))


def _law(rates: Mapping[tuple[int, int], Any], size: int) -> list[Any]:
    """The stationary law of a small chain, by Gaussian elimination."""
    scale = max(rates.values())
    balance = mp.zeros(size)
    for (i, j), rate in rates.items():
        balance[j, i] += rate / scale
        balance[i, i] -= rate / scale
    balance[0, :] = mp.ones(1, size)
    return list(mp.lu_solve(balance, mp.eye(size)[:, 0]))


def _steps(up: str, down: str) -> list[dict[str, Any]]:
    return [
        {"rate": up, "change": {"n": 1}, "count": "born"},
        {"rate": down, "change": {"n": -1}},
    ]


@family("sensitivity")
def lost_in_rounding(rng: np.random.Generator, unit: float) -> Case:
    """A parameter that is tiny, 0 or huge, beside the rate that it is added to."""
    load = float(rng.uniform(0.2, 0.9))
    value, factor = [(1e-13, 1.0), (0.0, 1.0), (1e-30, 1.0), (1e12, 1e-14)][rng.integers(4)]
    onward = float(rng.uniform(0.1, 0.9))
    queues = {
        "a": {"arrival": f"{unit} * ({load} + shift)", "service": unit, "routes": {"b": onward}},
        "b": {"arrival": unit / 2, "service": 4 * unit},
    }
    parameters = {"e": value, "shift": f"{factor} * e"}

    def means(e: Any) -> dict[str, Any]:
        a = load + factor * e
        b = onward * a + 0.5
        return {
            "queues.a": a / (1 - a),
            "queues.b": b / (4 - b),
            "rates.served": unit * (a + 0.5),
            "performance.a.mean_wait": a / (1 - a) / unit,
            "performance.b.utilisation": b / 4,
            "system.mean_response": (a / (1 - a) + b / (4 - b)) / (a + 0.5) / unit,
        }

    return _case(sn.jackson(parameters=parameters, queues=queues), "e", means)


@family("sensitivity")
def heavy_traffic(rng: np.random.Generator, unit: float) -> Case:
    """Near saturation, with a rare measure, a far penalty, and one whose price is the parameter."""
    load = 1 - 10 ** float(rng.uniform(-2.7, -0.3))
    far = int(rng.uniform(20, 90) / -np.log(load))
    penalty = float(load**-far * 10 ** rng.uniform(-9, 1))
    measures = {
        "rare": f"a >= {far}",
        "cost": f"a + {penalty} * (a >= {far})",
        "priced": f"a + (load - {load}) * {penalty} * (a >= {far})",
        "square": "a * a",
    }
    queue = {"arrival": f"load * {unit}", "service": unit}
    model = sn.jackson(parameters={"load": load}, queues={"a": queue}, measures=measures)

    def means(r: Any) -> dict[str, Any]:
        length = r / (1 - r)
        return {
            "queues.a": length,
            "measures.rare": r**far,
            "measures.cost": length + penalty * r**far,
            "measures.priced": length + (r - load) * penalty * r**far,
            "measures.square": r * (1 + r) / (1 - r) ** 2,
            "performance.a.throughput": r * unit,
            "performance.a.mean_response": 1 / (1 - r) / unit,
        }

    return _case(model, "load", means)


@family("sensitivity")
def absent_event(rng: np.random.Generator, unit: float) -> Case:
    """Batches at a rate of 0 or nearly 0, which land far beyond the states of the law."""
    load = float(rng.choice([0.0, rng.uniform(0.1, 0.9)]))
    batch = int(10 ** rng.uniform(0.3, 3))
    value = float(rng.choice([0.0, 1e-13, 1e-20]))
    events = [*_steps(f"{load * unit}", f"{unit}"), {"rate": f"e * {unit}", "change": {"n": batch}}]
    model = sn.events(
        parameters={"e": value}, variables={"n": {}}, events=events, measures={"idle": "n == 0"}
    )

    def means(e: Any) -> dict[str, Any]:
        busy = load + e * batch
        length = (busy + load + e * batch**2) / (2 * (1 - busy))
        return {"queues.n": length, "measures.idle": 1 - busy, "rates.born": mp.mpf(load * unit)}

    return _case(model, "e", means)


@family("sensitivity")
def rare_outage(rng: np.random.Generator, unit: float) -> Case:
    """Long outages of an infinite-server queue, at a rate of 0 or nearly 0, in which it fills."""
    repair = 10 ** float(rng.uniform(-1.5, 1))
    arrival = float(rng.uniform(0.5, 3))
    value = float(rng.choice([0.0, 1e-13, 1e-6]))
    states = {
        "up": {"arrival": arrival * unit, "service": unit, "switch": {"down": f"e * {unit}"}},
        "down": {"arrival": arrival * unit, "service": 0, "switch": {"up": repair * unit}},
    }
    model = sn.modulated(
        model="I", parameters={"e": value}, environment=states, measures={"out": "down"}
    )

    def means(e: Any) -> dict[str, Any]:
        down = e / (e + repair)
        length = arrival + arrival * (e + down) / repair
        return {"queues.jobs": length, "measures.out": down, "rates.served": arrival * unit + 0 * e}

    return _case(model, "e", means)


@family("sensitivity")
def acts_far_out(rng: np.random.Generator, unit: float) -> Case:
    """The parameter changes the rates only past a level that the law hardly reaches."""
    load = float(rng.uniform(0.2, 0.7))
    level = int(rng.uniform(10, 80) / -np.log(load))
    gain = float(rng.choice([1.0, load**-level]))
    value = float(rng.choice([0.0, 0.1 / gain]))
    up = f"{unit} * ({load} + {gain} * e * (n >= {level}))"
    model = sn.events(parameters={"e": value}, variables={"n": {}}, events=_steps(up, f"{unit}"))

    def means(e: Any) -> dict[str, Any]:
        def birth(n: int) -> Any:
            return load + gain * e * (n >= level)

        law = _birth_death(birth, lambda n: 1, level + 400)
        return {"queues.n": _mean(law, lambda n: n), "rates.born": unit * _mean(law, birth)}

    return _case(model, "e", means)


@family("sensitivity")
def two_wells(rng: np.random.Generator, unit: float) -> Case:
    """A high barrier between two wells of like mass, whose balance the parameter tilts."""
    half = int(rng.integers(5, 60))
    pull = float(rng.uniform(2, 6))
    value = float(rng.uniform(0.99, 1.01))
    up = f"{unit} * (tilt if n < {half} else {pull})"
    down = f"{unit} * ({pull} if n <= {half} else 1)"
    model = sn.events(
        parameters={"tilt": value},
        variables={"n": {"max": 2 * half}},
        events=_steps(up, down),
        measures={"top": f"n == {half}"},
    )

    def means(tilt: Any) -> dict[str, Any]:
        law = _birth_death(
            lambda n: tilt if n < half else pull, lambda n: pull if n <= half else 1, 2 * half
        )
        return {"queues.n": _mean(law, lambda n: n), "measures.top": law[half]}

    return _case(model, "tilt", means)


@family("sensitivity")
def stiff_blocks(rng: np.random.Generator, unit: float) -> Case:
    """Two fast blocks that are weakly joined, with the parameter in rates of either speed."""
    size = 8
    weak = 10 ** float(rng.uniform(-16, -4))
    pairs = [(i, j) for i in range(size) for j in range(size) if i != j]
    rates = {(i, j): float(rng.uniform(0.1, 2)) * unit for i, j in pairs}
    rates = {(i, j): x * (weak if i // 4 != j // 4 else 1) for (i, j), x in rates.items()}
    powers = {pair: int(rng.choice([0, 0, 1, -1, 2])) for pair in pairs}
    events = [
        {"rate": f"{rates[i, j]} * x ** {powers[i, j]}", "when": f"n == {i}", "set": {"n": j}}
        for i, j in pairs
    ]
    model = sn.events(
        parameters={"x": float(rng.uniform(0.5, 2))},
        variables={"n": {"max": size - 1}},
        events=events,
        measures={"first": "n < 4"},
    )

    def means(x: Any) -> dict[str, Any]:
        law = _law({pair: rates[pair] * x ** powers[pair] for pair in pairs}, size)
        return {"queues.n": _mean(law, lambda n: n), "measures.first": mp.fsum(law[:4])}

    return _case(model, "x", means)


@family("sensitivity")
def phases_and_routes(rng: np.random.Generator, unit: float) -> Case:
    """An M/H2/1 queue by Pollaczek and Khinchine. A chance of 0 may hide a slow phase."""
    arrival = float(rng.uniform(0.1, 0.5))
    slow = 10 ** float(rng.uniform(-1.3, 0))
    value = float(rng.choice([0.0, 1e-13, 0.01]))
    service = {"probabilities": ["p", "1 - p"], "rates": [slow * unit, unit]}
    queues = {"a": {"arrival": arrival * unit, "service": service}}

    def means(p: Any) -> dict[str, Any]:
        mean = p / slow + 1 - p
        wait = arrival * (p / slow**2 + 1 - p) / (1 - arrival * mean)
        return {
            "queues.a": arrival * (wait + mean),
            "performance.a.mean_wait": wait / unit,
            "performance.a.utilisation": arrival * mean,
        }

    return _case(sn.network(parameters={"p": value}, queues=queues), "p", means)


@family("sensitivity")
def far_burst(rng: np.random.Generator, unit: float) -> Case:
    """A burst at a rate of 0 or nearly 0, which only a queue of one rare length sets off."""
    load = float(rng.uniform(0.2, 0.6))
    level = int(rng.uniform(5, 40) / -np.log(load))
    batch = int(10 ** rng.uniform(1, 3.5))
    value = float(rng.choice([0.0, 1e-13]))
    burst = {"rate": f"e * {unit}", "when": f"n == {level}", "change": {"n": batch}}
    events = [*_steps(f"e * {unit} * {load**level} + {load * unit}", f"{unit}"), burst]
    model = sn.events(parameters={"e": value}, variables={"n": {}}, events=events)

    def means(e: Any) -> dict[str, Any]:
        # The drifts of n and of its square are 0, and the law is geometric up to the level.
        r = load + e * load**level
        bursts = e * r**level * (1 - r) / (1 + e * r**level * batch)
        rise = r + bursts * batch
        return {"queues.n": (r + rise + bursts * batch * (batch + 2 * level)) / (2 * (1 - r))}

    return _case(model, "e", means)
