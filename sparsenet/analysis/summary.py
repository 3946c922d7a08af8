"""The statistics of a distribution. Every function here is collective."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sparsenet.core.compiled import Array, Floats, Ints
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.options import DEFAULT_RTOL, option
from sparsenet.core.rows import RowBlock
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.observables import (
    Sums,
    counter_rates,
    measures,
    statistic_names,
    sums_over,
)
from sparsenet.results.distribution import QueueLaw, SignedLaw
from sparsenet.truncation.stage import Stage

# An environment with more states is reported part by part.
MOST_LABELS = 4096


def describe(
    model: Model,
    states: StateSet,
    probability: Floats,
    error: float,
    caps: Mapping[int, int],
    relative: float = 0.0,
    stage: Stage | None = None,
) -> dict[str, Any]:
    """The fields of a `Distribution`, less its accuracy. It is `error` from the truth, and each
    probability has a `relative` error too. A `stage` with this law has some of the sums."""
    extent = np.array([caps.get(j, top) for j, top in enumerate(states.extent.tolist())])
    if stage and not model.negatives and all(len(own) == 1 for own in model.groups.values()):
        queues = (own[0] for own in model.groups.values())
        laws = [np.pad(stage.levels[j].marginal, (0, extent[j] - states.extent[j])) for j in queues]
    else:
        laws = marginals(model, states, probability, extent, caps)
    lows = np.minimum(model.grouping, 0) @ extent if model.negatives else np.zeros(len(laws))
    lows = lows.astype(np.int64)
    means = np.array(
        [law @ np.arange(low, low + len(law)) for low, law in zip(lows, laws, strict=True)]
    )
    tops = lows + [len(law) - 1 for law in laws]
    spread = covariance(model, states, probability, means)
    if stage is None:
        rates = sums_over(states, probability, counter_rates(model), len(model.counters))
        measured = sums_over(states, probability, measures(model), len(model.measures))
    else:
        kinds = np.array([kind for kind, _ in statistic_names(model)])
        rates, measured = (
            Sums(*np.array(stage.sums)[:, kinds == kind]) for kind in ("rates", "measures")
        )
    # Moving mass e changes a mean by at most e times the range.
    reach = np.maximum(means - lows, tops - means)
    facts = zip(means.tolist(), spread.diagonal().tolist(), laws, lows.tolist(), strict=True)
    described = [SignedLaw(*own) if own[-1] else QueueLaw(*own[:-1]) for own in facts]
    return {
        "states": states.size,
        "max_queue": dict(zip(model.groups, tops.tolist(), strict=True)),
        "queues": dict(zip(model.groups, described, strict=True)),
        "covariance": spread,
        "environment": label_environment(
            model, stage.environment_law if stage else states.environment_law(probability)
        ),
        "rates": _named(model.counters, rates.mean),
        "measures": _named(model.measures, measured.mean),
        "errors": {
            "mean": _named(model.groups, 2 * (error * reach + relative * (means - 2 * lows))),
            "variance": _named(model.groups, 2 * (error + relative) * reach**2),
            "rates": _named(model.counters, 2 * (error * rates.reach + relative * rates.size)),
            "measures": _named(
                model.measures, 2 * (error * measured.reach + relative * measured.size)
            ),
            "environment": {"each": error + relative},
        },
        "probability": probability,
        "model": model,
        "state_set": states,
    }


def _named(names: Iterable[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def marginals(
    model: Model, states: StateSet, probability: Floats, extent: Ints, caps: Mapping[int, int]
) -> list[Floats]:
    """The law of each group, up to its cap or its greatest length; from its least, if that is
    negative."""
    groups = [list(members) for members in model.groups.values()]
    laws, tops = [np.zeros(extent[js].sum() + 1) for js in groups], np.zeros(len(groups), np.int64)

    def tally(part: slice, lengths: Ints, _: Ints) -> list[tuple[int, Array]]:
        totals = (
            model.total(lengths, js) + extent[js[-1]] * (js[-1] in model.negatives) for js in groups
        )
        return [(low := int(n.min()), np.bincount(n - low, probability[part])) for n in totals]

    for pieces in states.map(tally):
        for g, (low, piece) in enumerate(pieces):
            laws[g][low : low + len(piece)] += piece
            tops[g] = max(tops[g], low + len(piece) - 1)
    ends = zip(laws, groups, states.comm.max(tops), strict=True)
    return [states.comm.sum(law)[: None if js[0] in caps else top + 1] for law, js, top in ends]


def covariance(model: Model, states: StateSet, probability: Floats, means: Floats) -> Floats:
    def products(part: slice, lengths: Ints, _: Ints) -> Floats:
        centred = np.array([model.total(lengths, js) for js in model.groups.values()], float)
        centred -= means[:, None]
        return (centred * probability[part]) @ centred.T

    total = sum(states.map(products), np.zeros((len(means), len(means))))
    return states.comm.sum((total + total.T) / 2)


def label_environment(model: Model, law: Floats) -> dict[str, float]:
    """The law by name of state, or of each part alone if there are too many. Not collective."""
    environment = model.environment
    if len(law) <= MOST_LABELS:
        return {environment.label(k): float(p) for k, p in enumerate(law)}
    return {
        f"{part.name}={state}": float(p)
        for index, part in enumerate(environment.parts)
        for state, p in zip(
            part.states,
            np.bincount(environment.digit(np.arange(len(law)), index), law),
            strict=True,
        )
    }


def short_of_digits(names: list[str | None], rtol: float | None, remedy: str) -> list[str]:
    """A warning for the means that miss the usual relative error; an error if it was asked for.

    None stands for the reward. Not collective.
    """
    if not names:
        return []
    listed = ", ".join("the reward" if name is None else repr(name) for name in names[:5])
    note = (
        f"the mean of {listed} is too small to be known to {rtol or DEFAULT_RTOL:g} of itself; "
        + remedy
    )
    if rtol:
        raise ConvergenceError(note)
    return [note]


def greatest(rows: RowBlock, values: Floats, count: int) -> list[tuple[int, float]]:
    """The states with the greatest values, and those values. Collective."""
    cut = max(len(values) - count, 0)
    least = np.partition(values, cut)[cut] if cut else -np.inf
    own = np.append(np.flatnonzero(values > least), np.flatnonzero(values == least)[:count])
    states, found = rows.comm.concatenate(own + rows.first), rows.comm.concatenate(values[own])
    order = np.lexsort((states, -found))[:count]
    return list(zip(states[order].tolist(), found[order].tolist(), strict=True))


def check_rounding(error: float, allowed: float) -> None:
    """Not collective."""
    if error > allowed:
        raise ConvergenceError(
            f"rounding leaves an error near {error:.0e}; use a larger {option('tol')}"
        )
