"""Whether a walk with one unbounded variable can get from its start to levels of any height."""

import heapq
import math
from bisect import bisect_right
from collections import defaultdict

import numpy as np

from sparsenet.core.kernels.compiled import Mask
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.proofs.algebra.pieces import pieces
from sparsenet.proofs.algebra.polynomial import ONE, Ratio
from sparsenet.proofs.mean_drift.levels import EVERY_LEVEL, LevelWalk, shift_of

_MOST_VISITED = 200_000  # states, in the search for a way out to the far levels


class Climb:
    """A search for a path from the start to levels as high as one likes.

    The levels are cut into stretches, on each of which the same steps are sure to be possible. A
    path within one that comes back to a phase at a higher level can be repeated to its end.

    firsts: the lowest level of each stretch.
    steps:  for each stretch and each phase, the pairs of a step and the next phase.
    """

    def __init__(self, walk: LevelWalk) -> None:
        self.walk = walk
        conditions: list[Formula] = [("less", 0.0, move.rate) for move in walk.moves]
        formulas = [*conditions, *(move.after[0] for move in walk.moves)]
        parts = sorted(pieces([EVERY_LEVEL], formulas), key=lambda part: part[0].corner)
        self.firsts = [cell.corner[0] for cell, _ in parts]
        self.steps: list[dict[int, list[tuple[int, int]]]] = []
        for _, values in parts:
            own = defaultdict(list)
            for move, condition in zip(walk.moves, conditions, strict=True):
                step = shift_of(values[move.after[0]])
                if step is not None and values[condition] == Ratio(ONE):
                    for source, target in np.column_stack([move.source, move.target]).tolist():
                        own[source].append((step, target))
            self.steps.append(own)

    def reaches_any_level(self, goal: Mask) -> bool:
        """Whether such a path was found that ends in a phase of the `goal`."""
        walk = self.walk
        ends = [*self.firsts[1:], math.inf]
        # Each state has the one before it on its path, unless that lies in another stretch.
        before: dict[tuple[int, int], tuple[int, int] | None] = {}
        before[walk.start] = None
        waiting = [(0, *state) for state in before]
        rising = np.zeros(walk.phases, bool)  # the phases that are seen at any level
        while waiting and len(before) < _MOST_VISITED:
            _, level, phase = heapq.heappop(waiting)
            k = bisect_right(self.firsts, level) - 1
            gain, peak = _last_cycle(before, (level, phase))
            if gain > 0 and ends[k] == math.inf:
                if goal[phase]:
                    return True
                rising[phase] = True
            following = [(level + step, target) for step, target in self.steps[k][phase]]
            if ends[k] == math.inf:
                following = [state for state in following if not rising[state[1]]]
            for state in following:
                if state not in before and state[0] >= 0:
                    before[state] = (level, phase) if self.firsts[k] <= state[0] < ends[k] else None
                    heapq.heappush(waiting, (-state[0], *state))
            if gain > 0 and ends[k] < math.inf:
                state = (level + gain * int((ends[k] - 1 - peak) // gain), phase)
                if state not in before:
                    before[state] = None
                    heapq.heappush(waiting, (-state[0], *state))
        return False


def _last_cycle(
    before: dict[tuple[int, int], tuple[int, int] | None], state: tuple[int, int]
) -> tuple[int, int]:
    """The levels that the path to a state has gained since it was last in that phase, and its
    highest level since. The gain is 0 if it never was."""
    level, phase = state
    peak = level
    earlier = before[state]
    while earlier:
        peak = max(peak, earlier[0])
        if earlier[1] == phase:
            return level - earlier[0], peak
        earlier = before[earlier]
    return 0, peak
