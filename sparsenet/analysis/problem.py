"""A design problem: the user's expressions, as functions on the unit cube of the parameters."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sparsenet.analysis.outcomes import Outcomes
from sparsenet.core import progress
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError, NoAnswerError, SparsenetError
from sparsenet.generators.document import with_parameters
from sparsenet.generators.expressions import Expression, parse
from sparsenet.generators.model import Model
from sparsenet.generators.names import unknown
from sparsenet.solvers import optimum

_ERROR = " error"  # a key that no expression can spell


class Problem:
    def __init__(
        self,
        model: Model,
        outcomes: Outcomes,
        ranges: Mapping[str, tuple[float, float]],
        objective: str,
        constraints: list[str],
    ) -> None:
        self.model, self.outcomes, self.ranges = model, outcomes, ranges
        self.objective = _parsed(objective, "--minimize")
        self.constraints = {
            text: _parsed(text, "--subject-to").inequalities() for text in constraints
        }
        expressions = [self.objective, *(e for parts in self.constraints.values() for e in parts)]
        self.names = list(
            dict.fromkeys(name for expression in expressions for name in expression.names)
        )
        self.cache: dict[Any, dict[str, float] | SparsenetError] = {}
        self.sources: dict[str, None] = {}

    def point(self, x: Floats) -> dict[str, float]:
        return {
            name: float(low * (1 - share) + high * share)
            for (name, (low, high)), share in zip(self.ranges.items(), x, strict=True)
        }

    def values(self, settings: Mapping[str, float]) -> dict[str, float]:
        """Every name that the expressions use. Settings that are not the model's cost nothing."""
        own = {name: value for name, value in settings.items() if name in self.model.parameters}
        if (key := tuple(own.items())) not in self.cache:
            progress.report(f"trying design {len(self.cache) + 1}")
            with progress.listening(None):
                self.cache[key] = self._compute(own, set(settings))
        found = self.cache[key]
        return (
            dict.fromkeys(self.names, math.nan)
            if isinstance(found, SparsenetError)
            else {**found, **settings}
        )

    def _compute(
        self, own: Mapping[str, float], given: set[str]
    ) -> dict[str, float] | SparsenetError:
        try:
            model = with_parameters(self.model, own)
        except InputError as error:
            return error
        wanted = {
            name: _full_name(model, name)
            for name in self.names
            if name not in {*model.parameters, *given}
        }
        order, found = 1 + any("variance" in name for name in wanted.values()), dict[str, float]()
        try:
            with suppress(InputError):
                found = self.outcomes.exact(model, order) if self.outcomes.max_queue is None else {}
            missing = [name for name in wanted.values() if name not in found]
            if not found or any(
                name.startswith("measures.") and name[9:] in model.measures for name in missing
            ):
                solved = self.outcomes.solved(model)
                found, self.sources["the solved distribution"] = (
                    solved | found | {"accuracy": solved["accuracy"]},
                    None,
                )
            else:
                self.sources["exact moments"] = None
        except NoAnswerError as error:
            return error
        for name, full in wanted.items():
            if full not in found and not (
                full.startswith("loss.") and "lost" in model.counters and self.outcomes.time is None
            ):
                hint = " Counts and integrals need --time." * full.startswith(
                    ("counts.", "integrals.")
                )
                raise InputError(unknown("name", name, [*model.parameters, *found]) + hint)
        return {
            **model.parameters,
            **{name: found.get(full, math.nan) for name, full in wanted.items()},
            _ERROR: found["accuracy"],
        }

    def evaluate(self, x: Floats, fixed: Mapping[str, float]) -> tuple[float, Floats]:
        values = self.values({**self.point(x), **fixed})
        excesses = [float(e(values)) for parts in self.constraints.values() for e in parts]
        return float(self.objective(values)) if _ERROR in values else math.nan, np.array(excesses)

    @property
    def error(self) -> float:
        found = (v[_ERROR] for v in self.cache.values() if isinstance(v, dict))
        return max((error for error in found if math.isfinite(error)), default=self.outcomes.tol)

    def solve(self, fixed: Mapping[str, float]) -> optimum.Trial:
        self.evaluate(np.full(len(self.ranges), 0.5), fixed)  # shows how accurate the results are
        return optimum.minimize(lambda x: self.evaluate(x, fixed), len(self.ranges), self.error)


def _parsed(text: str, where: str) -> Expression:
    try:
        return parse(str(text))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _full_name(model: Model, name: str) -> str:
    """Results also go by their place in the JSON, `queues.a.mean`, or by a bare name."""
    head, _, tail = name.rpartition(".")
    if name.startswith("queues.") and tail in ("mean", "variance"):
        return f"{tail}.{head[7:]}"
    if name.startswith("counts.") and tail == "mean":
        return head
    if name in model.groups or name in model.measures:
        return f"mean.{name}" if name in model.groups else f"measures.{name}"
    return name
