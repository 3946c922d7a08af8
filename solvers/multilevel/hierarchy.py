"""What the iteration needs of a hierarchy of chains, and the one for any stored matrix."""

import math
from collections.abc import Callable
from typing import Protocol

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.kernels.lanes import LANES, aligned
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.multilevel import linearized
from sparsenet.solvers.multilevel.cycle import CycleOptions, FineLevel

Lazy = Callable[[], Floats]


class Hierarchy(Protocol):
    """Its vectors have `owned` entries of this rank's, and then ghosts. Cycles are collective.

    strategies: the options to go through, each with the cycles in which the change must halve.
    is_lean:    whether a rough history serves to accelerate it.
    steps:      of smoothing, in each cycle.
    """

    strategies: tuple[tuple[CycleOptions, int], ...]
    is_lean: bool
    owned: int
    steps: int

    def vector_of(self, x: Floats) -> Floats:
        """From a value for each local state."""

    def states_of(self, vector: Floats) -> Floats:
        """The inverse of that, as a new array."""

    def cycle(self, x: Floats, options: CycleOptions, spare: Lazy) -> None:
        """Improve x; `spare` lends a vector to work in."""

    def cycle_linearly(self, x: Floats, spare: Lazy) -> float:
        """On the chains as last lumped. Returns the mass that this rank's correction moved."""

    def forget(self, below: int) -> None:
        """Have the levels with fewer than `below` states choose their aggregates again."""

    def has_new_valley(self, x: Lazy) -> bool:
        """Whether the finest aggregates may now join two modes of x."""


class Aggregation:
    """Aggregates that follow the flux."""

    strategies: tuple[tuple[CycleOptions, int], ...] = (
        (
            CycleOptions(0.4, False, math.inf),
            6,
        ),  # more over-correction is unstable in a strong flow
        (CycleOptions(0.5, True, 30.0), 20),
        (CycleOptions(0.0, True, 3.0, 0.5), 30),
        (CycleOptions(0.0, True, math.inf, 0.5), 30),
    )
    is_lean = False

    def __init__(self, balance: Balance) -> None:
        self.top = FineLevel(balance.inflow, balance.exit)
        self.owned = balance.inflow.owned
        self.steps = self.top.steps
        self.width = balance.inflow.width

    def vector_of(self, x: Floats) -> Floats:
        vector = aligned(self.width // LANES + 1)
        vector[: self.owned] = x
        return vector

    def states_of(self, vector: Floats) -> Floats:
        return vector[: self.owned].copy()

    def cycle(self, x: Floats, options: CycleOptions, spare: Lazy) -> None:
        self._lent(spare).cycle(x[: self.width], options)

    def cycle_linearly(self, x: Floats, spare: Lazy) -> float:
        return linearized.cycle(self._lent(spare), x[: self.width])

    def _lent(self, spare: Lazy) -> FineLevel:
        self.top.spare, self.top.steps = spare()[: self.width], self.steps
        return self.top

    def forget(self, below: int) -> None:
        self.top.forget(below)

    def has_new_valley(self, x: Lazy) -> bool:
        return self.top.has_new_valley(x())
