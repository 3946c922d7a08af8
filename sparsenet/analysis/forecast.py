"""What a solve would need, without doing it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.memory import available_bytes
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.results.forecast import Forecast
from sparsenet.theory.overload import check_stable
from sparsenet.theory.tail_estimate import TailEstimate
from sparsenet.truncation import stationary
from sparsenet.truncation.region import box_states, capped
from sparsenet.truncation.report import Target
from sparsenet.truncation.stage import Job, bytes_per_state, transitions_per_state

_TRIAL = 150_000  # states, up to which a model is really solved
_PROGRAM_BYTES = 250e6


def of_size(
    comm: Comm, states: int, density: float, basis: str, each: float | None = None
) -> Forecast:
    """With so many bytes for `each` state, or by default those of a stored matrix. Collective."""
    share, free = -(-states // comm.size), available_bytes(comm)
    needed = int(share * (each or bytes_per_state(density)) + _PROGRAM_BYTES)
    return Forecast(
        states, round(states * density), comm.size, share, needed, free, needed <= free, basis, comm
    )


def of_model(job: Job, fixed: Mapping[int, int], target: Target) -> Forecast:
    """Collective."""
    states, basis = _states(job, fixed, target)
    each = job.stencil_bytes if job.is_lean_box(fixed) else None
    return of_size(job.comm, states, transitions_per_state(job.model), basis, each)


def _states(job: Job, fixed: Mapping[int, int], target: Target) -> tuple[int, str]:
    tol = target.tol
    ceiling = capped(job, fixed).ceiling
    caps = ceiling.tolist()
    if UNLIMITED not in caps:
        with suppress(TooManyStatesError):
            trial = replace(job, most=min(job.most, _TRIAL * (30 if job.model.has_formulas else 1)))
            return box_states(trial, ceiling).size, "counted"
        volume = math.prod(cap + 1 for cap in caps) * job.model.environment.size
        return volume, "the whole box, which may hold states out of reach"
    trial = replace(job, most=min(job.most, _TRIAL))
    if not fixed:
        check_stable(job.model, job.start, job.structure)
    with suppress(TooManyStatesError):
        if (report := stationary.solve(trial, target, fixed)).excess <= 1:
            return report.stage.states.size, "counted"
    rounds = [(size, -math.log(error)) for size, error in trial.rounds if 0 < error < 0.05]
    if not rounds and not fixed and job.tail_estimate and job.tail_estimate.centre:
        return _by_moments(job, job.tail_estimate, tol), "from the exact means and variances"
    if not rounds:
        return trial.most, "a lower limit: no small truncation holds the bulk"
    # A set's width grows in proportion to the digits that it gains.
    (first, shallow), (last, deep) = ([(0, 0.0), *rounds])[-2:]
    root = 1 / caps.count(UNLIMITED)
    slope = (last**root - first**root) / max(deep - shallow, 0.5)
    width = last**root + max(slope, 0) * (-math.log(tol / 6) - deep)
    return int(width ** (1 / root)), "extrapolated from small truncations"


def _by_moments(job: Job, tail_estimate: TailEstimate, tol: float) -> int:
    """An ellipsoid that reaches as far as a Poisson law's tails would."""
    z, dimension = math.sqrt(2 * math.log(10 / tol)), len(tail_estimate.means)
    reach = z * np.sqrt(tail_estimate.variances)
    widths = 1 + reach + z * z / 6 + np.minimum(tail_estimate.means, reach)
    share = (math.pi / 4) ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    return int(job.model.environment.size * share * widths.prod())
