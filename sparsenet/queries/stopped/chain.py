"""A stopped chain: one that earns as it runs through segments of time, and is paid when it stops.

A first passage, a response time and each of PRISM's operators on paths is the mean of what such a
chain earns. No amount is negative, so a small mean keeps its digits. Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.solvers.functionals.absorption import anywhere, leading_to, rates_into
from sparsenet.solvers.graph.classes import reach_from


@dataclass(frozen=True, eq=False)
class TimeSegment:
    """For a `duration`, the chain runs while it is in the `moving` states, and earns their `gain`
    in each unit of time. Any other state stops it for good, and pays its `payoff`."""

    moving: Mask
    duration: float
    payoff: Floats
    gain: Floats

    @classmethod
    def endless(cls, moving: Mask, payoff: Floats | Mask) -> TimeSegment:
        """One with no limit of time, in which only stopping pays."""
        return cls(moving, math.inf, 1.0 * payoff, np.zeros(len(moving)))

    def income(self, chain: FiniteChain, running: Mask) -> Floats:
        """What each of the `running` states earns in a unit of time, payoffs included."""
        return self.gain[running] + rates_into(chain, self.payoff, running)


@dataclass(frozen=True, eq=False)
class StoppedChain:
    """A `chain` that runs through some `segments`, of which only the last may be endless.

    final: what a path is paid, by its state, if it is still moving after them all.
    top:   the most that a path can earn.
    """

    chain: FiniteChain
    segments: list[TimeSegment]
    final: Floats
    top: float = math.inf

    def settled(self, segment: TimeSegment) -> TimeSegment:
        """The endless segment, stopped also where the graph alone gives the value: 0, `top`, or the
        final payoff of a trap. From the states that still move, it is then sure to stop."""
        chain = self.chain
        moving = segment.moving
        inner = chain.within(moving)
        inflow = inner.rates.transpose()

        def leads_to(states: Mask) -> Mask:
            return reach_from(inflow, states) if anywhere(chain, states) else states

        may_escape = inner.escape > 0
        is_trapped = ~leads_to((rates_into(chain, ~moving, moving) > 0) | may_escape)
        final = self.final[moving]

        def may_be_paid(test: Callable[[Floats], Mask]) -> Mask:
            """Whether the next payment may be one that passes the test."""
            by_stopping = rates_into(chain, test(segment.payoff), moving) > 0
            return by_stopping | (is_trapped & test(final))

        is_gaining = segment.gain[moving] > 0
        is_zero = ~leads_to(may_be_paid(lambda amount: amount > 0) | may_escape | is_gaining)
        if self.top < math.inf:
            is_top = ~leads_to(may_be_paid(lambda amount: amount < self.top) | may_escape)
        else:
            is_top = leads_to(may_be_paid(np.isinf))
        payoff = segment.payoff.copy()
        payoff[moving] = np.where(is_trapped, final, np.where(is_top, self.top, 0.0))
        still_moving = moving.copy()
        still_moving[moving] = ~is_trapped & ~is_zero & ~is_top
        return replace(segment, moving=still_moving, payoff=payoff)

    def may_earn(self) -> Mask:
        """The states from which the graph allows a value above 0. The value is then above 0,
        unless a segment has too few steps of discrete time."""
        chain = self.chain
        earns = self.final > 0
        for segment in reversed(self.segments):
            moving = segment.moving
            while_moving = earns[moving]
            payoff = segment.payoff
            if segment.duration == math.inf:
                settled = self.settled(segment)
                payoff = settled.payoff
                while_moving = (settled.moving | (payoff > 0))[moving]
            elif segment.duration:
                is_paid = segment.income(chain, moving) > 0
                while_moving = leading_to(chain.within(moving), while_moving | is_paid)
            earns = payoff > 0
            earns[moving] = while_moving
        return earns
