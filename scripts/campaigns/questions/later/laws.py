"""The exact law of a time, and the claims that a result of `passage` or `response` makes on it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np
from scipy import optimize

from campaigns.questions.case import Number

# A context of its own, whose precision holds wherever its numbers go.
mp = mpmath.mp.clone()
mp.dps = 60


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@dataclass(frozen=True)
class Law:
    """Exact `numbers` under the result's keys, and the distribution function if it is known.

    total:   the chance that the time is finite.
    noise:   the relative error of `cdf`, beyond rounding.
    """

    numbers: Mapping[str, Any]
    cdf: Callable[[Any], Any] | None = None
    total: Any = 1
    is_discrete: bool = False
    noise: float = 0.0

    def claims(self, result: Any) -> Iterator[Number]:
        intervals = result.intervals or {}
        for key, truth in self.numbers.items():
            value = getattr(result, key)
            if value is None and math.isinf(truth):
                continue
            yield Number(key, value, result.errors.get(key), float(truth), intervals.get(key))
        if self.cdf is None:
            return
        for point in result.cdf or ():
            truth = float(self.cdf(mp.mpf(point.time)))
            name = f"cdf({point.time:g})"
            yield Number(name, point.probability, point.error, truth, noise=self.noise * truth)
        for level, value in (result.percentiles or {}).items():
            truth = self.percentile(mp.mpf(level) / 100, value)
            error = result.errors["percentiles"].get(level)
            yield Number(f"percentile {level}", value, error, truth)

    def percentile(self, level: Any, guess: float | None) -> float:
        """The least time at which `cdf` reaches the level. The guess only shortens the search."""
        cdf = self.cdf
        assert cdf is not None
        if level >= self.total:
            return math.inf
        if cdf(mp.zero) >= level:
            return 0.0
        low = high = guess if guess and math.isfinite(guess) else 1.0
        step = 1e-7
        while cdf(mp.mpf(low)) >= level:
            low /= 1 + step
            step *= 10
        while cdf(mp.mpf(high)) < level:
            high *= 1 + step
            step *= 10
        if not self.is_discrete:
            return optimize.brentq(
                lambda time: float(cdf(mp.mpf(time)) - level), low, high, xtol=1e-15 * low
            )
        low, high = math.floor(low), math.ceil(high)
        while high - low > max(1, 1e-15 * high):
            middle = (low + high) // 2
            if cdf(mp.mpf(middle)) < level:
                low = middle
            else:
                high = middle
        return float(high)


def moments(transform: Callable[[Any], Any], scale: Any) -> tuple[Any, Any]:
    """The mean and variance of a time, given that it is finite, from its Laplace transform.

    `scale` is a rate that is not above the distance to the transform's nearest singularity.
    """
    step = scale * mp.mpf(10) ** -17
    before, at, after = (mp.log(mp.re(transform(k * step))) for k in (1, 2, 3))
    variance = (before - 2 * at + after) / step**2
    mean = (before - after) / (2 * step) + 2 * step * variance
    return mean, variance


def erlang_cdf(stages: int, time: Any) -> Any:
    """The chance that so many stages of rate 1 are over by this time."""
    if stages == 0:
        return mp.one
    if time == 0:
        return mp.zero
    if time < stages:
        head = mp.exp(stages * mp.log(time) - time - mp.loggamma(stages + 1))
        return head * mp.hyp1f1(1, stages + 1, time, maxterms=10**7)
    term = mp.exp((stages - 1) * mp.log(time) - time - mp.loggamma(stages))
    ratios = np.arange(stages - 1, max(0, stages - 100 - 12 * math.isqrt(stages)), -1)
    return 1 - term * (1 + float(np.cumprod(ratios / np.longdouble(time)).sum()))
