"""Uniformization that stops once the distribution only shrinks, and keeps its shape.

Let x be the law on the states that are still left, and M x = m x + r + r', with |r| <= d x. As
exp(s M) has no negative entry, x is then exp(m s) x after a time s, to within the share
exp(d s) - 1 of each entry and s |r'| more in all. So rare states keep their digits, and a chain
that only seems to have settled is never taken for one that has.
"""

import math

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.transient import evolution, squaring, uniformization
from sparsenet.solvers.transient.evolution import TransientSolution

# each further stretch is that share of the time so far
_FIRST_STEPS = 4000
_GROWTH = 0.3


def settle(forward: Metzler, x: Floats, time: float, tol: float, floor: float) -> TransientSolution:
    """As `evolve` with a floor, for one time. Collective."""
    steps = uniformization.fastest_rate(forward) * time
    most = evolution.most_steps(forward)
    if steps < 4 * _FIRST_STEPS or forward.size < squaring.MOST_STATES:
        return evolution.evolve(forward, x, [time], tol, "auto", floor=floor)[0]
    if found := within(forward, x, time, tol, floor, math.inf if steps <= most else most / 8):
        return found
    raise ConvergenceError(evolution.TOO_STIFF)


def within(
    forward: Metzler, x: Floats, time: float, tol: float, floor: float, steps: float
) -> TransientSolution | None:
    """None if it has neither settled nor arrived after about so many steps. Collective."""
    rate = uniformization.fastest_rate(forward)
    now = 0.0
    lost = 0.0
    relative = 0.0
    while now < time:
        if now * rate > steps:
            return None
        stretch = max(_FIRST_STEPS / rate, _GROWTH * now)
        stretch, is_last = min(stretch, time - now), stretch >= time - now
        (found,) = evolution.evolve(forward, x, [stretch], tol, "uniformization", floor=floor)
        x = found.probability
        now = time if is_last else now + stretch
        lost = lost + found.floor
        relative = relative + found.relative
        if now < time and (rest := _extrapolated(forward, x, time - now, tol / 2, floor)):
            return TransientSolution(rest[0], found.method, lost + rest[1], relative + rest[2])
    return TransientSolution(x, found.method, lost, relative)


def _extrapolated(
    forward: Metzler, x: Floats, time: float, tol: float, floor: float
) -> tuple[Floats, float, float] | None:
    """x after so much time, with its floor and its relative error; None if they are too large."""
    comm = forward.comm
    is_left = forward.diagonal < 0
    own = x * is_left
    change = forward.residual(own, np.zeros(len(x)))
    mass, loss = comm.sum(np.array([own.sum(), change[~is_left].sum()]))
    rate = -loss / mass if mass else 0.0
    misfit = (np.abs(change - rate * own) + 4 * EPSILON * np.abs(change)) * is_left
    for share in (tol / 1e4, tol / 100, tol):
        stray = time * comm.sum(float(np.maximum(misfit - share / time * own, 0).sum()))
        if stray <= floor:
            span = math.expm1(rate * time) / rate if rate else time
            later = np.where(is_left, own * math.exp(rate * time), x + span * change)
            return later, stray, math.expm1(share) + EPSILON * (4 - max(rate * time, -700))
    return None
