"""The best values of the continuous parameters, and how far from them the optimum may lie.

It is a search, not a proof. A grid finds the best regions, and a local method refines them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise, product

import numpy as np

from sparsenet.analysis import scanning
from sparsenet.analysis.parameters.design.intervals import distance
from sparsenet.analysis.parameters.design.problem import Point, Problem, Trial
from sparsenet.core.kernels.compiled import Floats, Mask

_PIECES = 16  # of the first grid, in one dimension
_MOST_GRID = 3**5  # corners, centres and the like of a box, that are tried
_STARTS = 3  # the best trials of a box, from which the local method starts
_ROUNDS = 4  # the most times that a search goes on from a better point that its probes found
_NARROWEST = 1e-18  # the share of a range that is resolved at 0, where nothing is relative
_STRIDE = 4.0  # the ratio between the distances at which the optimum is probed
_MARGIN = 30.0  # times the noise, by which the local method stays off the edge of a constraint


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A box around the `best` trial, outside which the points nearby are worse or infeasible.

    radius: its half-width along each parameter.
    axes:   for each continuous parameter, the trials at that distance along it alone.
    faces:  the best trial on each face of the box.
    """

    best: Trial
    radius: Floats
    axes: Sequence[Sequence[Trial]] = ()
    faces: Sequence[Trial] = ()

    def error(self, value: float, quantity: Callable[[Trial], tuple[float, float]]) -> float:
        """How far a `quantity` may be from this value of it, anywhere in the box."""
        along = (max(distance(value, quantity(trial)) for trial in own) for own in self.axes)
        return distance(value, quantity(self.best)) + sum(along)

    @property
    def objective_error(self) -> float:
        """A convex objective falls within the box by no more than it rises to the faces."""
        value = self.best.value
        rise = max((distance(value, trial.objective) for trial in self.faces), default=0.0)
        return distance(value, self.best.objective) + 2 * rise


class Search:
    """Varies the continuous parameters, and keeps the whole ones as they are in `base`."""

    def __init__(self, problem: Problem, base: Point) -> None:
        self.problem = problem
        self.base = base
        self.low, self.high = np.array(list(problem.ranges.values()), float)[problem.free].T
        self.trials: dict[Point, Trial] = {}

    def at(self, values: Floats | float) -> Trial:
        x = np.array(self.base, float)
        x[self.problem.free] = np.clip(np.nan_to_num(values), self.low, self.high)
        trial = self.problem.at(tuple(x.tolist()))
        self.trials[trial.x] = trial
        return trial

    def place(self, trial: Trial) -> Floats:
        return np.array(trial.x)[self.problem.free]

    @property
    def best(self) -> Trial:
        """The least objective if any trial is feasible, and else the least excess."""
        return min(self.trials.values(), key=lambda trial: trial.rank)

    def run(self) -> Trial:
        if len(self.low) == 1:
            self._along_line()
        else:
            self._in_box()
        return self.best

    def _along_line(self) -> None:
        """Try a grid; seek a feasible window in each dip of the excess; find each edge of the
        feasible set; and descend into each dip of the objective."""
        line = [self.at(x) for x in scanning.grid(self.low[0], self.high[0], _PIECES)]
        windows = []
        for i in scanning.dips(trial.excess for trial in line):
            near = line[max(i - 1, 0) : i + 2]
            if not line[i].is_feasible:
                found = self._descend(line[i], near, lambda own: max(own.excess, 0.0))
                if found.is_feasible:
                    windows.append(found)
        line = sorted(line + windows, key=lambda trial: trial.x)
        for first, second in pairwise(line.copy()):
            if first.is_feasible != second.is_feasible and self._may_improve([first, second]):
                line.append(self._edge(*sorted((first, second), key=lambda trial: trial.excess)))
        line = sorted({trial.x: trial for trial in line}.values(), key=lambda trial: trial.x)
        for i in scanning.dips(map(_cost, line)):
            near = [trial for trial in line[max(i - 1, 0) : i + 2] if trial.is_feasible]
            if any(trial.objective[0] > line[i].objective[1] for trial in near):
                self._descend(line[i], near, _cost)

    def _may_improve(self, trials: Sequence[Trial]) -> bool:
        """Whether a point between these trials could be better than the best, by its cost."""
        box = [(min(own), max(own)) for own in zip(*(trial.x for trial in trials), strict=True)]
        return self.problem.least_objective(box) < _cost(self.best)

    def _descend(
        self, centre: Trial, near: Sequence[Trial], value: Callable[[Trial], float]
    ) -> Trial:
        """The trial of least `value` between the neighbours of one whose own is lower."""
        middle = self.place(centre)[0]
        low = self.place(near[0])[0]
        high = self.place(near[-1])[0]
        if low == high or not self._may_improve(near):
            return centre
        if middle in (low, high):  # one small step inwards shows whether this end is the minimum
            step = min(100 * centre.noise**0.5, 0.01) * (low + high - 2 * middle)
            if value(centre) <= value(self.at(middle + step)):
                return centre
        scanning.descend(lambda x: value(self.at(x)), low, high, centre.noise**0.5 / 10)
        within = (trial for trial in self.trials.values() if low <= self.place(trial)[0] <= high)
        return min(within, key=value)

    def _edge(self, inside: Trial, outside: Trial) -> Trial:
        """The last feasible trial on the way from one point to another. Towards a point that has no
        figures, such as an unstable one, it goes only while the objective falls."""
        from scipy.optimize import brentq

        def is_apart() -> bool:
            gap = np.abs(self.place(outside) - self.place(inside))
            return bool((gap > 10 * self._resolution(self.place(inside))).any())

        while outside.excess == math.inf and is_apart():
            middle = self.at((self.place(inside) + self.place(outside)) / 2)
            if middle.solved.has_failed:
                return inside
            if middle.is_feasible and middle.value > inside.value:
                return middle
            inside, outside = (middle, outside) if middle.is_feasible else (inside, middle)
        if not is_apart():
            return inside
        # The search is along the parameter that differs most, so that its rounding is relative.
        start = self.place(inside)
        way = self.place(outside) - start
        j = int(np.argmax(np.abs(way) / (self.high - self.low)))
        ends = {start[j]: inside, self.place(outside)[j]: outside}
        feasible = [inside]

        def excess(x: float) -> float:
            point = start + (x - start[j]) / way[j] * way
            point[j] = x
            trial = ends.get(x) or self.at(point)
            if trial.is_feasible:
                feasible.append(trial)
            return math.asinh(min(trial.excess, 1e300)) or -1e-300  # an excess of 0 is feasible

        xtol = _NARROWEST * (self.high - self.low)[j]
        brentq(excess, *ends, xtol=xtol, rtol=inside.noise / 4, maxiter=200, disp=False)
        return max(feasible, key=lambda trial: abs(self.place(trial)[j] - start[j]))

    def _resolution(self, place: Floats) -> Floats:
        return np.maximum(1e-15 * np.abs(place), _NARROWEST * (self.high - self.low))

    def _scale(self, place: Floats) -> Floats:
        """The unit in which each parameter moves near a point: its own size, or its range's."""
        width = self.high - self.low
        is_zero = (np.abs(place) < 1e-9 * width) & (self.low <= 0) & (self.high >= 0)
        return np.where(is_zero, width, np.minimum(np.abs(place), width))

    def _in_box(self) -> None:
        """Try a coarse grid and some Sobol points, and refine the best of them."""
        from scipy.stats import qmc

        count = len(self.low)
        for shares in islice(product((0, 0.5, 1), repeat=count), _MOST_GRID):
            self.at(self.low + np.array(shares) * (self.high - self.low))
        grids = [scanning.grid(*ends, _PIECES) for ends in zip(self.low, self.high, strict=True)]
        for shares in qmc.Sobol(count, scramble=False).random_base2(min(3 + count, 8)):
            pairs = zip(shares, grids, strict=True)
            self.at(np.array([np.interp(u, np.linspace(0, 1, len(own)), own) for u, own in pairs]))
        known = (trial for trial in self.trials.values() if trial.excess < math.inf)
        starts = sorted(known, key=lambda trial: trial.rank)[:_STARTS]
        for start in starts:
            self._refine(start)
        if starts:
            self._refine(self.best)

    @cached_property
    def _sizes(self) -> tuple[float, Floats]:
        """How much the objective differs among the first trials; and a unit for each excess."""
        known = [trial for trial in self.trials.values() if trial.excess < math.inf]
        values = np.array([trial.value for trial in known])
        usual = np.median([np.abs(trial.excesses[:, 1]) for trial in known], axis=0)
        units = np.where((self.problem.limits > 0) | (usual == 0), 1.0, usual)
        return float(np.median(values - values.min())), units

    def _refine(self, start: Trial) -> None:
        """Descend from a trial, a little inside the constraints."""
        end = self._local_minimum(start, self.place(start), np.ones(len(self.low), bool), 1)[-1]
        if self.best.is_feasible and not end.is_feasible and end.value < self.best.value:
            self._edge(self.best, end)

    def _local_minimum(self, like: Trial, place: Floats, moves: Mask, side: int) -> list[Trial]:
        """The trials of sequential quadratic programming from a place, in the parameters that
        `moves` marks; its result is the last. `side` is 1 to keep inside the constraints, whatever
        their errors, and 0 to allow all that these leave open."""
        from scipy.optimize import minimize

        spread, units = self._sizes
        size = min(filter(None, (abs(like.value), spread)), default=1.0)
        noise = min(like.noise * max(abs(like.value) / size, 1.0), 1e-4)
        scale = self._scale(self.place(like))[moves]
        path = []

        def at(steps: Floats) -> Trial:
            point = place.copy()
            point[moves] += scale * steps
            path.append(self.at(point))
            return path[-1]

        def tamed(values: Floats | float) -> Floats:
            """The method needs moderate values, even where a trial fails."""
            return np.arcsinh(np.nan_to_num(values, nan=1e100).clip(-1e100, 1e100))

        def room(steps: Floats) -> Floats:
            margin = (2 * side - 1) * _MARGIN * like.noise
            return -tamed(at(steps).excesses[:, side] / units) - margin

        found = minimize(
            lambda steps: float(tamed((at(steps).value - like.value) / size)),
            np.zeros(len(scale)),
            method="SLSQP",
            jac="3-point",
            bounds=np.column_stack([self.low - place, self.high - place])[moves] / scale[:, None],
            constraints=[{"type": "ineq", "fun": room}] if len(units) else [],
            options={"ftol": noise, "maxiter": 100, "finite_diff_rel_step": noise ** (1 / 3)},
        )
        at(found.x)
        return path

    def surroundings(self) -> Surroundings:
        """The box around the best trial, which must be feasible. If the probes find a point that
        is clearly better, the search goes on from there."""
        for _ in range(_ROUNDS):
            best = self.best
            found = self._interval(best) if len(self.low) == 1 else self._box(best)
            if self.best.objective[1] >= best.objective[0] - found.objective_error / 100:
                return found
            if len(self.low) > 1:
                self._refine(self.best)
                continue
            low, high = (self.place(trial)[0] for trial in found.faces)
            scanning.descend(lambda x: _cost(self.at(x)), low, high, best.noise**0.5 / 10)
        return self._interval(self.best) if len(self.low) == 1 else self._box(self.best)

    def _interval(self, best: Trial) -> Surroundings:
        """Bisect for the least distance at which the points on both sides are ruled out."""
        (centre,) = self.place(best)

        def probes(radius: float) -> list[Trial]:
            return [self.at(centre - radius), self.at(centre + radius)]

        def is_enough(radius: float) -> bool:
            inner = (own for own in probes(radius) if self.low < self.place(own) < self.high)
            return not any(self.problem.may_beat(trial, best) for trial in inner)

        least = float(self._resolution(self.place(best))[0])
        enough = float(max(centre - self.low[0], self.high[0] - centre))
        while enough > _STRIDE * least:
            radius = math.sqrt(least * enough)
            least, enough = (least, radius) if is_enough(radius) else (radius, enough)
        ends = probes(enough)
        return Surroundings(best, self._embedded(enough), [ends], ends)

    def _box(self, best: Trial) -> Surroundings:
        """Widen the box along each parameter until no point of its two faces may be as good."""
        centre = self.place(best)
        radius = 10 * best.noise**0.5 * self._scale(centre)
        axes = []
        faces = []
        for j, unit in enumerate(np.eye(len(centre))):
            while True:
                ends = [self.at(centre + sign * radius[j] * unit) for sign in (-1, 1)]
                inner = [own for own in ends if self.low[j] < self.place(own)[j] < self.high[j]]
                paths = [self._local_minimum(best, self.place(own), unit == 0, 0) for own in inner]
                if not any(self._is_nearly_as_good(own, best) for path in paths for own in path):
                    break
                radius[j] *= _STRIDE
            axes.append(ends)
            faces += [path[-1] for path in paths] or ends
        reach = np.maximum(centre - self.low, self.high - centre)
        return Surroundings(best, self._embedded(np.minimum(radius, reach)), axes, faces)

    def _is_nearly_as_good(self, trial: Trial, best: Trial) -> bool:
        """Whether a trial may beat the best, if a local method's miss of an edge is forgiven."""
        is_near = (trial.excesses[:, 0] / self._sizes[1] <= 3 * _MARGIN * best.noise).all()
        is_cheap = trial.objective[0] <= best.objective[1]
        return bool(is_near and is_cheap and not trial.solved.is_excluded)

    def _embedded(self, radius: Floats | float) -> Floats:
        found = np.zeros(len(self.base))
        found[self.problem.free] = radius
        return found


def _cost(trial: Trial) -> float:
    return trial.value if trial.is_feasible else math.inf
