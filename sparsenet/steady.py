"""The stationary distribution of a model, and its generator."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sparsenet import options, summary
from sparsenet.core import progress
from sparsenet.core.compiled import Ints
from sparsenet.core.errors import (
    InputError,
    NoAnswerError,
    SparsenetWarning,
    TooManyStatesError,
    UnstableError,
)
from sparsenet.generators.model import Model
from sparsenet.generators.structure import analyse
from sparsenet.options import DEFAULT_TOL, MaxQueue, Start
from sparsenet.results import Accuracy, QueueLaw, Stationary
from sparsenet.solvers import engine as engines
from sparsenet.solvers.methods import METHODS
from sparsenet.theory.overload import check_stable
from sparsenet.truncation import boxes
from sparsenet.truncation.stage import Job, Stage, states_that_fit
from sparsenet.truncation.watch import multiplies


def stationary(
    model: Model,
    *,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    method: str = "auto",
    engine: str = "auto",
    threads: int | None = None,
) -> Stationary:
    """The long-run joint distribution of the queues and the environment.

    tol:        the total variation allowed from the untruncated model.
    max_queue:  solve this box instead, to `tol`: 60, or {"a": 60, "b": 40}.
    max_states: give up past this many states; by default, past what the memory holds.
    start:      matters only if it is never forgotten: {"a": 3, "environment": "slow"}.
    method:     auto, gth, lu, bicgstab, gmres, multilevel, or PETSc's ksp.
    engine:     auto, scipy or petsc. Under MPI every rank makes the same call.
    threads:    the most threads that numerical libraries may start.

    Raises NoAnswerError, never a result that misses its tolerance.
    """
    with working_on(model, threads):
        job = prepare(model, start, max_states, method, engine)
        return solve(job, options.tolerance(tol), options.caps(model, max_queue, job.start))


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
    max_queue: MaxQueue,
    *,
    max_states: int | None = None,
    start: Start = None,
    engine: str = "auto",
) -> Generator:
    """The generator on the states that can be reached within `max_queue`."""
    with working_on(model, None):
        job = prepare(model, start, max_states, "auto", engine)
        fixed = options.caps(model, max_queue, job.start)
        caps = boxes.ceilings(model, fixed)
        if uncapped := [
            q for j, q in enumerate(model.queues) if j not in {*fixed, *model.capacities}
        ]:
            raise InputError(f"max_queue: queue {uncapped[0]!r} has no cap; give it one")
        states = boxes.box_states(job, caps)
        matrix = engines.generator(job.assemble(states).rates)
        return Generator(matrix, *states.lattice.decode(states.keys))


@contextmanager
def working_on(model: Model, threads: int | None) -> Iterator[None]:
    """Limit the threads, and put the model's file in front of a refusal."""
    if not isinstance(model, Model):
        raise InputError(f"expected a model, not {type(model).__name__}; make one with load()")
    limit = 1 if threads is None else options.whole(threads, "--threads", least=1)
    try:
        with threadpool_limits(limit):
            yield
    except NoAnswerError as error:
        error.args = (f"{model.origin}: {error}" if model.origin else str(error),)
        raise


def prepare(model: Model, start: Start, max_states: int | None, method: str, engine: str) -> Job:
    """Check the options that every solve of a model takes. Collective."""
    method, state = options.choice("method", method, METHODS), options.start_state(model, start)
    comm = engines.select(options.choice("engine", engine, engines.ENGINES))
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
    started, notes = time.perf_counter(), []
    error: float | None
    if fixed:
        stage, _ = boxes.grow_box(job, fixed, tol)
        try:
            check_stable(job.model, job.start, job.structure)
            error = boxes.box_error(job, stage, tol)
        except UnstableError as unstable:
            error = None
            notes.append(f"{str(unstable).partition('. ')[0]}. The figures are this box's alone")
    else:
        check_stable(job.model, job.start, job.structure)
        stage, error = boxes.untruncated(job, tol)
    if multiplies(job.model) and error:
        notes.append(
            "jumps multiply the customers, so the tail may follow a power law: means and "
            "variances are those of the truncation, and the true ones may be far larger or infinite"
        )
    for note in notes if job.comm.rank == 0 else ():
        warnings.warn(note, SparsenetWarning, stacklevel=3)
    return _result(job, stage, Accuracy(stage.solution.error, error), fixed, tuple(notes), started)


def _result(
    job: Job,
    stage: Stage,
    accuracy: Accuracy,
    fixed: Mapping[int, int],
    notes: tuple[str, ...],
    started: float,
) -> Stationary:
    progress.report("summing up")
    model, comm, states, probability = job.model, job.comm, stage.states, stage.probability
    tops = [states.lattice.caps[j] if j in fixed else int(n) for j, n in enumerate(states.extent)]
    marginals = [
        np.pad(level.marginal, (0, top + 1 - len(level.marginal)))
        for level, top in zip(stage.levels, tops, strict=True)
    ]
    means = np.array([marginal @ np.arange(len(marginal)) for marginal in marginals])
    covariance = summary.covariance(states, probability, means)
    laws = map(QueueLaw, means.tolist(), covariance.diagonal().tolist(), marginals)
    rates = summary.expectations(
        states, probability, len(model.counters), summary.counter_rates(model)
    )
    measures = summary.expectations(
        states, probability, len(model.measures), summary.measures(model)
    )
    # Moving mass e changes a mean by at most e times the range. A box's figures are its own.
    error = 2 * (accuracy.solver if fixed else accuracy.total)
    reach = np.maximum(means, states.extent - means)
    return Stationary(
        states=states.size,
        transitions=comm.sum(len(stage.chain.rates.values)),
        engine=comm.engine,
        ranks=comm.size,
        method=stage.solution.method,
        attempts=stage.solution.attempts,
        residual=_residual(stage),
        accuracy=accuracy,
        max_queue=dict(zip(model.queues, tops, strict=True)),
        queues=dict(zip(model.queues, laws, strict=True)),
        covariance=covariance,
        environment=summary.environment_law(model, states, probability),
        rates=_named(model.counters, rates[0]),
        measures=_named(model.measures, measures[0]),
        errors={
            "mean": _named(model.queues, error * reach),
            "variance": _named(model.queues, error * reach**2),
            "rates": _named(model.counters, error * rates[1]),
            "measures": _named(model.measures, error * measures[1]),
            "environment": {"each": error / 2},
        },
        warnings=notes,
        probability=probability,
        model=model,
        state_set=states,
        seconds={
            name: comm.max(value)
            for name, value in {**job.seconds, "total": time.perf_counter() - started}.items()
        },
    )


def _named(names: Any, values: Any) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def _residual(stage: Stage) -> float:
    """|pi Q|_1 over the total flux."""
    rates, comm = stage.chain.rates, stage.states.comm
    imbalance = comm.sum(float(np.abs(engines.imbalance(rates, stage.probability)).sum()))
    return imbalance / (comm.sum(float(stage.probability @ rates.row_sums())) or 1.0)
