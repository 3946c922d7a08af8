"""Sweeps whose rows are known in closed form, with numbers of very different sizes in each."""

import math
from collections.abc import Callable, Iterator

import mpmath
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, family
from sparsenet.results.sweep import Sweep


def _claims(found: Sweep, truths: Callable[[float], dict[str, float]]) -> Iterator[Claim]:
    for row in found.rows:
        for name, truth in truths(row["load"]).items():
            error = row["errors"].get(name)
            yield Number(f"{name} at {row['load']}", row.get(name), error, float(truth))


@family("sweep")
def light_to_heavy(rng: np.random.Generator, unit: float) -> Case:
    """A queue whose loads are in no order, so that each solve starts from one unlike it."""
    loads = rng.permutation([10 ** rng.uniform(-9, -2), *rng.uniform(0.1, 0.98, 3)]).tolist()
    length = int(rng.integers(5, 20))
    model = sn.jackson(
        parameters={"load": 0.5},
        queues={"a": {"arrival": f"load * {unit!r}", "service": unit}},
        measures={"long": f"a >= {length}", "penalty": "1e9 * (a >= 25)"},
    )

    def truths(load: float) -> dict[str, float]:
        return {
            "mean.a": load / (1 - load),
            "variance.a": load / (1 - load) ** 2,
            "rates.served": load * unit,
            "measures.long": load**length,
            "measures.penalty": 1e9 * load**25,
            "performance.a.mean_wait": load / (1 - load) / unit,
        }

    return Case(lambda: sn.sweep(model, {"load": loads}), lambda found: _claims(found, truths))


@family("sweep")
def at_a_time(rng: np.random.Generator, unit: float) -> Case:
    """The Poisson law of an infinite-server queue at a time, by its states or by its moments."""
    time = 10 ** rng.uniform(-6, 1)
    using = str(rng.choice(["solve", "moments"]))
    queues = {"a": {"arrival": f"load * {unit!r}", "service": unit, "servers": "inf"}}
    model = sn.jackson(parameters={"load": 1}, queues=queues, measures={"many": "a >= 8"})
    loads = (10 ** rng.uniform(-3, 1.5, 3)).tolist()

    def truths(load: float) -> dict[str, float]:
        mean = -load * math.expm1(-time)
        found = {"mean.a": mean, "variance.a": mean, "rates.served": mean * unit}
        if using == "solve":
            return found | {"measures.many": mpmath.gammainc(8, 0, mean, regularized=True)}
        return found | {"counts.arrived": load * time, "counts.arrived.variance": load * time}

    return Case(
        lambda: sn.sweep(model, {"load": loads}, using=using, time=time / unit),
        lambda found: _claims(found, truths),
    )
