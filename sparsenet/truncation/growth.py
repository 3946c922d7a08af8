"""The one loop that chooses states: try a set, and move its faces to where the error is."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.model import State
from sparsenet.generators.states.lattice import StateSet
from sparsenet.truncation.faces import GROWTH, Costs, Outline
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

_MOST_ROUNDS = 200
_LEAP = 25  # the most that a trend may multiply the states by
_STEADY = 1.5  # under a geometric tail, the exponent grows by more in each round
_SLIGHT = 1.2  # a growth of the states that is not worth a round
_JUDGED = 20_000  # states, from which the trend of the error is believed


@dataclass(frozen=True, eq=False)
class Shortfall:
    """Why a set will not do. `excess` is its error over what is allowed.

    seed: a state that the next set grows from.
    kept: two corners of a box that it must hold.
    most: fewer states than the space allows, if what is still missing is not worth more.
    also: more states to grow from, as far as they are inside.
    """

    costs: Costs
    excess: float
    seed: State
    kept: Floats | None = None
    is_box: bool = False
    drops: bool = False
    growth: float = GROWTH
    most: float = math.inf
    also: StateSet | None = None


class OutOfReachError(TooManyStatesError):
    """The next set is too large, or the trend shows that a later one would be."""

    def __init__(self, *, is_power_law: bool = False) -> None:
        super().__init__("too many states")
        self.is_power_law = is_power_law


# What a query may ask for next: faces moved by some costs, another region, or given states.
Refinement = Shortfall | Region | StateSet


class Growth:
    """Chooses each next set of states for one query, and remembers how its error has fallen.

    `outline` is the plan of the last set, if that was made from costs. Collective.
    """

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.outline: Outline | None = None
        self.rounds = 0
        self.misses = 0
        self.trend: list[tuple[int, float]] = []

    def next_states(self, refinement: Refinement) -> StateSet:
        """Raises OutOfReachError if they, or those of a later round, would be too many."""
        if isinstance(refinement, StateSet):
            return refinement
        if isinstance(refinement, Region):
            self.outline = None
            self.trend = []
            return refinement.states(self.space)
        return self._moved_faces(refinement)

    def _moved_faces(self, short: Shortfall) -> StateSet:
        space = self.space
        size = short.costs.states.size
        self.rounds += 1
        if self.rounds >= _MOST_ROUNDS:
            raise OutOfReachError
        self.trend.append((size, short.excess))
        limited = space.limited_to(short.most)
        most = limited.run.most_states
        if (needed := _needed(self.trend, space.model.multiplies)) > most:
            raise OutOfReachError(is_power_law=True)
        # Each set that was meant to be the last, and was not, doubles the margin.
        self.misses = self.misses + 1 if self.outline and not self.outline.plan.short else 0
        costs = replace(short.costs, budget=short.costs.budget / 2.0**self.misses)
        least = float(np.clip(min(1.2 * needed, 0.9 * most) / size, 1, _LEAP))
        with space.run.clocks.timing("build"):
            self.outline = outline = Outline(
                costs, ~space.is_narrow, is_box=short.is_box, growth=short.growth, least=least
            )
        states = _next_set(limited, outline, short)
        if outline.plan.short and _JUDGED < size <= states.size < _SLIGHT * size:
            outline.go_all_the_way()  # the tails are thin, and a step costs as much as the whole
            states = _next_set(limited, outline, short)
        return states


def grow(
    space: StateSpace,
    states: StateSet,
    attempt: Callable[[StateSet, Outline | None], Refinement | None],
) -> None:
    """Until an attempt succeeds. Collective."""
    growth = Growth(space)
    while (refinement := attempt(states, growth.outline)) is not None:
        states = growth.next_states(refinement)


def _region(space: StateSpace, outline: Outline, short: Shortfall, share: float = 1.0) -> Region:
    region = replace(
        outline.region(short.seed, space.ceiling, share), drops=short.drops, also=short.also
    )
    return region if short.kept is None else region.holding(short.kept)


def _next_set(space: StateSpace, outline: Outline, short: Shortfall) -> StateSet:
    """It takes a shorter step if the whole one has too many states."""
    size = short.costs.states.size
    widths = short.costs.states.extent + 1
    if short.kept is None:
        widths = _region(space, outline, short, 0).widths
    for share in (1.0, 0.6, 0.3):
        region = _region(space, outline, short, share)
        if size * np.prod((region.widths / widths)[~space.is_narrow]) > 30 * space.run.most_states:
            continue
        try:
            states = _within(space, region, short)
        except TooManyStatesError:
            continue
        if share == 1 or states.size > 1.1 * size:
            return states
    raise OutOfReachError


def _within(space: StateSpace, region: Region, short: Shortfall) -> StateSet:
    """Each place in a line whose order is kept can double the states, which the faces do not
    allow for. So such lines get only as many more places as let the states grow as they should."""
    lines = space.model.lines
    states = short.costs.states
    if not lines or short.drops:
        return region.states(space)
    found = states.map(lambda _, n, __: [n[:, line.waiting].sum(axis=1).max() for line in lines])
    now = space.comm.max(np.max([[0] * len(lines), *found], axis=0))
    modest = space.with_run(
        most_states=int(min(space.run.most_states, max(GROWTH * states.size, _JUDGED)))
    )
    following = region.with_lines(lines, now + 1).states(space)
    with suppress(TooManyStatesError):
        for step in (2, 4, 8, 16, 64):
            if 2 * following.size > modest.run.most_states:
                break
            before = following
            following = region.with_lines(lines, now + step).states(modest)
            if following.size == before.size:
                break
    if following.size == states.size and not following.carry(states, np.ones(len(states.keys)))[1]:
        raise OutOfReachError  # the lines are as long as they can be
    return following


def _needed(trend: list[tuple[int, float]], is_expected: bool) -> float:
    """The states that would do, if the error has been falling as a steady power of their number."""
    sizes, errors = np.log(np.clip(trend[-4:], 1e-300, 1e300)).T
    if len(trend) < 4 or trend[-1][0] < _JUDGED or not (np.diff(sizes) > 0.2).all():
        return 0.0
    powers = -np.diff(errors) / np.diff(sizes)
    is_steady = all(0.1 < b / _STEADY < a < b * _STEADY for a, b in pairwise(powers))
    # A power law's exponent settles. A geometric tail's rises ever faster, however slowly at first.
    is_steady &= not 0 < powers[1] - powers[0] < powers[2] - powers[1]
    if not (is_steady or (is_expected and powers.max() < 3)):
        return 0.0
    return math.exp(min(sizes[-1] + errors[-1] / max(powers.mean(), 0.01), 700))
