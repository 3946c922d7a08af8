"""All the states of a finite model. Its matrix is built only if a property needs it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sparsenet.analysis.checking.courses import Steps
from sparsenet.core import progress
from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Mask
from sparsenet.generators.kinds.prism.operators import Query
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.long_run.truncated import refusals
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.solvers.stationary.methods import Solution
from sparsenet.truncation.region import Region, box_states
from sparsenet.truncation.space import StateSpace

_BLOCK = 2**25  # transitions that are held at once, to be counted


@dataclass(frozen=True, eq=False)
class AllStates:
    """Everything is collective, on first use if it is kept."""

    space: StateSpace
    states: StateSet
    laws: dict[float, tuple[Classified, Solution]] = field(default_factory=dict)  # by tolerance
    far_reaching: set[Query] = field(default_factory=set)  # no small part of the states would do

    @classmethod
    def of(cls, space: StateSpace, most: int) -> AllStates | None:
        """None if some variable has no limit, and over `most` states can be reached."""
        ceiling = space.capped.ceiling
        if space.is_whole or (space.caps and (ceiling < UNLIMITED).all()):
            with refusals.of_box(space, bool(space.caps)):
                return cls(space, box_states(space, ceiling))
        limited = space.capped.limited_to(most)
        reach = 16
        with suppress(TooManyStatesError):
            while reach < 2**53:
                caps = np.minimum(ceiling, space.corner + (reach := 4 * reach))
                found = cls(limited, Region.box(caps, space.start).states(limited))
                if found.chain.is_closed:
                    return found
                reach = max(reach, int(found.chain.farthest.max()))
        return None

    @cached_property
    def chain(self) -> TruncatedChain:
        return self.space.assemble(self.states)

    @cached_property
    def steps(self) -> Steps:
        loops = self.chain.loops if self.space.model.is_discrete else None
        return Steps(self.chain.rates, loops, np.zeros(len(self.states.keys)))

    @cached_property
    def classes(self) -> Classified:
        return Classified.of(self.chain.rates)

    @cached_property
    def initial(self) -> Mask:
        return self.space.start_on(self.states) > 0

    def transitions(self) -> int:
        """With loops. If the matrix was not needed, they are counted a few rows at a time."""
        if "chain" in vars(self) or not self.space.model.has_choices:
            return transitions_of(self.chain)
        count = 0
        done = 0
        size = 8
        place = np.arange(len(self.states.keys))
        longest = self.space.comm.max(len(self.states.keys))
        while done < longest:
            progress.report("counting the transitions", done / longest)
            only = (done <= place) & (place < done + size)
            found = transitions_of(assemble(self.space.model, self.states, None, only=only))
            count = count + found
            done = done + size
            size = min(2 * size, size * _BLOCK // found + 1)
        return count


def transitions_of(chain: TruncatedChain) -> int:
    loops = 0 if chain.self_loops is None else int(np.count_nonzero(chain.self_loops))
    return chain.states.comm.sum(chain.matrix.entries + loops)
