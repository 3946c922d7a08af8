"""From a table of binomial moments to the statistics that users read."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.model import Model
from sparsenet.generators.moments import affine
from sparsenet.results.distributions.summary import label_environment
from sparsenet.results.moments.exact import QueueMoments, Spread
from sparsenet.results.moments.joint import KINDS, Joint, Monomial
from sparsenet.theory.moment_system import MomentTable

_HIGHEST_LISTED = 10  # the greatest order of a mixed moment that a result lists
_MOST_LISTED = 5000  # mixed moments in a result; likewise queues times environment states


def joints_of(model: Model, table: MomentTable) -> dict[str | None, Joint]:
    """The joint moments of the user's queues: overall, under the key None, and given each state of
    a small environment. Any variables past the model's queues follow them. Collective.

    By Vandermonde's identity, a binomial moment of a sum of phases is a sum of those of the phases.
    """
    comm = table.comm
    extra = len(model.groups) - len(model.queues)
    group_of = {j: g for g, members in enumerate(model.groups.values()) for j in members}
    index: dict[Monomial, int] = {}
    merged = [tuple(sorted(group_of.get(j, j + extra) for j in m)) for m in table.basis.monomials]
    place = np.array([index.setdefault(monomial, len(index)) for monomial in merged])

    def joint(values: Floats, errors: Floats) -> Joint:
        mass = values[0]
        return Joint(index, np.bincount(place, values) / mass, np.bincount(place, errors) / mass)

    def summed(rows: Floats) -> Floats:
        return comm.sum(np.ascontiguousarray(rows.T).sum(axis=1))  # so that it is done pairwise

    def gathered(rows: Floats) -> Floats:
        return comm.concatenate(rows.ravel()).reshape(-1, len(place))

    found: dict[str | None, Joint] = {None: joint(summed(table.values), summed(table.errors))}
    if model.environment.size * len(model.groups) <= _MOST_LISTED:
        errors = gathered(table.errors)
        for k, values in enumerate(gathered(table.values)):
            if values[0] > 0:
                found[model.environment.label(k)] = joint(values, errors[k])
    return found


def statistics_of(model: Model, table: MomentTable, later: Floats | None = None) -> dict[str, Any]:
    """The fields of `MomentStatistics`. `later` has the forecasts for a lag. Collective."""
    joints = joints_of(model, table)
    whole = joints[None]
    names = list(model.groups)
    groups = range(len(names))
    orders = range(1, table.basis.order + 1)
    queues = {}
    errors: dict[str, dict[str, Any]] = {"mean": {}, "variance": {}, "central": {}}
    for g, name in enumerate(names):
        moments = {kind: [whole.moment((g,) * r, kind) for r in orders] for kind in KINDS}
        variance = covariance(whole, g, g)
        values = (tuple(moment.value for moment in moments[kind]) for kind in KINDS)
        queues[name] = QueueMoments(whole.mean(g), variance.value, *values)
        errors["mean"][name] = moments["raw"][0].error
        errors["variance"][name] = variance.error
        errors["central"][name] = [moment.error for moment in moments["central"]]
    means = table.comm.sum(table.values[:, table.basis.degree(1)].sum(axis=0))
    return {
        "queues": queues,
        "covariance": np.array([[covariance(whole, i, j).value for j in groups] for i in groups]),
        "lagged_covariance": None if later is None else _lagged(model, table, later),
        "environment": label_environment(model, table.comm.concatenate(table.values[:, 0])),
        "rates": {name: counter_rate(model, table, name) for name in model.counters},
        "measures": linear_measures(model, means, 1.0),
        "mixed": _mixed(whole, names),
        "by_environment": {
            state: {name: spread(joint, g) for g, name in enumerate(names)}
            for state, joint in joints.items()
            if state is not None
        },
        "errors": errors,
        "joints": joints,
    }


def covariance(joint: Joint, i: int, j: int) -> Estimate:
    """That of two variables; NaN if the second moments were not computed."""
    if (min(i, j), max(i, j)) not in joint.index:
        return Estimate(math.nan)
    return joint.moment((i, j), "central")


def spread(joint: Joint, variable: int) -> Spread:
    return Spread(joint.mean(variable), covariance(joint, variable, variable).value)


def counter_rate(model: Model, table: MomentTable, counter: str) -> float:
    """The mean rate of a counter, which is affine in the queues. Collective."""
    weights = affine.counter_weights(model, table.states, counter)
    return table.comm.sum(float(_weighted(weights, table.values[:, : weights.shape[1]]).sum()))


def linear_measures(model: Model, means: Sequence[float] | Floats, one: float) -> dict[str, float]:
    """The measures that are affine in the queues, from the queues' `means` and that of the constant
    1. With the integrals of those over time, it gives the measures' integrals."""
    known = {name: sum(float(means[j]) for j in js) for name, js in model.positions.items()}
    known[""] = one
    forms = {name: measure.affine(model.parameters) for name, measure in model.measures.items()}
    return {
        name: sum(weight * known[key] for key, weight in form.items() if weight)
        for name, form in forms.items()
        if form is not None and set(form) <= set(known)
    }


def _weighted(weights: Floats, values: Floats) -> Floats:
    """A product in which a weight of 0 cancels an infinite value."""
    return weights * np.where(weights != 0, values, 0.0)


def _mixed(joint: Joint, names: list[str]) -> tuple[dict[str, Any], ...]:
    """The moments that involve several queues; none if they are too many to list."""
    mixed = [
        m
        for m in joint.index
        if len(set(m)) > 1 and m[-1] < len(names) and len(m) <= _HIGHEST_LISTED
    ]
    if len(mixed) > _MOST_LISTED:
        return ()
    return tuple(
        {"powers": dict(Counter(names[j] for j in m))}
        | {kind: joint.moment(m, kind).value for kind in KINDS}
        for m in mixed
    )


def _lagged(model: Model, table: MomentTable, later: Floats) -> Floats:
    """The covariance of each of the user's queues now with each after a lag. Collective.

    The mean of a queue after the lag, given the state now, is affine in the queues; `later` has its
    coefficients. The lagged covariance is the covariance with that forecast.
    """
    comm = table.comm
    queues = len(model.queues)
    values = table.values
    first = values[:, : 1 + queues]
    means_now = comm.sum(first[:, 1:].sum(axis=0))
    means_later = comm.sum(np.array([_weighted(forecast, first).sum() for forecast in later]))
    found = np.zeros((queues, len(later)))
    with np.errstate(invalid="ignore"):
        for i in range(queues):
            pairs = [1 + i, *(table.basis.index[min(i, j), max(i, j)] for j in range(queues))]
            products = values[:, pairs]
            products[:, 1 + i] = 2 * products[:, 1 + i] + values[:, 1 + i]  # n^2 = 2 C(n, 2) + n
            found[i] = [_weighted(forecast, products).sum() for forecast in later]
        found = comm.sum(found) - np.outer(means_now, means_later)
        return np.array([found[list(members)].sum(axis=0) for members in model.groups.values()])
