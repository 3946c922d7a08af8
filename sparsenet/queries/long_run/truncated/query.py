"""The states for a stationary distribution: what the driver tries, and when that is enough."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.model import State
from sparsenet.generators.states.assemble import INWARD, RESTARTING, TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.long_run.truncated import final_solve, pruning, refusals
from sparsenet.queries.long_run.truncated.closed_classes import heaviest
from sparsenet.queries.long_run.truncated.estimator import ErrorEstimator
from sparsenet.queries.long_run.truncated.other_modes import find_other_modes
from sparsenet.queries.long_run.truncated.stage import Stage, WarmStart
from sparsenet.queries.long_run.truncated.stage_errors import LAVISH, StageErrors
from sparsenet.queries.long_run.truncated.trend import SHOWS_BULK
from sparsenet.solvers.graph.classes import TRANSIENT, reach
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.theory.overload import verdict_by_loads
from sparsenet.truncation import growth, probes
from sparsenet.truncation.faces import Outline
from sparsenet.truncation.growth import OutOfReachError, Shortfall
from sparsenet.truncation.region import Region, box_states
from sparsenet.truncation.space import StateSpace

_ROUGH = 1e-4  # the tolerance of a solve that only shows where the mass is
_WHOLE = 2_000_000  # states, up to which a finite model starts with them all
_NEAR = 1e6  # an excess from which the next set is all but sure to do
_BENEFIT = 1.4  # of the doubt: a needless draft costs more than digits that are pruned after all
_AHEAD = 20_000  # states, that a model with no proof is always solved on
# states and rounds, up to which growing costs less than asking why
_SMALL = 3000
_PATIENCE = 5
_PATH = 1_000_000  # events, that a stretch of a path to the bulk may take


def solve(
    space: StateSpace,
    tolerance: Tolerance,
    warm_start: WarmStart | None = None,
    rounds: list[tuple[int, float]] | None = None,
) -> StageErrors:
    """The model's own law; or if the space has caps, that of the model which they limit.

    The size and the error of each set that did not do are added to `rounds`. Collective.
    """
    if not space.caps:
        refusals.check_bulk(space, tolerance)
    search = _Search(space, tolerance, warm_start, [] if rounds is None else rounds)
    try:
        growth.grow(search.limited, search.first_set(), search.attempt)
    except OutOfReachError as cause:
        if not search.fallback:
            raise refusals.out_of_reach(space, search.last, tolerance, cause.is_power_law) from None
        search.last = final_solve.finish(search.estimator, search.fallback)
    assert search.last
    if warm_start:
        warm_start.stage = search.last.stage
        warm_start.structure = space.structure
    if checkpointer := search.solver.checkpointer(search.last.stage.states):
        checkpointer.save(search.last.stage.probability)
    return search.last


def _drains(space: StateSpace) -> bool:
    """Whether it is a queueing network that its loads show to be stable, and so has one bulk."""
    verdict = verdict_by_loads(space.model, space.start, space.structure)
    return bool(verdict and verdict.stable and (space.ceiling == UNLIMITED).any())


class _Search:
    """`kept` is a box that every set must hold: for a start that is never forgotten, or for a
    second well, whose mass a slanted face could drain. `fallback` meets all but the defaults."""

    def __init__(
        self,
        space: StateSpace,
        tolerance: Tolerance,
        warm_start: WarmStart | None,
        rounds: list[tuple[int, float]],
    ) -> None:
        fixed = space.caps
        self.warm_start = warm_start
        self.rounds = rounds
        self.space = space
        self.limited = space.capped
        self.fixed = fixed
        self.tolerance = tolerance
        self.estimator = ErrorEstimator(space, tolerance)
        self.solver = self.estimator.solver
        self.prover = self.estimator.prover
        self.has_scouted = False
        self.last: StageErrors | None = None
        self.fallback: StageErrors | None = None
        self.kept: Floats | None = None
        self.guess: Floats | None = None
        self.stalls = self.moves = 0  # rounds that came no nearer the bulk, and leaps towards it
        self.looked: int | None = None  # once scouts are back, the last size that was looked past
        self.seed = space.start
        self.most = math.inf
        self.rule = INWARD
        self.is_anchored = bool(fixed) or space.is_whole or space.is_mixed
        self.is_anchored |= not space.structure.forgets_start
        self.may_hide = space.model.has_formulas and not _drains(space)
        if self.is_anchored or space.irregular_lengths.any():
            self._keep(np.maximum(space.irregular_lengths, space.corner))
        if fixed:
            self._keep(np.array([fixed.get(j, 0) for j in range(len(space.ceiling))]))

    def _keep(self, lengths: Floats) -> None:
        high = np.minimum(
            lengths if self.kept is None else np.maximum(lengths, self.kept[1]),
            self.limited.ceiling,
        )
        self.kept = np.array([0 * high, high], float)

    def first_set(self) -> StateSet:
        space = self.space
        ceiling = self.limited.ceiling
        is_cut = not self.fixed and any(line.may_overflow for line in space.model.lines)
        if (ceiling < UNLIMITED).all() and not is_cut:
            is_asked = bool(self.fixed) or self.limited.is_narrow.all()
            most = space.run.most_states if is_asked else min(space.run.most_states, _WHOLE)
            refusal = refusals.of_box(space, bool(self.fixed))
            with refusal if is_asked else suppress(TooManyStatesError):
                states = box_states(space.with_run(most_states=most), ceiling)
                self.may_hide = False
                return states
        if not self.is_anchored and (known := self._known()):
            states, self.guess = known
            self.seed = states.likeliest(self.guess)
            return states
        centre = space.tail_estimate.centre if space.tail_estimate and self.kept is None else None
        spread = np.sqrt(space.tail_estimate.variances) if space.tail_estimate and centre else 0.0
        self.seed = centre or space.start
        refusals.check_length(space, int(np.max(self.seed.lengths + 4 * np.asarray(spread))))
        with refusals.of_box(space, bool(self.fixed)):
            return self._around(self.seed, spread).states(space)

    def _known(self) -> tuple[StateSet, Floats] | None:
        """The set of a like model's solve, or of a checkpoint."""
        space = self.space
        if self.warm_start and (like := self.warm_start.stage_for(space)):
            return like.states, like.probability
        return (
            self.solver.saved
            if space.run.checkpoint and "goal" in space.run.checkpoint.facts
            else None
        )

    def _around(self, seed: State, spread: Floats | float = 0.0) -> Region:
        region = Region.around(self.limited, seed, spread)
        if self.kept is None:
            return region
        caps = np.minimum(
            np.maximum(region.caps, 1.25 * self.kept[1] + 4 * (self.kept[1] > 0)),
            self.limited.ceiling,
        )
        return Region.box(caps.astype(np.int64), self.space.start, drops=bool(self.fixed))

    def attempt(self, states: StateSet, outline: Outline | None) -> Shortfall | Region | None:
        guess = self._guess(states, outline)
        self.guess = None
        chain, classes, guess = self._chain(states, guess)
        if chain is None:
            return self._around(self.space.start)
        report = self._rough(chain, classes, guess, outline)
        if self._is_trapped(report):
            self.rule = RESTARTING
            self.may_hide = True
            self.estimator.trend = self.last.trend if self.last else None
            return self.attempt(states, outline)
        if report.is_enough and (further := self._further(report)):
            return further
        lacks_proof = self.tolerance.prove and not (report.bound or self.fixed)
        if report.is_enough and lacks_proof and self.estimator.is_open(chain):
            raise refusals.no_proof(self.tolerance, self.prover.reason)
        if report.excess <= 1:
            report = self._pruned(report) or final_solve.finish(self.estimator, report)
            if report.excess <= 1:
                self.last = report
                return None
        is_stalled = self.last and 3 * report.estimate.error > self.last.estimate.error
        is_astray = is_stalled and report.truncation > SHOWS_BULK and not self.fixed
        if is_astray and (moved := self._elsewhere(report.stage)):
            return moved
        return self._shortfall(report, is_enough=report.is_enough)

    def _guess(self, states: StateSet, outline: Outline | None) -> Floats | None:
        like = self.warm_start.stage_for(self.space) if self.warm_start and self.fixed else None
        if like and like.states.size == states.size:
            return states.carry(like.states, like.probability)[0]
        if not (self.last and outline) or self.last.estimate.error > SHOWS_BULK or self.is_anchored:
            return self.guess
        stage = self.last.stage
        guess = states.carry(stage.states, stage.probability)[0]
        guess[guess == 0] = outline.continued(
            stage.states, stage.probability, states.subset(guess == 0)
        )
        return guess

    def _chain(
        self, states: StateSet, guess: Floats | None
    ) -> tuple[TruncatedChain | None, Classified, Floats | None]:
        """Unless the start matters, only the closed class that the seed leads to. None if a model
        with formulas turns out to have states that it leaves for good."""
        space = self.space
        self.solver.facts.clear()
        self.solver.facts.update({} if self.is_anchored else {"goal": self.tolerance.tol})
        chain, classes = self.solver.equations(states, None if self.fixed else self.seed, self.rule)
        if self.is_anchored or classes.is_irreducible():
            return chain, classes, guess
        if space.model.has_formulas:
            self.is_anchored = True
            self.seed = space.start
            self._keep(np.array(space.start.lengths))
            return chain if chain.is_closed else None, classes, None
        reached = reach(chain.rates, states.number_of(self.seed)) & (classes.label != TRANSIENT)
        keep = classes.label == heaviest(space.comm, classes.label[reached])[0]
        chain = chain.restrict(keep)
        return chain, self.solver.classify(chain), None if guess is None else guess[keep]

    def _rough(
        self,
        chain: TruncatedChain,
        classes: Classified,
        guess: Floats | None,
        outline: Outline | None,
    ) -> StageErrors:
        """A set that is sure to be the last, or meant to be and as good as pruned, gets its digits
        at once."""
        space = self.space
        is_open = self.estimator.is_open(chain)
        is_last = bool(outline and not outline.plan.short)
        if not is_open and (self.is_anchored or not final_solve.may_prune(chain)):
            stage = self.solver.solve(
                chain, classes, self.tolerance.tol, guess, proof_work=self.prover.work
            )
        elif is_last and self.last and self._is_near(self.last) and self._is_lean(guess):
            stage = final_solve.solved(self.estimator, self.last, chain, classes, guess)
        else:
            is_draft = not space.model.has_formulas and self.kept is None
            is_sketch = is_draft and bool(outline) and not is_last
            tol = max(_ROUGH, self.tolerance.tol / 2)
            stage = self.solver.solve(
                chain, classes, tol, guess, is_draft=is_draft, is_sketch=is_sketch
            )
        return self.estimator.errors_of(stage)

    def _is_near(self, last: StageErrors) -> bool:
        return last.excess < _NEAR or (last.truncation < SHOWS_BULK and not self.is_anchored)

    def _is_lean(self, guess: Floats | None) -> bool:
        """Whether the next set will not be pruned, to judge by a guess on it."""
        if self.is_anchored or guess is None:
            return self.is_anchored
        held = pruning.held(self.space.comm, guess, self.tolerance.tol)
        benefit = 1.0 if self.prover.certificate else _BENEFIT  # a bound's sets are mostly pruned
        return self.space.comm.sum(len(guess)) <= benefit * LAVISH * held

    def _is_trapped(self, report: StageErrors) -> bool:
        """Whether a larger set is worse. Moves that a slanted face blocks can make a false well
        there. Restarting from the bulk cannot, but could hide a true one, so scouts must look."""
        is_slanted = self.kept is None and (~self.space.is_narrow).sum() > 1
        if self.rule == RESTARTING or not (is_slanted and self.last):
            return False
        return self.last.estimate.error < min(SHOWS_BULK, report.estimate.error / 10)

    def _further(self, report: StageErrors) -> Shortfall | None:
        """With no proof, what the set may hide is looked for: by scouts, and in a set as large as
        is cheap to solve, whatever the errors say."""
        states = report.stage.states
        may_hide = self.may_hide and not report.is_truncation_proved
        if not (may_hide and self.estimator.is_open(report.stage.chain)):
            return None
        if self.looked is None:
            self.looked, wells = (
                0,
                find_other_modes(self.limited, self.prover, report.stage, is_settled=True),
            )
            self.may_hide = wells is not None
            for well in wells or ():
                self._keep(1.25 * well[1] + 8)
            if wells:
                self.estimator.trend = None  # the change that they make is no fault of the estimate
                return self._shortfall(report, is_enough=False)
        if not (
            self.may_hide
            and 1.2 * self.looked < states.size < min(_AHEAD, self.space.run.most_states / 10)
        ):
            return None
        short = self._shortfall(report, is_enough=True)
        self.looked = states.size
        costs = replace(short.costs, budget=0.0)
        return replace(short, costs=costs, excess=math.inf, growth=_AHEAD / states.size + 1)

    def _pruned(self, rough: StageErrors) -> StageErrors | None:
        """The answer on the states that matter in a rough one, if that is good enough."""
        stage = rough.stage
        may_prune = final_solve.may_prune(stage.chain, is_padded=bool(self.looked))
        is_lean = not stage.chain.is_closed and stage.states.size <= LAVISH * rough.held
        if self.is_anchored or is_lean or not may_prune:
            return None
        if stage.chain.is_closed and self.tolerance.prove is not False:
            if final_solve.lean(rough) is None:  # then no certificate is needed
                return None
            self.prover.attempt_whole(stage)
            if not self.prover.certificate:
                return None
            rough = self.estimator.errors_of(stage, like=rough)
        return final_solve.pruned(self.estimator, rough)

    def _shortfall(self, report: StageErrors, *, is_enough: bool) -> Shortfall:
        stage = report.stage
        space = self.space
        if self.is_anchored and report.truncation > SHOWS_BULK and stage.classes.count() > 1:
            # Classes may meet so far out that the costs underflow, and move no face.
            is_past = stage.chain.farthest > stage.states.extent
            self._keep(1.5 * stage.states.extent * is_past)
        self.last, self.seed = report, space.start if self.is_anchored else stage.mode
        self.rounds.append((stage.states.size, report.truncation))
        self.fallback = report if is_enough else None
        self.most = min(self.most, final_solve.worth(space, report)) if is_enough else math.inf
        short = Shortfall(report.costs(), report.excess, self.seed, self.kept, most=self.most)
        return replace(short, is_box=self.kept is not None, drops=bool(self.fixed))

    def _elsewhere(self, stage: Stage) -> Region | None:
        """The mass is not in the set. Either there is no bulk, or a path may lead to it."""
        self.stalls += 1
        if (stage.states.size < _SMALL and self.stalls < _PATIENCE) or self.prover.certificate:
            return None
        if self.stalls == 1 and self.space.tail_estimate and self.space.tail_estimate.centre:
            return None  # the moments are finite, and the first set lay around the mean
        refusals.check_rise(self.prover)
        if not self.has_scouted:
            self.has_scouted = True
            find_other_modes(self.space, self.prover, stage, is_settled=False)
        events = min(_PATH, 30 * max(stage.states.size, _SMALL))
        may_move = self.kept is None and self.moves < _PATIENCE
        if not (may_move and (found := probes.settled(self.space, stage.mode, events))):
            return None
        self.seed, self.last, self.stalls, self.moves = found[0], None, 0, self.moves + 1
        return self._around(*found)
