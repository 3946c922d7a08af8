"""The long run of a model with a reward as its measure, from which Poisson's equation starts."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsenet.core.errors import UnstableError
from sparsenet.core.estimate import Interval
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.expressions import Expression
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.model import ENVIRONMENT_NUMBER, State
from sparsenet.generators.states.lattice import StateSet
from sparsenet.queries.long_run import of_model
from sparsenet.queries.long_run.truncated.estimate import missed_time
from sparsenet.queries.long_run.truncated.other_modes import find_other_modes
from sparsenet.queries.long_run.truncated.proving import Prover
from sparsenet.sources.functions import ModelFunction
from sparsenet.theory.overload import check_stable
from sparsenet.truncation.region import box_states
from sparsenet.truncation.space import StateSpace

_MEASURE = "the reward"


@dataclass(frozen=True, eq=False)
class LongRun:
    """What the stationary solve found.

    states:   those that hold its mass, and any far mode.
    mode:     the likeliest state.
    corner:   the far corner of a box that every later set must hold, if there is one.
    interval: one that is proved to hold the model's own mean reward, or None.
    time:     how long a customer whom a truncation misplaces is missed.
    notes:    what the user should know of the model.
    """

    states: StateSet
    mode: State
    corner: Floats | None
    interval: Interval | None
    time: float
    notes: list[str]


def long_run_of(space: StateSpace, reward: ModelFunction, tol: float) -> LongRun:
    """Raises as `stationary` does, for a model that is unstable or out of reach. Collective."""
    names = (*space.model.queues, ENVIRONMENT_NUMBER)
    measure = _Measure(_MEASURE, ast.Constant(0), names, reward)
    model = replace(space.model, measures={_MEASURE: measure}, performance=None)
    verdict = of_model.verdict_on(replace(space, model=model), Tolerance(tol))
    stage = verdict.stage
    states = stage.states
    wells = None
    # A mode whose mass is negligible may still rule the variance, if a stay in it lasts long.
    if model.has_formulas and len(space.caps) < len(model.queues) and not stage.chain.is_closed:
        wells = find_other_modes(space.capped, Prover(space, False), stage, is_settled=True)
    caps = np.array([space.caps.get(j, 0) for j in range(len(model.queues))])
    past_wells = (well.corner for well in wells or ())
    corner = np.max([space.irregular_lengths, caps, *past_wells], axis=0)
    corner = np.minimum(corner, space.capped.ceiling).astype(np.int64)
    if wells:
        states = box_states(space, np.maximum(corner, states.extent))
    return LongRun(
        states,
        stage.mode,
        1.0 * corner if corner.any() or space.caps else None,
        verdict.intervals["measures"][_MEASURE],
        missed_time(space.capped, stage),
        _instability(space),
    )


def _instability(space: StateSpace) -> list[str]:
    """A note if the user's box is that of a model which has no stationary law."""
    try:
        if space.caps:
            check_stable(space.model, space.start, space.structure)
    except UnstableError as unstable:
        return [f"{str(unstable).partition('. ')[0]}. The numbers are this box's alone"]
    return []


@dataclass(frozen=True)
class _Measure(Expression):
    """A function of the state in the guise of an expression, whose `words` are its variables."""

    function: ModelFunction

    @cached_property
    def names(self) -> list[str]:
        return list(self.words)

    def __call__(self, values: Mapping[str, Any]) -> Floats:
        *lengths, environment = (values[name] for name in self.words)
        return self.function.at(np.column_stack(lengths), environment)

    def fold(
        self, values: Mapping[str, Any], apply: Callable[..., Any], node: Any = None
    ) -> Formula:
        return self.function.formula
