"""The value of an operator on a matrix or a finite model. Every function is collective."""

import math

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.kinds.prism.operators import LongRun, Next, Sojourn
from sparsenet.generators.kinds.prism.operators import Query as Operator
from sparsenet.queries.long_run.means import mean_of, means_with_digits
from sparsenet.queries.properties import from_start, paths, second_route
from sparsenet.queries.properties.all_states import AllStates
from sparsenet.queries.properties.brackets import Bracket, Solved
from sparsenet.queries.stopped import backward
from sparsenet.queries.stopped.chain import StoppedChain, TimeSegment
from sparsenet.queries.stopped.forward import ForwardSolve
from sparsenet.run import Run
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.absorption import anywhere, leading_to
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.transient import squaring
from sparsenet.solvers.transient.evolution import are_many

_FEW_STARTS = 32  # states, up to which each gets a solve of its own at a late time
_AT_FIRST = 100  # times the tolerance, that a long-run mean may miss before digits are asked for


def value_of(
    operator: Operator, states: AllStates, values: paths.Values, needed: Mask, tolerance: Tolerance
) -> Solved:
    """The value of an operator in the `needed` states; in the others it means nothing.

    `values` evaluates its operands.
    """
    chain = states.chain
    if isinstance(operator, Next):
        return Solved(_next(states, values(operator.goal)))
    if isinstance(operator, Sojourn):
        return Solved(_sojourn(chain, values(operator.amount)))
    if isinstance(operator, LongRun):
        amounts = paths.signed_parts(chain, values(operator.amount))
        return Solved.net([_long_run(states, f, needed, tolerance) for f in amounts])
    found = from_start.on_part(operator, states, needed, tolerance)
    if found is not None:
        return Solved(found)
    parts = paths.stopped_chains(operator, chain, values)
    return Solved.net([_earned(stopped, states, needed, tolerance) for stopped in parts])


def _earned(stopped: StoppedChain, states: AllStates, needed: Mask, tolerance: Tolerance) -> Solved:
    chain = stopped.chain
    solved = _forwards(stopped, needed, tolerance, states.source.run)
    found, interval = solved or Solved(_backwards(stopped, states, needed, tolerance))
    is_huge = needed & ~np.isfinite(found.value)
    if anywhere(chain, is_huge) and anywhere(chain, is_huge & ~stopped.is_infinite()):
        raise ConvergenceError("it is past the range of a double; use a larger unit")
    if not anywhere(chain, needed & (found.low == 0) & (found.high > 0)):
        return Solved(found, interval)
    # The errors leave open whether a value is 0, but the graph tells.
    may_earn = stopped.may_earn()
    return Solved(found.replaced(~may_earn, Bracket.exact(0.0)).above_zero(may_earn), interval)


def _backwards(
    stopped: StoppedChain, states: AllStates, needed: Mask, tolerance: Tolerance
) -> Bracket:
    last = states.last_solved
    if last and last[1] == tolerance and last[0].is_same(stopped):
        return last[2]
    run = states.source.run
    found = Bracket.around(*backward.values_from(stopped, needed, tolerance, run), stopped.top)
    second_route.confirm_forwards(stopped, needed, found, tolerance, run)
    if stopped.segments[-1].duration < math.inf:  # so the states that are not needed have values
        states.last_solved = (stopped, tolerance, found)
    return found


def _forwards(stopped: StoppedChain, needed: Mask, tolerance: Tolerance, run: Run) -> Solved | None:
    """The values by a forward solve from each state. None if one backward solve will do better.

    Only a forward solve can skip to a late time on a chain that is too large to eliminate. Only a
    backward one is sure to bound a chance that underflows.
    """
    chain = stopped.chain
    comm = chain.comm
    count = comm.sum(int(needed.sum()))
    is_late = chain.size >= squaring.MOST_STATES and are_many(stopped.steps(), chain.rates)
    if count > (_FEW_STARTS if is_late else 1):
        return None
    found = Bracket.exact(0.0)
    for number in comm.concatenate(chain.rates.numbers[needed]).tolist():
        is_start = chain.rates.numbers == number
        try:
            earned = ForwardSolve(chain, 1.0 * is_start, tolerance, run).follow(stopped)
        except ConvergenceError:
            if stopped.steps():
                raise
            return None
        own = Bracket.around(earned.value, earned.error, stopped.top)
        second_route.confirm_backwards(stopped, is_start, own, tolerance, run)
        if count == 1:
            return Solved(own, earned.interval)
        found = found.replaced(is_start, own)
    return Solved(found)


def _next(states: AllStates, goal: Floats) -> Bracket:
    rates = states.chain.rates
    loops = states.chain.self_loops

    def rate_into(chosen: Floats) -> Floats:
        return rates.multiply(chosen) + (0.0 if loops is None else loops * chosen)

    goal = np.array(goal)
    return paths.chance_of_next(rate_into(goal), rate_into(1 - goal), goal, np.diff(rates.indptr))


def _sojourn(chain: FiniteChain, amount: Floats) -> Bracket:
    loops = 0.0 if chain.self_loops is None else chain.self_loops
    outflow = 1.0 if chain.is_discrete else chain.rates.row_sums() + loops
    return paths.earned_in_sojourn(amount, outflow, np.diff(chain.rates.indptr))


def _long_run(states: AllStates, f: Floats, needed: Mask, tolerance: Tolerance) -> Solved:
    """The mean of f >= 0 in each closed class, weighted by the chances of ending there."""
    comm = states.source.comm
    tol = tolerance.tol
    order, classes = states.classified
    f = order.forward(np.array(f))
    is_closed = classes.label != TRANSIENT
    top = comm.max(float(f[is_closed].max(initial=0)))
    if comm.min(float(f[is_closed].min(initial=np.inf))) == top:
        return Solved(Bracket.exact(top))
    laws = states.stationary_laws(tol)
    if classes.count() == 1:
        mean = mean_of(classes, laws, f)
        if not mean.has_digits(tol if tolerance.floor else _AT_FIRST * tol):
            (mean,) = means_with_digits(classes, laws, [f], tol, states.source.run.method)
        return Solved(Bracket.around(mean.value, mean.error, top).above_zero(True), mean.interval)

    def by_class(values: Floats) -> Floats:
        """In each closed state, the sum over its class; in the chain's own order."""
        sums = np.zeros(len(values))
        sums[is_closed] = totals(comm, classes.label[is_closed], values[is_closed])
        return order.back(sums)

    is_transient = order.back(~is_closed)
    mass = np.where(is_transient, 1.0, by_class(laws.probability))
    segment = TimeSegment.endless(is_transient, by_class(laws.probability * f) / mass)
    stopped = StoppedChain(states.chain, [segment], np.zeros(len(mass)), top)
    found = _earned(stopped, states, needed, tolerance).value
    if laws.proof and laws.is_entrywise:
        error = found.error + (4 * laws.proof.relative + 8 * EPSILON) * found.value
    else:
        error = found.error + laws.error * top
    may_earn = leading_to(states.chain, by_class(f) > 0)
    found = Bracket.around(found.value, np.where(may_earn, error, 0.0), top)
    return Solved(found.above_zero(may_earn))
