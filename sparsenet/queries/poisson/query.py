"""Poisson's equation on any source. A model's states grow until the mean and the variance settle.

The first states are those of the stationary law. They seldom suffice, since h grows with the
queues. The error of each set is estimated from its boundary, and the estimate is believed only
after a larger set has shown that it covered the change.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError, InputError, TooManyStatesError
from sparsenet.core.estimate import Estimate
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.expressions.formulas import variables_in
from sparsenet.generators.expressions.ranges import range_of
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.laws.beyond import Beyond
from sparsenet.queries.poisson.boundary import BoundaryError, FarReward
from sparsenet.queries.poisson.finite import ErgodicChain, RewardSolution
from sparsenet.queries.poisson.first_states import LongRun, long_run_of
from sparsenet.queries.poisson.jumps import Jumps, earners_of, of_matrix, rate_of_squares
from sparsenet.route.digits import NEGLIGIBLE
from sparsenet.route.loop import Query
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import MatrixFunction, ModelFunction
from sparsenet.sources.matrix import MatrixSource
from sparsenet.sources.model import ModelSource
from sparsenet.truncation.constants import GROWTH
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.space import StateSpace

_BOUNDARY_SHARE = 0.5  # of the tolerance; the rest is the solver's
_LEAST_FALL = 4.0  # of the estimate from one set to the next, for their comparison to test it
_PLANNED_FALL = 30.0  # the least that a new set is planned for
_BEYOND_DOUBT = 1e-100  # an excess that needs no such test, and that underflow may hold up
_MOST_STALLS = 4  # sets in a row whose estimates do not fall; half as many, if they are large
_LARGE = 200_000  # states
_WARY_GROWTH = 3.0  # the most that the states are multiplied by after a stall


@dataclass(eq=False)
class PoissonAnswer:
    """What was `found` on a `chain`.

    If that `is_truncation` and has been accepted, the errors are those from the model itself.
    """

    chain: FiniteChain
    found: RewardSolution
    is_truncation: bool = False


class PoissonEquation(Query[PoissonAnswer]):
    """Poisson's equation of one `reward` of a source. `long_run` is None for a matrix."""

    def __init__(self, source: ChainSource, reward: Any, tol: float) -> None:
        self.source = source
        self.reward = source.reward(reward)
        self.earners = earners_of(source.model, reward) if isinstance(source, ModelSource) else []
        self.tol = tol
        self.long_run: LongRun | None = None
        self.previous: tuple[RewardSolution, BoundaryError] | None = None
        self.stalls = 0
        self.has_stalled = False

    def first_states(self, space: StateSpace) -> StateSet:
        assert isinstance(self.reward, ModelFunction)
        self.squares = ModelFunction(rate_of_squares(space.model, self.earners))
        self.may_vary = any(_may_vary(space.capped, f) for f in (self.reward, self.squares))
        self.long_run = long_run_of(space, self.reward, self.tol)
        self.mode = self.long_run.mode
        return self.long_run.states

    def truncate(self, space: StateSpace, states: StateSet) -> TruncatedChain:
        """A transition that leaves the states is turned towards the mode; or in the user's box,
        loses the customers that are too many."""
        self.anchor = None if space.caps else self.mode
        return space.assemble(states, self.anchor)

    def solve(
        self, chain: FiniteChain, tolerance: Tolerance, last: PoissonAnswer | None
    ) -> PoissonAnswer:
        f = self.reward.on(chain)
        self._check_finite(chain, f)
        progress.report(f"solving Poisson's equation on {chain.size:,} states")
        with self.source.run.clocks.timing("solve"):
            classes = Classified.of(chain.rates)
            count = classes.count()
            if count > 1:
                remedy = "one of them alone"
                if self.long_run:
                    remedy = f"a {option('start')} within one of them"
                raise InputError(f"the chain has {count:,} closed classes; give {remedy}")
            self.ergodic = ErgodicChain(chain, classes, tolerance.tol)
            found = self.ergodic.solve(f, self.reward.rounding_on(chain), self._jumps(chain))
            return PoissonAnswer(chain, found)

    def _jumps(self, chain: FiniteChain) -> list[Jumps]:
        """All the transitions of the chain with what they earn; or none, if none earns."""
        if isinstance(self.source, MatrixSource):
            assert isinstance(self.reward, MatrixFunction)
            return of_matrix(self.source.matrix, self.reward.earnings)
        assert isinstance(self.source, ModelSource)
        assert isinstance(chain, TruncatedChain)
        return [own.on(self.source.model, chain.states, self.anchor) for own in self.earners]

    def _far_reward(self, space: StateSpace, chain: TruncatedChain) -> FarReward:
        assert self.long_run
        assert isinstance(self.reward, ModelFunction)
        chances = self.ergodic.law[chain.exits.source]
        beyond = Beyond.of(space.model, space.capped.ranges, chain, chances)
        rate, squares = (
            beyond.span(f.formula) if _may_vary(space.capped, f) else 0.0
            for f in (self.reward, self.squares)
        )
        amount = max((beyond.size(own.amount) for own in self.earners), default=0.0)
        return FarReward(rate, amount, squares, self.long_run.time * beyond.stay)

    def _check_finite(self, chain: FiniteChain, f: Floats) -> None:
        numbers = chain.matrix.first + np.flatnonzero(~np.isfinite(f))[:1]
        for names in chain.comm.allgather(self.source.names(chain, numbers)):
            if names:
                raise InputError(
                    f"{option('reward')}: it is infinite or undefined in the state {names[0]}; "
                    "give one that is a number in every state"
                )

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: PoissonAnswer, tolerance: Tolerance
    ) -> Shortfall | None:
        """None once the errors are small enough. They are then added to those of `answer`."""
        counted = _counted_exits(space, chain)
        if not (self.may_vary and space.comm.max(int(counted.any()))):
            return None
        found = answer.found
        with space.run.clocks.timing("solve"):
            boundary = BoundaryError.of(
                chain, counted, self.ergodic, found, self._far_reward(space, chain)
            )
        factor, is_tested = self._test(found, boundary)
        allowed = _BOUNDARY_SHARE * tolerance.tol
        excess = factor * max(
            boundary.mean / max(allowed * found.mean.size, NEGLIGIBLE),
            boundary.variance / max(allowed * found.variance.size, NEGLIGIBLE),
        )
        if excess <= 1 and (
            is_tested or excess <= _BEYOND_DOUBT or boundary.variance <= NEGLIGIBLE
        ):
            answer.is_truncation = True
            answer.found = replace(
                found,
                h_errors=found.h_errors + factor * boundary.h,
                mean=_with_more_error(found.mean, factor * boundary.mean, tolerance.tol, "mean"),
                variance=_with_more_error(
                    found.variance, factor * boundary.variance, tolerance.tol, "variance"
                ),
            )
            return None
        self._count_stalls(chain, boundary)
        self.previous = found, boundary
        return self._larger_set(space, chain, found, boundary, excess)

    def _test(self, found: RewardSolution, boundary: BoundaryError) -> tuple[float, bool]:
        """The factor that makes the last set's estimates twice the changes since, if they were
        less; and whether this set is so much better that the changes show that set's errors."""
        if self.previous is None:
            return 1.0, False
        before, estimate = self.previous
        factor = 1.0
        for change, expected in (
            (found.mean - before.mean, estimate.mean),
            (found.variance - before.variance, estimate.variance),
        ):
            factor = max(factor, 2 * (abs(change.value) - change.error) / max(expected, 1e-300))
        return factor, _LEAST_FALL * boundary.variance <= estimate.variance

    def _count_stalls(self, chain: TruncatedChain, boundary: BoundaryError) -> None:
        """Raise if the error keeps rising with the states."""
        if self.previous is None or boundary.variance < self.previous[1].variance:
            self.stalls = 0
            return
        self.stalls += 1
        self.has_stalled = True
        if self.stalls >= (_MOST_STALLS // 2 if chain.size > _LARGE else _MOST_STALLS):
            raise TooManyStatesError(f"{chain.size:,} states do not lower the error")

    def _larger_set(
        self,
        space: StateSpace,
        chain: TruncatedChain,
        found: RewardSolution,
        boundary: BoundaryError,
        excess: float,
    ) -> Shortfall:
        """After a stall it is a box, since a slanted face can trap the chain. If the reward has
        been the same in all states so far, only a modest set is searched for one that differs."""
        assert self.long_run
        corner = self.long_run.corner
        is_blind = not found.variance.size and not space.run.is_limit_chosen
        excess = min(excess, 1e290)
        return Shortfall(
            boundary.costs(chain, self.ergodic, max(excess, _PLANNED_FALL)),
            excess,
            space.start if space.caps else self.mode,
            kept=None if corner is None else np.array([np.zeros_like(corner), corner]),
            is_box=corner is not None or self.has_stalled,
            drops=bool(space.caps),
            growth=_WARY_GROWTH if self.stalls else GROWTH,
            most=_LARGE if is_blind else math.inf,
            also=chain.states,
        )

    def out_of_reach(self, last: PoissonAnswer | None, cause: TooManyStatesError) -> PoissonAnswer:
        if last is None or self.previous is None:
            raise cause
        variance = last.found.variance
        box = f"{option('max_queue')} for a finite box"
        if not variance.size:
            raise TooManyStatesError(
                f"the reward is the same in all {last.chain.size:,} states that were solved, and "
                f"may differ beyond them. If it is a constant, its variance is 0; or use {box}"
            ) from None
        reached = f"{last.chain.size:,} states give {variance.value:.4g}"
        if self.stalls or getattr(cause, "is_power_law", False):
            raise TooManyStatesError(
                f"the variance does not settle as the states grow, and may be infinite: {reached}. "
                f"Use a reward that grows more slowly, a larger {option('tol')}, or {box}"
            ) from None
        raise TooManyStatesError(
            f"the variance needs more than {self.source.run.limit}: {reached}, with an error near "
            f"{self.previous[1].variance:.0e}. Use a larger {option('tol')}, {box}, or more memory "
            f"and {option('max_states')}"
        ) from None


def _may_vary(space: StateSpace, reward: ModelFunction) -> bool:
    """False proves that the reward is a constant, as the rate of a Poisson input is."""
    queues = len(space.model.queues)
    if set(variables_in(reward.formula)) <= {queues}:  # the environment alone
        environment = np.arange(space.model.environment.size)
        return bool(np.ptp(reward.at(np.zeros((len(environment), queues), np.int64), environment)))
    low, high = range_of(reward.formula, space.ranges)
    return low != high


def _counted_exits(space: StateSpace, chain: TruncatedChain) -> Mask:
    """The exits that count as an error: all but those that only pass the user's own caps."""
    lengths = chain.exits.lengths
    if not space.caps:
        return np.ones(len(lengths), bool)
    is_past = lengths > chain.states.lattice.caps
    is_past[:, list(space.caps)] = False
    return is_past.sum(axis=1) > 0


def _with_more_error(number: Estimate, error: float, tol: float, name: str) -> Estimate:
    """The number as one of the untruncated model. Raises if it then misses the tolerance."""
    number = replace(number, error=number.error + error, interval=None)
    if not number.has_digits(tol) and number.error > 2 * NEGLIGIBLE:
        raise ConvergenceError(
            f"the {name} is near {number.value:.4g}, but rounding leaves it an error of "
            f"{number.error:.0e}; use a larger {option('tol')}"
        )
    return number
