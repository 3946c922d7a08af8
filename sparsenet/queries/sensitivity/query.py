"""The derivatives of a model's means, on states that grow until they have their digits.

A derivative has a heavier tail than its mean, and a parameter may lead to states that have no mass
now. The truncation's error is estimated from the exits, and the estimate is believed only after it
has covered the change from a set of states that is much worse.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.core.estimate import Estimate
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import INWARD, RESTARTING, TruncatedChain
from sparsenet.generators.states.lattice import StateSet, distribute
from sparsenet.generators.states.structure import analyse
from sparsenet.laws.law import Name
from sparsenet.queries.long_run.means import weighted_law
from sparsenet.queries.long_run.truncated.stage import Stage, StageSolver
from sparsenet.queries.long_run.truncated.statistics import magnitudes
from sparsenet.queries.sensitivity.finite import Slopes, SolvedSet
from sparsenet.queries.sensitivity.sides import Side, no_derivative
from sparsenet.route.digits import NEGLIGIBLE
from sparsenet.route.loop import Query, answer
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.solvers.stationary.weighted import LEAST_SUM
from sparsenet.sources.model import ModelSource
from sparsenet.truncation import constants as const
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.growth import Refinement, Shortfall
from sparsenet.truncation.ranking import likeliest
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

_SHARE = 0.5  # of the tolerance, for the truncation
_LEAST_FALL = 4.0  # of the estimate from one set to the next, for their comparison to test it
_PLANNED_FALL = 30.0  # the least that a new set is planned for
_BEYOND_DOUBT = 1e-5  # an estimate that is this share of what is allowed needs no test
_SMALLER = 300.0  # times its own missing mass, that the long run's set loses to give a worse one
_MOST_LOST = 0.01  # the most mass that it loses
_FINEST_LAW = 1e-14  # the least tolerance of a new set's law, which is as good as the long run's
_ROUGH_LAW = 1e-10  # the greatest, which also serves if the solver cannot reach a smaller one
_CANCELLED = 1e-3  # the least share of its size that a derivative's digits count against, unasked
_WORTH_FACTOR = 8  # times the long run's states, that digits are worth unless `rtol` was given
_WORTH_STATES = 300_000  # that they are worth in any case


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The `means` of a model's statistics, and their derivatives towards each side that is allowed.

    `lacking` has those that the user's own queues, counters and measures have without their digits.
    """

    means: dict[Name, Estimate]
    slopes: dict[Side, dict[Name, Estimate]]
    lacking: list[tuple[Side, Name]]


@dataclass(eq=False)
class Round:
    """The derivatives on one set. `is_tested` says that a worse set has confirmed their errors."""

    solved: SolvedSet
    slopes: dict[Side, Slopes]
    is_tested: bool


class _Excesses(NamedTuple):
    """The greatest ratio of the truncation's error to what is allowed.

    own:   among the user's own statistics.
    every: among all.
    sharp: among all, if a derivative that may be 0 is to be told from 0 as far as the solver can.
    """

    own: float
    every: float
    sharp: float


def differentiate(
    space: StateSpace, stage: Stage, sides: list[Side], skipped: set[Name], tolerance: Tolerance
) -> Derivatives:
    """From the long run's `stage` of the model of a `space` with no caps. Collective.

    The `skipped` statistics have no finite mean, and so get no derivative.
    """
    query = Sensitivity(space.with_run(checkpoint=None), stage, sides, skipped, tolerance)
    return query.derivatives(answer(ModelSource(query.opened), query, tolerance))


class Sensitivity(Query[Round]):
    """The derivatives of the means of the model of a `space`, whose long run is the stage `first`.

    opened:  the space in which states are explored, along what the parameters open too.
    factors: by which each side's estimates have been seen to fall short, with a margin.
    best:    each side's values and errors, from the confirmed set that knows each best. That may
             be a smaller one, if it could be eliminated.
    rule:    how the exits are redirected; see `generators.states.rows`.
    """

    def __init__(
        self,
        space: StateSpace,
        first: Stage,
        sides: list[Side],
        skipped: set[Name],
        tolerance: Tolerance,
    ) -> None:
        self.space = space
        self.solver = StageSolver(space)
        opening = (event for side in sides for event in side.sizes.events)
        model = replace(space.model, events=(*space.model.events, *opening))
        self.opened = replace(space, model=model, structure=analyse(model, space.start))
        self.first = SolvedSet(space, self.opened, first)
        self.sides = sides
        self.tolerance = tolerance
        names = self.first.names
        built_in = ("rates", "gauges") if space.model.performance else ()
        self.is_built_in = np.array([kind in built_in for kind, _ in names])
        self.is_reported = np.array([n[0] != "variance" and n not in skipped for n in names])
        self.factors = {side: np.ones(len(names)) for side in sides}
        self.best = {side: np.full((2, len(names)), [[np.nan], [np.inf]]) for side in sides}
        self.rule = INWARD

    def first_states(self, space: StateSpace) -> StateSet:
        return self.first.stage.states

    def truncate(self, space: StateSpace, states: StateSet) -> TruncatedChain:
        stage = self.first.stage
        if states is stage.states:
            return stage.chain
        return self.solver.assemble(states, stage.mode, self.rule)

    def solve(self, chain: FiniteChain, tolerance: Tolerance, last: Round | None) -> Round:
        assert isinstance(chain, TruncatedChain)
        solved = self.first if chain is self.first.stage.chain else self._solved(chain)
        slopes = self._slopes(solved)
        before = last.slopes if last else {}
        if not last and _BEYOND_DOUBT < self._greatest_excess(slopes) <= 1:
            before = self._slopes(self._solved(self.truncate(self.space, self._fewer_states())))
        tests = [self._test(side, own, before.get(side)) for side, own in slopes.items()]
        return Round(solved, slopes, all(tests) or self._greatest_excess(slopes) <= _BEYOND_DOUBT)

    def _greatest_excess(self, slopes: dict[Side, Slopes]) -> float:
        return max(self._excesses(side, own).every for side, own in slopes.items())

    def _slopes(self, solved: SolvedSet) -> dict[Side, Slopes]:
        """The derivatives towards each side. One that is not allowed is dropped for good."""
        slopes = {}
        for side in self.sides:
            progress.report(
                f"differentiating by {side.name} on {solved.stage.states.size:,} states"
            )
            found = solved.towards(side)
            if found:
                slopes[side] = found
        stuck = {side.name for side in self.sides} - {side.name for side in slopes}
        if stuck:
            raise no_derivative(
                min(stuck), "a small change of it makes a rate negative or undefined"
            )
        self.sides = list(slopes)
        return slopes

    def _fewer_states(self) -> StateSet:
        """The likeliest of the long run's states, against which those are tested."""
        stage = self.first.stage
        comm = self.space.comm
        keep = likeliest(comm, stage.probability, min(_SMALLER * self.first.mass, _MOST_LOST))
        kept = (stage.states.keys[keep], stage.probability[keep])
        return distribute(comm, stage.states.lattice, *kept)[0]

    def _solved(self, chain: TruncatedChain) -> SolvedSet:
        """A new set with its law. If its boundary traps mass, the exits restart from the mode."""
        classes = self.solver.classify(chain)
        if classes.count() == 1:
            solved = SolvedSet(self.space, self.opened, self._stage(chain, classes))
            is_larger = chain.size > self.first.stage.states.size
            is_trapped = is_larger and solved.mass > const.FALSE_WELL * self.first.mass > 0
            if self.rule == RESTARTING or not is_trapped:
                return solved
        if self.rule == RESTARTING:
            names = " or ".join(dict.fromkeys(side.name for side in self.sides))
            raise no_derivative(names, "a change of it leads to states that have no way back")
        self.rule = RESTARTING
        return self._solved(self.truncate(self.space, chain.states))

    def _stage(self, chain: TruncatedChain, classes: Classified) -> Stage:
        """The law on a new set, with the digits of every statistic."""
        first = self.first.stage
        is_smaller = chain.size < first.states.size
        guess = chain.states.carry(first.states, first.probability)[0] if is_smaller else None
        tol = float(np.clip(first.solution.error, _FINEST_LAW, _ROUGH_LAW))
        try:
            stage = self.solver.solve(chain, classes, tol, guess)
        except ConvergenceError:
            stage = self.solver.solve(chain, classes, _ROUGH_LAW, guess)
        size = stage.sums.size
        with np.errstate(invalid="ignore"):
            errors = stage.errors(size, stage.sums.high - stage.sums.low)
        is_rare = self.is_reported & (errors > self.tolerance.relative * size) & (size > LEAST_SUM)
        if is_rare.any() and not (stage.solution.is_entrywise or is_smaller):
            with suppress(ConvergenceError):
                weights = magnitudes(stage, is_rare)
                law = weighted_law(
                    classes, stage.solution, weights, _ROUGH_LAW, self.space.run.method
                )
                return replace(stage, solution=law, is_weighted=is_rare)
        return stage

    def _test(self, side: Side, now: Slopes, before: Slopes | None) -> bool:
        """Whether the set before was so much worse that the change since shows its error.

        The `factors` are raised to make its estimates twice that change.
        """
        counts = self._counts(now) & (now.truncation > NEGLIGIBLE)
        if before is None or not counts.any():
            return not counts.any()
        with np.errstate(all="ignore"):
            change = np.abs(now.value - before.value) - now.solver - before.solver
            ratios = np.where(before.truncation > 0, 2 * change / before.truncation, 1.0)
        self.factors[side] = np.fmax(ratios, 1.0)
        has_fallen = _LEAST_FALL * now.truncation <= before.truncation
        self._keep_best(side, before, has_fallen)
        return bool((has_fallen & np.isfinite(now.truncation))[counts].all())

    def _keep_best(self, side: Side, slopes: Slopes, is_confirmed: Mask) -> None:
        errors = slopes.solver + self.factors[side] * slopes.truncation
        is_better = is_confirmed & ~(self.best[side][1] < errors)
        self.best[side] = np.where(is_better, [slopes.value, errors], self.best[side])

    def _counts(self, slopes: Slopes) -> Mask:
        """The statistics whose derivatives need digits. What a network reports unasked does not if
        it is 0 on these states, as a loss at a far capacity is."""
        is_unseen = self.is_built_in & (slopes.size == 0)
        return self.is_reported & ~np.isnan(slopes.value) & ~is_unseen

    def _excesses(self, side: Side, slopes: Slopes) -> _Excesses:
        truncation = self.factors[side] * slopes.truncation
        value = np.abs(slopes.value)
        share = _SHARE * self.tolerance.promised
        finest = np.maximum(np.maximum(share * value, slopes.solver), NEGLIGIBLE)
        may_be_zero = value <= truncation + slopes.solver
        allowed = np.where(may_be_zero, np.maximum(share * slopes.size, finest), finest)
        counts = self._counts(slopes)
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = [
                (truncation / allowed)[counts & ~self.is_built_in],
                (truncation / allowed)[counts],
                (truncation / finest)[counts],
            ]
        return _Excesses(*(min(float(x.max(initial=0)), 1e290) for x in ratios))

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: Round, tolerance: Tolerance
    ) -> Refinement | None:
        excesses = np.array([self._excesses(*pair) for pair in answer.slopes.items()])
        worth = max(_WORTH_FACTOR * self.first.stage.states.size, _WORTH_STATES)
        asked = math.inf if tolerance.rtol else worth
        if not answer.is_tested:
            return self._larger_set(space, answer, excesses[:, 0], 2 * asked)
        limits = (asked, const.MODEST_STATES, const.CHEAP_STATES)
        for excess, most in zip(excesses.T, limits, strict=True):
            if excess.max() > 1 and 2 * chain.size < most:
                return self._larger_set(space, answer, excess, most)
        return None

    def _larger_set(
        self, space: StateSpace, answer: Round, excesses: Floats, most: float
    ) -> Refinement:
        """Where only the parameter leads out of the states, their faces have no tail to follow, and
        the next set is a box half as large again as the exits need."""
        stage = answer.solved.stage
        comm = space.comm
        sides = [own.costs for own in answer.slopes.values()]
        lengths = np.vstack([own.beyond for own in sides])
        corner = np.maximum(space.irregular_lengths, space.corner)
        if not answer.solved.time:
            corner = np.maximum(stage.states.extent, comm.max(lengths.max(axis=0, initial=0)))
            corner = np.minimum(corner + corner // 2, space.ceiling)
            region = replace(Region.around(space, stage.mode), also=stage.states)
            return region.holding(np.array([0 * corner, corner], float))
        inside = np.zeros(len(stage.probability))
        outside = []
        for own, excess in zip(sides, np.maximum(excesses, _PLANNED_FALL), strict=True):
            unit = min(float(excess) / own.budget, 1e290) if own.budget else 0.0
            inside = np.maximum(inside, unit * own.inside)
            outside.append(unit * own.outside)
        is_box = bool(space.irregular_lengths.any())
        return Shortfall(
            Costs(stage.states, inside, lengths, np.concatenate(outside), 1.0),
            max(float(excesses.max()), 1.0),
            stage.mode,
            kept=np.array([0 * corner, corner], float) if is_box else None,
            is_box=is_box,
            most=most,
            also=stage.states,
        )

    def out_of_reach(self, last: Round | None, cause: TooManyStatesError) -> Round:
        """The last set will do if its errors are confirmed, though they may leave no digits."""
        if last and last.is_tested:
            return last
        raise TooManyStatesError(
            "the derivatives do not settle within the limit on states, and may be infinite; "
            f"give a larger {option('max_states')}, or {option('max_queue')} for a finite box"
        ) from None

    def derivatives(self, found: Round) -> Derivatives:
        solved = found.solved
        names = solved.names
        means = map(Estimate, solved.stage.sums.mean.tolist(), solved.mean_errors.tolist())
        slopes = {}
        lacking = []
        for side, own in found.slopes.items():
            self._keep_best(side, own, self.is_reported)
            value, error = self.best[side]
            is_defined = self.is_reported & ~np.isnan(own.value)
            value = np.where(is_defined, side.sign * value + 0.0, np.nan)
            numbers = map(Estimate, value.tolist(), error.tolist())
            slopes[side] = dict(zip(names, numbers, strict=True))
            scale = np.where(np.abs(value) <= error, own.size, np.abs(value))
            if not self.tolerance.rtol:
                scale = np.maximum(scale, _CANCELLED * own.size)
            lacks = error > np.maximum(self.tolerance.promised * scale, 2 * NEGLIGIBLE)
            lacks &= self._counts(own) & ~self.is_built_in
            lacking += [(side, names[k]) for k in np.flatnonzero(lacks)]
        return Derivatives(dict(zip(names, means, strict=True)), slopes, lacking)
