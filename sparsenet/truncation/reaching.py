"""First passage in a model: a box grows until the chain is unlikely to leave it first."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparsenet.core.compiled import Ints, Mask
from sparsenet.core.errors import TooManyStatesError, UnstableError
from sparsenet.core.options import option
from sparsenet.generators.expressions import Expression
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.generators.variants import projected
from sparsenet.solvers.functionals.hitting import Hitting, hitting
from sparsenet.theory.overload import check_stable
from sparsenet.truncation import boxes, probes
from sparsenet.truncation.stage import Job

_SEARCHED = 4_000_000  # states, in which a target that has not been seen is looked for


def reaching(
    job: Job, goal: Expression, fixed: Mapping[int, int], tol: float
) -> tuple[Hitting, bool, float, int, list[str]]:
    """The passage; whether it is sure; its relative truncation error; the states; and notes.

    The `fixed` caps are taken as capacities. Collective.
    """
    ceiling = boxes.ceilings(job, fixed)
    watched = (j for name in goal.names for j in job.model.positions.get(name, ()))
    model = replace(projected(job.model, watched), capacities=boxes.as_capacities(job.model, fixed))
    job = replace(job, model=model)
    caps, last = np.minimum(ceiling, boxes.first_caps(job)), None
    caps[list(fixed)] = ceiling[list(fixed)]
    while True:
        chain = _absorbing(job, caps, last)
        found, size = _solve(job, chain, goal, tol), chain.states.size
        lost = job.comm.sum(found.times[chain.boundary] @ chain.outflow)[:-1]
        if not lost.any():
            return found, found.is_certain, 0.0, size, []
        change = _change(found, last)
        if found.escape <= tol * found.probability / 4:
            # An escaped path is no shorter than the rest, and may be far longer.
            error = min(change, 1e3 * found.escape / found.probability)
            if error <= tol / 2:
                return (
                    found,
                    found.is_certain,
                    max(error, found.escape / found.probability),
                    size,
                    [],
                )
        elif change <= tol / 2 and _is_gone(job, chain, found, goal, lost > 0):
            note = "the model is unstable, and the paths that left every truncation count as lost"
            return found, False, change, size, [note]
        if not found.probability and size > _SEARCHED and not job.is_limit_chosen:
            raise TooManyStatesError(
                f"the target is not within reach in the first {size:,} states, or too rare for "
                f"a double; check it, or go on with {option('max_states')}"
            )
        growth = boxes.growth(int((grows := lost > 1e-3 * lost.max()).sum()))
        wanted = np.maximum(np.ceil(growth * caps).astype(np.int64), chain.farthest)
        caps, last = np.where(grows, np.minimum(wanted, ceiling), caps), found


def _absorbing(job: Job, caps: Ints, last: Hitting | None) -> TruncatedChain:
    try:
        return assemble(job.model, boxes.box_states(job, caps, drops=False), None, absorbing=True)
    except TooManyStatesError:
        known = f"; its probability is at least {last.probability:.3g}" if last else ""
        raise TooManyStatesError(
            f"the passage needs more than {job.limit}{known}. Use {option('max_queue')} for a "
            "finite box"
        ) from None


def _holds(model: Model, goal: Expression, lengths: Ints, environment: Ints) -> Mask:
    values = goal(model.variables(goal.names, lengths, environment))
    return np.broadcast_to(np.nan_to_num(values) != 0, len(lengths))


def _solve(job: Job, chain: TruncatedChain, goal: Expression, tol: float) -> Hitting:
    target = np.zeros(chain.matrix.owned, bool)
    for part, lengths, environment in chain.states.chunks():
        target[part] = _holds(job.model, goal, lengths, environment)
    start = 1.0 * (chain.rates.numbers == chain.states.number_of(job.start))
    return hitting(chain.rates, target, start, tol / 4, job.method, chain.escape())


def _change(found: Hitting, last: Hitting | None) -> float:
    if last is None or not last.probability:
        return math.inf
    times = abs(found.given_hit - last.given_hit) / (found.given_hit or 1.0)
    return max(abs(1 - last.probability / found.probability), times)


def _is_gone(
    job: Job, chain: TruncatedChain, found: Hitting, goal: Expression, is_open: Mask
) -> bool:
    """Whether the paths that escape run off for good, and meet no target on their way."""
    boundary, environment = probes.sample(chain.states, found.times * chain.escape())
    is_met = False
    for j in np.flatnonzero(is_open):
        far = np.tile(boundary[len(boundary) // 2], (1 << 20, 1))
        far[:, j] += np.arange(len(far))
        if _holds(job.model, goal, far, np.full(len(far), environment[len(boundary) // 2])).any():
            return False
        # Nor may the target be one that other variables reach, however far this one has run.
        for _, lengths, states in chain.states.chunks():
            lengths = np.where(np.arange(lengths.shape[1]) == j, far[-1, j], lengths)
            is_met |= bool(_holds(job.model, goal, lengths, states).any())
    if job.comm.max(int(is_met)):
        return False
    if job.model.has_formulas:
        return any(
            probes.runs_off(job.model, boundary, j) for j in np.flatnonzero(is_open).tolist()
        )
    try:
        check_stable(job.model, job.start, job.structure)
    except UnstableError:
        return True
    return False
