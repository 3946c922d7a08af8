"""The transitions of a model from any states, however far out."""

from __future__ import annotations

import math

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.event import Event
from sparsenet.generators.expressions.formulas import (
    Formula,
    value_of,
    variables_in,
)
from sparsenet.generators.model import Model
from sparsenet.proofs.spelling import targets_of


class UnknownEdgeError(NoAnswerError):
    """The edge of the continuous spectrum cannot be found. The message says why, as a clause."""


def rates_of(event: Event, lengths: Ints) -> Floats:
    """An event's rate in each of these states, if the environment allows it."""
    if event.formula:
        return event.rate * evaluated(event.formula, lengths)
    if event.load:
        return event.rate * event.load.at(lengths[:, event.load.queue])
    return np.full(len(lengths), event.rate)


def evaluated(formula: Formula, lengths: Ints) -> Floats:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(value_of(formula, lambda j: lengths[:, j]), len(lengths))
    except (ArithmeticError, LookupError, ValueError) as error:
        raise UnknownEdgeError(f"a Python function fails for long queues ({error})") from None


class Jumps:
    """A model's events, evaluated in any states, however far out."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.limits = model.limits(math.inf)
        self.targets = [
            {j: to for j, to in enumerate(targets_of(model, event)) if to != ("variable", j)}
            for event in model.events
        ]

    def of_event(self, number: int, lengths: Ints) -> tuple[Floats, Ints]:
        """The event's rate in each state, and the lengths after it. The rate is NaN or infinite
        where it overflows."""
        rates = np.maximum(rates_of(self.model.events[number], lengths), 0.0)
        after = lengths.copy()
        for j, formula in self.targets[number].items():
            target = np.minimum(evaluated(formula, lengths), self.limits[j])
            rates = np.where(target >= 0, rates, 0.0)
            after[:, j] = np.where(rates > 0, np.minimum(target, 2.0**62), lengths[:, j])
        return rates, after

    def moves(self, states: Ints) -> tuple[Ints, Floats, Ints]:
        """Each transition from these rows of the lengths and the environment: the number of its
        row, its rate, and the row after it."""
        environment = self.model.environment
        parts = []
        for number, event in enumerate(self.model.events):
            source = np.flatnonzero(environment.allows(states[:, -1], event.when))
            rates, after = self.of_event(number, states[source, :-1])
            after = np.column_stack([after, environment.after(states[source, -1], event.switch)])
            is_on = rates > 0
            parts.append((source[is_on], rates[is_on], after[is_on]))
        source, rates, after = map(np.concatenate, zip(*parts, strict=True))
        return source, rates, after

    def formulas(self, number: int) -> list[Formula]:
        """The formulas of an event's rate and of the lengths that it sets."""
        event = self.model.events[number]
        return [*([event.formula] if event.formula else []), *self.targets[number].values()]

    def reads(self, number: int) -> set[int]:
        """The queues on which an event's rate or its jump depends."""
        load = self.model.events[number].load
        return {*([load.queue] if load else [])}.union(*map(variables_in, self.formulas(number)))


def row_numbers(table: Ints, rows: Ints) -> Ints:
    """The place of each row in the table, or -1. Rows are matched by a 64-bit hash."""
    weights = np.random.default_rng(0).integers(2**62, size=table.shape[1]) * 2 + 1
    keys = table @ weights
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], rows @ weights) % len(keys)]
    return np.where((table[found] == rows).all(axis=1), found, -1)
