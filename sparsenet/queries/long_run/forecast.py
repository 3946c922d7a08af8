"""What a solve would need, without doing it."""

import math
from contextlib import suppress

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.parallel.memory import available_bytes
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.long_run.truncated import query
from sparsenet.results.forecast import Forecast
from sparsenet.sources.base import ChainSource
from sparsenet.sources.model import ModelSource
from sparsenet.theory.overload import check_stable
from sparsenet.theory.tail_estimate import TailEstimate
from sparsenet.truncation import constants as const
from sparsenet.truncation.region import box_states
from sparsenet.truncation.space import StateSpace, bytes_per_state, transitions_per_state


def of_source(source: ChainSource, tolerance: Tolerance) -> Forecast:
    """The states and the memory that its long-run law would take. Collective."""
    comm = source.comm
    if isinstance(source, ModelSource):
        space = source.space.for_box()
        states, basis = _states(space, tolerance)
        density = transitions_per_state(space.model)
        each = space.stencil_bytes if space.is_lean_box else bytes_per_state(density)
        return _of_size(comm, states, density, each, basis)
    matrix = source.whole("a dry run").matrix
    density = comm.sum(matrix.entries) / matrix.size
    # The user's own copy of the matrix is held too.
    return _of_size(comm, matrix.size, density, bytes_per_state(2 * density), "counted")


def _of_size(comm: Comm, states: int, density: float, each: float, basis: str) -> Forecast:
    """The forecast for so many states, with `density` transitions and `each` bytes for one."""
    share = -(-states // comm.size)
    free = available_bytes(comm)
    needed = int(share * each + const.PROGRAM_BYTES)
    return Forecast(
        states, round(states * density), comm.size, share, needed, free, needed <= free, basis, comm
    )


def _states(space: StateSpace, tolerance: Tolerance) -> tuple[int, str]:
    """The number of states, and how it was found. A small model is really solved."""
    tol = tolerance.tol
    ceiling = space.capped.ceiling
    caps = ceiling.tolist()
    if UNLIMITED not in caps:
        most = const.COUNTED_STATES if space.model.has_formulas else const.TRIAL_STATES
        with suppress(TooManyStatesError):
            return box_states(space.limited_to(most), ceiling).size, "counted"
        volume = math.prod(cap + 1 for cap in caps) * space.model.environment.size
        return volume, "the whole box, which may hold states out of reach"
    trial = space.limited_to(const.TRIAL_STATES)
    if not space.caps:
        check_stable(space.model, space.start, space.structure)
    history: query.History = []
    with suppress(TooManyStatesError):
        errors = query.solve(trial, tolerance, history=history)
        if errors.excess <= 1:
            return errors.stage.states.size, "counted"
    rounds = [(n, -math.log(error)) for n, error in history if 0 < 2 * error < const.HOLDS_BULK]
    if not rounds and not space.caps and space.tail_estimate and space.tail_estimate.centre:
        return _by_moments(space, space.tail_estimate, tol), "from the exact means and variances"
    if not rounds:
        return trial.run.most_states, "a lower limit: no small truncation holds the bulk"
    # A set's width grows in proportion to the digits that it gains.
    (first, shallow), (last, deep) = ([(0, 0.0), *rounds])[-2:]
    root = 1 / caps.count(UNLIMITED)
    slope = (last**root - first**root) / max(deep - shallow, 0.5)
    width = last**root + max(slope, 0) * (-math.log(const.FORECAST_AIM * tol) - deep)
    return int(width ** (1 / root)), "extrapolated from small truncations"


def _by_moments(space: StateSpace, tail_estimate: TailEstimate, tol: float) -> int:
    """The states of an ellipsoid that reaches as far as Poisson tails would.

    By the Cornish-Fisher expansion, their quantile lies z * deviation + z ** 2 / 6 above the mean.
    """
    z = math.sqrt(-2 * math.log(const.FORECAST_AIM * tol))
    dimension = len(tail_estimate.means)
    reach = z * np.sqrt(tail_estimate.variances)
    widths = 1 + reach + z * z / 6 + np.minimum(tail_estimate.means, reach)
    share = (math.pi / 4) ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    return int(space.model.environment.size * share * widths.prod())
