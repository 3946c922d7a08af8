"""A law that has become quasi-stationary, and from then on only decays at one rate.

Let x be the normalised law on the states that can be left, and w the normalised mean time that it
spends in each before an exponential end of rate s. Let a be w's rate of leaving those states, which
is a sum of positive terms however small it is. Then M w = -a w + (a + s) (w - x) there. No exp(t M)
lengthens a vector in L1, so after a time t the law is exp(-a t) w to within |w - x| (2 + s t).

A second slow mode that matters by the time 1 / s moves w away from x. So a law that only seems to
have settled, as between two wells, is never taken for one that has. Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.stationary.occupation import occupation
from sparsenet.solvers.transient import uniformization
from sparsenet.solvers.transient.solution import TransientSolution

_FIRST_STEPS = 500  # of uniformization, before the first test for having settled
_SHORT_STEPS = 30_000  # up to which the time is doubled, as each step has its cost
_GROWTH = 100  # the factor on a longer time, which Krylov steps cross
_FINEST = 1e-12  # the least relative error that the solve for w is asked for


@dataclass(frozen=True, eq=False)
class Decay:
    """A law whose `moving` part decays at some `rate`, and feeds the part `at_rest` by its `flux`.

    `error` is in total variation, up to the horizon for which it was found. In discrete time the
    rate and the flux are those of one `period`, which is else 0.
    """

    moving: Floats
    at_rest: Floats
    flux: Floats
    rate: float
    error: float
    period: int

    @classmethod
    def of(
        cls, forward: Metzler, x: Floats, horizon: float, tol: float, period: int = 0
    ) -> Decay | None:
        """The decay of x, if that is right to about `tol`. The `horizon` may be infinite if every
        path comes to rest or leaves."""
        if forward.leak is None:
            return None
        comm = forward.comm
        is_moving = forward.diagonal < 0
        own = x * is_moving
        mass = comm.sum(float(own.sum()))
        if mass <= tol / 100:
            return cls(0 * x, x - own, 0 * x, 0.0, mass, period)
        rates = forward.off.transpose()
        is_reached = reach_from(rates, own > 0) & is_moving
        outflow = rates.multiply(1.0 * ~is_moving) + forward.leak
        leaving = outflow[is_reached]
        watched: list[Floats] = [np.ones(len(leaving))]
        if comm.max(int(leaving.any())):
            watched.append(leaving)
        inner = rates.restrict(is_reached)
        aim = max(tol / 20, _FINEST)
        try:
            found = occupation(inner, leaving + 1 / horizon, own[is_reached], watched, aim, "auto")
        except ConvergenceError:
            return None
        shape = np.zeros(len(x))
        shape[is_reached] = found.probability / comm.sum(float(found.probability.sum()))
        moving = mass * shape
        apart = comm.sum(float(np.abs(moving - own).sum()))
        if not 3 * apart <= max(tol, 10 * found.error):
            return None
        flux = forward.off.multiply(moving) * ~is_moving
        error = 3 * apart + 8 * (found.error + 4 * EPSILON) * mass
        return cls(moving, x - own, flux, comm.sum(float(shape @ outflow)), error, period)

    def after(self, time: float) -> TransientSolution:
        """The law so much later; in discrete time, at the last whole period. Not collective."""
        if self.period:
            time = time // self.period
            exponent = time * math.log1p(-min(self.rate, 1 - EPSILON))
        else:
            exponent = -self.rate * time
        span = -math.expm1(exponent) / self.rate if self.rate else 0.0
        law = self.at_rest + math.exp(exponent) * self.moving + span * self.flux
        return TransientSolution(law, "quasi-stationary", self.error)


@dataclass(frozen=True, eq=False)
class Approach:
    """The `law` at the `time` when its fast modes have died out, within `error` in total variation;
    and its `decay` from then on, unless more than one mode is left."""

    time: float
    law: Floats
    error: float
    decay: Decay | None


def approach(
    forward: Metzler,
    x: Floats,
    advance: Callable[[Floats, float], TransientSolution],
    most: float,
    horizon: float,
    tol: float,
) -> Approach:
    """`advance` x through ever longer times until it stands still, and then try for its decay. It
    gives up short of the time `most`."""
    rate = uniformization.fastest_rate(forward)
    now = 0.0
    error = 0.0
    stretch = _FIRST_STEPS / rate
    while now + stretch < most:
        found = advance(x, stretch)
        x = found.probability
        now += stretch
        error += found.error
        noise = 16 * EPSILON + (found.floor if found.method == "krylov" else 0.0)
        if rate_of_change(forward, x) <= max(tol / now, noise * rate):
            return Approach(now, x, error, Decay.of(forward, x, horizon, tol))
        stretch = now if now * rate < _SHORT_STEPS else _GROWTH * now
    return Approach(now, x, error, None)


def rate_of_change(forward: Metzler, x: Floats) -> float:
    """How fast the shape of x changes on the states that can be left, in L1."""
    comm = forward.comm
    is_moving = forward.diagonal < 0
    own = x * is_moving
    change = forward.residual(own, np.zeros(len(x))) * is_moving
    mass, growth = comm.sum(np.array([own.sum(), change.sum()]))
    return comm.sum(float(np.abs(change - growth / (mass or 1.0) * own).sum()))
