"""The value of a stopped chain from many states at once, by Kolmogorov's backward equations.

Every function is collective.
"""

import math
from contextlib import suppress

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.queries.stopped import reversal
from sparsenet.queries.stopped.chain import StoppedChain, TimeSegment
from sparsenet.queries.stopped.stepping import LEAK, USUAL_FLOOR, steps_within, underflow
from sparsenet.run import Run
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.absorption import anywhere, running_part
from sparsenet.solvers.functionals.cost_to_go import CostToGo
from sparsenet.solvers.functionals.sweeps import by_sweeps, is_worth_sweeping
from sparsenet.solvers.linear.subgenerator import with_sink
from sparsenet.solvers.transient import evolution, resolvent, squaring, uniformization

_SQUARED_FROM = 1e4  # steps, past which a small chain's matrix may be squared
_REVERSED_FROM = 3e8  # multiplications, past which the forward methods for late times are tried


class BackwardSolve:
    """The values of endless segments that have the same `moving` states, and are sure to stop.

    They share one factorization. Only states that the `sources` lead to get a value.
    """

    def __init__(
        self, chain: FiniteChain, moving: Mask, sources: Mask, tolerance: Tolerance, run: Run
    ) -> None:
        self.chain = chain
        self.running, self.inner = running_part(chain, moving, sources)
        self.costs = CostToGo(self.inner, tolerance.tol, run.method)

    def values(self, segment: TimeSegment) -> Floats:
        """From each local state. `costs.error` grows to cover their relative error."""
        values = segment.payoff.copy()
        values[self.running] = self.costs.solve(segment.income(self.chain, self.running))
        return values


def values_from(
    stopped: StoppedChain, needed: Mask, tolerance: Tolerance, run: Run
) -> tuple[Floats, Floats]:
    """The value from each state, and its error. Only those of the `needed` states mean anything."""
    values = stopped.final
    errors: Floats = np.zeros(len(values))
    if len(stopped.segments) > 1:  # an earlier segment may end in any state
        needed = np.ones(len(needed), bool)
    for segment in reversed(stopped.segments):
        if segment.duration == math.inf:
            values, errors = _endless(stopped, stopped.settled(segment), needed, tolerance, run)
        else:
            values, errors = _timed(stopped.chain, segment, values, errors, tolerance)
    return values, errors


def _endless(
    stopped: StoppedChain, segment: TimeSegment, needed: Mask, tolerance: Tolerance, run: Run
) -> tuple[Floats, Floats]:
    chain = stopped.chain
    solve = BackwardSolve(chain, segment.moving, needed, tolerance, run)
    running = solve.running
    errors = np.zeros(len(needed))
    if is_worth_sweeping(solve.inner, run.method):
        income = segment.income(chain, running)
        swept = by_sweeps(solve.inner, income, needed[running], tolerance.tol, stopped.top)
        if swept:
            values = segment.payoff.copy()
            values[running & needed], errors[running & needed] = swept
            return values, errors
    values = solve.values(segment)
    errors[running] = (solve.costs.error + 4 * EPSILON) * values[running] + LEAST_FLOOR
    return values, errors


def _timed(
    chain: FiniteChain,
    segment: TimeSegment,
    later: Floats,
    later_errors: Floats,
    tolerance: Tolerance,
) -> tuple[Floats, Floats]:
    """The values at the start of a segment and their errors, from those at its end."""
    values = np.where(segment.moving, later, segment.payoff)
    errors = later_errors * segment.moving
    if not (segment.duration and anywhere(chain, segment.moving)):
        return values, errors
    running, inner = running_part(chain, segment.moving, segment.moving)
    income = segment.income(chain, running)
    later = later[running]
    found, relative, absolute = _by_choice(inner, income, later, segment.duration, tolerance)
    # The error of a later value is carried as a share of it if that is small, and else as it is.
    doubt = later_errors[running]
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.where(doubt <= 4 * tolerance.tol * later, np.nan_to_num(doubt / later), 0.0)
    terms = chain.comm.max(int(np.diff(chain.rates.indptr).max(initial=0)))
    relative += chain.comm.max(float(shares.max(initial=0))) + (8 + terms) * EPSILON
    absolute = absolute + chain.comm.max(float(doubt[shares == 0].max(initial=0)))
    values[running] = found
    errors[running] = relative * found + absolute
    return values, errors


def _by_choice(
    inner: FiniteChain, income: Floats, later: Floats, duration: float, tolerance: Tolerance
) -> tuple[Floats, float, Floats | float]:
    """As `_by_powers`, by the method that is likely to be the quickest."""
    steps = duration if inner.is_discrete else steps_within(inner, duration)
    squares = _is_worth_squaring(inner, steps, tolerance.tol)
    work = evolution.work_of(steps, inner.rates)
    if squares:
        work = squaring.work(inner.size + 2, steps)
    if evolution.are_many(steps, inner.rates) and work > _REVERSED_FROM:
        with suppress(ConvergenceError):
            most = min(work / 10, resolvent.MOST_WORK)
            return reversal.values_at(inner, income, later, duration, tolerance, most)
    method = _by_squaring if squares else _by_powers
    return method(inner, income, later, duration, tolerance)


def _is_worth_squaring(inner: FiniteChain, steps: float, tol: float) -> bool:
    """Whether to square the matrix: if that is quicker than so many steps, or they would round
    too much."""
    if steps < _SQUARED_FROM or inner.size + 2 >= squaring.MOST_STATES:
        return False
    entries = inner.size + inner.comm.sum(inner.rates.entries)
    return EPSILON * steps > tol or squaring.work(inner.size + 2, steps) < steps * entries


def _by_powers(
    inner: FiniteChain, income: Floats, later: Floats, duration: float, tolerance: Tolerance
) -> tuple[Floats, float, float]:
    """The values, and the relative and the absolute part of their error.

    A further state, whose value stays 1, pays the income.
    """
    rates = with_sink(inner.rates, income)
    owned = len(income)
    extra = (0, rates.owned - owned)
    last = np.pad(later, extra, constant_values=1.0)
    greatest = inner.comm.max(float(later.max(initial=0) + 2 * duration * income.max(initial=0)))
    if inner.loops is not None:
        steps = int(duration)
        evolution.check_steps(steps, "ask for fewer")
        loops = np.pad(inner.loops, extra, constant_values=1.0)
        values = uniformization.powers(rates, 1.0, loops, last, steps)
        return values[:owned], EPSILON * steps, underflow(inner, steps, later, income) * greatest
    if not steps_within(inner, duration):  # no state has a transition
        return later + duration * income, 0.0, 0.0
    diagonal = np.pad(-(inner.rates.row_sums() + inner.escape), extra)
    matrix = Metzler(rates, diagonal, 0 * diagonal)
    remedy = "ask for the initial state alone, or for an earlier time"
    evolution.check_steps(uniformization.fastest_rate(matrix) * duration, remedy)
    floor = tolerance.floor or USUAL_FLOOR
    (found,) = evolution.evolve(
        matrix, last, [duration], tolerance.tol, "uniformization", floor=floor
    )
    absolute = 2 * found.floor * greatest + (LEAST_FLOOR if greatest else 0.0)
    return found.probability[:owned], found.relative, absolute


def _by_squaring(
    inner: FiniteChain, income: Floats, later: Floats, duration: float, tolerance: Tolerance
) -> tuple[Floats, float, float]:
    """As `_by_powers`, from the law after each start.

    A further state is filled in proportion to the income, and a second takes the stopped paths.
    """
    comm = inner.comm
    most = duration * comm.max(float(income.max(initial=0))) or 1.0
    rates = with_sink(inner.rates, np.array([income * (LEAK / most), inner.escape])).gather()
    starts = np.eye(inner.size + 2, inner.size)
    if inner.loops is None:
        forward = Metzler.generator(rates).transpose()
        laws, relative = squaring.at_time(forward, starts, duration, tolerance.tol)
    else:
        loops = np.append(comm.concatenate(inner.loops), [1.0, 1.0])
        step = rates.to_scipy().toarray().T + np.diag(loops)
        laws = squaring.power(step, int(duration), starts)
        relative = squaring.rounding(len(loops), duration)
    worth = np.append(comm.concatenate(later), [most / LEAK, 0.0])
    return (worth @ laws)[inner.rates.numbers], relative, LEAST_FLOOR * max(float(worth.max()), 1.0)
