"""A small part of a chain in rational arithmetic, which settles a tie that doubles cannot.

Every rank holds the same numbers and does the same work.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.expressions.literals import bits_of, simple_number
from sparsenet.queries.stopped.chain import StoppedChain, TimeSegment
from sparsenet.solvers.graph.classes import components

MOST_ENTRIES = 1_000_000  # of a chain that is gathered on every rank
_MOST_WORK = 500_000  # operations on short fractions: about two seconds
_SHORT_BITS = 1000  # an operation on a longer fraction costs as the square of its length
_ROUNDINGS = 3  # units in the last place, by which a computed rate may miss the one that is meant

Exact = Fraction | float  # a float is infinite
Row = dict[int, Fraction]


class NotExactError(Exception):
    """The value is not rational, or needs states beyond the chain, or too much work."""


class RationalChain:
    """A chain whose doubles are read as the simple numbers that they were rounded from.

    So 0.1 is 1/10, and 0.3333333333333333 is 1/3. Two rates that differ are not read as one.

    is_faithful: whether every number so far had such a reading. The others are taken as they are
                 stored, so a difference in the last places may then be their rounding alone.
    """

    def __init__(self, chain: FiniteChain) -> None:
        self.join = chain.comm.concatenate
        self.is_discrete = chain.is_discrete
        self.rates = chain.rates.gather()
        self.may_leave = self.join(chain.escape) > 0
        loops = chain.self_loops
        self.loops = np.zeros(chain.size) if loops is None else self.join(loops)
        self.is_faithful = True
        self.work = 0.0
        self._crowded = _crowded(np.append(self.rates.values, self.loops))
        self._readings: dict[float, Fraction | None] = {}
        self._rows: dict[int, Row] = {}

    def number(self, stored: float) -> Exact:
        """The exact number for a rate or an amount."""
        if math.isnan(stored):
            raise NotExactError
        if math.isinf(stored):
            return stored
        reading = self._reading(float(stored), self._crowded)
        self.is_faithful &= reading is not None
        return Fraction(stored) if reading is None else reading

    def spend(self, operations: int, result: Exact = 0.0) -> None:
        """Count operations whose results are about as long as this one."""
        bits = bits_of(result) if isinstance(result, Fraction) else 0
        self.work += operations * (1 + (bits / _SHORT_BITS) ** 2)
        if self.work > _MOST_WORK:
            raise NotExactError

    def row(self, state: int) -> Row:
        """The rates from a state, its loop included. In discrete time they sum to 1."""
        if self.may_leave[state]:
            raise NotExactError
        if state not in self._rows:
            own = slice(*self.rates.indptr[state : state + 2])
            targets = [*self.rates.columns[own].tolist(), state]
            stored = [*self.rates.values[own].tolist(), float(self.loops[state])]
            self.spend(len(stored))
            exact = self._chances(stored) if self.is_discrete else map(self.number, stored)
            row: Row = {}
            for target, rate in zip(targets, exact, strict=True):
                if rate:
                    row[target] = row.get(target, 0) + Fraction(rate)
            self._rows[state] = row
        return self._rows[state]

    def outflow(self, state: int) -> Fraction:
        """The total rate of a state's transitions, loops included; 1 if it has none."""
        return sum(self.row(state).values(), Fraction(0)) or Fraction(1)

    def next_chance(self, goal: Floats, state: int) -> Fraction:
        """The chance that the next state meets a goal, which is given in all the states."""
        row = self.row(state) or {state: Fraction(1)}
        return sum((rate for j, rate in row.items() if goal[j]), Fraction(0)) / sum(row.values())

    def earned(self, stopped: StoppedChain, states: list[int]) -> dict[int, Exact]:
        """The value of a stopped chain from each of these states."""
        segments = []
        for segment in stopped.segments:
            own = stopped.settled(segment) if segment.duration == math.inf else segment
            moving, payoff, gain = map(self.join, (own.moving, own.payoff, own.gain))
            segments.append(TimeSegment(moving, own.duration, payoff, gain))
        return self._earned(segments, self.join(stopped.final), states)

    def long_run(self, amount: Floats, states: list[int]) -> dict[int, Exact]:
        """The long-run mean from each of these states.

        In a closed class it is what is earned between two visits to a state, over the time between
        them. Elsewhere it is the mean of that over the class in which the chain ends.
        """
        reached = self._closure(states, np.ones(len(amount), bool))
        label = components(self.rates)
        is_left = {label[i] for i in reached for j in self.row(i) if label[j] != label[i]}
        classes: dict[int, list[int]] = {}
        for i in reached:
            if label[i] not in is_left:
                classes.setdefault(label[i], []).append(i)
        means: dict[int, Exact] = {}
        for members in classes.values():
            earned = self._per_visit(members, {i: self.number(amount[i]) for i in members})
            time = self._per_visit(members, dict.fromkeys(members, Fraction(1)))
            means |= dict.fromkeys(members, earned / time)
        transient = [i for i in reached if i not in means]
        return means | self._solved({i: self._inflow(i, means) for i in transient})

    def _reading(self, stored: float, crowded: set[float]) -> Fraction | None:
        """The simple number for a double. Of `crowded` ones, only that number's own has it."""
        if stored not in self._readings:
            self.spend(20)
            self._readings[stored] = simple_number(stored, _ROUNDINGS) if stored else Fraction(0)
        reading = self._readings[stored]
        return None if reading and stored in crowded and float(reading) != stored else reading

    def _chances(self, stored: list[float]) -> list[Fraction]:
        """The probabilities of a step. One of them, such as 1 - p, may be what the others leave.

        Each row was scaled to sum to 1, so equal probabilities may differ from one row to another.
        """
        crowded = _crowded(np.array(stored))
        readings = [self._reading(chance, crowded) for chance in stored]
        chances = [own or Fraction(chance) for own, chance in zip(readings, stored, strict=True)]
        unread = [k for k, reading in enumerate(readings) if reading is None]
        last = unread[0] if len(unread) == 1 else int(np.argmax(stored))
        whole = sum(chances)
        rest = 1 - (whole - chances[last])
        is_near = abs(rest - Fraction(stored[last])) <= _ROUNDINGS * math.ulp(1.0)
        if len(unread) <= 1 and rest > 0 and is_near:
            chances[last] = rest
            return chances
        self.is_faithful = False
        return [chance / whole for chance in chances]

    def _closure(self, states: Iterable[int], moving: Mask) -> list[int]:
        """The states, and those that they lead to through the `moving` ones."""
        found = list(dict.fromkeys(states))
        seen = set(found)
        for i in found:
            further = [j for j in self.row(i) if j not in seen] if moving[i] else []
            seen.update(further)
            found += further
        return found

    def _inflow(self, state: int, values: dict[int, Exact]) -> Exact:
        """The sum of a state's rates times the values of their targets, where those have one."""
        row = self.row(state)
        total = sum((rate * values[j] for j, rate in row.items() if j in values), Fraction(0))
        self.spend(len(row), total)
        return total

    def _per_visit(self, members: list[int], amount: dict[int, Exact]) -> Exact:
        """What a closed class earns for each unit of time that it spends in its first state."""
        root, *others = members
        return amount[root] + self._inflow(root, self._solved({i: amount[i] for i in others}))

    def _earned(
        self, segments: list[TimeSegment], final: Floats, states: list[int]
    ) -> dict[int, Exact]:
        if not segments:
            return {i: self.number(final[i]) for i in states}
        segment = segments[0]
        moving = segment.moving
        if self.is_discrete and segment.duration < math.inf:
            return self._stepped(segments, final, states)
        reached = self._closure(states, moving) if segment.duration else states
        running = [i for i in reached if moving[i]]
        values = {i: self.number(segment.payoff[i]) for i in reached if not moving[i]}
        gains = {i: self.number(segment.gain[i]) for i in running}
        if segment.duration == math.inf:
            return values | self._solved({i: gains[i] + self._inflow(i, values) for i in running})
        later = self._earned(segments[1:], final, running)
        if not (segment.duration and running):
            return values | later
        # In continuous time a value is rational only if it does not depend on the path.
        outcomes = {*values.values(), *(later[i] for i in running)}
        gain, *other_gains = set(gains.values())
        if len(outcomes) > 1 or other_gains or (gain and values):
            raise NotExactError
        return dict.fromkeys(reached, outcomes.pop() + gain * self.number(segment.duration))

    def _stepped(
        self, segments: list[TimeSegment], final: Floats, states: list[int]
    ) -> dict[int, Exact]:
        """`_earned`, where the first segment is a number of steps."""
        segment = segments[0]
        moving = segment.moving
        layers = [set(states)]
        while len(layers) <= segment.duration and layers[-1]:
            layers.append({j for i in layers[-1] if moving[i] for j in self.row(i)})
            self.spend(1 + len(layers[-1]))
        last = layers.pop()
        values = self._earned(segments[1:], final, sorted(i for i in last if moving[i]))
        values |= {i: self.number(segment.payoff[i]) for i in last if not moving[i]}
        for layer in reversed(layers):
            values = {
                i: self.number(segment.gain[i]) + self._inflow(i, values)
                if moving[i]
                else self.number(segment.payoff[i])
                for i in layer
            }
        return values

    def _solved(self, income: dict[int, Exact]) -> dict[int, Exact]:
        """The mean total of an income until its states are left, which is sure to happen.

        The states are eliminated one by one, each time one that makes few new entries.
        """
        income = dict(income)
        leaving = {i: sum(q for j, q in self.row(i).items() if j != i) for i in income}
        rows = {i: {j: q for j, q in self.row(i).items() if j in income and j != i} for i in income}
        sources: dict[int, set[int]] = {i: set() for i in income}
        for i, row in rows.items():
            for j in row:
                sources[j].add(i)
        queue = sorted((len(rows[i]) * len(sources[i]), i) for i in income)
        order = []
        while queue:
            planned, k = heapq.heappop(queue)
            fill = len(rows[k]) * len(sources[k])
            if fill > planned:
                heapq.heappush(queue, (fill, k))
                continue
            order.append(k)
            for j in rows[k]:
                sources[j].remove(k)
            for i in sources[k]:
                share = rows[i].pop(k) / leaving[k]
                self.spend(2 + len(rows[k]), share)
                income[i] += share * income[k]
                for j, rate in rows[k].items():
                    if j == i:
                        leaving[i] -= share * rate
                    else:
                        rows[i][j] = rows[i].get(j, 0) + share * rate
                        sources[j].add(i)
        values: dict[int, Exact] = {}
        for k in reversed(order):
            values[k] = (income[k] + sum(q * values[j] for j, q in rows[k].items())) / leaving[k]
            self.spend(1 + len(rows[k]), values[k])
        return values

    def are_alike(self, states: list[int], functions: list[Floats]) -> bool:
        """Whether these states are bisimilar: in one block of the coarsest partition on which the
        functions are constant and the chain is lumpable. Every operator then has one value on them.
        """
        reached = self._closure(states, np.ones(len(self.loops), bool))
        marks: dict[int, object] = {i: tuple(f[i] for f in functions) for i in reached}
        count = 0
        while True:
            numbers = {mark: k for k, mark in enumerate(dict.fromkeys(marks.values()))}
            block = {i: numbers[mark] for i, mark in marks.items()}
            is_one_block = len({block[i] for i in states}) == 1
            if len(numbers) == count or not is_one_block:
                return is_one_block
            count = len(numbers)
            for i in reached:
                into: Row = {}
                for j, rate in self.row(i).items():
                    into[block[j]] = into.get(block[j], 0) + rate
                self.spend(1 + len(self.row(i)))
                marks[i] = (block[i], frozenset(into.items()))


def _crowded(numbers: Floats) -> set[float]:
    """Those that differ from another by so little that both might be read as the same."""
    distinct = np.unique(numbers)
    is_near = np.diff(distinct) <= 2 * _ROUNDINGS * np.spacing(distinct[1:])
    return {*distinct[1:][is_near].tolist(), *distinct[:-1][is_near].tolist()}
