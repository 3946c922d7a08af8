"""Boxes of states that a model never leaves, by interval arithmetic on its events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Ints, Mask
from sparsenet.generators.expressions.conditions import narrowed
from sparsenet.generators.expressions.formulas import Formula, substitute, variables_in
from sparsenet.generators.expressions.ranges import Range, range_of
from sparsenet.generators.model import Model
from sparsenet.generators.states.moves import environment_steps
from sparsenet.proofs.spelling import rate_of, targets_of

_MOST_ENVIRONMENTS = 256  # for which a condition is tried one by one


@dataclass(frozen=True)
class Box:
    """The states whose queues lie in the `ranges`, in any of the `environments`."""

    ranges: tuple[Range, ...]
    environments: frozenset[int]

    def holds(self, lengths: Ints, environment: Ints) -> Mask:
        """Which of these states lie in the box."""
        low, high = np.transpose(self.ranges)
        is_within = ((low <= lengths) & (lengths <= high)).all(axis=1)
        return is_within & np.isin(environment, list(self.environments))

    def may_meet(self, condition: Formula) -> bool:
        """False proves that the condition holds nowhere in the box."""
        count = len(self.ranges)
        whole = [*self.ranges, (float(min(self.environments)), float(max(self.environments)))]
        if count not in variables_in(condition) or len(self.environments) > _MOST_ENVIRONMENTS:
            return range_of(condition, whole) != (0, 0)
        queues: dict[int, Formula] = {j: ("variable", j) for j in range(count)}
        cases = {substitute(condition, queues | {count: float(k)}) for k in self.environments}
        return any(range_of(case, whole) != (0, 0) for case in cases)


class ClosedBoxes:
    """Widens boxes until no event of a model leaves them. `limits` are the ranges of its queues.

    Raises NoProofError if an event cannot be written as a formula.
    """

    def __init__(self, model: Model, limits: Sequence[Range]) -> None:
        from scipy.sparse import csr_array

        self.limits = limits
        self.event, self.source, target = environment_steps(model)
        size = model.environment.size
        self.switches = csr_array((np.ones(len(target)), (self.source, target)), (size, size))
        self.rates = [rate_of(model, event) for event in model.events]
        self.jumps = [
            [
                (j, jump)
                for j, jump in enumerate(targets_of(model, event))
                if jump != ("variable", j)
            ]
            for event in model.events
        ]
        self._reached: dict[int, frozenset[int]] = {}
        self._closed: dict[Box, Box] = {}

    def around(self, ranges: Sequence[Range], environment: int) -> Box:
        """A box that is never left, and holds these ranges in this state of the environment."""
        from scipy.sparse.csgraph import breadth_first_order

        if environment not in self._reached:
            order = breadth_first_order(self.switches, environment, return_predecessors=False)
            self._reached[environment] = frozenset(order.tolist())
        return self._closure(Box(tuple(ranges), self._reached[environment]))

    def through(self, holding: Formula, ranges: Sequence[Range], environment: int) -> Box:
        """A box that holds every path from these ranges, up to its first state that is not
        `holding`. Each later state of such a path is one jump from a state of `around` that is."""
        closed = self.around(ranges, environment)
        moving = narrowed(holding, [*closed.ranges, (0.0, math.inf)])
        if moving is None:
            return Box(tuple(ranges), closed.environments)
        reached = list(ranges)
        for jumps in self.jumps:
            for j, jump in jumps:
                least, most = range_of(jump, moving)
                low, high = closed.ranges[j]
                reached[j] = (
                    min(reached[j][0], max(least, low)),
                    max(reached[j][1], min(most, high)),
                )
        return Box(tuple(reached), closed.environments)

    def _closure(self, box: Box) -> Box:
        if box not in self._closed:
            wider = self._widened(box)
            self._closed[box] = box if wider == box else self._closure(wider)
        return self._closed[box]

    def _widened(self, box: Box) -> Box:
        """The box with each end that an event may pass moved all the way to its limit."""
        ranges = list(box.ranges)
        is_allowed = np.isin(self.source, list(box.environments))
        for event in np.unique(self.event[is_allowed]).tolist():
            jumps = [(j, jump) for j, jump in self.jumps[event] if ranges[j] != self.limits[j]]
            variables = [*ranges, (0.0, math.inf)]
            if not jumps or range_of(self.rates[event], variables) == (0, 0):
                continue
            for j, jump in jumps:
                least, most = range_of(jump, variables)
                low, high = ranges[j]
                ranges[j] = (
                    self.limits[j][0] if least < low else low,
                    self.limits[j][1] if most > high else high,
                )
        return Box(tuple(ranges), box.environments)
