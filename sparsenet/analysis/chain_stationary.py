"""The long-run distribution of a matrix, its closed classes, and how far it is proved."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsenet.analysis import chain_means, summary
from sparsenet.analysis.chain_means import Mean
from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import InputError, NoAnswerError
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_RTOL, option
from sparsenet.inputs import starts
from sparsenet.inputs.chain_input import ChainInput
from sparsenet.inputs.rewards import Earnings, earnings_of
from sparsenet.io.checkpoint import Checkpoint
from sparsenet.results.base import Accuracy, ProofRecord
from sparsenet.results.chain import ChainStationary, ClosedClass
from sparsenet.solvers.balance import EPSILON, Checkpointer, Proof
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.graph.blocks import least_of, totals
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.graph.ordering import Order
from sparsenet.solvers.graph.potential import periods
from sparsenet.solvers.stationary.long_run import Classified, long_run, residual
from sparsenet.solvers.stationary.methods import FALLBACK_WORK, MODEST_WORK, Solution

MOST_CLASSES, MOST_LIKELIEST = 1000, 10
_USELESS = 1e-3  # an interval wider than this share of the mean gets a warning


@dataclass(frozen=True)
class Request:
    """The options of `stationary` that a matrix takes."""

    tol: float
    method: str = "auto"
    start: Any = None
    reward: Any = None
    certify: bool = False
    prove: bool | None = None
    rtol: float | None = None

    @property
    def proof_work(self) -> float:
        if self.prove is False:
            return 0.0
        return FALLBACK_WORK if self.prove or self.certify else MODEST_WORK


def solve(
    matrix: ChainInput, request: Request, checkpoint: Checkpoint | None = None
) -> ChainStationary:
    """It works in an order that suits the solvers, and reports in the user's. Collective."""
    if request.certify and request.reward is None:
        raise InputError(
            f"{option('certify', True)} encloses the mean of a reward; add "
            f"{option('reward', metavar='FILE')}"
        )
    comm, started = matrix.comm, time.perf_counter()
    start = starts.of_matrix(matrix, request.start)
    reward = None if request.reward is None else earnings_of(matrix, request.reward)
    order, rates = ordering.improved(matrix.rates)
    chain = Classified.of(rates, keep=False)
    if rates is matrix.block:
        matrix.keep_only(chain.balance.inflow)
    del rates
    chain = chain.on_lattice(request.method)
    start = None if start is None else order.forward(start)
    found = _long_run(matrix, chain, order, request, start, checkpoint)
    seconds = time.perf_counter() - started
    means, notes = _means(matrix, chain, order, found, request, reward, start)
    period, periodic = _period(matrix, chain, order)
    x, label = order.back(found.probability), _least_states(matrix, chain, order)
    is_proved, mean = found.bound < 1 and request.prove is not False, means.pop(None, None)
    spent = {"build": matrix.seconds, "solve": seconds}
    spent["total"] = matrix.seconds + time.perf_counter() - started
    likeliest = summary.greatest(matrix.block, x, MOST_LIKELIEST)
    return ChainStationary(
        states=matrix.block.size,
        transitions=comm.sum(len(matrix.block.values)),
        chain=matrix.kind,
        closed_classes=chain.count(),
        transient_states=comm.sum(int((label == TRANSIENT).sum())),
        period=period,
        classes=_classes(matrix, label, x, chain.count()),
        likeliest={matrix.source.name(i): p for i, p in likeliest},
        labels={name: mean.value for name, mean in means.items() if name is not None},
        reward=mean.value if mean else None,
        reward_error=mean.error if mean else None,
        reward_interval=mean.interval if mean and request.certify else None,
        accuracy=Accuracy(found.error, 0.0, found.bound if is_proved else None),
        residual=residual(chain.balance, found.probability),
        engine=comm.engine,
        ranks=comm.size,
        method=found.method,
        attempts=found.attempts,
        seconds={name: comm.max(value) for name, value in spent.items()},
        warnings=warn(comm, matrix.notes + periodic + notes),
        probability=x,
        closed_class=label,
        source=matrix.source,
        comm=comm,
        proof=_record(found, request, is_proved),
        label_errors={name: mean.error for name, mean in means.items() if name is not None},
        intervals=_intervals(mean, means, is_proved, request.certify),
    )


def _long_run(
    matrix: ChainInput,
    chain: Classified,
    order: Order,
    request: Request,
    start: Floats | None,
    checkpoint: Checkpoint | None,
) -> Solution:
    guess = saver = None
    if checkpoint:
        saver = Checkpointer(
            checkpoint.is_due, lambda x: checkpoint.save({}, probability=order.back(x))
        )
    if checkpoint and checkpoint.size:
        first = matrix.block.first
        guess = order.forward(checkpoint.read("probability", first, first + matrix.block.owned))
    tol, work = request.tol, request.proof_work
    found = long_run(chain, tol, request.method, start, guess, saver, proof_work=work)
    if saver:
        saver.save(found.probability)
    if found.proof and matrix.rounded_rows:  # as they were divided by their sums
        more = Proof.of_elimination(matrix.rounded_rows / 8)
        found = replace(found, proof=found.proof.after(more))
    if request.prove and found.bound > tol:
        best = f"the best bound is {found.bound:.1e}" if found.bound < 1 else _why_not(request)
        raise NoAnswerError(
            f"no proof of {tol:.1e} was found: {best}. Use a larger {option('tol')}, or leave "
            f"out {option('prove', True)} for the estimate"
        )
    return found


def _why_not(request: Request) -> str:
    reason = (
        "no hitting times could be checked, as happens behind a deep barrier, and the chain is "
    )
    if request.proof_work == FALLBACK_WORK:
        return reason + "too large to eliminate"
    return reason + f"costly to eliminate; {option('prove', True)} tries that"


def _record(found: Solution, request: Request, is_proved: bool) -> ProofRecord:
    if is_proved and found.proof:
        return ProofRecord(found.proof.method, None)
    is_skipped = request.prove is False
    return ProofRecord(
        None,
        f"it was skipped; leave out {option('prove', False)}" if is_skipped else _why_not(request),
    )


def _intervals(
    reward: Mean | None, labels: dict[str | None, Mean], is_proved: bool, certify: bool
) -> dict[str, dict[str, Any]]:
    measures = {"reward": reward.interval if is_proved or certify else None} if reward else {}
    named = {k: m.interval if is_proved else None for k, m in labels.items() if k is not None}
    return {"queues": {}, "rates": {}, "measures": measures, "labels": named}


def _means(
    matrix: ChainInput,
    chain: Classified,
    order: Order,
    found: Solution,
    request: Request,
    reward: Earnings | None,
    start: Floats | None,
) -> tuple[dict[str | None, Mean], list[str]]:
    """Of each label, and under None of the reward; and the caveats."""

    def values(name: str | None) -> Floats:
        return order.forward(
            reward.values if reward and name is None else matrix.indicator(str(name))
        )

    rtol, names = (
        request.rtol or DEFAULT_RTOL,
        [*matrix.source.labels, *[None] * (reward is not None)],
    )
    means = {name: chain_means.mean_of(chain, found, values(name)) for name in names}
    rare = [name for name in names if not means[name].has_digits(rtol)]
    pairs = [(means[name], values(name)) for name in rare]
    means |= zip(
        rare, chain_means.sharpened(chain, found, pairs, rtol, request.method), strict=True
    )
    notes = []
    if request.certify:
        first = start if chain.count() > 1 else None
        mean = means[None].within(
            chain_means.enclosure(chain, found.probability, values(None), first)
        )
        means[None], notes = mean, _too_wide(mean, found, chain.count(), request)
    if reward and (interval := means[None].interval):
        means[None] = replace(means[None], interval=reward.widened(interval))
    # A label that is too rare for the method to see is no news.
    short = [
        n
        for n in rare
        if not means[n].has_digits(rtol) and (means[n].size or n is None or request.rtol)
    ]
    remedy = f"{option('method', 'gth')} gives every probability its digits, down to 1e-240"
    return means, notes + summary.short_of_digits(short, request.rtol, remedy)


def _too_wide(mean: Mean, found: Solution, classes: int, request: Request) -> list[str]:
    low, high = mean.interval or (0.0, 0.0)
    if high - low <= _USELESS * mean.size + 4 * EPSILON * max(abs(low), abs(high)):
        return []
    if found.bound <= request.tol:
        cause = (
            f"the mean is far below the reward's range; {option('method', 'gth')} would narrow it"
        )
    elif request.prove is False:
        spans = (
            "it spans the means of all classes in reach"
            if classes > 1
            else "the chain mixes too slowly for Poisson's equation"
        )
        cause = f"{spans}; leave out {option('prove', False)}"
    else:
        cause = "the chain mixes too slowly for hitting times, and is too large to eliminate"
    return [f"the proved interval is wide: {cause}"]


def _period(matrix: ChainInput, chain: Classified, order: Order) -> tuple[int | None, list[str]]:
    """The greatest period of a closed class, in discrete time."""
    if matrix.loops is None:
        return None, []
    found = periods(chain.rates, chain.label, chain.is_root, order.forward(matrix.loops))
    note = (
        f"the chain has period {', '.join(map(str, found[:8]))}, so its distribution need not "
        "converge; this is the time average"
    )
    return max(found, default=1), [note] * bool(found)


def _least_states(matrix: ChainInput, chain: Classified, order: Order) -> Ints:
    """For each state, the least of its closed class in the user's order, or TRANSIENT."""
    if order.relabelling is None:
        return chain.label
    label = order.back(chain.label)
    return np.where(
        label == TRANSIENT, TRANSIENT, least_of(matrix.comm, label, matrix.block.numbers)
    )


def _classes(matrix: ChainInput, label: Ints, x: Floats, count: int) -> tuple[ClosedClass, ...]:
    comm, name = matrix.comm, matrix.source.name
    if count == 1:
        first, size = comm.max(int(label.max(initial=-1))), comm.sum(int((label >= 0).sum()))
        return (ClosedClass(first, name(first), size, 1.0),)
    mass = np.where(label == matrix.block.numbers, totals(comm, label, x), -1.0)
    best = summary.greatest(matrix.block, mass, min(count, MOST_CLASSES))
    own, sizes = np.array([i for i, _ in best]) - matrix.block.first, np.zeros(len(best))
    is_own = (own >= 0) & (own < len(x))
    sizes[is_own] = totals(comm, label, np.ones(len(x)))[own[is_own]]
    return tuple(
        ClosedClass(i, name(i), int(size), p)
        for (i, p), size in zip(best, comm.sum(sizes), strict=True)
    )
