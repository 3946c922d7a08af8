"""What a truncation changes in the solution of Poisson's equation.

The truncated chain Q' sends a transition to y, outside its states, to a state y' inside. Let h be
the model's own solution, and d(x) the sum of rate (h(y) - h(y')) over those transitions from x.
Then Q' h = m - f - d on the states. So, exactly:

- the truncation's mean is too small by the mean of d under its law;
- its solution is too small by the solution of its own Poisson's equation for the reward d.

The variance is too small by about twice the asymptotic covariance of f and d. The model's h is not
known, so d is estimated from the steepest slope of the truncation's own h. A reward may be larger
beyond the states than on them. So h is taken to be at least as steep as the reward's range there,
times the time for which a misplaced customer is missed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.queries.poisson.finite import ErgodicChain, RewardSolution
from sparsenet.truncation.faces import Costs

_SAFETY = 4.0  # the boundary flattens h, so the model's own slope there is steeper than any seen
_ROUGH = 1e-2  # the relative error to which the mean of d is found


@dataclass(frozen=True)
class FarReward:
    """How large a reward may be on the paths that leave a set of states.

    rate:    the width of the range of its mean rate.
    amount:  the greatest magnitude of what one transition earns.
    squares: the width of the range of the rate of the squares of those amounts.
    time:    how long a misplaced customer is missed.
    """

    rate: float
    amount: float
    squares: float
    time: float


@dataclass(frozen=True, eq=False)
class BoundaryError:
    """Estimates of the truncation's part of the errors of the `mean`, the `variance` and each local
    entry of `h`. `misplaced` has each exit's rate, times the customers that it puts wrong."""

    mean: float
    variance: float
    h: Floats
    misplaced: Floats

    @classmethod
    def of(
        cls,
        chain: TruncatedChain,
        counted: Mask,
        ergodic: ErgodicChain,
        found: RewardSolution,
        far: FarReward,
    ) -> BoundaryError:
        """The error that the `counted` exits cause. Collective."""
        exits = chain.exits
        landings = chain.states.lattice.decode(exits.landing)[0]
        distances = np.maximum(np.abs(exits.lengths - landings).sum(axis=1), 1)
        misplaced = exits.rate * distances * counted
        slope = max(_steepest_slope(chain, ergodic, found.h), far.rate * far.time)
        height = max(ergodic.greatest(found.h), slope) + far.amount
        # The solve is for a slope of 1, since the true one may be infinite.
        d = _SAFETY * np.bincount(exits.source, misplaced, len(found.h)).astype(float)
        solved = ergodic.equation.solve(d, _ROUGH)
        mean = ergodic.mean_of(d, solved)
        flux = mean.value + mean.error
        # The error of h changes sign somewhere, and the estimate need not do so at the same place.
        of_h = np.abs(solved.solution) + solved.errors
        of_h += 2 * ergodic.comm.dot(ergodic.law, of_h)
        # The covariance is E[d h] + E[d h*], where h* solves the equation in reversed time.
        of_variance = flux * (4 * height * slope + far.time * far.squares)
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(slope * flux, of_variance, slope * of_h, misplaced)

    def costs(self, chain: TruncatedChain, ergodic: ErgodicChain, excess: float) -> Costs:
        """What each exit costs, and each state would if it were left out, given that the exits
        together cost `excess` times what is allowed. Collective."""
        law = ergodic.law + 1e-300
        outside = law[chain.exits.source] * self.misplaced
        inside = law * ergodic.rates.row_sums()
        budget = ergodic.comm.sum(float(outside.sum())) / excess
        return Costs(chain.states, inside, chain.exits.lengths, outside, budget)


def _steepest_slope(chain: TruncatedChain, ergodic: ErgodicChain, h: Floats) -> float:
    """The greatest change of h in a transition, for each customer that it adds or removes."""
    lengths = chain.states.lattice.decode(chain.states.keys)[0]
    distances = sum(np.abs(ergodic.jumps(column.astype(float))) for column in lengths.T)
    return ergodic.greatest(ergodic.jumps(h) / np.maximum(distances, 1))
