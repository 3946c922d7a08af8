"""The best design, with all that the errors of the trials leave open."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.analysis.parameters.design import whole
from sparsenet.analysis.parameters.design.figures import FOR_DIGITS
from sparsenet.analysis.parameters.design.intervals import distance
from sparsenet.analysis.parameters.design.problem import Problem, Trial
from sparsenet.analysis.parameters.design.surroundings import Surroundings, surroundings
from sparsenet.analysis.parameters.outcomes import listed_places, place_of
from sparsenet.core.errors import NoAnswerError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.expressions.ranges import Range

_CLOSE = 1e-3  # the relative difference of two objectives, within which their errors are compared
_NEAR = 1e-3  # the relative distance within which an unknown trial only adds to the errors
_VAGUE = 1e-2  # the relative error of a parameter, above which tighter solves are worth their cost
_TIGHT_STEPS = FOR_DIGITS + 1  # the further solves that every trial then gets


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best trial of a problem, or if none is feasible the nearest.

    around:        the box about it, in which the optimum of the continuous parameters lies.
    rivals:        the trials outside that box that may be as good.
    is_exhaustive: whether every other point is known to be infeasible, or no better.
    ties:          the trials with a constraint whose sides cannot be told apart, if the answer
                   depends on whether it holds.
    """

    problem: Problem
    around: Surroundings
    rivals: Sequence[Trial]
    is_exhaustive: bool
    ties: Sequence[Trial] = ()

    @property
    def best(self) -> Trial:
        return self.around.best

    @property
    def radius(self) -> Floats:
        """The error of each parameter."""
        apart = (np.abs(np.subtract(trial.x, self.best.x)) for trial in self.rivals)
        if self.around.is_pinned and not self.rivals:
            return 0 * self.around.radius
        return self.around.radius + np.max([0 * self.around.radius, *apart], axis=0)

    @property
    def objective_error(self) -> float:
        value = self.best.value
        below = (value - trial.objective[0] for trial in self.rivals)
        above = (trial.objective[1] - value for trial in self.rivals if self.ties)
        return self.around.objective_error + max([0.0, *below, *above])

    @property
    def equals(self) -> list[Trial]:
        """The feasible rivals that are other designs, with an objective that may be the same."""
        if self.ties:  # the rivals are then those of the other readings
            return []
        found = [self.best]
        for trial in self.rivals:
            if trial.is_feasible and not any(self._is_near(trial, own) for own in found):
                found.append(trial)
        return found[1:]

    def error(self, value: float, quantity: Callable[[Trial], Range]) -> float:
        """How far a `quantity` at the true optimum may be from this value of it."""
        apart = (distance(value, quantity(trial)) for trial in self.rivals)
        return self.around.error(value, quantity) + max(apart, default=0.0)

    @property
    def unknown(self) -> list[Trial]:
        """The rivals that may or may not be feasible, and are too far off to count as an error."""
        return [
            trial
            for trial in self.problem.trials.values()
            if self.problem.may_beat(trial, self.best)
            and not trial.is_feasible
            and not (self.best.is_feasible and self._is_near(trial, self.best))
            and not self._is_on_flat_edge(trial)
        ]

    def _is_near(self, trial: Trial, other: Trial) -> bool:
        """Whether two trials differ only a little, and in no whole parameter."""
        near = np.zeros(len(trial.x))
        near[self.problem.free] = _NEAR * self._sizes[self.problem.free]
        return bool((np.abs(np.subtract(trial.x, other.x)) <= near).all())

    def _is_on_flat_edge(self, trial: Trial) -> bool:
        """Whether a solved trial lies in the box, and is not clearly cheaper than the best."""
        is_within = (np.abs(np.subtract(trial.x, self.best.x)) <= self.around.radius).all()
        is_alike = abs(trial.value - self.best.value) <= _CLOSE * abs(self.best.value)
        return bool(self.best.is_feasible and is_within and is_alike)

    @property
    def is_vague(self) -> bool:
        return bool((self.radius > _VAGUE * self._sizes).any())

    @property
    def _sizes(self) -> Floats:
        """The magnitude of each parameter; for one at 0, a small share of its range."""
        widths = np.array([high - low for low, high in self.problem.ranges.values()])
        return np.where(self.best.x, np.abs(self.best.x), _NEAR * widths)


def solve(problem: Problem) -> Optimum:
    """Raises NoAnswerError if a trial that is unknown could change the answer."""
    found = _search(replace(problem, is_strict=not problem.free))
    has_failed = any(trial.solved.has_failed for trial in found.unknown)
    if problem.free and not has_failed and (found.unknown or found.is_vague):
        found = _search(replace(problem, is_strict=True, least_steps=_TIGHT_STEPS))
    if found.unknown:
        raise _unsettled(found)
    return _with_other_readings(found)


def locate(problem: Problem) -> Optimum:
    """As `solve`, but with no trials spent on the errors of the continuous parameters."""
    if problem.free:
        search = whole.Search(problem)
        search.run()
        best = search.best
        found = Optimum(problem, Surroundings(best, np.zeros(len(best.x))), [], is_exhaustive=False)
        if not found.unknown:
            return found
    return solve(problem)


def _with_other_readings(found: Optimum) -> Optimum:
    """Two sides that cannot be told apart may yet differ, either way. So this adds as rivals the
    best designs if all such inequalities hold, and if none does."""
    problem = found.problem
    best = found.best
    tied = [trial for trial in problem.trials.values() if trial.equal]
    for holds in (True, False) if tied else ():
        other = _search(replace(problem, tie_holds=holds))
        if other.unknown:
            raise _unsettled(other)
        is_apart = np.abs(np.subtract(other.best.x, best.x)) > found.radius + other.radius
        are_feasible = best.is_feasible and other.best.is_feasible
        if best.is_feasible != other.best.is_feasible or (are_feasible and is_apart.any()):
            deciding = other.best if holds else best
            rivals = [other.best, *other.rivals] if are_feasible else []
            found = replace(
                found,
                rivals=[*found.rivals, *rivals],
                is_exhaustive=False,
                ties=[*found.ties, *([deciding] if deciding.equal else tied[:1])],
            )
    return found


def _search(problem: Problem) -> Optimum:
    search = whole.Search(problem)
    is_exhaustive = search.run() and not problem.free
    best = search.best
    if not best.is_feasible:
        nearest = problem.with_digits(best)
        return Optimum(problem, Surroundings(nearest, np.zeros(len(best.x))), [], is_exhaustive)
    if problem.free:
        return _with_surroundings(search)
    best, rivals = _told_apart(search)
    is_exhaustive &= not rivals
    return Optimum(problem, Surroundings(best, np.zeros(len(best.x))), rivals, is_exhaustive)


def _told_apart(search: whole.Search) -> tuple[Trial, list[Trial]]:
    """The best of the whole points, and those that tighter solves do not tell from it. Of such
    points the one with the least parameters is taken as the best."""
    problem = search.problem
    while True:
        best = search.best
        trials = (trial for trial in problem.trials.values() if trial.is_feasible)
        tied = [trial for trial in trials if trial is best or problem.may_beat(trial, best)]
        if len(tied) == 1 or not sum(map(problem.tighten, tied)):
            first, *rest = sorted(tied, key=lambda trial: trial.x)
            return problem.with_digits(first), rest


def _with_surroundings(search: whole.Search) -> Optimum:
    problem = search.problem
    value = search.best.value
    close = [own for own in search.inner.values() if own.best.is_feasible]
    close = [own for own in close if own.best.value - value <= _CLOSE * abs(value)]
    boxes = [surroundings(valley) for own in close for valley in own.valleys(_CLOSE)]
    around = min(boxes, key=lambda box: box.best.rank)
    best = around.best
    rivals = []
    for box in boxes:
        # A box that holds the best point is that of a descent which stopped short of it.
        is_apart = (np.abs(np.subtract(box.best.x, best.x)) > box.radius).any()
        if is_apart and box.best.value - box.objective_error <= best.objective[1]:
            ends = (trial for axis in box.axes for trial in axis if trial.is_feasible)
            rivals += [box.best, *ends]
    rivals += [trial for trial in problem.trials.values() if problem.may_beat(trial, best)]
    outside = [own for own in rivals if (np.abs(np.subtract(own.x, best.x)) > around.radius).any()]
    if problem.with_digits(best).is_feasible:
        axes = [list(map(problem.with_digits, ends)) for ends in around.axes]
        around = replace(around, best=problem.at(best.x), axes=axes)
    return Optimum(problem, around, outside, is_exhaustive=False)


def _unsettled(found: Optimum) -> NoAnswerError:
    problem = found.problem
    unknown = sorted(found.unknown, key=lambda trial: (trial.objective[0], trial.x))
    first = unknown[0]
    places = [place_of(problem.point(trial.x) | dict(problem.fixed)) for trial in unknown]
    if first.solved.has_failed:
        cause = f"the solve failed: {first.solved.error}"
    else:
        ends = zip(problem.inequalities, first.excesses[:, 1], strict=True)
        texts = [repr(text) for (text, _), excess in ends if not excess <= 0]
        cause = f"the errors of the results leave {next(iter(texts), 'the objective')} open"
        if remark := first.solved.error or next(iter(first.solved.notes), None):
            cause += f": {remark}"
    so_far = "No feasible point was found"
    if found.best.is_feasible:
        so_far = f"The best point found is {place_of(problem.point(found.best.x))}"
    return NoAnswerError(
        f"the design is not settled. {so_far}, but it is not known whether a better one is at "
        f"{listed_places(places)}. At {places[0]}, {cause}"
    )
