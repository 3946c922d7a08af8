"""The last solve on a chosen set: to as many digits as the statistics and the proof need."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.states.assemble import BLOCKING, TruncatedChain
from sparsenet.generators.states.lattice import StateSet, distribute
from sparsenet.queries.long_run.means import weighted_law
from sparsenet.queries.long_run.truncated import pruning
from sparsenet.queries.long_run.truncated.estimator import ErrorEstimator
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.long_run.truncated.stage_errors import RELIEF, StageErrors
from sparsenet.queries.long_run.truncated.statistics import magnitudes
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.classes import reach
from sparsenet.solvers.stationary import methods, weighted
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.truncation.space import StateSpace

_SMALL = 50_000  # states, up to which a finite model keeps them all
_LEAST = 3000  # states, below which there is little to save
_KEPT = 0.72  # the greatest share of them for which building again pays
_STEPS = 1.4  # customers that an exit from a pruned set misplaces, with a margin
_PILING = 2.0  # about what blocking multiplies the mass at the edge by, and so the bound
_FINEST = 1e-12  # total variation, below which digits are sought by weights instead
_WORTH = 2e7  # states on a line, that a default may cost; fewer in more dimensions
_REFINEMENTS = 3


def may_prune(chain: TruncatedChain, *, is_padded: bool = False) -> bool:
    """A small set is worth it only if it `is_padded` on purpose. Collective."""
    return chain.states.size > (_SMALL if chain.is_closed else _LEAST * (not is_padded))


def lean(rough: StageErrors, margin: float = 1.0) -> Mask | None:
    """The states that are needed, if that saves enough: many of them, or most of those past what
    is lavish. Collective."""
    stage = rough.stage
    size = rough.stage.states.size
    keep = pruning.needed(stage, rough.costs(margin * _STEPS, 1 / (margin * _PILING)))
    if stage.states.comm.sum(int(keep.sum())) > rough.lavish:
        keep = pruning.needed(stage, rough.costs(margin * _STEPS, RELIEF / margin), rough.lavish)
    count = stage.states.comm.sum(int(keep.sum()))
    sheds_excess = 2 * count <= rough.lavish + size and max(count, rough.lavish) < 0.95 * size
    return keep if count <= _KEPT * size or sheds_excess else None


class _Preview(NamedTuple):
    """A `report` on a lean set, and what the `dropped` states add to each statistic."""

    report: StageErrors
    dropped: Floats


def pruned(estimator: ErrorEstimator, rough: StageErrors) -> StageErrors | None:
    """The answer on the states that matter in a rough one, if that is good enough. The first try
    shows how far off the costs are, and so what margin a second needs. Collective."""
    if not (first := _preview(estimator, rough, 1.0)):
        return None
    tries = [first]
    excess = first.report.excess
    if excess > 1:
        tries = [_preview(estimator, rough, excess) or first]
    elif first.report.stage.states.size > rough.lavish and 0 < excess < 0.5:
        tries.insert(0, _preview(estimator, rough, 1.4 * excess) or first)
    if not (chosen := next((one for one in tries if one.report.excess <= 1), None)):
        return None
    stage = chosen.report.stage
    report = refined(estimator, rough, stage.chain, stage.classes, stage.probability)
    errors = np.fmax.reduce([report.errors, rough.errors, chosen.dropped])
    return replace(report, errors=errors) if report.excess <= 1 else None


def _preview(estimator: ErrorEstimator, rough: StageErrors, margin: float) -> _Preview | None:
    """On a lean set of states, with the rough solution as it stands. Collective."""
    space = estimator.space
    stage = rough.stage
    if (keep := lean(rough, margin)) is None:
        return None
    keys = stage.states.keys[keep]
    x = stage.probability[keep]
    states, x = distribute(space.comm, stage.states.lattice, keys, x)
    chain, classes = estimator.solver.equations(states, stage.mode, BLOCKING)
    if not classes.is_irreducible():  # a blocked state may have become a dead end
        keep = reach(chain.rates, mode := states.number_of(stage.mode)) & reach(chain.matrix, mode)
        states = states.subset(keep)
        x = x[keep]
        chain, classes = estimator.solver.equations(states, stage.mode, BLOCKING)
    dropped = _dropped(rough, states)
    is_small = dropped <= 0.3 * rough.tolerance.relative * rough.statistics.size
    if not is_small[rough.counts].all():
        return None
    solution = replace(stage.solution, probability=x, proof=None)
    report = estimator.errors_of(Stage(stage.model, chain, solution, classes), like=rough)
    return _Preview(report, dropped)


def _dropped(rough: StageErrors, states: StateSet) -> Floats:
    """What the states that are not among these add to each statistic. A rare phase can
    add much, though the flux into it is small. Collective."""
    stage = rough.stage
    statistics = rough.statistics
    gone = stage.probability * (stage.states.carry(states, np.ones(len(states.keys)))[0] == 0)
    sums = stage.weighted(gone).sums
    count = len(stage.model.groups)
    added = sums.size.copy()
    mean = statistics.value[:count]
    mass = states.comm.sum(gone.sum())
    added[count : 2 * count] += mean * (mean * mass - 2 * sums.mean[:count])
    return np.nan_to_num(np.abs(added))


def worth(space: StateSpace, report: StageErrors) -> float:
    """The states to spend on digits and a proof that were not asked for, if so many meet `tol`."""
    if report.lacks_only_built_in:
        return 2 * _SMALL
    return max(5 * report.stage.states.size, _WORTH / max((~space.is_narrow).sum(), 1) ** 2)


def finish(estimator: ErrorEstimator, rough: StageErrors) -> StageErrors:
    """On the rough report's own states. Collective."""
    stage = rough.stage
    enough = min(2 * _aim(rough), rough.tolerance.tol / (1 + bool(rough.truncation)))
    if stage.solution.error <= enough or stage.is_exact(rough.tolerance.tol / 2):
        return proved(estimator, _sharpened(estimator, rough))
    return refined(estimator, rough, stage.chain, stage.classes, stage.probability)


def refined(
    estimator: ErrorEstimator,
    rough: StageErrors,
    chain: TruncatedChain,
    classes: Classified,
    guess: Floats | None,
) -> StageErrors:
    """On a chain of those states, or of fewer. Collective."""
    report = estimator.errors_of(solved(estimator, rough, chain, classes, guess), like=rough)
    return proved(estimator, _sharpened(estimator, report))


def solved(
    estimator: ErrorEstimator,
    rough: StageErrors,
    chain: TruncatedChain,
    classes: Classified,
    guess: Floats | None,
) -> Stage:
    """To the accuracy that a report on a like set calls for. Collective."""
    space = estimator.space
    tol = rough.tolerance.tol
    work = estimator.prover.work * chain.is_closed
    aim = _aim(rough)
    if rough.bound:  # which weighs the residual by the time to reach z, and not that to relax
        longest = space.comm.sum(float(rough.stage.probability @ rough.bound.times))
        aim = min(aim, 0.3 * tol * max(estimator.stay, rough.estimate.time) / max(longest, 1e-300))
    aim = max(aim, min(_FINEST, tol / 2))
    if aim < tol / 2:
        with suppress(ConvergenceError):
            return estimator.solver.solve(chain, classes, aim, guess, proof_work=work)
    return estimator.solver.solve(chain, classes, tol / 2, guess, proof_work=work)


def _aim(report: StageErrors) -> float:
    """The total variation that leaves its digits to each statistic that is not too rare."""
    statistics = report.statistics
    counts = report.counts & (report.statistics.span > 0)
    needed = 0.2 * report.tolerance.relative * statistics.size[counts] / statistics.span[counts]
    whole = report.tolerance.tol if not report.truncation else report.tolerance.tol / 2
    return float(needed[needed >= _FINEST].min(initial=whole))


def _sharpened(estimator: ErrorEstimator, report: StageErrors) -> StageErrors:
    """With a solve in which the rare statistics weigh as much as the bulk, and so do the exits."""
    stage = report.stage
    statistics = report.statistics
    tolerance = report.tolerance
    allowed = tolerance.relative * statistics.size
    left = np.maximum(allowed - report.errors, 0.3 * allowed)
    rare = report.counts & (stage.errors(statistics.size, statistics.span) > left)
    rare &= statistics.size > weighted.LEAST_SUM
    if not rare.any() or stage.solution.is_entrywise or stage.classes.count() > 1:
        return report
    if stage.states.size > estimator.space.run.most_stored:  # in other units, no rates are shared
        return report
    with suppress(ConvergenceError), estimator.space.run.clocks.timing("solve"):
        tol = min(stage.solution.error, 0.1 * tolerance.relative, tolerance.tol / 2)
        found = weighted_law(
            stage.classes,
            stage.solution,
            magnitudes(stage, rare),
            max(tol, min(1e-10, tolerance.tol / 2)),
            estimator.space.run.method,
        )
        x = found.probability
        proof = stage.solution.proof and stage.solution.proof.moved(
            stage.balance.distance(x, stage.probability)
        )
        sharp = replace(stage, solution=replace(found, proof=proof), sharp=rare)
        return estimator.errors_of(sharp, like=report)
    return report


def _room(report: StageErrors) -> float:
    """What the bound should come down to."""
    tol = report.tolerance.tol
    truncation = report.bound.truncation if report.bound else 0.0
    return tol if truncation < 0.9 * tol else 2 * truncation


def _is_loose(report: StageErrors) -> bool:
    """Whether the solver's part of the bound is too large, and the solver could do better."""
    bound = report.bound
    return bool(bound and bound.distance > _room(report) and not report.stage.solution.is_entrywise)


def proved(estimator: ErrorEstimator, report: StageErrors) -> StageErrors:
    """With the solver's part of the bound brought down, by more cycles or else by elimination."""
    space = estimator.space
    method = methods.planned(estimator.space.run.method)
    for _ in range(_REFINEMENTS * (method in ("auto", "multilevel"))):
        if not (_is_loose(report) and (tighter := _tightened(estimator, report))):
            break
        report = tighter
    stage = report.stage
    if _is_loose(report) and method == "auto" and stage.classes.is_irreducible():
        with suppress(ConvergenceError), space.run.clocks.timing("solve"):
            exact = methods.eliminated(stage.balance, stage.solution, estimator.prover.work)
            return estimator.errors_of(replace(stage, solution=exact, sharp=None), like=report)
    return report


def _tightened(estimator: ErrorEstimator, report: StageErrors) -> StageErrors | None:
    """After more cycles, if they help. The bound itself accepts them, so a draft will do."""
    stage = report.stage
    bound = report.bound
    room = _room(report)
    if not bound or bound.truncation + bound.rounding > room or stage.sharp is not None:
        return None
    aim = max(stage.solution.error * (room - bound.truncation) / bound.distance / 10, 16 * EPSILON)
    with suppress(ConvergenceError):
        x = stage.probability
        x = estimator.solver.solve(stage.chain, stage.classes, aim, x, is_draft=True).probability
        solution = replace(stage.solution, probability=x)
        again = estimator.errors_of(replace(stage, solution=solution), like=report)
        return again if again.bound and again.bound.distance < bound.distance else None
    return None
