"""The first passage to a target from one start, and the reward that is earned until then.

A model's states grow until few paths leave them before they reach the target.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sparsenet.core.errors import InputError, TooManyStatesError
from sparsenet.core.estimate import Estimate
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.expressions import logic
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.queries.stopped import escapes
from sparsenet.queries.stopped.hitting import Hitting, hitting
from sparsenet.queries.stopped.lookout import Lookout, is_met_far_out
from sparsenet.queries.stopped.returns import Rearranged, moves_within
from sparsenet.route.digits import NEGLIGIBLE
from sparsenet.route.loop import Query, answer
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.absorption import anywhere
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import ModelFunction, StateFunction
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

_SEARCHED = 4_000_000  # states, in which a target that has not been seen is looked for
_MARGIN = 16  # a path that leaves a later set may add so many times more than one from this set
_UNSTABLE = "the model is unstable, and the paths that left every truncation count as lost"


@dataclass(eq=False)
class Arrival:
    """A passage on one `chain` of a source. `hitting` is on its `rearranged` form.

    is_sure:    whether the source itself is taken to reach the target for certain.
    reward:     the mean total until the target, if one was asked for.
    truncation: the relative error that the chain's limits cause in the chance and in the mean time.
    """

    chain: FiniteChain
    start: Floats
    target: Mask
    rearranged: Rearranged
    hitting: Hitting
    is_sure: bool
    reward: Estimate | None
    truncation: float = 0.0
    notes: list[str] = field(default_factory=list)

    @property
    def probability(self) -> Estimate:
        """The probability of ever reaching the target."""
        if self.is_sure:
            return Estimate(1.0)
        chance = self.hitting.probability
        return Estimate(chance, (self.hitting.error + self.truncation) * chance)


def first_passage(
    source: ChainSource,
    target: StateFunction,
    tolerance: Tolerance,
    *,
    returning: bool = False,
    reward: StateFunction | None = None,
    allowed: StateFunction | None = None,
) -> Arrival:
    """The passage from the source's start, to the relative error `tolerance.tol`. Collective."""
    source = source.reduced_to([f for f in (target, reward, allowed) if f is not None])
    return answer(source, _FirstPassage(source, target, returning, reward, allowed), tolerance)


def require_finite(source: ChainSource, chain: FiniteChain, is_faulty: Mask) -> None:
    """Raise InputError if a reward is not finite in some state where it is earned. Collective."""
    if anywhere(chain, is_faulty):
        names = source.names(chain, chain.rates.numbers[is_faulty][:1])
        first = next(name for part in chain.comm.allgather(names) for name in part)
        raise InputError(
            f"the reward is infinite or undefined in the state {first}, which a path may visit "
            "before the target; give one that is finite there, and whose mean total is finite"
        )


class _FirstPassage(Query[Arrival]):
    def __init__(
        self,
        source: ChainSource,
        target: StateFunction,
        returning: bool,
        reward: StateFunction | None,
        allowed: StateFunction | None,
    ) -> None:
        self.source = source
        self.target = target
        self.returning = returning
        self.reward = reward
        self.allowed = allowed
        # On the chain before the present one: the passage, and the reward with no truncation error.
        self.earlier: Hitting | None = None
        self.earlier_reward: Estimate | None = None
        self.lacks_only_reward = False
        self.planned_escape: float | None = None

    def solve(self, chain: FiniteChain, tolerance: Tolerance, last: Arrival | None) -> Arrival:
        self.tol = tolerance.tol
        target = self.target.on(chain) != 0
        start = self._start(chain, target)
        returns = self.returning and anywhere(chain, start[target])
        if returns and moves_within(chain, target):
            self.source.require_kind()
        rearranged = Rearranged(chain, target, returns)
        watched = []
        if self.reward:
            values = self.reward.on(chain)
            is_faulty = ~np.isfinite(values)
            values = rearranged.on_all(np.where(is_faulty, 0.0, values))
            watched = [np.abs(values), *self._escape_weights(rearranged)]
        found = hitting(
            rearranged.chain,
            rearranged.target,
            rearranged.start(start),
            tolerance if chain.leak is None else replace(tolerance, tol=tolerance.tol / 4),
            self.source.run,
            allowed=rearranged.on_all(self.allowed.on(chain) != 0) if self.allowed else None,
            watched=watched,
        )
        reward = None
        if self.reward:
            is_visited = rearranged.back(found.occupation.running)
            require_finite(self.source, chain, is_faulty & is_visited)
            reward = _total(found, values)
        return Arrival(chain, start, target, rearranged, found, found.is_certain, reward)

    def _escape_weights(self, rearranged: Rearranged) -> list[Floats]:
        """A reward's truncation error may be a great multiple of the chance of leaving, so that
        chance needs its digits; but only down to what these states were planned for."""
        if self.planned_escape is None:
            return []
        chain = rearranged.chain
        hit = chain.rates.multiply(1.0 * rearranged.target)
        return [chain.escape + max(self.planned_escape, NEGLIGIBLE) * hit]

    def _start(self, chain: FiniteChain, target: Mask) -> Floats:
        """A return to a single state starts there, unless the source has a start."""
        start = self.source.known_start(chain)
        if start is not None:
            return start
        if self.returning and chain.comm.sum(int(target.sum())) == 1:
            return 1.0 * target
        return self.source.start_on(chain)

    def first_states(self, space: StateSpace) -> StateSet:
        space = space.capped
        target = _of_model(self.target)
        ends: ModelFunction | None = target
        self.barred: ModelFunction | None = None  # the states in which a path fails
        if self.allowed:
            is_off_way = logic.negation(_of_model(self.allowed).formula)
            ends = ModelFunction(logic.any_of([target.formula, is_off_way]))
            self.barred = ModelFunction(logic.all_of([is_off_way, logic.negation(target.formula)]))
        if self.returning and (space.is_mixed or target.at_state(space.start)):
            ends = None
        self.lookout = Lookout(space, ends)
        return Region.around(space, space.start).holding(self.lookout.kept).states(space)

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: Arrival, tolerance: Tolerance
    ) -> Shortfall | None:
        found = answer.hitting
        times = answer.rearranged.back(found.occupation.times)
        chances = escapes.exit_chances(chain, times)
        if not anywhere(chain, chances):
            return None
        lookout = self.lookout
        lookout.survey(chain.states)
        allowed = tolerance.tol / 2
        change, error = self._time_errors(found)
        answer.truncation = error
        reward_error, reward_excess = self._truncate_reward(space.capped, chain, answer)
        self.earlier = found
        is_settled = min(change, error) <= allowed and not lookout.finds_a_well(chain.states)
        may_be_gone = is_settled and (lookout.runs_off or error > allowed)
        if may_be_gone and lookout.is_gone_for_good(chain, chances, _of_model(self.target)):
            answer.is_sure = False
            answer.reward = answer.reward and Estimate(math.inf)
            answer.truncation = min(change, error)
            answer.notes.append(_UNSTABLE)
            return None
        self.lacks_only_reward = is_settled and error <= allowed
        if self.lacks_only_reward and reward_excess <= 1:
            if answer.is_sure and self.barred and is_met_far_out(chain, chances, self.barred):
                answer.is_sure = False
            return None
        most = math.inf
        if not space.run.is_limit_chosen and not found.probability:
            most = _SEARCHED
        elif not space.run.is_limit_chosen and self.lacks_only_reward:
            most = escapes.STATES_FOR_DIGITS if reward_error < tolerance.tol**2 else math.inf
        excess = min(max(error / allowed, reward_excess, 2.0), 1e300)
        costs = escapes.escape_costs(chain, answer.start, times, excess)
        self.planned_escape = costs.budget
        return Shortfall(costs, excess, space.start, lookout.kept, most=most)

    def _time_errors(self, found: Hitting) -> tuple[float, float]:
        """The relative change of the chance and the mean time from the last chain; and the
        truncation's relative error in them, which that change calibrates."""
        if not found.probability:
            return math.inf, math.inf
        lost = found.escaped / found.probability
        mean = found.given_hit or math.inf
        least = lost * (1 + _MARGIN * self.lookout.longest_stay / mean)
        earlier = self.earlier
        if not (earlier and earlier.probability):
            return math.inf, max(least, self.tol)
        change = max(
            abs(1 - earlier.probability / found.probability),
            abs(found.given_hit - earlier.given_hit) / mean,
        )
        return change, max(least, _remainder(change, lost, earlier.escaped / earlier.probability))

    def _truncate_reward(
        self, space: StateSpace, chain: TruncatedChain, answer: Arrival
    ) -> tuple[float, float]:
        """Add the truncation's error to the answer's reward. Returns that error, and its ratio to
        what is allowed.

        A path that has left is taken to go on for the mean time and several of the longest stays,
        and to earn the greatest reward that it may meet all the while.
        """
        found = answer.hitting
        reward = answer.reward
        earlier = self.earlier_reward
        self.earlier_reward = reward
        if not (self.reward and reward and answer.is_sure and found.probability):
            return 0.0, 0.0
        low, high = escapes.reward_beyond(_of_model(self.reward), space, chain)
        time_left = found.given_hit + _MARGIN * self.lookout.longest_stay
        error = found.escaped * time_left * max(-low, high)
        if earlier and self.earlier:
            change = max(abs(reward.value - earlier.value), abs(reward.size - earlier.size))
            error = max(error, _remainder(change, found.escaped, self.earlier.escaped))
        answer.reward = replace(reward, error=reward.error + error)
        return error, error / max(self.tol / 2 * reward.size, NEGLIGIBLE)

    def out_of_reach(self, last: Arrival | None, cause: TooManyStatesError) -> Arrival:
        if last is None:
            raise cause
        limit = self.source.run.limit
        remedy = f"Use {option('max_queue')} for a finite box"
        if self.lacks_only_reward and last.reward and last.reward.error <= self.tol:
            last.notes.append(f"the reward is too small to be known to {self.tol:g} of itself")
            return last
        if self.lacks_only_reward:
            problem = f"the reward needs more than {limit}, and its mean may be infinite. {remedy}"
        elif last.hitting.probability:
            problem = (
                f"the passage needs more than {limit}; its probability is at least "
                f"{last.hitting.probability:.3g}. {remedy}"
            )
        else:
            problem = (
                f"the target is not within reach in the first {last.chain.size:,} states, or too "
                f"rare for a double; check it, or go on with {option('max_states')}"
            )
        raise TooManyStatesError(problem) from None


def _of_model(function: StateFunction) -> ModelFunction:
    """Only a model's chains are truncated, and its functions are formulas."""
    assert isinstance(function, ModelFunction)
    return function


def _total(found: Hitting, reward: Floats) -> Estimate:
    """The mean integral of a reward until the target; infinite if that may never be reached."""
    if not found.is_certain:
        return Estimate(math.inf)
    size = found.occupation.total(np.abs(reward))
    return Estimate(found.occupation.total(reward), (found.error + 32 * EPSILON) * size, size=size)


def _remainder(change: float, lost: float, lost_before: float) -> float:
    """What a number may still lack, if it made this `change` while the chance of leaving fell to
    `lost`. It is taken to be in proportion to that chance, and no more than the change."""
    fall = lost_before - lost
    return min(change, _MARGIN * lost * change / fall) if fall > 0 else change
