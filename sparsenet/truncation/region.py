"""Where to look for states: a polytope of queue lengths."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.model import Line, State
from sparsenet.generators.states.explore import Faces, explore, listed
from sparsenet.generators.states.initial import initial_states
from sparsenet.generators.states.lattice import Lattice, StateSet, is_too_wide
from sparsenet.truncation.space import StateSpace

_FIRST_SIZE = 400
_TRIAL_SIZE = 100_000
_FIRST_PLACES = 5  # of a line whose order is kept, each of which can double the states


@dataclass(frozen=True, eq=False)
class Region:
    """The states that the `seed` leads to with low <= forms @ n <= high. The first forms are the
    queues themselves. If it `drops`, a jump past a cap loses the customers that are too many.
    Those states of `also` that lie inside are seeds too."""

    forms: Floats
    low: Floats
    high: Floats
    seed: State
    drops: bool = False
    also: StateSet | None = None

    @classmethod
    def box(cls, caps: Ints, seed: State, *, drops: bool = False) -> Region:
        return cls(np.eye(len(caps)), np.zeros(len(caps)), np.array(caps, float), seed, drops)

    @classmethod
    def around(cls, space: StateSpace, seed: State, spread: Floats | float = 0.0) -> Region:
        """A few hundred states near the seed, or more if so many standard deviations need that."""
        is_wide = ~space.is_narrow
        centre = np.array(seed.lengths)
        count = max(int(is_wide.sum()), 1)
        radius = 2
        while math.comb(radius + 1 + count, count) * space.model.environment.size <= _FIRST_SIZE:
            radius += 1
        reach = 2 * np.broadcast_to(spread, len(centre)) * is_wide
        volume = space.model.environment.size * np.prod(1 + 2 * reach)
        reach = np.floor(reach * min((_TRIAL_SIZE / 5 / volume) ** (1 / count), 1))
        low = np.where(
            is_wide,
            np.maximum(centre - reach - np.where(space.is_conserved, radius, radius // count), 0),
            0,
        )
        high = np.where(is_wide, np.minimum(centre + reach + radius, space.ceiling), space.ceiling)
        forms = np.vstack([np.eye(len(centre)), is_wide])
        high = np.append(high, is_wide @ (centre + reach) + radius)
        longest = [centre[list(line.waiting)].sum() + _FIRST_PLACES for line in space.model.lines]
        return cls(forms, np.append(low, 0), high, seed).with_lines(space.model.lines, longest)

    @property
    def caps(self) -> Ints:
        return np.floor(self.high[: self.forms.shape[1]]).astype(np.int64)

    @property
    def widths(self) -> Ints:
        return self.caps + 1 - np.ceil(self.low[: len(self.caps)]).clip(0).astype(np.int64)

    def holding(self, corners: Floats) -> Region:
        """Widened to take in the box between two corners."""
        ends = self.forms * corners[:, None]
        low = ends.min(axis=0).sum(axis=1)
        high = ends.max(axis=0).sum(axis=1)
        return replace(self, low=np.minimum(self.low, low), high=np.maximum(self.high, high))

    def with_lines(self, lines: Sequence[Line], longest: Sequence[int]) -> Region:
        """With no more than so many customers waiting in each."""
        forms = [np.isin(np.arange(self.forms.shape[1]), line.waiting) for line in lines]
        low = np.append(self.low, [0] * len(lines))
        high = np.append(self.high, longest)
        return replace(self, forms=np.vstack([self.forms, *forms]), low=low, high=high)

    def states(self, space: StateSpace) -> StateSet:
        """A line is cut where its order can no longer be kept, except in a box, which would hide
        that. Collective."""
        lines = () if self.drops else space.model.lines
        return self.with_lines(lines, [line.places for line in lines])._explored(space)

    def _explored(self, space: StateSpace) -> StateSet:
        model = space.model
        caps = tuple(self.caps.tolist())
        binds = (self.low > 0) | (np.arange(len(self.low)) >= len(self.caps))
        faces = Faces(
            self.forms[binds], self.low[binds] - 1e-9, self.high[binds] + 1e-9, self.drops
        )
        with space.run.clocks.timing("build"):
            if model.has_narrow_guards and is_too_wide(caps):
                lengths = np.vstack([lengths for lengths, _ in self._seeds(space)])
                return listed(model, space.comm, caps, faces, lengths, space.run.most_states)
            lattice = Lattice(caps, model.environment.size)
            seeds = np.concatenate([lattice.encode(*part) for part in self._seeds(space)])
            return explore(model, space.comm, lattice, faces, seeds, space.run.most_states)

    def _seeds(self, space: StateSpace) -> Iterator[tuple[Ints, Ints | int]]:
        """This rank's lengths and environments."""
        yield np.array([self.seed.lengths])[: space.comm.rank == 0], self.seed.environment
        for _, lengths, environment in self.also.chunks() if self.also else ():
            yield lengths[inside := self._holds(lengths)], environment[inside]
        for lengths in (
            initial_states(space.model, space.comm, space.run.most_states) if space.is_mixed else ()
        ):
            yield lengths[self._holds(lengths)], 0

    def _holds(self, lengths: Ints) -> Mask:
        values = lengths @ self.forms.T
        return np.all((self.low - 1e-9 <= values) & (values <= self.high + 1e-9), axis=1)


def box_states(space: StateSpace, caps: Ints) -> StateSet:
    """What the start leads to, if customers past a cap are dropped. Collective."""
    if (
        math.prod((caps + 1).tolist()) * space.model.environment.size > 2 * space.run.most_states
        and not space.conserved
        and not space.model.has_narrow_guards  # small boxes say nothing of what its guards allow
    ):
        _foresee(space, caps)
    return Region.box(caps, space.start, drops=True).states(space)


def _foresee(space: StateSpace, caps: Ints) -> None:
    """Refuse a box at once if two small ones are equally full, and at that rate it cannot fit."""
    least = np.minimum(np.array(space.start.lengths) + 1, caps)
    if space.model.has_formulas and not all(
        _can_rise(space, j, caps[j]) for j in np.flatnonzero(caps > least).tolist()
    ):
        return

    def fullness(box: Ints) -> float:
        states = Region.box(box, space.start, drops=True).states(
            space.with_run(most_states=10 * _TRIAL_SIZE)
        )
        return states.size / states.lattice.volume

    small, large = (
        np.clip(int((size / space.model.environment.size) ** (1 / len(caps))), least, caps)
        for size in (_TRIAL_SIZE / 2, _TRIAL_SIZE)
    )
    try:
        # With many variables the two are one box, which shows no trend unless it is full.
        before, share = fullness(small) if (small < large).any() else 1.0, fullness(large)
    except TooManyStatesError:
        return
    volume = math.prod((caps + 1).tolist()) * space.model.environment.size
    if share > 0.98 * before and share * volume > 2 * space.run.most_states:
        raise TooManyStatesError(f"about {share * volume:.1e} states")


def _can_rise(space: StateSpace, j: int, cap: int) -> bool:
    near = np.where(
        np.arange(len(space.start.lengths)) == j, cap - 1, np.maximum(space.start.lengths, 1)
    )[None]
    rates = evaluate([event.guarded_rate for event in space.model.events], near)
    return bool(((rates > 0) & (space.model.steps(j, near) > 0)).any())
