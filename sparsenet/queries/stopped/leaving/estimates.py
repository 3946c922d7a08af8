"""Estimates of the time and the reward that a truncation omits, where nothing bounds them.

A path that has left is taken to go on for the mean time and several of the longest stays, and to
earn the greatest reward that it may meet all the while. The change since the last set of states can
only raise that. Every function is collective.
"""

from typing import NamedTuple

import numpy as np

from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats
from sparsenet.queries.stopped.arrival import Arrival, Omitted

_MARGIN = 16  # a path that leaves a later set may add so many times more than one from this set


class Figures(NamedTuple):
    """A passage on one set of states. `lost` bounds what the paths that leave add to the chance."""

    probability: float
    time: float
    lost: float
    reward: Estimate | None


def estimate_omitted(
    answer: Arrival, earlier: Figures, stay: float, spent: float, reward_size: float
) -> None:
    """Enter the errors of the mean time and of any reward in the answer, which has its chance's.

    stay:        the longest mean time for which a path that has left may be held.
    spent:       the `time_before_leaving`.
    reward_size: how large the reward may be beyond the states.
    """
    assert answer.lost_chance
    found = answer.hitting
    lost = answer.lost_chance.error
    mean = found.given_hit
    time_left = lost * (mean + _MARGIN * stay) + _MARGIN * spent
    change = abs(mean - earlier.time) + mean * abs(1 - earlier.probability / found.probability)
    by_change = _remainder(change, lost, earlier.lost)
    answer.lost_time = Omitted(max(time_left / found.probability, by_change))
    reward = answer.reward_within
    if reward and answer.is_sure:
        error = time_left * reward_size
        if earlier.reward and np.isfinite(earlier.reward.value):
            before = earlier.reward
            change = max(abs(reward.value - before.value), abs(reward.size - before.size))
            error = max(error, _remainder(change, lost, earlier.lost))
        answer.lost_reward = Omitted(error)


def time_before_leaving(answer: Arrival, chances: Floats, bounds: Floats) -> float:
    """About the mean of the time within the states, on the paths that leave and then arrive.

    For each exit, `chances` has that of taking it, and `bounds` a bound on that of arriving later.
    """
    found = answer.hitting
    duration = found.occupation.duration
    if answer.is_sure:
        return max(duration * (1 - 4 * found.error) - found.probability * found.given_hit, 0.0)
    chances = chances * (bounds < 1)
    leaving, returning = answer.chain.comm.sum(np.array([chances.sum(), chances @ bounds]))
    return duration * float(returning / leaving) if leaving else 0.0


def _remainder(change: float, lost: float, lost_before: float) -> float:
    """What a number may still lack, if it made this `change` while the chance of leaving fell to
    `lost`. It is taken to be in proportion to that chance, and no more than the change."""
    fall = lost_before - lost
    return min(change, _MARGIN * lost * change / fall) if fall > 0 else change
