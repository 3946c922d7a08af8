"""The least value of a function on the unit cube, under constraints. It is a search, not a proof.

Trials on a grid find the best regions, and a local method refines them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from sparsenet.core.kernels.compiled import Floats

# Gives the objective and each constraint's excess, which must not be above 0; NaN where it fails.
Evaluate = Callable[[Floats], tuple[float, Floats]]

_LINE = 17
_STARTS = 3
_FAILED = 1e100


@dataclass(frozen=True, eq=False)
class Trial:
    x: Floats
    objective: float
    excesses: Floats

    @property
    def excess(self) -> float:
        """The worst one; huge where the function failed."""
        worst = float(self.excesses.max(initial=-1.0))
        return (
            min(max(worst, -_FAILED), _FAILED / 2)
            if np.isfinite(self.objective) and not np.isnan(worst)
            else _FAILED
        )

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.excess, 0.0), self.objective if self.excess < _FAILED else 0.0


def minimize(evaluate: Evaluate, dimension: int, noise: float) -> Trial:
    """The best trial: the least objective if any is feasible, else the least excess.

    `noise` is the relative error of the function's values.
    """
    search = _Search(evaluate, max(noise, 1e-14))
    if dimension == 1:
        search.along_line()
    else:
        search.in_cube(dimension)
    return search.best


class _Search:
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
        """Each edge of the feasible set that the grid shows, then the best point's valley."""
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
        from scipy.optimize import minimize_scalar

        centre = self.best.x[0]
        usable = [
            t.x[0]
            for t in self.trials.values()
            if value(t) < _FAILED and abs(t.x[0] - centre) <= 1.01 / (_LINE - 1)
        ]
        if usable and min(usable) < max(usable):
            step = 100 * self.noise**0.5 / _LINE
            is_end = centre in (min(usable), max(usable))
            inward = centre + min(step, (max(usable) - min(usable)) / 2) * (
                1 if centre == min(usable) else -1
            )
            if is_end and value(self.best) <= value(self.at(inward)):
                return
            settings = {
                "bounds": (min(usable), max(usable)),
                "options": {"xatol": self.noise**0.5 / 10},
            }
            minimize_scalar(lambda x: value(self.at(x)), method="bounded", **settings)

    def _edge(self, first: Trial, second: Trial) -> None:
        """Close in on where feasibility ends between two trials, from both sides."""
        from scipy.optimize import brentq

        def excess(share: float) -> float:
            found = self.at(first.x + share * (second.x - first.x)).excess
            return float(np.arcsinh(found)) or -1e-300

        if excess(0) * excess(1) < 0:
            brentq(excess, 0, 1, xtol=self.noise, maxiter=200, disp=False)

    def in_cube(self, dimension: int) -> None:
        from scipy.stats import qmc

        for x in [*product((0, 0.5, 1), repeat=dimension)][:243]:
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
            constraints=[inside] * bool(len(sizes)),
            options={
                "ftol": self.noise,
                "maxiter": 100,
                "finite_diff_rel_step": self.noise ** (1 / 3),
            },
        ).x
        if self.at(end).excess > 0 >= self.best.excess:
            self._edge(self.best, self.at(end))
