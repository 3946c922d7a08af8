"""The paths that leave a truncation before they stop: where they do, and what that costs."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.queries.stopped.returns import Rearranged
from sparsenet.truncation.faces import Costs

STATES_FOR_DIGITS = 300_000  # the most that are spent on a value that is already known to be tiny


def exit_chances(chain: TruncatedChain, times: Floats) -> Floats:
    """The chance of leaving by each local exit, from the mean time in each state."""
    return times[chain.exits.source] * chain.exits.rate


def by_state(chain: TruncatedChain, rearranged: Rearranged, payoffs: Floats) -> Floats:
    """For each state of the rearranged chain, the sum over its exits of the rate times the payoff.
    Its mean integral is the mean payoff of the paths that leave. Collective."""
    exits = chain.exits
    sums = np.bincount(exits.source, exits.rate * payoffs, chain.matrix.owned)
    return rearranged.on_all(sums.astype(float))


def escape_costs(
    chain: TruncatedChain,
    start: Floats,
    times: Floats,
    excess: float,
    lacking: tuple[Ints, Floats] | None = None,
    worth: tuple[Floats, Floats] | None = None,
) -> Costs:
    """What to plan the next states from, if the chance of leaving must be `excess` times less.

    A state's cost is the mean number of visits to it, since those paths would leave if it were
    left out; but at most 1, as no path is lost twice. An exit's cost is the chance of leaving by
    it. `lacking` has the lengths and the chances of any starts outside the states, which count as
    exits. `worth` has a factor for the cost of each state and of each exit. Collective.
    """
    visits = np.minimum(chain.rates.multiply_left(times) + start, 1.0)
    beyond = chain.exits.lengths
    chances = exit_chances(chain, times)
    if worth:
        visits = visits * worth[0]
        chances = chances * worth[1]
    if lacking:
        beyond = np.vstack([beyond, lacking[0]])
        chances = np.append(chances, lacking[1])
    budget = chain.comm.sum(float(chances.sum())) / excess
    return Costs(chain.states, visits, beyond, chances, budget)
