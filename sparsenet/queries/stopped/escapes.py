"""The paths that leave a truncation before they stop: where they do, and what they might earn."""

import math

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.expressions.ranges import Range, growth, range_of
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.sources.functions import ModelFunction
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.space import StateSpace

STATES_FOR_DIGITS = 300_000  # the most that are spent on a value that is already known to be tiny
_REWARD_MARGIN = 16  # a reward may be so many times larger past the states than on them
_LENGTH_MARGIN = 2.0  # a path that has left may make a queue so many times longer


def exit_chances(chain: TruncatedChain, times: Floats) -> Floats:
    """The chance of leaving by each local exit, from the mean time in each state."""
    return times[chain.exits.source] * chain.exits.rate


def escape_costs(
    chain: TruncatedChain,
    start: Floats,
    times: Floats,
    excess: float,
    lacking: tuple[Ints, Floats] | None = None,
) -> Costs:
    """What to plan the next states from, if the chance of leaving must be `excess` times less.

    A state's cost is the mean number of visits to it, since those paths would leave if it were
    left out. An exit's cost is the chance of leaving by it. `lacking` has the lengths and the
    chances of any starts outside the states, which count as exits. Collective.
    """
    visits = chain.rates.multiply_left(times) + start
    beyond = chain.exits.lengths
    chances = exit_chances(chain, times)
    if lacking:
        beyond = np.vstack([beyond, lacking[0]])
        chances = np.append(chances, lacking[1])
    budget = chain.comm.sum(float(chances.sum())) / excess
    return Costs(chain.states, visits, beyond, chances, budget)


def reward_beyond(reward: ModelFunction, space: StateSpace, chain: TruncatedChain) -> Range:
    """An estimate of the least and the greatest reward on a path that has left. It spans 0.

    It allows for the values on the states and at their exits; and for what the formula shows of
    longer queues, such as a penalty that sets in far away. Collective.
    """
    sizes = np.abs(np.append(reward.on(chain), reward.at(*chain.exits.targets)))
    seen = chain.comm.max(float(sizes[np.isfinite(sizes)].max(initial=0)))
    size = _REWARD_MARGIN * (seen or 1.0)
    scales = np.maximum(chain.states.extent, chain.farthest) + 1.0
    factor, power = growth(reward.formula, space.ranges, [*scales.tolist(), 1.0])
    if math.isfinite(factor + power):
        size = max(size, factor * _LENGTH_MARGIN**power)
    low, high = range_of(reward.formula, space.ranges)
    return min(max(low, -size), 0.0), max(min(high, size), 0.0)
