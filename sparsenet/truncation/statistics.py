"""The numbers that a solve reports, and how much a misplaced mass could change each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsenet.core.compiled import Floats, Ints
from sparsenet.generators.model import Model
from sparsenet.generators.states.observables import counter_rates, measures
from sparsenet.truncation.estimate import Estimate
from sparsenet.truncation.stage import Stage

_REMOTE = 100.0  # squared deviations at which to expect the exits of a set that has none yet
_FEW = 5  # customers, that any error may put in a queue that is seldom used

Name = tuple[str, str]  # "mean", "variance", "rates" or "measures"; then the user's name


@dataclass(frozen=True, eq=False)
class Statistics:
    """`size` is the mean of the magnitude. `span` is the width of the range of the values, on the
    states and where their exits lead: moving a mass e changes a mean by at most e times that.
    `exposure` is the same for the mass that the truncation misplaces, which is seldom the farthest.
    """

    names: list[Name]
    value: Floats
    size: Floats
    span: Floats
    exposure: Floats

    @classmethod
    def of(cls, stage: Stage, estimate: Estimate) -> Statistics:
        """Collective."""
        model, comm, count = stage.model, stage.states.comm, len(stage.model.groups)
        names = [(kind, name) for kind, own in _kinds(model).items() for name in own]
        sums, ends = np.zeros((2, len(names))), np.full((2, len(names)), -np.inf)
        pieces = ((stage.probability[part], *state) for part, *state in stage.states.chunks())
        for weight, lengths, environment in _with_exits(stage, pieces):
            for i, values in enumerate(values_of(model, lengths, environment)):
                ends[:, i] = np.fmax(ends[:, i], [-np.fmin.reduce(values), np.fmax.reduce(values)])
                values = values if i < 2 * count else np.where(weight > 0, values, 0.0)
                with np.errstate(invalid="ignore", over="ignore"):
                    sums[:, i] += (
                        weight @ values,
                        weight @ (values if i < 2 * count else np.abs(values)),
                    )
        (value, size), (below, high) = comm.sum(sums), comm.max(ends)
        with np.errstate(invalid="ignore"):
            span, mean, squares = high + below, value[:count], slice(count, 2 * count)
        reach = np.maximum(high[:count] - mean, mean + below[:count])
        value[squares] = size[squares] = np.maximum(value[squares] - mean**2, 0)
        typical = np.maximum(size[squares], 1 / _FEW) * _remoteness(
            stage, estimate, mean, size[squares]
        )
        span[squares] = reach**2
        exposure = span.copy()
        exposure[squares] = (
            np.minimum(np.fmax(typical, _FEW**2), reach**2) + reach * estimate.overrun
        )
        return cls(names, value, size, span, exposure)

    @property
    def is_variance(self) -> np.ndarray:
        return np.array([kind == "variance" for kind, _ in self.names])


def _remoteness(stage: Stage, estimate: Estimate, mean: Floats, variance: Floats) -> float:
    """The mean square, over the exits, of the most deviations that a queue is from its mean."""
    apart = (stage.chain.exits.lengths @ stage.model.grouping.T - mean) ** 2 / np.maximum(
        variance, 1 / _FEW
    )
    total, flux = stage.states.comm.sum(
        np.array([estimate.misplaced @ apart.max(axis=1), estimate.misplaced.sum()])
    )
    return total / flux if flux else _REMOTE


def _kinds(model: Model) -> dict[str, list[str]]:
    groups = list(model.groups)
    return {
        "mean": groups,
        "variance": groups,
        "rates": list(model.counters),
        "measures": list(model.measures),
    }


def _with_exits(stage: Stage, pieces: Iterator) -> Iterator:
    yield from pieces
    if len(stage.chain.exits.rate):
        yield 0 * stage.chain.exits.rate, *stage.chain.exits.targets


def values_of(model: Model, lengths: Ints, environment: Ints) -> Iterator[Floats]:
    """In the order of the names. A variance has the square."""
    totals = [lengths[:, own].sum(axis=1, dtype=float) for own in model.groups.values()]
    yield from totals
    yield from (total * total for total in totals)
    yield from counter_rates(model)(lengths, environment)
    yield from (
        np.broadcast_to(values, len(lengths)) for values in measures(model)(lengths, environment)
    )


def magnitudes(stage: Stage, chosen: np.ndarray) -> list[Floats]:
    """Of the `chosen` statistics' functions, in each local state."""
    found = np.zeros((int(chosen.sum()), len(stage.probability)))
    for part, lengths, environment in stage.states.chunks():
        values = (
            v
            for v, is_on in zip(values_of(stage.model, lengths, environment), chosen, strict=True)
            if is_on
        )
        found[:, part] = np.nan_to_num(np.abs(list(values)), posinf=0.0)
    return list(found)
