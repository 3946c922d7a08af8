"""The laws at given times as they are reported: with digits in every mean, and a box's error."""

from contextlib import suppress
from dataclasses import replace

from sparsenet.core.errors import ConvergenceError, NoAnswerError
from sparsenet.core.estimate import Estimate
from sparsenet.core.options import DEFAULT_RTOL, option
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.laws.law import ModelLaw, Name
from sparsenet.laws.listed import ListedLaw
from sparsenet.queries.in_time.query import InTime, TimePoint
from sparsenet.queries.long_run.of_model import initial_law
from sparsenet.results.base import Accuracy
from sparsenet.results.distributions.model import Snapshot
from sparsenet.results.distributions.transient import MatrixSnapshot, snapshot_of
from sparsenet.route.digits import Trial, check_rounding, short_of_digits, title_of, with_digits
from sparsenet.route.loop import answer
from sparsenet.sources.base import ChainSource
from sparsenet.sources.model import ModelSource
from sparsenet.truncation import constants as const
from sparsenet.truncation.space import StateSpace

_COMPARED_STATES = 300_000  # up to which the model itself is always solved beside its box
# A matrix with no label or reward must meet `rtol` in every probability down to _RAREST. It is
# enough to check that one, under the title _EVERY_STATE.
_RAREST = 1e40 * LEAST_FLOOR
_EVERY_STATE = "every state"


def snapshots(
    source: ChainSource, times: list[float], tolerance: Tolerance
) -> tuple[list[Snapshot | MatrixSnapshot], int, list[str]]:
    """The law at each of some increasing times; the most states that any took; and the caveats.

    Each mean has the relative error `tolerance.rtol`; or the default, where that costs little.
    Collective.
    """
    source.check_times(times)
    points, notes = _with_digits(source, times, tolerance)
    return _reported(source, times, tolerance, points), max(at.states for at in points), notes


def snapshot_at(
    space: StateSpace, max_queue: MaxQueue, time: float, tolerance: Tolerance
) -> Snapshot:
    """A model's law at one time from the space's start, to `tolerance.tol` alone. Collective."""
    start = initial_law(space.model, space.comm, None if space.is_mixed else space.start)
    source = ModelSource(space.with_run(method="auto")).starting_from(start, max_queue)
    source.check_times([time])
    points = answer(source, InTime(source, [time]), tolerance).points
    (found,) = _reported(source, [time], tolerance, points)
    assert isinstance(found, Snapshot)
    return found


def _reported(
    source: ChainSource, times: list[float], tolerance: Tolerance, points: list[TimePoint]
) -> list[Snapshot | MatrixSnapshot]:
    last = points[-1].error
    check_rounding(last.solver, tolerance.tol / (2 if last.beyond else 1))
    if uncapped := source.uncapped:
        truncations = _distances_of_box(uncapped, times, tolerance, points)
    else:
        truncations = [at.error.beyond for at in points]
    return [
        snapshot_of(at.law, time, at.method, Accuracy(at.error.solver, cut))
        for time, at, cut in zip(times, points, truncations, strict=True)
    ]


def _with_digits(
    source: ChainSource, times: list[float], tolerance: Tolerance
) -> tuple[list[TimePoint], list[str]]:
    rtol = tolerance.rtol or DEFAULT_RTOL
    is_asked = tolerance.rtol is not None
    modest = source.limited_to(const.MODEST_STATES)

    def solve(tolerance: Tolerance) -> Trial[list[TimePoint]]:
        limited = modest if tolerance.floor and not is_asked else source
        progress = answer(limited, InTime(limited, times), tolerance)
        points = progress.points
        numbers = _least_accurate(
            [at for time, at in zip(times, points, strict=True) if time], is_asked
        )
        if not progress.has_boundary:  # no more states are needed, so depth costs little
            return Trial(points, numbers, neglected=0.0)
        is_small = max(at.states for at in points) <= modest.run.most_states / 2
        return Trial(points, numbers, tolerance.floor or tolerance.tol, is_asked or is_small)

    trial, obstacle = with_digits(solve, tolerance, rtol)
    if not trial.neglected:
        remedy = f"try {option('method', 'uniformization')}, or a larger {option('rtol')}"
    elif is_asked:
        remedy = str(obstacle or f"use a larger {option('rtol')}")
    else:
        remedy = f"give {option('rtol')} to go on"
    lacking = list(trial.lacking(rtol))
    if _EVERY_STATE in lacking:
        raise ConvergenceError(f"the rare states are not known to {rtol:g} of themselves; {remedy}")
    return trial.answer, short_of_digits(lacking, tolerance.rtol, remedy)


def _least_accurate(points: list[TimePoint], is_asked: bool) -> dict[str, Estimate]:
    """Each mean that must meet `rtol`, by its title, at the time of its worst relative error."""
    found: dict[str, Estimate] = {}
    for at in points:
        means = {title_of(name): mean for name, mean in _means_to_check(at, is_asked).items()}
        if is_asked and not means:
            means = {_EVERY_STATE: Estimate(_RAREST, at.error.of_mean(_RAREST, 1.0))}
        for title, mean in means.items():
            if title not in found or mean.relative_error > found[title].relative_error:
                found[title] = mean
    return found


def _means_to_check(at: TimePoint, is_asked: bool) -> dict[Name, Estimate]:
    """The means that must meet `rtol`. One that is 0 on a truncation may be positive beyond it.

    Unless the user gave `rtol`, a queue or a rate that is 0 is not checked, nor are the counters
    that a queueing network reports by itself.
    """
    is_network = isinstance(at.law, ModelLaw) and at.law.model.performance is not None
    found = {}
    for (kind, name), mean in at.law.means().items():
        if not is_asked and kind == "rates" and is_network:
            continue
        if mean.size:
            found[kind, name] = mean
        elif is_asked or kind not in ("mean", "rates"):
            found[kind, name] = replace(mean, error=max(mean.error, at.error.beyond))
    return found


def _distances_of_box(
    model: ChainSource, times: list[float], tolerance: Tolerance, box: list[TimePoint]
) -> list[float]:
    """The distances from a box's laws to the model's own; 1 where those would be too costly."""
    most = max(3 * max(at.states for at in box), _COMPARED_STATES)
    model = model.limited_to(most)
    query = InTime(model, times)
    with suppress(NoAnswerError):
        answer(model, query, Tolerance(tolerance.tol))
    distances = [1.0] * len(times)
    for i, free in enumerate(query.points):
        boxed = box[i].law
        assert isinstance(free.law, ListedLaw)
        assert isinstance(boxed, ListedLaw)
        apart = free.law.states.distance(free.law.probability, boxed.states, boxed.probability)
        distances[i] = min(apart + free.error.total, 1.0)
    return distances
