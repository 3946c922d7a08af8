"""The value of a stopped chain from one start, by following its law forwards in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sparsenet.core.estimate import Estimate, Interval
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.queries.stopped import stepping
from sparsenet.queries.stopped.chain import StoppedChain, TimeSegment
from sparsenet.queries.stopped.stepping import LEAK
from sparsenet.run import Run
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.absorption import (
    Occupation,
    anywhere,
    rates_into,
    running_part,
)
from sparsenet.solvers.functionals.enclosure import Enclosure
from sparsenet.solvers.functionals.sweeps import by_sweeps, is_worth_sweeping
from sparsenet.solvers.linear.subgenerator import matrix_of, with_sink
from sparsenet.solvers.transient.solution import TransientSolution


@dataclass(eq=False)
class ForwardSolve:
    """A chain on its way through the segments of a stopped chain. Every method is collective.

    law:     the chance of each state, on the paths that are still moving.
    value:   the mean of what has been earned so far.
    escaped: the chance of having left the chain's states.
    relative, absolute: the two parts of the error of `value`.
    misplaced: the mass that `law` may have wrong, beyond the share `relative` of each entry.
    entered: each segment so far, with the law at its start.
    interval: one that is proved to hold `value`, if an elimination gave all of it.
    """

    chain: FiniteChain
    law: Floats
    tolerance: Tolerance
    run: Run
    value: float = 0.0
    escaped: float = 0.0
    relative: float = 0.0
    absolute: float = 0.0
    misplaced: float = 0.0
    entered: list[tuple[TimeSegment, Floats]] = field(default_factory=list)
    interval: Interval | None = None

    def follow(self, stopped: StoppedChain) -> Estimate:
        """The mean of all that the stopped chain earns. Paths that escape earn nothing more."""
        for segment in stopped.segments:
            if segment.duration == math.inf:
                segment = stopped.settled(segment)
            self.enter(segment)
            if not (segment.duration and anywhere(self.chain, self.law)):
                continue
            if segment.duration == math.inf:
                self._finish(segment, stopped.top)
            elif anywhere(self.chain, segment.gain):
                self._accrue(segment)
            else:
                self._advance(segment)
        self._stop(self.law > 0, stopped.final)
        if self.relative:  # a value that the graph gave has no rounding either
            self.relative += 4 * EPSILON
        error = self.relative * self.value + self.absolute
        if self.misplaced and stopped.top < math.inf:
            error += self.misplaced * stopped.top
        elif self.misplaced:
            error += self.misplaced * self.chain.comm.max(float(stopped.final.max(initial=0)))
        return Estimate(self.value, error, self.interval)

    def enter(self, segment: TimeSegment) -> None:
        """Begin a segment: the paths that are not in its moving states stop at once."""
        self._stop(~segment.moving, segment.payoff)
        self.entered.append((segment, self.law))

    def running_part(self, segment: TimeSegment) -> tuple[Mask, FiniteChain]:
        """The states that the law can reach within a segment, and the chain on them."""
        return running_part(self.chain, segment.moving, self.law > 0)

    def run_until_stopped(
        self, segment: TimeSegment, running: Mask, inner: FiniteChain, watched: Sequence[Floats]
    ) -> Occupation:
        """Go through an endless segment that has been entered, on its `running_part`, which it is
        sure to leave. The mean integral of each of the `watched` functions gets its digits."""
        tol = self.tolerance.tol / 3
        found = Occupation.of(running, inner, self.law, watched, tol, self.run.method)
        self.law = np.zeros(len(running))
        self.value += self._mean(found.inner_times, segment.income(self.chain, running))
        self.escaped += found.total(self.chain.escape)
        self.relative += found.error
        self.absolute += LEAST_FLOOR
        return found

    def times(self) -> Floats:
        """About the mean time in each state, over the finite segments that were followed."""
        times = np.zeros(len(self.law))
        for segment, law in self.entered:
            if segment.duration and anywhere(self.chain, law):
                running, inner = running_part(self.chain, segment.moving, law > 0)
                times[running] += stepping.times_within(
                    inner, law[running], segment.duration, self.tolerance
                )
        return times

    def _mean(self, weights: Floats, values: Floats) -> float:
        """A value may be infinite where its weight is 0."""
        return self.chain.comm.dot(weights[weights > 0], values[weights > 0])

    def _stop(self, states: Mask, payoff: Floats) -> None:
        self.value += self._mean(self.law * states, payoff)
        self.law = self.law * ~states

    def _finish(self, segment: TimeSegment, top: float) -> None:
        """Go through an endless segment, of which only the value is needed."""
        running, inner = self.running_part(segment)
        income = segment.income(self.chain, running)
        start = self.law[running]
        swept = None
        if is_worth_sweeping(inner, self.run.method):
            swept = by_sweeps(inner, income, start > 0, self.tolerance.tol, top)
        if swept:
            values, errors = swept
            self.value += self._mean(start[start > 0], values)
            self.absolute += self._mean(start[start > 0], errors)
            self.law = np.zeros(len(running))
        else:
            watched = np.zeros(len(running))
            watched[running] = income
            is_all = len(self.entered) == 1 and not self.value
            found = self.run_until_stopped(segment, running, inner, [watched])
            if is_all and found.proved < math.inf and math.isfinite(self.value):
                self.interval = Enclosure(found).total(watched)

    def _advance(self, segment: TimeSegment) -> None:
        """Go through a finite segment with no gains, whose payoffs are 0 or 1.

        Three further states take the paths that are paid 1, those paid 0, and those that escape.
        """
        chain = self.chain
        duration = segment.duration
        running, inner = self.running_part(segment)
        paid = segment.income(chain, running)
        unpaid = rates_into(chain, segment.payoff == 0, running)
        outflows = np.array([paid, unpaid, chain.escape[running]])
        rates = with_sink(inner.rates, outflows) if anywhere(chain, outflows) else inner.rates
        law = np.pad(self.law[running], (0, rates.owned - len(paid)))
        found = None
        if self._may_subtract(inner, duration):
            found = stepping.if_settled(rates, law, duration, self.tolerance)
            found = found or stepping.by_krylov(Metzler.generator(rates), law, duration)
        found = found or stepping.without_subtraction(inner, rates, law, duration, self.tolerance)
        self.law = np.zeros(len(running))
        self.law[running] = found.probability[: len(paid)]
        earned, _, escaped = _sink_masses(inner, found)
        self.value += earned
        self.escaped += escaped
        self.relative += found.relative
        self.misplaced += found.floor

    def _accrue(self, segment: TimeSegment) -> None:
        """Go through a last, finite segment with gains, in which every state moves.

        A further state is filled in proportion to the gain, so slowly that it takes nothing from
        the chain. A second takes the paths that escape.
        """
        duration = segment.duration
        running, inner = self.running_part(segment)
        gain = segment.gain[running]
        start = self.law[running]
        self.law = np.zeros(len(running))
        most = duration * inner.comm.max(float(gain.max(initial=0))) or 1.0
        rates = with_sink(inner.rates, np.array([gain * (LEAK / most), inner.escape]))
        law = np.pad(start, (0, rates.owned - len(start)))
        found = None
        if self._may_subtract(inner, duration):
            found = stepping.if_settled(rates, law, duration, self.tolerance)
            if not found and self._accrue_by_krylov(inner, start, gain, duration, most):
                return
        found = found or stepping.without_subtraction(inner, rates, law, duration, self.tolerance)
        filled, escaped, _ = _sink_masses(inner, found)
        self.value += filled / LEAK * most
        self.escaped += escaped
        self.relative += found.relative
        self.misplaced += found.floor
        if found.method == "erlang":  # all of its floor may be the error of the filled state
            self.absolute += found.floor / LEAK * most
        elif found.floor:
            # What the series leaves out of the filled state is of its order, not of the whole mass.
            self.absolute += (1e3 * found.floor + LEAST_FLOOR / LEAK) * most

    def _accrue_by_krylov(
        self, inner: FiniteChain, start: Floats, gain: Floats, duration: float, most: float
    ) -> bool:
        """Whether it worked. Here the further state is filled at the rates gain / `most`, so to 1
        at most, and the chain loses nothing to it. A second takes the paths that escape."""
        rates = with_sink(inner.rates, np.array([gain / most, inner.escape]))
        own = matrix_of(inner.rates, inner.escape)
        extra = (0, rates.owned - len(gain))
        matrix = Metzler(rates, np.pad(own.diagonal, extra), np.pad(own.low, extra))
        found = stepping.by_krylov(matrix, np.pad(start, extra), duration)
        if found is None:
            return False
        filled, escaped, _ = _sink_masses(inner, found)
        self.value += most * filled
        self.absolute += most * found.error  # no mass can add more than itself to that state
        if not anywhere(inner, inner.escape):
            return True
        # A method that subtracts cannot tell a small escape from 0. The other estimate can, but
        # is far too large for a chain that keeps growing.
        at_most = self._mean(stepping.times_at_most(inner, start, duration), inner.escape)
        if at_most <= escaped + found.error:
            self.escaped += at_most
        else:
            self.escaped += escaped
            self.misplaced += found.error
        return True

    def _may_subtract(self, inner: FiniteChain, duration: float) -> bool:
        """Whether a Krylov method is allowed by the tolerance, and is worth a try."""
        return not self.tolerance.floor and stepping.is_stiff(inner, duration)


def _sink_masses(inner: FiniteChain, found: TransientSolution) -> list[float]:
    """The probabilities of the three states after the inner ones; 0 for any that is not there."""
    own = np.append(found.probability[inner.rates.owned :], np.zeros(3))[:3]
    return inner.comm.sum(own).tolist()
