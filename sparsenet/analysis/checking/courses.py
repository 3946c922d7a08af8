"""Every operator on paths, as the mean of what a stopped chain earns.

No term is negative, so a small value keeps its digits: the opposite of an event is asked for as
such, and is not taken from 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.kinds.prism.operators import Accrued, Instant, Until
from sparsenet.solvers.graph.classes import reach_from


@dataclass(frozen=True)
class Aim:
    """The relative error `tol`, for all that is above a `floor`; with none, where that is easy."""

    tol: float
    method: str
    floor: float = 0.0


@dataclass(frozen=True, eq=False)
class Steps:
    """A chain, with its `loops` if it is in discrete time. `escape` leaves its states for good."""

    rates: RowBlock
    loops: Floats | None
    escape: Floats

    @cached_property
    def inflow(self) -> RowBlock:
        """Collective on first use."""
        return self.rates.transpose()

    def leading_to(self, targets: Mask) -> Mask:
        """Collective."""
        return reach_from(self.inflow, targets) if self.has(targets) else targets

    def has(self, values: Floats | Mask) -> bool:
        """Whether any is not 0. Collective."""
        return bool(self.rates.comm.max(int(values.any())))

    def within(self, keep: Mask) -> Steps:
        """Without the transitions to other states. Collective."""
        loops = None if self.loops is None else self.loops[keep]
        rates = self.rates.restrict(keep)
        return self if rates is self.rates else Steps(rates, loops, self.escape[keep])

    def into(self, values: Floats | Mask, sources: Mask) -> Floats:
        """Of the `sources`: the rates into the other states, times their values. Collective."""
        return self.rates.multiply(np.where(sources, 0.0, values))[sources]


@dataclass(frozen=True, eq=False)
class Leg:
    """For a `duration`, the chain runs while it is in the `moving` states, and earns their `gain`
    in each unit of time. Any other state ends it, with its `payoff`."""

    moving: Mask
    duration: float
    payoff: Floats
    gain: Floats


@dataclass(frozen=True, eq=False)
class Course:
    """A chain that is still moving after all the `legs` gets `final`. No value is over `top`.

    Only the last leg may last for ever.
    """

    legs: list[Leg]
    final: Floats
    top: float = math.inf


def courses(
    query: Until | Instant | Accrued, steps: Steps, values: Callable[[Formula], Floats]
) -> list[Course]:
    """The value is that of the first, less that of a second if some reward is negative."""
    none = np.zeros(steps.rates.owned)
    everywhere = none == 0
    if isinstance(query, Until):
        return [_until(query, values(query.holding) > 0, values(query.goal) > 0, steps)]
    amounts = signed_parts(values(query.amount), steps)
    found = []
    for f in amounts:
        if isinstance(query, Instant):
            found.append(Course([Leg(everywhere, query.end, none, none)], f))
        elif query.end < math.inf:
            found.append(Course([Leg(everywhere, query.end, none, f)], none))
        else:
            moving = steps.leading_to(f > 0) if query.goal is None else values(query.goal) == 0
            is_gain = not found or query.goal is None  # a missed goal counts once
            found.append(
                Course([Leg(moving, math.inf, none, f)], none + (math.inf if is_gain else 0))
            )
    return found


def signed_parts(f: Floats, steps: Steps) -> list[Floats]:
    return [np.maximum(f, 0), np.maximum(-f, 0)] if steps.has(f < 0) else [f]


def _until(query: Until, holding: Mask, goal: Mask, steps: Steps) -> Course:
    none = np.zeros(len(goal))
    is_met = 1.0 * (goal != query.is_negated)
    legs = [Leg(holding & ~goal, query.end - query.start, is_met, none)]
    failure = none + query.is_negated
    if query.start and steps.loops is None:
        legs.insert(0, Leg(holding, query.start, failure, none))
    elif query.start:  # the state after the last of these steps need not be one of `holding`
        legs[:0] = Leg(holding, query.start - 1, failure, none), Leg(none == 0, 1, none, none)
    return Course(legs, failure, 1.0)


def settled(leg: Leg, final: Floats, steps: Steps, top: float) -> Leg:
    """An endless leg, stopped wherever the graph alone gives the value: 0, `top` or infinity.
    From the states that still move, it is then sure to end. Collective."""
    moving = leg.moving
    inner = steps.within(leg.moving)
    payoff = leg.payoff.copy()
    is_trapped = ~inner.leading_to((steps.into(~moving, moving) > 0) | (inner.escape > 0))
    own = final[moving]
    is_open = ~is_trapped

    def may_get(test: Callable[[Floats], Mask], also: Mask) -> Mask:
        return inner.leading_to(
            (steps.into(test(payoff), moving) > 0) | (is_trapped & test(own)) | also
        )

    is_unknown = inner.escape > 0
    is_zero = ~may_get(lambda x: x > 0, is_unknown | (leg.gain[moving] > 0))
    if top < math.inf:
        is_top = ~may_get(lambda x: x < top, is_unknown)
    else:
        is_top = may_get(np.isinf, np.zeros(len(own), bool))
    payoff[moving] = np.where(is_trapped, own, np.where(is_top, top, 0.0))
    still = moving.copy()
    still[moving] = is_open & ~is_zero & ~is_top
    return replace(leg, moving=still, payoff=payoff)


def may_earn(course: Course, steps: Steps) -> Mask:
    """Where the value is above 0. In discrete time the steps may be too few for it. Collective."""
    later = course.final > 0
    for leg in reversed(course.legs):
        moving = leg.moving
        inner = steps.within(leg.moving)
        own = later[moving]
        if leg.duration == math.inf:
            leg = settled(leg, course.final, steps, course.top)
            own = (leg.moving | (leg.payoff > 0))[moving]
        elif leg.duration:
            is_paid = (steps.into(leg.payoff, moving) > 0) | (leg.gain[moving] > 0)
            own = inner.leading_to(own | is_paid)
        later = leg.payoff > 0
        later[moving] = own
    return later
