"""The distribution of a model or a matrix at given times."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsenet import options, running, steady, summary
from sparsenet.analysis import starts
from sparsenet.chains import states as named
from sparsenet.chains.given import GivenChain, working_on
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import ConvergenceError, InputError, NoAnswerError
from sparsenet.core.metzler import Metzler
from sparsenet.generators.lattice import StateSet, tabulated
from sparsenet.generators.model import Model, State
from sparsenet.generators.names import position
from sparsenet.generators.variants import with_counters
from sparsenet.options import DEFAULT_TOL, MaxQueue, Reals
from sparsenet.results import HIDDEN, Accuracy, Distribution, Result, Stored
from sparsenet.solvers import evolution
from sparsenet.truncation.boxes import as_capacities
from sparsenet.truncation.moving import Moment, follow
from sparsenet.truncation.stage import Job


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(Distribution):
    """A model's distribution at one time. `accuracy.truncation` is a bound."""

    time: float
    method: str


@dataclass(frozen=True, eq=False, repr=False)
class MatrixSnapshot:
    time: float
    method: str
    accuracy: Accuracy
    labels: Mapping[str, float]
    reward: float | None
    reward_error: float | None
    probability: Floats = field(metadata=HIDDEN)


@dataclass(frozen=True, eq=False, repr=False)
class Transient(Result):
    """One entry of `times` for each time asked for, in that order.

    `probability` is times x states. For a model those are all the states of any time, as
    `queue_lengths` and `environment_index` list them; under MPI, this rank's.
    """

    times: tuple[Any, ...]
    states: int
    engine: str
    ranks: int
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)
    model: Model | None = field(metadata=HIDDEN)
    names: Sequence[str] | None = field(metadata=HIDDEN)

    @cached_property
    def _union(self) -> StateSet:
        """Collective on first use."""
        if self.model is None:
            raise InputError("a matrix has no queues; its states are numbered as its rows")
        sets = {id(at.state_set): at.state_set for at in self.times}.values()
        lengths, environment = map(
            np.concatenate, zip(*(s.lattice.decode(s.keys) for s in sets), strict=True)
        )
        return tabulated(
            self.comm, lengths, environment, self.model.environment.size, np.zeros(len(lengths))
        )[0]

    @cached_property
    def probability(self) -> Floats:
        """Collective on first use."""
        if self.model is None:
            return np.array([at.probability for at in self.times])
        return np.array([self._union.carry(at.state_set, at.probability)[0] for at in self.times])

    @property
    def queue_lengths(self) -> Ints:
        return self._union.lattice.decode(self._union.keys)[0]

    @property
    def environment_index(self) -> Ints:
        return self._union.keys % self._union.lattice.environments

    def stored(self) -> Stored:
        states = None if self.model is None else self._union
        return Stored(
            self.probability, states, self.model, [at.time for at in self.times], self.names
        )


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
    instants, tol = options.reals(times, "--times"), options.tolerance(tol)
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
        with working_on(model, engine, chain, transpose, threads, max_states) as given:
            found, names = (
                _of_matrix(given, start, reward, ordered, tol, method),
                given.source.names,
            )
            comm, states, model, notes = given.rates.comm, given.rates.size, None, given.notes
    if (error := found[-1].accuracy.solver) > tol / (1 if model is None else 2):
        raise ConvergenceError(f"rounding leaves an error near {error:.0e}; use a larger --tol")
    by_time = dict(zip(ordered, found, strict=True))
    return Transient(
        tuple(by_time[t] for t in instants),
        states,
        comm.engine,
        comm.size,
        running.warn(comm, notes),
        comm,
        model,
        names,
    )


def _prepare(
    model: Model, start: Any, counters: list[str], max_states: int | None, engine: str
) -> tuple[Job, starts.Points]:
    for name in counters:
        position("counter", name, model.counters, "--count")
        if name in model.positions or counters.count(name) > 1:
            raise InputError(f"--count: there is already a queue called {name!r}; rename it")
    job = steady.prepare(with_counters(model, counters), None, max_states, "auto", engine)
    lengths, environment, probability = starts.of_model(model, job.comm, start)
    return job, (np.pad(lengths, ((0, 0), (0, len(counters)))), environment, probability)


def _caps(job: Job, points: starts.Points, max_queue: MaxQueue) -> dict[int, int]:
    longest = job.comm.max(points[0].max(axis=0, initial=0))
    return options.caps(job.model, max_queue, State(tuple(longest.tolist())))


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
    job: Job, first: tuple[StateSet, Floats], times: list[float], tol: float, box: list[Moment]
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
    given: GivenChain, start: Any, reward: Any, times: list[float], tol: float, method: str
) -> list[MatrixSnapshot]:
    given.require_kind()
    f = None if reward is None else named.reward_of(given, reward)
    x, forward = named.required_start(given, start), Metzler.generator(given.rates).transpose()
    if not given.is_discrete:
        found = evolution.evolve(forward, x, times, tol / 2, method)
    elif all(time.is_integer() for time in times):
        found = evolution.iterate(forward, x, [int(time) for time in times])
    else:
        raise InputError(
            "--times: a transition matrix takes whole steps; or give --chain continuous"
        )

    def snapshot(time: float, at: evolution.Later) -> MatrixSnapshot:
        law = at.probability / given.comm.sum(at.probability.sum())
        mean, error = (None, None) if f is None else named.mean_of(given.comm, law, f, at.error)
        labels = named.label_masses(given, law)
        return MatrixSnapshot(time, at.method, Accuracy(at.error, 0.0), labels, mean, error, law)

    return list(map(snapshot, times, found))
