"""The numbers that a solve reports, and how much a misplaced mass could change each."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.model import Model
from sparsenet.generators.statistics.observables import statistic_names, statistics, table_of
from sparsenet.laws.beyond import Beyond
from sparsenet.proofs.spelling import statistic_of
from sparsenet.queries.long_run.truncated.estimate import ExitEstimate
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.truncation import constants as const

Name = tuple[str, str]  # "mean", "variance", "rates", "gauges" or "measures"; then its name


@dataclass(frozen=True, eq=False)
class Statistics:
    """The mean `value` of each function f of the state that a solve reports.

    size:        the mean of |f|.
    span:        the width of the range of f, on the states and where their exits lead. Moving a
                 mass e changes the mean by at most e times that.
    exposure:    the same for the mass that the truncation misplaces, which is seldom the farthest.
    far:         the same for the mass beyond the exits, as the formulas show it; see `Beyond`.
    is_built_in: whether it comes with a queueing network, and was not written by the user.
    """

    names: list[Name]
    value: Floats
    size: Floats
    span: Floats
    exposure: Floats
    far: Floats
    is_built_in: Mask

    @classmethod
    def of(cls, stage: Stage, estimate: ExitEstimate, beyond: Beyond | None) -> Statistics:
        """The queues' means come first, and then their variances. With no exit that is an error,
        nothing lies `beyond`. Collective."""
        model = stage.model
        comm = stage.states.comm
        count = len(stage.model.groups)
        names = statistic_names(model)
        value, size, low, high, _ = np.array(stage.sums)
        at_exits = stage.reported.ends(*stage.chain.exits.targets)
        below, high = comm.max(np.fmax([-low, high], at_exits))
        with np.errstate(invalid="ignore"):
            span = high + below
        mean = value[:count]
        squares = slice(count, 2 * count)
        variance = np.maximum(value[squares] - mean**2, 0)
        value[squares] = size[squares] = variance
        reach = np.maximum(high[:count] - mean, mean + below[:count])
        span[squares] = reach**2
        variance = np.maximum(variance, 1 / const.FEW_CUSTOMERS)
        typical = variance * _remoteness(stage, estimate, mean, variance)
        typical = np.fmax(typical, const.FEW_CUSTOMERS**2)
        exposure = span.copy()
        exposure[squares] = np.minimum(typical, reach**2) + reach * estimate.overrun
        built_in = ("rates", "gauges") if model.performance else ()
        is_built_in = np.isin([kind for kind, _ in names], built_in)
        far = np.zeros(len(names))
        if beyond:
            # What a network reports has its whole range on any set on which it is seen at all.
            chosen = ~is_built_in | (size == 0)
            far[chosen] = [
                _far_exposure(model, name, beyond, estimate) for name in compress(names, chosen)
            ]
        return cls(names, value, size, span, exposure, far, is_built_in)

    @property
    def is_variance(self) -> Mask:
        return np.array([kind == "variance" for kind, _ in self.names])


def _far_exposure(model: Model, name: Name, beyond: Beyond, estimate: ExitEstimate) -> float:
    """How much a misplaced mass could change a statistic by what happens past the exits.

    A path that a jump or a rate takes k times as far out stays k times as long, so it also has k
    times the mass.
    """
    kind, own = name
    stay = beyond.stay
    if kind in ("mean", "variance"):
        queues = list(model.groups[own])
        further = float((beyond.reach - beyond.tops)[queues].sum())
        if kind == "mean":
            return stay * (further + estimate.overrun * bool(beyond.tops[queues].any()))
        return stay * further * (further + 2 * float(beyond.tops[queues].sum()))
    return stay * beyond.reaching(beyond.tops + estimate.overrun).span(statistic_of(model, *name))


def _remoteness(stage: Stage, estimate: ExitEstimate, mean: Floats, variance: Floats) -> float:
    """The mean square, over the exits, of the most deviations that a queue is from its mean."""
    apart = np.zeros(len(estimate.misplaced))
    for g, own in enumerate(stage.model.groups.values()):
        squares = (stage.model.total(stage.chain.exits.lengths, own) - mean[g]) ** 2
        apart = np.maximum(apart, squares / variance[g])
    sums = np.array([estimate.misplaced @ apart, estimate.misplaced.sum()])
    total, flux = stage.states.comm.sum(sums)
    return total / flux if flux else const.REMOTE


def magnitudes(stage: Stage, chosen: Mask) -> list[Floats]:
    """|f| in each local state, for the function f of each `chosen` statistic."""
    found = np.zeros((int(chosen.sum()), len(stage.probability)))
    observe = statistics(stage.model)
    for part, lengths, environment in stage.states.chunks():
        values = compress(observe(lengths, environment), chosen)
        found[:, part] = np.nan_to_num(np.abs(table_of(values, len(lengths))), posinf=0.0)
    return list(found)
