"""How far from the best trial the optimum of the continuous parameters may lie."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sparsenet.analysis.parameters.design import continuous
from sparsenet.analysis.parameters.design.intervals import distance
from sparsenet.analysis.parameters.design.problem import Trial
from sparsenet.analysis.parameters.design.region import MARGIN, Region
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.expressions.ranges import Range

_ROUNDS = 3  # the most times that a search goes on from a better point that the probes found
_STRIDE = 8.0  # the ratio between the distances at which the optimum is probed
_FURTHER = 1000.0  # the ratio of two distances, by which a slope is told from a curvature
_SMOOTH = 100.0  # the greatest second derivative, in relative units, that is not taken as a kink


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A box around the `best` trial, outside which the points nearby are worse or infeasible.

    radius:    its half-width along each parameter.
    axes:      for each continuous parameter, the trials at that distance along it alone.
    faces:     the best trial on each face of the box.
    is_pinned: whether the optimum is an end of the one range, from which the objective slopes up.
    """

    best: Trial
    radius: Floats
    axes: Sequence[Sequence[Trial]] = ()
    faces: Sequence[Trial] = ()
    is_pinned: bool = False

    def error(self, value: float, quantity: Callable[[Trial], Range]) -> float:
        """How far a `quantity` may be from this value of it, anywhere in the box."""
        along = (max(distance(value, quantity(trial)) for trial in own) for own in self.axes)
        return distance(value, quantity(self.best)) + sum(along)

    @property
    def objective_error(self) -> float:
        """A convex objective falls within the box by no more than it rises to the faces."""
        value = self.best.value
        rise = max((distance(value, trial.objective) for trial in self.faces), default=0.0)
        return distance(value, self.best.objective) + 2 * rise


def surroundings(region: Region) -> Surroundings:
    """The box around the best trial, which must be feasible. If the probes find a point that is
    clearly better, the search goes on from there."""
    probe = _interval if len(region.low) == 1 else _box
    found = probe(region, region.best)
    for _ in range(_ROUNDS):
        if region.best.objective[1] >= found.best.objective[0] - found.objective_error / 100:
            break
        continuous.refine(region, region.best, found.faces)
        found = probe(region, region.best)
    return found


def _interval(region: Region, best: Trial) -> Surroundings:
    """Bisect for the least distance at which the points on both sides are ruled out."""
    (centre,) = region.place(best)
    (low,) = region.low
    (high,) = region.high

    def probes(radius: float) -> list[Trial]:
        return [region.at(centre - radius), region.at(centre + radius)]

    def is_enough(radius: float) -> bool:
        inner = (own for own in probes(radius) if low < region.place(own)[0] < high)
        return not any(region.problem.may_beat(trial, best) for trial in inner)

    least = float(_STRIDE * best.noise * region.scale(region.place(best))[0])
    enough = least if is_enough(least) else float(max(centre - low, high - centre))
    while enough > _STRIDE * least:
        radius = math.sqrt(least * enough)
        if is_enough(radius):
            enough = radius
        else:
            least = radius
    ends = probes(enough)
    is_pinned = False
    if centre in (low, high) and _FURTHER * enough < high - low:
        near, far = (probes(radius)[int(centre == low)] for radius in (enough, _FURTHER * enough))
        rise = near.objective[0] - best.objective[1]
        is_pinned = 0 < far.value - best.value < _FURTHER**1.5 * rise
    return Surroundings(best, _embedded(region, enough), [ends], ends, is_pinned)


def _box(region: Region, best: Trial) -> Surroundings:
    """Widen the box along each parameter until no point of its two faces may be as good."""
    centre = region.place(best)
    radius = 10 * region.noise(best) ** 0.5 * region.scale(centre)
    axes = []
    faces = []
    for j, unit in enumerate(np.eye(len(centre))):
        while True:
            ends = [region.at(centre + sign * radius[j] * unit) for sign in (-1, 1)]
            inner = [own for own in ends if region.low[j] < region.place(own)[j] < region.high[j]]
            least = _ruled_out(region, best, inner, unit == 0)
            if least is not None:
                break
            radius[j] *= _STRIDE
        axes.append(ends)
        faces += least or ends
    reach = np.maximum(centre - region.low, region.high - centre)
    return Surroundings(best, _embedded(region, np.minimum(radius, reach)), axes, faces)


def _ruled_out(region: Region, best: Trial, starts: list[Trial], moves: Mask) -> list[Trial] | None:
    """The best trial on the face through each start; None if one may be as good as `best`.

    SLSQP misses the edge of a constraint, and a kink of the objective, by a little. That is allowed
    for.
    """

    def is_as_good(trial: Trial, miss: float) -> bool:
        is_near = (trial.excesses[:, 0] / region.units <= 3 * MARGIN * best.noise).all()
        is_cheap = trial.objective[0] - miss <= best.objective[1]
        return bool(is_near and is_cheap and not trial.solved.is_excluded)

    miss = _kink(region, best, moves)
    found = []
    for start in starts:
        if is_as_good(start, miss):
            return None
        path = region.descent(best, region.place(start), moves, is_inside=False)
        if any(is_as_good(trial, miss) for trial in path):
            return None
        found.append(path[-1])
    return found


def _kink(region: Region, best: Trial, moves: Mask) -> float:
    """The second difference of the objective over the step of SLSQP's derivatives, if that is too
    large for a smooth function; and else 0."""
    place = region.place(best)
    step = region.noise(best) ** (1 / 3)
    total = 0.0
    for move in np.diag(step * region.scale(place))[moves]:
        if (region.low <= place - move).all() and (place + move <= region.high).all():
            total += abs(
                region.at(place - move).value + region.at(place + move).value - 2 * best.value
            )
    return total if total > _SMOOTH * region.size(best) * step**2 else 0.0


def _embedded(region: Region, radius: Floats | float) -> Floats:
    found = np.zeros(len(region.base))
    found[region.problem.free] = radius
    return found
