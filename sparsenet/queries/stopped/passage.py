"""The first passage to a target from one start, and the reward that is earned until then."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import InputError, TooManyStatesError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.queries.stopped.arrival import Arrival
from sparsenet.queries.stopped.hitting import hitting
from sparsenet.queries.stopped.leaving.huge_rewards import RewardCut
from sparsenet.queries.stopped.leaving.review import Review
from sparsenet.queries.stopped.returns import Rearranged, moves_within
from sparsenet.route.digits import NEGLIGIBLE
from sparsenet.route.loop import Query, answer
from sparsenet.solvers.functionals.absorption import anywhere
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import ModelFunction, StateFunction
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

_PROOF_MARGIN = 100  # an iterate that must be proved is made so many times more accurate,
_FINEST = 1e-11  # but not more than this


def first_passage(
    source: ChainSource,
    target: StateFunction,
    tolerance: Tolerance,
    *,
    returning: bool = False,
    reward: StateFunction | None = None,
    allowed: StateFunction | None = None,
    is_timed: bool = True,
    has_variance: bool = False,
) -> Arrival:
    """The passage from the source's start, to the relative error `tolerance.tol`. Collective.

    A path fails where `allowed` is 0. Unless it `is_timed`, only its probability is wanted.
    If it `has_variance`, the states also hold what may matter to that alone.
    """
    source = source.reduced_to([f for f in (target, reward, allowed) if f is not None])
    query = _FirstPassage(
        source, target, returning, reward, allowed, tolerance, is_timed, has_variance
    )
    return answer(source, query, tolerance)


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
    """A model's truncations are judged by a `Review`, which the first of them sets up."""

    def __init__(
        self,
        source: ChainSource,
        target: StateFunction,
        returning: bool,
        reward: StateFunction | None,
        allowed: StateFunction | None,
        tolerance: Tolerance,
        is_timed: bool,
        has_variance: bool,
    ) -> None:
        self.source = source
        self.target = target
        self.returning = returning
        self.reward = reward
        self.allowed = allowed
        self.tolerance = tolerance
        self.is_timed = is_timed
        self.has_variance = has_variance
        self.review: Review | None = None
        self.cut = RewardCut(reward) if isinstance(reward, ModelFunction) else None

    def solve(self, chain: FiniteChain, tolerance: Tolerance, last: Arrival | None) -> Arrival:
        target = self.target.on(chain) != 0
        start = self._start(chain, target)
        returns = self.returning and anywhere(chain, start[target])
        if returns and moves_within(chain, target):
            self.source.require_kind()
        rearranged = Rearranged(chain, target, returns)
        watched = []
        values = None
        if self.reward:
            values = self.reward.on(chain)
            is_faulty = ~np.isfinite(values)
            values = rearranged.on_all(np.where(is_faulty, 0.0, values))
            watched = [np.abs(values)]
        if self.reward or self.has_variance:
            watched += self._escape_weights(rearranged)
        # An aim beyond the user's tolerance is for the states, and may be past any solver.
        tol = max(tolerance.tol, min(tolerance.tol * tolerance.margin, _FINEST))
        if chain.leak is not None:
            tol /= 4
        if tolerance.prove:
            tol = max(tol / _PROOF_MARGIN, min(tol, _FINEST))
        found = hitting(
            rearranged.chain,
            rearranged.target,
            rearranged.start(start),
            replace(tolerance, tol=tol),
            self.source.run,
            allowed=self._allowed(chain, rearranged),
            watched=watched,
            neglects_escape=bool(self.review and self.review.is_proved),
        )
        if self.reward:
            is_visited = rearranged.back(found.occupation.running)
            require_finite(self.source, chain, is_faulty & is_visited)
        may_prove = tolerance.prove is not False
        return Arrival(chain, start, target, rearranged, found, values, may_prove, found.is_certain)

    def _allowed(self, chain: FiniteChain, rearranged: Rearranged) -> Mask | None:
        """The states in which a path has not failed, and is not known to be bound to."""
        is_allowed = self.allowed.on(chain) != 0 if self.allowed else None
        if self.review and self.review.departures.hopeless:
            assert isinstance(chain, TruncatedChain)
            states = chain.states
            has_hope = ~self.review.departures.is_hopeless(*states.lattice.decode(states.keys))
            is_allowed = has_hope if is_allowed is None else is_allowed & has_hope
        return None if is_allowed is None else rearranged.on_all(is_allowed)

    def _escape_weights(self, rearranged: Rearranged) -> list[Floats]:
        """The error of a reward or a variance may be a great multiple of the chance of leaving, so
        that needs its digits; but only down to what these states were planned for."""
        if self.review is None or self.review.planned_escape is None:
            return []
        chain = rearranged.chain
        hit = chain.rates.multiply(1.0 * rearranged.target)
        # Scaled up, since the flux into a rare target times a rare chance would underflow.
        return [chain.escape / max(self.review.planned_escape, NEGLIGIBLE) + hit]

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
        self.review = Review(
            space,
            _of_model(self.target),
            _of_model(self.reward) if self.reward else None,
            _of_model(self.allowed) if self.allowed else None,
            self.tolerance,
            returning=self.returning,
            is_timed=self.is_timed,
            has_variance=self.has_variance,
        )
        return Region.around(space, space.start).holding(self.review.lookout.kept).states(space)

    def truncate(self, space: StateSpace, states: StateSet) -> TruncatedChain:
        if self.cut:
            states = self.cut.states(space, states, from_size=math.inf)
        return super().truncate(space, states)

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: Arrival, tolerance: Tolerance
    ) -> Shortfall | None:
        assert self.review
        if self.cut and answer.hitting.escaped:
            self.cut.require_finite_exits(chain)
        shortfall = self.review.shortfall(chain, answer)
        if self.cut and shortfall:
            self.cut.require_progress(answer.hitting.escaped)
        return shortfall

    def out_of_reach(self, last: Arrival | None, cause: TooManyStatesError) -> Arrival:
        if last is None or self.review is None:
            raise cause
        return self.review.out_of_reach(last, cause)


def _of_model(function: StateFunction) -> ModelFunction:
    """Only a model's chains are truncated, and its functions are formulas."""
    assert isinstance(function, ModelFunction)
    return function
