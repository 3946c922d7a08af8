"""The numbers of a first passage, each with its error and perhaps a proved interval."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparsenet.core.estimate import Estimate, Interval
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.queries.stopped.hitting import LEAST_CHANCE, Hitting
from sparsenet.queries.stopped.returns import Rearranged
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.absorption import Occupation, anywhere
from sparsenet.solvers.functionals.enclosure import Enclosure

_ROUNDING = 32 * EPSILON  # of the few sums and ratios that make a number from the times


@dataclass(frozen=True)
class Omitted:
    """What the paths that leave a truncation would add to a number.

    error: an estimate of its magnitude.
    rates: if it is proved, a function of the state whose mean integral bounds that magnitude.
    """

    error: float = 0.0
    rates: Floats | None = None


@dataclass(eq=False)
class Arrival:
    """A passage on one `chain` of a source. `hitting` and `earnings` are on its `rearranged` form.

    earnings:   each state's reward, if one was asked for.
    may_prove:  whether to give intervals.
    is_sure:    whether the source itself is taken to reach the target for certain.
    is_proved:  whether that is proved, in spite of paths that leave the chain.
    is_endless: whether it does so after a time with no finite mean.
    lost_chance, lost_time, lost_reward: what the paths that leave would add; None if none does.

    The numbers are collective.
    """

    chain: FiniteChain
    start: Floats
    target: Mask
    rearranged: Rearranged
    hitting: Hitting
    earnings: Floats | None
    may_prove: bool
    is_sure: bool
    is_proved: bool = False
    is_endless: bool = False
    lost_chance: Omitted | None = None
    lost_time: Omitted | None = None
    lost_reward: Omitted | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def truncation(self) -> float:
        """The relative error that the chain's limits cause in the chance and in the mean time."""
        found = self.hitting
        if not (self.lost_chance and found.probability):
            return 0.0
        time = self.lost_time.error / found.given_hit if self.lost_time and found.given_hit else 0.0
        return max(self.lost_chance.error / found.probability, time)

    @property
    def probability(self) -> Estimate:
        """The probability of ever reaching the target."""
        found = self.hitting
        lost = self.lost_chance
        if self.is_sure and (self.is_proved or not lost):
            return self._exact(1.0)
        error = (found.error + _ROUNDING) * found.probability + (lost.error if lost else 0.0)
        chance = Estimate(1.0 if self.is_sure else found.probability, error)
        if not self.may_prove:
            return chance
        low, high = self._chance_within
        return _within(chance, low, min(high + self._bound(lost), 1.0))

    @property
    def mean_time(self) -> Estimate:
        """It is infinite unless the target is sure to be reached."""
        return self.conditional_mean_time if self.is_sure else Estimate(math.inf)

    @property
    def conditional_mean_time(self) -> Estimate:
        """The mean time of the paths that reach the target; NaN if none is known to."""
        found = self.hitting
        lost = self.lost_time
        if self.is_endless:
            return Estimate(math.inf)
        if not found.probability:
            return Estimate(math.nan, math.nan)
        is_whole = self.is_sure and (self.is_proved or not lost)
        value = found.occupation.duration if is_whole else found.given_hit
        time = Estimate(value, (found.error + _ROUNDING) * value + (lost.error if lost else 0.0))
        if not self.may_prove or (lost and not is_whole):
            return time
        if is_whole:
            low, high = self._enclosure.total(np.ones(len(found.hit)))
            return _within(time, low, high + self._bound(lost))
        return _within(time, *self._time_given_hit())

    @property
    def reward(self) -> Estimate | None:
        """The mean total until the target, if one was asked for; infinite as the time is."""
        total = self.reward_within
        if total is None or math.isinf(total.value):
            return total
        assert self.earnings is not None
        lost = self.lost_reward
        total = replace(total, error=total.error + (lost.error if lost else 0.0))
        beyond = self._bound(lost) if self.may_prove else math.inf
        if beyond == math.inf:
            return total
        gains = self._enclosure.total(np.maximum(self.earnings, 0))
        losses = self._enclosure.total(np.maximum(-self.earnings, 0))
        return _within(total, gains[0] - losses[1] - beyond, gains[1] - losses[0] + beyond)

    @property
    def reward_within(self) -> Estimate | None:
        """The part of the reward that is earned within the chain's states."""
        if self.earnings is None:
            return None
        if self.is_endless or not self.is_sure:
            return Estimate(math.inf)
        occupation = self.hitting.occupation
        sizes = np.abs(self.earnings)
        size = occupation.total(sizes)
        greatest = self.chain.comm.max(float(sizes[occupation.running].max(initial=0)))
        underflow = LEAST_CHANCE * occupation.duration * greatest
        error = (self.hitting.error + _ROUNDING) * size + underflow
        return Estimate(occupation.total(self.earnings), error, size=size)

    def rates_into(self, state: Mask) -> Floats:
        """The rate into a state of the given chain, from each state of the rearranged one."""
        return self.rearranged.chain.rates.multiply(1.0 * self.rearranged.on_originals(state))

    def fate(self, state: Mask, finer: Occupation | None = None) -> Estimate:
        """The chance that the target is first met in this state of the given chain. A `finer`
        occupation is one that has watched the `rates_into` it."""
        rearranged = self.rearranged
        occupation = finer or self.hitting.occupation
        is_end = rearranged.on_originals(state)
        at_once = self.chain.comm.sum(float(rearranged.start(self.start)[is_end].sum()))
        rates = self.rates_into(state)
        chance = min(at_once + occupation.total(rates), 1.0)
        if not anywhere(self.chain, rates[occupation.running]):
            return self._exact(chance)
        is_relative = finer or occupation.proved < math.inf
        error = (occupation.error + _ROUNDING) * (
            chance if is_relative else self.hitting.probability
        )
        fate = Estimate(chance, error + LEAST_CHANCE)
        if not self.may_prove:
            return fate
        low, high = self._enclosure.total(rates)
        return _within(fate, at_once + low, min(at_once + high, 1.0))

    @cached_property
    def _enclosure(self) -> Enclosure:
        return Enclosure(self.hitting.occupation)

    @property
    def _chance_within(self) -> Interval:
        """An interval for the chance of a hit within the chain's states."""
        low, high = self._enclosure.total(self.hitting.hit)
        at_once = self.hitting.at_once
        return at_once * (1 - _ROUNDING) + low, at_once * (1 + _ROUNDING) + high

    def _exact(self, value: float) -> Estimate:
        return Estimate(value, 0.0, (value, value) if self.may_prove else None)

    def _bound(self, lost: Omitted | None) -> float:
        if lost is None:
            return 0.0
        return math.inf if lost.rates is None else self._enclosure.total(lost.rates)[1]

    def _time_given_hit(self) -> Interval:
        """An interval for start N N r over the chance. No entry of N r is over 1, so the error of
        the first times adds no more than its own sum."""
        found = self.hitting
        if found.later is None:
            return 0.0, 0.0
        occupation = found.occupation
        low, high = occupation.duration * np.array(Enclosure(found.later).total(found.hit))
        is_relative = occupation.proved < math.inf
        reach = occupation.proved * high if is_relative else self._enclosure.misspent
        least, most = self._chance_within
        longest = (high + reach) / least if least else math.inf
        return max(low - reach, 0.0) / most * (1 - _ROUNDING), longest * (1 + _ROUNDING)


def _within(number: Estimate, low: float, high: float) -> Estimate:
    """The number with this proved interval, unless that is unbounded."""
    if not math.isfinite(high - low):
        return number
    return replace(number, interval=(float(low), float(high)))
