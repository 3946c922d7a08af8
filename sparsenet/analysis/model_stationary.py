"""The stationary distribution of a model."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.analysis import model_errors, performance, summary
from sparsenet.analysis.model_errors import Verdict
from sparsenet.core import options, progress
from sparsenet.core.comm import Comm
from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.initial import initial_states
from sparsenet.generators.states.structure import analyse
from sparsenet.inputs import running, starts
from sparsenet.inputs.starts import Start
from sparsenet.results.distribution import Stationary
from sparsenet.solvers.stationary.long_run import residual
from sparsenet.solvers.stationary.methods import METHODS
from sparsenet.theory.overload import check_stable
from sparsenet.truncation import refusals, stationary
from sparsenet.truncation.report import Target
from sparsenet.truncation.stage import Job, Stage, is_whole, states_that_fit

_POWER_LAW_STATES = 200_000  # to which an infinite mean is followed, unless the user sets a limit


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
    flags = (max_states is not None, bool(model.initial) and start is None, is_whole(model))
    return Job(model, state, analyse(model, state), comm, method, most, limit, *flags)


def initial_law(model: Model, comm: Comm, start: Any) -> starts.Points:
    """The distribution at time 0, which may take a stationary solve. Collective."""

    def settled(model: Model, state: State, comm: Comm) -> Stationary:
        return solve(
            prepare(model, state, None, "auto", comm.engine), Target(1e-11, prove=False), {}
        )

    if model.initial and start is None:
        parts = initial_states(model, comm, states_that_fit(model, comm))
        lengths = np.vstack([np.zeros((0, len(model.queues)), np.int64), *parts])
        chances = np.full(len(lengths), 1 / comm.sum(len(lengths)))
        return lengths, np.zeros(len(lengths), np.int64), chances
    return starts.of_model(model, comm, start, settled)


def solve(job: Job, target: Target, fixed: Mapping[int, int]) -> Stationary:
    """Solve the box with the `fixed` caps, or with none the untruncated model. Collective."""
    return solve_stage(job, target, fixed)[1]


def solve_stage(job: Job, target: Target, fixed: Mapping[int, int]) -> tuple[Stage, Stationary]:
    """`solve`, with the chain that was solved."""
    started = time.perf_counter()
    if not fixed:
        check_stable(job.model, job.start, job.structure)
        _check_tail(job, target.tol)
    with np.errstate(invalid="ignore", over="ignore"):  # a measure may be infinite
        report = stationary.solve(job, target, fixed)
        if checkpointer := job.checkpointer(report.stage.states):
            checkpointer.save(report.stage.probability)
        verdict = model_errors.of_box(job, report) if fixed else model_errors.of_model(job, report)
        _check_proof(verdict, target, "max_queue" if fixed else "tol")
        return verdict.stage, _result(job, verdict, fixed, started)


def _check_proof(verdict: Verdict, target: Target, remedy: str) -> None:
    bound = verdict.accuracy.bound
    if target.prove and bound is None:
        raise refusals.no_proof(target, verdict.proof.reason)
    if target.prove and bound and bound > target.tol:
        reason = f"the best bound is {bound:.1e}; use a larger {option(remedy)}"
        raise refusals.no_proof(target, reason)


def _check_tail(job: Job, tol: float) -> None:
    """With an infinite mean the tail falls about as 1 / n at best: it needs 1 / tol states."""
    names = [name for kind, name in model_errors.infinite(job) if kind == "mean"]
    if names and tol * (job.most if job.is_limit_chosen else _POWER_LAW_STATES) < 1:
        raise TooManyStatesError(
            f"the mean of queue {names[0]!r} is infinite: it has a power-law tail that no "
            "truncation captures, or no stationary distribution at all. See stability and "
            f"moments, or use {option('max_queue')} for a finite box"
        )


def _result(job: Job, verdict: Verdict, fixed: Mapping[int, int], started: float) -> Stationary:
    progress.report("summing up")
    comm, stage = job.comm, verdict.stage
    caps = {j: stage.states.lattice.caps[j] for j in fixed}
    found = summary.describe(
        job.model, stage.states, stage.probability, verdict.environment_error, caps, stage=stage
    )
    for (kind, name), error in verdict.errors.items():
        if kind != "gauges":
            found["errors"][kind][name] = error
    for (kind, name), value in verdict.lost.items():
        if kind in ("rates", "measures"):
            found[kind][name] = value
        elif kind != "gauges":
            found["queues"][name] = replace(found["queues"][name], **{kind: value})
            found["covariance"][(list(job.model.groups).index(name),) * 2] = value
    means = performance.means_of(stage) | verdict.lost
    values, errors = performance.ratios(job.model, means, verdict.errors)
    found |= values | {"errors": found["errors"] | errors}
    seconds = {**job.seconds, "total": time.perf_counter() - started}
    return Stationary(
        **found,
        accuracy=verdict.accuracy,
        transitions=comm.sum(stage.chain.matrix.entries),
        engine=comm.engine,
        ranks=comm.size,
        method=stage.solution.method,
        attempts=stage.solution.attempts,
        residual=residual(stage.balance, stage.probability),
        warnings=warn(comm, verdict.notes),
        seconds={name: comm.max(value) for name, value in seconds.items()},
        proof=verdict.proof,
        intervals=verdict.intervals,
    )
