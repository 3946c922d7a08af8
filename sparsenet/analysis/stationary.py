"""The stationary distribution of a model or a matrix."""

import os
from collections.abc import Iterable
from dataclasses import astuple, replace
from functools import partial
from typing import Any

from sparsenet.analysis import forecast, model_stationary, sensitivities
from sparsenet.core import options
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.generators.model import Model
from sparsenet.inputs import arguments, chain_input, running
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.io.checkpoint import USUAL_SECONDS, checkpointing
from sparsenet.io.digests import digests_of_matrix, digests_of_model
from sparsenet.solvers.stationary.methods import METHODS
from sparsenet.truncation.report import Target


def stationary(
    model: Any,
    *,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Any = None,
    method: str = "auto",
    reward: Any = None,
    certify: bool = False,
    prove: bool | None = None,
    rtol: float | None = None,
    sensitivity: str | Iterable[str] | None = None,
    chain: str | None = None,
    transpose: bool = False,
    values: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = USUAL_SECONDS,
    dry_run: bool = False,
    engine: str = "auto",
    threads: int | None = None,
) -> Any:
    """The long-run distribution: a `Stationary` for a model, a `ChainStationary` for a matrix.

    tol:        the total variation allowed from the untruncated model.
    max_queue:  solve this box instead, to `tol`: 60, or {"a": 60, "b": 40}.
    max_states: give up past this many states; by default, past what the memory holds.
    start:      matters only if it is never forgotten. Of a model: {"a": 3, "environment": "slow"};
                of a matrix: a state's number or name, or a distribution.
    method:     auto, gth, lu, bicgstab, gmres, multilevel, or PETSc's ksp.
    reward:     of a matrix: a value for each state, in order or by label; a file of them; the name
                of one of the file's rewards; a label; or an expression.
    certify:    also give an interval that is proved to hold the reward's mean.
    prove:      True goes on until `accuracy.bound` is under `tol`, and False skips the proof. By
                default it is made if its cost is modest.
    rtol:       the relative error allowed in each mean, variance, rate, measure, reward and label.
                By default 1e-6, and one that misses it only gets a warning.
    sensitivity: of a model: parameters, by each of which every mean is differentiated.
    chain, transpose: how to read a matrix; "continuous" or "discrete", and by columns.
    values:     what a matrix's numbers are: rates, probabilities, counts, percent or times.
    checkpoint: a folder to save to, every so many seconds and on a signal, and to resume from.
    dry_run:    return a `Forecast` of the states and the memory instead.
    engine:     auto, scipy or petsc. Under MPI every rank makes the same call.
    threads:    the most threads to use.

    Raises NoAnswerError, never a result that misses its tolerance.
    """
    tol = options.tolerance(tol)
    every = arguments.real(checkpoint_every, option("checkpoint_every"), 0)
    prove = None if prove is None else bool(prove)
    rtol = None if rtol is None else options.tolerance(rtol, "rtol")
    if isinstance(model, Model):
        unused = {"reward": reward is not None, "certify": certify, "transpose": transpose}
        options.refuse_unused("a model, which has [measures]", chain=chain, values=values, **unused)
        model, names = sensitivities.prepared(model, sensitivity, start)
        target = Target(tol, rtol, prove, sensitivities.MARGIN if names else 1.0)
        with running.working_on(model, threads):
            job = model_stationary.prepare(model, start, max_states, method, engine)
            fixed = arguments.caps(model, max_queue, job.start)
            job = job.for_box(fixed)
            if dry_run:
                return forecast.of_model(job, fixed, target)
            subject = partial(digests_of_model, model, fixed, astuple(job.start))
            with checkpointing(checkpoint, job.comm, subject, every) as saved:
                job = replace(job, checkpoint=saved)
                stage, result = model_stationary.solve_stage(job, target, fixed)
            return sensitivities.added(result, stage, names, fixed) if names else result
    from sparsenet.analysis import chain_stationary  # with the readers, which a model spares

    options.refuse_unused("a matrix", max_queue=max_queue is not None, sensitivity=sensitivity)
    method = options.choice("method", method, METHODS)
    request = chain_stationary.Request(tol, method, start, reward, certify, prove, rtol)
    with chain_input.working_on(
        model, engine, chain, transpose, threads, max_states, values
    ) as matrix:
        size, comm = matrix.rates.size, matrix.comm
        if dry_run:  # the user's own matrix is held too
            found = forecast.of_size(
                comm, size, 2 * comm.sum(len(matrix.rates.values)) / size, "counted"
            )
            return replace(found, transitions=found.transitions // 2)
        with checkpointing(
            checkpoint, comm, lambda: digests_of_matrix(matrix.rates), every
        ) as saved:
            return chain_stationary.solve(matrix, request, saved)
