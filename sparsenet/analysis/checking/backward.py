"""The value of a course from many states at once, by Kolmogorov's backward equations."""

import math

import numpy as np

from sparsenet.analysis.checking.brackets import Bracket
from sparsenet.analysis.checking.courses import Aim, Course, Leg, Steps, may_earn, settled
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.costs import Costs
from sparsenet.solvers.functionals.sweeps import by_sweeps
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.linear.subgenerator import with_sink
from sparsenet.solvers.transient import evolution, squaring, uniformization

USUAL_FLOOR = 1e-18
LEAK = 1e-17  # the share of the mass that a counting state takes, or a source gives, in all
_SQUARED_FROM = 1e6  # steps of uniformization
SWEPT_FROM = 3000  # states; fewer are eliminated at no cost


def from_all(course: Course, steps: Steps, needed: Mask, aim: Aim) -> Bracket:
    """Only the values of the `needed` states mean anything. Collective."""
    x = course.final
    error = np.zeros_like(course.final)
    for leg in reversed(course.legs):
        if leg.duration == math.inf:
            wanted = needed if len(course.legs) == 1 else needed | True
            x, error = _for_ever(settled(leg, x, steps, course.top), steps, wanted, aim, course.top)
        else:
            x, error = _for_a_time(leg, x, error, steps, aim)
    return with_zeros(Bracket.around(x, error, course.top), course, steps, needed)


def with_zeros(found: Bracket, course: Course, steps: Steps, needed: Mask) -> Bracket:
    """Where the errors leave open whether a value is 0, the graph may tell. Collective."""
    if not steps.has(needed & (found.low == 0) & (found.high > 0)):
        return found
    is_positive = may_earn(course, steps)
    is_sure = steps.loops is None or all(leg.duration == math.inf for leg in course.legs)
    return Bracket(*(x * is_positive for x in found)).above_zero(is_positive & is_sure)


def _for_ever(leg: Leg, steps: Steps, needed: Mask, aim: Aim, top: float) -> tuple[Floats, Floats]:
    x = leg.payoff.copy()
    error = np.zeros(len(needed))
    moving, inner, outflow, b = reached(leg, steps, needed)
    if not steps.has(moving):
        return x, error
    is_large = inner.rates.size >= SWEPT_FROM and aim.method == "auto"
    if swept := is_large and by_sweeps(inner.rates, outflow, b, needed[moving], aim.tol, top):
        x[moving & needed], error[moving & needed] = swept
        return x, error
    costs = Costs(inner.rates, outflow, aim.tol, aim.method)
    x[moving] = costs.solve(b)
    error[moving] = (costs.error + 4 * EPSILON) * x[moving] + LEAST_FLOOR
    return x, error


def reached(leg: Leg, steps: Steps, sources: Mask) -> tuple[Mask, Steps, Floats, Floats]:
    """The moving states that the sources lead to; the chain on them; their rates of leaving it;
    and what they earn in a unit of time, payoffs included. Collective."""
    moving = leg.moving.copy()
    inner = steps.within(leg.moving)
    moving[leg.moving] = keep = reach_from(inner.rates, sources[leg.moving])
    inner = inner.within(keep)
    b = leg.gain[moving] + steps.into(leg.payoff, moving)
    return moving, inner, steps.into(~moving, moving) + inner.escape, b


def _for_a_time(
    leg: Leg, final: Floats, doubt: Floats, steps: Steps, aim: Aim
) -> tuple[Floats, Floats]:
    """`final` has the error `doubt`."""
    x = np.where(leg.moving, final, leg.payoff)
    error = doubt * leg.moving
    if not (leg.duration and steps.has(leg.moving)):
        return x, error
    moving, inner, outflow, b = reached(leg, steps, leg.moving)
    comm = steps.rates.comm
    count = leg.duration * comm.max(float((inner.rates.row_sums() + outflow).max(initial=0)))
    is_small = inner.loops is None and inner.rates.size + 2 < squaring.MOST_STATES
    method = _by_squaring if is_small and count > _SQUARED_FROM else _by_powers
    value, relative, floor = method(inner, outflow, b, final[moving], leg.duration, aim)
    # An error in the final values is a share of them, and so much more.
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.where(doubt <= 4 * aim.tol * final, np.nan_to_num(doubt / final), 0.0)[moving]
    rest = comm.max(float((doubt[moving] * (shares == 0)).max(initial=0)))
    relative += comm.max(float(shares.max(initial=0))) + 8 * EPSILON
    x[moving] = value
    error[moving] = relative * value + floor + rest
    return x, error


def _by_powers(
    inner: Steps, outflow: Floats, b: Floats, final: Floats, duration: float, aim: Aim
) -> tuple[Floats, float, float]:
    """The values, their relative error, and the floor of it. A further state, whose value stays 1,
    pays what is earned."""
    off = with_sink(inner.rates, b)
    extra = (0, off.owned - len(b))
    last = np.pad(final, extra, constant_values=1.0)
    scale = off.comm.max(float(final.max(initial=0) + 2 * duration * b.max(initial=0)))
    if inner.loops is not None:
        evolution.check_steps(count := int(duration), "ask for fewer")
        loops = np.pad(inner.loops, extra, constant_values=1.0)
        value = uniformization.powers(off, 1.0, loops, last, count)
        return value[: len(b)], EPSILON * count, underflow(inner, count, final, b) * scale
    diagonal = np.pad(-(inner.rates.row_sums() + outflow), extra)
    matrix = Metzler(off, diagonal, 0 * diagonal)
    floor = aim.floor or USUAL_FLOOR
    remedy = "ask for the initial state alone, or for an earlier time"
    evolution.check_steps(uniformization.fastest_rate(matrix) * duration, remedy)
    (found,) = evolution.evolve(matrix, last, [duration], aim.tol, "uniformization", floor=floor)
    return found.probability[: len(b)], found.relative, found.floor * (scale + 1)


def _by_squaring(
    inner: Steps, outflow: Floats, b: Floats, final: Floats, duration: float, aim: Aim
) -> tuple[Floats, float, float]:
    """From the law after each start. A further state is filled in proportion to what is earned."""
    comm = inner.rates.comm
    size = inner.rates.size
    most = duration * comm.max(float(b.max(initial=0))) or 1.0
    rates = with_sink(inner.rates, np.array([b * (LEAK / most), outflow])).gather()
    forward = Metzler.generator(rates).transpose()
    starts = np.eye(size + 2, size)
    laws, relative = squaring.at_time(forward, starts, duration, aim.tol)
    worth = np.append(comm.concatenate(final), [most / LEAK, 0.0])
    return (worth @ laws)[inner.rates.numbers], relative, LEAST_FLOOR * float(worth.max())


def underflow(steps: Steps, count: int, *amounts: Floats) -> float:
    """What so many steps in discrete time may lose: nothing, unless a path can be that unlikely."""
    parts = (steps.rates.values, *([] if steps.loops is None else [steps.loops]), *amounts)
    least = steps.rates.comm.min(min(float(x[x > 0].min(initial=1.0)) for x in parts))
    return LEAST_FLOOR * ((count + 2) * math.log(least) < math.log(LEAST_FLOOR) / 2)
