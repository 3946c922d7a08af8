"""Functions of the state whose means are reported: counters' rates and measures."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsenet.core.compiled import Floats, Ints
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.model import Event, Load, Model
from sparsenet.generators.states.lattice import StateSet

# Takes the queue lengths and environments of some states; yields a value for each, per quantity.
Observable = Callable[[Ints, Ints], Iterator[Floats]]


class Sums(NamedTuple):
    """Of some quantities, over a distribution: the mean and the mean magnitude; the least and the
    greatest value on the states; and the greatest magnitude where there is any mass."""

    mean: Floats
    size: Floats
    low: Floats
    high: Floats
    reach: Floats

    @classmethod
    def of(cls, f: Observable, lengths: Ints, environment: Ints, weight: Floats) -> "Sums":
        found, is_void = [], weight == 0
        has_void = is_void.any()
        with np.errstate(invalid="ignore", over="ignore"):
            for values in f(lengths, environment):
                values = np.broadcast_to(values, len(weight)).astype(float, copy=False)
                low, high = values.min(), values.max()
                if np.isnan(low):
                    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
                # What is undefined only where the chain never is still has a mean.
                values = np.where(is_void, 0.0, values) if has_void else values
                sizes = values if low >= 0 else np.abs(values)
                found.append((weight @ values, weight @ sizes, low, high, sizes.max()))
        return cls(*np.array(found).reshape(-1, 5).T)


def sums_over(states: StateSet, probability: Floats, f: Observable, count: int) -> Sums:
    """Of `count` quantities. Collective."""
    none = np.repeat([[0], [0], [np.inf], [-np.inf], [0]], count, axis=1)
    if not count:
        return Sums(*none)
    parts = states.map(lambda own, n, k: Sums.of(f, n, k, probability[own]))
    mean, size, low, high, reach = np.stack([none, *parts], axis=2)
    with np.errstate(invalid="ignore", over="ignore"):
        mean, size = states.comm.sum(np.array([mean.sum(axis=1), size.sum(axis=1)]))
    ends = [np.fmax.reduce(-low, axis=1), np.fmax.reduce(high, axis=1), reach.max(axis=1)]
    below, high, reach = states.comm.max(np.array(ends))
    return Sums(mean, size, -below, high, reach)


def statistics(model: Model) -> Observable:
    """Each group's length, then their squares, the counters' rates and the measures."""
    rates, measured = counter_rates(model), measures(model)

    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        totals = [total_of(lengths, own).astype(float) for own in model.groups.values()]
        yield from totals
        yield from (total * total for total in totals)
        yield from rates(lengths, environment)
        yield from (np.broadcast_to(x, len(lengths)) for x in measured(lengths, environment))

    return observe


def total_of(lengths: Ints, queues: Sequence[int]) -> Ints:
    return lengths[:, queues[0]] if len(queues) == 1 else lengths[:, list(queues)].sum(axis=1)


def event_rate(model: Model, event: Event, lengths: Ints, environment: Ints) -> Floats:
    """An event's rate in each of some states."""
    if event.formula:
        return event.rate * evaluate([event.formula], lengths)[0]
    rate = np.where(model.environment.allows(environment, event.when), event.rate, 0.0)
    return rate * event.load.at(lengths[:, event.load.queue]) if event.load else rate


def counter_rates(model: Model) -> Observable:
    terms = [_terms(model, counter) for counter in model.counters]
    keys = {key for own in terms for key, _ in own}

    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        factors = {key: _factor(key, lengths) for key in keys}
        for own in terms:
            total = np.zeros(len(environment))
            for (key, queue), rates in own.items():
                term = (rates[0] if len(rates) == 1 else rates.take(environment)) * factors[key]
                total += term if queue is None else term * lengths[:, queue]
            yield total

    return observe


def _factor(key: Load | Formula, lengths: Ints) -> Floats | float:
    if isinstance(key, Load):
        return key.at(lengths[:, key.queue])
    return evaluate([key], lengths)[0] if key else 1.0


def _terms(model: Model, counter: str) -> dict[tuple[Load | Formula, int | None], Floats]:
    """A counter's rate in each environment, or in all alike, by the load or formula and the
    queue's length that multiply it."""
    terms: dict[tuple[Load | Formula, int | None], Floats] = {}
    for event in model.events:
        if count := event.counts.get(counter):
            states = np.arange(model.environment.size if event.when else 1)
            rates = event.rate * model.environment.allows(states, event.when)
            for queue, amount in ((None, count.constant), *count.per_customer.items()):
                key = (event.formula or event.load, queue)
                if amount:
                    terms[key] = terms.get(key, 0.0) + amount * rates
    return terms


def measures(model: Model) -> Observable:
    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        for expression in model.measures.values():
            yield expression(model.variables(expression.names, lengths, environment))

    return observe
