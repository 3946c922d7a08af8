"""The long-run distribution of a matrix, its closed classes, and the mean of a reward."""

import time
from typing import Any

import numpy as np

from sparsenet.analysis import summary
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.inputs import selection, starts
from sparsenet.inputs.chain_input import ChainInput
from sparsenet.io.checkpoint import Checkpoint
from sparsenet.results.base import Accuracy
from sparsenet.results.chain import ChainStationary, ClosedClass
from sparsenet.solvers.balance import Checkpointer
from sparsenet.solvers.functionals.poisson import Poisson
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.graph.classes import TRANSIENT, reach_from
from sparsenet.solvers.graph.potential import periods
from sparsenet.solvers.stationary.long_run import Classified, long_run, residual

MOST_CLASSES, MOST_LIKELIEST = 1000, 10


def solve(
    chain_input: ChainInput,
    tol: float,
    method: str = "auto",
    start: Any = None,
    reward: Any = None,
    certify: bool = False,
    checkpoint: Checkpoint | None = None,
) -> ChainStationary:
    """Collective."""
    if certify and reward is None:
        raise InputError(
            f"{option('certify', True)} encloses the mean of a reward; add "
            f"{option('reward', metavar='FILE')}"
        )
    comm, started = chain_input.comm, time.perf_counter()
    first = starts.of_matrix(chain_input, start)
    f = None if reward is None else selection.reward_of(chain_input, reward)
    chain = Classified.of(chain_input.rates, keep=False)
    chain_input.keep_only(rows := chain.balance.inflow)
    guess = checkpointer = None
    if checkpoint:
        checkpointer = Checkpointer(checkpoint.is_due, lambda x: checkpoint.save({}, probability=x))
    if checkpoint and checkpoint.size:
        guess = checkpoint.read("probability", rows.first, rows.first + rows.owned)
    found = long_run(chain, tol, method, first, guess, checkpointer)
    if checkpointer:
        checkpointer.save(found.probability)
    x, count, seconds = found.probability, chain.count(), time.perf_counter() - started
    period, notes = _period(chain_input, chain)
    mean = error = interval = None
    if f is not None:
        mean, error = summary.mean_of(comm, x, f, found.error)
    if f is not None and mean is not None and error is not None and certify:
        interval = _enclosure(chain, x, f, first if count > 1 else None)
        mean, error = min(max(mean, interval[0]), interval[1]), min(error, np.ptp(interval))
        notes += ["the proved interval spans the means of all classes in reach"] * (count > 1)
    spent = {"build": chain_input.seconds, "solve": seconds}
    spent["total"] = chain_input.seconds + time.perf_counter() - started
    return ChainStationary(
        states=rows.size,
        transitions=comm.sum(len(rows.values)),
        chain=chain_input.kind,
        closed_classes=count,
        transient_states=comm.sum(int((chain.label == TRANSIENT).sum())),
        period=period,
        classes=_classes(chain_input, chain, x, count),
        likeliest={
            chain_input.source.name(i): p for i, p in summary.greatest(rows, x, MOST_LIKELIEST)
        },
        labels=summary.label_masses(chain_input, x),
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
        warnings=warn(comm, chain_input.notes + notes),
        probability=x,
        closed_class=chain.label,
        source=chain_input.source,
        comm=comm,
    )


def _period(chain_input: ChainInput, chain: Classified) -> tuple[int | None, list[str]]:
    """The greatest period of a closed class, in discrete time."""
    if chain_input.loops is None:
        return None, []
    found = periods(chain.rates, chain.label, chain.is_root, chain_input.loops)
    note = (
        f"the chain has period {', '.join(map(str, found[:8]))}, so its distribution need not "
        "converge; this is the time average"
    )
    return max(found, default=1), [note] * bool(found)


def _classes(
    chain_input: ChainInput, chain: Classified, x: Floats, count: int
) -> tuple[ClosedClass, ...]:
    comm, label = chain_input.comm, chain.label
    if count == 1:
        first, size = comm.max(int(label.max(initial=-1))), comm.sum(int((label >= 0).sum()))
        return (ClosedClass(first, chain_input.source.name(first), size, 1.0),)
    mass = np.where(chain.is_root, totals(comm, label, x), -1.0)
    best = summary.greatest(chain_input.block, mass, min(count, MOST_CLASSES))
    own, sizes = np.array([i for i, _ in best]) - chain_input.block.first, np.zeros(len(best))
    is_own = (own >= 0) & (own < len(x))
    sizes[is_own] = totals(comm, label, np.ones(len(x)))[own[is_own]]
    return tuple(
        ClosedClass(i, chain_input.source.name(i), int(size), p)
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
