"""What a family of the questions' campaign is made of, and how its claims are judged."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

# The rounding of a model's numbers and of a reference value, relative to that value.
NOISE = 1e-13
LEAST_DOUBLE = 5e-324


@dataclass(frozen=True)
class Number:
    """A reported `value` and `error`, and any proved `interval`, beside the `truth`.

    A value of None or NaN is no number, which counts as a refusal.

    noise: the absolute error of `truth` itself, beyond its rounding.
    rtol:  the relative error that was promised, if one was. An honest error that is larger counts
           as a refusal.
    """

    name: str
    value: float | None
    error: float | None
    truth: float
    interval: tuple[float, float] | None = None
    noise: float = 0.0
    rtol: float | None = None

    def outcome(self) -> str:
        noise = self.noise + LEAST_DOUBLE
        if math.isfinite(self.truth):
            noise += NOISE * abs(self.truth)
        low, high = self.interval or (-math.inf, math.inf)
        if not low - noise <= self.truth <= high + noise:
            return "wrong"
        if self.value is None or math.isnan(self.value):
            return "refused"
        if math.isinf(self.value) or math.isinf(self.truth):
            return "right" if self.value == self.truth else "wrong"
        if self.error is None or not abs(self.value - self.truth) <= self.error + noise:
            return "wrong"
        if self.rtol and self.error > self.rtol * abs(self.truth) + noise:
            return "refused"
        return "right"


@dataclass(frozen=True)
class Verdict:
    """A reported decision beside the `truth`. None says that it is not settled: a refusal."""

    name: str
    value: object
    truth: object

    def outcome(self) -> str:
        if self.value is None:
            return "refused"
        return "right" if self.value == self.truth else "wrong"


Claim = Number | Verdict


@dataclass(frozen=True)
class Case:
    """A question to `ask`, and the `claims` in its result. Only `ask` is timed.

    has_answer: False if no number would be right, so that a refusal is.
    """

    ask: Callable[[], Any]
    claims: Callable[[Any], Iterable[Claim]]
    has_answer: bool = True


# Takes random numbers, and a unit: the factor by which every rate of the case is multiplied.
Family = Callable[[np.random.Generator, float], Case]
FAMILIES: dict[str, Family] = {}


def family(question: str) -> Callable[[Family], Family]:
    """Enters a function in `FAMILIES`, under the name "question/function"."""

    def enter(function: Family) -> Family:
        FAMILIES[f"{question}/{function.__name__}"] = function
        return function

    return enter
