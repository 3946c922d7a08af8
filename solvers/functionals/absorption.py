"""A chain that runs while it is in some `moving` states: where it can go, and how long it stays.

Write N for the inverse of -Q on the states where it runs. N(i, j) is the mean time in j from i
(Kemeny and Snell, 1960). Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.stationary.occupation import occupation


def anywhere(chain: FiniteChain, values: Floats | Mask) -> bool:
    """Whether any of the values, on any rank, is not 0."""
    return bool(chain.comm.max(int(values.any())))


def rates_into(chain: FiniteChain, values: Floats | Mask, moving: Mask) -> Floats:
    """For each moving state, the sum of its rates into the other states times their values."""
    return chain.rates.multiply(np.where(moving, 0.0, values))[moving]


def leading_to(chain: FiniteChain, targets: Mask) -> Mask:
    """The targets, and the states from which a path leads to one."""
    return reach_from(chain.rates.transpose(), targets) if anywhere(chain, targets) else targets


def may_end_in(chain: FiniteChain, moving: Mask, ends: Mask) -> Mask:
    """The moving states from which a path may stop in one of the `ends`, or leave the chain."""
    if not anywhere(chain, ~moving & ~ends):  # no state bars the way, so none need be cut out
        return leading_to(chain, ends | (chain.escape > 0)) & moving
    inner = chain.within(moving)
    found = np.zeros(len(moving), bool)
    found[moving] = leading_to(inner, (rates_into(chain, ends, moving) > 0) | (inner.escape > 0))
    return found


def running_part(chain: FiniteChain, moving: Mask, sources: Mask) -> tuple[Mask, FiniteChain]:
    """The moving states that a path from the `sources` can visit before it stops, and the chain on
    them. That chain's leak is its whole rate of stopping or of leaving."""
    inner = chain.within(moving)
    is_reached = reach_from(inner.rates, sources[moving])
    running = moving.copy()
    running[moving] = is_reached
    inner = inner.within(is_reached)
    outflow = rates_into(chain, ~running, running) + inner.escape
    return running, FiniteChain(inner.rates, inner.loops, outflow)


@dataclass(frozen=True, eq=False)
class Occupation:
    """The mean time in each state until the chain stops, which is `start` N.

    running: the states that can be visited. `inner` is the chain on them, and `start` and
             `inner_times` have an entry for each.
    error:   relative, of the sum of the times under each of the weights that were watched.
    proved:  a bound on the relative error of every time that does not underflow, or infinity.
    """

    running: Mask
    inner: FiniteChain
    start: Floats
    inner_times: Floats
    error: float = 0.0
    method: str = "none"
    proved: float = 0.0

    @classmethod
    def of(
        cls,
        running: Mask,
        inner: FiniteChain,
        law: Floats,
        watched: Sequence[Floats],
        tol: float,
        method: str,
    ) -> Occupation:
        """On a `running_part` that is sure to be left. The `law` at time 0 and the `watched`
        weights, which are 0 or more, have an entry for each state of the whole chain."""
        start = law[running]
        if not inner.size:
            return cls(running, inner, start, np.zeros(len(start)))
        weights = [own[running] for own in watched if anywhere(inner, own[running])]
        found = occupation(inner.rates, inner.escape, start, weights, tol, method)
        # The times are ratios of what an elimination has found, so its bound counts several times.
        proved = 4 * found.proof.relative if found.proof and found.is_entrywise else math.inf
        return cls(running, inner, start, found.probability, found.error, found.method, proved)

    @property
    def times(self) -> Floats:
        """In each local state of the whole chain. Not collective."""
        times = np.zeros(len(self.running))
        times[self.running] = self.inner_times
        return times

    @property
    def duration(self) -> float:
        """The mean time until the chain stops."""
        return self.inner.comm.sum(float(self.inner_times.sum()))

    def total(self, f: Floats) -> float:
        """The mean integral of f, which has a value for each state of the whole chain."""
        return self.inner.comm.dot(self.inner_times, f[self.running])

    def still_to_come(self, f: Floats, tol: float, method: str) -> tuple[float, float]:
        """start N N f over the `duration`, for f >= 0, and its relative error.

        It is the mean integral of f from a state that is drawn in proportion to the times.
        """
        again = self.continued([f], tol, method)
        return again.total(f), again.error

    def continued(self, watched: Sequence[Floats], tol: float, method: str) -> Occupation:
        """The occupation from a state that is drawn in proportion to the times."""
        law = self.times / self.duration
        return Occupation.of(self.running, self.inner, law, watched, tol, method)
