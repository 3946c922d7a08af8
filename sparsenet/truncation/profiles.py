"""A queue's profile: at each length, the depth (-log probability) of the likeliest state."""

import math

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.generators.model import Model

RISE = 7.0  # of depth, that a secant spans
TINY = 1e-290
_BEND = 0.7


def depth_of(probability: Floats) -> Floats:
    return -np.log(np.maximum(probability, TINY))


def growth_in(dimension: int) -> float:
    """The most that a queue's range is multiplied by in a round."""
    return max(1.4, min(2.0, 24 ** (1 / dimension)))


def end_of(height: Floats, limit: float) -> int:
    """The number of lengths up to the first past the limit for good."""
    return int(np.flatnonzero(height <= max(limit, height.min()))[-1]) + 2


def bends(model: Model) -> list[float]:
    """A queue with a server for each customer has a tail like Poisson's, whose depth steepens as
    log n. A mixture of such tails steepens somewhat less."""
    loads = [event.load for event in model.events if event.load and not model.multiplies]
    linear = {load.queue for load in loads if load.is_linear}
    return [_BEND * (j in linear) for j in range(len(model.queues))]


def extrapolate(
    profile: Floats, limit: float, size: int, flat: int, least: int = -1, bend: float = 0.0
) -> Floats:
    """A queue's profile, continued by its secants, and past the limit at `size` and at `least`."""
    seen = np.flatnonzero(profile < -math.log(TINY))
    low, high, best = seen[0], seen[-1], seen[np.argmin(profile[seen])]
    lengths = np.arange(max(size, flat + 2))
    height = np.interp(lengths, seen, profile[seen])
    # A ridge between two valleys may only mark a flow that the last set cut off: level it.
    height[low:best] = np.minimum.accumulate(height[low:best])
    height[best : high + 1] = np.minimum.accumulate(height[best : high + 1][::-1])[::-1]
    # The secant over the outer half, or over the last of the rise, is little affected by the
    # boundary, where mass piles up or thins.
    for end, side in ((high, lengths > high), (low, lengths < low)):
        way = np.arange(best, end, 1 if end > best else -1)
        lower = way[height[way] <= max((height[best] + height[end]) / 2, height[end] - RISE)]
        middle = (best + end) // 2 + (end < best)
        if len(lower) and abs(end - lower[-1]) < abs(end - middle):
            middle = lower[-1]
        middle = min(middle, end - 3) if end > best + 3 else middle
        slope = max(height[end] - height[middle], 0) / max(abs(end - middle), 1)
        steepening = (
            bend * (slope > 0) * np.abs(np.log((lengths[side] + 1) / ((end + middle) / 2 + 1)))
        )
        curve = np.cumsum(steepening) if end == high else np.cumsum(steepening[::-1])[::-1]
        if end == high:
            left = limit - height[end] - curve.max(initial=0)
            slope = max(slope, left / (lengths[-1] - end + 0.5))
        elif 0 <= least < low:
            slope = max(slope, (limit - height[end]) / (low - least))
        height[side] += slope * np.abs(lengths[side] - end) + curve
    if flat:
        height[: flat + 1] = height[flat]
    return height


def trimmed(heights: list[Floats], profiles: list[Floats], limit: float) -> list[Floats]:
    """Up to the limit; and further by as much as any queue grows, as that may feed the others."""
    ends = [end_of(height, limit) for height in heights]
    room = max(0, *(end - len(profile) for end, profile in zip(ends, profiles, strict=True)))
    return [height[: end + room] for height, end in zip(heights, ends, strict=True)]
