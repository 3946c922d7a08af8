"""The operators on a finite model. Every function is collective."""

import math
from collections.abc import Callable

import numpy as np

from sparsenet.analysis.checking import backward, truncated
from sparsenet.analysis.checking.brackets import Bracket, net, share
from sparsenet.analysis.checking.courses import Aim, Course, Leg, courses, signed_parts
from sparsenet.analysis.checking.forward import Journey
from sparsenet.analysis.checking.space import AllStates
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.kinds.prism.operators import LongRun, Next, Query
from sparsenet.queries.long_run.means import mean_of, means_with_digits
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.solvers.stationary.methods import Solution


def answer(
    query: Query, listed: AllStates, values: Callable[[Formula], Floats], needed: Mask, aim: Aim
) -> Bracket:
    """Only the values of the `needed` states mean anything."""
    if isinstance(query, Next):
        return _next(listed, values(query.goal))
    if isinstance(query, LongRun):
        amounts = signed_parts(values(query.amount), listed.steps)
        parts = [_long_run(listed, f, needed, aim) for f in amounts]
    elif found := truncated.near_start(query, listed, needed, aim):
        return found
    else:
        parts = [_value(own, listed, needed, aim) for own in courses(query, listed.steps, values)]
    return net(parts)


def _value(course: Course, listed: AllStates, needed: Mask, aim: Aim) -> Bracket:
    if listed.space.comm.sum(int(needed.sum())) != 1:
        return backward.from_all(course, listed.steps, needed, aim)
    found = Journey(listed.steps, 1.0 * needed, aim).follow(course)
    return backward.with_zeros(found, course, listed.steps, needed)


def _next(listed: AllStates, goal: Floats) -> Bracket:
    rates = listed.chain.rates
    loops = listed.chain.self_loops
    assert loops is not None
    met, missed = (rates.multiply(own) + loops * own for own in (goal, 1 - goal))
    return share(met, missed, np.diff(rates.indptr) + 8)


def _long_run(listed: AllStates, f: Floats, needed: Mask, aim: Aim) -> Bracket:
    """The mean in each closed class, weighted by the chances of ending there."""
    comm = listed.space.comm
    label = listed.classes.label
    is_closed = label != TRANSIENT
    top = comm.max(float(f[is_closed].max(initial=0)))
    if comm.min(float(f[is_closed].min(initial=np.inf))) == top:
        return Bracket.exact(top)
    chain, found = _laws(listed, aim)
    if chain.count() == 1:
        mean = mean_of(chain, found, f)
        if not mean.has_digits(aim.tol) and (aim.floor or not mean.has_digits(100 * aim.tol)):
            (mean,) = means_with_digits(chain, found, [f], aim.tol, aim.method)
        return Bracket.around(mean.value, mean.error, top).above_zero(True)
    x = found.probability
    none = np.zeros(len(f))
    means = np.zeros(len(f))
    mass, earned, size = (totals(comm, label[is_closed], g[is_closed]) for g in (x, x * f, f))
    means[is_closed] = earned / mass
    course = Course([Leg(~is_closed, math.inf, means, none)], none, top)
    value = _value(course, listed, needed, aim)
    if found.proof and found.is_entrywise:
        doubt = (4 * found.proof.relative + 8 * EPSILON) * value.value
    else:
        doubt = found.error * top
    is_earning = is_closed.copy()
    is_earning[is_closed] = size > 0
    is_earning = listed.steps.leading_to(is_earning)
    return Bracket.around(value.value, (value.error + doubt) * is_earning, top).above_zero(
        is_earning
    )


def _laws(listed: AllStates, aim: Aim) -> tuple[Classified, Solution]:
    """The stationary distributions of all the closed classes, each with the same mass."""
    if aim.tol not in listed.laws:
        chain = listed.classes.on_lattice(aim.method)
        start = chain.is_root / chain.count()
        listed.laws[aim.tol] = chain, long_run(chain, max(aim.tol / 4, 1e-14), aim.method, start)
    return listed.laws[aim.tol]
