"""Growing a set of states, shaped to the distribution, until its error is under a tolerance."""

import math

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.core.errors import TooManyStatesError
from sparsenet.generators.model import State
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.solvers.graph.classes import TRANSIENT, reach
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.truncation import pruning
from sparsenet.truncation.boundary import SAFETY, calibration
from sparsenet.truncation.divergence import DivergenceMonitor
from sparsenet.truncation.shape import boundary_depth, first_set, may_be_multimodal, next_set
from sparsenet.truncation.stage import Job, Stage, WarmStart

_MOST_ROUNDS = 200
_ROUGH = 1e-4  # the error that the first rounds aim at
_UNCALIBRATED = 1e5  # the margin on an estimate that no second truncation has confirmed
_AIM = 0.08  # of the tolerance: a near miss would cost a whole round more
_STEP, _LEAP = 0.5, 4.0  # of depth
_PRUNED = 1e-7  # of the tolerance: the mass that may be given up, which costs far more


def grow(job: Job, tol: float) -> tuple[Stage, float]:
    """The last stage and its truncation error; that and the solver's are each under tol / 2.

    For models that forget their start. Collective.
    """
    monitor, half = DivergenceMonitor(job, tol), tol / 2
    guess, last, factor, limit, goal = None, None, None, 0.0, max(_ROUGH, half)
    warm_start, calibrator, step = job.warm_start or WarmStart(), _Calibration(), _STEP
    if like := warm_start.stage_for(job):
        states, anchor, guess, goal = like.states, like.mode, like.probability, half
        factor = (
            warm_start.factor and SAFETY * warm_start.factor
        )  # it was measured on another model
    elif job.saved and job.checkpoint and "goal" in job.checkpoint.facts:
        (states, guess), anchor = job.saved, job.saved[0].likeliest(job.saved[1])
        goal, factor = (job.checkpoint.facts[key] for key in ("goal", "factor"))
    else:
        states, anchor = first_set(job)
    for _ in range(_MOST_ROUNDS):
        job.growth.update(goal=goal, factor=factor)
        chain, classes, guess = _irreducible(job, states, last.mode if last else anchor, guess)
        aim = _solver_tol(goal, half)
        if goal <= half and last and _is_padded(job, guess, half):
            aim = max(min(last.boundary_error / 3, _ROUGH), half)  # only to see which states can go
        stage = job.solve(
            chain, classes, aim, guess, is_draft=aim > half and not may_be_multimodal(job)
        )
        factor = calibrator.factor(stage) or factor
        error = SAFETY * (factor or 1.0) * stage.boundary_error
        if error <= half < stage.solution.error:  # the set is good enough, but not its digits
            lean = _pruned(job, stage, half, SAFETY * (factor or _UNCALIBRATED))
            stage = lean or job.solve(chain, classes, half, stage.probability)
            error = SAFETY * (factor or 1.0) * stage.boundary_error
        if (reported := error * (1.0 if factor else _UNCALIBRATED)) <= half:
            # A set that has become far too large is not passed on.
            warm_start.stage = stage if reported > 1e-6 * half or states.size < 10_000 else None
            warm_start.structure, warm_start.factor = (
                job.structure,
                factor if last else warm_start.factor,
            )
            return stage, reported
        del classes
        monitor.add(stage, error)
        goal = min(_next_goal(error, half), max(error, 1e-100) / 4)
        is_searching = error > 0.3 and (not last or stage.distance(last) > 0.3)  # for the bulk
        wanted = _top(stage) + 12 if is_searching else _limit(stage, error, goal)
        # Where the boundary's depth keeps asking for too little, the least step doubles.
        is_short = not is_searching and wanted < limit + step
        limit, step = (limit + step, min(2 * step, _LEAP)) if is_short else (wanted, _STEP)
        states, guess, limit = _affordable(job, stage, limit, monitor)
        last = stage
    raise monitor.failure()


class _Calibration:
    """Calibrates the boundary error against the latest stage that had a much larger one."""

    def __init__(self) -> None:
        self.base: tuple[StateSet, Floats, float, float] | None = None

    def factor(self, stage: Stage) -> float | None:
        found = None
        if self.base:
            states, probability, error, earlier = self.base
            if earlier / 3 <= stage.boundary_error < earlier:
                return None
            distance = stage.states.distance(stage.probability, states, probability)
            found = calibration(
                distance, stage.solution.error + error, earlier, stage.boundary_error
            )
        self.base = (stage.states, stage.probability, stage.solution.error, stage.boundary_error)
        return found


def _is_padded(job: Job, guess: Floats | None, half: float) -> bool:
    return guess is not None and pruning.needed(job, guess, _PRUNED * half) is not None


def _pruned(job: Job, rough: Stage, half: float, margin: float) -> Stage | None:
    """The solution on the states that matter in a rough one, if its error is small enough."""
    keep = pruning.needed(job, rough.probability, _PRUNED * half)
    if keep is None:
        return None
    chain, classes, guess = _irreducible(
        job, rough.states.subset(keep), rough.mode, rough.probability[keep]
    )
    if (
        guess is None or chain.states.distance(guess, rough.states, rough.probability) > half / 1000
    ):  # cut off
        return None
    stage = job.solve(chain, classes, half, guess)
    return stage if margin * stage.boundary_error <= half else None


def _solver_tol(goal: float, half: float) -> float:
    """Enough to see a tail of the size that the round aims at."""
    return half if goal <= half else max(goal / 30, half)


def _next_goal(error: float, half: float) -> float:
    """Profiles extrapolate well to about twice the depth, so the error is squared each round."""
    goal = min(min(error, 1.0) ** 2, _ROUGH)
    return _AIM * half if goal < 100 * half else max(goal, math.sqrt(half) / 10)


def _top(stage: Stage) -> float:
    """The depth of the likeliest state."""
    return -math.log(stage.levels[0].peak.max())


def _limit(stage: Stage, error: float, goal: float) -> float:
    """The depth at which the error should be `goal`.

    The error is in proportion to the probability at the boundary times the number of states, which
    grows like the depth to the power of the dimension.
    """
    top = _top(stage)
    boundary = max(boundary_depth(stage), top + 1)
    limit = boundary + math.log(max(error, 1e-100) / goal)
    dimension = sum(len(level.marginal) > 2 for level in stage.levels)
    return limit + 0.7 * dimension * math.log(max((limit - top) / (boundary - top), 1))


def _affordable(
    job: Job, stage: Stage, limit: float, monitor: DivergenceMonitor
) -> tuple[StateSet, Floats, float]:
    """The next set, taking a shorter step if the whole one passes the limit on states."""
    boundary = boundary_depth(stage)
    for share in (1.0, 0.7, 0.4):
        shorter = boundary + share * (limit - boundary)
        try:
            states, guess = next_set(job, stage, shorter)
        except TooManyStatesError:
            continue
        if share == 1 or states.size > 1.1 * stage.states.size:
            return states, guess, shorter
    raise monitor.failure()


def _irreducible(
    job: Job, states: StateSet, anchor: State, guess: Floats | None
) -> tuple[TruncatedChain, Classified, Floats | None]:
    """The chain on the largest closed class that the anchor leads to.

    The model has only one, but a set can have islands, left from an earlier round.
    """
    chain = job.assemble(states, anchor)
    classes, comm = job.classify(chain), job.comm
    if comm.min(int((classes.label != TRANSIENT).all())) and classes.count() == 1:
        return chain, classes, guess
    reached = reach(chain.rates, states.number_of(anchor)) & (classes.label != TRANSIENT)
    roots, sizes = np.unique(classes.label[reached], return_counts=True)
    roots, position = np.unique(comm.concatenate(roots), return_inverse=True)
    keep = classes.label == roots[np.argmax(np.bincount(position, comm.concatenate(sizes)))]
    chain = chain.restrict(keep)
    return chain, job.classify(chain), None if guess is None else guess[keep]
