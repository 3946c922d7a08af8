"""Means and asymptotic variances, against the tilted generator and birth-death sums in mpmath."""

from collections.abc import Callable, Iterator
from typing import Any

import mpmath as mp
import numpy as np
from scipy.sparse import csr_array

import sparsenet as sn
from campaigns.questions.case import Case, Number, family
from sparsenet.core.chain import Reward

DIGITS = 150
Transition = tuple[int, int, float, float]  # source, target, rate, and the amount that it earns


def _case(ask: Callable[[], Any], truth: Callable[[], tuple[Any, Any]]) -> Case:
    def claims(result: Any) -> Iterator[Number]:
        with mp.workdps(DIGITS):
            mean, variance = truth()
        yield Number("mean", result.mean, result.errors["mean"], float(mean), result.interval)
        yield Number("variance", result.variance, result.errors["variance"], float(variance))

    return Case(ask, claims)


def cumulants(
    transitions: list[Transition], earned: list[float], *, is_discrete: bool = False
) -> tuple[Any, Any]:
    """The first two derivatives at 0 of the growth rate of E exp(s R(t)), which is the principal
    eigenvalue of the tilted generator. Newton's method finds it from the determinant."""
    size = len(earned)
    if is_discrete:  # what rounding takes from a row's sum would be a step that earns nothing
        rows = [mp.fsum(rate for i, _, rate, _ in transitions if i == k) for k in range(size)]
        transitions = [(i, j, rate / rows[i], amount) for i, j, rate, amount in transitions]
    scale = mp.mpf(max(rate for _, _, rate, _ in transitions))

    def growth(s: Any) -> Any:
        tilted = mp.zeros(size)
        for i, j, rate, amount in transitions:
            tilted[i, j] += rate * mp.exp(s * (mp.mpf(amount) + (earned[i] if is_discrete else 0)))
            tilted[i, i] -= rate
        if not is_discrete:
            tilted += mp.diag([s * x for x in earned])
        root = mp.mpf(0)
        for _ in range(4):
            shift = abs(s) ** 2
            here, near = (mp.det(tilted / scale - x * mp.eye(size)) for x in (root, root + shift))
            root -= here * shift / (near - here)
        return mp.log1p(root * scale) if is_discrete else root * scale

    step = mp.mpf(10) ** -45
    up = growth(step)
    down = growth(-step)
    return (up - down) / (2 * step), (up + down) / step**2


def _birth_death(
    up: Callable[[int], float], down: Callable[[int], float], f: Callable[[int], Any], top: int
) -> tuple[Any, Any]:
    """The flux across each level times the jump of h there is the sum of p (f - mean) above it."""
    law = [mp.mpf(1)]
    for n in range(top):
        law.append(law[-1] * up(n) / down(n + 1))
    total = mp.fsum(law)
    mean = mp.fsum(p * f(n) for n, p in enumerate(law)) / total
    above = mp.mpf(0)
    variance = mp.mpf(0)
    for n in range(top, 0, -1):
        above += law[n] * (f(n) - mean)
        variance += 2 * above**2 / (law[n] * down(n))
    return mean, variance / total


@family("poisson")
def parallel_events(rng: np.random.Generator, unit: float) -> Case:
    """Stiff events with different prices between the same states, and from a state to itself."""
    size = int(rng.integers(2, 6))
    pairs = [(i, (i + 1) % size) for i in range(size)] + rng.integers(size, size=(8, 2)).tolist()
    prices = {"x": float(rng.normal()), "y": float(10 ** rng.uniform(-3, 3)), "z": 0.0}
    holding = float(rng.normal()) * unit
    events = []
    transitions = []
    for (i, j), name in zip(pairs, ["x", "y", *rng.choice(list(prices), len(pairs))], strict=False):
        rate = float(10 ** rng.uniform(-6, 3)) * unit
        events.append({"rate": rate, "when": f"n == {i}", "set": {"n": j}, "count": str(name)})
        transitions.append((i, j, rate, prices[name] * (1 + i * (name == "y"))))
    model = sn.events(variables={"n": {"max": size - 1}}, events=events)
    reward = f"{prices['x']} * x + {prices['y']} * (1 + n) * y + {holding} * n"
    earned = [holding * n for n in range(size)]
    return _case(lambda: sn.poisson(model, reward), lambda: cumulants(transitions, earned))


@family("poisson")
def matrix_with_transitions(rng: np.random.Generator, unit: float) -> Case:
    """A matrix in either kind of time, whose states, actions and transitions all earn."""
    size = int(rng.integers(2, 6))
    is_discrete = bool(rng.integers(2))
    rates = 10 ** rng.uniform(-8, 0, (size, size))
    rates = rates / rates.sum(axis=1, keepdims=True) if is_discrete else rates * unit
    state, action = rng.normal(size=(2, size))
    state *= 1.0 if is_discrete else unit
    amounts = rng.normal(size=(size, size)) * 10 ** rng.uniform(-2, 4, (size, size))
    chain = sn.Chain(
        csr_array(rates),
        kind="discrete" if is_discrete else "continuous",
        has_loops=True,
        reward_parts={"gain": Reward(state, action, csr_array(amounts))},
    )
    transitions = [
        (i, j, rates[i, j], action[i] + amounts[i, j]) for i, j in np.ndindex(size, size)
    ]
    return _case(
        lambda: sn.poisson(chain, "gain"),
        lambda: cumulants(transitions, state.tolist(), is_discrete=is_discrete),
    )


@family("poisson")
def counted_queue(rng: np.random.Generator, unit: float) -> Case:
    """Counters of an infinite queue: departures vary as the arrivals do, and batches by squares."""
    load = float(rng.uniform(0.1, 0.95))
    batch = int(rng.integers(1, 5))
    price = float(10 ** rng.uniform(-3, 3))
    arrival = load * unit / batch
    events = [
        {"rate": arrival, "change": {"n": batch}, "count": "came"},
        {"rate": unit, "change": {"n": -1}, "count": "left"},
    ]
    model = sn.events(variables={"n": {}}, events=events)
    each = 1 + price * batch
    return _case(
        lambda: sn.poisson(model, f"came + {price} * left"),
        lambda: (arrival * each, arrival * each**2),
    )


@family("poisson")
def far_penalty(rng: np.random.Generator, unit: float) -> Case:
    """A penalty too rare to move the mean, whose square rules the variance."""
    load = float(rng.uniform(0.2, 0.9))
    far = int(rng.uniform(40, 120) / -np.log(load))
    penalty = float(load ** (-far / 2) * 10 ** rng.uniform(-4, 2))
    model = sn.jackson(queues={"a": {"arrival": load * unit, "service": unit}})

    def truth() -> tuple[Any, Any]:
        def f(n: int) -> Any:
            return n + mp.mpf(penalty) * (n >= far)

        return _birth_death(lambda n: load * unit, lambda n: unit, f, 2 * far)

    return _case(lambda: sn.poisson(model, f"a + {penalty} * (a >= {far})"), truth)


@family("poisson")
def two_wells(rng: np.random.Generator, unit: float) -> Case:
    """A barrier so high that h is huge, and rounding swamps its jumps within each well."""
    half = int(rng.integers(5, 60))
    pull = float(rng.uniform(2, 6))
    tilt = float(rng.uniform(0.9, 1.1))

    def up(n: int) -> float:
        return unit * (tilt if n < half else pull)

    def down(n: int) -> float:
        return unit * (pull if n <= half else 1)

    rates = np.diag([up(n) for n in range(2 * half)], 1)
    rates += np.diag([down(n + 1) for n in range(2 * half)], -1)
    generator = rates - np.diag(rates.sum(axis=1))
    return _case(
        lambda: sn.poisson(generator, np.arange(2 * half + 1.0)),
        lambda: _birth_death(up, down, lambda n: n, 2 * half),
    )
