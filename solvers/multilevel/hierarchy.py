"""What the iteration needs of a hierarchy of chains, and the one for any stored matrix."""

import math
from collections.abc import Callable
from typing import Protocol

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.kernels.lanes import LANES, aligned
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.multilevel import linearized
from sparsenet.solvers.multilevel.cycle import CycleOptions, FineLevel

LazyVector = Callable[[], Floats]  # gives a vector, which costs nothing unless it is called


class Hierarchy(Protocol):
    """A chain with the coarser chains below it. Its vectors have `owned` entries of this rank's,
    and then ghosts. Cycles are collective.

    strategies: the options to try in turn, each with the cycles in which the change must halve.
    is_lean:    whether a short, rough history is enough for Anderson acceleration.
    steps:      the steps of smoothing in each cycle.
    """

    strategies: tuple[tuple[CycleOptions, int], ...]
    is_lean: bool
    owned: int
    steps: int

    def vector_of(self, x: Floats) -> Floats:
        """A new vector in the hierarchy's layout, from a value for each local state."""

    def states_of(self, vector: Floats) -> Floats:
        """The value of each local state in such a vector, as a new array."""

    def cycle(self, x: Floats, options: CycleOptions, spare: LazyVector) -> None:
        """Improve x; `spare` lends a vector to work in."""

    def cycle_linearly(self, x: Floats, spare: LazyVector) -> float:
        """Improve x by a linear cycle on the chains as last lumped. Returns the mass that this
        rank's coarse correction moved."""

    def forget(self, below: int) -> None:
        """Have the levels with fewer than `below` states choose their aggregates again."""

    def has_new_valley(self, x: LazyVector) -> bool:
        """Whether the finest aggregates may now join two modes of x."""


class Aggregation:
    """The `Hierarchy` of any stored matrix, whose aggregates follow the flux."""

    strategies: tuple[tuple[CycleOptions, int], ...] = (
        # More over-correction than this is unstable in a strong flow.
        (CycleOptions(0.4, False, math.inf), 6),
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

    def cycle(self, x: Floats, options: CycleOptions, spare: LazyVector) -> None:
        self._prepared(spare).cycle(x[: self.width], options)

    def cycle_linearly(self, x: Floats, spare: LazyVector) -> float:
        return linearized.cycle(self._prepared(spare), x[: self.width])

    def _prepared(self, spare: LazyVector) -> FineLevel:
        self.top.spare = spare()[: self.width]
        self.top.steps = self.steps
        return self.top

    def forget(self, below: int) -> None:
        self.top.forget(below)

    def has_new_valley(self, x: LazyVector) -> bool:
        return self.top.has_new_valley(x())
