"""All the states of a matrix or of a finite model, on which any property can be evaluated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.kinds.prism.operators import Query as Operator
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.long_run import whole
from sparsenet.queries.long_run.truncated import refusals
from sparsenet.queries.properties.brackets import Bracket
from sparsenet.queries.properties.whole_numbers import Work
from sparsenet.queries.stopped.chain import StoppedChain
from sparsenet.route.loop import Query, answer
from sparsenet.solvers.graph.ordering import Order
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.solvers.stationary.methods import Solution
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import ModelFunction
from sparsenet.sources.model import ModelSource
from sparsenet.truncation.region import Region, box_states
from sparsenet.truncation.space import StateSpace

_BLOCK = 2**25  # transitions that are held at once, to be counted
_FIRST_REACH = 64  # how far past the start the first box of a search goes, in each variable
_WIDENING = 4  # the factor on that reach in each round


class AllStates(ABC):
    """The states of a `source`, with what several properties can share. Everything is collective.

    far_reaching: the operators for which a small part of the states has been found not to do.
    last_solved:  the last stopped chain that was solved from every state, with its tolerance and
                  its values. Several properties often hold the same operator.
    """

    def __init__(self, source: ChainSource, size: int, initial: Mask) -> None:
        self.source = source
        self.size = size
        self.initial = initial
        self.far_reaching: set[Operator] = set()
        self.last_solved: tuple[StoppedChain, Tolerance, Bracket] | None = None
        self._laws: dict[float, Solution] = {}

    @property
    @abstractmethod
    def chain(self) -> FiniteChain: ...

    @abstractmethod
    def values(self, formula: Formula) -> Floats:
        """The value in doubles of a formula that has no operator, in each local state."""

    @abstractmethod
    def each_chunk(self, work: Work) -> list[Any]:
        """The results of some work on the local states, a part of them at a time."""

    @abstractmethod
    def order(self) -> Iterator[Floats]:
        """Keys whose lexicographic order is that of the states, each with a value in each local
        state. No two states agree in all of them."""

    def transitions(self) -> int:
        """How many there are, loops included."""
        return transitions_of(self.chain)

    @cached_property
    def classified(self) -> tuple[Order, Classified]:
        """The closed classes, in the order that suits the solvers."""
        return whole.classify(FiniteChain(self.chain.rates), self.source.run)

    def stationary_laws(self, tol: float) -> Solution:
        """The laws of all the closed classes, each with the same mass, in the `classified`
        order."""
        if tol not in self._laws:
            _, classes = self.classified
            start = classes.is_root / classes.count()
            self._laws[tol] = long_run(classes, max(tol / 4, 1e-14), self.source.run.method, start)
        return self._laws[tol]


def transitions_of(chain: FiniteChain) -> int:
    """How many a chain has, loops included. Collective."""
    loops = 0 if chain.self_loops is None else int(np.count_nonzero(chain.self_loops))
    return chain.comm.sum(chain.matrix.entries + loops)


class ModelStates(AllStates):
    """Those that a model's start leads to. Their matrix is built only if a property needs it."""

    source: ModelSource

    def __init__(
        self, source: ModelSource, states: StateSet, chain: TruncatedChain | None = None
    ) -> None:
        super().__init__(source, states.size, source.space.start_on(states) > 0)
        self.states = states
        self._chain = chain
        self._is_box = chain is None

    @classmethod
    def of_box(cls, source: ModelSource) -> ModelStates:
        """For a model in which every queue has a capacity or a cap."""
        space = source.space
        with refusals.of_box(space):
            return cls(source, box_states(space, space.capped.ceiling))

    @classmethod
    def if_few(cls, source: ModelSource, most: int) -> ModelStates | None:
        """None if more than `most` states can be reached."""
        limited = source.limited_to(most)
        chain = answer(limited, _ReachableStates(), Tolerance())
        return None if chain is None else cls(source, chain.states, chain)

    @classmethod
    def near_start(cls, source: ModelSource) -> ModelStates:
        """Not all the states, but a few hundred, whose chain loses the paths that leave them."""
        space = source.space.capped
        states = Region.around(space, space.start).states(space)
        return cls(source, states, space.assemble(states, absorbing=True))

    @property
    def chain(self) -> TruncatedChain:
        if self._chain is None:
            self._chain = self.source.space.assemble(self.states)
        return self._chain

    @property
    def is_of_model(self) -> bool:
        """Whether they are all those of the model itself, so that the user's caps cut nothing."""
        return self._is_box and self.chain.is_closed

    def values(self, formula: Formula) -> Floats:
        if isinstance(formula, float):
            return np.full(len(self.initial), formula)
        function = ModelFunction(formula)
        return np.concatenate([[], *self.states.map(lambda _, n, k: function.at(n, k))])

    def each_chunk(self, work: Work) -> list[Any]:
        return self.states.map(lambda part, n, k: work(part, [*n.T, k].__getitem__))

    def order(self) -> Iterator[Floats]:
        """The values of the variables as they are declared, and then the environment's state."""
        model = self.source.model
        positions = model.positions
        for name in model.columns:
            yield self.values(model.total_formula(positions[name]))
        yield self.values(("variable", len(model.queues)))

    def transitions(self) -> int:
        """Synchronised choices can make too many to hold, so those are counted in blocks."""
        model = self.source.model
        if self._chain or not model.has_choices:
            return transitions_of(self.chain)
        row = np.arange(len(self.states.keys))
        rows = self.source.comm.max(len(row))
        count = 0
        done = 0
        block = 8
        while done < rows:
            progress.report("counting the transitions", done / rows)
            only = (done <= row) & (row < done + block)
            found = transitions_of(assemble(model, self.states, None, only=only))
            count += found
            done += block
            block = min(2 * block, block * _BLOCK // found + 1)
        return count


def has_limits(space: StateSpace) -> bool:
    """Whether every queue has a capacity, a cap, or a limit by conservation."""
    return bool((space.capped.ceiling < UNLIMITED).all())


class _ReachableStates(Query[TruncatedChain | None]):
    """Widens a box until no transition leaves its states. The answer is then their chain."""

    def __init__(self) -> None:
        self.reach = _FIRST_REACH

    def _box(self, space: StateSpace) -> Region:
        return Region.box(np.minimum(space.capped.ceiling, space.corner + self.reach), space.start)

    def first_states(self, space: StateSpace) -> StateSet:
        return self._box(space).states(space.capped)

    def truncate(self, space: StateSpace, states: StateSet) -> TruncatedChain:
        return space.capped.assemble(states)

    def solve(self, chain: FiniteChain, tolerance: Tolerance, last: object) -> TruncatedChain:
        assert isinstance(chain, TruncatedChain)
        return chain

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: object, tolerance: Tolerance
    ) -> Region | None:
        if chain.is_closed:
            return None
        if self.reach >= 2**53:
            raise TooManyStatesError("a variable passes the whole numbers that a double can hold")
        self.reach = _WIDENING * max(self.reach, int(chain.farthest.max()))
        return self._box(space)

    def out_of_reach(self, last: object, cause: TooManyStatesError) -> None:
        return None
