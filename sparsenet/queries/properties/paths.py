"""PRISM's operators on paths, as stopped chains.

The opposite of an event is asked for as such, and is not taken from 1, so that a small chance of it
keeps its digits. Every function is collective.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.options import option
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.kinds.prism.operators import Accrued, Instant, Until
from sparsenet.queries.properties.brackets import Bracket
from sparsenet.queries.stopped.chain import StoppedChain, TimeSegment
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.absorption import anywhere, leading_to

PathOperator = Until | Instant | Accrued
Values = Callable[[Formula], Floats]  # gives a formula's value in each local state


def stopped_chains(
    operator: PathOperator, chain: FiniteChain, values: Values
) -> list[StoppedChain]:
    """The operator's value is that of the first, less that of a second if a reward is negative."""
    if isinstance(operator, Until):
        return [_until(operator, chain, values(operator.holding) > 0, values(operator.goal) > 0)]
    zeros = np.zeros(chain.matrix.owned)
    everywhere = np.ones(len(zeros), bool)
    found: list[StoppedChain] = []
    for amount in signed_parts(chain, values(operator.amount)):
        if isinstance(operator, Instant):
            segment = TimeSegment(everywhere, operator.end, zeros, zeros)
            final = amount
        elif operator.end < math.inf:
            segment = TimeSegment(everywhere, operator.end, zeros, amount)
            final = zeros
        elif operator.goal is None:
            segment = TimeSegment(leading_to(chain, amount > 0), math.inf, zeros, amount)
            final = zeros + math.inf
        else:
            segment = TimeSegment(values(operator.goal) == 0, math.inf, zeros, amount)
            final = zeros if found else zeros + math.inf  # a missed goal is infinite only once
        found.append(StoppedChain(chain, [segment], final))
    return found


def signed_parts(chain: FiniteChain, f: Floats) -> list[Floats]:
    """The positive part of f, and its negative part if it has one."""
    return [np.maximum(f, 0), np.maximum(-f, 0)] if anywhere(chain, f < 0) else [f]


def _until(operator: Until, chain: FiniteChain, holding: Mask, goal: Mask) -> StoppedChain:
    zeros = np.zeros(len(goal))
    on_failure = zeros + (1.0 if operator.is_negated else 0.0)
    on_stopping = np.where(goal, 1 - on_failure, on_failure)
    segments = []
    if operator.start and chain.is_discrete:
        # The state after the last of these steps need not be one of `holding`.
        segments.append(TimeSegment(holding, operator.start - 1, on_failure, zeros))
        segments.append(TimeSegment(np.ones(len(goal), bool), 1, zeros, zeros))
    elif operator.start:
        segments.append(TimeSegment(holding, operator.start, on_failure, zeros))
    segments.append(TimeSegment(holding & ~goal, operator.end - operator.start, on_stopping, zeros))
    return StoppedChain(chain, segments, on_failure, top=1.0)


def chance_of_next(
    met: Floats | float, missed: Floats | float, is_met_here: Floats | float, terms: Ints | int
) -> Bracket:
    """The chance that the next state meets a goal, from the rates of the transitions that do and
    that do not, which are sums of so many `terms`. A state with no transition is its own next."""
    is_stuck = met + missed == 0
    chance = np.where(is_stuck, is_met_here, met / np.where(is_stuck, 1.0, met + missed))
    error = np.where(missed > 0, EPSILON * (terms + 8) * chance, 0.0)
    return Bracket.around(chance, error, 1.0).above_zero(np.greater(met, 0))


def earned_in_sojourn(
    amount: Floats | float, outflow: Floats | float, terms: Ints | int
) -> Bracket:
    """The mean reward up to the next transition: its rate `amount` over the total rate of the
    transitions, which is a sum of so many `terms`. A state with none has a loop of rate 1."""
    earned = amount / np.where(outflow == 0, 1.0, outflow)
    return Bracket.within(earned, EPSILON * (terms + 8) * np.abs(earned))


def require_finite(comm: Comm, values: Floats) -> None:
    """Raise InputError unless an operand has a finite value in every state."""
    if comm.max(int(not np.isfinite(values).all())):
        raise InputError("a reward is infinite or undefined in some state; add a guard to it")


def require_agreement(comm: Comm, first: Bracket, second: Bracket) -> None:
    """Raise ConvergenceError if two routes to the same values differ by more than their errors."""
    if comm.max(int(np.any(first.is_apart(second)))):
        raise ConvergenceError(
            "two ways of computing it differ by more than their errors, so neither is trusted; "
            f"try another {option('method')} or {option('tol')}"
        )
