"""Uniformization that stops once the distribution only shrinks, and keeps its shape.

Let x be the law on the states that are not absorbing, and M x = m x + r + r', with |r| <= d x. As
exp(s M) has no negative entry, x is then exp(m s) x after a time s, to within the share exp(d
s) - 1 of each entry and s |r'| more in all. So rare states keep their digits, and a chain that only
seems to have settled is never taken for one that has.
"""

import math
from contextlib import suppress

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.transient import evolution, squaring, uniformization
from sparsenet.solvers.transient.solution import TransientSolution

_FIRST_STEPS = 4000  # of uniformization, before the first test for having settled
_GROWTH = 0.3  # each further stretch is this share of the time so far, if that is longer


def settle(forward: Metzler, x: Floats, time: float, tol: float, floor: float) -> TransientSolution:
    """exp(time M) x, as `evolution.evolve` gives it with a floor. Raises ConvergenceError if the
    chain is too stiff to reach that time, and does not settle. Collective."""
    steps = uniformization.fastest_rate(forward) * time
    most = evolution.most_steps(forward)
    if steps < 4 * _FIRST_STEPS or forward.size < squaring.MOST_STATES:
        return evolution.evolve(forward, x, [time], tol, "auto", floor=floor)[0]
    if evolution.is_late(forward, time):
        found = within(forward, x, time, tol, floor, 2 * _FIRST_STEPS)
        with suppress(ConvergenceError):
            work = evolution.work_of(steps, forward.off)
            return found or evolution.by_erlang_times(forward, x, [time], tol, floor, work)[0]
    found = within(forward, x, time, tol, floor, math.inf if steps <= most else most / 8)
    if found is None:
        raise ConvergenceError(evolution.TOO_STIFF)
    return found


def within(
    forward: Metzler, x: Floats, time: float, tol: float, floor: float, steps: float
) -> TransientSolution | None:
    """exp(time M) x by about so many `steps` of uniformization at most. None if by then the chain
    has neither settled nor reached the time. Collective."""
    rate = uniformization.fastest_rate(forward)
    now = 0.0
    absolute = 0.0
    relative = 0.0
    while now < time:
        if now * rate > steps:
            return None
        stretch = max(_FIRST_STEPS / rate, _GROWTH * now)
        is_last = stretch >= time - now
        stretch = min(stretch, time - now)
        (found,) = evolution.evolve(forward, x, [stretch], tol, "uniformization", floor=floor)
        x = found.probability
        now = time if is_last else now + stretch
        absolute = absolute + found.floor
        relative = relative + found.relative
        settled = _extrapolated(forward, x, time - now, tol / 2, floor) if now < time else None
        if settled:
            later, more_absolute, more_relative = settled
            return TransientSolution(
                later, found.method, absolute + more_absolute, relative + more_relative
            )
    return TransientSolution(x, found.method, absolute, relative)


def _extrapolated(
    forward: Metzler, x: Floats, time: float, tol: float, floor: float
) -> tuple[Floats, float, float] | None:
    """x after this time, if it only decays from now on; then its absolute error in L1, and its
    relative error. None unless those are within `floor` and about `tol`."""
    comm = forward.comm
    is_active = forward.diagonal < 0
    own = x * is_active
    change = forward.residual(own, np.zeros(len(x)))
    mass, loss = comm.sum(np.array([own.sum(), change[~is_active].sum()]))
    rate = -loss / mass if mass else 0.0  # m
    misfit = (np.abs(change - rate * own) + 4 * EPSILON * np.abs(change)) * is_active
    # `share` is d s. What it does not cover of the misfit is r'.
    for share in (tol / 1e4, tol / 100, tol):
        stray = time * comm.sum(float(np.maximum(misfit - share / time * own, 0).sum()))
        if stray <= floor:
            span = math.expm1(rate * time) / rate if rate else time
            later = np.where(is_active, own * math.exp(rate * time), x + span * change)
            return later, stray, math.expm1(share) + EPSILON * (4 - max(rate * time, -700))
    return None
