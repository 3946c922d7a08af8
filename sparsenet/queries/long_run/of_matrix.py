"""What is reported of a matrix's long-run law: its means, its closed classes, and its proof."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError, NoAnswerError
from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_RTOL, option
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import Tolerance
from sparsenet.inputs import starts
from sparsenet.inputs.carrying import StartError
from sparsenet.inputs.matrix_input import MatrixInput
from sparsenet.inputs.rewards import Earnings
from sparsenet.laws.law import Name
from sparsenet.laws.matrix import REWARD, MatrixLaw
from sparsenet.queries.long_run import whole
from sparsenet.queries.long_run.means import (
    enclosure,
    has_digits,
    means_with_digits,
    probability_error,
    support_of,
    vector_error,
)
from sparsenet.queries.long_run.whole import WholeLaw
from sparsenet.results.base import Accuracy, ProofRecord
from sparsenet.results.distributions.matrix import ChainStationary, ClosedClass, matrix_summary_of
from sparsenet.route.digits import short_of_digits, title_of
from sparsenet.solvers.balance import EPSILON, Proof
from sparsenet.solvers.graph.blocks import least_of, totals
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.graph.potential import periods
from sparsenet.solvers.stationary.long_run import residual
from sparsenet.solvers.stationary.methods import Solution
from sparsenet.sources.matrix import MatrixSource

MOST_CLASSES = 1000
MOST_LIKELIEST = 10
_USELESS = 1e-3  # an interval wider than this share of the mean gets a warning


def solve(source: MatrixSource, tolerance: Tolerance, certify: bool = False) -> ChainStationary:
    """The time average. With `certify`, the reward's mean gets a proved interval. Collective."""
    if certify and source.reported_reward is None:
        raise InputError(
            f"{option('certify', True)} encloses the mean of a reward; add "
            f"{option('reward', metavar='FILE')}"
        )
    matrix = source.matrix
    comm = source.comm
    start = starts.of_matrix(matrix, source.start)
    earnings = source.earnings
    # A certificate is worth as much work as a proof that is insisted on.
    effort = replace(tolerance, prove=True) if certify and tolerance.prove is None else tolerance
    solved = _with_rounded_rows(matrix, whole.solve(matrix.chain, start, effort, source.run))
    inherited = source.start_error if solved.classes.count() > 1 else None
    if inherited:
        solved = _with_start_error(solved, inherited)
        start = None  # the mass that it has wrong may end in any class
    found = solved.solution
    proof = _proof(found, tolerance, effort, inherited)
    is_proved = proof.method is not None

    label = _least_states(matrix, solved)
    law = source.law_on(matrix.chain, solved.probability, vector_error(found))
    first = None if start is None else solved.order.forward(start)
    support = solved.order.back(1.0 * support_of(solved.classes, first)) > 0
    law = replace(law, support=support)
    means = _means(law, solved, first, tolerance, source.run.method)
    period, notes = _period(matrix, solved)
    if certify:
        means[REWARD] = _certified(means[REWARD], law, solved, first)
        notes += _too_wide(means[REWARD], solved, tolerance)
    if earnings:
        means[REWARD] = _with_rounded_earnings(means[REWARD], earnings)
    notes += _short_of_digits(means, found, tolerance)
    law = replace(law, known=means)

    likeliest = _greatest(matrix.block, law.probability, MOST_LIKELIEST)
    classes = _classes(matrix, label, law.probability, solved.classes.count())
    summary = matrix_summary_of(law)
    return ChainStationary(
        **summary,
        states=matrix.block.size,
        transitions=comm.sum(len(matrix.block.values)),
        chain=matrix.kind,
        closed_classes=solved.classes.count(),
        transient_states=comm.sum(int((label == TRANSIENT).sum())),
        period=period,
        classes=classes,
        likeliest={matrix.source.name(state): chance for state, chance in likeliest},
        errors={
            **_probability_errors(matrix, found, support, likeliest, classes),
            "labels": summary["label_errors"],
            "reward": summary["reward_error"],
        },
        reward_interval=means[REWARD].interval if certify else None,
        accuracy=Accuracy(found.error, 0.0, found.bound if is_proved else None),
        residual=residual(solved.classes.balance, found.probability),
        engine=comm.engine,
        ranks=comm.size,
        method=found.method,
        attempts=found.attempts,
        seconds=source.run.clocks.seconds(comm),
        warnings=warn(comm, matrix.notes + notes),
        proof=proof,
        intervals=_intervals(means, is_proved, certify),
        closed_class=label,
    )


def _with_rounded_rows(matrix: MatrixInput, solved: WholeLaw) -> WholeLaw:
    """Widen the proof for the rounding of rows that were divided by their sums."""
    found = solved.solution
    if not (found.proof and matrix.rounded_rows):
        return solved
    proof = found.proof.after(Proof.of_elimination(matrix.rounded_rows / 8))
    return replace(solved, solution=replace(found, proof=proof))


def _with_start_error(solved: WholeLaw, start: StartError) -> WholeLaw:
    found = solved.solution
    proof = found.proof.moved(start.bound) if found.proof and start.bound < 1 else None
    error = found.error + start.estimate.total
    return replace(solved, solution=replace(found, error=error, proof=proof))


def _proof(
    found: Solution, tolerance: Tolerance, effort: Tolerance, start: StartError | None
) -> ProofRecord:
    """The argument for the bound, or why there is none. Raises if one was insisted on."""
    if tolerance.prove is False:
        return ProofRecord(None, f"it was skipped; leave out {option('prove', False)}")
    obstacle = "no hitting times could be checked, as happens behind a deep barrier, and the chain "
    if start and start.bound >= 1:
        obstacle = "the start is a result that has none"
    elif effort.prove:
        obstacle += "is too large to eliminate"
    else:
        obstacle += f"is costly to eliminate; {option('prove', True)} tries that"
    if tolerance.prove and found.bound > tolerance.tol:
        best = f"the best bound is {found.bound:.1e}" if found.bound < 1 else obstacle
        raise NoAnswerError(
            f"no proof of {tolerance.title} was found: {best}. Use a larger {option('tol')}, or "
            f"leave out {option('prove', True)} for the estimate"
        )
    if found.proof and found.bound < 1:
        return ProofRecord(found.proof.method, None)
    return ProofRecord(None, obstacle)


def _means(
    law: MatrixLaw, solved: WholeLaw, start: Floats | None, tolerance: Tolerance, method: str
) -> dict[Name, Estimate]:
    """The long-run mean of each label and of the reward, with their digits. The `start` is in the
    solver's order."""
    functions = [solved.order.forward(law.values_of(name)) for name in law.reported]
    rtol = tolerance.rtol or DEFAULT_RTOL
    means = means_with_digits(solved.classes, solved.solution, functions, rtol, method, start)
    return dict(zip(law.reported, means, strict=True))


def _with_rounded_earnings(mean: Estimate, earnings: Earnings) -> Estimate:
    """Allow for the rounding of the sums of what each state's transitions earn."""
    rounding = earnings.relative * abs(mean.value) + earnings.absolute
    interval = mean.interval and earnings.widened(mean.interval)
    return replace(mean, error=mean.error + rounding, interval=interval)


def _short_of_digits(
    means: dict[Name, Estimate], found: Solution, tolerance: Tolerance
) -> list[str]:
    rtol = tolerance.rtol or DEFAULT_RTOL
    short = [title_of(name) for name, mean in means.items() if not has_digits(mean, rtol)]
    remedy = f"{option('method', 'gth')} gives every probability its digits, down to 1e-260"
    if found.is_entrywise:
        remedy = "its terms cancel, or are past the range of a double"
    return short_of_digits(short, tolerance.rtol, remedy)


def _probability_errors(
    matrix: MatrixInput,
    found: Solution,
    support: Mask,
    likeliest: list[tuple[int, float]],
    classes: tuple[ClosedClass, ...],
) -> dict[str, Any]:
    """The errors of the `likeliest` states and of the `classes`. A probability is exactly 0 outside
    the `support`, and that of the only closed class is exactly 1. Collective."""
    chances = [*likeliest, *((own.first, own.probability) for own in classes)]
    states = np.array([state for state, _ in chances])
    has_mass = matrix.comm.max(1 * np.isin(states, matrix.block.numbers[support]))
    errors = [
        probability_error(found, chance) if is_positive else 0.0
        for (_, chance), is_positive in zip(chances, has_mass, strict=True)
    ]
    names = (matrix.source.name(state) for state, _ in likeliest)
    of_classes = errors[len(likeliest) :] if len(classes) > 1 else [0.0]
    return {
        "likeliest": dict(zip(names, errors, strict=False)),
        "classes": tuple({"probability": error} for error in of_classes),
    }


def _certified(mean: Estimate, law: MatrixLaw, solved: WholeLaw, start: Floats | None) -> Estimate:
    """The reward's mean, with the interval that Poisson's equation proves. The `start` is in the
    solver's order."""
    reward = solved.order.forward(law.values_of(REWARD))
    return mean.within(enclosure(solved.classes, solved.solution.probability, reward, start))


def _too_wide(mean: Estimate, solved: WholeLaw, tolerance: Tolerance) -> list[str]:
    low, high = mean.interval or (0.0, 0.0)
    if high - low <= _USELESS * mean.size + 4 * EPSILON * max(abs(low), abs(high)):
        return []
    allow_proof = f"leave out {option('prove', False)}"
    if solved.solution.bound <= tolerance.tol:
        remedy = f"{option('method', 'gth')} would narrow it"
        cause = f"the mean is far below the reward's range; {remedy}"
    elif tolerance.prove is not False:
        cause = "the chain mixes too slowly for hitting times, and is too large to eliminate"
    elif solved.classes.count() > 1:
        cause = f"it spans the means of all classes in reach; {allow_proof}"
    else:
        cause = f"the chain mixes too slowly for Poisson's equation; {allow_proof}"
    return [f"the proved interval is wide: {cause}"]


def _intervals(
    means: dict[Name, Estimate], is_proved: bool, certify: bool
) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {"queues": {}, "rates": {}, "measures": {}, "labels": {}}
    for (section, name), mean in means.items():
        is_sure = is_proved or (certify and (section, name) == REWARD)
        found[section][name] = mean.interval if is_sure else None
    return found


def _period(matrix: MatrixInput, solved: WholeLaw) -> tuple[int | None, list[str]]:
    """In discrete time, the greatest period of a closed class; and a caveat if it is over 1."""
    if matrix.chain.loops is None:
        return None, []
    classes = solved.classes
    loops = solved.order.forward(matrix.chain.loops)
    found = periods(classes.rates, classes.label, classes.is_root, loops)
    if not found:
        return 1, []
    return max(found), [
        f"the chain has period {', '.join(map(str, found[:8]))}, so its distribution need not "
        "converge; this is the time average"
    ]


def _least_states(matrix: MatrixInput, solved: WholeLaw) -> Ints:
    """For each state, the least of its closed class in the user's order, or TRANSIENT."""
    if solved.order.relabelling is None:
        return solved.classes.label
    label = solved.order.back(solved.classes.label)
    least = least_of(matrix.comm, label, matrix.block.numbers)
    return np.where(label == TRANSIENT, TRANSIENT, least)


def _classes(matrix: MatrixInput, label: Ints, x: Floats, count: int) -> tuple[ClosedClass, ...]:
    """The likeliest of the `count` closed classes."""
    comm = matrix.comm
    name = matrix.source.name
    if count == 1:
        first = comm.max(int(label.max(initial=-1)))
        size = comm.sum(int((label >= 0).sum()))
        return (ClosedClass(first, name(first), size, 1.0),)
    mass = np.where(label == matrix.block.numbers, totals(comm, label, x), -1.0)
    best = _greatest(matrix.block, mass, min(count, MOST_CLASSES))
    own = np.array([state for state, _ in best]) - matrix.block.first
    is_own = (own >= 0) & (own < len(x))
    sizes = np.zeros(len(best))
    sizes[is_own] = totals(comm, label, np.ones(len(x)))[own[is_own]]
    return tuple(
        ClosedClass(state, name(state), int(size), chance)
        for (state, chance), size in zip(best, comm.sum(sizes), strict=True)
    )


def _greatest(rows: RowBlock, values: Floats, count: int) -> list[tuple[int, float]]:
    """The `count` states with the greatest values, and those values. Collective."""
    cut = max(len(values) - count, 0)
    least = np.partition(values, cut)[cut] if cut else -np.inf
    own = np.append(np.flatnonzero(values > least), np.flatnonzero(values == least)[:count])
    states = rows.comm.concatenate(own + rows.first)
    found = rows.comm.concatenate(values[own])
    order = np.lexsort((states, -found))[:count]
    return list(zip(states[order].tolist(), found[order].tolist(), strict=True))
