"""The long-run means that a tail decides: those that are infinite, steep, or without a number."""

import math
from itertools import compress

import numpy as np

from sparsenet.core.estimate import Estimate
from sparsenet.generators.expressions.formulas import apply
from sparsenet.laws import steep
from sparsenet.laws.vector import VectorError
from sparsenet.proofs import infinite_means
from sparsenet.proofs.spelling import statistic_of
from sparsenet.queries.long_run.truncated import refusals
from sparsenet.queries.long_run.truncated.stage_errors import StageErrors
from sparsenet.queries.long_run.truncated.statistics import Name
from sparsenet.theory.tail_estimate import TailEstimate
from sparsenet.truncation import constants as const
from sparsenet.truncation.space import StateSpace

_FADED = 1e-9  # a relative error of a steep mean, under which its terms have long faded


def infinite(space: StateSpace) -> list[Name]:
    """The means and variances that the moment equations prove to be infinite, where jumps multiply
    the customers."""
    return _infinite_moments(space, space.tail_estimate) if space.model.multiplies else []


def _infinite_moments(space: StateSpace, exact: TailEstimate | None) -> list[Name]:
    moments = {"mean": exact.means, "variance": exact.variances} if exact else {}
    groups = space.model.groups.items()
    return [
        (kind, name)
        for kind, own in moments.items()
        for name, js in groups
        if len(own) == len(space.model.queues) and np.isinf(own[list(js)]).any()
    ]


def steep_means(found: StageErrors, error: VectorError) -> dict[Name, Estimate]:
    """The means whose functions overflow on the states, or may outgrow the tail beyond them."""
    stage = found.stage
    statistics = found.statistics
    means = {}
    for i, name in enumerate(statistics.names):
        may_outgrow = statistics.far[i] == math.inf
        is_huge = not statistics.span[i] < steep.NEARLY_OVERFLOWS
        if name[0] not in ("rates", "measures") or not (is_huge or may_outgrow):
            continue
        arguments = (stage.states, stage.probability, statistic_of(stage.model, *name), error)
        if steep.is_past_doubles(*arguments):
            means[name] = steep.mean_of(*arguments)
        elif may_outgrow and math.isfinite(statistics.value[i]):
            mean = steep.mean_of(*arguments)
            # Terms that have long faded say nothing of a function that turns steep further out.
            means[name] = steep.NO_NUMBER if mean.has_digits(_FADED) else mean
    return means


def unsettled(
    space: StateSpace,
    found: StageErrors,
    errors: dict[Name, float],
    steep_ones: dict[Name, Estimate],
) -> dict[Name, float]:
    """The moments that the tail leaves with no digits: inf if that is proved, and else NaN."""
    statistics = found.statistics
    trend = found.trend
    is_vague = ~(np.array(list(errors.values())) <= const.UNSETTLED * statistics.size)
    is_heavy = (trend.stuck > 0) | (trend.factors[1:] > 1) | np.isinf(found.by_statistic)
    is_heavy &= ~statistics.is_built_in & (statistics.size > 0) & (found.truncation > 0)
    exact = space.tail_estimate
    is_known = exact and not np.isnan(exact.variances).any()
    names = [
        name
        for name in compress(statistics.names, is_vague & is_heavy)
        if name not in steep_ones and not (is_known and name[0] in ("mean", "variance"))
    ]
    names += [name for name, mean in steep_ones.items() if math.isnan(mean.value)]
    values = dict.fromkeys(names, math.nan)
    # A measure may turn steep so far out that no state or estimate has seen it.
    measures = [("measures", name) for name in space.model.measures] if found.beyond else []
    proved = [name for name in (*names, *measures) if _is_infinite(space, name)]
    if any(name[0] in ("mean", "variance") for name in names):
        proved += _infinite_moments(space, refusals.exact_moments(space))
    return values | dict.fromkeys((*infinite(space), *proved), math.inf)


def _is_infinite(space: StateSpace, name: Name) -> bool:
    """Whether the balance across the levels of a queue proves that."""
    kind, own = name
    f = statistic_of(space.model, "mean" if kind == "variance" else kind, own)
    if kind == "variance":
        f = apply("multiply", f, f)
    return infinite_means.is_infinite(space.model, space.ranges, f)
