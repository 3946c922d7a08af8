"""From a certificate to proved errors of any distribution x with finitely many states.

Let r = xQ, a = r+ . h and b = r- . h. Then x is within max(a, b) of the stationary law. If |g| is
at most C (1 + f), its true mean times a number from 1 - b to 1 + a is within C |r| . h_f of x . g.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.ranges import ANY, Range, growth, range_of
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.proofs.certificate import Certificate
from sparsenet.solvers.balance import EPSILON, Balance, Proof
from sparsenet.solvers.stationary.methods import Solution

_SUMS = 1 + 1e-6  # covers the rounding of sums of terms with one sign
MEANS = 1e-11  # and this, of the sums that give a mean, beside the mean magnitude
_UNDERFLOW = 1e-290  # what an elimination may lose of a probability


@dataclass(frozen=True, eq=False)
class _Route:
    """`residual` has r+ and r- in its rows, times h and h_f in its columns. They are those of an
    exact distribution, from which `apart` bounds x."""

    residual: Floats
    apart: Proof

    @property
    def distance(self) -> float:
        return _SUMS * float(
            np.nan_to_num(self.residual[:, 0], nan=np.inf, posinf=np.inf).max() + self.apart.bound
        )

    def interval(self, factor: float, power: float, value: float, size: float) -> Range:
        above, below = _SUMS * self.residual
        reach = _SUMS * (
            factor * (above + below)[int(power > 0)] + (2 * self.apart.relative + MEANS) * size
        )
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
    """One route takes x as it is. If an elimination has proved x's digits, a second takes the exact
    law of the truncated chain, whose residual is its exits alone.

    truncation: the part of the bound that is due to the exits.
    rounding:   the part of the rest that no more iterations would remove.
    times, times_beyond: h in each local state, and where each exit leads.
    """

    certificate: Certificate
    routes: tuple[_Route, ...]
    truncation: float
    rounding: float
    times: Floats
    times_beyond: Floats

    @classmethod
    def of(
        cls, certificate: Certificate, chain: TruncatedChain, balance: Balance, found: Solution
    ) -> Bound:
        """Collective."""
        comm = balance.comm
        x = found.probability
        exits = chain.exits
        flux = exits.rate * (x[exits.source] + _UNDERFLOW)
        ends = [
            certificate.times(*end)
            for end in (exits.targets, chain.states.lattice.decode(exits.landing))
        ]
        outside = _SUMS * comm.sum(np.array(ends) @ flux)
        diagonal = -balance.exit
        h = np.zeros(len(x))
        r = Metzler(balance.inflow, diagonal, h).residual(x, h)
        sums = np.zeros((3, 2))
        for part, lengths, environment in chain.states.chunks():
            # A rate is rounded as it is formed and merged, and an exit rate as it is summed.
            size = np.abs(r[part]) - x[part] * diagonal[part]
            noise = (chain.most_moves + 4) * EPSILON / 2 * size + 1e-320
            times = certificate.times(lengths, environment)
            sums += np.array([np.maximum(r[part], 0), np.maximum(-r[part], 0), noise]) @ times.T
            h[part] = times[0]
        sums = _SUMS * comm.sum(sums)
        slip = abs(sum(comm.allgather(float(x.sum()))) - 1) + (32 + comm.size) * EPSILON
        routes = [
            _Route((outside + sums[:2] + sums[2]) / (1 - slip), Proof(slip, "residual", slip))
        ]
        if found.proof and found.is_entrywise:
            routes.append(_Route(outside * (1 + 2 * found.proof.relative), found.proof))
        return cls(
            certificate, tuple(routes), float(outside[:, 0].max()), float(sums[2, 0]), h, ends[0][0]
        )

    @property
    def distance(self) -> float:
        """In total variation."""
        return min(route.distance for route in self.routes)

    def interval(self, g: Formula, ranges: list[Range], value: float, size: float) -> Range:
        """For the mean of g, from the computed means of g and |g|."""
        lyapunov = self.certificate.lyapunov
        scales = [top for _, top in ranges]
        for j, scale in (
            zip(lyapunov.walk.wide, lyapunov.weight.scales, strict=True) if lyapunov else ()
        ):
            scales[j] = min(scales[j], scale)
        factor, power = growth(g, ranges, scales)
        is_covered = power <= (lyapunov.weight.power if lyapunov else 0)
        found = [route.interval(factor, power, value, size) for route in self.routes if is_covered]
        lows, highs = zip(range_of(g, ranges), *found, strict=True)
        return max(lows), min(highs)
