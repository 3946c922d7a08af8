"""The trials of the continuous parameters at one point of the whole ones; local methods."""

from __future__ import annotations

import math
from contextlib import suppress
from copy import copy
from functools import cached_property

import numpy as np

from sparsenet.analysis.parameters.design.problem import Point, Problem, Trial
from sparsenet.core.kernels.compiled import Floats, Mask

MARGIN = 30.0  # times the noise, by which SLSQP stays off the edge of a constraint
_NARROWEST = 1e-18  # the share of a range that is resolved at 0, where nothing is relative
_BESIDE = 0.02  # the relative distance within which two places are in the same valley
_MOST_STEPS = 25  # of SLSQP, counted by the trials that a step takes if all goes well


class _SpentError(Exception):
    """SLSQP has joined another descent, or had its trials. At a kink it would take thousands."""


class Region:
    """A place is the values of the continuous parameters. The whole ones stay as in `base`.

    bottoms: the last trial of each descent into a valley.
    """

    def __init__(self, problem: Problem, base: Point) -> None:
        self.problem = problem
        self.base = base
        self.low, self.high = np.array(list(problem.ranges.values()), float)[problem.free].T
        self.trials: dict[Point, Trial] = {}
        self.bottoms: list[Trial] = []

    def at(self, place: Floats | float) -> Trial:
        x = np.array(self.base, float)
        x[self.problem.free] = np.clip(np.nan_to_num(place), self.low, self.high)
        trial = self.problem.at(tuple(x.tolist()))
        self.trials[trial.x] = trial
        return trial

    def place(self, trial: Trial) -> Floats:
        return np.array(trial.x)[self.problem.free]

    @property
    def best(self) -> Trial:
        """The least objective if any trial is feasible, and else the least excess."""
        return min(self.trials.values(), key=lambda trial: trial.rank)

    def valleys(self, closeness: float) -> list[Region]:
        """This region; and a region of its own for each other valley whose depth is the same, to
        this share of the objective or of its spread. A descent may have ended short of a kink."""
        found = [self]
        most = self.best.value + closeness * max(abs(self.best.value), self._spread)
        for bottom in self.bottoms:
            is_new = not any(self._is_beside(self.place(bottom), own.best) for own in found)
            if is_new and bottom.is_feasible and bottom.value <= most:
                valley = copy(self)
                valley.trials = {bottom.x: bottom}
                valley.bottoms = []
                found.append(valley)
        return found

    def is_in_known_valley(self, place: Floats) -> bool:
        return any(self._is_beside(place, bottom) for bottom in self.bottoms)

    def _is_beside(self, place: Floats, trial: Trial) -> bool:
        """Whether a place is so near a trial that it is taken to lie in the same valley."""
        return bool((np.abs(place - self.place(trial)) <= _BESIDE * self.scale(place)).all())

    def resolution(self, place: Floats) -> Floats:
        return np.maximum(1e-15 * np.abs(place), _NARROWEST * (self.high - self.low))

    def scale(self, place: Floats) -> Floats:
        """The unit in which each parameter moves near a place: its own size, or its range's."""
        width = self.high - self.low
        is_zero = (np.abs(place) < 1e-9 * width) & (self.low <= 0) & (self.high >= 0)
        return np.where(is_zero, width, np.minimum(np.abs(place), width))

    @cached_property
    def units(self) -> Floats:
        """A usual size of each excess, among the first trials."""
        known = [trial for trial in self.trials.values() if trial.excess < math.inf]
        usual = np.median([np.abs(trial.excesses[:, 1]) for trial in known], axis=0)
        return np.where((self.problem.limits > 0) | (usual == 0), 1.0, usual)

    @cached_property
    def _spread(self) -> float:
        """How much the objective differs among the first trials."""
        values = np.array([own.value for own in self.trials.values() if own.excess < math.inf])
        return float(np.median(values - values.min()))

    def size(self, trial: Trial) -> float:
        """The unit in which the objective changes near a trial."""
        return min(filter(None, (abs(trial.value), self._spread)), default=1.0)

    def noise(self, trial: Trial) -> float:
        """The error of the objective near a trial, in that unit."""
        return min(trial.noise * max(abs(trial.value) / self.size(trial), 1.0), 1e-4)

    def edge(self, inside: Trial, outside: Trial, among: Mask | None = None) -> Trial:
        """The last trial on the way from one to another that meets the inequalities, or only those
        `among`. Towards a point with no figures, such as an unstable one, it goes only while the
        objective falls."""
        from scipy.optimize import brentq

        def is_apart() -> bool:
            gap = np.abs(self.place(outside) - self.place(inside))
            return bool((gap > 10 * self.resolution(self.place(inside))).any())

        while outside.excess == math.inf and is_apart():
            middle = self.at((self.place(inside) + self.place(outside)) / 2)
            if middle.solved.has_failed:
                return inside
            if not middle.is_feasible:
                outside = middle
            elif middle.value > inside.value:
                return middle
            else:
                inside = middle
        if not is_apart():
            return inside
        # The search is along the parameter that differs most, so that its rounding is relative.
        start = self.place(inside)
        way = self.place(outside) - start
        j = int(np.argmax(np.abs(way) / (self.high - self.low)))
        ends = {start[j]: inside, self.place(outside)[j]: outside}
        met = [inside]

        def excess(x: float) -> float:
            place = start + (x - start[j]) / way[j] * way
            place[j] = x
            trial = ends.get(x) or self.at(place)
            found = trial.excess
            if among is not None and found < math.inf:
                found = float(trial.excesses[among, 1].max())
            if found <= 0:
                met.append(trial)
            return math.asinh(min(found, 1e300)) or -1e-300  # an excess of 0 is feasible

        xtol = _NARROWEST * (self.high - self.low)[j]
        brentq(excess, *ends, xtol=xtol, rtol=inside.noise / 4, maxiter=200, disp=False)
        return max(met, key=lambda trial: abs(self.place(trial)[j] - start[j]))

    def descent(
        self,
        like: Trial,
        place: Floats,
        moves: Mask,
        *,
        is_inside: bool,
        is_rough: bool = False,
    ) -> list[Trial]:
        """The trials of SLSQP from a place near the trial `like`, in the parameters that `moves`
        marks. Its result is the last.

        If it `is_inside`, it keeps to the constraints whatever their errors. Otherwise it may go
        wherever those leave them open. If it `is_rough`, it seeks half the digits, and ends if it
        comes beside one of the `bottoms`.
        """
        from scipy.optimize import minimize

        size = self.size(like)
        noise = self.noise(like)
        scale = self.scale(self.place(like))[moves]
        most = len(self.trials) + _MOST_STEPS * (2 * len(scale) + 2)
        path = []

        # The variables start at 1, since the steps of the differences are relative to them.
        def at(variables: Floats) -> Trial:
            if len(self.trials) > most:
                raise _SpentError
            moved = place.copy()
            moved[moves] += scale * (variables - 1)
            path.append(self.at(moved))
            if is_rough and self.is_in_known_valley(moved):
                raise _SpentError
            return path[-1]

        def tamed(values: Floats | float) -> Floats:
            """The method needs moderate values, even where a trial fails."""
            return np.arcsinh(np.nan_to_num(values, nan=1e100).clip(-1e100, 1e100))

        def room(variables: Floats) -> Floats:
            found = -tamed(at(variables).excesses[:, int(is_inside)] / self.units)
            return found - MARGIN * like.noise if is_inside else found + MARGIN * like.noise

        ends = np.column_stack([self.low - place, self.high - place])[moves]
        with suppress(_SpentError):
            found = minimize(
                lambda variables: float(tamed((at(variables).value - like.value) / size)),
                np.ones(len(scale)),
                method="SLSQP",
                jac="3-point",
                bounds=1 + ends / scale[:, None],
                constraints=[{"type": "ineq", "fun": room}] if len(self.units) else [],
                options={
                    "ftol": noise**0.5 if is_rough else noise,
                    "finite_diff_rel_step": noise ** (1 / 3),
                },
            )
            return [*path, at(found.x)]
        if is_rough and self.is_in_known_valley(self.place(path[-1])):
            return path
        return [*path, min(path, key=lambda trial: trial.rank)]
