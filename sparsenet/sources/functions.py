"""Functions of the state that users give: rewards and conditions, of a model or of a matrix."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.estimate import Interval
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.options import option
from sparsenet.generators.expressions import parse
from sparsenet.generators.expressions.formulas import (
    CONDITIONS,
    Formula,
    apply,
    total,
)
from sparsenet.generators.expressions.overflow import require_sound
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.expressions.rounding import rounding_of
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.inputs import selection
from sparsenet.inputs.matrix_input import MatrixInput
from sparsenet.inputs.rewards import Earnings, earnings_of
from sparsenet.io import files
from sparsenet.laws.names import known_names, model_formula

_WORD = re.compile(r'"([^"]*)"|`([^`]*)`|([\w.]+)')  # in quotes, in backquotes, or bare
_WHERE = "in a reward or a condition"


class StateFunction(Protocol):
    """A real function of the state of a source."""

    def widened(self, interval: Interval) -> Interval:
        """An interval for the mean of its computed values, made to allow for their rounding."""

    def on(self, chain: FiniteChain) -> Floats:
        """Its value in each local state of one of the source's chains."""

    def rounding_on(self, chain: FiniteChain) -> Floats:
        """An estimate of how far rounding has moved each of those values."""


@dataclass(frozen=True, eq=False)
class MatrixFunction:
    """A value for each local state of a matrix."""

    earnings: Earnings

    def widened(self, interval: Interval) -> Interval:
        return self.earnings.widened(interval)

    def on(self, chain: FiniteChain) -> Floats:
        return self.earnings.values

    def rounding_on(self, chain: FiniteChain) -> Floats:
        values = self.earnings.values
        is_computed = self.earnings.origin is not None
        return np.where(is_computed & (values != np.round(values)), np.spacing(np.abs(values)), 0.0)


@dataclass(frozen=True, eq=False)
class ModelFunction:
    """A formula whose variables are a model's queues, and then the state of its environment."""

    formula: Formula

    def widened(self, interval: Interval) -> Interval:
        return interval  # a formula means its value in floating point

    def at(self, lengths: Ints, environment: Ints) -> Floats:
        """Its value in each of these states, which need not be among those of any chain."""
        return evaluate([self.formula], np.column_stack([lengths, environment]))[0]

    def at_state(self, state: State) -> float:
        return float(self.at(np.array([state.lengths]), np.array([state.environment]))[0])

    def on_states(self, states: StateSet) -> Floats:
        """Its value in each local state of a set. Raises InputError if doubles get one wrong."""
        if isinstance(self.formula, float):
            require_sound(self.formula, [].__getitem__, _WHERE)
            return np.full(len(states.keys), self.formula)

        def checked(_: Any, lengths: Ints, environment: Ints) -> Floats:
            require_sound(self.formula, [*lengths.T, environment].__getitem__, _WHERE)
            return self.at(lengths, environment)

        return np.concatenate([[], *states.map(checked)])

    def on(self, chain: FiniteChain) -> Floats:
        assert isinstance(chain, TruncatedChain)
        return self.on_states(chain.states)

    def rounding_on(self, chain: FiniteChain) -> Floats:
        assert isinstance(chain, TruncatedChain)

        def rounding(_: Any, lengths: Ints, environment: Ints) -> Floats:
            columns = [*lengths.T, environment]
            return np.broadcast_to(rounding_of(self.formula, columns.__getitem__), len(lengths))

        return np.concatenate([[], *chain.states.map(rounding)])


def matrix_reward(matrix: MatrixInput, given: Any) -> MatrixFunction:
    return MatrixFunction(earnings_of(matrix, given))


def matrix_condition(matrix: MatrixInput, given: Any, where: str) -> MatrixFunction:
    return MatrixFunction(Earnings(1.0 * selection.selected(matrix, given, where)))


def model_reward(model: Model, given: Any) -> ModelFunction:
    """What each state earns in a unit of time: from a number, or an expression of the names that
    `meaning_of` knows. The name of a reward structure comes first, as it does for a matrix."""
    if isinstance(given, Real):
        return ModelFunction(float(given))
    for rewards in model.spec.reward_structures():
        if isinstance(given, str) and given == rewards.name:
            return ModelFunction(total([rewards.state, rewards.actions]))
    return ModelFunction(model_formula(model, given, option("reward")))


def model_condition(model: Model, given: Any, where: str) -> ModelFunction:
    """1 where a condition holds, and 0 elsewhere. It may be in the model's own language."""
    if isinstance(given, str):
        with files.reading(where):
            formula = model.spec.condition(given)
            if formula is not None:
                return ModelFunction(formula)
            has_names = given in known_names(model) or bool(parse(given).names)
        if has_names:
            return ModelFunction(truth_of(model_formula(model, given, where)))
    raise InputError(f'{where}: {given!r} names no queue; give a condition, like "a >= 20"')


def truth_of(formula: Formula) -> Formula:
    """1 where a formula is defined and is not 0, and 0 elsewhere."""
    if isinstance(formula, tuple) and formula[0] in CONDITIONS:
        return formula
    return apply("less", 0.0, apply("absolute", formula))


def names_behind(model: Model, texts: Iterable[Any]) -> list[str]:
    """Every word of some texts that may be a name, with the names that its measures use."""
    words = {text for text in texts if isinstance(text, str)}
    words |= {"".join(parts) for text in words for parts in _WORD.findall(text)}
    measures = (model.measures[word] for word in words if word in model.measures)
    return [*words, *(name for measure in measures for name in measure.names)]
