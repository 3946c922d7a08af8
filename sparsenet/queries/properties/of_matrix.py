"""What the names in a property mean for a matrix, and the states that it is evaluated on."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Array, Floats, Mask
from sparsenet.core.names import state_numbers
from sparsenet.core.options import option
from sparsenet.generators.description import Rewards
from sparsenet.generators.expressions.formulas import Formula, value_of
from sparsenet.generators.kinds.prism.properties import Properties
from sparsenet.generators.kinds.prism.scope import BOOL, DOUBLE, INT, Typed
from sparsenet.queries.properties.all_states import AllStates
from sparsenet.queries.properties.whole_numbers import Work
from sparsenet.sources.matrix import MatrixSource

_MOST_SUGGESTED = 1000  # names of states, among which a misspelt one is looked for


class MatrixProperties(Properties):
    """The names of a matrix's states, and its labels, variables and rewards. Collective.

    Each name that a property uses becomes a variable of its formula, whose values are a column.
    `initial` has the start, or else the states labelled "init". It is None if there is neither.
    """

    def __init__(self, source: MatrixSource, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self.source = source
        self.matrix = source.matrix
        self.written = source.matrix.source
        self.columns: list[Array] = []
        self.initial = self._initial()

    def _initial(self) -> Mask | None:
        source = self.source
        if source.start is None:
            states = self.written.labels.get("init", ())
            return self._marked(states) if len(states) else None
        is_start = source.start_on(self.matrix.chain) > 0
        if source.comm.sum(int(is_start.sum())) > 1:
            raise InputError(
                f"{option('start')}: a property is asked of one state, not of a distribution; name "
                "one, or combine several with a filter"
            )
        return is_start

    def _marked(self, states: Any) -> Mask:
        return np.isin(self.matrix.block.numbers, states)

    def _column(self, values: Array) -> Formula:
        self.columns.append(values)
        return ("variable", len(self.columns) - 1)

    def _variable(self, name: str) -> Typed | None:
        if name in self.written.variables:
            values = np.asarray(self.written.variables[name])
            kind = INT if (values == np.floor(values)).all() else DOUBLE
            return Typed(self._column(self.matrix.own(values)), kind)
        if name == "state":
            first = self.matrix.block.first
            numbers = state_numbers(self.written.names, first, first + self.matrix.block.owned)
            return Typed(self._column(numbers), INT)
        return None

    def _states(self, name: str) -> Typed | None:
        names = self.written.names or ()
        if name in names:
            chosen = self._marked([names.index(name)])
        elif name in self.written.labels:
            chosen = self._marked(self.written.labels[name])
        elif name == "init" and self.initial is not None:
            chosen = self.initial
        elif name == "deadlock":
            chosen = self.matrix.rates.row_sums() == 0
        else:
            return None
        return Typed(self._column(chosen), BOOL)

    def bare(self, name: str) -> Typed | None:
        return self._variable(name) or self._states(name)

    def quoted(self, name: str) -> Typed | None:
        return self._states(name) or self._variable(name)

    def rewards(self, name: str) -> Rewards | None:
        matrix = self.matrix
        if name not in matrix.rewards:
            found = self.quoted(name)
            return found and Rewards(name, found.formula, 0.0)
        matrix.mark_used([name])
        reward = matrix.rewards[name]
        by_transitions = matrix.earned(replace(reward, state=np.zeros(matrix.chain.size)))
        return Rewards(name, self._column(matrix.own(reward.state)), self._column(by_transitions))

    def numbered_rewards(self) -> list[str]:
        return list(self.matrix.rewards)

    def known_names(self) -> list[str]:
        written = self.written
        return [*written.labels, *written.variables, *(written.names or ())[:_MOST_SUGGESTED]]

    def is_discrete(self) -> bool:
        self.source.require_kind()
        return self.source.is_discrete


class MatrixStates(AllStates):
    """A matrix's states. If it has no start, every state counts as an initial one."""

    def __init__(self, scope: MatrixProperties) -> None:
        chain = scope.matrix.chain
        everywhere = np.ones(chain.matrix.owned, bool)
        super().__init__(
            scope.source, chain.size, everywhere if scope.initial is None else scope.initial
        )
        self.scope = scope

    @property
    def chain(self) -> FiniteChain:
        return self.scope.matrix.chain

    def order(self) -> Iterator[Floats]:
        """The values of its variables if it has any, as for the model that it may have come from;
        and then the number of the row."""
        matrix = self.scope.matrix
        for values in self.scope.written.variables.values():
            yield 1.0 * matrix.own(np.asarray(values))
        yield 1.0 * matrix.block.numbers

    def values(self, formula: Formula) -> Floats:
        return np.broadcast_to(value_of(formula, self.scope.columns.__getitem__), len(self.initial))

    def each_chunk(self, work: Work) -> list[Any]:
        return [work(slice(None), self.scope.columns.__getitem__)]
