"""Functions of the state that users give: rewards and conditions, of a model or of a matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.options import option
from sparsenet.generators.expressions import Expression
from sparsenet.generators.expressions.arithmetic import written
from sparsenet.generators.kinds.document import state_expression
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.inputs import selection
from sparsenet.inputs.matrix_input import MatrixInput
from sparsenet.inputs.rewards import Earnings, earnings_of
from sparsenet.io import files


class StateFunction(Protocol):
    """A real function of the state of a source."""

    def on(self, chain: FiniteChain) -> Floats:
        """Its value in each local state of one of the source's chains."""


@dataclass(frozen=True, eq=False)
class MatrixFunction:
    """A value for each local state of a matrix."""

    earnings: Earnings

    def on(self, chain: FiniteChain) -> Floats:
        return self.earnings.values


@dataclass(frozen=True, eq=False)
class ModelFunction:
    """An expression of a model's queues, environment and parameters."""

    model: Model
    expression: Expression

    def at(self, lengths: Ints, environment: Ints) -> Floats:
        """Its value in each of these states, which need not be among those of any chain."""
        values = self.expression(self.model.variables(self.expression.names, lengths, environment))
        return np.broadcast_to(values, len(lengths)).astype(float)

    def on(self, chain: FiniteChain) -> Floats:
        assert isinstance(chain, TruncatedChain)
        parts = (self.at(lengths, environment) for _, lengths, environment in chain.states.chunks())
        return np.concatenate([[], *parts])


def matrix_reward(matrix: MatrixInput, given: Any) -> MatrixFunction:
    return MatrixFunction(earnings_of(matrix, given))


def matrix_condition(matrix: MatrixInput, given: Any, where: str) -> MatrixFunction:
    return MatrixFunction(Earnings(1.0 * selection.selected(matrix, given, where)))


def model_reward(model: Model, given: Any) -> ModelFunction:
    return ModelFunction(model, state_expression(model, given, option("reward")))


def model_condition(model: Model, given: Any, where: str) -> ModelFunction:
    if isinstance(given, str):
        with files.reading(where):
            formula = model.spec.condition(given)
        if formula is not None:
            return ModelFunction(model, written(formula, model.queues))
    if isinstance(given, str) and (expression := state_expression(model, given, where)).names:
        return ModelFunction(model, expression)
    raise InputError(f'{where}: {given!r} names no queue; give a condition, like "a >= 20"')
