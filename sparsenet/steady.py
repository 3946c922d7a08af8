"""The stationary distribution of a model, and its generator."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsenet import options, running, summary
from sparsenet.core import progress
from sparsenet.core.compiled import Ints
from sparsenet.core.errors import (
    InputError,
    TooManyStatesError,
    UnstableError,
)
from sparsenet.generators.model import Model
from sparsenet.generators.moves import UNLIMITED
from sparsenet.generators.structure import analyse
from sparsenet.options import MaxQueue, Start
from sparsenet.results import Accuracy, Stationary
from sparsenet.solvers import engine as engines
from sparsenet.solvers.long_run import residual
from sparsenet.solvers.methods import METHODS
from sparsenet.theory.overload import check_stable
from sparsenet.truncation import boxes
from sparsenet.truncation.stage import Job, Stage, states_that_fit
from sparsenet.truncation.untruncated import box_error, untruncated
from sparsenet.truncation.watch import POWER_LAW_STATES


@dataclass(frozen=True, eq=False)
class Generator:
    """A model's generator on a box. Under MPI, each field holds this rank's rows.

    `matrix` is a SciPy CSR array or a PETSc Mat; its row is the state that is left.
    """

    matrix: Any
    queue_lengths: Ints
    environment_index: Ints


def generator(
    model: Model,
    max_queue: MaxQueue = None,
    *,
    max_states: int | None = None,
    start: Start = None,
    engine: str = "auto",
) -> Generator:
    """The generator on the states that can be reached within `max_queue`."""
    with running.working_on(model, None):
        job = prepare(model, start, max_states, "auto", engine)
        fixed = options.caps(model, max_queue, job.start)
        caps = boxes.ceilings(job, fixed)
        if uncapped := [q for q, cap in zip(model.queues, caps, strict=True) if cap == UNLIMITED]:
            raise InputError(f"max_queue: queue {uncapped[0]!r} has no cap; give it one")
        states = boxes.box_states(job, caps)
        matrix = engines.generator(job.assemble(states).rates)
        return Generator(matrix, *states.lattice.decode(states.keys))


def prepare(model: Model, start: Start, max_states: int | None, method: str, engine: str) -> Job:
    """Check the options that every solve of a model takes. Collective."""
    method, state = options.choice("method", method, METHODS), options.start_state(model, start)
    comm = running.ranks_for(engine)
    most = states_that_fit(model, comm)
    limit = f"the {most:,} states that fit in memory"
    if max_states is not None:
        most = options.whole(max_states, "--max-states", least=1, most=2**62)
        limit = f"the {most:,} states of --max-states"
    if model.environment.size > max(most, 2**16):
        raise TooManyStatesError(
            f"the environment alone has {model.environment.size:,} states, over {limit}"
        )
    return Job(
        model, state, analyse(model, state), comm, method, most, limit, max_states is not None
    )


def solve(job: Job, tol: float, fixed: Mapping[int, int]) -> Stationary:
    """Solve the box with the `fixed` caps, or with none the untruncated model. Collective."""
    return solve_stage(job, tol, fixed)[1]


def solve_stage(job: Job, tol: float, fixed: Mapping[int, int]) -> tuple[Stage, Stationary]:
    """`solve`, with the chain that was solved."""
    started, notes = time.perf_counter(), []
    error: float | None
    if fixed:
        stage, _ = boxes.grow_box(job, fixed, tol)
        _save(job, stage)
        if job.warmth:
            job.warmth.stage, job.warmth.structure = stage, job.structure
        try:
            check_stable(job.model, job.start, job.structure)
            error = box_error(replace(job, checkpoint=None), stage, tol)
        except UnstableError as unstable:
            error = None
            notes.append(f"{str(unstable).partition('. ')[0]}. The figures are this box's alone")
    else:
        check_stable(job.model, job.start, job.structure)
        _check_tail(job, tol)
        stage, error = untruncated(job, tol)
        _save(job, stage)
    notes += [_tail_note(job)] if job.model.multiplies and error else []
    result = _result(job, stage, Accuracy(stage.solution.error, error), fixed, started)
    return stage, replace(result, warnings=running.warn(job.comm, notes))


def _save(job: Job, stage: Stage) -> None:
    if keeper := job.keeper(stage.states):
        keeper.save(stage.probability)


def _diverging(job: Job, moment: str) -> list[str]:
    """The groups whose "means" or "variances" are proved to be infinite."""
    if not (job.model.multiplies and job.outlook):
        return []
    is_infinite = np.isinf(getattr(job.outlook, moment))
    return [name for name, js in job.model.groups.items() if is_infinite[list(js)].any()]


def _check_tail(job: Job, tol: float) -> None:
    """With an infinite mean the tail falls about as 1 / n at best: it needs 1 / tol states."""
    names = _diverging(job, "means")
    if names and tol * (job.most if job.is_limit_chosen else POWER_LAW_STATES) < 1:
        raise TooManyStatesError(
            f"the mean of queue {names[0]!r} is infinite: it has a power-law tail that no "
            "truncation captures, or no stationary distribution at all. See stability and "
            "moments, or use --max-queue for a finite box"
        )


def _tail_note(job: Job) -> str:
    for moment, word in (("means", "mean"), ("variances", "variance")):
        if names := _diverging(job, moment):
            listed = ", ".join(map(repr, names))
            return f"the model's {word} of {listed} is infinite, unlike a truncation's"
    return (
        "jumps multiply the customers, so the tail may follow a power law, and the truncation's "
        "means and variances may be too small; moments gives exact ones"
    )


def _result(
    job: Job, stage: Stage, accuracy: Accuracy, fixed: Mapping[int, int], started: float
) -> Stationary:
    progress.report("summing up")
    comm, states = job.comm, stage.states
    caps = {j: states.lattice.caps[j] for j in fixed}
    # A box's figures are its own.
    figures = summary.describe(
        job.model, states, stage.probability, accuracy.solver if fixed else accuracy.total, caps
    )
    for moment, key in (("means", "mean"), ("variances", "variance")) if not fixed else ():
        for name in _diverging(job, moment):
            figures["queues"][name] = replace(figures["queues"][name], **{key: math.inf})
            figures["covariance"][(list(job.model.groups).index(name),) * 2] = math.inf
    seconds = {**job.seconds, "total": time.perf_counter() - started}
    return Stationary(
        **figures,
        accuracy=accuracy,
        transitions=comm.sum(len(stage.chain.matrix.values)),
        engine=comm.engine,
        ranks=comm.size,
        method=stage.solution.method,
        attempts=stage.solution.attempts,
        residual=residual(stage.balance, stage.probability),
        warnings=(),
        seconds={name: comm.max(value) for name, value in seconds.items()},
    )
