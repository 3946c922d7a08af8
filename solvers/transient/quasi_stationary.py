"""A law that has become quasi-stationary, and from then on only decays at one rate.

Let x be the normalised law on the states that can be left, and w the normalised mean time that it
spends in each before an exponential end of rate s. Let a be w's rate of leaving those states, which
is a sum of positive terms however small it is. Then M w = -a w + (a + s) (w - x) there. No exp(t M)
lengthens a vector in L1, so after a time t the law is exp(-a t) w to within |w - x| (2 + s t).
Nor has exp(t M) a negative entry. So if each entry of x is within a share d of w's, each entry of
the later law is right to about the share d (2 + (a + s) t), and rare states keep their digits.

A second slow mode that matters by the time 1 / s moves w away from x. So a law that only seems to
have settled, as between two wells, is never taken for one that has. Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.stationary.occupation import occupation
from sparsenet.solvers.transient import uniformization
from sparsenet.solvers.transient.resolvent import Resolvent
from sparsenet.solvers.transient.solution import TransientSolution

_FIRST_STEPS = 500  # of uniformization, before the first test for having settled
_FIRST_STEPS_FOR_DIGITS = 2000  # rare states settle later, and their Poisson tails are long
_SHORT_STEPS = 30_000  # up to which the time is doubled, as each step has its cost
_GROWTH = 100  # the factor on a longer time, which Krylov steps cross
_STAGES = 24  # k, the exponential stages of `skip`
_FINEST = 1e-12  # the least relative error that the solve for w is asked for
_MOST_DECAY = 700  # the value of a t past which the moving part underflows


@dataclass(frozen=True, eq=False)
class Decay:
    """A law whose `moving` part decays at some `rate`, and feeds the part `at_rest` by its `flux`.

    floor:  an error in total variation, up to the horizon for which it was found.
    share:  d, if the entries keep their digits; else 0.
    period: in discrete time, the steps that the rate and the flux are those of; else 0.
    """

    moving: Floats
    at_rest: Floats
    flux: Floats
    rate: float
    floor: float
    share: float = 0.0
    period: int = 0

    @classmethod
    def of(
        cls, forward: Metzler, x: Floats, horizon: float, tol: float, floor: float = 0.0
    ) -> Decay | None:
        """The decay of x, if that is right to about `tol`: in total variation, or with a `floor` in
        each entry but for that mass. The `horizon` may be infinite if every path comes to rest."""
        if forward.leak is None:
            return None
        comm = forward.comm
        is_moving = forward.diagonal < 0
        own = x * is_moving
        mass = comm.sum(float(own.sum()))
        if mass <= (floor or tol / 100):
            return cls(0 * x, x - own, 0 * x, 0.0, mass)
        rates = forward.off.transpose()
        outflow = rates.multiply(1.0 * ~is_moving) + forward.leak
        try:
            shape, error = _time_spent(rates, outflow, own, is_moving, horizon, tol)
        except ConvergenceError:
            return None
        moving = mass * shape
        rate = comm.dot(shape, outflow)
        flux = forward.off.multiply(moving) * ~is_moving
        gaps = np.abs(moving - own)
        if not floor:
            apart = 3 * comm.sum(float(gaps.sum()))
            is_close = apart <= max(tol, 10 * error)
            return cls(moving, x - own, flux, rate, apart + 8 * error * mass) if is_close else None
        allowed = tol / _magnified(rate * horizon) - 4 * error
        is_near = (gaps <= allowed * moving) & (moving > 0)
        stray = 3 * comm.sum(float(gaps[~is_near].sum()))
        share = comm.max(float((gaps[is_near] / moving[is_near]).max(initial=0))) + 4 * error
        return (
            cls(moving, x - own, flux, rate, stray + LEAST_FLOOR, share) if stray <= floor else None
        )

    def after(self, time: float) -> TransientSolution:
        """The law so much later; in discrete time, at the last whole period. Not collective."""
        if self.period:
            exponent = time // self.period * math.log1p(-min(self.rate, 1 - EPSILON))
        else:
            exponent = -self.rate * time
        span = -math.expm1(exponent) / self.rate if self.rate else 0.0
        law = self.at_rest + math.exp(exponent) * self.moving + span * self.flux
        relative = self.share * _magnified(-exponent)
        return TransientSolution(law, "quasi-stationary", self.floor, relative)


def _magnified(decay: float) -> float:
    """The factor on d, once the moving part has fallen to exp(-decay) of itself."""
    return 3 + min(decay, _MOST_DECAY)


def _time_spent(
    rates: RowBlock, outflow: Floats, x: Floats, is_moving: Mask, horizon: float, tol: float
) -> tuple[Floats, float]:
    """w for s = 1 / horizon, and the relative error of its sum and of its outflow."""
    comm = rates.comm
    is_reached = reach_from(rates, x > 0) & is_moving
    leaving = outflow[is_reached]
    watched: list[Floats] = [np.ones(len(leaving))]
    if comm.max(int(leaving.any())):
        watched.append(leaving)
    inner = rates.restrict(is_reached)
    aim = max(tol / 200, _FINEST)
    found = occupation(inner, leaving + 1 / horizon, x[is_reached], watched, aim, "auto")
    shape = np.zeros(len(x))
    shape[is_reached] = found.probability / comm.sum(float(found.probability.sum()))
    return shape, found.error + 4 * EPSILON


@dataclass(frozen=True, eq=False)
class Approach:
    """The `law` at the `time` when its fast modes have died out, or were no longer waited for; and
    its `decay` from then on, if only one mode is left.

    is_still: whether they have died out.
    earliest: the first time whose law may be found from it, if that is later than its own.
    """

    time: float
    law: TransientSolution
    decay: Decay | None = None
    is_still: bool = False
    earliest: float = 0.0

    def serves(self, time: float) -> bool:
        return time >= max(self.time, self.earliest)


def approach(
    forward: Metzler,
    x: Floats,
    advance: Callable[[Floats, float], TransientSolution],
    most: float,
    horizon: float,
    tol: float,
    floor: float,
) -> Approach:
    """`advance` x through ever longer times until it stands still, and then try for its decay. It
    gives up short of the time `most`. The other arguments are those of `Decay.of`."""
    rate = uniformization.fastest_rate(forward)
    now = 0.0
    law = TransientSolution(x, "none", 0.0)
    stretch = (_FIRST_STEPS_FOR_DIGITS if floor else _FIRST_STEPS) / rate
    while now + stretch < most:
        found = advance(law.probability, stretch)
        law = found.after(law)
        now += stretch
        noise = 16 * EPSILON + (found.floor if found.method == "krylov" else 0.0)
        slowest = max(tol / now, noise * rate)
        if is_still(forward, law.probability, slowest, floor):
            decay = Decay.of(forward, law.probability, horizon, tol, floor)
            return Approach(now, law, decay, is_still=True)
        stretch = now if floor or now * rate < _SHORT_STEPS else _GROWTH * now
    return Approach(now, law)


def longest_stage(forward: Metzler, time: float, tol: float) -> float:
    """The greatest mean h of the stages of `skip`, for the laws from this time on.

    A random shift of time with the variance k h^2 moves the law by k h^2 |M^2 exp(t M)| / 2. That
    norm is at most 2 q / t, by the Poisson weights of uniformization. It is also taken to be under
    (n / t)^2, as no eigenvalue of n states has an imaginary part over n times its real part.
    """
    rate = uniformization.fastest_rate(forward)
    return math.sqrt(tol / _STAGES) * max(math.sqrt(time) / math.sqrt(rate), time / forward.size)


def skip(forward: Metzler, x: Floats, earliest: float, horizon: float, tol: float) -> Approach:
    """The approach of x to the times from `earliest` on, by exponential stages that are far too
    short to matter then. They remove every mode that is faster than they are, however long it would
    have to be followed. Raises ConvergenceError if the chain is too large to eliminate."""
    mean = longest_stage(forward, earliest, tol / 16)
    resolvent = Resolvent(forward, mean)
    for _ in range(_STAGES):
        x = resolvent.apply(x)
    law = TransientSolution(x, "erlang", tol / 16 + _STAGES * resolvent.error / 2)
    decay = Decay.of(forward, x, horizon, tol)
    return Approach(_STAGES * mean, law, decay, is_still=True, earliest=earliest)


def is_still(forward: Metzler, x: Floats, rate: float, floor: float = 0.0) -> bool:
    """Whether the shape of x, on the states that can be left, changes at no more than this rate: in
    L1, or with a `floor` in each entry that is not under it."""
    comm = forward.comm
    is_moving = forward.diagonal < 0
    own = x * is_moving
    change = forward.residual(own, np.zeros(len(x))) * is_moving
    mass, growth = comm.sum(np.array([own.sum(), change.sum()]))
    misfit = np.abs(change - growth / (mass or 1.0) * own)
    if floor:
        return comm.sum(float(own[misfit > rate * own].sum())) <= floor
    return comm.sum(float(misfit.sum())) <= rate
