"""What a parameter does beyond the states that are solved: jumps, and narrow peaks of a slope.

Both lie where two parts of a formula meet, as n and the parameter do in `n >= level`. So the
formulas are read at their landmarks. One that is periodic or tabulated has none, and is read at
every length along each queue.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.event import Event
from sparsenet.generators.expressions.formulas import (
    LARGEST,
    Formula,
    apply,
    is_tabulated,
    mentions,
    scaled,
    total,
    value_of,
)
from sparsenet.generators.expressions.ranges import growth
from sparsenet.generators.model import Model
from sparsenet.laws.beyond import Beyond
from sparsenet.laws.law import Name
from sparsenet.proofs import NoProofError
from sparsenet.proofs.spelling import change_of, rate_of, statistic_of
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.truncation.landmarks import Landmarks
from sparsenet.truncation.space import StateSpace

SAME = 1e-10  # the relative difference up to which two numbers differ by rounding alone
_SAMPLED = 64  # states of each rank, whose phases are tried at each landmark
_MOST_LANDMARKS = 256  # states at landmarks, for some formulas
_FURTHER = 32  # times the extent of the states, up to which every length is read
_MOST_LENGTHS = 1 << 15  # that are so read along one queue
_DECAY_SHARE = 0.9  # of the tail's decay so far, that is trusted to go on
_WITHOUT_LANDMARKS = ("call", "floor", "floor_divide", "remainder")

# A queue, and 1 for its growth or -1 for its fall. Any other jump has the queue -1.
_Direction = tuple[int, int]


class FarStates:
    """States of a `space` at which formulas are read, outside a `stage` too. Collective.

    A state is a row of the queues' lengths and then the number of the environment.
    """

    def __init__(self, space: StateSpace, stage: Stage) -> None:
        self.space = space
        self.states = stage.states
        self.origin = np.array([*stage.mode.lengths, stage.mode.environment])
        self.ceiling = np.array([top for _, top in space.ranges])
        self.is_cut = np.append(~space.is_narrow, False)

    def rates_jump(self, limit: Model) -> bool:
        """Whether the rates of the `limit` from one side differ from the model's anywhere."""
        own = _flows(self.space.model)
        other = _flows(limit)
        sums: dict[_Direction, tuple[list[Formula], list[Formula]]] = {}
        for k, unmatched in enumerate((own - other, other - own)):
            for direction, flow in unmatched.elements():
                sums.setdefault(direction, ([], []))[k].append(flow)
        return any(self._differ(*([total(a), total(b)] for a, b in sums.values())))

    def statistics_jump(self, limit: Model, names: Sequence[Name]) -> list[bool]:
        """Likewise for each of these statistics."""
        models = (self.space.model, limit)
        return self._differ(*([_statistic(model, name) for model in models] for name in names))

    def peak(self, f: Formula, beyond: Beyond) -> float:
        """The height of any peak of |f| that `beyond` may miss: it only samples a formula that no
        polynomial bounds. The values along a queue are weighed by the decay of its tail."""
        if math.isfinite(sum(growth(f, self.space.ranges, (beyond.reach + 1).tolist()))):
            return 0.0
        heights = [np.abs(_values(f, self._at_landmarks([f])))]
        if is_tabulated(f) and len(beyond.depths):
            points = self._along_queues
            stretches = ((points + 1) / (beyond.tops + 1)).max(axis=1)
            decay = _DECAY_SHARE * beyond.depths.min() * np.maximum(stretches - 1, 0)
            heights.append(np.abs(_values(f, points)) * np.exp(-decay))
        found = np.concatenate(heights)
        return float(found[np.isfinite(found)].max(initial=0.0))

    def _differ(self, *pairs: list[Formula]) -> list[bool]:
        """Whether the two formulas of each pair have different numbers in some state."""
        unlike = [f for pair in pairs if pair[0] != pair[1] for f in pair]
        if not unlike:
            return [False] * len(pairs)
        points = self._at_landmarks(unlike)
        if any(mentions(f, _WITHOUT_LANDMARKS) for f in unlike):
            points = np.vstack([points, self._along_queues])

        def differ(first: Formula, second: Formula) -> bool:
            x = _values(first, points)
            y = _values(second, points)
            with np.errstate(invalid="ignore"):
                return bool((np.abs(x - y) > SAME * (np.abs(x) + np.abs(y)) + 1e-300).any())

        return [first != second and differ(first, second) for first, second in pairs]

    def _at_landmarks(self, formulas: list[Formula]) -> Ints:
        """The states at the landmarks of the formulas, in each of the `_phases`."""
        landmarks = Landmarks.along(formulas, self.origin, self.is_cut, self.ceiling)
        found = landmarks.states(self.origin, np.full(len(self.origin), -1.0), _MOST_LANDMARKS)
        found = found[(found <= np.minimum(self.ceiling, LARGEST)).all(axis=1)].astype(np.int64)
        return np.where(self.is_cut, found[:, None], self._phases).reshape(-1, len(self.origin))

    @cached_property
    def _phases(self) -> Ints:
        """Values of the environment and of the variables that are not cut, from a sample."""
        keys = self.states.keys
        chosen = np.random.default_rng(0).choice(keys, min(len(keys), _SAMPLED), replace=False)
        rows = np.column_stack(self.states.lattice.decode(chosen))
        rows = np.vstack([self.origin, *self.space.comm.allgather(rows)])
        return np.unique(rows * ~self.is_cut, axis=0)

    @cached_property
    def _along_queues(self) -> Ints:
        """The states that differ from the likeliest in one queue, as far as a double has mass."""
        lines = [self.origin[None]]
        for j in np.flatnonzero(self.is_cut):
            last = min(_FURTHER * (self.states.extent[j] + 1), self.ceiling[j])
            lengths = np.arange(int(min(last, self.states.extent[j] + _MOST_LENGTHS)) + 1)
            lines.append(np.where(np.arange(len(self.origin)) == j, lengths[:, None], self.origin))
        return np.vstack(lines)


def _values(f: Formula, points: Ints) -> Floats:
    if not len(points):  # on which np.vectorize would fail
        return np.zeros(0)
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(value_of(f, points.T.__getitem__), len(points))
    except (IndexError, KeyError):  # a Python function may read a table that ends
        return np.full(len(points), np.nan)


def _statistic(model: Model, name: Name) -> Formula:
    """The formula of a counter's rate or of a measure; 0 for any other statistic."""
    return statistic_of(model, *name) if name[0] in ("rates", "measures") else 0.0


def _flows(model: Model) -> Counter[tuple[_Direction, Formula]]:
    """The rate times the step of each move of the model, by its direction.

    Their sums do not depend on how the moves are grouped into events.
    """
    flows = Counter[tuple[_Direction, Formula]]()
    for event in model.events:
        with suppress(NoProofError):  # a long list of rates, which the states hold
            flows.update(_flows_of(event, scaled(event.rate, rate_of(model, event))))
    return flows


def _flows_of(event: Event, rate: Formula) -> Iterator[tuple[_Direction, Formula]]:
    if event.switch or event.move:
        yield (-1, 1), rate
    chosen = {j for party in event.choices for choice in party for j in choice.assign}
    for j in {*event.shift, *event.assign} - chosen:
        for sign in (1, -1):
            step = apply("maximum", scaled(sign, change_of(event, j)), 0.0)
            if step != 0.0:
                yield (j, sign), apply("multiply", rate, step)
    for party in event.choices:
        unit = apply("divide", rate, total(choice.weight for choice in party))
        for choice in party:
            move = replace(event, shift={}, assign=choice.assign, choices=())
            yield from _flows_of(move, apply("multiply", unit, choice.weight))
