"""A matrix as a source of chains: it has one, which needs no truncation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.inputs import starts
from sparsenet.inputs.arguments import check_digits_of_steps
from sparsenet.inputs.carrying import StartError, error_of
from sparsenet.inputs.matrix_input import MatrixInput
from sparsenet.inputs.rewards import Earnings, earnings_of
from sparsenet.io.digests import digests_of_matrix
from sparsenet.laws.matrix import MatrixLaw
from sparsenet.laws.vector import VectorError
from sparsenet.results.views.saving import Stored
from sparsenet.route.loop import Query
from sparsenet.run import Run
from sparsenet.sources import functions
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import MatrixFunction


class MatrixSource(ChainSource):
    """The chain of a user's `matrix`. Its `start`, and the reward whose mean its laws report, are
    as the user gave them, and may be None."""

    def __init__(
        self, matrix: MatrixInput, run: Run, start: Any = None, reported_reward: Any = None
    ) -> None:
        self.matrix = matrix
        self.start = start
        self.reported_reward = reported_reward
        self.notes = matrix.notes
        self._run = run

    @cached_property
    def earnings(self) -> Earnings | None:
        """What each state earns of the reported reward. Collective on first use."""
        given = self.reported_reward
        return None if given is None else earnings_of(self.matrix, given)

    @property
    def run(self) -> Run:
        return self._run

    @property
    def is_discrete(self) -> bool:
        return self.matrix.chain.is_discrete

    def with_run(self, **changes: Any) -> MatrixSource:
        return MatrixSource(
            self.matrix, replace(self.run, **changes), self.start, self.reported_reward
        )

    def chains(self, query: Query[Any]) -> _OnlyChain:
        return _OnlyChain(self.matrix.chain)

    def whole(self, needed_by: str) -> FiniteChain:
        return self.matrix.chain

    def start_on(self, chain: FiniteChain) -> Floats:
        return starts.required(self.matrix, self.start)

    def known_start(self, chain: FiniteChain) -> Floats | None:
        return starts.of_matrix(self.matrix, self.start)

    @cached_property
    def start_error(self) -> StartError | None:
        return error_of(self.start)

    def law_on(self, chain: FiniteChain, probability: Floats, error: VectorError) -> MatrixLaw:
        reward = self.earnings.values if self.earnings else None
        return MatrixLaw(self.matrix.table, probability, error, reward)

    def check_times(self, times: Sequence[float]) -> None:
        self.require_kind()
        if self.is_discrete:
            check_digits_of_steps(times)
        if self.is_discrete and not all(float(time).is_integer() for time in times):
            message = f"{option('times')}: a transition matrix takes whole steps"
            if self.matrix.values is None:
                message += f"; or give {option('chain', 'continuous')}"
            raise InputError(message)

    def reward(self, given: Any) -> MatrixFunction:
        return functions.matrix_reward(self.matrix, given)

    def condition(self, given: Any, where: str) -> MatrixFunction:
        return functions.matrix_condition(self.matrix, given, where)

    def names(self, chain: FiniteChain, numbers: Ints) -> list[str]:
        return [self.matrix.source.name(number) for number in numbers]

    def stored(self, chain: FiniteChain, values: Floats) -> Stored:
        return Stored(values, None, None, names=self.matrix.source.names)

    def digests(self) -> list[str]:
        return digests_of_matrix(self.matrix.rates)

    def require_unit(self) -> None:
        self.matrix.require_unit()

    def require_kind(self) -> None:
        self.matrix.require_kind()

    def note_kind(self, subject: str) -> None:
        self.matrix.note_kind(subject)


class _OnlyChain:
    def __init__(self, chain: FiniteChain) -> None:
        self.chain = chain

    def first(self) -> FiniteChain:
        return self.chain

    def refine(self, answer: Any, tolerance: Tolerance) -> None:
        """The chain has all the states, so every answer on it will do."""
