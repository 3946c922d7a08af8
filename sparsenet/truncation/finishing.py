"""The last solve on a chosen set: to as many digits as the statistics and the proof need."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.stationary import methods, weighted
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.truncation.assessment import Assessor, Report
from sparsenet.truncation.stage import Job, Stage
from sparsenet.truncation.statistics import magnitudes

_SMALL = 50_000  # states, up to which a finite model keeps them all
_FINEST = 1e-12  # total variation, below which digits are sought by weights instead
_WORTH = 2e7  # states on a line, that a default may cost; fewer in more dimensions
_REFINEMENTS = 3


def may_prune(chain: TruncatedChain) -> bool:
    """Collective."""
    return not chain.is_closed or chain.states.size > _SMALL


def worth(job: Job, stage: Stage) -> float:
    """The states to spend on digits and a proof that were not asked for, if so many meet `tol`."""
    return max(5 * stage.states.size, _WORTH / max((~job.is_narrow).sum(), 1) ** 2)


def finish(assessor: Assessor, rough: Report) -> Report:
    """On the rough report's own states. Collective."""
    stage = rough.stage
    if stage.solution.error <= min(
        2 * _aim(rough), rough.target.tol / (1 + bool(rough.truncation))
    ) or stage.is_exact(rough.target.tol / 2):
        return proved(assessor, _sharpened(assessor, rough))
    return refined(assessor, rough, stage.chain, stage.classes, stage.probability)


def refined(
    assessor: Assessor,
    rough: Report,
    chain: TruncatedChain,
    classes: Classified,
    guess: Floats | None,
) -> Report:
    """On a chain of those states, or of fewer. Collective."""
    report = assessor.report(solved(assessor, rough, chain, classes, guess), like=rough)
    return proved(assessor, _sharpened(assessor, report))


def solved(
    assessor: Assessor,
    rough: Report,
    chain: TruncatedChain,
    classes: Classified,
    guess: Floats | None,
) -> Stage:
    """To the accuracy that a report on a like set calls for. Collective."""
    job, tol, work = assessor.job, rough.target.tol, assessor.prover.work * chain.is_closed
    # A proof weighs the residual by the whole time to return, so it needs a digit more.
    aim = max(_aim(rough) / (10 if rough.bound else 1), min(_FINEST, tol / 2))
    if aim < tol / 2:
        with suppress(ConvergenceError):
            return job.solve(chain, classes, aim, guess, proof_work=work)
    return job.solve(chain, classes, tol / 2, guess, proof_work=work)


def _aim(report: Report) -> float:
    """The total variation that leaves its digits to each statistic that is not too rare for that."""
    statistics, counts = report.statistics, report.counts & (report.statistics.span > 0)
    needed = 0.2 * report.target.relative * statistics.size[counts] / statistics.span[counts]
    whole = report.target.tol if not report.truncation else report.target.tol / 2
    return float(needed[needed >= _FINEST].min(initial=whole))


def _sharpened(assessor: Assessor, report: Report) -> Report:
    """With a solve in which the rare statistics weigh as much as the bulk, and so do the exits."""
    stage, statistics, target = report.stage, report.statistics, report.target
    rare = report.counts & (
        stage.errors(statistics.size, statistics.span)
        > np.maximum(
            target.relative * statistics.size - report.errors,
            0.3 * target.relative * statistics.size,
        )
    )
    rare &= statistics.size > weighted.LEAST_SUM
    if not rare.any() or stage.solution.is_entrywise or stage.classes.count() > 1:
        return report
    keep, x = stage.classes.label != TRANSIENT, 0 * stage.probability
    weights = [np.ones(len(keep)), *magnitudes(stage, rare)]
    rough = replace(stage.solution, probability=stage.probability[keep], proof=None)
    with suppress(ConvergenceError), assessor.job.timing("solve"):
        tol = min(stage.solution.error, 0.1 * target.relative, target.tol / 2)
        found = weighted.solve(
            stage.classes.restricted(keep),
            [w[keep] for w in weights],
            max(tol, min(1e-10, target.tol / 2)),
            assessor.job.method,
            rough,
        )
        x[keep] = found.probability
        proof = stage.solution.proof and stage.solution.proof.moved(
            stage.balance.distance(x, stage.probability)
        )
        sharp = replace(stage, solution=replace(found, probability=x, proof=proof), sharp=rare)
        return assessor.report(sharp, like=report)
    return report


def proved(assessor: Assessor, report: Report) -> Report:
    """With the solver's part of the bound brought down, by more cycles or else by elimination."""
    job, tol = assessor.job, report.target.tol
    for _ in range(_REFINEMENTS * (job.method in ("auto", "multilevel"))):
        stage, bound = report.stage, report.bound
        if not bound or bound.distance <= (room := max(tol, 1.25 * bound.truncation)):
            return report
        if (
            bound.truncation + bound.rounding > room
            or stage.solution.is_entrywise
            or stage.sharp is not None
        ):
            break
        aim = max(
            stage.solution.error * (room - bound.truncation) / bound.distance / 10, 16 * EPSILON
        )
        try:  # the bound itself accepts the new iterate, so a draft will do
            finer = job.solve(stage.chain, stage.classes, aim, stage.probability, is_draft=True)
        except ConvergenceError:
            break
        solution = replace(stage.solution, probability=finer.probability)
        if (
            not (again := assessor.report(replace(stage, solution=solution), like=report)).bound
            or again.bound.distance >= bound.distance
        ):
            break
        report = again
    stage, bound = report.stage, report.bound
    if (
        bound
        and bound.distance > max(tol, 1.25 * bound.truncation)
        and job.method == "auto"
        and stage.classes.is_irreducible()
        and not stage.solution.is_entrywise
    ):
        with suppress(ConvergenceError), job.timing("solve"):
            exact = methods.eliminated(stage.balance, stage.solution, assessor.prover.work)
            return assessor.report(replace(stage, solution=exact, sharp=None), like=report)
    return report
