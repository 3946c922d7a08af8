"""Seeded simulation with confidence intervals: the check for when the states are out of reach."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from sparsenet.core import options, progress
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.options import option
from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.model import Model
from sparsenet.generators.sampling.paths import Sampler
from sparsenet.generators.statistics import observables
from sparsenet.generators.variants import with_counters
from sparsenet.inputs import arguments, running
from sparsenet.inputs.arguments import Reals
from sparsenet.queries.long_run.of_model import initial_law
from sparsenet.results.distributions.summary import label_environment
from sparsenet.results.provenance import with_provenance
from sparsenet.results.simulation import SampleAt, SampleMean, Simulation

# Each block of runs has its own stream, so that the ranks do not change the answer.
_BLOCK = 32


@with_provenance
def simulate(
    model: Model,
    times: Reals,
    *,
    runs: int = 1000,
    seed: int = 0,
    confidence: float = 0.95,
    start: Any = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Simulation:
    """SampleMean means from independent sample paths.

    Parameters
    ----------
    model
        The model.
    times
        At which the paths are seen.
    runs
        How many paths.
    seed
        It fixes the paths, on any number of ranks.
    confidence
        Of the intervals.
    start
        As for `transient`.
    engine, threads
        As for `stationary`.

    Returns
    -------
    Simulation
        The estimates with their intervals, and the paths.

    Raises
    ------
    InputError
        If an option cannot be used.
    NoAnswerError
        If the paths do not fit in memory, or grow out of range.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 4, "service": 2, "servers": "inf"}})
    >>> low, high = sn.simulate(model, [10], confidence=0.999).times[0].queues["a"].interval
    >>> low < 2 < high
    True
    """
    with running.working_on(model, threads):
        instants = arguments.reals(times, option("times"))
        comm = running.ranks_for(engine)
        arguments.check_steps(model, instants)
        runs = options.whole(runs, option("runs"), 1)
        seed = options.whole(seed, option("seed"), most=2**53)
        if not 0 < (confidence := arguments.real(confidence, option("confidence"))) < 1:
            raise InputError(
                f"{option('confidence')}: {confidence:g} is out of range; give one like 0.95"
            )
        ordered, place = np.unique(instants, return_inverse=True)
        columns = len(model.queues) + len(model.counters) + 1
        needed = (
            32.0
            * comm.size
            * (runs * len(instants) * columns + 3.0 * model.environment.size * len(model.events))
        )
        memory.require(
            comm,
            needed,
            f"{runs:,} runs in {model.environment.size:,} environment states",
            "Use fewer",
        )
        found, events = _sample(model, comm, start, ordered, runs, seed)
        found = found[:, place]
        queues = len(model.queues)
        paths = found[..., :queues] @ model.grouping.T.astype(np.int64)
        samples = (
            _at(model, time, found[:, i], paths[:, i], confidence)
            for i, time in enumerate(instants)
        )
        return Simulation(
            tuple(samples),
            runs,
            seed,
            confidence,
            events,
            paths,
            found[..., queues:-1],
            found[..., -1],
            model,
            comm,
        )


def _sample(
    model: Model, comm: Comm, start: Any, times: Floats, runs: int, seed: int
) -> tuple[Ints, int]:
    lengths, environment, chances = initial_law(model, comm, start)
    firsts = np.column_stack(
        [lengths, np.zeros((len(lengths), len(model.counters)), np.int64), environment]
    )
    firsts = comm.concatenate(firsts.ravel()).reshape(-1, firsts.shape[1])
    cumulative = np.cumsum(comm.concatenate(chances))
    sampler = Sampler(with_counters(model, model.counters))
    blocks = np.array_split(np.arange(-(-runs // _BLOCK)), comm.size)[comm.rank].tolist()
    parts = [np.empty((0, len(times), firsts.shape[1]), np.int64)]
    for done, block in enumerate(blocks):
        rng = np.random.default_rng([seed, block])
        size = min(_BLOCK, runs - block * _BLOCK)
        chosen = firsts[np.searchsorted(cumulative, rng.random(_BLOCK)[:size] * cumulative[-1])]
        parts.append(np.empty((size, *parts[0].shape[1:]), np.int64))
        for finished in sampler.fill(chosen, times, parts[-1], rng):
            progress.report("simulating", (done + finished / size) / len(blocks))
    whole = comm.concatenate(np.concatenate(parts).ravel()).reshape(runs, *parts[0].shape[1:])
    return whole, comm.sum(sampler.events)


def _at(model: Model, time: float, sample: Ints, totals: Ints, confidence: float) -> SampleAt:
    def estimates(names: Any, columns: Any) -> dict[str, SampleMean]:
        return {
            name: _estimate(np.broadcast_to(values, len(sample)), confidence, time > 0)
            for name, values in zip(names, columns, strict=True)
        }

    lengths = sample[:, : len(model.queues)]
    environment = sample[:, -1]
    return SampleAt(
        time,
        estimates(model.groups, totals.T),
        estimates(model.counters, sample[:, len(model.queues) : -1].T),
        estimates(model.measures, observables.measures(model)(lengths, environment)),
        label_environment(
            model, np.bincount(environment, minlength=model.environment.size) / len(sample)
        ),
    )


def _estimate(values: Array, confidence: float, is_random: bool) -> SampleMean:
    """Student's interval. If all runs agree, it allows for a step of 1 that they all missed."""
    count = len(values)
    mean = float(values.mean())
    if count == 1 or not np.isfinite(mean):
        return SampleMean(mean, np.nan, (np.nan, np.nan))
    variance = float(values.var(ddof=1))
    reach = float(stdtrit(count - 1, (1 + confidence) / 2)) * (variance / count) ** 0.5
    reach = reach or is_random * (1 - (1 - confidence) ** (1 / count))
    return SampleMean(mean, variance, (mean - reach, mean + reach))
