"""The long-run distribution of a matrix, its closed classes, and the mean of a reward."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet import running
from sparsenet.chains import states as named
from sparsenet.chains.given import GivenChain
from sparsenet.checkpoint import Checkpoint
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import InputError
from sparsenet.matrices import Chain
from sparsenet.results import HIDDEN, Accuracy, Result, Stored
from sparsenet.solvers.balance import Keeper
from sparsenet.solvers.blocks import totals
from sparsenet.solvers.classes import TRANSIENT, reach_from
from sparsenet.solvers.long_run import Classified, long_run, residual
from sparsenet.solvers.methods import Attempt
from sparsenet.solvers.poisson import Poisson
from sparsenet.solvers.potential import periods

MOST_CLASSES, MOST_LIKELIEST = 1000, 10


@dataclass(frozen=True)
class ClosedClass:
    """`first` is its least state, and `probability` the chance of ending in it."""

    first: int
    name: str
    states: int
    probability: float


@dataclass(frozen=True, eq=False, repr=False)
class ChainStationary(Result):
    """The time average of a chain given as a matrix.

    `classes` has the 1,000 likeliest closed classes. `closed_class` gives each state the least
    state of its class, or -1 if it is transient; under MPI it and `probability` are this rank's.
    `reward_error` is an estimate, and `reward_interval` is proved.
    """

    states: int
    transitions: int
    chain: str
    closed_classes: int
    transient_states: int
    period: int | None
    classes: tuple[ClosedClass, ...]
    likeliest: Mapping[str, float]
    labels: Mapping[str, float]
    reward: float | None
    reward_error: float | None
    reward_interval: tuple[float, float] | None
    accuracy: Accuracy
    residual: float
    engine: str
    ranks: int
    method: str
    attempts: tuple[Attempt, ...]
    seconds: Mapping[str, float]
    warnings: tuple[str, ...]
    probability: Floats = field(metadata=HIDDEN)
    closed_class: Ints = field(metadata=HIDDEN)
    source: Chain = field(metadata=HIDDEN)
    comm: Comm = field(metadata=HIDDEN)

    def stored(self) -> Stored:
        return Stored(self.probability, None, None, names=self.source.names)


def solve(
    given: GivenChain,
    tol: float,
    method: str = "auto",
    start: Any = None,
    reward: Any = None,
    certify: bool = False,
    checkpoint: Checkpoint | None = None,
) -> ChainStationary:
    """Collective."""
    if certify and reward is None:
        raise InputError("--certify encloses the mean of a reward; add --reward FILE")
    comm, started = given.comm, time.perf_counter()
    first = named.start_of(given, start)
    f = None if reward is None else named.reward_of(given, reward)
    chain = Classified.of(given.rates, keep=False)
    given.keep_only(rows := chain.balance.inflow)
    guess = keeper = None
    if checkpoint:
        keeper = Keeper(checkpoint.is_due, lambda x: checkpoint.save({}, probability=x))
    if checkpoint and checkpoint.size:
        guess = checkpoint.read("probability", rows.first, rows.first + rows.owned)
    found = long_run(chain, tol, method, first, guess, keeper)
    if keeper:
        keeper.save(found.probability)
    x, count, seconds = found.probability, chain.count(), time.perf_counter() - started
    period, notes = _period(given, chain)
    mean = error = interval = None
    if f is not None:
        mean, error = named.mean_of(comm, x, f, found.error)
    if f is not None and mean is not None and error is not None and certify:
        interval = _enclosure(chain, x, f, first if count > 1 else None)
        mean, error = min(max(mean, interval[0]), interval[1]), min(error, np.ptp(interval))
        notes += ["the proved interval spans the means of all classes in reach"] * (count > 1)
    spent = {"build": given.seconds, "solve": seconds}
    spent["total"] = given.seconds + time.perf_counter() - started
    return ChainStationary(
        states=rows.size,
        transitions=comm.sum(len(rows.values)),
        chain=given.kind,
        closed_classes=count,
        transient_states=comm.sum(int((chain.label == TRANSIENT).sum())),
        period=period,
        classes=_classes(given, chain, x, count),
        likeliest={given.source.name(i): p for i, p in named.greatest(rows, x, MOST_LIKELIEST)},
        labels=named.label_masses(given, x),
        reward=mean,
        reward_error=error,
        reward_interval=interval,
        accuracy=Accuracy(found.error, 0.0),
        residual=residual(chain.balance, x),
        engine=comm.engine,
        ranks=comm.size,
        method=found.method,
        attempts=found.attempts,
        seconds={name: comm.max(value) for name, value in spent.items()},
        warnings=running.warn(comm, given.notes + notes),
        probability=x,
        closed_class=chain.label,
        source=given.source,
        comm=comm,
    )


def _period(given: GivenChain, chain: Classified) -> tuple[int | None, list[str]]:
    """The greatest period of a closed class, in discrete time."""
    if given.loops is None:
        return None, []
    found = periods(chain.rates, chain.label, chain.is_root, given.loops)
    note = (
        f"the chain has period {', '.join(map(str, found[:8]))}, so its distribution need not "
        "converge; this is the time average"
    )
    return max(found, default=1), [note] * bool(found)


def _classes(
    given: GivenChain, chain: Classified, x: Floats, count: int
) -> tuple[ClosedClass, ...]:
    comm, label = given.comm, chain.label
    if count == 1:
        first, size = comm.max(int(label.max(initial=-1))), comm.sum(int((label >= 0).sum()))
        return (ClosedClass(first, given.source.name(first), size, 1.0),)
    mass = np.where(chain.is_root, totals(comm, label, x), -1.0)
    best = named.greatest(given.block, mass, min(count, MOST_CLASSES))
    own, sizes = np.array([i for i, _ in best]) - given.block.first, np.zeros(len(best))
    is_own = (own >= 0) & (own < len(x))
    sizes[is_own] = totals(comm, label, np.ones(len(x)))[own[is_own]]
    return tuple(
        ClosedClass(i, given.source.name(i), int(size), p)
        for (i, p), size in zip(best, comm.sum(sizes), strict=True)
    )


def _enclosure(
    chain: Classified, x: Floats, f: Floats, start: Floats | None
) -> tuple[float, float]:
    """The least and greatest entries of f + Q h, on the closed classes that can be reached."""
    comm, keep = chain.rates.comm, chain.label != TRANSIENT
    if start is not None:
        keep &= reach_from(chain.rates, start > 0)
    law = x[keep] + 1e-300
    law /= totals(comm, chain.label[keep], law)
    found = Poisson(chain.rates.restrict(keep), chain.label[keep], law).solve(f[keep])
    lower = max(comm.min(found.lower.min(initial=np.inf)), comm.min(f[keep].min(initial=np.inf)))
    upper = min(comm.max(found.upper.max(initial=-np.inf)), comm.max(f[keep].max(initial=-np.inf)))
    return float(lower), float(upper)
