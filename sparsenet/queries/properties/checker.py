"""The answers to some properties, each with its digits. Everything is collective."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsenet.core.chain import KINDS
from sparsenet.core.errors import (
    ConvergenceError,
    InputError,
    NoAnswerError,
    SparsenetWarning,
    TooManyStatesError,
)
from sparsenet.core.estimate import Estimate
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_RTOL, option
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.generators.expressions.formulas import as_operation
from sparsenet.generators.kinds.prism.properties import RANGE, PrismProperties
from sparsenet.generators.kinds.prism.scope import BOOL, INT
from sparsenet.generators.kinds.prism.spec import program_of
from sparsenet.generators.kinds.prism.syntax import PlacedError
from sparsenet.queries.properties.all_states import AllStates, ModelStates, has_limits
from sparsenet.queries.properties.brackets import Bracket
from sparsenet.queries.properties.evaluation import Evaluation, UndecidedError, needs_all_states
from sparsenet.queries.properties.of_matrix import MatrixProperties, MatrixStates
from sparsenet.queries.properties.of_model import ModelProperties
from sparsenet.queries.properties.reading import ParsedProperty, PropertyTexts
from sparsenet.results.checked import Answer, Checked
from sparsenet.route.digits import Trial, with_digits
from sparsenet.sources.base import ChainSource
from sparsenet.sources.matrix import MatrixSource
from sparsenet.sources.model import ModelSource

# A model with an unbounded variable may yet be finite. It is searched up to so many states:
_GLANCE = 100_000  # if a truncation would serve as well
_SEARCH = 5_000_000  # if it would not
_DEEP_FLOOR = 1e-60  # the most that a second solve neglects; depth costs little beside a solve
_FINEST = 1e-12  # the tolerance of the last solve


def check_properties(
    source: ChainSource, texts: PropertyTexts, constants: Mapping[str, Any], tolerance: Tolerance
) -> Checked:
    """The value of each property in the source's initial states."""
    properties, checker = _prepared(source, texts, constants, tolerance)
    answers = tuple(map(checker.answer, properties))
    states = checker.states
    comm = source.comm
    if states:
        size = states.size
        transitions = states.transitions()
    else:
        size, transitions = max(checker.sizes, default=(1, 0))
    notes = source.notes + checker.notes
    if source.uncapped and not (isinstance(states, ModelStates) and states.is_of_model):
        notes.append(f"the values are those of the box of {option('max_queue')}")
    seconds = source.run.clocks.seconds(comm)
    return Checked(
        states=size,
        transitions=transitions,
        properties=answers,
        initial_states=comm.sum(int(states.initial.sum())) if states else 1,
        is_truncated=states is None,
        chain=KINDS[source.is_discrete],
        engine=comm.engine,
        ranks=comm.size,
        seconds={"build": seconds["build"], "total": seconds["total"]},
        warnings=warn(comm, list(dict.fromkeys(notes))),
        comm=comm,
    )


def _prepared(
    source: ChainSource, texts: PropertyTexts, constants: Mapping[str, Any], tolerance: Tolerance
) -> tuple[list[ParsedProperty], _Checker]:
    """Read the properties in the source's own names, and list its states if they are finite."""
    if isinstance(source, MatrixSource):
        names = MatrixProperties(source, constants)
        checker = _Checker(source, MatrixStates(names), tolerance, names.initial is not None)
        return texts.parsed(names, constants), checker
    assert isinstance(source, ModelSource)
    source.require_one_start("a property")
    program = program_of(source.model)
    properties = texts.parsed(
        PrismProperties(program, constants)
        if program
        else ModelProperties(source.model, source.space.start, constants),
        constants,
    )
    return properties, _Checker(source, _states_of_model(source, properties), tolerance)


def _states_of_model(source: ModelSource, properties: list[ParsedProperty]) -> ModelStates | None:
    """All its states; or None if they are many, and truncations can answer the properties."""
    space = source.space
    reasons = [f"{own.title} needs" for own in properties if needs_all_states(own.formula)]
    if space.is_mixed:
        reasons.append("several initial states need")
    if not properties:
        reasons.append("a count needs")
    if has_limits(space) and (space.is_whole or space.caps or reasons):
        return ModelStates.of_box(source)
    # Only a guard can end a queue that has no limit, so without guards a long search is in vain.
    if not (reasons and source.model.has_formulas):
        most = _GLANCE
    else:
        most = source.run.most_states if source.run.is_limit_chosen else _SEARCH
    states = ModelStates.if_few(source, most)
    if states is None and reasons:
        raise TooManyStatesError(
            f"{reasons[0]} all the states, and with an unbounded variable there are over "
            f"{min(most, source.run.most_states):,}; give "
            f"{option('max_queue', metavar='CAPS')} for a finite box"
        )
    return states


@dataclass(frozen=True)
class _Value:
    """A property's value as one number, or as the two `ends` of a range; and its caveats."""

    ends: list[Estimate]
    notes: list[str]


@dataclass(eq=False)
class _Checker:
    """Answers properties on all the `states`, or on truncations if there are none.

    sizes: the states and the transitions of each of those truncations.
    """

    source: ChainSource
    states: AllStates | None
    tolerance: Tolerance
    has_start: bool = True
    notes: list[str] = field(default_factory=list)
    sizes: list[tuple[int, int]] = field(default_factory=list)

    @property
    def rtol(self) -> float:
        return self.tolerance.rtol or max(self.tolerance.tol, DEFAULT_RTOL)

    def answer(self, asked: ParsedProperty) -> Answer:
        written = asked.written
        try:
            with warnings.catch_warnings(action="ignore", category=SparsenetWarning):
                found = self._with_digits(asked)
        except PlacedError as failure:
            raise InputError(f"{written.origin}: {failure}") from None
        except NoAnswerError as failure:
            failure.args = (f"{asked.title}: {failure}",)
            raise
        if not self._has_digits(found):
            found.notes.append(f"it is too small to be known to {DEFAULT_RTOL:g} of itself")
        self.notes += [f"{asked.title}: {note}" for note in found.notes]
        values = tuple(_typed(end.value, asked.type) for end in found.ends)
        error = max(end.error for end in found.ends)
        return Answer(written.name, written.text, values if len(values) > 1 else values[0], error)

    def _has_digits(self, found: _Value) -> bool:
        return all(end.has_digits(self.rtol) for end in found.ends)

    def _with_digits(self, asked: ParsedProperty) -> _Value:
        """The last value that is within `tol`, as the solves take ever more care."""
        tol = self.tolerance.tol
        accepted: list[_Value] = []

        def solve(tolerance: Tolerance) -> Trial[ConvergenceError]:
            """Its answer is the error to raise if nothing better comes."""
            neglected = 0.0 if tolerance.floor else _DEEP_FLOOR
            try:
                found = self._value(asked, tolerance)
            except UndecidedError as failure:
                return Trial(failure, {"a comparison": Estimate(1.0, 1.0)}, neglected)
            if all(end.error <= tol * max(1, end.size) for end in found.ends):
                accepted.append(found)
            # A number's digits are counted against a smaller size where `tol` asks for more.
            numbers = {
                f"end {k}": replace(end, size=min(end.size, tol * max(1, end.size) / self.rtol))
                for k, end in enumerate(found.ends)
            }
            worst = max(end.error for end in found.ends)
            looser = option("rtol" if accepted else "tol")
            remark = ConvergenceError(f"its error stays near {worst:.0e}; use a larger {looser}")
            return Trial(remark, numbers, neglected)

        last, _ = with_digits(solve, Tolerance(min(tol, self.rtol)), self.rtol)
        if accepted and (self.tolerance.rtol is None or self._has_digits(accepted[-1])):
            return accepted[-1]
        raise last.answer

    def _value(self, asked: ParsedProperty, tolerance: Tolerance) -> _Value:
        """A solve with a floor also gets a finer tolerance, and the last may accept a tie."""
        is_last = tolerance.floor == LEAST_FLOOR
        if tolerance.floor:
            tol = min(tolerance.tol, _FINEST) if is_last else tolerance.tol / 2
            tolerance = replace(tolerance, tol=tol)
        evaluation = Evaluation(self.source, self.states, tolerance, allows_ties=is_last)
        ends = self._ends(asked, evaluation)
        self.sizes += evaluation.sizes
        return _Value([end.estimate() for end in ends], evaluation.notes)

    def _ends(self, asked: ParsedProperty, evaluation: Evaluation) -> list[Bracket]:
        """Its value; or the least and the greatest, if it differs among the initial states. A
        property is true only if it is so in all of them."""
        initial = self.states.initial if self.states else np.ones(1, bool)
        if asked.type == RANGE:
            operator = as_operation(asked.formula)[1]
            filters = (replace(operator, operation=end) for end in ("min", "max"))
            return [evaluation.of(("operator", own), initial) for own in filters]
        values = evaluation.of(asked.formula, initial)
        least = evaluation.extreme(values, initial, is_least=True)
        greatest = evaluation.extreme(values, initial, is_least=False)
        if not least.value < greatest.value:
            return [least]
        if not least.high < greatest.low:  # the errors may be all that tells them apart
            return [least._replace(high=greatest.high)]
        if not self.has_start:
            shown = "holds in only some states" if asked.type == BOOL else "ranges over all states"
            evaluation.notes.append(
                f"with no start, it {shown}; give {option('start', metavar='STATE')} for one"
            )
        return [least] if asked.type == BOOL else [least, greatest]


def _typed(value: float, kind: str) -> bool | int | float:
    if kind == BOOL:
        return bool(value)
    return int(value) if kind == INT and np.isfinite(value) else value
