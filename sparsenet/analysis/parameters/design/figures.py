"""The figures that a design problem names, solved for as tightly as it needs."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from math import inf, isinf, isnan, nan

from sparsenet.analysis.parameters.outcomes import Figures, Outcome, Outcomes, with_measures
from sparsenet.analysis.stability.verdict import judge
from sparsenet.core import progress
from sparsenet.core.errors import InputError, NoAnswerError
from sparsenet.core.estimate import Estimate
from sparsenet.core.names import unknown
from sparsenet.core.options import DEFAULT_RTOL, DEFAULT_TOL, option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.expressions.ranges import ANY, Range
from sparsenet.generators.kinds.document import with_parameters
from sparsenet.generators.measures import dotted
from sparsenet.generators.model import Model
from sparsenet.inputs import running
from sparsenet.queries.response.stays import is_percentile
from sparsenet.results.moments.exact import Loss

FOR_DIGITS = 2  # of the further solves of a point, those that only give a rare figure its digits
ALL_STEPS = 5
_FINEST = 1e-12  # the relative error of a figure, below which no further solve is made
_MOST_STATES = 2_000_000  # of a further solve, unless it is within _GROWTH of the first
_GROWTH = 10
# The results that the distribution may give where exact moments do not.
_OF_DISTRIBUTION = (
    "measures.",
    "labels.",
    "rewards.",
    "rates.",
    "performance.",
    "system.",
    "by_class.",
)
_SIGNED = ("measures.", "rewards.", "integrals.")  # the results that may be negative
_RATIOS = ("performance.", "system.", "by_class.", "loss.")  # which are undefined with no customers


@dataclass(eq=False)
class Solved:
    """What is known of the model at one setting of its parameters.

    figures:  by the names that the expressions use; none if it is unstable, invalid or failed.
    model:    None if the setting gives no valid model.
    error:    why there are no figures, or why the last further solve gave no better ones.
    steps:    how many of the further solves have been made or passed over.
    """

    model: Model | None
    figures: Figures = field(default_factory=dict)
    accuracy: float = nan
    notes: tuple[str, ...] = ()
    states: int = 0
    error: InputError | NoAnswerError | None = None
    is_unstable: bool = False
    has_failed: bool = False
    is_undefined: bool = False
    steps: int = 0

    @property
    def is_excluded(self) -> bool:
        """Whether it is known to be no design at all."""
        return self.model is None or self.is_unstable or self.is_undefined

    def has_digits(self, rtol: float) -> bool:
        """Whether every figure has this relative error."""
        return all(
            isinf(own.value) or own.error <= rtol * abs(own.value) for own in self.figures.values()
        )


class Solver:
    """Solves a model for the results with these `names`, once at each setting.

    sources: the methods that have given results, in order.
    """

    def __init__(self, model: Model, outcomes: Outcomes, names: list[str]) -> None:
        self.model = model
        self.outcomes = outcomes
        self.names = names
        self.cache: dict[tuple[tuple[str, float], ...], Solved] = {}
        self.sources: dict[str, None] = {}

    def prior(self, name: str) -> Range:
        """The range of a result, as far as it is known with no solve."""
        full = _full_name(self.model, name)
        is_signed = full.startswith(_SIGNED) or (full.startswith("mean.") and self.model.negatives)
        return ANY if is_signed else (0.0, inf)

    def at(self, settings: Mapping[str, float]) -> Solved:
        """A change of a setting that is not one of the model's parameters needs no new solve."""
        own = {name: value for name, value in settings.items() if name in self.model.parameters}
        key = tuple(own.items())
        if key not in self.cache:
            progress.report(f"trying design {len(self.cache) + 1}")
            with progress.listening(None):
                self.cache[key] = self._first(own)
        return self.cache[key]

    def _first(self, settings: Mapping[str, float]) -> Solved:
        try:
            model = with_parameters(self.model, settings)
        except InputError as error:
            return Solved(None, error=error)
        try:
            found = self._outcome(model, self.outcomes)
        except NoAnswerError as error:
            is_unstable = self._is_proved_unstable(model)
            return Solved(model, error=error, is_unstable=is_unstable, has_failed=not is_unstable)
        missing = [_full_name(model, name) for name, x in found.figures.items() if isnan(x.value)]
        return Solved(
            model,
            found.figures,
            found.accuracy,
            found.notes,
            found.states or 0,
            is_undefined=any(name.startswith(_RATIOS) for name in missing),
        )

    def _is_proved_unstable(self, model: Model) -> bool:
        """A solve also refuses a model on the evidence of simulated paths, which is no proof."""
        outcomes = self.outcomes
        if outcomes.time is not None or outcomes.max_queue is not None:
            return False
        with suppress(NoAnswerError):
            comm = running.ranks_for(outcomes.engine)
            return judge(model, comm, outcomes.start, 1, DEFAULT_TOL).stable is False
        return False

    def tighten(self, solved: Solved, most_steps: int = ALL_STEPS) -> bool:
        """Solve a point again with the next tolerance that could help. False if none is left."""
        while solved.model and solved.figures and solved.steps < most_steps:
            tolerance = _further_tolerances(self.outcomes.tolerance.tol)[solved.steps]
            rtol = tolerance.rtol
            solved.steps += 1
            if solved.has_digits(rtol or _FINEST) or bool(rtol) == bool(solved.error):
                continue
            outcomes = replace(
                self.outcomes,
                tolerance=tolerance,
                most_states=max(_MOST_STATES, _GROWTH * solved.states),
            )
            try:
                with progress.listening(None):
                    found = self._outcome(solved.model, outcomes, is_further=True)
            except NoAnswerError as error:
                solved.error = error
                continue
            for name, figure in found.figures.items():
                if not solved.figures[name].error <= figure.error:
                    solved.figures[name] = figure
            solved.accuracy = min(solved.accuracy, found.accuracy)
            solved.notes = found.notes
            return True
        return False

    def _outcome(self, model: Model, outcomes: Outcomes, *, is_further: bool = False) -> Outcome:
        """The figures at one point, by the names that the expressions use."""
        full = {name: _full_name(model, name) for name in self.names}
        percentiles = sorted(filter(is_percentile, full.values())) if outcomes.time is None else []
        means = set(full.values()) - set(percentiles)
        parts = []
        if means or not percentiles:
            parts.append(self._means(model, outcomes, means, is_further))
        if percentiles:
            parts.append(outcomes.percentiles(model, percentiles))
            self.sources["a tagged customer"] = None
        found: Figures = {}
        if "lost" in model.counters and outcomes.time is None:  # undefined with no input
            found = {f"loss.{own.name}": Estimate(nan, nan) for own in fields(Loss)}
        for part in parts:
            found |= part.figures
        for name in self.names:
            if full[name] not in found:
                raise self._unknown_name(model, name, list(found))
        return Outcome(
            {name: found[full[name]] for name in self.names},
            max(part.accuracy for part in parts),
            tuple(note for part in parts for note in part.notes),
            max(part.states or 0 for part in parts),
        )

    def _means(
        self, model: Model, outcomes: Outcomes, wanted: set[str], is_further: bool
    ) -> Outcome:
        """The `wanted` means: from exact moments if those give them, else from the distribution."""
        exact = None
        if outcomes.max_queue is None:
            order = 2 if any("variance" in name for name in wanted) else 1
            with suppress(InputError):  # the model has none
                exact = outcomes.exact(with_measures(model, wanted), order)
        known = exact.figures if exact else {}
        if is_further:  # a sum over a product form may leave a rare measure with no digit
            known = {name: own for name, own in known.items() if not own.relative_error > 1}
        if exact and not any(name.startswith(_OF_DISTRIBUTION) for name in wanted - set(known)):
            self.sources["exact moments"] = None
            return exact
        solved = outcomes.solved(model, wanted)
        self.sources["the solved distribution"] = None
        return replace(solved, figures=(exact.figures if exact else {}) | solved.figures | known)

    def _unknown_name(self, model: Model, name: str, known: list[str]) -> InputError:
        needs_time = _full_name(model, name).startswith(("counts.", "integrals."))
        hint = f" Counts and integrals need {option('time')}." if needs_time else ""
        known += [*map(dotted, model.measures), *(f"rates.{own}" for own in model.counters)]
        if model.performance and self.outcomes.time is None:
            known += map(".".join, model.performance.ratios)
        return InputError(unknown("name", name, [*model.parameters, *dict.fromkeys(known)]) + hint)


def _further_tolerances(tol: float) -> list[Tolerance]:
    """Those of the further solves of a point. Two digits of a rare figure settle most constraints,
    and take far fewer states than six. The last is for a model that cannot meet an `rtol`."""
    return [
        Tolerance(max(tol, 1e-4), 1e-2),
        Tolerance(tol, DEFAULT_RTOL),
        Tolerance(min(tol, 1e-11), 1e-9),
        Tolerance(min(tol, 1e-13), _FINEST),
        Tolerance(min(tol, 1e-13)),
    ]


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
