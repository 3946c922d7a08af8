"""The distribution of a model or a matrix at given times."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.analysis import model_stationary, summary
from sparsenet.core import options
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError, InputError, NoAnswerError
from sparsenet.core.metzler import Metzler
from sparsenet.core.names import position
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.lattice import StateSet, tabulated
from sparsenet.generators.variants import with_counters
from sparsenet.inputs import arguments, running, selection, starts
from sparsenet.inputs.arguments import MaxQueue, Reals
from sparsenet.inputs.chain_input import ChainInput, working_on
from sparsenet.results.base import Accuracy
from sparsenet.results.transient import MatrixSnapshot, Snapshot, Transient
from sparsenet.solvers.transient import evolution
from sparsenet.truncation.boxes import as_capacities
from sparsenet.truncation.moving import TimePoint, follow
from sparsenet.truncation.stage import Job


def transient(
    model: Any,
    times: Reals,
    *,
    start: Any = None,
    count: str | Iterable[str] = (),
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    method: str = "auto",
    reward: Any = None,
    chain: str | None = None,
    transpose: bool = False,
    engine: str = "auto",
    threads: int | None = None,
) -> Transient:
    """The distribution at each of the `times`, to `tol` in total variation.

    model:  a model; or a generator, table of rates or transition matrix, whose times count steps.
    start:  for a model: a state, "stationary", a list of (state, probability), an earlier
            result, or its .npz file. For a matrix: a state's number, or a distribution.
    count:  counters to carry as queues, which gives their distributions.
    method: auto, uniformization, krylov, or SLEPc's mfn.
    reward: of a matrix, as for `stationary`; its mean is given at each time.
    chain, transpose: how to read a matrix; "continuous" or "discrete", and by columns.
    """
    instants, tol = arguments.reals(times, option("times")), options.tolerance(tol)
    method, ordered = options.choice("method", method, evolution.METHODS), sorted(set(instants))
    if isinstance(model, Model):
        options.refuse_unused(
            "a model", chain=chain, transpose=transpose, reward=reward is not None
        )
        names = None
        with running.working_on(model, threads):
            job, points = _prepare(
                model, start, [count] if isinstance(count, str) else list(count), max_states, engine
            )
            job, notes = replace(job, method=method), list[str]()
            found: list[Any] = snapshots(job, points, ordered, tol, _caps(job, points, max_queue))
            comm, states, model = job.comm, max(at.states for at in found), job.model
    else:
        options.refuse_unused("a matrix", count=count, max_queue=max_queue is not None)
        with working_on(model, engine, chain, transpose, threads, max_states) as chain_input:
            found, names = (
                _of_matrix(chain_input, start, reward, ordered, tol, method),
                chain_input.source.names,
            )
            comm, states, model, notes = (
                chain_input.rates.comm,
                chain_input.rates.size,
                None,
                chain_input.notes,
            )
    if (error := found[-1].accuracy.solver) > tol / (1 if model is None else 2):
        raise ConvergenceError(
            f"rounding leaves an error near {error:.0e}; use a larger {option('tol')}"
        )
    by_time = dict(zip(ordered, found, strict=True))
    return Transient(
        tuple(by_time[t] for t in instants),
        states,
        comm.engine,
        comm.size,
        warn(comm, notes),
        comm,
        model,
        names,
    )


def _prepare(
    model: Model, start: Any, counters: list[str], max_states: int | None, engine: str
) -> tuple[Job, starts.Points]:
    for name in counters:
        position("counter", name, model.counters, option("count"))
        if name in model.positions or counters.count(name) > 1:
            raise InputError(
                f"{option('count')}: there is already a queue called {name!r}; rename it"
            )
    job = model_stationary.prepare(with_counters(model, counters), None, max_states, "auto", engine)
    lengths, environment, probability = model_stationary.initial_law(model, job.comm, start)
    return job, (np.pad(lengths, ((0, 0), (0, len(counters)))), environment, probability)


def _caps(job: Job, points: starts.Points, max_queue: MaxQueue) -> dict[int, int]:
    longest = job.comm.max(points[0].max(axis=0, initial=0))
    return arguments.caps(job.model, max_queue, State(tuple(longest.tolist())))


def snapshots(
    job: Job, points: starts.Points, times: list[float], tol: float, fixed: Mapping[int, int]
) -> list[Snapshot]:
    """At increasing times. A box is the model with its caps as capacities. Collective."""
    model = job.model
    capacities = as_capacities(model, fixed)
    first = tabulated(job.comm, points[0], points[1], model.environment.size, points[2])
    found = list(
        follow(replace(job, model=replace(model, capacities=capacities)), *first, times, tol)
    )
    bounds = [at.missing for at in found]
    if fixed:
        bounds = _box_errors(job, first, times, tol, found)
    return [
        Snapshot(
            **summary.describe(
                model,
                at.states,
                at.probability,
                at.solver + at.missing,
                {j: capacities[j] for j in fixed},
            ),
            accuracy=Accuracy(at.solver, bound),
            time=time,
            method=at.method,
        )
        for time, at, bound in zip(times, found, bounds, strict=True)
    ]


def _box_errors(
    job: Job, first: tuple[StateSet, Floats], times: list[float], tol: float, box: list[TimePoint]
) -> list[float]:
    """The distances from the model itself, for as long as that is not much more work; then 1."""
    errors = [1.0] * len(times)
    most = min(job.most, max(3 * max(at.states.size for at in box), 300_000))
    with suppress(NoAnswerError):
        for i, free in enumerate(follow(replace(job, most=most), *first, times, tol)):
            apart = free.states.distance(free.probability, box[i].states, box[i].probability)
            errors[i] = min(apart + free.missing + free.solver, 1.0)
    return errors


def _of_matrix(
    chain_input: ChainInput, start: Any, reward: Any, times: list[float], tol: float, method: str
) -> list[MatrixSnapshot]:
    chain_input.require_kind()
    f = None if reward is None else selection.reward_of(chain_input, reward)
    x, forward = (
        starts.required(chain_input, start),
        Metzler.generator(chain_input.rates).transpose(),
    )
    if not chain_input.is_discrete:
        found = evolution.evolve(forward, x, times, tol / 2, method)
    elif all(time.is_integer() for time in times):
        found = evolution.iterate(forward, x, [int(time) for time in times])
    else:
        raise InputError(
            f"{option('times')}: a transition matrix takes whole steps; or give "
            f"{option('chain', 'continuous')}"
        )

    def snapshot(time: float, at: evolution.TransientSolution) -> MatrixSnapshot:
        law = at.probability / chain_input.comm.sum(at.probability.sum())
        mean, error = (
            (None, None) if f is None else summary.mean_of(chain_input.comm, law, f, at.error)
        )
        labels = summary.label_masses(chain_input, law)
        return MatrixSnapshot(time, at.method, Accuracy(at.error, 0.0), labels, mean, error, law)

    return list(map(snapshot, times, found))
