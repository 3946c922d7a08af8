"""A design problem: the user's expressions, as functions on the unit cube of the parameters."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields

import numpy as np

from sparsenet.analysis.parameters.design import optimum, whole
from sparsenet.analysis.parameters.outcomes import Outcomes, Values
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

_ERROR = " error"  # the key of a trial's error, which no expression can spell
# The results that the distribution may give where exact moments do not.
_OF_DISTRIBUTION = ("measures.", "rates.", "performance.", "system.", "by_class.")


class Problem:
    """An objective and some constraints, on the `ranges` of a model's parameters.

    A point x of the unit cube has each parameter's share of its range.

    constraints:   for each text, the differences that must not be above 0.
    names:         those that the objective and the constraints use.
    cache:         the values of every trial so far, or the error of one that failed.
    sources:       the methods that have given results, in order.
    is_exhaustive: whether the last search ruled out every other point.
    """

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
        self.cache: dict[tuple[tuple[str, float], ...], Values | SparsenetError] = {}
        self.sources: dict[str, None] = {}

    def point(self, x: Floats) -> Values:
        """The parameters at a point of the unit cube."""
        found: Values = {}
        for (name, (low, high)), share in zip(self.ranges.items(), x, strict=True):
            value = float(low * (1 - share) + high * share)
            found[name] = round(value) if name in self.integers else value
        return found

    def values(self, settings: Mapping[str, float]) -> Values:
        """The value of every name that the expressions use; NaN if the trial fails.

        A change of a setting that is not one of the model's parameters needs no new solve.
        """
        own = {name: value for name, value in settings.items() if name in self.model.parameters}
        key = tuple(own.items())
        if key not in self.cache:
            progress.report(f"trying design {len(self.cache) + 1}")
            with progress.listening(None):
                self.cache[key] = self._compute(own, set(settings))
        found = self.cache[key]
        if isinstance(found, SparsenetError):
            return dict.fromkeys(self.names, math.nan)
        return {**found, **settings}

    def _compute(self, own: Mapping[str, float], given: set[str]) -> Values | SparsenetError:
        """One trial, with the model's `own` settings. The names that are `given` need no result."""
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
                hint = f" Counts and integrals need {option('time')}." if needs_time else ""
                raise InputError(unknown("name", name, [*model.parameters, *found]) + hint)
        results = {name: found[full] for name, full in wanted.items()}
        return {**model.parameters, **results, _ERROR: found["accuracy"]}

    def _results(self, model: Model, wanted: set[str]) -> Values:
        """The results at one point: at least the `wanted` ones, as far as the model has them."""
        percentiles = sorted(filter(is_percentile, wanted)) if self.outcomes.time is None else []
        if not percentiles:
            return self._means(model, wanted)
        others = wanted - set(percentiles)
        means = self._means(model, others) if others else {}
        times = self.outcomes.percentiles(model, percentiles)
        self.sources["a tagged customer"] = None
        return means | times | {"accuracy": max(times["accuracy"], means.get("accuracy", 0.0))}

    def _means(self, model: Model, wanted: set[str]) -> Values:
        """The `wanted` means: from exact moments if those give them, else from the distribution."""
        exact: Values = {}
        if self.outcomes.max_queue is None:
            order = 2 if any("variance" in name for name in wanted) else 1
            with suppress(InputError):  # the model has none
                exact = self.outcomes.exact(model, order)
        if exact and not any(name.startswith(_OF_DISTRIBUTION) for name in wanted - set(exact)):
            self.sources["exact moments"] = None
            return exact
        solved = self.outcomes.solved(model)
        self.sources["the solved distribution"] = None
        return solved | exact | {"accuracy": solved["accuracy"]}

    def evaluate(self, x: Floats, fixed: Mapping[str, float]) -> tuple[float, Floats]:
        """The objective at x, and the excess of each constraint; NaN if the trial fails."""
        values = self.values({**self.point(x), **fixed})
        excesses = [float(e(values)) for parts in self.constraints.values() for e in parts]
        objective = float(self.objective(values)) if _ERROR in values else math.nan
        return objective, np.array(excesses)

    @property
    def error(self) -> float:
        """The greatest error of any trial's results."""
        found = (v[_ERROR] for v in self.cache.values() if isinstance(v, dict))
        return max((error for error in found if math.isfinite(error)), default=self.outcomes.tol)

    def solve(self, fixed: Mapping[str, float]) -> optimum.Trial:
        """The best design, with these further settings `fixed`."""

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
        # The objective needs no trial if it uses no result, and no parameter derived from another.
        given = self.model.document["parameters"]
        is_direct = all(
            name in {**self.ranges, **fixed} or isinstance(given.get(name), int | float)
            for name in self.objective.names
        )
        found, self.is_exhaustive = whole.minimize(
            evaluate, steps, self.error, price if is_direct else None
        )
        return found


def _parsed(text: str, where: str) -> Expression:
    try:
        return parse(str(text))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _full_name(model: Model, name: str) -> str:
    """A result's dotted name, from its place in the JSON, as `queues.a.mean`, or a bare name."""
    head, _, tail = name.rpartition(".")
    if name.startswith("queues.") and tail in ("mean", "variance"):
        return f"{tail}.{head.removeprefix('queues.')}"
    if name.startswith("counts.") and tail == "mean":
        return head
    if name in model.groups:
        return f"mean.{name}"
    # The model's own key knows its section, which a text that is equal to it does not.
    return next((dotted(measure) for measure in model.measures if measure == name), name)
