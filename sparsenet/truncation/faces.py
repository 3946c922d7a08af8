"""Moving the faces of a region to where the error that crosses each is small enough.

A state's cost is the error that the answer would have if that state were left out: its flux, times
the time to return from it. Along each of some directions the costs are summed by level, and this
profile is continued past the edge of the set. Exits show what lies beyond, however far they jump.
"""

from __future__ import annotations

import math
from bisect import bisect
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from statistics import median
from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask, inline, kernel
from sparsenet.generators.model import State
from sparsenet.generators.states.lattice import StateSet
from sparsenet.truncation.region import Region

_TINY = 1e-300
_AIM = 0.3  # of the budget: a near miss would cost a whole round more
GROWTH = 12  # about the most that the number of states is multiplied by in a round
_DISTORTED = 0.15  # the share of a tail, next to the edge, that the truncation bends
_LEAST_GAIN = 4.0  # of depth, that a round aims at
_SAMPLE = 2000  # states
_MOST_PAIRED = 8  # wide queues, past which pairs get no direction of their own


@dataclass(frozen=True, eq=False)
class Costs:
    """Of each local state, and of each exit to the lengths `beyond`. The `budget` is for all."""

    states: StateSet
    inside: Floats
    beyond: Ints
    outside: Floats
    budget: float


class _Plan(NamedTuple):
    """The `final` depth of each face, and the cost that is `allowed` past it. This round falls
    `short` of them by so much depth, and makes no tail more than `stretch` times as long; but
    each that is pressed on at `least` so many times."""

    final: float
    allowed: float
    short: float
    stretch: float
    least: float = 1.0


@dataclass(frozen=True, eq=False)
class _Tail:
    """One side of a profile, from its peak outwards. `depth` is -log of the greatest cost at a
    level or past it, up to the edge; `rim` is the cost of the exits to a level or past it."""

    depth: Floats
    rim: Floats
    width: int

    @classmethod
    def of(cls, inside: Floats, outside: Floats, peak: int) -> _Tail:
        first, edge = np.flatnonzero(inside)[[0, -1]]
        envelope = np.maximum.accumulate(inside[peak : edge + 1][::-1])[::-1]
        return cls(-np.log(envelope), np.cumsum(outside[peak:][::-1])[::-1], int(edge - first))

    @cached_property
    def edge(self) -> int:
        return len(self.depth) - 1

    @cached_property
    def pressure(self) -> float:
        return float(self.rim[self.edge + 1 :].max(initial=0))

    @cached_property
    def sound(self) -> int:
        """The last level that the truncation does not bend."""
        return self.edge - math.ceil(_DISTORTED * self.edge)

    def face(self, plan: _Plan) -> float:
        """It retreats only to the last round's depth, and takes in every costly jump."""
        last = int((self.depth < plan.final).sum())
        needed = int((self.rim > plan.allowed).sum()) - 1
        if last <= self.sound and needed <= self.edge:
            return max(last, needed)
        is_flat = self.depth[self.sound] - self.depth[0] < 2
        most = self.edge + 1 + (plan.stretch - 1) * max(self.edge, self.width * is_flat)
        least = self.edge * plan.least * (needed > self.edge)
        return max(min(self.wanted(plan), most), least, needed, min(last, self.edge))

    def wanted(self, plan: _Plan) -> float:
        """Where the profile reaches the plan's depth, and so does the cost of the exits."""
        level = self._continued(self.sound, plan.final - plan.short - self.depth[self.sound])
        if self.pressure <= plan.allowed:
            return level
        return max(
            level, self._continued(self.edge, math.log(self.pressure / plan.allowed) - plan.short)
        )

    def _continued(self, origin: int, more: float) -> float:
        """The level that is `more` deep than the `origin`."""
        if not self._secant:
            return math.inf
        middle, slope, power = self._secant
        slope *= (origin / middle) ** (power - 1)
        return origin * max(1 + power * more / (slope * origin), 0) ** (1 / power)

    @cached_property
    def _secant(self) -> tuple[float, float, float] | None:
        """Its middle and its slope; and the power of the level that the depth is taken for, which
        is near 2 in a Gaussian tail and 1 in a geometric one. None if the tail is flat."""
        rise = self.depth[: self.sound + 1] - self.depth[0]
        end = self.sound
        start = max(int((rise <= max(rise[end] / 2, rise[end] - 5)).sum()) - 1, 0)
        if start == end:
            return None
        slope = (rise[end] - rise[start]) / (end - start)
        bend = float(np.clip(slope * (start + end) / (rise[start] + rise[end]), 0, 2)) - 1
        # A slight steepening comes from the number of states on a level, and fades further out.
        return (start + end) / 2, slope, 1 + 0.7 * (bend**3 if bend > 0 else bend)

    def at(self, levels: Floats, aim: float) -> Floats:
        """The rise of the depth from the peak, continued by its secant up to about `aim`."""
        reach = self._continued(self.edge, max(aim - self.depth[-1], 1.0))
        known = np.append(
            np.arange(len(self.depth)), max(min(reach, levels.max(initial=0)), len(self.depth))
        )
        return (
            np.interp(levels, known, np.append(self.depth, max(aim, self.depth[-1])))
            - self.depth[0]
        )


class Outline:
    """The profiles of some costs. `is_wide` marks the queues that may be cut, and the faces are
    slanted too unless it `is_box`. Collective."""

    def __init__(
        self,
        costs: Costs,
        is_wide: Mask,
        *,
        is_box: bool = False,
        growth: float = GROWTH,
        least: float = 1.0,
    ) -> None:
        extent = costs.states.extent
        self.is_wide = is_wide
        self.count = max(int((is_wide & (extent > 0)).sum()), 1)
        self.forms: Floats = np.eye(len(is_wide))
        self._survey(costs)
        if not is_box and self.count > 1:
            self.forms = _directions(self._spreads(), is_wide & (extent > 0))
            self._survey(costs)
        self.plan = self._plan(costs, float(np.clip(growth ** (1 / self.count), 1.3, 4)))
        self.plan = self.plan._replace(least=least ** (1 / self.count))

    def _plan(self, costs: Costs, stretch: float) -> _Plan:
        """The rounds are spaced so that the last, which costs most, is also a whole step."""
        comm = costs.states.comm
        top = float(self.tails[0][0].depth[0])
        budget = max(costs.budget, 1e-290 * math.exp(-top), _TINY)
        pressed = [tail for both in self.tails for tail in both if tail.pressure]
        total = comm.sum(float(costs.outside.sum())) or 1.0
        # An exit is past several faces at once.
        overlap = max(sum(tail.pressure for tail in pressed) / total, 1.0)
        allowed = _AIM * budget * overlap / max(len(pressed), 1)
        # A level is visited more often than it is crossed outwards.
        visits = [-tail.depth[-1] - math.log(tail.pressure) for tail in pressed] or [0.0]
        plan = _Plan(-math.log(allowed) - max(median(visits), 0), allowed, 0.0, stretch)
        left = math.log(total) - math.log(budget)

        def ratio(short: float) -> float:
            wanted = [
                tail.wanted(plan._replace(short=short)) / max(tail.edge, 1) for tail in pressed
            ]
            return median(min(x, 1e9) for x in wanted or [1])

        if left < 2 * _LEAST_GAIN or not stretch < (goal := ratio(0.0)) < 1e6:
            return plan
        while goal > stretch:
            goal /= stretch
        shorts = np.linspace(0, left - _LEAST_GAIN, 32)
        return plan._replace(
            short=shorts[bisect(shorts, -max(goal, stretch**0.5), key=lambda s: -ratio(s)) - 1]
        )

    def _survey(self, costs: Costs) -> None:
        comm = costs.states.comm
        most = np.maximum(costs.states.extent, comm.max(costs.beyond.max(axis=0, initial=0)))
        self.first = np.floor(np.minimum(self.forms, 0) @ most) - 1
        starts = np.cumsum([0, *(np.maximum(self.forms, 0) @ most - self.first + 2).astype(int)])
        table = np.zeros((2, starts[-1]))
        for part, lengths, _ in costs.states.chunks():
            _tally(
                self.forms, starts[:-1] - self.first, lengths, costs.inside[part] + _TINY, table[0]
            )
        _tally(
            self.forms,
            starts[:-1] - self.first,
            np.asfortranarray(costs.beyond),
            costs.outside,
            table[1],
        )
        self.profiles = np.split(comm.sum(table), starts[1:-1], axis=1)
        self.peaks = [int(profile[0].argmax()) for profile in self.profiles]
        self.tails = [
            (_Tail.of(a[::-1], b[::-1], len(a) - 1 - peak), _Tail.of(a, b, peak))
            for (a, b), peak in zip(self.profiles, self.peaks, strict=True)
        ]

    def _spreads(self) -> Floats:
        """How far each queue goes from its peak for a like rise of the depth."""
        rises = [[tail.depth - tail.depth[0] for tail in both] for both in self.tails]
        common = min(max(both[1][-1] for both in rises), 8.0)
        spans = [sum((rise < common).sum() for rise in both) for both in rises]
        return np.maximum(spans, 1.0)

    def go_all_the_way(self) -> None:
        """Plan for this round to be the last."""
        self.plan = self.plan._replace(short=0.0)
        vars(self).pop("_steps", None)

    @cached_property
    def _steps(self) -> Floats:
        """From the peaks to the faces: as planned, and as they are."""
        both = [[(tail.face(self.plan), tail.edge) for tail in both] for both in self.tails]
        return np.moveaxis(np.array(both), -1, 0)

    def region(
        self, seed: State, ceiling: Ints, share: float = 1.0, *, may_retreat: bool = True
    ) -> Region:
        """The faces that move outwards go this `share` of their way."""
        steps, edges = self._steps
        steps = np.ceil(np.minimum(steps, edges + share * (steps - edges)) - 1e-9)
        steps = steps if may_retreat else np.maximum(steps, edges)
        centre = self.first + self.peaks
        low = centre - steps[:, 0]
        high = centre + steps[:, 1] + 1 - 1e-6
        queues = len(ceiling)
        low[:queues] = np.where(self.is_wide, low[:queues], 0)
        high[:queues] = np.where(self.is_wide, np.minimum(high[:queues], ceiling), ceiling)
        return Region(self.forms, low, high, seed).holding(np.array([seed.lengths] * 2))

    def continued(self, old: StateSet, probability: Floats, new: StateSet) -> Floats:
        """A guess at the probabilities of some `new` states. It falls as the profiles do, from
        the level of the rarer old ones. Collective."""
        step = 1 + old.size // _SAMPLE
        sample = StateSet(old.comm, old.lattice, old.keys[::step])
        x = probability[::step]
        depth = self._rarity(sample, old.extent)
        is_rare = (x > 0) & (depth * sample.size >= old.comm.sum(float(depth.sum())))
        total, count = old.comm.sum(
            np.array([(np.log(x + _TINY) + depth) @ is_rare, is_rare.sum()])
        )
        return np.exp(min(total / max(count, 1), 0.0) - self._rarity(new, new.extent))

    def _rarity(self, states: StateSet, most: Ints) -> Floats:
        """The depth of each state by the profile that makes it deepest. None is past `most`."""
        aim = self.plan.final - self.plan.short
        low = np.floor(np.minimum(self.forms, 0) @ most - self.first - self.peaks) - 1
        high = np.maximum(self.forms, 0) @ most - self.first - self.peaks + 1
        tables = [
            np.append(down.at(np.arange(-a, 0, -1), aim), up.at(np.arange(max(b, 1)), aim))
            for (down, up), a, b in zip(self.tails, low, high, strict=True)
        ]
        offsets = np.cumsum([0, *map(len, tables[:-1])]) - low - self.first - self.peaks
        table = np.concatenate(tables)
        parts = states.map(lambda _, n, __: _deepest(self.forms, offsets, n, table))
        return np.concatenate([[], *parts])


def _directions(spreads: Floats, is_wide: Mask) -> Floats:
    """Each queue; then sums and differences, as they are and in units of the spreads."""
    wide = np.flatnonzero(is_wide)
    unit = np.eye(len(spreads))
    signs = [unit[i] + s * unit[j] for i, j in combinations(wide, 2) for s in (1, -1)] * (
        len(wide) <= _MOST_PAIRED
    )
    corners = product((1, -1), repeat=2) if len(wide) == 3 else [[1] * (len(wide) - 1)]
    signs += [np.array([1, *corner]) @ unit[wide] for corner in corners]
    plain = [form for form in signs if form.sum() in (0, len(wide))]
    scaled = np.array(signs) / spreads
    forms = np.vstack(
        [plain, np.round(8 * scaled / np.abs(scaled).max(axis=1, keepdims=True) * 8) / 64]
    )
    return np.vstack([unit, np.unique(forms, axis=0)])


@inline
def _shared_queues(lengths: Ints, i: int) -> int:
    """How many of the first queues are as long as in the state before."""
    j = 0
    while i > 0 and j < lengths.shape[1] and lengths[i, j] == lengths[i - 1, j]:
        j += 1
    return j


@inline
def _levels(forms: Floats, offsets: Floats, lengths: Ints, i: int, levels: Floats) -> None:
    """With the last queue at 0."""
    for k in range(len(offsets)):
        levels[k] = offsets[k] + 1e-9
        for j in range(forms.shape[1] - 1):
            levels[k] += forms[k, j] * lengths[i, j]


@kernel
def _tally(forms: Floats, offsets: Floats, lengths: Ints, costs: Floats, table: Floats) -> None:
    levels = np.empty(len(offsets))
    last = forms.shape[1] - 1
    cost = 0.0
    for i in range(len(costs)):
        if i == 0 or _shared_queues(lengths, i) < last:
            _levels(forms, offsets, lengths, i, levels)
        cost += costs[i]
        if i + 1 == len(costs) or _shared_queues(lengths, i + 1) <= last:
            for k in range(len(levels)):
                table[np.uint32(np.int32(levels[k] + forms[k, last] * lengths[i, last]))] += cost
            cost = 0.0


@kernel
def _deepest(forms: Floats, offsets: Floats, lengths: Ints, table: Floats) -> Floats:
    found = np.empty(len(lengths))
    levels = np.empty(len(offsets))
    last = forms.shape[1] - 1
    deepest = 0.0
    for i in range(len(lengths)):
        shared = _shared_queues(lengths, i)
        if i == 0 or shared < last:
            _levels(forms, offsets, lengths, i, levels)
        if shared <= last:
            deepest = 0.0
            length = np.float64(lengths[i, last])
            for k in range(len(levels)):
                deepest = max(
                    deepest, table[np.uint32(np.int32(levels[k] + forms[k, last] * length))]
                )
        found[i] = deepest
    return found
