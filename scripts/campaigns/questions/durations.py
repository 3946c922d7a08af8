"""Distribution functions, variances and percentiles of `passage`; and `transient` at late times.

Most chains here are a small one with each state split into many, so that the small one gives the
truth and the large one is too large for dense powers.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, family
from campaigns.questions.in_time import Powers, absorption_moments

_PERCENTILES = (1e-9, 1e-3, 1, 25, 50, 90, 99, 99.9999)


def duration_claims(
    result: Any, rates: np.ndarray, start: np.ndarray, **kind: bool
) -> Iterator[Claim]:
    """For a result's time, which is that of a small chain to its last state."""
    powers = Powers(rates, **kind)
    for at in result.cdf:
        yield Number(f"cdf({at.time:g})", at.probability, at.error, powers.law(start, at.time)[-1])
    for key, time in result.percentiles.items():
        truth = powers.quantile(start, float(key) / 100)
        yield Number(f"p{key}", time, result.errors["percentiles"][key], truth)
    if result.variance < np.inf:
        variance = absorption_moments(rates, start, **kind)[1]
        yield Number("variance", result.variance, result.errors["variance"], variance, rtol=1e-3)


def _walk(ups: np.ndarray, downs: np.ndarray) -> np.ndarray:
    return np.diag(ups, 1) + np.diag(downs, -1)


def _wells(rng: np.random.Generator, count: int) -> np.ndarray:
    """A walk through some wells of 8 states, whose barriers take 1e4 to 1e45 steps to cross."""
    slopes = [np.repeat([10 ** -rng.uniform(1, 11), 1.0], 4) for _ in range(count)]
    ups = np.concatenate(slopes) * rng.uniform(0.5, 1, 8 * count)
    downs = np.concatenate([own[::-1] for own in slopes]) * rng.uniform(0.5, 1, 8 * count)
    return _walk(ups, downs)


def _split(rng: np.random.Generator, rates: np.ndarray, copies: int, mixing: float) -> Any:
    """The rates with each state split into a ring of copies, to which they lump back. Within a
    ring the chain moves at most at the rate `mixing`, and a move between rings may shift it."""
    shift = sparse.eye_array(copies, k=1) + sparse.eye_array(copies, k=1 - copies)
    across = sparse.kron(rates, 0.5 * (sparse.eye_array(copies) + shift))
    speeds = sparse.diags_array(mixing * rng.uniform(0.2, 1, len(rates) * copies))
    return sparse.csr_array(across + speeds @ sparse.kron(sparse.eye_array(len(rates)), shift))


def _matrix(rates: Any, is_discrete: bool) -> Any:
    """The generator; or the transition matrix, where a row that is nearly full gets no loop."""
    leaving = rates.sum(axis=1)
    loops = np.where(leaving > 1 - 1e-15, 0.0, 1 - leaving)
    return sparse.csr_array(rates + sparse.diags_array(loops if is_discrete else -leaving))


def _passage(
    rng: np.random.Generator, rates: np.ndarray, first: int, copies: int, is_discrete: bool = False
) -> Case:
    """From one state to the last, at times around the mean and far from it."""
    start = np.eye(len(rates))[first]
    mean = absorption_moments(rates, start, is_discrete=is_discrete)[0]
    times = mean * 10 ** np.array([rng.uniform(-12, 0), rng.uniform(-1, 1), rng.uniform(0, 40)])
    times = np.ceil(times) if is_discrete else times
    percentiles = rng.choice(_PERCENTILES, 2, replace=False)
    room = 1 - rates.sum(axis=1).max() if is_discrete else rates.max()
    whole = _split(rng, rates, copies, max(room, 0.0)) if copies > 1 else sparse.csr_array(rates)
    matrix = _matrix(whole, is_discrete)
    target = list(range((len(rates) - 1) * copies, len(rates) * copies))
    return Case(
        lambda: sn.passage(
            matrix, target, start=first * copies, times=times, percentiles=percentiles
        ),
        lambda result: duration_claims(result, rates, start, is_discrete=is_discrete),
    )


@family("passage")
def through_wells(rng: np.random.Generator, unit: float) -> Case:
    """One to three wells on the way, from anywhere: a start on a ridge may hit at once."""
    rates = _wells(rng, rng.integers(1, 4)) * unit
    rates[-1] = 0
    return _passage(rng, rates, rng.integers(len(rates) - 1), rng.choice([1, 10, 30]))


@family("passage")
def steps_through_wells(rng: np.random.Generator, unit: float) -> Case:
    """The same in discrete time, where half of the walks have the period 2."""
    rates = _wells(rng, rng.integers(1, 3)) / 4
    if rng.random() < 0.5:
        rates /= rates.sum(axis=1, keepdims=True)
    rates[-1] = 0
    return _passage(rng, rates, rng.integers(len(rates) - 1), rng.choice([1, 70]), True)


@family("passage")
def rare_slow_phase(rng: np.random.Generator, unit: float) -> Case:
    """Some fast stages; and a detour so rare that it shows only in the variance, or so likely that
    the distribution function has a plateau near a percentile."""
    stages = rng.integers(2, 12)
    rates = _walk(rng.uniform(0.5, 2, stages + 1), np.zeros(stages + 1))
    rates[stages - 1, stages + 1] = rates[stages - 1, stages]
    chance = rng.choice([10 ** -rng.uniform(5, 15), 0.5 + 10 ** -rng.uniform(2, 7)])
    rates[stages - 1, stages:] *= [chance, 1 - chance]
    rates[stages, stages + 1] = 10 ** -rng.uniform(3, 14)
    return _passage(rng, rates * unit, 0, rng.choice([1, 20]))


@family("passage")
def overflow_beside_a_queue(rng: np.random.Generator, unit: float) -> Case:
    """A rare overflow of the first of two infinite queues. The target names the second too, so that
    it is kept, and paths leave the states by it."""
    level = int(rng.integers(8, 30))
    arrival = 10 ** -rng.uniform(0.3, 3) * unit
    rates = _walk(np.full(level, arrival), np.append(np.full(level - 1, unit), 0))
    start = np.eye(level + 1)[0]
    queues = {
        "a": {"arrival": arrival, "service": unit, "routes": {"b": 1}},
        "b": {"service": rng.uniform(3, 9) * unit},
    }
    mean = absorption_moments(rates, start)[0]
    options = {
        "times": mean * 10 ** rng.uniform([-6, -1], [0, 1]),
        "percentiles": rng.choice(_PERCENTILES, 2, replace=False),
    }
    model = sn.jackson(queues=queues)
    return Case(
        lambda: sn.passage(model, f"a >= {level} or b >= 100000", **options),
        lambda result: duration_claims(result, rates, start),
    )


@family("transient")
def late_in_wells(rng: np.random.Generator, unit: float) -> Case:
    """A rare state at a time of 1e6 to 1e200 jumps, in wells or in a slow ring of them that still
    turns; in either kind of time."""
    rates = _wells(rng, rng.integers(1, 4)) / 4
    steps = 10 ** rng.choice([rng.uniform(6, 50), rng.uniform(50, 200)], p=[0.8, 0.2])
    if rng.random() < 0.25:
        slow = 10 ** -rng.uniform(8, 30)
        rates = slow * np.roll(np.eye(24), 1, axis=1)
        steps = rng.uniform(1, 300) / slow
    is_discrete = rng.random() < 0.3
    scale = 1.0 if is_discrete else unit
    copies = rng.choice([1, 30, 240 // len(rates) * 10])
    whole = _split(rng, rates, copies, 0.4) if copies > 1 else sparse.csr_array(rates)
    matrix = _matrix(whole * scale, is_discrete)
    first, seen = rng.integers(len(rates), size=2)
    reward = np.repeat(np.eye(len(rates))[seen], copies)
    time = float(np.ceil(steps)) / scale

    def claims(result: Any) -> Iterator[Claim]:
        law = Powers(rates * scale, is_discrete=is_discrete).law(np.eye(len(rates))[first], time)
        (at,) = result.times
        rtol = 1e-6 if law[seen] > 1e-200 else None
        yield Number("reward", at.reward, at.reward_error, law[seen], rtol=rtol)

    return Case(
        lambda: sn.transient(matrix, [time], start=int(first * copies), reward=reward), claims
    )
