"""What is said of a model's stationary result: errors, proof, intervals and caveats."""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from sparsenet.core.errors import ConvergenceError, UnstableError
from sparsenet.core.options import option
from sparsenet.generators.expressions.ranges import ANY, Range, range_of
from sparsenet.laws.vector import VectorError
from sparsenet.proofs.bound import MEANS
from sparsenet.proofs.spelling import statistic_of
from sparsenet.queries.long_run import means
from sparsenet.queries.long_run.truncated import box_error
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.long_run.truncated.stage_errors import StageErrors
from sparsenet.queries.long_run.truncated.statistics import Name
from sparsenet.results.base import Accuracy, ProofRecord
from sparsenet.solvers.stationary.iterative import LEAST_PROBABILITY
from sparsenet.theory.overload import check_stable
from sparsenet.truncation.space import StateSpace

SECTIONS = {"mean": "queues", "rates": "rates", "measures": "measures"}
_UNSETTLED = 0.03  # a relative error past which a heavy tail may hide an infinite moment


@dataclass(frozen=True, eq=False)
class Verdict:
    """`lost` has what to report in place of the moments that a truncation cannot give."""

    stage: Stage
    accuracy: Accuracy
    proof: ProofRecord
    intervals: dict[str, dict[str, Range | None]]
    errors: dict[Name, float]
    vector_error: VectorError
    lost: dict[Name, float]
    notes: list[str]


def infinite(space: StateSpace) -> list[Name]:
    """The means and variances that the moment equations prove to be infinite."""
    if not (space.model.multiplies and space.tail_estimate):
        return []
    moments = {"mean": space.tail_estimate.means, "variance": space.tail_estimate.variances}
    groups = space.model.groups.items()
    return [
        (kind, name)
        for kind, own in moments.items()
        for name, js in groups
        if np.isinf(own[list(js)]).any()
    ]


def of_model(space: StateSpace, report: StageErrors) -> Verdict:
    """Collective."""
    stage = report.stage
    errors = _errors(report)
    lost = dict.fromkeys(infinite(space), math.inf)
    notes = [f"the model's {_words(name)} is infinite, unlike a truncation's" for name in lost]
    is_known = space.tail_estimate and not np.isnan(space.tail_estimate.variances).any()
    for name, value in _unsettled(report, errors).items():
        if is_known and name[0] in ("mean", "variance"):
            continue
        if lost.setdefault(name, value) is value:
            fate = "appears to be" if value == math.inf else "may be"
            notes.append(
                f"the {_words(name)} does not settle as the states grow: it {fate} infinite"
            )
    if space.model.multiplies and report.truncation and not lost:
        notes.append(
            "jumps multiply the customers, so the tail may follow a power law; moments gives "
            "exact means"
        )
    bound, proof = _proof(report)
    accuracy = Accuracy(min(stage.solution.error, bound or 1), report.truncation, bound)
    notes += [*report.prover.notes, *_short_of_digits(report, errors, lost)]
    vector_error = replace(means.vector_error(stage.solution), beyond=report.truncation)
    intervals = _intervals(space, [report])
    return Verdict(stage, accuracy, proof, intervals, errors, vector_error, lost, notes)


def of_box(space: StateSpace, box: StageErrors) -> Verdict:
    """A box's statistics and their errors are its own. Its accuracy, bound and intervals are about
    the model. Collective."""
    errors = _errors(box)
    notes = _short_of_digits(box, errors, {})
    try:
        check_stable(space.model, space.start, space.structure)
        found = box_error.compared(space, box, box.tolerance)
    except UnstableError as unstable:
        notes.append(f"{str(unstable).partition('. ')[0]}. The statistics are this box's alone")
        proof = ProofRecord(None, "the model has no stationary distribution")
        error = box.stage.solution.error
        accuracy = Accuracy(error, None)
        vector_error = means.vector_error(box.stage.solution)
        intervals = _intervals(space, [])
        return Verdict(box.stage, accuracy, proof, intervals, errors, vector_error, {}, notes)
    bound, proof = _proof(found.box)
    stage = found.box.stage
    if found.reference and (other := _proof(found.reference))[0] is not None:
        through = (other[0] + found.apart) * (1 + 1e-6)
        bound, proof = (through, other[1]) if through < (bound or 1) else (bound, proof)
    notes += [
        f"the model's {_words(name)} is infinite, unlike a truncation's" for name in infinite(space)
    ]
    accuracy = Accuracy(stage.solution.error, found.truncation, bound)
    intervals = _intervals(space, [r for r in (found.box, found.reference) if r and bound])
    return Verdict(
        stage,
        accuracy,
        proof,
        intervals,
        errors,
        means.vector_error(stage.solution),
        {},
        notes + found.box.prover.notes,
    )


def _words(name: Name) -> str:
    if name[0] == "gauges":
        return name[1]
    return f"{'variance' if name[0] == 'variance' else 'mean'} of {name[1]!r}"


def _errors(report: StageErrors) -> dict[Name, float]:
    statistics = report.statistics
    # What a network reports has a bounded range, or one that its means' errors cover.
    most = np.where(statistics.is_built_in, 2 * statistics.span * report.truncation, np.inf)
    errors = np.where(most < report.errors, most, report.errors) + report.stage.errors(
        statistics.size, statistics.span
    )
    errors += 1e-15 * statistics.size + report.unseen * max(report.truncation, LEAST_PROBABILITY)
    counted = {name for event in report.stage.model.counting for name in event.counts}
    may_be = statistics.is_built_in & np.isin([name for _, name in statistics.names], list(counted))
    errors += may_be * (statistics.size == 0) * report.truncation
    return dict(zip(statistics.names, errors.tolist(), strict=True))


def _unsettled(report: StageErrors, errors: dict[Name, float]) -> dict[Name, float]:
    """The moments that a heavy tail leaves with no digits: inf if they rise as fast as ever."""
    statistics = report.statistics
    trend = report.trend
    is_vague = ~(np.array(list(errors.values())) <= _UNSETTLED * statistics.size)
    is_heavy = (trend.stuck > 0) | (trend.factors[1:] > 1) | np.isinf(report.errors)
    is_heavy &= ~statistics.is_built_in
    is_infinite = trend.diverges & (trend.ratios >= 1) & (statistics.value == statistics.size)
    chosen = np.flatnonzero(is_vague & is_heavy & (statistics.size > 0) & (report.truncation > 0))
    return {statistics.names[i]: float("inf" if is_infinite[i] else "nan") for i in chosen}


def _short_of_digits(
    report: StageErrors, errors: dict[Name, float], lost: dict[Name, float]
) -> list[str]:
    """A warning for what misses the usual relative error; an error if one was asked for.

    What a network reports unasked is only printed with fewer digits."""
    statistics = report.statistics
    rtol = report.tolerance.rtol or report.tolerance.promised
    asked = compress(
        zip(statistics.names, statistics.size, report.unseen, strict=True),
        ~statistics.is_built_in | bool(report.tolerance.rtol),
    )
    short = [
        f"the {_words(name)} is "
        + (
            f"known only to {errors[name] / size:.0e} of itself"
            if size
            else "0 on the states that were solved"
        )
        for name, size, unseen in asked
        if name not in lost and (unseen or errors[name] > rtol * size > 0)
    ]
    if not short:
        return []
    if report.tolerance.rtol:
        raise ConvergenceError(f"{'; '.join(short[:5])}. Use a larger {option('rtol')}")
    return [f"{'; '.join(short[:5])}. Give {option('rtol')} to insist on more"]


def _proof(report: StageErrors) -> tuple[float | None, ProofRecord]:
    solution = report.stage.solution
    prover = report.prover
    if prover.prove is False:
        return None, ProofRecord(None, prover.reason)
    if report.stage.chain.is_closed and solution.proof and solution.bound < 1:
        return solution.bound, ProofRecord(solution.proof.method, None)
    if report.bound and report.bound.distance < 1:
        return report.bound.distance, ProofRecord(prover.method, None)
    reason = prover.reason or "the set of states is too small for one"
    if report.is_truncation_proved or report.stage.chain.is_closed:
        reason = (
            "the times to return are too long to check the solver by, as happens behind a deep "
            "barrier, though the truncation is proved"
        ) + f"; {option('prove', True)} tries an elimination" * (not prover.prove)
    return None, ProofRecord(None, reason)


def _intervals(space: StateSpace, reports: list[StageErrors]) -> dict[str, dict[str, Range | None]]:
    model = space.model
    found: dict[str, dict[str, Range | None]] = {section: {} for section in SECTIONS.values()}
    for kind, names in zip(SECTIONS, (model.groups, model.counters, model.measures), strict=True):
        for name in names:
            lows, highs = zip(
                ANY, *(_interval(space, report, (kind, name)) for report in reports), strict=True
            )
            found[SECTIONS[kind]][name] = (
                (max(lows), min(highs)) if math.isfinite(min(highs) - max(lows)) else None
            )
    return found


def _interval(space: StateSpace, report: StageErrors, name: Name) -> Range:
    statistics = report.statistics
    solution = report.stage.solution
    i = statistics.names.index(name)
    value = float(statistics.value[i])
    size = float(statistics.size[i])
    formula = statistic_of(space.model, *name)
    if _proof(report)[0] is None or not math.isfinite(value):
        return ANY
    if report.bound and not (report.stage.chain.is_closed and solution.proof):
        return report.bound.interval(formula, space.ranges, value, size)
    low, high = range_of(formula, space.ranges)
    greatest = float(report.stage.sums.reach[i])
    reach = means.proved_error(solution, size, float(statistics.span[i]), greatest) + MEANS * size
    return max(value - reach, low), min(value + reach, high)
