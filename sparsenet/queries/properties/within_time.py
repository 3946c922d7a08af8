"""An operator that ends at a given time, on truncations of a model. Everything is collective."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.options import option
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.ranges import Range
from sparsenet.generators.kinds.prism.operators import Accrued, Until
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.laws.beyond import Beyond
from sparsenet.queries.properties import paths, second_route
from sparsenet.queries.properties.brackets import Bracket, applied, net
from sparsenet.queries.stopped import escapes
from sparsenet.queries.stopped.chain import StoppedChain
from sparsenet.queries.stopped.forward import ForwardSolve
from sparsenet.queries.stopped.leaving.huge_rewards import RewardCut
from sparsenet.route.loop import Query, answer
from sparsenet.solvers.functionals.absorption import anywhere
from sparsenet.sources.functions import ModelFunction
from sparsenet.sources.model import ModelSource
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.space import StateSpace


def value_of(
    operator: paths.PathOperator,
    source: ModelSource,
    tolerance: Tolerance,
    *,
    may_lack_digits: bool = True,
) -> tuple[Bracket, TruncatedChain]:
    """The value in the model's start, and the truncation that gave it."""
    found = answer(source, _WithinTime(operator, source, may_lack_digits), tolerance)
    chain = found.chain
    is_start = source.start_on(chain) > 0
    for stopped, part in zip(found.stopped, found.parts, strict=True):
        second_route.confirm_backwards(stopped, is_start, part, tolerance, source.run)
    return found.bracket(), chain


@dataclass(frozen=True, eq=False)
class _Truncated:
    """An operator's value on a truncation: the `parts` from the `stopped` chain of each sign.

    escaped: the most that the chance of leaving the states can be.
    stake:   the least and the most that a path earns after it has left.
    """

    chain: TruncatedChain
    solve: ForwardSolve
    stopped: list[StoppedChain]
    parts: list[Bracket]
    escaped: float
    stake: Range

    def bracket(self) -> Bracket:
        found = net(self.parts)
        if not self.escaped:
            return found
        missing = applied("multiply", Bracket(0.0, 0.0, self.escaped), Bracket(0.0, *self.stake))
        return applied("add", found, missing)


class _WithinTime(Query[_Truncated]):
    """An operator that ends at a given time.

    A path that leaves the states earns nothing more. So the truth differs from what is found by no
    more than such paths could earn (Munsky and Khammash, 2006).
    """

    def __init__(
        self, operator: paths.PathOperator, source: ModelSource, may_lack_digits: bool
    ) -> None:
        self.operator = operator
        self.source = source
        self.may_lack_digits = may_lack_digits
        self.cut = None
        if not isinstance(operator, Until):
            self.cut = RewardCut(ModelFunction(operator.amount))

    def truncate(self, space: StateSpace, states: StateSet) -> TruncatedChain:
        if self.cut:
            states = self.cut.states(space, states)
        return super().truncate(space, states)

    def solve(
        self, chain: FiniteChain, tolerance: Tolerance, last: _Truncated | None
    ) -> _Truncated:
        assert isinstance(chain, TruncatedChain)
        self.tol = tolerance.tol
        start = self.source.start_on(chain)
        stopped = paths.stopped_chains(self.operator, chain, lambda f: _finite_on(f, chain))
        solves = [ForwardSolve(chain, start, tolerance, self.source.run) for _ in stopped]
        parts = []
        for solve, own in zip(solves, stopped, strict=True):
            earned = solve.follow(own)
            parts.append(Bracket.around(earned.value, earned.error, own.top))
        escaped = _most_escaped(solves[0], stopped[0], start > 0)
        stake = self._at_stake(chain, solves[0]) if escaped else (0.0, 0.0)
        return _Truncated(chain, solves[0], stopped, parts, escaped, stake)

    def _at_stake(self, chain: TruncatedChain, solve: ForwardSolve) -> Range:
        """The least and the most that a path may earn after it has left."""
        operator = self.operator
        if isinstance(operator, Until):
            return 0.0, 1.0
        assert self.cut
        self.cut.require_finite_exits(chain)
        space = self.source.space.capped
        chances = np.full(len(chain.exits.rate), solve.escaped)
        low, high = Beyond.of(space.model, space.ranges, chain, chances).range(operator.amount)
        span = operator.end if isinstance(operator, Accrued) else 1.0
        return span * min(low, 0.0), span * max(high, 0.0)

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: _Truncated, tolerance: Tolerance
    ) -> Shortfall | None:
        """More states help only with the mass that was seen to leave, not with the solver's."""
        escaped = answer.solve.escaped
        width = answer.stake[1] - answer.stake[0]
        size = sum(float(part.value) for part in answer.parts)
        solver_error = float(net(answer.parts).error)
        if not (escaped and width):
            return None
        allowed = max(max(tolerance.tol * size, solver_error) / (2 * width), LEAST_FLOOR)
        if escaped <= max(allowed, answer.escaped / 4 - escaped):
            return None
        if self.cut:
            self.cut.require_progress(escaped)
        excess = 2 * escaped / allowed if width < math.inf else 1 / tolerance.tol
        start = self.source.start_on(chain)
        costs = escapes.escape_costs(chain, start, answer.solve.times(), excess)
        is_tiny = escaped < tolerance.tol**2 and not space.run.is_limit_chosen
        kept = np.array([space.start.lengths] * 2, float)
        most = escapes.STATES_FOR_DIGITS if is_tiny else math.inf
        return Shortfall(costs, excess, space.start, kept, most=most)

    def out_of_reach(self, last: _Truncated | None, cause: TooManyStatesError) -> _Truncated:
        if last and self.may_lack_digits and last.escaped <= self.tol:
            return last
        raise TooManyStatesError(
            f"the property needs more than {self.source.run.limit}; use a larger {option('tol')}, "
            f"an earlier time, or {option('max_queue')} for a finite box"
        ) from None


def _finite_on(formula: Formula, chain: TruncatedChain) -> Floats:
    values = ModelFunction(formula).on(chain)
    paths.require_finite(chain.comm, values)
    return values


def _most_escaped(solve: ForwardSolve, stopped: StoppedChain, is_start: Mask) -> float:
    """The chance of leaving the states, with its error. It is 0 only if no path can leave."""
    chain = stopped.chain
    if not solve.escaped:
        zeros = np.zeros(len(is_start))
        unpaid = [replace(segment, payoff=zeros, gain=zeros) for segment in stopped.segments]
        may_leave = StoppedChain(chain, unpaid, zeros).may_earn(by_leaving=True)
        if not anywhere(chain, is_start & may_leave):
            return 0.0
    return solve.escaped * (1 + solve.relative) + solve.misplaced + LEAST_FLOOR
