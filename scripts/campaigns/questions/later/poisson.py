"""Means, asymptotic variances and every entry of h, against renewal and compound sums."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Number, family


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(math.log(low), math.log(high))))


def _moments(result: Any, mean: Fraction, variance: Fraction) -> Iterator[Number]:
    yield Number("mean", result.mean, result.errors["mean"], float(mean), result.interval)
    yield Number("variance", result.variance, result.errors["variance"], float(variance))


@family("poisson")
def rare_season(rng: np.random.Generator, unit: float) -> Case:
    """An infinite-server queue with a season, too rare for the mean but so long as to rule the
    variance. Each customer earns rent and fees, which may cancel, beside a large fixed income."""
    low = unit * _spread(rng, 0.05, 5)
    high = unit * _spread(rng, 5, 150)
    service = unit * float(rng.choice([0.5, 1, 2]))
    end = unit * _spread(rng, 1e-9, 1)
    onset = end * _spread(rng, 1e-14, 0.1)
    rent, entry, leave = [(1, 0, 0), (0, 0, 1), (-1, 0, 1), (0, 1, -1), (-1, 3, 2)][rng.integers(5)]
    rent *= service
    fixed = float(rng.choice([0, unit * _spread(rng, 1, 1e6)]))
    model = sn.modulated(
        model="I",
        environment={
            "quiet": {"arrival": low, "service": service, "switch": {"busy": onset}},
            "busy": {"arrival": high, "service": service, "switch": {"quiet": end}},
        },
    )
    reward = f"{rent!r} * jobs + {entry} * arrived + {leave} * served + {fixed!r}"

    def claims(result: Any) -> Iterator[Number]:
        switching = Fraction(onset) + Fraction(end)
        share = Fraction(onset) / switching
        rise = Fraction(high) - Fraction(low)
        rate = Fraction(low) + share * rise
        stay = Fraction(rent) / Fraction(service)
        worth = stay + entry + leave
        seasonal = 2 * share * (1 - share) * rise**2 / switching
        variance = rate * (worth**2 + stay**2) + seasonal * worth**2
        yield from _moments(result, rate * worth + Fraction(fixed), variance)
        lengths = np.ravel(result.queue_lengths)
        for state, (n, busy) in enumerate(zip(lengths, result.environment_index, strict=True)):
            present = (stay + leave) * (int(n) - rate / Fraction(service))
            to_come = worth * rise * (int(busy) - share) / switching
            h = float(present + to_come)
            yield Number(
                f"h({n}, {busy})", result.solution[state], result.solution_errors[state], h
            )

    return Case(lambda: sn.poisson(model, reward), claims)


@family("poisson")
def planned_replacement(rng: np.random.Generator, unit: float) -> Case:
    """A part is replaced at a fixed age unless it fails first, which is rare. In discrete time the
    chain is all but periodic, and the variance is a tiny remainder of terms that cancel."""
    ages = int(rng.integers(2, 120))
    hazard = 2.0 ** -int(rng.integers(8, 40))
    fixed = float(rng.choice([0, 2 ** int(rng.integers(0, 24))]))
    wear = int(rng.integers(-8, 9)) / 8
    form = rng.choice(["steps", "rates", "prism"])
    prices = (
        (int(rng.integers(1, 100)), int(rng.integers(1, 10_000))) if form == "prism" else (0, 0)
    )
    failing = [hazard * (age + 1) for age in range(ages - 1)] + [1.0]
    costs = [fixed + wear * age + (age == 0) for age in range(ages)]
    steps = np.diag(1 - np.array(failing[:-1]), 1)
    steps[:, 0] = failing
    speed = unit if form == "rates" else 1.0

    def ask() -> Any:
        if form == "steps":
            return sn.poisson(steps, costs, chain="discrete")
        if form == "rates":
            return sn.poisson((steps - np.eye(ages)) * unit, costs, chain="continuous")
        source = f"""dtmc
            module part
                age : [0..{ages - 1}];
                [run] age < {ages - 1} -> {hazard!r} * (age + 1) : (age'=0)
                    + 1 - {hazard!r} * (age + 1) : (age'=age + 1);
                [replace] age = {ages - 1} -> (age'=0);
            endmodule
            rewards "cost"
                true : {fixed!r} + ({wear!r}) * age + (age = 0 ? 1 : 0);
                [run] true : {prices[0]};
                [replace] true : {prices[1]};
            endrewards
        """
        return sn.poisson(sn.from_dict({"kind": "prism", "source": source}), "cost")

    def claims(result: Any) -> Iterator[Number]:
        earned = [Fraction(cost) + prices[age == ages - 1] for age, cost in enumerate(costs)]
        alive = [Fraction(1)]
        for chance in failing[:-1]:
            alive.append(alive[-1] * (1 - Fraction(chance)))
        cycle = sum(alive)
        mean = sum(p * f for p, f in zip(alive, earned, strict=True)) / cycle
        # The excess over the mean, and its square, from each age until the next replacement.
        excess = [Fraction(0)]
        square = Fraction(0)
        for chance, f in zip(reversed(failing), reversed(earned), strict=True):
            survives = 1 - Fraction(chance)
            own = (f - mean) ** 2 * (2 if form == "rates" else 1)
            square = own + survives * (2 * (f - mean) * excess[0] + square)
            excess.insert(0, f - mean + survives * excess[0])
        yield from _moments(result, mean, square / cycle / Fraction(speed))
        centre = sum(p * h for p, h in zip(alive, excess[:-1], strict=True)) / cycle
        order = np.ravel(result.queue_lengths) if form == "prism" else range(ages)
        for found, age in zip(result.solution, order, strict=True):
            h = float((excess[age] - centre) / Fraction(speed))
            yield Number(f"h({age})", found, result.accuracy["solution"], h)

    return Case(ask, claims)
