"""GTH elimination by the multifrontal method, in extended numbers.

Removing state k adds q_ik q_kj / p_k to each rate q_ij, where the pivot p_k is the sum of the rates
that are left in row k (Grassmann, Taksar and Heyman, 1985). What remains is the censored chain.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core import progress
from sparsenet.core.kernels.compiled import Array, Floats, Ints, kernel
from sparsenet.solvers.elimination import extended
from sparsenet.solvers.elimination.extended import (
    ZERO,
    Extended,
    add_multiple,
    normal,
    plus,
    total,
    update,
)
from sparsenet.solvers.elimination.symbolic import Fronts

_BLOCK = 8  # pivots that are applied one by one, before a matrix product takes over
_PANEL = 256  # the most pivots that one matrix product applies


class Entries(NamedTuple):
    """Rates off the diagonal, as extended numbers. Those listed for the same pair add up."""

    rows: Ints
    columns: Ints
    mantissas: Floats
    exponents: Array

    def select(self, which: Ints | slice) -> "Entries":
        return Entries._make(part[which] for part in self)


@dataclass(frozen=True, eq=False)
class FrontalFactors:
    """The triangular factors of an elimination, stored front by front.

    members: the states of each front in turn, its pivots first.
    into:    for each pivot k in turn, the rates into k from the members of its front. In k's own
             place is the pivot p_k.
    onward:  likewise, the chances q_kj / p_k of going on from k to each member.
    """

    fronts: Fronts
    members: Ints
    into: Extended
    onward: Extended

    def forward(self, x: Extended, left: bool) -> None:
        """Forward substitution, in place: carry the right side x of -Q y = x to the states that are
        kept. If `left`, the system is -y Q = x. x is in the order of elimination."""
        table = self.onward if left else self.into
        _forward(self.fronts.starts, self.fronts.borders, self.members, *table, *x, not left)

    def backward(self, x: Extended, left: bool) -> None:
        """Back substitution, in place: complete the solution from its values on the kept states."""
        table = self.into if left else self.onward
        _backward(self.fronts.starts, self.fronts.borders, self.members, *table, *x, left)


def eliminate(fronts: Fronts, entries: Entries, *, solves: bool) -> tuple[FrontalFactors, Entries]:
    """Eliminate the pivots of the fronts. Returns the factors, and the rates of the censored chain.

    If `solves` is false, the factors serve only for a stationary measure, and take half the memory.
    """
    place = np.argsort(fronts.order)
    count = fronts.starts[-1]
    rows = place[entries.rows]
    columns = place[entries.columns]
    first = np.minimum(rows, columns)
    order = np.argsort(first, kind="stable")
    ordered = Entries(rows, columns, *entries[2:]).select(order)
    cuts = np.searchsorted(first[order], fronts.starts)
    members = np.empty(count + fronts.borders.sum(), np.int64)
    into = extended.zeros(fronts.fill)
    onward = extended.zeros(fronts.fill if solves else 0)
    progress.report(f"eliminating {count:,} states")
    tree = (fronts.starts, fronts.borders, fronts.parents)
    borders = _factor(*tree, cuts, ordered, len(place), members, *into, *onward)
    among_kept = ordered.select(slice(cuts[-1], None))
    parts = [among_kept, *(_entries_of(*border) for border in borders)]
    rows, columns, *rates = map(np.concatenate, zip(*parts, strict=True))
    censored = Entries(fronts.order[rows], fronts.order[columns], *rates)
    return FrontalFactors(fronts, members, into, onward), censored


def _entries_of(states: Ints, m: Floats, e: Array) -> Entries:
    """The positive entries off the diagonal of a dense matrix on these states."""
    i, j = np.nonzero((m > 0) & ~np.eye(len(m), dtype=bool))
    return Entries(states[i], states[j], m[i, j], e[i, j])


@kernel
def _factor(
    starts: Ints,
    borders: Ints,
    parents: Ints,
    cuts: Ints,
    entries: Entries,
    size: int,
    members: Ints,
    into_m: Floats,
    into_e: Array,
    onward_m: Floats,
    onward_e: Array,
) -> list[Any]:
    """Assemble and eliminate each front in turn, and fill in `members` and the factors.

    Front s is a dense matrix: the sum of the `entries` in `cuts[s]:cuts[s + 1]` and of the borders
    that its children left on the stack. Returns the borders that no front took, each as its states,
    mantissas and exponents.
    """
    rows, columns, mantissas, exponents = entries
    stack = [(members[:0], np.empty((0, 0)), np.empty((0, 0), np.int32))]
    owners = [-1]
    place = np.full(size, -1)
    listed = 0
    stored = 0
    for s in range(len(borders)):
        pivots = starts[s + 1] - starts[s]
        children = len(stack)
        while owners[children - 1] == s:
            children -= 1
        states = members[listed : listed + pivots + borders[s]]
        own = slice(cuts[s], cuts[s + 1])
        count = _add_states(np.arange(starts[s], starts[s + 1]), states, place, 0)
        count = _add_states(rows[own], states, place, count)
        count = _add_states(columns[own], states, place, count)
        for child in range(children, len(stack)):
            count = _add_states(stack[child][0], states, place, count)
        m = np.zeros((count, count))
        e = np.full((count, count), ZERO, np.int32)
        at = place[rows[own]] * count + place[columns[own]]
        extended.add_at(m.ravel(), e.ravel(), at, mantissas[own], exponents[own])
        while len(stack) > children:
            border, child_m, child_e = stack.pop()
            _extend_add(m, e, place[border], child_m, child_e)
            owners.pop()
        _eliminate_front(m, e, pivots)
        _store(m.T, e.T, pivots, into_m[stored:], into_e[stored:])
        if len(onward_m):
            _store(m, e, pivots, onward_m[stored:], onward_e[stored:])
        stack.append((states[pivots:], m[pivots:, pivots:].copy(), e[pivots:, pivots:].copy()))
        owners.append(parents[s])
        for state in states:
            place[state] = -1
        listed = listed + count
        stored = stored + pivots * count
    return stack


@kernel
def _add_states(found: Ints, states: Ints, place: Ints, count: int) -> int:
    """Append to a front's `count` states those `found` that it lacks. Returns the new count."""
    for state in found:
        if place[state] < 0:
            states[count] = state
            place[state] = count
            count = count + 1
    return count


@kernel
def _extend_add(m: Floats, e: Array, places: Ints, child_m: Floats, child_e: Array) -> None:
    """Add a child's border to the rows and columns of a front that are at these places."""
    for k, i in enumerate(places):
        extended.add_at(m[i], e[i], places, child_m[k], child_e[k])


@kernel
def _store(m: Floats, e: Array, pivots: int, table_m: Floats, table_e: Array) -> None:
    """Copy the first `pivots` rows of a front to the start of a factor's table."""
    for j in range(len(m)):
        for k in range(pivots):
            table_m[k * len(m) + j] = m[k, j]
            table_e[k * len(m) + j] = e[k, j]


@kernel
def _eliminate_front(m: Floats, e: Array, pivots: int) -> None:
    """Eliminate the first `pivots` states of a dense front, in place.

    Blocks of pivots are applied as late as possible, in spans that double, so that most of the work
    is in large matrix products. A row is complete before its pivot is summed.
    """
    size = len(m)
    for first in range(0, pivots, _BLOCK):
        stop = min(first + _BLOCK, pivots)
        reach = size if size <= 3 * _BLOCK else stop
        for k in range(first, stop):
            _pivot(m, e, k, reach)
        if reach == size:
            continue
        span = min(stop & -stop, _PANEL)  # stop & -stop is the greatest power of 2 that divides it
        if stop < pivots and span < _PANEL:
            done = np.array([stop - span, stop])
            end = min(stop + span, pivots)
            update(m, e, done, np.array([stop, end]), np.array([stop, size]))
            update(m, e, done, np.array([end, size]), np.array([stop, end]))
        else:
            rest = np.array([stop, size])
            update(m, e, np.array([first // _PANEL * _PANEL, stop]), rest, rest)


@kernel
def _pivot(m: Floats, e: Array, k: int, reach: int) -> None:
    """Eliminate state k: turn its row into chances, and pass its inflow on. Entries whose row and
    column are both from `reach` on are left for a later matrix product."""
    size = len(m)
    pivot, power = total(m[k, k + 1 :], e[k, k + 1 :])
    m[k, k] = pivot
    e[k, k] = power
    for j in range(k + 1, size):
        m[k, j], e[k, j] = normal(m[k, j] / pivot, e[k, j] - power)
    for i in range(k + 1, size):
        if m[i, k] > 0:
            run = slice(k + 1, size if i < reach else reach)
            add_multiple(m[i, run], e[i, run], m[i, k], e[i, k], m[k, run], e[k, run])


@kernel
def _forward(
    starts: Ints,
    borders: Ints,
    members: Ints,
    table_m: Floats,
    table_e: Array,
    m: Floats,
    e: Array,
    divides: bool,
) -> None:
    """Substitute through the fronts in order. If it `divides`, the table holds the pivots."""
    listed = 0
    at = 0
    for s in range(len(borders)):
        states = members[listed : listed + starts[s + 1] - starts[s] + borders[s]]
        size = len(states)
        x_m = m[states]
        x_e = e[states]
        for k in range(size - borders[s]):
            if divides:
                x_m[k], x_e[k] = normal(x_m[k] / table_m[at + k], x_e[k] - table_e[at + k])
            run = slice(at + k + 1, at + size)
            add_multiple(x_m[k + 1 :], x_e[k + 1 :], x_m[k], x_e[k], table_m[run], table_e[run])
            at += size
        m[states] = x_m
        e[states] = x_e
        listed = listed + size


@kernel
def _backward(
    starts: Ints,
    borders: Ints,
    members: Ints,
    table_m: Floats,
    table_e: Array,
    m: Floats,
    e: Array,
    divides: bool,
) -> None:
    """Substitute through the fronts in reverse. If it `divides`, the table holds the pivots."""
    listed = len(members)
    at = len(table_m)
    for s in range(len(borders) - 1, -1, -1):
        states = members[listed - (starts[s + 1] - starts[s] + borders[s]) : listed]
        size = len(states)
        x_m = m[states]
        x_e = e[states]
        for k in range(size - borders[s] - 1, -1, -1):
            at -= size
            run = slice(at + k + 1, at + size)
            value, power = extended.dot(x_m[k + 1 :], x_e[k + 1 :], table_m[run], table_e[run])
            value, power = plus(x_m[k], x_e[k], value, power)
            if divides:
                value, power = normal(value / table_m[at + k], power - table_e[at + k])
            x_m[k] = value
            x_e[k] = power
        m[states] = x_m
        e[states] = x_e
        listed = listed - size
