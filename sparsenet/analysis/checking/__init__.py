"""The properties of a PRISM model."""

import os
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsenet.analysis.checking.brackets import Bracket
from sparsenet.analysis.checking.courses import Aim
from sparsenet.analysis.checking.evaluation import Evaluation, UndecidedError, needs_all_states
from sparsenet.analysis.checking.space import AllStates
from sparsenet.core import options
from sparsenet.core.chain import KINDS
from sparsenet.core.errors import (
    ConvergenceError,
    InputError,
    NoAnswerError,
    SparsenetWarning,
    TooManyStatesError,
)
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_RTOL, DEFAULT_TOL, option
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.generators.expressions.formulas import as_operation
from sparsenet.generators.kinds.prism.properties import RANGE
from sparsenet.generators.kinds.prism.scope import BOOL, INT
from sparsenet.generators.kinds.prism.syntax import PlacedError
from sparsenet.generators.model import Model
from sparsenet.inputs import questions, running
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.inputs.questions import Question
from sparsenet.inputs.starts import Start
from sparsenet.results.checked import Answer, Checked
from sparsenet.results.provenance import with_provenance
from sparsenet.solvers.stationary.methods import METHODS
from sparsenet.sources.model import state_space
from sparsenet.truncation.space import StateSpace

# The states up to which a model with an unbounded variable is searched, in case it is finite.
_GLANCE = 100_000
_SEARCH = 5_000_000
_DEEPER = 1e-60
_FINEST = 1e-12


@with_provenance
def check(
    model: Model | str | os.PathLike[str],
    properties: str | os.PathLike[str] | Iterable[str] | None = None,
    *,
    property: str | Iterable[str] = (),
    name: str | Iterable[str] = (),
    constants: Mapping[str, Any] | None = None,
    tol: float = DEFAULT_TOL,
    rtol: float | None = None,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    method: str = "auto",
    engine: str = "auto",
    threads: int | None = None,
) -> Checked:
    """The values of a PRISM model's properties in its initial state, each with its error.

    Parameters
    ----------
    model
        A PRISM model, or its file.
    properties
        A file of properties; or their texts, such as ``S=? [ "up" ]``. With none, the states are
        counted.
    property
        Further texts.
    name
        Only the properties with these names, of those in `properties`.
    constants
        Values for the constants of the model and of the properties.
    tol
        The error allowed in a value; relative, if that is above 1.
    rtol
        The relative error allowed in a value, however small. By default 1e-6, and one that misses
        it only gets a warning.
    max_queue, max_states, start, method, engine, threads
        As for `stationary`.

    Returns
    -------
    Checked
        An answer for each property, in their order.

    Raises
    ------
    InputError
        For a fault in a file, or a property that is not supported.
    NoAnswerError
        If a value misses its tolerance, or a comparison cannot be decided.

    Examples
    --------
    >>> from pathlib import Path
    >>> text = "ctmc module m x: bool; [] !x -> 2: (x'=true); endmodule"
    >>> _ = Path("once.sm").write_text(text)
    >>> round(sn.check("once.sm", "P=? [ F<=1 x ]").properties[0].value, 6)
    0.864665
    """
    started = time.perf_counter()
    tol = options.tolerance(tol)
    rtol = None if rtol is None else options.tolerance(rtol, "rtol")
    model, asked = questions.read(model, properties, property, name, constants or {})
    with running.working_on(model, threads):
        space = state_space(
            model, start, max_queue, max_states, options.choice("method", method, METHODS), engine
        )
        fixed = space.caps
        checker = _Checker(space, _all_states(space, asked), tol, rtol)
        if checker.listed is None and fixed:
            raise TooManyStatesError(
                f"{option('max_queue')}: give a cap to each unbounded variable"
            )
        answers = tuple(map(checker.answer, asked))
        listed = checker.listed
        comm = space.comm
        states, transitions = (
            (listed.states.size, listed.transitions())
            if listed
            else max(checker.sizes, default=(1, 0))
        )
        if fixed and listed and not listed.chain.is_closed:
            checker.notes.append(f"the values are those of the box of {option('max_queue')}")
    return Checked(
        states=states,
        transitions=transitions,
        properties=answers,
        initial_states=comm.sum(int(listed.initial.sum())) if listed else 1,
        is_truncated=not listed,
        chain=KINDS[model.is_discrete],
        engine=comm.engine,
        ranks=comm.size,
        seconds={
            "build": comm.max(space.run.clocks.spent["build"]),
            "total": comm.max(time.perf_counter() - started),
        },
        warnings=warn(comm, list(dict.fromkeys(checker.notes))),
        comm=comm,
    )


def _all_states(space: StateSpace, asked: list[Question]) -> AllStates | None:
    whole = [f"{question.title} needs" for question in asked if needs_all_states(question.formula)]
    whole += ["several initial states need"] * space.is_mixed + ["a count needs"] * (not asked)
    most = (
        space.run.most_states
        if space.run.is_limit_chosen and whole
        else _SEARCH
        if whole or space.caps
        else _GLANCE
    )
    if (listed := AllStates.of(space, most)) or not whole:
        return listed
    raise TooManyStatesError(
        f"{whole[0]} all the states, and with an unbounded variable there are over "
        f"{min(most, space.run.most_states):,}; give "
        f"{option('max_queue', metavar='CAPS')} for a finite box"
    )


@dataclass(eq=False)
class _Checker:
    space: StateSpace
    listed: AllStates | None
    tol: float
    rtol: float | None
    notes: list[str] = field(default_factory=list)
    sizes: list[tuple[int, int]] = field(default_factory=list)

    def answer(self, question: Question) -> Answer:
        try:
            with warnings.catch_warnings(action="ignore", category=SparsenetWarning):
                ends, notes = self._best(question)
        except PlacedError as failure:
            raise InputError(f"{question.origin}: {failure}") from None
        except NoAnswerError as failure:
            failure.args = (f"{question.title}: {failure}",)
            raise
        if not all(map(self._has_digits, ends)):
            notes.append(f"it is too small to be known to {DEFAULT_RTOL:g} of itself")
        self.notes += [f"{question.title}: {note}" for note in notes]
        error = max(float(end.error) for end in ends)
        cast: Any = bool if question.type == BOOL else int if question.type == INT else float
        values = [cast(end.value) if np.isfinite(end.value) else float(end.value) for end in ends]
        return Answer(
            question.name, question.text, tuple(values) if values[1:] else values[0], error
        )

    def _best(self, question: Question) -> tuple[list[Bracket], list[str]]:
        """Ever more care is taken, until the value has its digits."""
        tol = min(self.tol, self.rtol or 1.0)
        method = self.space.run.method
        aims = [
            Aim(tol, method),
            Aim(tol / 2, method, _DEEPER),
            Aim(min(tol, _FINEST), method, LEAST_FLOOR),
        ]
        best = None
        failure = ConvergenceError()
        for aim in aims:
            evaluation = Evaluation(self.space, self.listed, aim, allows_ties=aim is aims[-1])
            try:
                ends = self._ends(question, evaluation)
            except UndecidedError as error:
                failure = error
                continue
            except NoAnswerError:
                if aim is aims[0]:
                    raise
                break
            self.sizes += evaluation.sizes
            if all(end.error <= self.tol * max(1, abs(end.value)) for end in ends):
                best = ends, evaluation.notes
                if all(map(self._has_digits, ends)):
                    return best
            worst = max(float(end.error) for end in ends)
            looser = option("rtol" if best else "tol")
            failure = ConvergenceError(f"its error stays near {worst:.0e}; use a larger {looser}")
        if best and not self.rtol:
            return best
        raise failure

    def _has_digits(self, end: Bracket) -> bool:
        return not end.error > (self.rtol or max(self.tol, DEFAULT_RTOL)) * abs(end.value)

    def _ends(self, question: Question, evaluation: Evaluation) -> list[Bracket]:
        """Its value; or the least and the greatest, if they differ among the initial states. What
        is true must be so in all of them."""
        needed = self.listed.initial if self.listed else np.ones(1, bool)
        if question.type == RANGE:
            parts = (
                replace(as_operation(question.formula)[1], operation=end) for end in ("min", "max")
            )
            return [evaluation.of(("operator", part), needed) for part in parts]
        values = evaluation.of(question.formula, needed)
        low, high = (evaluation.extreme(values, needed, is_least=end) for end in (True, False))
        if question.type == BOOL or not low.value < high.value:
            return [low]
        return [low, high] if low.high < high.low else [low._replace(high=high.high)]
