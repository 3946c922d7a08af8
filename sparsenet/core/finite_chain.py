"""The one type of chain that every question is solved on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.rows import RowBlock


@dataclass(eq=False)
class FiniteChain:
    """A Markov chain on finitely many numbered states, which some paths may leave for good.

    The arrays hold this rank's states.

    matrix:        the entries off the diagonal: rates, or in discrete time probabilities.
    loops:         in discrete time, the probability of a step that stays; None in continuous time.
    leak:          each state's rate of leaving the states for good; None if no path does.
    repeats:       in continuous time, the rates of any transitions from a state to itself. They
                   do not change the law, but they earn rewards and count as a next step.
    is_transposed: whether `matrix` has the state that is left in its columns.
    """

    matrix: RowBlock
    loops: Floats | None = None
    leak: Floats | None = None
    repeats: Floats | None = None
    is_transposed: bool = False

    @property
    def comm(self) -> Comm:
        return self.matrix.comm

    @property
    def size(self) -> int:
        """The number of states, on all ranks together."""
        return self.matrix.size

    @property
    def is_discrete(self) -> bool:
        return self.loops is not None

    @property
    def self_loops(self) -> Floats | None:
        """The diagonal that `matrix` leaves out, in either kind of time, if it is known."""
        return self.repeats if self.loops is None else self.loops

    @property
    def rates(self) -> RowBlock:
        """The matrix with the state that is left in its rows. Collective."""
        return self.matrix.transpose() if self.is_transposed else self.matrix

    @property
    def escape(self) -> Floats:
        """Each local state's rate of leaving the states for good, which is 0 with no `leak`."""
        return np.zeros(self.matrix.owned) if self.leak is None else self.leak

    def keep_only(self, inflow: RowBlock) -> None:
        """Save memory by holding only the transpose of the rates, which a solver holds anyway."""
        self.matrix = inflow
        self.is_transposed = True

    def within(self, keep: Mask) -> FiniteChain:
        """The chain on some of its states, without their transitions to the others. Collective."""
        rates = self.rates
        kept = rates.restrict(keep)
        if kept is rates:
            return self

        def part(values: Floats | None) -> Floats | None:
            return None if values is None else values[keep]

        return FiniteChain(kept, part(self.loops), part(self.leak), part(self.repeats))
