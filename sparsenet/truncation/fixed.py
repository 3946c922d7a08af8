"""How far a box that the user fixed is from the model itself."""

import math
from dataclasses import dataclass, replace

from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.truncation import finishing, stationary
from sparsenet.truncation.assessment import Assessor
from sparsenet.truncation.report import Report, Target
from sparsenet.truncation.stage import Job

_SMALL = 100_000  # states; beside a box this small, the untruncated model is solved as well
_COARSE = 1e-3  # an error that is too large to be estimated from the exits alone


@dataclass(frozen=True, eq=False)
class Comparison:
    """`box` has the model's exits counted. `reference` is nearer the model, and so far `apart`."""

    box: Report
    truncation: float
    reference: Report | None = None
    apart: float = math.inf


def compared(job: Job, box: Report, target: Target) -> Comparison:
    """Raises UnstableError if the model turns out to have no stationary law. Collective."""
    stage, job = box.stage, replace(job, checkpoint=None, warm_start=None, rounds=[])
    assessor = Assessor(job, target, {})
    own = assessor.report(stage)
    if stage.chain.is_closed:
        return Comparison(own, 0.0)
    own = finishing.proved(assessor, own)
    is_unknown = not (
        own.is_truncation_proved or (job.structure.forgets_start and not job.model.has_formulas)
    )
    if not (
        is_unknown
        or own.truncation > _COARSE
        or (stage.states.size <= _SMALL and own.truncation > target.tol)
    ):
        return Comparison(own, own.truncation)
    budget = int(min(job.most, job.most_stored, max(2 * stage.states.size, 3 * _SMALL)))
    tol = target.tol if is_unknown else min(max(own.truncation / 300, target.tol), _COARSE)
    try:
        aim = Target(tol, None, None if target.prove else target.prove)
        reference = stationary.solve(replace(job, most=budget, method="auto"), aim, {})
    except (TooManyStatesError, ConvergenceError):
        is_lost = not job.structure.forgets_start or (is_unknown and own.truncation > _COARSE)
        return Comparison(own, 1.0 if is_lost else own.truncation)
    apart = reference.stage.distance(own.stage)
    return Comparison(
        own,
        min(apart + reference.truncation + reference.stage.solution.error, 1.0),
        reference,
        apart,
    )
