"""The figures of a distribution on a model's states. Every function here is collective."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsenet.core.compiled import Floats, Ints
from sparsenet.generators.lattice import StateSet
from sparsenet.generators.model import Event, Model

# An environment with more states is reported part by part.
MOST_LABELS = 4096

# Takes the queue lengths and environments of some states; yields a value for each, per quantity.
Observable = Callable[[Ints, Ints], Iterator[Floats]]


def expectations(states: StateSet, probability: Floats, count: int, f: Observable) -> Floats:
    """The mean, and the greatest magnitude on the set, of each of `count` quantities."""
    found = np.zeros((2, count))
    for part, lengths, environment in states.chunks():
        weight = probability[part]
        for i, values in enumerate(f(lengths, environment)):
            # What is undefined only where the chain never is still has a mean.
            values = np.where(weight > 0, values, 0.0)
            with np.errstate(invalid="ignore", over="ignore"):
                found[0, i] += weight @ values
            found[1, i] = max(found[1, i], np.abs(values).max())
    return np.array([states.comm.sum(found[0]), states.comm.max(found[1])])


def covariance(states: StateSet, probability: Floats, means: Floats) -> Floats:
    total = np.zeros((len(means), len(means)))
    for part, lengths, _ in states.chunks():
        centred = lengths - means
        total += centred.T @ (centred * probability[part, None])
    return states.comm.sum((total + total.T) / 2)


def environment_law(model: Model, states: StateSet, probability: Floats) -> dict[str, float]:
    size = model.environment.size
    law = np.bincount(states.keys % size, probability, size).astype(np.float64)
    return label_environment(model, states.comm.sum(law))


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


def event_rate(model: Model, event: Event, lengths: Ints, environment: Ints) -> Floats:
    """An event's rate in each of some states. Not collective."""
    rate = np.where(model.environment.allows(environment, event.when), event.rate, 0.0)
    return rate * event.load.at(lengths[:, event.load.queue]) if event.load else rate


def counter_rates(model: Model) -> Observable:
    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        for counter in model.counters:
            total = np.zeros(len(environment))
            for event in model.events:
                if count := event.counts.get(counter):
                    added = sum(c * lengths[:, j] for j, c in count.per_customer.items())
                    total += event_rate(model, event, lengths, environment) * (
                        count.constant + added
                    )
            yield total

    return observe


def measures(model: Model) -> Observable:
    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        for expression in model.measures.values():
            yield expression(model.variables(expression.names, lengths, environment))

    return observe
