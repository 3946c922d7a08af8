"""First passage to a target, for a model or a matrix."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsenet.analysis import chain_passage
from sparsenet.analysis.chain_passage import Question
from sparsenet.analysis.durations import Asked
from sparsenet.core import options
from sparsenet.core.chain import KINDS
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Ints
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.generators.expressions import Expression
from sparsenet.generators.expressions.arithmetic import written
from sparsenet.generators.kinds.document import state_expression
from sparsenet.generators.model import Model
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.inputs import running, selection, starts
from sparsenet.inputs.arguments import MaxQueue, Reals
from sparsenet.inputs.matrix_input import MatrixInput
from sparsenet.inputs.rewards import earnings_of
from sparsenet.io import files
from sparsenet.queries.stopped.passage_states import reaching, states_meeting
from sparsenet.results.provenance import with_provenance
from sparsenet.results.times.passage import Passage, Passages
from sparsenet.results.views.saving import Stored
from sparsenet.route.digits import check_rounding
from sparsenet.solvers.stationary.methods import METHODS
from sparsenet.sources import lumping
from sparsenet.sources.matrix import MatrixSource
from sparsenet.sources.model import state_space
from sparsenet.sources.opening import open_source
from sparsenet.truncation.region import box_states
from sparsenet.truncation.space import StateSpace


@with_provenance
def passage(
    model: Any,
    target: Any,
    *,
    start: Any = None,
    all_starts: bool = False,
    returning: bool = False,
    reward: Any = None,
    times: Reals | None = None,
    percentiles: Reals | None = None,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    method: str = "auto",
    chain: str | None = None,
    transpose: bool = False,
    values: str | None = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Any:
    """The chance of ever reaching a target, and the time that it takes.

    In discrete time, times count steps, and any step into the target is a return.

    Parameters
    ----------
    model
        A model or a matrix.
    target
        For a model, a condition such as "a >= 20". For a matrix: states by number, name or label, a
        mask, or a condition on the file's variables.
    start
        As for `transient`.
    all_starts
        Answer from every state. A model must then be finite, or have a `max_queue`.
    returning
        A start within the target must leave it first; otherwise it takes no time.
    reward
        Of a matrix, as for `stationary`; its mean total until the target is given.
    times, percentiles
        Also the chance of having reached it by these times, the times by which it has these chances
        in 100, and the variance.
    tol
        The relative error allowed, however rare the target.
    max_queue, max_states, method, chain, transpose, values, engine, threads
        As for `stationary`.

    Returns
    -------
    Passage or Passages
        The second with `all_starts`.

    Raises
    ------
    InputError
        If the target, the start or an option cannot be used.
    NoAnswerError
        If no answer meets the tolerance.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> round(sn.passage(model, "a >= 3").mean_time, 6)
    11.0
    """
    asked = Asked.of(times, percentiles)
    tol = asked.tolerance(options.tolerance(tol))
    if all_starts:
        options.refuse_unused(
            "all starts at once", times=asked.times, percentiles=asked.percentiles
        )
    if isinstance(model, Model):
        unused = {"chain": chain, "transpose": transpose, "values": values}
        options.refuse_unused("a model", reward=reward is not None, **unused)
        goal = _goal(model, target)
        with running.working_on(model, threads):
            model = lumping.for_passage(model, goal.names, start)
            space = state_space(
                model,
                start,
                max_queue,
                max_states,
                options.choice("method", method, METHODS),
                engine,
            )
            if space.start.is_settled:
                raise InputError(f"{option('start')}: a passage starts from one state; name it")
            if all_starts:
                return _of_box(space, goal, tol, returning)
            return _of_model(space, goal, tol, returning, asked)
    options.refuse_unused("a matrix", max_queue=max_queue is not None)
    method = options.choice("method", method, METHODS)
    with open_source(
        model,
        max_states=max_states,
        chain=chain,
        transpose=transpose,
        values=values,
        engine=engine,
        threads=threads,
    ) as opened:
        assert isinstance(opened, MatrixSource)
        matrix = opened.matrix
        question = _question(matrix, target, returning, reward, asked)
        if all_starts:
            states = Stored(np.empty(0), None, None, names=matrix.source.names)
            first = starts.of_matrix(matrix, start)
            return chain_passage.from_all(question, first, tol, method, states)
        if start is None and returning and matrix.comm.sum(int(question.target.sum())) == 1:
            return chain_passage.from_start(question, 1.0 * question.target, tol, method)
        return chain_passage.from_start(question, starts.required(matrix, start), tol, method)


def _question(
    matrix: MatrixInput, target: Any, returning: bool, reward: Any, asked: Asked
) -> Question:
    ends = selection.selected(matrix, target, option("target"))
    steps_within = returning and matrix.comm.max(int(matrix.rates.multiply(1.0 * ends)[ends].any()))
    if steps_within or asked.times or asked.percentiles:
        matrix.require_kind()
    else:
        matrix.require_unit()
    f = None if reward is None else earnings_of(matrix, reward).values

    def name(states: Ints) -> list[str]:
        return [matrix.source.name(i) for i in states]

    return Question(
        matrix.rates, ends, returning, name, matrix.chain.loops, f, matrix.notes, asked=asked
    )


def _goal(model: Model, target: Any) -> Expression:
    if isinstance(target, str):
        with files.reading(option("target")):
            formula = model.spec.condition(target)
        if formula is not None:
            return written(formula, model.queues)
    if (
        isinstance(target, str)
        and (goal := state_expression(model, target, option("target"))).names
    ):
        return goal
    raise InputError(
        f'{option("target")}: {target!r} names no queue; give a condition, like "a >= 20"'
    )


def _of_model(
    space: StateSpace, goal: Expression, tol: float, returning: bool, asked: Asked
) -> Passage:
    found, is_sure, truncation, chain, notes = reaching(space, goal, tol, returning)
    check_rounding(found.error, tol)
    is_discrete = space.model.is_discrete
    result = chain_passage.result_of(
        found, is_sure, KINDS[is_discrete], chain.states.size, notes, space.comm
    )
    doubt = truncation * found.probability
    law = chain_passage.law_of(
        found, asked, tol, space.run.method, doubt, is_sure=is_sure, is_discrete=is_discrete
    )
    return replace(result, accuracy={"solver": found.error, "truncation": truncation}, **law)


def _of_box(space: StateSpace, goal: Expression, tol: float, returning: bool) -> Passages:
    """From each state that the start can reach. The user's caps are taken as capacities."""
    model = space.model
    caps = space.capped.ceiling
    if (caps == UNLIMITED).any():
        raise InputError(
            f"{option('all_starts', True)} needs a finite model, and queue "
            f"{model.queues[np.argmax(caps == UNLIMITED)]!r} has no capacity; give "
            f"{option('max_queue', metavar='CAPS')}"
        )
    chain = space.assemble(box_states(space, caps))
    states = chain.states
    rates = chain.rates

    def name(numbers: Ints) -> list[str]:
        lengths, environment = states.lattice.decode(states.keys[numbers - rates.first])
        return [
            ",".join(
                [*map("{}={}".format, model.columns, row), *[label] * (model.environment.size > 1)]
            )
            for row, label in zip(
                np.transpose(model.shown(lengths)).tolist(),
                model.environment.labels(environment),
                strict=True,
            )
        ]

    target = states_meeting(model, goal, states)
    loops = chain.loops if model.is_discrete else None
    question = Question(rates, target, returning, name, loops, has_fates=False)
    start = space.start_on(states)
    return chain_passage.from_all(
        question, start, tol, space.run.method, Stored(start, states, model)
    )
