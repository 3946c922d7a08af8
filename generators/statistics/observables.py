"""Functions of the state whose means are reported: counters' rates and measures."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import compress
from operator import add, mul
from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.event import Event, Load
from sparsenet.generators.expressions import Expression
from sparsenet.generators.expressions.formulas import Formula, total
from sparsenet.generators.expressions.overflow import require_value
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.statistics.projections import Projection

_CHUNK = 1 << 15  # states that are evaluated at a time
_FEW = 4000  # on fewer states, one pass for all statistics costs less than using projections

# Takes the queue lengths and environments of some states; yields a value for each, per quantity.
Observable = Callable[[Ints, Ints], Iterator[Floats]]
# A counter's rate as a sum of terms. Each key is a product of loads and formulas; its value has the
# coefficient in each environment state, or one coefficient for all.
_Terms = dict[tuple[Load | Formula, ...], Floats]


class Sums(NamedTuple):
    """Summaries of some functions f of the state under a distribution, with an entry for each f.

    mean:      E f.
    size:      E |f|.
    low, high: the least and the greatest value on the states, whatever their mass.
    reach:     the greatest |f| on the states that have any mass.
    """

    mean: Floats
    size: Floats
    low: Floats
    high: Floats
    reach: Floats

    @classmethod
    def of(cls, f: Observable, lengths: Ints, environment: Ints, weight: Floats) -> "Sums":
        """The summaries of `f` over these states, which have the masses `weight`."""
        found = []
        is_massless = weight == 0
        has_massless = is_massless.any()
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
                if has_massless:  # a function that is undefined only there still has a mean
                    values = np.where(is_massless, 0.0, values)
                mean = (weight * values).sum()  # in pairs, which keeps a long tail's small terms
                sizes = values if low >= 0 else np.abs(values)
                size = mean if sizes is values else (weight * sizes).sum()
                reach = sizes.max() if has_massless or np.isnan(mean) else max(high, -low)
                found.append((mean, size, low, high, reach))
        return cls(*np.array(found).reshape(-1, 5).T)


def sums_over(states: StateSet, probability: Floats, f: Observable, count: int) -> Sums:
    """The `Sums` of the `count` functions of `f` under `probability`. Collective."""
    neutral = np.repeat([[0], [0], [np.inf], [-np.inf], [0]], count, axis=1)
    if not count:
        return Sums(*neutral)
    parts = states.map(lambda own, n, k: Sums.of(f, n, k, probability[own]))
    mean, size, low, high, reach = np.stack([neutral, *parts], axis=2)
    with np.errstate(invalid="ignore", over="ignore"):
        mean, size = states.comm.sum(np.array([mean.sum(axis=1), size.sum(axis=1)]))
    ends = [np.fmax.reduce(-low, axis=1), np.fmax.reduce(high, axis=1), reach.max(axis=1)]
    below, high, reach = states.comm.max(np.array(ends))
    return Sums(mean, size, -below, high, reach)


def statistics(model: Model) -> Observable:
    """All that a model reports, in the order of `statistic_names`.

    That is each group's length, their squares, the counters' rates, the gauges and the measures.
    One that is constant may come as a single number.
    """
    return Reported(model).some(np.ones(len(statistic_names(model)), bool))


class Reported:
    """Sums a model's `statistics`, over projections where that is possible.

    A statistic that depends only on one queue and the environment is summed over the few values of
    that pair. `queue` has that queue for each statistic, or -1 if it needs whole states.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.terms = counter_terms(model, (*model.counters, *model.gauges))
        self.groups = list(model.groups.values())
        used = [set(group) for group in self.groups] * 2  # the lengths, and their squares
        for terms in self.terms:
            factors = [factor for product in terms for factor in product]
            used.append({f.queue if isinstance(f, Load) else -1 for f in factors} or {0})
        used += [{-1} for _ in model.measures]
        self.queue = np.array([min(own) if len(own) == 1 else -1 for own in used])

    def some(self, chosen: Mask) -> Observable:
        """The statistics that `chosen` marks."""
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
        """The `Sums` of all statistics, given the projections `laws` if any. Collective."""
        needs_states = (self.queue < 0) | (laws is None or states.size < _FEW)
        found = np.empty((5, len(needs_states)))
        found[:, needs_states] = sums_over(
            states, probability, self.some(needs_states), int(needs_states.sum())
        )
        for j in np.unique(self.queue[~needs_states]):
            assert laws
            weight = laws[j].mass[laws[j].is_state]
            length, environment = laws[j].is_state.nonzero()
            found[:, self.queue == j] = self._of_queue(j, length, environment, weight)
        return Sums(*found)

    def ends(self, lengths: Ints, environment: Ints) -> Floats:
        """Two rows: minus the least value of each statistic on these states, and the greatest."""
        size = self.model.environment.size
        count = len(environment)
        needs_states = (self.queue < 0) | (count < _FEW or size * lengths.max() > count)
        found = np.full((2, len(needs_states)), -np.inf)
        observe = self.some(needs_states)
        starts = range(0, count, _CHUNK) if needs_states.any() else ()
        for start in starts:
            n = lengths[start : start + _CHUNK]
            k = environment[start : start + _CHUNK]
            sums = Sums.of(observe, n, k, np.ones(len(k)))
            found[:, needs_states] = np.fmax(found[:, needs_states], [-sums.low, sums.high])
        for j in np.unique(self.queue[~needs_states]):
            pairs = np.flatnonzero(np.bincount(lengths[:, j] * size + environment))
            sums = self._of_queue(j, pairs // size, pairs % size, np.ones(len(pairs)))
            found[:, self.queue == j] = -sums.low, sums.high
        return found

    def _of_queue(self, j: int, length: Ints, environment: Ints, weight: Floats) -> Sums:
        """The `Sums` of the statistics of queue j, over pairs of its length and the environment."""
        lengths = np.broadcast_to(length[:, None], (len(length), len(self.model.queues)))
        return Sums.of(self.some(self.queue == j), lengths, environment, weight)


def statistic_names(model: Model) -> list[tuple[str, str]]:
    """The section and the user's name of each of the `statistics`."""
    kinds = {
        "mean": model.groups,
        "variance": model.groups,
        "rates": model.counters,
        "gauges": model.gauges,
        "measures": model.measures,
    }
    return [(kind, name) for kind, own in kinds.items() for name in own]


def table_of(values: Iterable[Floats], count: int) -> Floats:
    """The values of an observable on `count` states as a table, with a row for each quantity."""
    return np.array([np.broadcast_to(x, count) for x in values], float).reshape(-1, count)


def event_rate(model: Model, event: Event, lengths: Ints, environment: Ints) -> Floats:
    """An event's rate in each of some states."""
    rate = np.where(model.environment.allows(environment, event.when), event.rate, 0.0)
    if event.formula:
        return rate * evaluate([event.formula], lengths)[0]
    return rate * event.load.at(lengths[:, event.load.queue]) if event.load else rate


def counter_rates(model: Model, counters: Sequence[str] | None = None) -> Observable:
    """The rate at which each counter grows in a state; by default, each of the model's own.

    A rate that is constant comes as a single number.
    """
    return _rates(counter_terms(model, model.counters if counters is None else counters))


def _rates(terms: list[_Terms]) -> Observable:
    keys = {key for own in terms for factors in own for key in factors}
    formulas = [key for key in keys if not isinstance(key, Load)]

    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        found: dict[Load | Formula, Floats] = {
            key: key.at(lengths[:, key.queue]) for key in keys if isinstance(key, Load)
        }
        if formulas:
            found |= zip(formulas, evaluate(formulas, lengths), strict=True)
        for own in terms:
            parts = []
            for factors, table in own.items():
                coefficient = table[0] if len(table) == 1 else table.take(environment)
                parts.append(reduce(mul, (found[f] for f in factors), coefficient))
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
    """The values of the model's measures."""
    return _values(model, list(model.measures.values()))


def _values(model: Model, expressions: list[Expression]) -> Observable:
    def observe(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        for expression in expressions:
            values = expression(model.variables(expression.names, lengths, environment))
            require_value(values, f"in {expression.text or 'a label or a reward'}")
            yield values

    return observe
