"""The numbers that a solve reports, and how much a misplaced mass could change each."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.statistics.observables import (
    statistic_names,
    statistics,
    table_of,
)
from sparsenet.queries.long_run.truncated.estimate import TruncationError
from sparsenet.queries.long_run.truncated.stage import Stage

_REMOTE = 100.0  # squared deviations at which to expect the exits of a set that has none yet
_FEW = 5  # customers, that any error may put in a queue that is seldom used

Name = tuple[str, str]  # "mean", "variance", "rates", "gauges" or "measures"; then its name


@dataclass(frozen=True, eq=False)
class Statistics:
    """`size` is the mean of the magnitude. `span` is the width of the range of the values, on the
    states and where their exits lead: moving a mass e changes a mean by at most e times that.
    `exposure` is the same for the mass that the truncation misplaces, which is seldom the farthest.
    Those that are `is_built_in` come with a queueing network, and were not written by the user.
    """

    names: list[Name]
    value: Floats
    size: Floats
    span: Floats
    exposure: Floats
    is_built_in: Mask

    @classmethod
    def of(cls, stage: Stage, estimate: TruncationError) -> Statistics:
        """Collective."""
        model = stage.model
        comm = stage.states.comm
        count = len(stage.model.groups)
        names = statistic_names(model)
        value, size, low, high, _ = np.array(stage.sums)
        beyond = stage.reported.ends(*stage.chain.exits.targets)
        below, high = comm.max(np.fmax([-low, high], beyond))
        with np.errstate(invalid="ignore"):
            span = high + below
            mean = value[:count]
            squares = slice(count, 2 * count)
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
        built_in = ("rates", "gauges") if model.performance else ()
        return cls(names, value, size, span, exposure, np.isin([k for k, _ in names], built_in))

    @property
    def is_variance(self) -> np.ndarray:
        return np.array([kind == "variance" for kind, _ in self.names])


def _remoteness(stage: Stage, estimate: TruncationError, mean: Floats, variance: Floats) -> float:
    """The mean square, over the exits, of the most deviations that a queue is from its mean."""
    apart = np.zeros(len(estimate.misplaced))
    for g, own in enumerate(stage.model.groups.values()):
        squares = (stage.model.total(stage.chain.exits.lengths, own) - mean[g]) ** 2
        apart = np.maximum(apart, squares / max(variance[g], 1 / _FEW))
    sums = np.array([estimate.misplaced @ apart, estimate.misplaced.sum()])
    total, flux = stage.states.comm.sum(sums)
    return total / flux if flux else _REMOTE


def magnitudes(stage: Stage, chosen: np.ndarray) -> list[Floats]:
    """Of the `chosen` statistics' functions, in each local state."""
    found = np.zeros((int(chosen.sum()), len(stage.probability)))
    observe = statistics(stage.model)
    for part, lengths, environment in stage.states.chunks():
        values = compress(observe(lengths, environment), chosen)
        found[:, part] = np.nan_to_num(np.abs(table_of(values, len(lengths))), posinf=0.0)
    return list(found)
