"""The chance of reaching a target, and the mean time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.views.layout import digits, render
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True, eq=False, repr=False)
class Passage(Result):
    """`mean_time` is infinite unless the target is sure to be reached; `conditional_mean_time` is
    that of the paths that reach it. `accuracy` estimates the relative error of all three."""

    probability: float
    mean_time: float
    conditional_mean_time: float
    chain: str
    accuracy: Mapping[str, float]
    states: int
    method: str
    engine: str
    ranks: int
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)

    def records(self) -> list[dict[str, Any]]:
        keys = ("probability", "mean_time", "conditional_mean_time")
        return [{key: getattr(self, key) for key in keys} | {"error": sum(self.accuracy.values())}]


@render.register
def _(result: Passage) -> str:
    error, time = sum(result.accuracy.values()), result.conditional_mean_time
    mean = (
        f"a mean {'of' if result.chain == 'discrete' else 'time of'} {digits(time, error * time)}"
    )
    mean += " steps" * (result.chain == "discrete")
    if math.isfinite(result.mean_time):
        verdict = f"The target is reached for certain, after {mean}."
    elif result.probability:
        chance = digits(result.probability, error * result.probability)
        verdict = f"The target is reached with probability {chance}; if so, after {mean}."
    else:
        verdict = "The target is never reached."
    return f"{result.states:,} states. Estimated relative error: {error:.1e}.\n{verdict}"
