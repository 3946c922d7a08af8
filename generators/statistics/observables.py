"""Functions of the state whose means are reported: counters' rates and measures."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import compress
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.event import Event, Load
from sparsenet.generators.expressions.formulas import Formula, total
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.statistics.projections import Projection

_CHUNK = 1 << 15
_FEW = 4000  # states, on which one pass over all the statistics costs least

# Takes the queue lengths and environments of some states; yields a value for each, per quantity.
Observable = Callable[[Ints, Ints], Iterator[Floats]]
# A counter's rate in each environment, or in all alike, by the loads and formulas that multiply it.
_Terms = dict[tuple[Load | Formula, ...], Floats]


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
        found = []
        is_void = weight == 0
        has_void = is_void.any()
        mass = weight.sum()
        with np.errstate(invalid="ignore", over="ignore"):
            for values in f(lengths, environment):
                if not np.ndim(values):
                    x = float(values)
                    found.append(
                        (x * mass, abs(x) * mass, x, x, abs(x)) if mass else (0, 0, x, x, 0)
                    )
                    continue
                values = values.astype(float, copy=False)
                low = values.min()
                high = values.max()
                if np.isnan(low):
                    low = np.fmin.reduce(values)
                    high = np.fmax.reduce(values)
                # What is undefined only where the chain never is still has a mean.
                values = np.where(is_void, 0.0, values) if has_void else values
                mean = weight @ values
                sizes = values if low >= 0 else np.abs(values)
                size = mean if sizes is values else weight @ sizes
                reach = sizes.max() if has_void or np.isnan(mean) else max(high, -low)
                found.append((mean, size, low, high, reach))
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
    """Each group's length, then their squares, the counters' rates, the gauges and the measures.
    One that is constant is a number."""
    return Reported(model).some(np.ones(len(statistic_names(model)), bool))


class Reported:
    """A model's `statistics`. Those that depend on one queue and the environment alone are summed
    over the few values of that pair. `queue` is that of each, or -1 for the others."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.terms = counter_terms(model, (*model.counters, *model.gauges))
        self.groups = list(model.groups.values())
        factors = ([key for keys in own for key in keys] for own in self.terms)
        used = [{f.queue if isinstance(f, Load) else -1 for f in own} or {0} for own in factors]
        used = [*map(set, 2 * self.groups), *used, *[{-1}] * len(model.measures)]
        self.queue = np.array([min(own) if len(own) == 1 else -1 for own in used])

    def some(self, chosen: Mask) -> Observable:
        model = self.model
        count = len(self.groups)
        linear, squared, counted, measured = np.split(
            chosen, [count, 2 * count, 2 * count + len(self.terms)]
        )
        rates = _rates(list(compress(self.terms, counted)))
        values = _values(model, list(compress(model.measures.values(), measured)))

        def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
            groups = np.flatnonzero(linear | squared)
            totals = {g: model.total(lengths, self.groups[g]).astype(float) for g in groups}
            yield from (totals[g] for g in groups if linear[g])
            yield from (totals[g] * totals[g] for g in groups if squared[g])
            yield from rates(lengths, environment)
            yield from values(lengths, environment)

        return observe

    def sums(self, states: StateSet, probability: Floats, laws: list[Projection] | None) -> Sums:
        """With the `laws` of this distribution. Collective."""
        is_wide = (self.queue < 0) | (laws is None or states.size < _FEW)
        found = np.empty((5, len(is_wide)))
        found[:, is_wide] = sums_over(states, probability, self.some(is_wide), int(is_wide.sum()))
        for j in np.unique(self.queue[~is_wide]):
            assert laws
            weight = laws[j].mass[laws[j].is_state]
            length, environment = laws[j].is_state.nonzero()
            found[:, self.queue == j] = self._of_queue(j, length, environment, weight)
        return Sums(*found)

    def ends(self, lengths: Ints, environment: Ints) -> Floats:
        """The negated least values and the greatest, over these states."""
        size = self.model.environment.size
        count = len(environment)
        is_wide = (self.queue < 0) | (count < _FEW or size * lengths.max() > count)
        found = np.full((2, len(is_wide)), -np.inf)
        observe = self.some(is_wide)
        for start in range(0, count * is_wide.any(), _CHUNK):
            n = lengths[start : start + _CHUNK]
            k = environment[start : start + _CHUNK]
            sums = Sums.of(observe, n, k, np.ones(len(k)))
            found[:, is_wide] = np.fmax(found[:, is_wide], [-sums.low, sums.high])
        for j in np.unique(self.queue[~is_wide]):
            pairs = np.flatnonzero(np.bincount(lengths[:, j] * size + environment))
            sums = self._of_queue(j, pairs // size, pairs % size, np.ones(len(pairs)))
            found[:, self.queue == j] = -sums.low, sums.high
        return found

    def _of_queue(self, j: int, length: Ints, environment: Ints, weight: Floats) -> Sums:
        lengths = np.broadcast_to(length[:, None], (len(length), len(self.model.queues)))
        return Sums.of(self.some(self.queue == j), lengths, environment, weight)


def statistic_names(model: Model) -> list[tuple[str, str]]:
    """Of the `statistics`: the kind of each, and the user's name."""
    kinds = {
        "mean": model.groups,
        "variance": model.groups,
        "rates": model.counters,
        "gauges": model.gauges,
        "measures": model.measures,
    }
    return [(kind, name) for kind, own in kinds.items() for name in own]


def table_of(values: Iterable[Floats], count: int) -> Floats:
    """What an observable gave for so many states, a row for each quantity."""
    return np.array([np.broadcast_to(x, count) for x in values], float).reshape(-1, count)


def event_rate(model: Model, event: Event, lengths: Ints, environment: Ints) -> Floats:
    """An event's rate in each of some states."""
    rate = np.where(model.environment.allows(environment, event.when), event.rate, 0.0)
    if event.formula:
        return rate * evaluate([event.formula], lengths)[0]
    return rate * event.load.at(lengths[:, event.load.queue]) if event.load else rate


def counter_rates(model: Model, counters: Sequence[str] | None = None) -> Observable:
    """By default, of the model's own counters. One that is constant is a number."""
    return _rates(counter_terms(model, model.counters if counters is None else counters))


def _rates(terms: list[_Terms]) -> Observable:
    keys = {key for own in terms for factors in own for key in factors}
    formulas = [key for key in keys if not isinstance(key, Load)]

    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        found: dict[Load | Formula, Floats] = {
            key: key.at(lengths[:, key.queue]) for key in keys if isinstance(key, Load)
        }
        found |= zip(formulas, evaluate(formulas, lengths), strict=True) if formulas else ()
        for own in terms:
            parts = [
                reduce(
                    mul, (found[f] for f in factors), x[0] if len(x) == 1 else x.take(environment)
                )
                for factors, x in own.items()
            ]
            yield reduce(add, parts) if parts else np.zeros(())

    return observe


def counter_terms(model: Model, counters: Sequence[str]) -> list[_Terms]:
    """The rate of each of these counters or gauges, as a sum of terms."""
    if model.has_narrow_guards:  # an action may have thousands of events, each counted once
        sums = (
            total(e.guarded_rate for e in model.events if name in e.counts) for name in counters
        )
        return [{(formula,): np.ones(1)} for formula in sums]
    terms: dict[str, _Terms] = {name: {} for name in counters}
    for event in model.counting:
        for name in event.counts.keys() & terms.keys():
            count = event.counts[name]
            states = np.arange(model.environment.size if event.when else 1)
            rates = event.rate * model.environment.allows(states, event.when)
            each = [(Load(j), amount) for j, amount in count.per_customer.items()]
            for length, amount in ((None, count.constant), *each):
                factors = (event.formula or event.load, count.where, length)
                key = tuple(f for f in factors if f is not None and f != 1.0)
                if amount:
                    terms[name][key] = terms[name].get(key, 0.0) + amount * rates
    return [
        {key: x[:1] if (x == x[0]).all() else x for key, x in own.items()} for own in terms.values()
    ]


def measures(model: Model) -> Observable:
    return _values(model, list(model.measures.values()))


def _values(model: Model, expressions: list[Any]) -> Observable:
    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        for expression in expressions:
            yield expression(model.variables(expression.names, lengths, environment))

    return observe
