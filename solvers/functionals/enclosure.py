"""Proved intervals for the integrals of a chain until it stops. Everything is collective.

An elimination proves the digits of every time in a state. For times t from any other method, let
r = start + t Q. The true times are t + r N, so the error of t . f is at most |r| . N f. That is at
most max(f / leak) times the sum of |r|; and at most max(f) |r| . u, for any u with Qu <= -1.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.estimate import Interval
from sparsenet.core.kernels.compiled import Floats
from sparsenet.solvers import multilevel
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.absorption import Occupation
from sparsenet.solvers.linear.subgenerator import matrix_of, with_sink

_SUMS = 64 * EPSILON  # covers the rounding of the rates of a state, and of a pairwise sum
_UNDERFLOW = 1e-290  # the most that an elimination may lose of a time, as a share of their sum
_WIDEST = 1e-2  # a residual of this mass proves too little to be worth a backward solve
_SLACK = 0.1  # by which that solve may miss Qu = -1


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The bounds for an occupation."""

    occupation: Occupation

    def total(self, f: Floats) -> Interval:
        """An interval for the mean integral of f >= 0, which is given on the whole chain."""
        found = self.occupation
        inner = found.inner
        own = f[found.running]
        greatest = inner.comm.max(float(own.max(initial=0)))
        if not greatest:
            return 0.0, 0.0
        value = inner.comm.sum(float((found.inner_times * own).sum()))
        if found.proved < math.inf:
            reach = found.proved * value + _UNDERFLOW * found.duration * greatest
        else:
            with np.errstate(divide="ignore", over="ignore"):
                payoff = inner.comm.max(
                    float((own[own > 0] / inner.escape[own > 0]).max(initial=0))
                )
            reach = payoff * self.misplaced if payoff < math.inf else greatest * self.misspent
        reach = (1 + _SUMS) * reach + _SUMS * value
        return max(value - reach, 0.0), value + reach

    @cached_property
    def misplaced(self) -> float:
        """The sum of |r|, which bounds the error of the chance of any way to stop."""
        return self.occupation.inner.comm.sum(float(self._residual.sum()))

    @cached_property
    def misspent(self) -> float:
        """|r| . u, which bounds the sum of the errors of the times; infinite with no u.

        Raises ConvergenceError if the times exceed what u allows.
        """
        found = self.occupation
        comm = found.inner.comm
        u = self._longest_times() if self.misplaced < _WIDEST else None
        if u is None:
            return math.inf
        if found.duration * (1 - found.error - _SUMS) > comm.dot(found.start, u):
            raise ConvergenceError("the forward and the backward equations give different times")
        return comm.dot(self._residual, u)

    @cached_property
    def _residual(self) -> Floats:
        """An upper bound on |r| in each state."""
        found = self.occupation
        matrix = matrix_of(found.inner.rates, found.inner.escape)
        r = np.abs(matrix.transpose().residual(found.inner_times, found.start))
        return (1 + _SUMS) * r + _SUMS * (found.start - matrix.diagonal * found.inner_times)

    def _longest_times(self) -> Floats | None:
        """A checked u with Qu <= -1, from a multilevel solve that the times themselves shape."""
        found = self.occupation
        rates = found.inner.rates
        comm = rates.comm
        leak = found.inner.escape
        speed = comm.max(float(leak.max(initial=0)))
        whole = with_sink(rates, leak, speed * found.start / comm.sum(float(found.start.sum())))
        sink = (0, whole.owned - rates.owned)
        law = np.pad(found.inner_times, sink, constant_values=1 / speed)
        law = law / comm.sum(float(law.sum())) + 1e-300
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            solve = multilevel.cost_solver(whole, np.zeros(whole.owned), law, rates.size)
            u = np.abs(solve(np.pad(np.ones(rates.owned), sink), _SLACK)[: rates.owned])
            matrix = matrix_of(rates, leak)
            fall = -matrix.residual(u, 0 * u) + 2 * _SUMS * matrix.diagonal * u
            least = comm.min(float(np.nan_to_num(fall, nan=-1.0).min(initial=math.inf)))
            if least > 0:
                return u / least * (1 + _SUMS)
        return None
