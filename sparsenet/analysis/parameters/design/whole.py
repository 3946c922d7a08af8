"""The least value of a function on the unit cube, some of whose coordinates go in whole steps.

Each such coordinate is searched by halving, with the best of the others at each of its values. Then
every point that could still be better is tried, if there are few.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, product

import numpy as np

from sparsenet.analysis.parameters.design import optimum
from sparsenet.analysis.parameters.design.optimum import Evaluate, Trial
from sparsenet.core.kernels.compiled import Floats

_GRID = 5  # values, with which the search of a coordinate starts
_MOST_TRIALS = 256  # that are spent to make a search exhaustive
_MOST_PRICED = 100_000  # points, whose objective is computed to rule them out

Price = Callable[[Floats], float]  # the objective at a point, where that needs no trial


def minimize(
    evaluate: Evaluate, steps: Sequence[int | None], noise: float, price: Price | None
) -> tuple[Trial, bool]:
    """The best trial, and whether no other point can be better.

    steps: into how many each coordinate is cut; None for one that is continuous.
    price: the objective alone, if that needs no trial.
    """
    search = _Search(evaluate, steps, noise)
    search.best_with(())
    is_exhaustive = not search.free and search.finish(price)
    return search.best, is_exhaustive


class _Search:
    """A trial is known by its whole coordinates, in steps. Its `free` ones are optimised."""

    def __init__(self, evaluate: Evaluate, steps: Sequence[int | None], noise: float) -> None:
        self.evaluate = evaluate
        self.noise = noise
        self.steps = {i: count for i, count in enumerate(steps) if count is not None}
        self.free = [i for i, count in enumerate(steps) if count is None]
        self.trials: dict[tuple[int, ...], Trial] = {}

    @property
    def best(self) -> Trial:
        """The best trial; of equally good ones, that with the least coordinates."""
        return min((self.trials[key] for key in sorted(self.trials)), key=lambda trial: trial.rank)

    def _point(self, whole: tuple[int, ...], rest: Floats | float = 0.0) -> Floats:
        x = np.empty(len(self.steps) + len(self.free))
        x[list(self.steps)] = np.divide(whole, np.maximum([*self.steps.values()], 1))
        x[self.free] = rest
        return x

    def _at(self, whole: tuple[int, ...]) -> Trial:
        if whole in self.trials:
            return self.trials[whole]
        x = self._point(whole)
        if self.free:
            inner = optimum.minimize(
                lambda rest: self.evaluate(self._point(whole, rest)), len(self.free), self.noise
            )
            x = self._point(whole, inner.x)
        return self.trials.setdefault(whole, Trial(x, *self.evaluate(x)))

    def best_with(self, first: tuple[int, ...]) -> Trial:
        """The best trial that has these `first` whole coordinates.

        Along the next one it halves each gap across which feasibility changes, and those beside the
        best value.
        """
        if len(first) == len(self.steps):
            return self._at(first)
        last = list(self.steps.values())[len(first)]
        line: dict[int, Trial] = {}
        pending = set(np.linspace(0, last, _GRID).round().astype(int).tolist())
        while pending:
            line |= {k: self.best_with((*first, k)) for k in sorted(pending)}
            best = min(sorted(line), key=lambda k: line[k].rank)
            pending = {
                (a + b) // 2
                for a, b in pairwise(sorted(line))
                if b - a > 1 and (best in (a, b) or (line[a].excess > 0) != (line[b].excess > 0))
            }
        return line[best]

    def finish(self, price: Price | None) -> bool:
        """Try the points that could still be better, the cheapest first. False if too many are."""
        sides = [count + 1 for count in self.steps.values()]
        if math.prod(sides) > (_MOST_PRICED if price else _MOST_TRIALS + len(self.trials)):
            return False
        points = (key for key in product(*map(range, sides)) if key not in self.trials)
        left = sorted((price(self._point(key)) if price else -math.inf, key) for key in points)
        if self.best.excess <= 0:
            left = [(cost, key) for cost, key in left if cost < self.best.objective]
        if len(left) > _MOST_TRIALS:
            return False
        for _, key in left:
            if self._at(key).excess <= 0 and price:
                break
        return True
