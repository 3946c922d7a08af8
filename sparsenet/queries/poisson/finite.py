"""The mean and the asymptotic variance of a reward on a finite chain with one closed class.

If Q h = m - f, then h(X(t)) plus the integral of f - m is a martingale. So the total reward has
the martingale's variance in the long run: the mean rate of the squared jumps of h,

    variance = sum over x of p(x) sum over y of q(x, y) (h(y) - h(x))^2.

In discrete time each jump is first centred at its conditional mean, m - f(x). No term is negative,
so nothing cancels, as it would in the usual formula 2 E[(f - m) h].
"""

from __future__ import annotations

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
from sparsenet.solvers.functionals.poisson import Poisson, Solved
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.stationary.long_run import Classified, long_run

_LAW_SHARE = 0.01  # of the tolerance, for the stationary law
_FINEST_LAW = 1e-12  # the least total variation that an iterative solver is asked for
_SUM_SHARE = 0.1  # of the tolerance, for what the law's error adds to the variance
# A variance in discrete time can be 0 where h is not constant, as on a cycle. Its digits are then
# counted against this share of the mean squared jump of h.
_LEAST_VARIANCE = 1e-3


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

    def solve(self, f: Floats) -> RewardSolution:
        """Raises ConvergenceError unless h is within `tol` of its greatest magnitude."""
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
        variance = self._variance(solved, mean.value - f)
        if offset:
            assert mean.interval
            low, high = np.nextafter(np.add(mean.interval, offset), [-np.inf, np.inf]).tolist()
            value = mean.value + offset
            error = mean.error + float(np.spacing(abs(value)))
            size = self.comm.sum(float(self.law @ np.abs(f + offset)))
            mean = Estimate(value, error, (low, high), size)
        return RewardSolution(h, h_errors, mean, variance)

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

    def _variance(self, solved: Solved, drift: Floats) -> Estimate:
        """The asymptotic variance, from h and from Q h, which is its `drift`."""
        rates = self.rates
        rows = rates.entry_rows()
        jumps = self.jumps(solved.solution)
        flux = self.law[rows] * rates.values
        with np.errstate(over="ignore", invalid="ignore"):
            centred = jumps if self.loops is None else jumps - drift[rows]
            squares = np.bincount(rows, rates.values * centred**2, len(drift)).astype(float)
            if self.loops is not None:
                squares += self.loops * drift**2
            variance = self.mean_of(squares)
        if not np.isfinite(variance.value):
            raise ConvergenceError("the variance is past the range of a double; it may be infinite")
        if not variance.has_digits(_SUM_SHARE * self.tol):
            with suppress(ConvergenceError):
                enclosure = self.equation.solve(squares, _SUM_SHARE * self.tol)
                variance = self.mean_of(squares, enclosure)
        doubts = rates.with_ghosts(solved.errors)[rates.columns] + solved.errors[rows]
        from_h = self.comm.sum(float(flux @ (doubts * (2 * np.abs(centred) + doubts))))
        size = max(variance.value, _LEAST_VARIANCE * self.comm.sum(float(flux @ jumps**2)))
        return replace(variance, error=variance.error + from_h, interval=None, size=size)
