"""The truncation error, estimated from the transitions that were redirected.

A misplaced customer distorts the distribution until the chain has made up for it. So the error
is about the rate of misplacing times that time, for which we take the mean length of an excursion
into the tail, at its queue or at a later one on its route. This is exact for M/M/1; comparing two
truncations corrects the factor.
"""

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.levels import Levels

SAFETY = 2.0


def boundary_errors(
    model: Model, chain: TruncatedChain, probability: Floats, levels: list[Levels]
) -> Floats:
    """Rate times time for each queue, and then for lost switches. Collective."""
    flux = chain.states.comm.sum(probability[chain.boundary] @ chain.outflow)
    times = [
        _excursion_time(level, flux[j]) or _slowest_time(model, j) for j, level in enumerate(levels)
    ]
    return flux * [*_downstream(model, times), _slowest_time(model, None)]


def calibration(distance: float, noise: float, coarse: float, fine: float) -> float | None:
    """True over boundary error, from two truncations' distance, its noise, and their own.

    It is never taken below 1, because the cause that dominates the coarse one may not last.
    None if the two are too alike to tell.
    """
    if coarse <= 3 * fine or noise > max(distance / 2, coarse):
        return None
    return max(1.0, distance / (coarse - fine))


def _excursion_time(level: Levels, redirected: float) -> float | None:
    """The longest mean stay at or above a level of the upper tail. A redirection may end it."""
    above = np.cumsum(level.marginal[::-1])[::-1]
    tail = (level.descent > 0) & (above > 0)
    tail[:-1] &= above[:-1] <= 0.5
    return float((above[tail] / (level.descent[tail] + redirected)).max(initial=0)) or None


def _downstream(model: Model, times: list[float]) -> list[float]:
    """For each queue, the greatest of the times of those that its customers go on to."""
    links = {(i, j) for event in model.events for i in event.move for j in event.move[i]}
    for steps in (event.shift for event in model.events):
        links |= {(i, j) for i in steps for j in steps if steps[i] < 0 < steps[j]}
    longest = list(times)
    for _ in times:
        for i, j in links:
            longest[i] = max(longest[i], longest[j])
    return longest


def _slowest_time(model: Model, queue: int | None) -> float:
    """With nothing to measure, the time of the slowest switch or service of the queue."""
    rates = [
        event.rate * min((r for r in (*event.load.table, event.load.slope) if r > 0), default=1)
        if event.load
        else event.rate
        for event in model.events
        if event.switch or queue in event.move or (event.load and event.load.queue == queue)
    ]
    return 1 / min(rates or [event.rate for event in model.events] or [1.0])
