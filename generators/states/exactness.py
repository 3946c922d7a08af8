"""Refuse a state in which the user's events overflow the whole numbers, or have no value.

The kernels compute in doubles and test nothing. Where bounds on the variables do not show that to
be safe, the states that the kernels have used are checked here.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Ints, Mask
from sparsenet.generators.event import Event
from sparsenet.generators.expressions.formulas import LARGEST, Formula
from sparsenet.generators.expressions.integers import OVERFLOW
from sparsenet.generators.expressions.magnitudes import Magnitudes
from sparsenet.generators.expressions.overflow import first_flaw
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED, fault_message


class Risk(NamedTuple):
    """A formula of the event with this `number` that must be checked state by state: its rate, or
    a new value, which `is_whole`."""

    number: int
    formula: Formula
    is_whole: bool


def risks_of(model: Model, tops: Sequence[float]) -> list[Risk]:
    """The formulas that may go wrong while each queue j is at most `tops[j]`."""
    if model.written_rates is None:  # the formulas are not the user's
        return []
    magnitudes = Magnitudes(lambda j: (0, tops[j]))
    return [risk for event in model.events for risk in _of_event(event, magnitudes)]


def _of_event(event: Event, magnitudes: Magnitudes) -> Iterator[Risk]:
    match event.formula:
        case ("checked", rate, float(number)):
            pass
        case _:
            return
    if not magnitudes.is_safe(rate):
        yield Risk(int(number), rate, is_whole=False)
    for j, step in event.shift.items():
        own = ("variable", j)
        if step > 0 and magnitudes.of(own).size > LARGEST - step:
            passes = ("logical_and", rate, ("less", LARGEST - step, own))
            yield Risk(int(number), ("where", passes, OVERFLOW, 0.0), is_whole=True)
    updates = [(1.0, event.assign), *((c.weight, c.assign) for own in event.choices for c in own)]
    for weight, assign in updates:
        for value in assign.values():
            if not magnitudes.is_safe(value, is_whole=True):
                held = ("where", ("less", LARGEST, value), OVERFLOW, value)
                taken = ("where", ("logical_and", rate, weight), held, 0.0)
                yield Risk(int(number), taken, is_whole=True)


def safe_length(model: Model) -> int:
    """A length up to which no queue can make a formula go wrong; -1 if there is none."""

    def is_safe(length: int) -> bool:
        return not risks_of(model, np.minimum(model.limits(UNLIMITED), length).tolist())

    if is_safe(UNLIMITED):
        return UNLIMITED
    return next((2**bits for bits in (48, 24, 16, 12, 8, 4) if is_safe(2**bits)), -1)


def first_refusal(model: Model, risks: list[Risk], lengths: Ints) -> str | None:
    """The message for a flaw in one of these states, if there is one."""
    for risk in risks:
        flaw = first_flaw(risk.formula, lengths.T.__getitem__, is_whole=risk.is_whole)
        if flaw:
            return fault_message(model, risk.number, lengths[flaw.position].tolist(), flaw.reason)
    return None


def require_exact_events(model: Model, states: StateSet, only: Mask) -> None:
    """Raise InputError if an event has a flaw in a local state that `only` marks. Collective."""
    risks = risks_of(model, states.lattice.caps)
    if not risks:
        return
    found = states.map(lambda part, lengths, _: first_refusal(model, risks, lengths[only[part]]))
    for message in states.comm.allgather(next(filter(None, found), None)):
        if message:
            raise InputError(message)
