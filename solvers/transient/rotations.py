"""How much mass may still rotate too fast for the Erlang stages, however little that is.

A comparison in total variation cannot see a rotation among rare states. But a rotation is a mode of
the chain, and a random law on the n states has about 1/n of every mode. So if the stages miss that
law at the time s by d, the modes that they miss shrink by about n d in each time s, and from any
start they have the mass (n d)^(t/s) at the time t. An earlier s thus shows a far smaller mass, as
long as the stages miss nothing there. Everything is collective.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.transient import erlang
from sparsenet.solvers.transient.solution import TransientSolution

_MARGIN = 10  # times under 1/n, which a mode's share of a random law may be
_AGREEING = 1e-9  # a distance up to which the stages have missed nothing
_RUNGS = 4  # times s that are tried, each a quarter of the last


def random_law(inflow: RowBlock, x: Floats) -> Floats:
    """A law with random weights on the states that x leads to. It is the same in every run."""
    is_reached = reach_from(inflow.transpose(), x > 0)
    weights = np.random.default_rng(inflow.first).random(len(x)) * is_reached
    return weights / (inflow.comm.sum(float(weights.sum())) or 1.0)


def mass_left(size: int, distance: float, spans: float) -> float:
    """(n d)^(t/s), with a margin, for n states, the distance d and t/s `spans`."""
    return min(_MARGIN * size * distance, 1.0) ** spans


class Rotations:
    """Those that a chain may have from the law x. `follow` gives the laws from another start at
    some times, by a method that no rotation escapes; `work` is as for `erlang.at_times`."""

    def __init__(
        self,
        forward: Metzler,
        x: Floats,
        follow: Callable[[Floats, list[float]], list[TransientSolution]],
        work: float,
    ) -> None:
        self.forward = forward
        self.start = random_law(forward.off, x)
        self.follow = follow
        self.work = work
        self._distances: dict[float, float] = {}

    def mass_at(self, time: float, enough: float) -> float:
        """An upper estimate of their mass at this time, which is not refined under `enough`."""
        mass = 1.0
        top = 4.0 ** math.floor(math.log(time, 4))  # so that times share their comparisons
        for span in (top / 4**k for k in range(_RUNGS)):
            if self._distance_at(span) > _AGREEING:  # twice as late, they may miss nothing
                return min(mass, self._mass_from(span, time), self._mass_from(2 * span, time))
            mass = min(mass, self._mass_from(span, time))
            if mass <= enough:
                break
        return mass

    def _mass_from(self, span: float, time: float) -> float:
        if span > time:
            return 1.0
        return mass_left(self.forward.size, self._distance_at(span), time / span)

    def _distance_at(self, span: float) -> float:
        if span not in self._distances:
            self._distances[span] = self._distance(span)
        return self._distances[span]

    def _distance(self, span: float) -> float:
        try:
            (law,) = self.follow(self.start, [span])
            by_stages = erlang.roughly(self.forward, self.start, span, self.work)
        except ConvergenceError:
            return 1.0
        return self.forward.comm.sum(float(np.abs(by_stages - law.probability).sum())) + law.error
