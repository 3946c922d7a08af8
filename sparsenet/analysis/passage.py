"""First passage to a target, for a model or a matrix."""

import math
from typing import Any

import numpy as np

from sparsenet.analysis import model_stationary
from sparsenet.core import options
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.generators.kinds.document import state_expression
from sparsenet.generators.model import Model
from sparsenet.inputs import arguments, chain_input, running, selection, starts
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.results.passage import Passage
from sparsenet.solvers.functionals.hitting import hitting
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.stationary.methods import METHODS
from sparsenet.truncation.reaching import reaching


def passage(
    model: Any,
    target: Any,
    *,
    start: Any = None,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    method: str = "auto",
    chain: str | None = None,
    transpose: bool = False,
    engine: str = "auto",
    threads: int | None = None,
) -> Passage:
    """The chance of ever reaching `target`, and the mean time, to the relative error `tol`.

    target: for a model, a condition such as "a >= 20". For a matrix: states by number, name or
            label, a mask, or a condition on the file's variables.
    A start within the target takes no time. In discrete time, times count steps.
    """
    tol, kind, truncation = options.tolerance(tol), "continuous", 0.0
    if isinstance(model, Model):
        options.refuse_unused("a model", chain=chain, transpose=transpose)
        if not (
            isinstance(target, str)
            and (goal := state_expression(model, target, option("target"))).names
        ):
            raise InputError(
                f'{option("target")}: {target!r} names no queue; give a condition, like "a >= 20"'
            )
        with running.working_on(model, threads):
            job = model_stationary.prepare(model, start, max_states, method, engine)
            if job.start.is_settled:
                raise InputError(f"{option('start')}: a passage starts from one state; name it")
            fixed = arguments.caps(model, max_queue, job.start)
            found, is_sure, truncation, states, notes = reaching(job, goal, fixed, tol)
            comm = job.comm
    else:
        options.refuse_unused("a matrix", max_queue=max_queue is not None)
        method = options.choice("method", method, METHODS)
        with chain_input.working_on(model, engine, chain, transpose, threads, max_states) as matrix:
            ends, first = (
                selection.selected(matrix, target, option("target")),
                starts.required(matrix, start),
            )
            order, rates = ordering.improved(matrix.rates)
            ends, first = order.forward(ends), order.forward(first)
            found = hitting(rates, ends, first, tol, method, np.zeros(len(first)))
            comm, states, kind = matrix.comm, matrix.rates.size, matrix.kind
            is_sure, notes = found.is_certain, matrix.notes
    if found.error > tol:
        raise ConvergenceError(
            f"rounding leaves an error near {found.error:.0e}; use a larger {option('tol')}"
        )
    return Passage(
        probability=1.0 if is_sure else found.probability,
        mean_time=found.given_hit if is_sure else math.inf,
        conditional_mean_time=found.given_hit,
        chain=kind,
        accuracy={"solver": found.error, "truncation": truncation},
        states=states,
        method=found.method,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, notes),
        comm=comm,
    )
