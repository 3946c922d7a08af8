"""Truncation to a box: the user's own, or one that grows where the start is never forgotten."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparsenet.core.compiled import Ints
from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.generators.explore import explore_box
from sparsenet.generators.lattice import Lattice, StateSet
from sparsenet.generators.model import Model
from sparsenet.generators.moves import UNLIMITED
from sparsenet.truncation import shaped
from sparsenet.truncation.leak import SAFETY, calibration
from sparsenet.truncation.shape import irregular_lengths
from sparsenet.truncation.stage import Job, Stage
from sparsenet.truncation.watch import Watch

_SMALL = 100_000  # states; beside a box this small, the untruncated model is solved as well
_COARSE = 1e-3  # the leak of the smaller box that calibrates a large one


def untruncated(job: Job, tol: float) -> tuple[Stage, float]:
    """A stage within `tol` of the model itself, and its truncation error. Collective."""
    return shaped.grow(job, tol) if job.structure.forgets_start else grow_box(job, {}, tol)


def ceilings(model: Model, fixed: Mapping[int, int]) -> Ints:
    """The lesser of each queue's fixed cap and its capacity."""
    limits = (fixed, model.capacities)
    return np.array([min(c.get(j, UNLIMITED) for c in limits) for j in range(len(model.queues))])


def box_states(job: Job, caps: Ints) -> StateSet:
    lattice = Lattice(tuple(caps.tolist()), job.model.environment.size)
    with job.timing("build"):
        return explore_box(job.model, job.comm, lattice, job.start, job.most)


def grow_box(job: Job, fixed: Mapping[int, int], tol: float) -> tuple[Stage, float]:
    """Double the caps that are not `fixed` until that changes less than tol / 2.

    Also returns the error that those caps leave. Unlike the leak, the change sees customers
    dropped on the way to a closed class. Collective.
    """
    model, watch, last = job.model, Watch(job, tol), None
    like = job.warmth.stage_for(job) if job.warmth and fixed else None
    queues = range(len(model.queues))
    ceiling = ceilings(model, fixed)
    least = np.array(irregular_lengths(model)) + sum(job.start.lengths) + 4
    caps = np.array([ceiling[j] if j in fixed else min(ceiling[j], least[j]) for j in queues])
    while True:
        try:
            states = box_states(job, caps)
        except TooManyStatesError:
            if last is None and fixed:
                raise TooManyStatesError(
                    f"the box has more than {job.limit}; use a smaller --max-queue"
                ) from None
            raise watch.failure() from None
        stage = _solve(job, states, tol / 2 if (caps < ceiling).any() else tol, last or like)
        free = (caps < ceiling) & (stage.chain.farthest > caps)
        if not free.any():
            return stage, 0.0
        error = (stage.distance(last) if last else 1.0) + SAFETY * stage.leaks[:-1][free].sum()
        if error <= tol / 2:
            return stage, float(error)
        watch.add(stage, error, ignoring=fixed)
        # Leave alone the caps that cost far less than the worst, once the start is forgotten.
        if job.structure.forgets_start and stage.leaks[:-1][free].max() > tol / 2:
            free &= stage.leaks[:-1] > 1e-3 * stage.leaks[:-1][free].max()
        caps, last = np.where(free, np.minimum(2 * caps, ceiling), caps), stage


def box_error(job: Job, box: Stage, tol: float) -> float:
    """The estimated total variation from a box to the untruncated model. Collective.

    Raises UnstableError if the model turns out to have no stationary distribution.
    """
    if not job.comm.sum(len(box.chain.leaking)):
        return 0.0
    is_small, leak = box.states.size <= _SMALL, box.leak
    if not job.structure.forgets_start or leak > _COARSE or (is_small and leak > 1e-11):
        budget = min(job.most, max(2 * box.states.size, 3 * _SMALL))
        aim = min(max(leak / 30, 1e-12), _COARSE) if job.structure.forgets_start else tol
        try:
            reference, error = untruncated(
                replace(job, most=budget, method="auto", warmth=None), aim
            )
            return min(reference.distance(box) + error, 1.0)
        except (TooManyStatesError, ConvergenceError):
            if not job.structure.forgets_start:
                return 1.0
    margin = 10 * _stiffness(job)
    if not is_small and margin * leak < tol:
        return margin * leak
    return min(SAFETY * (_calibrate(job, box) or margin) * leak, 1.0)


def _solve(job: Job, states: StateSet, tol: float, like: Stage | None) -> Stage:
    chain, guess = job.assemble(states), None
    if like is not None and (np.array(states.lattice.caps) <= like.states.lattice.caps).all():
        guess = states.carry(like.states, like.probability)[0]
    return job.solve(chain, job.classify(chain), tol, guess)


def _calibrate(job: Job, box: Stage) -> float | None:
    """Compare with a smaller box, in which each queue has its present share of the leak."""
    caps = np.array(box.states.lattice.caps)
    if box.leak == 0 or box.leak > 0.1:
        return None
    for j, level in enumerate(box.levels):
        above = np.cumsum(level.marginal[::-1])[::-1]
        share = max(box.leaks[j] / box.leak, 1e-2) * max(_COARSE, 5 * box.leak)
        caps[j] = min(max(int((above > share).sum()), job.start.lengths[j], 1), caps[j])
    job = replace(job, method="auto")
    smaller = _solve(job, box_states(job, caps), _COARSE / 100, box)
    noise = box.solution.error + smaller.solution.error
    return calibration(box.distance(smaller), noise, smaller.leak, box.leak)


def _stiffness(job: Job) -> float:
    """How much longer a dropped customer can be missed than its queue's excursions last."""
    rates = [e.rate * (e.load.slope or max(e.load.table)) for e in job.model.events if e.load]
    rates = [rate for rate in rates if rate > 0]
    return max(rates) / min(rates) if rates else 1.0
