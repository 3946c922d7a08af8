"""Joint moves: those of an event with `choices`, in which several parties each take one choice.

Their number is the product of the parties' enabled choices, so they are formed for one state at a
time. They follow the fixed moves in the same arrays, and the kernels need not tell them apart.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, inline, leaf_kernel
from sparsenet.generators.event import Choice, Event
from sparsenet.generators.expressions.program import Program

MOST_MOVES = 2**22  # joint moves of one state
# The columns of the tables. A row's parts are the rows _FIRST to _STOP of the next table. An event
# also has the register of its rate, its number in the model, and its first move in this state.
_FIRST, _STOP, _REGISTER, _EVENT, _MOVE = range(5)
_ENABLED = 2  # of a party: how many of its choices are enabled in this state
_SORTED = 3  # of the choices: each party's enabled ones, in the order of their _OFFSET
_OFFSET = 4  # of a choice: the change of key that it makes in this state


class Joints(NamedTuple):
    """Four nested tables: events have parties, which have choices, which make changes."""

    events: Ints
    parties: Ints
    choices: Ints
    changes: Ints  # a queue, and the register of its new length


def joints_of(events: Sequence[Event], program: Program) -> Joints:
    """The tables of the events that have choices. Their formulas are added to `program`.

    Parties that set the first queues come first, so that the moves are formed in key order.
    """
    rows: list[list[int]] = []
    parties: list[list[int]] = []
    choices: list[list[int]] = []
    changes: list[list[int]] = []

    def first_queue(party: Sequence[Choice]) -> int:
        return min((j for choice in party for j in choice.assign), default=0)

    for number, event in enumerate(events):
        if not event.choices:
            continue
        stop = len(parties) + len(event.choices)
        rows.append([len(parties), stop, program.add(event.guarded_rate), number, 0])
        for party in sorted(event.choices, key=first_queue):
            parties.append([len(choices), len(choices) + len(party), 0])
            for choice in party:
                stop = len(changes) + len(choice.assign)
                choices.append([len(changes), stop, program.add(choice.weight), 0, 0])
                changes += [[j, program.add(value)] for j, value in choice.assign.items()]
    tables = zip((rows, parties, choices, changes), (5, 3, 5, 2), strict=True)
    return Joints(*(np.array(table, np.int64).reshape(-1, width) for table, width in tables))


def registers_of(joints: Joints) -> Ints:
    """The registers of the program that forming the joint moves reads."""
    rates = (joints.events[:, _REGISTER], joints.choices[:, _REGISTER])
    return np.concatenate([*rates, joints.changes[:, 1]])


def most_moves(events: Sequence[Event]) -> int:
    """The room to reserve for the joint moves of one state."""
    return min(sum(math.prod(map(len, e.choices)) for e in events if e.choices), MOST_MOVES)


@inline
def has_joints(joints: Joints | None) -> bool:
    return False if joints is None else len(joints.events) > 0


@leaf_kernel
def combine(
    joints: Joints | None,
    loads: Floats,
    lengths: Ints,
    strides: Ints,
    shift: Ints,
    rate: Floats,
    offset: Ints,
    end: int,
) -> int:
    """Write the rates and changes of key of a state's joint moves, from position `end` on.

    A move's rate is the event's, times each party's share: the weight of its choice over that of
    all its enabled choices. Returns the new end, or -1 if the moves do not fit.
    """
    if joints is None:
        return end
    events = joints.events
    parties = joints.parties
    choices = joints.choices
    for k in range(len(events)):
        events[k, _MOVE] = end
        count = 1
        if not loads[events[k, _REGISTER]] > 0:
            continue
        if end == len(rate):
            return -1
        rate[end] = loads[events[k, _REGISTER]]
        offset[end] = 0
        common = 0
        for j in range(len(strides)):
            common += shift[events[k, _EVENT], j] * strides[j]
        for p in range(events[k, _STOP] - 1, events[k, _FIRST] - 1, -1):
            whole = _enable(joints, p, loads, lengths, strides)
            if parties[p, _ENABLED] == 1:
                common += choices[choices[parties[p, _FIRST], _SORTED], _OFFSET]
                continue
            if end + count * parties[p, _ENABLED] > len(rate):
                return -1
            for i in range(parties[p, _ENABLED] - 1, -1, -1):  # the first copy is made in place
                c = choices[parties[p, _FIRST] + i, _SORTED]
                to = end + i * count
                share = loads[choices[c, _REGISTER]] / whole
                step = choices[c, _OFFSET]
                for m in range(count):
                    rate[np.uint64(to + m)] = rate[np.uint64(end + m)] * share
                    offset[np.uint64(to + m)] = offset[np.uint64(end + m)] + step
            count *= parties[p, _ENABLED]
        for m in range(end, end + count):
            offset[np.uint64(m)] += common
        end += count
    return end


@leaf_kernel
def _enable(joints: Joints, p: int, loads: Floats, lengths: Ints, strides: Ints) -> float:
    """Sort the choices of party p that have positive weight, and return their total weight."""
    choices = joints.choices
    changes = joints.changes
    first = joints.parties[p, _FIRST]
    whole = 0.0
    stop = first
    for c in range(first, joints.parties[p, _STOP]):
        if not loads[choices[c, _REGISTER]] > 0:
            continue
        whole = whole + loads[choices[c, _REGISTER]]
        step = 0
        at = stop
        for i in range(choices[c, _FIRST], choices[c, _STOP]):
            step += (int(loads[changes[i, 1]]) - lengths[changes[i, 0]]) * strides[changes[i, 0]]
        while at > first and choices[choices[at - 1, _SORTED], _OFFSET] > step:
            choices[at, _SORTED] = choices[at - 1, _SORTED]
            at = at - 1
        choices[at, _SORTED] = c
        choices[c, _OFFSET] = step
        stop = stop + 1
    joints.parties[p, _ENABLED] = stop - first
    return whole


@leaf_kernel
def choose(joints: Joints | None, m: int, loads: Floats, lengths: Ints) -> int:
    """Put the lengths after joint move m into the last registers, and return its event."""
    if joints is None:
        return 0
    events, parties, choices, changes = joints
    k = len(events) - 1
    results = len(loads) - len(lengths)
    while events[k, _MOVE] > m:
        k -= 1
    for j in range(len(lengths)):
        loads[results + j] = lengths[j]
    digits = m - events[k, _MOVE]
    for p in range(events[k, _STOP] - 1, events[k, _FIRST] - 1, -1):
        c = choices[parties[p, _FIRST] + digits % parties[p, _ENABLED], _SORTED]
        digits //= parties[p, _ENABLED]
        for i in range(choices[c, _FIRST], choices[c, _STOP]):
            loads[results + changes[i, 0]] = loads[changes[i, 1]]
    return events[k, _EVENT]
