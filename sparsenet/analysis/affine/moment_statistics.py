"""From a table of binomial moments to the statistics that users read."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.model import Model
from sparsenet.generators.moments import affine
from sparsenet.results.distributions.summary import label_environment
from sparsenet.results.moments.exact import QueueMoments, Spread
from sparsenet.results.moments.joint import KINDS, Joint, Monomial
from sparsenet.theory.moment_system import MomentTable

_HIGHEST_LISTED = 10  # the order of a mixed moment
_MOST_LISTED = 5000  # mixed moments, or queues times environment states


def joints_of(model: Model, table: MomentTable) -> dict[str | None, Joint]:
    """The moments of the groups: in all, and given each state of a small environment.

    Variables past the queues follow the groups. Collective.
    """
    extra = len(model.groups) - len(model.queues)
    owner = {j: g for g, members in enumerate(model.groups.values()) for j in members}
    index: dict[Monomial, int] = {}
    merged = [tuple(sorted(owner.get(j, j + extra) for j in m)) for m in table.basis.monomials]
    place = np.array([index.setdefault(monomial, len(index)) for monomial in merged])

    def joint(values: Floats, errors: Floats) -> Joint:
        return Joint(
            index, np.bincount(place, values) / values[0], np.bincount(place, errors) / values[0]
        )

    sums = (
        table.comm.sum(np.ascontiguousarray(part.T).sum(axis=1))
        for part in (table.values, table.errors)
    )
    found: dict[str | None, Joint] = {None: joint(*sums)}
    if model.environment.size * len(model.groups) <= _MOST_LISTED:
        parts = (
            table.comm.concatenate(p.ravel()).reshape(-1, len(place))
            for p in (table.values, table.errors)
        )
        for k, (values, errors) in enumerate(zip(*parts, strict=True)):
            found |= {model.environment.label(k): joint(values, errors)} if values[0] > 0 else {}
    return found


def statistics_of(model: Model, table: MomentTable, later: Floats | None = None) -> dict[str, Any]:
    """The fields of `MomentStatistics`. `later` has the forecasts for a lag. Collective."""
    joints = joints_of(model, table)
    names = list(model.groups)
    order = table.basis.order
    whole = joints[None]
    lists = [
        {kind: [whole.moment((g,) * r, kind) for r in range(1, order + 1)] for kind in KINDS}
        for g in range(len(names))
    ]
    pairs = np.array(
        [[second_moment(whole, i, j) for j in range(len(names))] for i in range(len(names))]
    )
    means = table.comm.sum(table.values[:, table.basis.degree(1)].sum(axis=0))
    return {
        "queues": {
            name: QueueMoments(
                whole.mean(g),
                float(pairs[g, g, 0]),
                *(tuple(v for v, _ in lists[g][k]) for k in KINDS),
            )
            for g, name in enumerate(names)
        },
        "covariance": pairs[..., 0],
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
        "errors": {
            "mean": {name: lists[g]["raw"][0][1] for g, name in enumerate(names)},
            "variance": dict(zip(names, pairs[..., 1].diagonal().tolist(), strict=True)),
            "central": {name: [e for _, e in lists[g]["central"]] for g, name in enumerate(names)},
        },
        "joints": joints,
    }


def second_moment(joint: Joint, i: int, j: int) -> tuple[float, float]:
    """A covariance and its error."""
    return (
        joint.moment((i, j), "central")
        if (min(i, j), max(i, j)) in joint.index
        else (math.nan, 0.0)
    )


def spread(joint: Joint, variable: int) -> Spread:
    return Spread(joint.mean(variable), second_moment(joint, variable, variable)[0])


def counter_rate(model: Model, table: MomentTable, counter: str) -> float:
    """Collective."""
    weights = affine.counter_weights(model, table.states, counter)
    return table.comm.sum(float(_weighted(weights, table.values[:, : weights.shape[1]]).sum()))


def linear_measures(model: Model, means: Sequence[float] | Floats, one: float) -> dict[str, float]:
    """The measures that are affine in the queues, from the queues' means and that of 1."""
    known = {name: sum(float(means[j]) for j in js) for name, js in model.positions.items()} | {
        "": one
    }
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
    mixed = [m for m in joint.index if len(set(m)) > 1 and m[-1] < len(names)]
    mixed = [m for m in mixed if len(m) <= _HIGHEST_LISTED]
    return tuple(
        {"powers": dict(Counter(names[j] for j in m))}
        | {kind: joint.moment(m, kind)[0] for kind in KINDS}
        for m in (mixed if len(mixed) <= _MOST_LISTED else [])
    )


def _lagged(model: Model, table: MomentTable, later: Floats) -> Floats:
    """Cov(n_i now, group g later) = Cov(n_i, its forecast), summed over the i of each group."""
    queues = len(model.queues)
    values = table.values
    first = values[:, : 1 + queues]
    ahead = table.comm.sum(np.array([_weighted(forecast, first).sum() for forecast in later]))
    found = np.zeros((queues, len(later)))
    with np.errstate(invalid="ignore"):
        for i in range(queues):
            pairs = [1 + i, *(table.basis.index[min(i, j), max(i, j)] for j in range(queues))]
            products = values[:, pairs]
            products[:, 1 + i] = 2 * products[:, 1 + i] + values[:, 1 + i]
            found[i] = [_weighted(forecast, products).sum() for forecast in later]
        found = table.comm.sum(found) - np.outer(table.comm.sum(first[:, 1:].sum(axis=0)), ahead)
        return np.array([found[list(members)].sum(axis=0) for members in model.groups.values()])
