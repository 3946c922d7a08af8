"""Truncation to a box: the user's own, or one that grows where the start is never forgotten."""

from collections.abc import Mapping

import numpy as np

from sparsenet.core.compiled import Ints
from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.options import option
from sparsenet.generators.model import Model
from sparsenet.generators.states.explore import explore_box
from sparsenet.generators.states.lattice import Lattice, StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.truncation.boundary import SAFETY
from sparsenet.truncation.divergence import DivergenceMonitor
from sparsenet.truncation.shape import irregular_lengths
from sparsenet.truncation.stage import Job, Stage


def ceilings(job: Job, fixed: Mapping[int, int]) -> Ints:
    """The least of each queue's fixed cap, its capacity, and what the events conserve."""
    limits = (fixed, job.model.capacities, job.conserved)
    return np.array(
        [min(c.get(j, UNLIMITED) for c in limits) for j in range(len(job.model.queues))]
    )


def as_capacities(model: Model, fixed: Mapping[int, int]) -> dict[int, int]:
    return {**model.capacities, **{j: min(n, model.capacities.get(j, n)) for j, n in fixed.items()}}


def first_caps(job: Job) -> Ints:
    return np.array(irregular_lengths(job)) + sum(job.start.lengths) + 4


def growth(dimension: int) -> float:
    """The factor for each of so many caps that grow at once."""
    return max(1.25, min(2.0, 8 ** (1 / dimension)))


def box_states(job: Job, caps: Ints, *, drops: bool = True) -> StateSet:
    """A jump past a cap `drops` the excess, or else is not followed."""
    lattice = Lattice(tuple(caps.tolist()), job.model.environment.size)
    with job.timing("build"):
        return explore_box(job.model, job.comm, lattice, job.start, job.most, drops)


def grow_box(job: Job, fixed: Mapping[int, int], tol: float) -> tuple[Stage, float]:
    """Double the caps that are not `fixed` until that changes less than tol / 2.

    Also returns the error that those caps leave. Unlike the boundary error, the change sees
    customers dropped on the way to a closed class. Collective.
    """
    model, monitor, last = job.model, DivergenceMonitor(job, tol), None
    like = job.warm_start.stage_for(job) if job.warm_start and fixed else None
    queues = range(len(model.queues))
    ceiling = ceilings(job, fixed)
    least = (
        np.where(ceiling < UNLIMITED, ceiling, first_caps(job))
        if job.model.has_formulas
        else first_caps(job)
    )
    caps = np.array([ceiling[j] if j in fixed else min(ceiling[j], least[j]) for j in queues])
    while True:
        try:
            states = box_states(job, caps)
        except TooManyStatesError:
            if last is None and fixed:
                raise TooManyStatesError(
                    f"the box has more than {job.limit}; use a smaller {option('max_queue')}"
                ) from None
            raise monitor.failure() from None
        stage = solve_box(job, states, tol / 2 if (caps < ceiling).any() else tol, last or like)
        free = (caps < ceiling) & (stage.chain.farthest > caps)
        if not free.any():
            return stage, 0.0
        error = (stage.distance(last) if last else 1.0) + SAFETY * stage.boundary_errors[:-1][
            free
        ].sum()
        if error <= tol / 2:
            return stage, float(error)
        monitor.add(stage, error, ignoring=fixed)
        # Leave alone the caps that cost far less than the worst, once the start is forgotten.
        if job.structure.forgets_start and stage.boundary_errors[:-1][free].max() > tol / 2:
            free &= stage.boundary_errors[:-1] > 1e-3 * stage.boundary_errors[:-1][free].max()
        caps, last = np.where(free, np.minimum(2 * caps, ceiling), caps), stage


def solve_box(job: Job, states: StateSet, tol: float, like: Stage | None) -> Stage:
    chain, guess = job.assemble(states), None
    if like is not None and (np.array(states.lattice.caps) <= like.states.lattice.caps).all():
        guess = states.carry(like.states, like.probability)[0]
    return job.solve(chain, job.classify(chain), tol, guess)
