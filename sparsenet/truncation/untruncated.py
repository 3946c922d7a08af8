"""The model itself, to a tolerance; and how far a box is from it."""

from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.truncation import searching, shaped
from sparsenet.truncation.boundary import SAFETY, calibration
from sparsenet.truncation.boxes import box_states, grow_box, solve_box
from sparsenet.truncation.stage import Job, Stage

_SMALL = 100_000  # states; beside a box this small, the untruncated model is solved as well
_COARSE = 1e-3  # the boundary error of the smaller box that calibrates a large one


def untruncated(job: Job, tol: float) -> tuple[Stage, float]:
    """A stage within `tol` of the model itself, and its truncation error. Collective."""
    if job.model.has_formulas:
        return searching.grow(job, tol)
    return shaped.grow(job, tol) if job.structure.forgets_start else grow_box(job, {}, tol)


def box_error(job: Job, box: Stage, tol: float) -> float:
    """The estimated total variation from a box to the untruncated model. Collective.

    Raises UnstableError if the model turns out to have no stationary distribution.
    """
    if not job.comm.sum(len(box.chain.boundary)):
        return 0.0
    is_small, estimate = box.states.size <= _SMALL, box.boundary_error
    is_unknown = not job.structure.forgets_start or job.model.has_formulas
    if is_unknown or estimate > _COARSE or (is_small and estimate > 1e-11):
        budget = min(job.most, max(2 * box.states.size, 3 * _SMALL))
        aim = min(max(estimate / 30, 1e-12), _COARSE) if job.structure.forgets_start else tol
        try:
            reference, error = untruncated(
                replace(job, most=budget, method="auto", warm_start=None), aim
            )
            return min(reference.distance(box) + error, 1.0)
        except (TooManyStatesError, ConvergenceError):
            if not job.structure.forgets_start or (is_unknown and estimate > _COARSE):
                return 1.0
    margin = 10 * _stiffness(job)
    if not is_small and margin * estimate < tol:
        return margin * estimate
    return min(SAFETY * (_calibrate(job, box) or margin) * estimate, 1.0)


def _calibrate(job: Job, box: Stage) -> float | None:
    """Compare with a smaller box, in which each queue has its present share of the error."""
    caps = np.array(box.states.lattice.caps)
    if box.boundary_error == 0 or box.boundary_error > 0.1:
        return None
    for j, level in enumerate(box.levels):
        above = np.cumsum(level.marginal[::-1])[::-1]
        share = max(box.boundary_errors[j] / box.boundary_error, 1e-2) * max(
            _COARSE, 5 * box.boundary_error
        )
        caps[j] = min(max(int((above > share).sum()), job.start.lengths[j], 1), caps[j])
    job = replace(job, method="auto")
    smaller = solve_box(job, box_states(job, caps), _COARSE / 100, box)
    noise = box.solution.error + smaller.solution.error
    return calibration(box.distance(smaller), noise, smaller.boundary_error, box.boundary_error)


def _stiffness(job: Job) -> float:
    """How much longer a dropped customer can be missed than its queue's excursions last."""
    rates = [e.rate * (e.load.slope or max(e.load.table)) for e in job.model.events if e.load]
    rates = [rate for rate in rates if rate > 0]
    return max(rates) / min(rates) if rates else 1.0
