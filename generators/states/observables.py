"""Functions of the state whose means are reported: counters' rates and measures."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsenet.core.compiled import Floats, Ints
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.model import Event, Model

# Takes the queue lengths and environments of some states; yields a value for each, per quantity.
Observable = Callable[[Ints, Ints], Iterator[Floats]]


def event_rate(model: Model, event: Event, lengths: Ints, environment: Ints) -> Floats:
    """An event's rate in each of some states."""
    if event.formula:
        return event.rate * evaluate([event.formula], lengths)[0]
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
