"""The mean and the asymptotic variance of a reward on a finite chain with one closed class.

A state earns at the rate r(x), and a transition earns g(x, y) at once. Let f be the mean rate of
both together, and Q h = m - f. Then h(X(t)) plus the total reward, less m t, is a martingale. So
the total reward has the martingale's variance in the long run, the mean rate of its squared jumps:

    variance = sum over x of p(x) sum over y of q(x, y) (g(x, y) + h(y) - h(x))^2.

In discrete time each jump is first centred at its conditional mean, m - r(x). No term is negative,
so nothing cancels. A second formula has 2 E[(f - m) h] for the terms in h alone. It squares no
difference of h, and so keeps its digits where h is huge. The two must agree.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.estimate import Estimate
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.laws import vector
from sparsenet.laws.vector import range_on
from sparsenet.queries.long_run.means import vector_error
from sparsenet.queries.poisson.jumps import Jumps
from sparsenet.route.digits import NEGLIGIBLE
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.poisson import Poisson, Solved
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.stationary.long_run import Classified, long_run

_LAW_SHARE = 0.01  # of the tolerance, for the stationary law
_FINEST_LAW = 1e-12  # the least total variation that an iterative solver is asked for
_SUM_SHARE = 0.1  # of the tolerance, for what the law's error adds to the variance
# A variance in discrete time can be 0 where h is not constant, as on a cycle. Its digits are then
# counted against this share of the mean squared jump of h.
_LEAST_VARIANCE = 1e-3
_CANCELLED = 1e-3  # the least share of what transitions earn that the mean's digits count against
_VAGUE = 1e-3  # the relative error of a variance from which it is refused, unless `tol` is larger


@dataclass(frozen=True, eq=False)
class RewardSolution:
    """The solution `h` of Poisson's equation, with the error of each local entry.

    The `mean` has an interval that is proved for the chain that was solved.
    """

    h: Floats
    h_errors: Floats
    mean: Estimate
    variance: Estimate


class ErgodicChain:
    """A finite chain with one closed class, ready for Poisson's equation of any reward.

    `law` is its stationary law. Every method is collective.
    """

    def __init__(self, chain: FiniteChain, classes: Classified, tol: float) -> None:
        self.comm = chain.comm
        self.rates = classes.rates
        self.loops = chain.loops
        self.tol = tol
        self.is_recurrent = classes.label != TRANSIENT
        found = long_run(classes, max(_LAW_SHARE * tol, _FINEST_LAW), "auto", None)
        self.law = found.probability
        self.law_error = vector_error(found)
        self.equation = Poisson(self.rates, np.zeros(len(self.law), np.int64), self.law)

    def solve(self, f: Floats, rounding: Floats, jumps: Sequence[Jumps]) -> RewardSolution:
        """For the mean rate f of a reward, which is off by its `rounding`. If transitions earn a
        part, `jumps` has them all.

        Raises ConvergenceError unless h is within `tol` of its greatest magnitude.
        """
        jumps = jumps or [Jumps.of(self.rates, self.loops)]
        offset = self._offset(f)
        f = f - offset
        solved = self.equation.solve(f)
        h = solved.solution
        h_errors = solved.errors + self.mean_of(h).error  # the law centres h
        h_error = self.greatest(h_errors)
        if h_error > max(self.tol, 4 * self.law_error.total) * self.greatest(h) + 1e-300:
            raise ConvergenceError(
                f"the solution's error stays near {h_error:.0e}; use a larger {option('tol')}"
            )
        mean = self.mean_of(f, solved)
        # Rounding acts as a small reward of its own, which adds up where the chain mixes slowly.
        turnover = np.sum([own.rate_of(np.abs) for own in jumps], axis=0)
        rounding = rounding + 4 * EPSILON * turnover
        mean_rounding = self.mean_of(rounding).value
        noise = solved.rounding + rounding + mean_rounding
        noise_earned = self.equation.earned(noise)
        h_errors += noise_earned + self.mean_of(noise_earned).value
        variance = self._variance(solved, mean.value - f, mean.error, jumps)
        of_noise = 8 * self.mean_of(noise * noise_earned).value
        shift = 2 * math.sqrt(variance.value + variance.error) * math.sqrt(of_noise) + of_noise
        variance = replace(variance, error=variance.error + shift)
        if not variance.has_digits(max(_VAGUE, self.tol)) and variance.error > NEGLIGIBLE:
            raise ConvergenceError(
                f"rounding leaves the variance, near {variance.value:.4g}, an error of "
                f"{variance.error:.0e}, as the chain mixes so slowly; use a larger {option('tol')}"
            )
        size = self.comm.sum(
            float(self.law @ np.maximum(np.abs(f + offset), _CANCELLED * turnover))
        )
        mean = _shifted(mean, offset, mean_rounding)
        return RewardSolution(h, h_errors, replace(mean, size=size), variance)

    def mean_of(self, f: Floats, solved: Solved | None = None) -> Estimate:
        """E f. Its own Poisson's equation, if that is `solved`, encloses it whatever the error
        of the law."""
        mean = vector.mean_of(self.comm, self.law, f, self.law_error, self.is_recurrent)
        if solved is None:
            return mean
        low = range_on(self.comm, solved.lower[self.is_recurrent])[0]
        high = range_on(self.comm, solved.upper[self.is_recurrent])[1]
        return mean.within((low, high))

    def jumps(self, values: Floats) -> Floats:
        """The change of some function of the state, in each local transition."""
        rates = self.rates
        return rates.with_ghosts(values)[rates.columns] - values[rates.entry_rows()]

    def greatest(self, values: Floats) -> float:
        """The greatest magnitude on any rank."""
        return self.comm.max(float(np.abs(values).max(initial=0)))

    def _offset(self, f: Floats) -> float:
        """The value of f in the likeliest state, if subtracting it is exact; or else 0.

        A reward that is nearly always 1 then gets the digits of one that is nearly always 0.
        """
        is_likeliest = self.rates.numbers == self.comm.argmax(self.law)
        offset = self.comm.sum(float(f[is_likeliest].sum()))
        rest = f - offset
        is_exact = ((rest + offset == f) & (f - rest == offset)).all()
        return offset if self.comm.min(int(is_exact)) else 0.0

    def _variance(
        self, solved: Solved, drift: Floats, mean_error: float, jumps: Sequence[Jumps]
    ) -> Estimate:
        """The asymptotic variance by the better of the two formulas. `drift` is Q h, or m - f."""
        centre: Floats = np.zeros(len(drift))
        if self.loops is not None:
            centre = drift + sum(own.rate_of(np.positive) for own in jumps)
        with np.errstate(over="ignore", invalid="ignore"):
            first = self._by_squares(solved, centre, mean_error, jumps)
            second = self._by_products(solved, drift, centre, mean_error, jumps)
        if not np.isfinite(first.value + second.value):
            raise ConvergenceError("the variance is past the range of a double; it may be infinite")
        if abs(first.value - second.value) > first.error + second.error + NEGLIGIBLE:
            raise ConvergenceError(
                f"two formulas for the variance give {first.value:.10g} and {second.value:.10g}; "
                "the chain may mix too slowly for a double"
            )
        if second.error < first.error and not first.has_digits(_SUM_SHARE * self.tol):
            return replace(second, value=max(second.value, 0.0), size=abs(second.value))
        return first

    def _by_squares(
        self, solved: Solved, centre: Floats, mean_error: float, jumps: Sequence[Jumps]
    ) -> Estimate:
        squares = np.zeros(len(centre))
        doubts = np.zeros(len(centre))
        steps = np.zeros(len(centre))
        for own in jumps:
            rise, doubt = own.rises(solved.solution, solved.errors)
            centred = own.amounts + rise - centre[own.sources]
            doubt += EPSILON * (np.abs(own.amounts) + np.abs(rise) + np.abs(centre[own.sources]))
            squares += own.by_state(centred**2 + own.scatter)
            doubts += own.by_state(doubt * (2 * np.abs(centred) + doubt))
            steps += own.by_state(rise**2)
        variance = self._precise_mean(squares)
        error = variance.error + self.mean_of(doubts).value
        if self.loops is not None:  # the jumps are centred, so the mean's error counts squared
            error += mean_error**2
        size = max(variance.value, _LEAST_VARIANCE * self.mean_of(steps).value)
        return Estimate(variance.value, error, size=size)

    def _by_products(
        self,
        solved: Solved,
        drift: Floats,
        centre: Floats,
        mean_error: float,
        jumps: Sequence[Jumps],
    ) -> Estimate:
        h = solved.solution
        terms = -2 * drift * h - centre**2
        sizes = 2 * np.abs(drift * h) + centre**2
        doubts = 2 * (np.abs(drift) * solved.errors + mean_error * (np.abs(h) + np.abs(centre)))
        # The residual of h shows in this formula to the first order.
        doubts += 2 * np.abs(h) * solved.rounding
        for own in jumps:
            rise, doubt = own.rises(h, solved.errors)
            terms += own.by_state(own.amounts * (own.amounts + 2 * rise) + own.scatter)
            amounts = np.abs(own.amounts)
            sizes += own.by_state(amounts * (amounts + 2 * np.abs(rise)))
            doubts += own.by_state(2 * amounts * doubt)
        found = self.mean_of(terms)
        error = found.error + self.mean_of(doubts + 16 * EPSILON * sizes).value
        return Estimate(found.value, error)

    def _precise_mean(self, f: Floats) -> Estimate:
        """E f; from its own Poisson's equation, if the law's error leaves it too few digits."""
        mean = self.mean_of(f)
        if np.isfinite(mean.value) and not mean.has_digits(_SUM_SHARE * self.tol):
            with suppress(ConvergenceError):
                return self.mean_of(f, self.equation.solve(f, _SUM_SHARE * self.tol))
        return mean


def _shifted(mean: Estimate, offset: float, rounding: float) -> Estimate:
    """The mean of a reward that is greater by `offset`, and is off by a `rounding` on average."""
    assert mean.interval
    value = mean.value + offset
    if offset:
        rounding += float(np.spacing(abs(value)))
    ends = np.add(mean.interval, offset)
    if rounding:
        ends = np.nextafter(ends + np.array([-rounding, rounding]), [-np.inf, np.inf])
    return Estimate(value, mean.error + rounding, (float(ends[0]), float(ends[1])))
