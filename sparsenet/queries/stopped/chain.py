"""A stopped chain: one that earns as it runs through segments of time, and is paid when it stops.

A first passage, a response time and each of PRISM's operators on paths is the mean of what such a
chain earns. No amount is negative, so a small mean keeps its digits. Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.queries.stopped.stepping import steps_within
from sparsenet.solvers.functionals.absorption import anywhere, leading_to, rates_into
from sparsenet.solvers.graph.classes import reach_from

_MOST_STEPS = 1_000_000  # of discrete time, through which the graph is followed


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

    def is_same(self, other: StoppedChain) -> bool:
        """Whether the two run and pay alike."""

        def parts(own: StoppedChain) -> list[Floats | float]:
            return [own.final, own.top, *(x for each in own.segments for x in vars(each).values())]

        is_alike = self.chain is other.chain and len(self.segments) == len(other.segments)
        is_alike = is_alike and all(map(np.array_equal, parts(self), parts(other)))
        return bool(self.chain.comm.min(int(is_alike)))

    def steps(self) -> float:
        """About how many steps its finite segments take: of discrete time, or of uniformization."""
        time = sum(own.duration for own in self.segments if own.duration < math.inf)
        return time if self.chain.is_discrete else steps_within(self.chain, time)

    def is_infinite(self) -> Mask:
        """The states from which the value is infinite, since a trap with such a payoff may come."""
        last = self.segments[-1]
        if last.duration < math.inf or not anywhere(self.chain, np.isinf(self.final)):
            return np.zeros(len(self.final), bool)
        return np.isinf(self.settled(last).payoff)

    def may_earn(self, *, by_leaving: bool = False) -> Mask:
        """The states from which the value is above 0, by the graph alone.

        With `by_leaving`, a path that leaves the chain's states is taken to earn something. Raises
        ConvergenceError if there are too many steps of discrete time to tell.
        """
        chain = self.chain
        earns = self.final > 0
        for segment in reversed(self.segments):
            moving = segment.moving
            while_moving = earns[moving]
            if segment.duration and anywhere(chain, moving):
                inner = chain.within(moving)
                may_leave = inner.escape > 0
                is_paid = rates_into(chain, segment.payoff > 0, moving) > 0
                is_paid |= (segment.gain[moving] > 0) | (may_leave & by_leaving)
                if segment.duration == math.inf:
                    may_stop = may_leave | (rates_into(chain, ~moving, moving) > 0)
                    while_moving &= ~leading_to(inner, may_stop)
                if chain.is_discrete and segment.duration < math.inf:
                    while_moving = _in_steps(inner, is_paid, while_moving, int(segment.duration))
                else:
                    while_moving = leading_to(inner, while_moving | is_paid)
            earns = segment.payoff > 0
            earns[moving] = while_moving
        return earns


def _in_steps(chain: FiniteChain, is_paid: Mask, ends: Mask, steps: int) -> Mask:
    """The states with a path that takes a step from a state that `is_paid`, within so many steps;
    or that is in one of the `ends` after exactly so many.

    The sets repeat in the end, and whole periods are skipped. A period is found by comparing each
    set with the one after the last power of 2 steps (Brent's method).
    """
    assert chain.loops is not None
    found = ends
    marked = ends
    marked_at = 0
    done = 0
    while done < steps:
        if done > _MOST_STEPS:
            raise ConvergenceError("the graph does not show whether it is 0; ask for fewer steps")
        found = is_paid | (chain.rates.multiply(1.0 * found) > 0) | (found & (chain.loops > 0))
        done += 1
        if not anywhere(chain, found != marked):
            steps = done + (steps - done) % (done - marked_at)
        if done.bit_count() == 1:
            marked = found
            marked_at = done
    return found
