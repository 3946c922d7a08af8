"""How a model's rates vary along one queue, from the side of a box out to the greatest lengths.

The formulas are evaluated on a geometric grid of lengths. A rate can do something narrow between
two points of that grid only where a part of its formula changes sign or turns round, as n - 5000
does in exp(-(n - 5000)**2) and in n == 5000. So each such place is located, and the grid is made
dense around it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.expressions.formulas import (
    Formula,
    is_tabulated,
    variables_in,
)
from sparsenet.queries.spectrum.jumps import Jumps, UnknownEdgeError, evaluated

FARTHEST = 2**50  # the length that stands for infinity
LONG_JUMP = 2**20  # a step of this size, at that length, is taken to grow with the length
_GREATEST_RATE = 1e150  # the grid ends where a rate passes this, or overflows
_UNDERFLOW = 1e-280  # a rate that falls to 0 from below this has only underflowed
_MOST_PERIOD = 20_000  # lengths, of rates that repeat
_HIDDEN_PERIODS = 64  # multiples of the period in the formulas that are tried besides
_PER_OCTAVE = 8  # points of the grid
_TABULATED = 2**15  # lengths at each of which a Python function with no formula is evaluated
_MOST_SIGN_CHANGES = 64  # that are located
_MOST_VALUES = 2e7  # of one formula on the grid
_FLAT = 1e-12  # a relative change of a rate that may be rounding
_SIGNED = ("subtract", "minimum", "maximum", "less", "less_equal", "equal", "not_equal")


@dataclass(frozen=True, eq=False)
class Profile:
    """What the rates do along one queue, past the side of a box.

    period:    the lengths after which they repeat, but for slow changes.
    levels:    multiples of the period, one for each set of rates on the grid, and the last of all.
    switched:  the last length at which an event is switched on or off, or 0.
    irregular: the last at which a formula changes its form, or a rate turns round, or 0.
    is_sampled: whether the levels show all that the rates do.
    """

    period: int
    levels: Ints
    switched: int
    irregular: int
    is_sampled: bool


def profile_of(jumps: Jumps, queue: int, first: int, others: Ints) -> Profile:
    """The profile along a queue from the length `first`, with the other queues at the lengths in
    any row of `others`."""
    lines = []
    for number in range(len(jumps.model.events)):
        reads = jumps.reads(number)
        if queue in reads:
            is_read = np.isin(np.arange(others.shape[1]), list(reads - {queue}))
            rows = np.unique(others * is_read, axis=0, return_index=True)[1]
            lines.append(_Line(jumps, number, queue, others[rows]))
    period = _period(lines)
    grid = _first_grid(lines, first, period)
    is_sampled = True
    while True:
        marks = _Marks.of(lines, grid, period)
        grid = grid[: len(marks.changes) + 1]
        located = np.flatnonzero(marks.signs | marks.switches)
        if len(located) > _MOST_SIGN_CHANGES:
            is_sampled = False
            break
        finer = np.union1d(grid, _around(grid, located))
        if len(finer) == len(grid):
            break
        grid = finer

    def last(is_marked: Mask) -> int:
        return int(grid[1:][is_marked].max(initial=0)) * period

    is_new = np.append(True, marks.changes)
    is_new[-1] = True
    irregular = last(marks.signs | marks.switches | marks.turns)
    return Profile(period, grid[is_new] * period, last(marks.switches), irregular, is_sampled)


def compares(jumps: Jumps, queue: int, other: int, first: int, states: Ints) -> bool:
    """Whether some rate depends on how two long queues compare: by a switch that moves out with the
    other queue, or by their ratio. The remaining queues are as in any of the `states`."""

    def placed(own: int, theirs: int) -> Ints:
        lengths = states.copy()
        lengths[:, [queue, other]] = own, theirs
        return lengths

    shared = [k for k in range(len(jumps.model.events)) if {queue, other} <= jumps.reads(k)]
    if not shared:
        return False
    short = math.factorial(8) * 2**15  # a multiple of the usual periods
    long = short * 2**10
    if profile_of(jumps, queue, first, placed(0, short)).irregular > LONG_JUMP:
        return True
    for number in shared:
        near, even, ahead, behind = (
            jumps.of_event(number, placed(*pair))[0]
            for pair in ((short, short), (long, long), (long, short), (short, long))
        )
        is_steady = np.isclose(near, even, rtol=1e-3, atol=0)
        is_same = np.isclose([ahead, behind], even, rtol=1e-3, atol=0).all(axis=0)
        if (is_steady & ~is_same).any():
            return True
    return False


@dataclass(frozen=True, eq=False)
class _Line:
    """One event along the queue, with the other queues at each row of `others`."""

    jumps: Jumps
    number: int
    queue: int
    others: Ints

    def states(self, grid: Ints, period: int) -> Ints:
        """For each point of the grid in turn, a whole period of lengths with each of `others`."""
        if len(grid) * period * len(self.others) > _MOST_VALUES:
            raise UnknownEdgeError("its rates depend on too many phases to follow them far out")
        along = (period * grid[:, None] + np.arange(period)).ravel()
        lengths = np.tile(self.others, (len(along), 1))
        lengths[:, self.queue] = np.repeat(along, len(self.others))
        return lengths

    def rates(self, grid: Ints, period: int) -> Floats:
        """The rates, with a row for each point of the grid."""
        return self.jumps.of_event(self.number, self.states(grid, period))[0].reshape(len(grid), -1)

    def parts(self) -> Iterator[tuple[str, Formula]]:
        """The parts of the formulas that vary along the queue and whose "sign" or whose "floor"
        decides the form of the rate."""
        pending = self.jumps.formulas(self.number)
        seen = set[Formula]()
        for part in pending:
            if isinstance(part, float) or part[0] in ("variable", "call") or part in seen:
                continue
            seen.add(part)
            name, *operands = part
            pending.extend(operands)
            if self.queue not in variables_in(part):
                continue
            if name in _SIGNED:
                yield "sign", ("subtract", *operands)
            elif name in ("add", "log"):
                yield "sign", part
            elif name in ("floor", "floor_divide", "remainder"):
                yield "floor", operands[0] if name == "floor" else ("divide", *operands)

    def slopes(self, part: Formula) -> Floats | None:
        """The slopes of a part that is linear in the queue's length; None if it is not."""
        grid = np.array([2**20, 2**21, 3 * 2**20, 2**30, 2**30 + 2**20])
        values = evaluated(part, self.states(grid, 1)).reshape(len(grid), -1)
        values = values[:, np.isfinite(values).all(axis=0)]
        slopes = np.diff(values, axis=0)[[0, 1, 3]] / 2**20
        is_linear = np.allclose(slopes, slopes[0], rtol=1e-9, atol=0) and slopes.any()
        return np.unique(slopes[0]) if is_linear else None


def _period(lines: list[_Line]) -> int:
    """The least number of lengths over which the rates far out change only slowly: a multiple of
    the divisors in the formulas."""
    written = 1
    for line in lines:
        for kind, part in line.parts():
            slopes = line.slopes(part) if kind == "floor" else None
            for slope in () if slopes is None else slopes.tolist():
                written = math.lcm(written, Fraction(slope).limit_denominator(10**9).denominator)
    for period in range(written, min(written * _HIDDEN_PERIODS, _MOST_PERIOD) + 1, written):
        grid = FARTHEST // 4 // period + np.arange(2 * _HIDDEN_PERIODS // period + 3)
        rates = (line.rates(grid, period) for line in lines)
        if all(np.allclose(r, r[0], rtol=1e-6, atol=0, equal_nan=True) for r in rates):
            return period
    raise UnknownEdgeError("its rates neither settle nor repeat soon enough as a queue grows")


def _first_grid(lines: list[_Line], first: int, period: int) -> Ints:
    """The lengths at which to evaluate the rates at first, in periods."""
    octaves = math.log2(FARTHEST / first)
    parts = [np.geomspace(first, FARTHEST, int(_PER_OCTAVE * octaves)), first + np.arange(32)]
    for line in lines:
        load = line.jumps.model.events[line.number].load
        if load and load.queue == line.queue:
            parts.append(np.arange(first, len(load.table) + period))
        if any(map(is_tabulated, line.jumps.formulas(line.number))):
            parts.append(np.arange(first, _TABULATED))
    return np.unique(np.concatenate(parts).round().astype(np.int64) // period)


def _around(grid: Ints, located: Ints) -> Ints:
    """More points: within each of these intervals of the grid, or around it if it has none."""
    found = [grid[:0]]
    for low, high in zip(grid[located].tolist(), grid[located + 1].tolist(), strict=True):
        if high > low + 1:
            found.append(np.linspace(low, high, 64).astype(np.int64))
        else:
            away = np.geomspace(1, high, 4 * high.bit_length()).round().astype(np.int64)
            found += [low - away, high + away]
    points = np.concatenate(found)
    return points[(points > grid[0]) & (points < grid[-1])]


@dataclass(eq=False)
class _Marks:
    """What happens in each interval of the grid, up to where a rate overflows.

    changes:  a rate or a step changes.
    switches: an event is switched on or off.
    signs:    a part of a formula changes sign, or turns round.
    turns:    a rate turns round, or a floor with no period changes, or a list of rates goes on.
    """

    changes: Mask
    switches: Mask = field(init=False)
    signs: Mask = field(init=False)
    turns: Mask = field(init=False)

    @classmethod
    def of(cls, lines: list[_Line], grid: Ints, period: int) -> _Marks:
        for line in lines:
            overflows = ~(line.rates(grid, period) < _GREATEST_RATE).all(axis=1)
            grid = grid[: overflows.argmax()] if overflows.any() else grid
            if len(grid) < 2:
                raise UnknownEdgeError("a rate overflows, or is undefined, as a queue grows")
        marks = cls(np.zeros(len(grid) - 1, bool))
        marks.switches, marks.signs, marks.turns = np.zeros((3, len(grid) - 1), bool)
        for line in lines:
            marks._add(line, grid, period)
        return marks

    def _add(self, line: _Line, grid: Ints, period: int) -> None:
        def differs(values: Floats | Ints | Mask) -> Mask:
            rows = values.reshape(len(grid), -1)
            return np.asarray((rows[1:] != rows[:-1]).any(axis=1))

        lengths = line.states(grid, period)
        rates, after = line.jumps.of_event(line.number, lengths)
        rates = rates.reshape(len(grid), -1)
        self.changes |= differs(rates) | differs(np.clip(after - lengths, -LONG_JUMP, LONG_JUMP))
        greater = np.maximum(rates[1:], rates[:-1])
        self.switches |= (((rates[1:] > 0) != (rates[:-1] > 0)) & (greater > _UNDERFLOW)).any(1)
        rise = np.diff(rates, axis=0)
        falls_later = np.logical_or.accumulate((rise < -_FLAT * greater)[::-1])[::-1]
        rises_later = np.logical_or.accumulate((rise > _FLAT * greater)[::-1])[::-1]
        self.turns |= (falls_later & rises_later).any(axis=1)
        load = line.jumps.model.events[line.number].load
        if load and load.queue == line.queue:
            self.turns |= grid[1:] * period < len(load.table)
        for kind, part in line.parts():
            values = np.nan_to_num(evaluated(part, lengths))
            if kind == "sign":
                self.signs |= differs(values < 0) | _beside_a_turn(values.reshape(len(grid), -1))
                self.signs |= differs(values == 0) & differs(np.abs(values) < _UNDERFLOW)
            elif line.slopes(part) is None and (values != np.floor(values)).any():
                self.turns |= differs(np.floor(values))


def _beside_a_turn(values: Floats) -> Mask:
    """The intervals of the grid on either side of a point where some column turns round."""
    halves = values / 2  # so that no difference overflows
    rise = np.diff(halves, axis=0)
    is_clear = np.abs(rise) > _FLAT * np.abs(halves[1:])
    direction = np.sign(rise) * is_clear
    turns = (direction[1:] * direction[:-1] < 0).any(axis=1)
    return np.append(turns, False) | np.append(False, turns)
