"""The one loop from a question to its answer.

A `Query` is solved on a finite chain from a `Source`. If the chain is a truncation of a model, the
query says where it falls short, and the source gives a larger one. A matrix is a source whose
first chain is also its last.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, Protocol, TypeVar

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.truncation.growth import Refinement
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

Answer = TypeVar("Answer")
_Given = TypeVar("_Given", contravariant=True)


class Query(ABC, Generic[Answer]):
    """A question that can be solved on any finite chain. Every method is collective.

    Only a model's source calls `first_states`, `truncate` and `shortfall`.
    """

    @abstractmethod
    def solve(self, chain: FiniteChain, tolerance: Tolerance, last: Answer | None) -> Answer:
        """The answer on this chain. `last` is the answer on the chain before, if there was one."""

    def first_states(self, space: StateSpace) -> StateSet:
        """The states to try first. By default a few hundred around the start."""
        return Region.around(space.capped, space.start).states(space.capped)

    def truncate(self, space: StateSpace, states: StateSet) -> TruncatedChain:
        """The model's chain on these states. By default a path that leaves them is lost."""
        return space.capped.assemble(states, absorbing=True)

    @abstractmethod
    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: Answer, tolerance: Tolerance
    ) -> Refinement | None:
        """None if the answer is accurate enough for the model itself; else what to try next."""

    def out_of_reach(self, last: Answer | None, cause: TooManyStatesError) -> Answer:
        """Called when the next chain would be too large: raise, or accept the last answer."""
        raise cause


class Chains(Protocol[_Given]):
    """The chains that a source gives to one query, each nearer to the source than the last."""

    def first(self) -> FiniteChain: ...

    def refine(self, answer: _Given, tolerance: Tolerance) -> FiniteChain | None:
        """The next chain, or None if the answer on the last one will do."""


class Source(Protocol):
    """Whatever can give finite chains: see `sparsenet.sources`."""

    def chains(self, query: Query[Answer]) -> Chains[Answer]: ...


def answer(source: Source, query: Query[Answer], tolerance: Tolerance) -> Answer:
    """Solve the query on ever better chains of the source, until one will do. Collective."""
    chains = source.chains(query)
    last: Answer | None = None
    try:
        chain = chains.first()
        while True:
            last = query.solve(chain, tolerance, last)
            following = chains.refine(last, tolerance)
            if following is None:
                return last
            chain = following
    except TooManyStatesError as cause:
        return query.out_of_reach(last, cause)
