"""How far a box that the user fixed is from the model itself."""

import math
from dataclasses import dataclass, replace

from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.core.tolerance import Tolerance
from sparsenet.queries.long_run.truncated import final_solve, query
from sparsenet.queries.long_run.truncated.estimator import ErrorEstimator
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.long_run.truncated.stage_errors import StageErrors
from sparsenet.truncation import constants as const
from sparsenet.truncation.space import StateSpace


@dataclass(frozen=True, eq=False)
class Comparison:
    """A box's distance from the model, which is estimated as `truncation`.

    box:       its errors, with the exits past the caps counted.
    reference: a solve that is nearer to the model, and so far `apart` from the box.
    """

    box: StageErrors
    truncation: float
    reference: StageErrors | None = None
    apart: float = math.inf


def compare_with_model(space: StateSpace, stage: Stage, tolerance: Tolerance) -> Comparison:
    """Estimate a box's error from its exits; and where that is in doubt, solve the model too.

    Raises UnstableError if the model turns out to have no stationary law. Collective.
    """
    space = replace(space.with_run(checkpoint=None), caps={})
    estimator = ErrorEstimator(space, tolerance)
    box = estimator.errors_of(stage)
    if stage.chain.is_closed:
        return Comparison(box, 0.0)
    box = final_solve.tighten_bound(estimator, box)
    forgets_start = space.structure.forgets_start
    may_hide = not box.is_truncation_proved and (space.model.has_formulas or not forgets_start)
    is_coarse = box.truncation > const.COARSE_BOX
    is_cheap = stage.states.size <= const.MODEST_STATES and box.truncation > tolerance.tol
    if not (may_hide or is_coarse or is_cheap):
        return Comparison(box, box.truncation)
    most = min(space.run.most_stored, max(2 * stage.states.size, const.REFERENCE_STATES))
    tol = min(max(const.REFERENCE_SHARE * box.truncation, tolerance.tol), const.COARSE_BOX)
    prove = False if tolerance.prove is False else None
    aim = Tolerance(tolerance.tol if may_hide else tol, prove=prove)
    try:
        reference = query.solve(space.limited_to(most).with_run(method="auto"), aim)
    except (TooManyStatesError, ConvergenceError):
        is_unknown = not forgets_start or (may_hide and is_coarse)
        return Comparison(box, 1.0 if is_unknown else box.truncation)
    apart = reference.stage.distance(box.stage)
    total = apart + reference.truncation + reference.stage.solution.error
    return Comparison(box, min(total, 1.0), reference, apart)
