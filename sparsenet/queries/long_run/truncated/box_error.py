"""How far a box that the user fixed is from the model itself."""

import math
from dataclasses import dataclass, replace

from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.core.tolerance import Tolerance
from sparsenet.queries.long_run.truncated import final_solve, query
from sparsenet.queries.long_run.truncated.estimator import ErrorEstimator
from sparsenet.queries.long_run.truncated.stage_errors import StageErrors
from sparsenet.truncation.space import StateSpace

_SMALL = 100_000  # states; beside a box this small, the untruncated model is solved as well
_COARSE = 1e-3  # an error that is too large to be estimated from the exits alone


@dataclass(frozen=True, eq=False)
class Comparison:
    """`box` has the model's exits counted. `reference` is nearer the model, and so far `apart`."""

    box: StageErrors
    truncation: float
    reference: StageErrors | None = None
    apart: float = math.inf


def compared(space: StateSpace, box: StageErrors, tolerance: Tolerance) -> Comparison:
    """Raises UnstableError if the model turns out to have no stationary law. Collective."""
    stage = box.stage
    space = replace(space.with_run(checkpoint=None), caps={})
    estimator = ErrorEstimator(space, tolerance)
    own = estimator.errors_of(stage)
    if stage.chain.is_closed:
        return Comparison(own, 0.0)
    own = final_solve.proved(estimator, own)
    is_unknown = not (
        own.is_truncation_proved or (space.structure.forgets_start and not space.model.has_formulas)
    )
    if not (
        is_unknown
        or own.truncation > _COARSE
        or (stage.states.size <= _SMALL and own.truncation > tolerance.tol)
    ):
        return Comparison(own, own.truncation)
    budget = int(
        min(space.run.most_states, space.run.most_stored, max(2 * stage.states.size, 3 * _SMALL))
    )
    tol = tolerance.tol if is_unknown else min(max(own.truncation / 300, tolerance.tol), _COARSE)
    try:
        aim = Tolerance(tol, None, None if tolerance.prove else tolerance.prove)
        reference = query.solve(space.with_run(most_states=budget, method="auto"), aim)
    except (TooManyStatesError, ConvergenceError):
        is_lost = not space.structure.forgets_start or (is_unknown and own.truncation > _COARSE)
        return Comparison(own, 1.0 if is_lost else own.truncation)
    apart = reference.stage.distance(own.stage)
    return Comparison(
        own,
        min(apart + reference.truncation + reference.stage.solution.error, 1.0),
        reference,
        apart,
    )
