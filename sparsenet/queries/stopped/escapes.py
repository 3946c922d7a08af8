"""The paths that leave a truncation before they stop: where they do, and what that costs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.queries.stopped.returns import Rearranged
from sparsenet.solvers.functionals.absorption import Occupation
from sparsenet.truncation.faces import Costs

STATES_FOR_DIGITS = 300_000  # the most that are spent on a value that is already known to be tiny
_RARELY = 1e-4  # visits to some states on one path, below which a truncation may leave them out


def exit_chances(chain: TruncatedChain, times: Floats) -> Floats:
    """The chance of leaving by each local exit, from the mean time in each state."""
    return times[chain.exits.source] * chain.exits.rate


def most_visits(chain: TruncatedChain, times: Floats) -> float:
    """The greatest mean number of visits to a state, or 1 if that is more. Collective."""
    return chain.comm.max(float(chain.rates.multiply_left(times).max(initial=1.0)))


def rarely_used(chain: TruncatedChain, start: Floats, times: Floats) -> Mask:
    """The variables that paths make positive, but so rarely that the next states might not let
    them. A path that does so may last long enough to set the variance. Collective."""
    visits = chain.rates.multiply_left(times) + start
    counts = chain.states.map(lambda part, lengths, _: visits[part] @ (lengths > 0))
    totals = chain.comm.sum(np.sum([0.0 * chain.states.extent, *counts], axis=0))
    return (totals > 0) & (totals < _RARELY * chain.comm.sum(float(start[times > 0].sum())))


@dataclass(frozen=True, eq=False)
class Landings:
    """The `part` of the model that each local state is in, and the `chances` of leaving the states
    into each part. Every method is collective.

    A part is a state of the environment, either with or without a rarely used variable above 0.
    """

    part: Ints
    chances: Floats

    @classmethod
    def of(
        cls,
        chain: TruncatedChain,
        times: Floats,
        is_rare: Mask,
        lacking: tuple[Ints, Ints, Floats] | None = None,
    ) -> Landings:
        """From the mean time in each state. `lacking` has the lengths, the environment and the
        chances of any starts outside the states, which count as exits."""

        def parts(lengths: Ints, environment: Ints) -> Ints:
            return 2 * environment + lengths[:, is_rare].any(axis=1)

        count = 2 * chain.states.lattice.environments
        chances = np.zeros(count)
        np.add.at(chances, parts(*chain.exits.targets), exit_chances(chain, times))
        if lacking:
            np.add.at(chances, parts(*lacking[:2]), lacking[2])
        own = [parts(lengths, environment) for _, lengths, environment in chain.states.chunks()]
        return cls(np.concatenate([np.zeros(0, np.int64), *own]), chain.comm.sum(chances))

    def worst_total(self, occupation: Occupation, values: Floats) -> float:
        """The sum of the chances, each times the greatest of the running states' `values` in its
        part. A part with no such state gets the greatest of all."""
        worst = np.zeros(len(self.chances))
        np.maximum.at(worst, self.part[occupation.running], values)
        worst = occupation.inner.comm.max(worst)
        return float(self.chances @ np.where(worst > 0, worst, worst.max()))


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
