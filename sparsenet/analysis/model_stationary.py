"""The stationary distribution of a model."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.analysis import summary
from sparsenet.core import options, progress
from sparsenet.core.comm import Comm
from sparsenet.core.errors import TooManyStatesError, UnstableError
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.structure import analyse
from sparsenet.inputs import running, starts
from sparsenet.inputs.starts import Start
from sparsenet.results.base import Accuracy
from sparsenet.results.distribution import Stationary
from sparsenet.solvers.stationary.long_run import residual
from sparsenet.solvers.stationary.methods import METHODS
from sparsenet.theory.overload import check_stable
from sparsenet.truncation import boxes
from sparsenet.truncation.divergence import POWER_LAW_STATES
from sparsenet.truncation.stage import Job, Stage, states_that_fit
from sparsenet.truncation.untruncated import box_error, untruncated


def prepare(model: Model, start: Start, max_states: int | None, method: str, engine: str) -> Job:
    """Check the options that every solve of a model takes. Collective."""
    method, state = options.choice("method", method, METHODS), starts.state_of(model, start)
    comm = running.ranks_for(engine)
    most = states_that_fit(model, comm)
    limit = f"the {most:,} states that fit in memory"
    if max_states is not None:
        most = options.whole(max_states, option("max_states"), least=1, most=2**62)
        limit = f"the {most:,} states of {option('max_states')}"
    if model.environment.size > max(most, 2**16):
        raise TooManyStatesError(
            f"the environment alone has {model.environment.size:,} states, over {limit}"
        )
    return Job(
        model, state, analyse(model, state), comm, method, most, limit, max_states is not None
    )


def initial_law(model: Model, comm: Comm, start: Any) -> starts.Points:
    """The distribution at time 0, which may take a stationary solve. Collective."""

    def settled(model: Model, state: State, comm: Comm) -> Stationary:
        return solve(prepare(model, state, None, "auto", comm.engine), 1e-11, {})

    return starts.of_model(model, comm, start, settled)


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
        if job.warm_start:
            job.warm_start.stage, job.warm_start.structure = stage, job.structure
        try:
            check_stable(job.model, job.start, job.structure)
            error = box_error(replace(job, checkpoint=None), stage, tol)
        except UnstableError as unstable:
            error = None
            notes.append(f"{str(unstable).partition('. ')[0]}. The statistics are this box's alone")
    else:
        check_stable(job.model, job.start, job.structure)
        _check_tail(job, tol)
        stage, error = untruncated(job, tol)
        _save(job, stage)
    notes += [_tail_note(job)] if job.model.multiplies and error else []
    result = _result(job, stage, Accuracy(stage.solution.error, error), fixed, started)
    return stage, replace(result, warnings=warn(job.comm, notes))


def _save(job: Job, stage: Stage) -> None:
    if checkpointer := job.checkpointer(stage.states):
        checkpointer.save(stage.probability)


def _diverging(job: Job, moment: str) -> list[str]:
    """The groups whose "means" or "variances" are proved to be infinite."""
    if not (job.model.multiplies and job.tail_estimate):
        return []
    is_infinite = np.isinf(getattr(job.tail_estimate, moment))
    return [name for name, js in job.model.groups.items() if is_infinite[list(js)].any()]


def _check_tail(job: Job, tol: float) -> None:
    """With an infinite mean the tail falls about as 1 / n at best: it needs 1 / tol states."""
    names = _diverging(job, "means")
    if names and tol * (job.most if job.is_limit_chosen else POWER_LAW_STATES) < 1:
        raise TooManyStatesError(
            f"the mean of queue {names[0]!r} is infinite: it has a power-law tail that no "
            "truncation captures, or no stationary distribution at all. See stability and "
            f"moments, or use {option('max_queue')} for a finite box"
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
    # A box's statistics are its own.
    statistics = summary.describe(
        job.model, states, stage.probability, accuracy.solver if fixed else accuracy.total, caps
    )
    for moment, key in (("means", "mean"), ("variances", "variance")) if not fixed else ():
        for name in _diverging(job, moment):
            statistics["queues"][name] = replace(statistics["queues"][name], **{key: math.inf})
            statistics["covariance"][(list(job.model.groups).index(name),) * 2] = math.inf
    seconds = {**job.seconds, "total": time.perf_counter() - started}
    return Stationary(
        **statistics,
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
