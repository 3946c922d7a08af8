"""The best values of the whole parameters, with the best of the continuous ones at each.

Each is searched by halving. Then every point that could still be better is tried, if there are few.
"""

import math
from itertools import pairwise

import numpy as np

from sparsenet.analysis import scanning
from sparsenet.analysis.parameters.design import continuous
from sparsenet.analysis.parameters.design.problem import Point, Problem, Trial
from sparsenet.analysis.parameters.design.region import Region
from sparsenet.generators.expressions.ranges import Range

_PIECES = 4  # of the grid with which the search of a parameter starts
_LONE_PIECES = 16  # the same if it is the only one, and has too many values to try them all
_MOST_TRIALS = 256  # that are spent to make a search exhaustive
_MOST_SEARCHES = 16  # the same, if each takes a search of the continuous parameters
_MOST_BOXES = 20_000  # of whole values, whose objective is bounded to rule them out
_COSTLY = 10_000  # states, from which a rough solve is much the quicker

_Values = tuple[int, ...]  # of the whole parameters


class Search:
    """`inner` has the trials of the continuous parameters at each point of the whole ones."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.box = [(float(low), float(high)) for low, high in problem.ranges.values()]
        self.whole = [i for i in range(len(self.box)) if i not in problem.free]
        self.inner: dict[_Values, Region] = {}
        self.points: dict[_Values, Point] = {}

    @property
    def best(self) -> Trial:
        """The best trial; of equally good ones, that with the least parameters."""
        return min(map(self.problem.at, self.points.values()), key=lambda trial: trial.rank)

    def run(self) -> bool:
        """Search, and return whether every whole point that could be better was tried."""
        self._best_with(())
        left = self._untried() if self.whole else []
        for least, values in left or ():
            if self._may_be_better(least, self.best) and not self._is_ruled_out(values):
                self._at(values)
        return left is not None

    def _is_ruled_out(self, values: _Values) -> bool:
        """Where solves are costly, a rough one comes first."""
        best = self.best
        if self.problem.free or not best.is_feasible or best.solved.states < _COSTLY:
            return False
        return self.problem.is_ruled_out(self._point(values), best)

    def _point(self, values: _Values) -> Point:
        x = np.zeros(len(self.box))
        x[self.whole] = values
        return tuple(x.tolist())

    def _at(self, values: _Values) -> Trial:
        if values not in self.points:
            self.points[values] = self._point(values)
            if self.problem.free:
                self.inner[values] = Region(self.problem, self.points[values])
                self.points[values] = continuous.search(self.inner[values]).x
        return self.problem.at(self.points[values])

    def _best_with(self, first: _Values) -> Trial:
        """The best trial that has these `first` whole parameters.

        Along the next one it halves each gap across which feasibility changes, and those beside a
        value that is better than its neighbours.
        """
        if len(first) == len(self.whole):
            return self._at(first)
        low, high = self.box[self.whole[len(first)]]
        if len(self.box) == 1 and high - low > _MOST_TRIALS:
            grid = scanning.grid(low, high, _LONE_PIECES)
        else:
            grid = np.linspace(low, high, _PIECES + 1).tolist()
        fixed = [(k, k) for k in first]
        line: dict[int, Trial] = {}
        pending = set(map(round, grid))
        while pending:
            line |= {k: self._best_with((*first, k)) for k in sorted(pending)}
            order = sorted(line)
            best = min(line.values(), key=lambda trial: trial.rank)
            ranks = sorted({line[k].rank[:2] for k in order})
            places = (ranks.index(line[k].rank[:2]) for k in order)
            dips = {order[i] for i in scanning.dips(places)}
            pending = {
                (a + b) // 2
                for a, b in pairwise(order)
                if b - a > 1
                and (dips & {a, b} or line[a].is_feasible != line[b].is_feasible)
                and self._may_be_better(self._least([*fixed, (a + 1, b - 1)]), best)
            }
        return best

    def _least(self, ends: list[tuple[int, int]]) -> float:
        """A bound from below on the objective, if the first whole parameters have these ranges."""
        box: list[Range] = self.box.copy()
        for i, (low, high) in zip(self.whole, ends, strict=False):
            box[i] = (float(low), float(high))
        return self.problem.least_objective(box)

    def _may_be_better(self, least: float, best: Trial) -> bool:
        if not best.is_feasible:
            return least < math.inf
        return least < best.objective[0 if self.problem.is_direct else 1]

    def _untried(self) -> list[tuple[float, _Values]] | None:
        """The points that could still be better, each after a bound on its objective, and the
        cheapest first. None if there are too many. Boxes are halved until they are ruled out."""
        best = self.best
        most = _MOST_SEARCHES if self.problem.free else _MOST_TRIALS
        found = []
        boxes = [[(int(self.box[i][0]), int(self.box[i][1])) for i in self.whole]]
        for _ in range(_MOST_BOXES):
            ends = boxes.pop()
            least = self._least(ends)
            j = max(range(len(ends)), key=lambda j: ends[j][1] - ends[j][0])
            low, high = ends[j]
            values = tuple(low for low, _ in ends)
            if self._may_be_better(least, best) and low < high:
                middle = (low + high) // 2
                halves = ((low, middle), (middle + 1, high))
                boxes += [[*ends[:j], half, *ends[j + 1 :]] for half in halves]
            elif self._may_be_better(least, best) and values not in self.points:
                found.append((least, values))
            if len(found) > most:
                return None
            if not boxes:
                return sorted(found)
        return None
