"""The least value of a function on the unit cube, under constraints. It is a search, not a proof.

Trials on a grid find the best regions, and a local method refines them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, pairwise, product

import numpy as np

from sparsenet.core.kernels.compiled import Floats

# Gives the objective and each constraint's excess, which must not be above 0; NaN where it fails.
Evaluate = Callable[[Floats], tuple[float, Floats]]

LEAST_NOISE = 1e-14  # the relative error that rounding alone gives a function's values
_LINE = 17  # points of the first grid, in one dimension
_MOST_GRID = 3**5  # corners, centres and the like of a cube, that are tried
_STARTS = 3  # the best trials of a cube, from which the local method starts
_FAILED = 1e100  # the excess of a trial that failed, which is above that of any other


@dataclass(frozen=True, eq=False)
class Trial:
    """The `objective` at a point `x`, and the `excesses` of the constraints there."""

    x: Floats
    objective: float
    excesses: Floats

    @property
    def excess(self) -> float:
        """The greatest excess. The point is feasible unless that is above 0."""
        worst = float(self.excesses.max(initial=-1.0))
        if not np.isfinite(self.objective) or np.isnan(worst):
            return _FAILED
        return min(max(worst, -_FAILED), _FAILED / 2)

    @property
    def rank(self) -> tuple[float, float]:
        """A key that sorts the best first: by excess, and the feasible ones by objective."""
        return max(self.excess, 0.0), self.objective if self.excess < _FAILED else 0.0


def minimize(evaluate: Evaluate, dimension: int, noise: float) -> Trial:
    """The best trial: the least objective if any is feasible, else the least excess.

    `noise` is the relative error of the function's values.
    """
    search = _Search(evaluate, max(noise, LEAST_NOISE))
    if dimension == 1:
        search.along_line()
    else:
        search.in_cube(dimension)
    return search.best


class _Search:
    """Keeps every trial, so that the best counts whichever method came upon it."""

    def __init__(self, evaluate: Evaluate, noise: float) -> None:
        self.evaluate = evaluate
        self.noise = noise
        self.trials: dict[tuple[float, ...], Trial] = {}

    def at(self, x: Floats | float) -> Trial:
        point = np.clip(np.atleast_1d(x).astype(float), 0, 1)
        key = tuple(point.tolist())
        if key not in self.trials:
            self.trials[key] = Trial(point, *self.evaluate(point))
        return self.trials[key]

    @property
    def best(self) -> Trial:
        return min(self.trials.values(), key=lambda trial: trial.rank)

    def along_line(self) -> None:
        """Try a grid, find each edge of the feasible set that it shows, and refine the best."""
        for x in np.linspace(0, 1, _LINE):
            self.at(x)
        if self.best.excess > 0:
            self._descend(lambda trial: trial.excess)
        line = sorted(self.trials.values(), key=lambda trial: trial.x[0])
        for first, second in pairwise(line):
            if (first.excess > 0) != (second.excess > 0):
                self._edge(first, second)
        if self.best.excess <= 0:
            self._descend(lambda trial: trial.objective if trial.excess <= 0 else _FAILED)

    def _descend(self, value: Callable[[Trial], float]) -> None:
        """Minimise a `value` of the trials, between the neighbours of the best on the grid."""
        from scipy.optimize import minimize_scalar

        centre = self.best.x[0]
        near = [
            trial.x[0]
            for trial in self.trials.values()
            if value(trial) < _FAILED and abs(trial.x[0] - centre) <= 1.01 / (_LINE - 1)
        ]
        if len(near) < 2:
            return
        low = min(near)
        high = max(near)
        if centre in (low, high):  # one small step inwards shows whether this end is the minimum
            step = min(100 * self.noise**0.5 / _LINE, (high - low) / 2)
            if value(self.best) <= value(self.at(low + step if centre == low else high - step)):
                return
        minimize_scalar(
            lambda x: value(self.at(x)),
            method="bounded",
            bounds=(low, high),
            options={"xatol": self.noise**0.5 / 10},
        )

    def _edge(self, first: Trial, second: Trial) -> None:
        """Close in on where feasibility ends between two trials, from both sides."""
        from scipy.optimize import brentq

        def excess(share: float) -> float:
            found = self.at(first.x + share * (second.x - first.x)).excess
            # An excess of 0 is feasible, and arcsinh tames that of a failure.
            return float(np.arcsinh(found)) or -1e-300

        if excess(0) * excess(1) < 0:
            brentq(excess, 0, 1, xtol=self.noise, maxiter=200, disp=False)

    def in_cube(self, dimension: int) -> None:
        """Try a coarse grid and some Sobol points, and refine the best of them."""
        from scipy.stats import qmc

        for x in islice(product((0, 0.5, 1), repeat=dimension), _MOST_GRID):
            self.at(np.array(x))
        for x in qmc.Sobol(dimension, scramble=False).random_base2(min(3 + dimension, 8)):
            self.at(x)
        starts = sorted(
            (t for t in self.trials.values() if t.excess < _FAILED), key=lambda t: t.rank
        )
        for start in starts[:_STARTS]:
            self._refine(start)
        if starts:
            self._refine(self.best)

    def _refine(self, start: Trial) -> None:
        """Sequential quadratic programming, aimed a little inside the constraints."""
        from scipy.optimize import minimize

        size = abs(start.objective) or 1.0
        sizes = np.maximum(np.abs(start.excesses), 1e-3)

        def bounded(values: Floats | float) -> Floats:
            """The method needs finite values, even where a trial fails."""
            return np.nan_to_num(values, nan=1e6).clip(-1e6, 1e6)

        inside = {
            "type": "ineq",
            "fun": lambda x: -bounded(self.at(x).excesses / sizes) - 100 * self.noise,
        }
        end = minimize(
            lambda x: float(bounded(self.at(x).objective / size)),
            start.x,
            method="SLSQP",
            jac="3-point",
            bounds=[(0, 1)] * len(start.x),
            constraints=[inside] if len(sizes) else [],
            options={
                "ftol": self.noise,
                "maxiter": 100,
                "finite_diff_rel_step": self.noise ** (1 / 3),
            },
        ).x
        if self.at(end).excess > 0 >= self.best.excess:
            self._edge(self.best, self.at(end))
