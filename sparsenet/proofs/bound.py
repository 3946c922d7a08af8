"""Proved errors of any distribution x with finitely many states, from a `Certificate`.

Let r = xQ in the untruncated model, with the positive and negative parts r+ and r-. Then:

1. x is within max(r+ . h, r- . h) of the stationary law, in total variation.
2. If |g| <= C (1 + f), the true mean of g, times a number from 1 - r- . h to 1 + r+ . h, is within
   C |r| . h_f of x . g. Here h_f bounds the mean integral of 1 + f on the way to z.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.ranges import ANY, Range, range_of
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.proofs.certificate import Certificate
from sparsenet.solvers.balance import EPSILON, Balance, Proof
from sparsenet.solvers.stationary.methods import Solution

_SUMS = 1 + 1e-6  # a factor that covers the rounding of sums whose terms have one sign
MEANS = 1e-11  # the rounding of a computed mean of g, relative to the mean of |g|
_UNDERFLOW = 1e-290  # the most that an elimination may lose of a probability by underflow


@dataclass(frozen=True, eq=False)
class _ResidualBound:
    """The theorem, applied to one distribution that is close to x.

    residual: upper bounds on [[r+ . h, r+ . h_f], [r- . h, r- . h_f]] for that distribution.
    apart:    bounds on its distance from x.
    """

    residual: Floats
    apart: Proof

    @property
    def distance(self) -> float:
        sides = np.nan_to_num(self.residual[:, 0], nan=np.inf, posinf=np.inf)
        return _SUMS * float(sides.max() + self.apart.bound)

    def interval(self, factor: float, power: float, value: float, size: float) -> Range:
        """An interval for the true mean of g, where |g| <= factor (1 + f), or |g| <= factor if the
        `power` of its growth is 0. `value` and `size` are the means of g and |g| under x."""
        above, below = _SUMS * self.residual
        with_h, with_h_f = above + below
        misplaced = factor * (with_h_f if power > 0 else with_h)
        reach = _SUMS * (misplaced + (2 * self.apart.relative + MEANS) * size)
        if not (below[0] < 1 and math.isfinite(value + reach)):
            return ANY
        ends = [
            (value + side * reach) / mass
            for side in (-1, 1)
            for mass in (1 - below[0], 1 + above[0])
        ]
        return float(min(ends)), float(max(ends))


@dataclass(frozen=True, eq=False)
class Bound:
    """The proved errors of a solution x of a truncated chain, against the untruncated model.

    The theorem is applied to x itself. If an elimination has proved the digits of x, it is also
    applied to the exact law of the truncated chain, whose residual is due to the exits alone. The
    better result counts.

    truncation:   the part of the bound that is due to the exits.
    weighted:     the same with h_f in place of h, and both sides added.
    rounding:     the part of the rest that no more iterations would remove.
    times:        h in each local state.
    times_beyond: h where each exit leads in the model.
    """

    certificate: Certificate
    residual_bounds: tuple[_ResidualBound, ...]
    truncation: float
    weighted: float
    rounding: float
    times: Floats
    times_beyond: Floats

    @classmethod
    def of(
        cls, certificate: Certificate, chain: TruncatedChain, balance: Balance, found: Solution
    ) -> Bound:
        """The bounds for the solution `found` of the chain's `balance` equations. Collective."""
        comm = balance.comm
        x = found.probability
        exits = chain.exits
        # An exit adds its flux to r+ where it leads in the model, and to r- where it lands instead.
        flux = exits.rate * (x[exits.source] + _UNDERFLOW)
        at_targets = certificate.times(*exits.targets)
        at_landings = certificate.times(*chain.states.lattice.decode(exits.landing))
        outside = _SUMS * comm.sum(np.array([at_targets, at_landings]) @ flux)
        diagonal = -balance.exit
        h = np.zeros(len(x))  # until it is filled, it serves as a vector of zeros
        r = Metzler(balance.inflow, diagonal, h).residual(x, h)
        sums = np.zeros((3, 2))  # r+, r- and the rounding of r, each times h and h_f
        for part, lengths, environment in chain.states.chunks():
            # A rate is rounded as it is formed and merged, and an exit rate as it is summed.
            size = np.abs(r[part]) - x[part] * diagonal[part]
            noise = (chain.most_moves + 4) * EPSILON / 2 * size + 1e-320
            times = certificate.times(lengths, environment)
            sums += np.array([np.maximum(r[part], 0), np.maximum(-r[part], 0), noise]) @ times.T
            h[part] = times[0]
        sums = _SUMS * comm.sum(sums)
        mass_error = abs(sum(comm.allgather(float(x.sum()))) - 1) + (32 + comm.size) * EPSILON
        residual = (outside + sums[:2] + sums[2]) / (1 - mass_error)
        bounds = [_ResidualBound(residual, Proof(mass_error, "residual", mass_error))]
        if found.proof and found.is_entrywise:
            bounds.append(_ResidualBound(outside * (1 + 2 * found.proof.relative), found.proof))
        truncation = float(outside[:, 0].max())
        weighted = float(outside[:, 1].sum())
        rounding = float(sums[2, 0])
        return cls(certificate, tuple(bounds), truncation, weighted, rounding, h, at_targets[0])

    @property
    def distance(self) -> float:
        """The bound on the total variation between x and the model's stationary law."""
        return min(each.distance for each in self.residual_bounds)

    def interval(self, g: Formula, ranges: list[Range], value: float, size: float) -> Range:
        """A proved interval for the stationary mean of g.

        `value` and `size` are the means of g and |g| under x, and `ranges` those of the model's
        variables. If g grows faster than f, the result is only the range of g itself.
        """
        factor, power = self.certificate.growth_of(g, ranges)
        found = [range_of(g, ranges)]
        if factor < math.inf:
            found += [each.interval(factor, power, value, size) for each in self.residual_bounds]
        lows, highs = zip(*found, strict=True)
        return max(lows), min(highs)

    def due_to_exits(self, g: Formula, ranges: list[Range]) -> float:
        """About what the exits add to each side of the `interval` of g; inf if g has none."""
        factor, power = self.certificate.growth_of(g, ranges)
        if factor == math.inf:
            return factor
        return factor * (self.weighted if power else 2 * self.truncation)
