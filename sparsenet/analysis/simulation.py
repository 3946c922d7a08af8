"""Seeded simulation with confidence intervals: the check for when the states are out of reach."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from sparsenet.core import options, progress
from sparsenet.core.errors import InputError
from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.names import counted
from sparsenet.core.options import option
from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.model import Model
from sparsenet.generators.sampling.paths import Sampler
from sparsenet.generators.statistics import observables
from sparsenet.generators.variants import with_counters
from sparsenet.inputs import arguments, running
from sparsenet.inputs.arguments import Reals
from sparsenet.inputs.carrying import InitialLaw
from sparsenet.queries.long_run.of_model import initial_law
from sparsenet.results.distributions.summary import label_environment
from sparsenet.results.provenance import with_provenance
from sparsenet.results.simulation import SampleAt, SampleMean, Simulation

_BLOCK = 32  # runs that share a stream of random numbers, whichever rank takes them
_BYTES_PER_NUMBER = 32.0  # of a path or a table of rates, with the copies that are made of it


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
    """Estimate means at given times from independent sample paths.

    Parameters
    ----------
    model
        The model.
    times
        The times at which the paths are recorded.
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
        confidence = arguments.real(confidence, option("confidence"))
        if not 0 < confidence < 1:
            raise InputError(
                f"{option('confidence')}: {confidence:g} is out of range; give one like 0.95"
            )
        _require_memory(model, comm, runs, len(instants))
        ordered, place = np.unique(instants, return_inverse=True)
        law = initial_law(model, comm, start)
        model = law.model
        sample, events = _sample(law, comm, ordered, runs, seed)
        sample = sample[:, place]
        queues = len(model.queues)
        paths = sample[..., :queues] @ model.grouping.T.astype(np.int64)
        summaries = (
            _summary(model, time, sample[:, i], paths[:, i], confidence)
            for i, time in enumerate(instants)
        )
        return Simulation(
            times=tuple(summaries),
            runs=runs,
            seed=seed,
            confidence=confidence,
            events=events,
            paths=paths,
            counts=sample[..., queues:-1],
            environment_index=sample[..., -1],
            model=model,
            comm=comm,
        )


def _require_memory(model: Model, comm: Comm, runs: int, times: int) -> None:
    """Every rank holds all the paths, and the tables of the events in each environment state."""
    environments = model.environment.size
    columns = len(model.queues) + len(model.counters) + 1
    numbers = runs * times * columns + 3.0 * min(environments, 1e200) * len(model.events)
    what = f"{runs:,} runs in {counted(environments)} environment states"
    memory.require(comm, _BYTES_PER_NUMBER * comm.size * numbers, what, "Use fewer")


def _sample(law: InitialLaw, comm: Comm, times: Floats, runs: int, seed: int) -> tuple[Ints, int]:
    """The paths, as runs x times x (queues, counters, environment); and the number of events in
    them all. Collective."""
    model = law.model
    counts = np.zeros((len(law.lengths), len(model.counters)), np.int64)
    starts = np.column_stack([law.lengths, counts, law.environment])
    columns = starts.shape[1]
    starts = comm.concatenate(starts.ravel()).reshape(-1, columns)
    cumulative = np.cumsum(comm.concatenate(law.probability))
    sampler = Sampler(with_counters(model, model.counters))
    blocks = np.array_split(np.arange(math.ceil(runs / _BLOCK)), comm.size)[comm.rank].tolist()
    parts = [np.empty((0, len(times), columns), np.int64)]
    for done, block in enumerate(blocks):
        rng = np.random.default_rng([seed, block])
        size = min(_BLOCK, runs - block * _BLOCK)
        chosen = starts[np.searchsorted(cumulative, rng.random(_BLOCK)[:size] * cumulative[-1])]
        parts.append(np.empty((size, len(times), columns), np.int64))
        for finished in sampler.fill(chosen, times, parts[-1], rng):
            progress.report("simulating", (done + finished / size) / len(blocks))
    whole = comm.concatenate(np.concatenate(parts).ravel()).reshape(runs, len(times), columns)
    return whole, comm.sum(sampler.events)


def _summary(model: Model, time: float, sample: Ints, totals: Ints, confidence: float) -> SampleAt:
    """The means at one time. `totals` has the lengths of the user's queues in each run."""

    def estimated(values: Array) -> Estimate:
        return _sample_mean(np.broadcast_to(values, len(sample)), confidence, time > 0)

    lengths = sample[:, : len(model.queues)]
    environment = sample[:, -1]
    sections: dict[str, tuple[Iterable[str], Iterable[Array]]] = {
        "queues": (model.groups, totals.T),
        "counts": (model.counters, sample[:, len(model.queues) : -1].T),
        "measures": (model.measures, observables.measures(model)(lengths, environment)),
    }
    means: dict[str, dict[str, SampleMean]] = {section: {} for section in sections}
    errors: dict[str, Any] = {section: {} for section in sections}
    for section, (names, columns) in sections.items():
        for name, values in zip(names, columns, strict=True):
            mean = estimated(values)
            variance = Estimate(np.nan, np.nan)
            if math.isfinite(mean.error):
                variance = estimated((values - mean.value) ** 2) * (len(sample) / (len(sample) - 1))
            interval = (mean.value - mean.error, mean.value + mean.error)
            means[section][name] = SampleMean(mean.value, variance.value, interval)
            errors[section][name] = {"mean": mean.error, "variance": variance.error}
    counts = np.bincount(environment, minlength=model.environment.size)
    shares = label_environment(model, counts / len(sample))
    errors["environment"] = {
        state: _share_error(share, len(sample), confidence) if len(shares) > 1 else 0.0
        for state, share in shares.items()
    }
    return SampleAt(time, **means, environment=shares, errors=errors)


def _sample_mean(values: Array, confidence: float, is_random: bool) -> Estimate:
    """The mean, with half the width of Student's interval."""
    count = len(values)
    mean = float(values.mean())
    if count == 1 or not np.isfinite(mean):
        return Estimate(mean, np.nan)
    variance = float(values.var(ddof=1))
    half_width = float(stdtrit(count - 1, (1 + confidence) / 2)) * (variance / count) ** 0.5
    if is_random and not half_width:
        # All the runs agree. A change by 1 may have this chance, and still be missed by them all.
        half_width = 1 - (1 - confidence) ** (1 / count)
    return Estimate(mean, half_width)


def _share_error(share: float, runs: int, confidence: float) -> float:
    """The distance from a share of the runs to the further end of Wilson's interval."""
    pull = float(ndtri((1 + confidence) / 2)) ** 2 / runs
    half_width = math.sqrt(pull * (share * (1 - share) + pull / 4))
    return (pull * abs(0.5 - share) + half_width) / (1 + pull)
