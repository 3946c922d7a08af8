"""The queue lengths at which a model's rates change their behaviour, read off their formulas.

A rate can change abruptly only where the two sides of a comparison meet, and can change its order
of growth only where two terms of a sum are alike in size. A narrow dip, as in exp(-(n - c)^2), has
its centre at such a place too. Each pair of sides or terms is followed along a few rays, on a
geometric grid that spans the range of a double, and each meeting is then located to one customer.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.expressions.formulas import Formula, mentions, value_of, variables_in
from sparsenet.truncation.space import StateSpace

# Neighbours differ by 5% while a double can count customers, and by a factor of 2 from there on.
GRID = np.unique(np.round([*np.geomspace(1, 1e18, 850), *np.geomspace(1e18, 1e300, 940)]))
_COMPARED = ("subtract", "minimum", "maximum", "less", "less_equal", "equal", "not_equal")
_MOST_PAIRS = 500  # that are followed
_MOST_MEETINGS = 4  # of one pair on one ray, from each end of the grid
_SECTIONS = 32  # into which a bracket is cut in each round
_DIP = 1e-6  # the least relative depth of a dip that is not put down to rounding
_CANCELLED = 1e-9  # a sum that is this share of its terms has begun to lose its digits


@dataclass(frozen=True, eq=False)
class Ray:
    """The states in which the `moving` queues have one length, as far as their `ceiling` allows,
    and the others are as at `origin`."""

    origin: Floats
    moving: Mask
    ceiling: Floats

    def values(self, formula: Formula, lengths: Floats) -> Floats:
        """The value of a formula at each of these lengths."""

        def column(j: int) -> Floats:
            return np.minimum(lengths, self.ceiling[j]) if self.moving[j] else self.origin[j]

        return np.broadcast_to(value_of(formula, column), lengths.shape)


@dataclass(frozen=True)
class _Pair:
    """Two parts of a formula. If they are added, they meet where their magnitudes are equal."""

    operation: str
    first: Formula
    second: Formula

    @cached_property
    def variables(self) -> list[int]:
        return sorted(variables_in(self.first) | variables_in(self.second))

    def gap(self, ray: Ray, lengths: Floats) -> Floats:
        x = ray.values(self.first, lengths)
        y = ray.values(self.second, lengths)
        return np.abs(x) - np.abs(y) if self.operation == "add" else x - y

    def meetings(self, ray: Ray) -> list[float]:
        """The lengths at which the gap changes its sign, or is nearer to 0 than on either side."""
        gap = self.gap(ray, GRID)
        signed = np.flatnonzero(np.abs(gap) > 0)
        turns = np.flatnonzero(np.diff(np.sign(gap[signed])))
        size = np.abs(gap)
        dips = np.flatnonzero(size[1:-1] < (1 - _DIP) * np.minimum(size[:-2], size[2:]))
        brackets = [*zip(signed[turns], signed[turns + 1], strict=True)]
        brackets += [(i, i + 2) for i in dips if gap[i] * gap[i + 2] > 0]
        brackets.sort()
        del brackets[_MOST_MEETINGS:-_MOST_MEETINGS]
        return [self._nearest(ray, GRID[low], GRID[high]) for low, high in brackets]

    def _nearest(self, ray: Ray, low: float, high: float) -> float:
        """The length from `low` to `high` at which the gap is least."""
        while True:
            lengths = np.unique(np.round(np.linspace(low, high, _SECTIONS + 1)))
            i = int(np.argmin(np.nan_to_num(np.abs(self.gap(ray, lengths)), nan=np.inf)))
            if len(lengths) <= _SECTIONS:
                return float(lengths[i])
            low = lengths[max(i - 1, 0)]
            high = lengths[min(i + 1, _SECTIONS)]

    def horizon(self, ray: Ray) -> float:
        """The length from which on the terms of a sum cancel, as in f(n + 1) - f(n)."""
        if self.operation not in ("add", "subtract"):
            return np.inf
        size = np.abs(ray.values(self.first, GRID))
        result = np.abs(ray.values((self.operation, self.first, self.second), GRID))
        sound = np.flatnonzero(result > _CANCELLED * size)
        lost = np.flatnonzero(result < _CANCELLED * size)
        lost = lost[lost > sound.max(initial=-1)]
        return float(GRID[lost[0]]) if len(lost) else np.inf


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Where the rates of a model change, as seen from one state.

    rays:    one along each queue that is followed, and one along all of them.
    lengths: for each queue, in increasing order, the lengths at which two parts of a rate meet.
    horizon: the length past which a double no longer evaluates every rate rightly.
    """

    rays: list[Ray]
    lengths: list[Floats]
    horizon: float

    @classmethod
    def of(
        cls, space: StateSpace, origin: Ints, is_followed: Mask, others: Iterable[Formula] = ()
    ) -> Landmarks:
        """Along the queues that are followed, with the others as at the lengths `origin`. The
        `others` are further formulas of the queues, which count as rates do."""
        ceiling = np.array([top for _, top in space.ranges[:-1]])
        rates = dict.fromkeys(event.formula for event in space.model.events if event.formula)
        return cls.along([*others, *rates], origin, is_followed, ceiling)

    @classmethod
    def along(
        cls, formulas: Iterable[Formula], origin: Ints, is_followed: Mask, ceiling: Floats
    ) -> Landmarks:
        """Those of any formulas, whose variables go up to the `ceiling`."""
        axes = np.eye(len(ceiling), dtype=bool)[is_followed]
        rays = [Ray(origin.astype(float), axis, ceiling) for axis in axes]
        # An empty queue or a first phase may switch a term off, so on this ray all of them move.
        together = Ray(origin.astype(float), np.ones(len(ceiling), bool), ceiling)
        pairs = dict.fromkeys(pair for formula in formulas for pair in _pairs(formula))
        followed = [pair for pair in pairs if is_followed[pair.variables].any()]
        lengths = [set[float]() for _ in ceiling]
        horizon = np.inf
        with np.errstate(all="ignore"):
            for pair in followed[:_MOST_PAIRS]:
                own = [ray for ray in rays if ray.moving[pair.variables].any()]
                horizon = min(horizon, *(pair.horizon(ray) for ray in own))
                for ray in [*own, together] if len(pair.variables) > 1 else own:
                    meetings = pair.meetings(ray)
                    for j in pair.variables:
                        if ray.moving[j] and is_followed[j]:
                            lengths[j].update(n for n in meetings if n <= ceiling[j])
        found = [np.array(sorted(n for n in own if n < horizon)) for own in lengths]
        return cls([*rays, together], found, horizon)

    @property
    def farthest(self) -> float:
        """The greatest length of any landmark."""
        return max(float(own.max(initial=0)) for own in self.lengths)

    def states(self, origin: Ints, past: Floats, most: int) -> Floats:
        """The lengths of up to about `most` states in which some queues are at a landmark beyond
        `past`, or one further, and the others are as at `origin`."""
        found = origin[None].astype(float)
        alone = []
        for j, own in enumerate(self.lengths):
            values = np.unique([own[own > past[j]], own[own > past[j]] + 1])
            moved = np.repeat(found, len(values), axis=0)
            moved[:, j] = np.tile(values, len(found))
            alone.append(moved[: min(len(values), most)])
            found = np.vstack([found, moved[:: 1 + len(moved) // most]])
        return np.unique(np.vstack([found[1:], *alone]), axis=0)


def _pairs(formula: Formula) -> Iterator[_Pair]:
    """The pairs in a formula, but for those that are periodic or call a Python function."""
    if isinstance(formula, float) or formula[0] in ("variable", "call"):
        return
    name, *operands = formula
    for operand in operands:
        yield from _pairs(operand)
    if name in ("add", *_COMPARED, "floor_divide", "remainder", "floor"):
        second = 1.0 if name == "floor" else operands[1]
        if not any(mentions(operand, ("call", "remainder")) for operand in operands):
            yield _Pair(name, operands[0], second)
