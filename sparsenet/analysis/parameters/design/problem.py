"""A design problem: the user's expressions, as functions on the unit cube of the parameters."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np

from sparsenet.analysis.parameters.design import optimum, whole
from sparsenet.analysis.parameters.outcomes import Outcomes
from sparsenet.core import progress
from sparsenet.core.errors import InputError, NoAnswerError, SparsenetError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.names import unknown
from sparsenet.core.options import option
from sparsenet.generators.expressions import Expression, parse
from sparsenet.generators.kinds.document import with_parameters
from sparsenet.generators.measures import dotted
from sparsenet.generators.model import Model
from sparsenet.queries.response.stays import is_percentile
from sparsenet.results.moments.exact import Loss

_Values = dict[str, float]
_ERROR = " error"  # a key that no expression can spell
_SOLVED = ("measures.", "rates.", "performance.", "system.", "by_class.")  # if moments lack them


class Problem:
    """Remembers every trial in `cache`, a failed one as its error."""

    def __init__(
        self,
        model: Model,
        outcomes: Outcomes,
        ranges: Mapping[str, tuple[float, float]],
        objective: str,
        constraints: list[str],
        integers: list[str],
    ) -> None:
        self.integers = integers
        self.is_exhaustive = False
        self.model = model
        self.outcomes = outcomes
        self.ranges = ranges
        self.objective = _parsed(objective, option("minimize"))
        self.constraints = {
            text: _parsed(text, option("subject_to")).inequalities() for text in constraints
        }
        expressions = [self.objective, *(e for parts in self.constraints.values() for e in parts)]
        self.names = list(
            dict.fromkeys(name for expression in expressions for name in expression.names)
        )
        self.cache: dict[Any, dict[str, float] | SparsenetError] = {}
        self.sources: dict[str, None] = {}

    def point(self, x: Floats) -> dict[str, float]:
        ends = zip(self.ranges.items(), x, strict=True)
        found = {
            name: float(low * (1 - share) + high * share) for (name, (low, high)), share in ends
        }
        return found | {name: round(found[name]) for name in self.integers}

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

    def _compute(self, own: Mapping[str, float], given: set[str]) -> _Values | SparsenetError:
        try:
            model = with_parameters(self.model, own)
        except InputError as error:
            return error
        known = {*model.parameters, *given}
        wanted = {name: _full_name(model, name) for name in self.names if name not in known}
        try:
            found = self._results(model, set(wanted.values()))
        except NoAnswerError as error:
            return error
        if "lost" in model.counters and self.outcomes.time is None:  # undefined with no input
            found = {f"loss.{f.name}": math.nan for f in fields(Loss)} | found
        for name, full in wanted.items():
            if full not in found:
                needs_time = full.startswith(("counts.", "integrals."))
                hint = f" Counts and integrals need {option('time')}." * needs_time
                raise InputError(unknown("name", name, [*model.parameters, *found]) + hint)
        results = {name: found[full] for name, full in wanted.items()}
        return {**model.parameters, **results, _ERROR: found["accuracy"]}

    def _results(self, model: Model, wanted: set[str]) -> _Values:
        """From exact moments as far as they go, and from the distribution for the rest."""
        times = sorted(filter(is_percentile, wanted)) if self.outcomes.time is None else []
        found = self._means(model, wanted - set(times)) if wanted - set(times) or not times else {}
        if not times:
            return found
        shares = self.outcomes.percentiles(model, times)
        self.sources["a tagged customer"] = None
        return found | shares | {"accuracy": max(shares["accuracy"], found.get("accuracy", 0.0))}

    def _means(self, model: Model, wanted: set[str]) -> _Values:
        exact: _Values = {}
        if self.outcomes.max_queue is None:
            with suppress(InputError):  # the model has none
                exact = self.outcomes.exact(model, 1 + any("variance" in name for name in wanted))
        if exact and not any(name.startswith(_SOLVED) for name in wanted - set(exact)):
            self.sources["exact moments"] = None
            return exact
        solved = self.outcomes.solved(model)
        self.sources["the solved distribution"] = None
        return solved | exact | {"accuracy": solved["accuracy"]}

    def evaluate(self, x: Floats, fixed: Mapping[str, float]) -> tuple[float, Floats]:
        values = self.values({**self.point(x), **fixed})
        excesses = [float(e(values)) for parts in self.constraints.values() for e in parts]
        return float(self.objective(values)) if _ERROR in values else math.nan, np.array(excesses)

    @property
    def error(self) -> float:
        found = (v[_ERROR] for v in self.cache.values() if isinstance(v, dict))
        return max((error for error in found if math.isfinite(error)), default=self.outcomes.tol)

    def solve(self, fixed: Mapping[str, float]) -> optimum.Trial:
        def evaluate(x: Floats) -> tuple[float, Floats]:
            return self.evaluate(x, fixed)

        def price(x: Floats) -> float:
            settings = {**self.point(x), **fixed}
            return float(self.objective({**self.model.parameters, **settings}))

        evaluate(np.full(len(self.ranges), 0.5))  # shows how accurate the results are
        if not self.integers:
            return optimum.minimize(evaluate, len(self.ranges), self.error)
        steps = [
            int(b - a) if name in self.integers else None for name, (a, b) in self.ranges.items()
        ]
        given = self.model.document["parameters"]
        is_free = all(
            name in {**self.ranges, **fixed} or isinstance(given.get(name), int | float)
            for name in self.objective.names
        )
        found, self.is_exhaustive = whole.minimize(
            evaluate, steps, self.error, price if is_free else None
        )
        return found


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
        return (
            f"mean.{name}"
            if name in model.groups
            else dotted(next(own for own in model.measures if own == name))
        )
    return name
