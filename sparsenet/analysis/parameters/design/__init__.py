"""Choosing parameters to minimise an expression of the results, under constraints."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from sparsenet.analysis.parameters.design import optimum
from sparsenet.analysis.parameters.design.problem import Problem
from sparsenet.analysis.parameters.outcomes import Outcomes
from sparsenet.core import options
from sparsenet.core.errors import InputError, SparsenetError, UnstableError
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.model import Model
from sparsenet.inputs import arguments, running
from sparsenet.inputs.arguments import MaxQueue, Ranges
from sparsenet.inputs.starts import Start
from sparsenet.results.design import Design, Jump
from sparsenet.results.provenance import with_provenance

_JUMP = 0.05  # of a parameter's range; a smaller move of the optimum is taken as gradual


@with_provenance
def design(
    model: Model,
    vary: Ranges,
    minimize: str,
    *,
    subject_to: str | Iterable[str] = (),
    integer: str | Iterable[str] = (),
    time: float | None = None,
    critical: Ranges | None = None,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Design:
    """Search ranges of a model's parameters for the least value of an expression.

    Parameters
    ----------
    model
        A model with parameters.
    vary
        ``{"repair": (0.1, 10)}``, or texts such as "repair=0.1:10".
    minimize
        An expression of parameters and results.
    subject_to
        Inequalities such as "rates.lost / load <= 0.1", or "response.p99 <= 2".
    integer
        Those of the varied parameters that take whole values only.
    time
        The horizon, for `counts.X` and `integrals.X`; by default the steady state.
    critical
        Also find where the best design jumps as this name moves: "ratio=1:1000".
    tol, max_queue, max_states, start, engine, threads
        As for `stationary`.

    Returns
    -------
    Design
        The best point found. That none is feasible is an answer too.

    Raises
    ------
    InputError
        If a range or an expression cannot be used.
    NoAnswerError
        If the results that the search needs cannot be computed.

    Examples
    --------
    >>> queue = {"arrival": 1, "service": "mu"}
    >>> model = sn.jackson(parameters={"mu": 2}, queues={"a": queue})
    >>> best = sn.design(model, {"mu": (1.1, 5)}, "mu", subject_to="mean.a <= 2")
    >>> round(best.parameters["mu"], 5)
    1.5
    """
    with running.working_on(model, threads):
        comm = running.ranks_for(engine)
        time = None if time is None else arguments.real(time, option("time"), 0)
        ranges = arguments.intervals(model, vary, option("vary"))
        moving = arguments.intervals(None, critical or {}, option("critical"))
        if not ranges or len(moving) > 1 or moving.keys() & ranges.keys():
            raise InputError(
                f"give {option('vary')} with NAME=LOW:HIGH, and at most one {option('critical')}, "
                "for another name"
            )
        integers = arguments.names(integer, list(ranges), "varied parameter", option("integer"))
        ranges |= {name: _whole_range(name, *ranges[name]) for name in integers}
        outcomes = Outcomes(
            time, options.tolerance(tol), start, max_queue, max_states, "auto", comm.engine
        )
        problem = Problem(
            model,
            outcomes,
            ranges,
            minimize,
            [subject_to] if isinstance(subject_to, str) else list(subject_to),
            integers,
        )
        if not moving:
            return _report(problem, problem.solve({}), {}, comm)
        ((name, (low, high)),) = moving.items()
        fixed = {name: model.parameters.get(name, low)}
        ends = [(value, problem.solve({name: value})) for value in (low, high)]
        return replace(
            _report(problem, problem.solve(fixed), fixed, comm),
            critical=tuple(_jumps(problem, name, ends[0], ends[1])),
        )


def _whole_range(name: str, low: float, high: float) -> tuple[float, float]:
    if math.ceil(low) > math.floor(high):
        raise InputError(f"{option('vary')}: the range of {name!r} holds no whole number; widen it")
    return math.ceil(low), math.floor(high)


def _jumps(
    problem: Problem,
    name: str,
    first: tuple[float, optimum.Trial],
    last: tuple[float, optimum.Trial],
    depth: int = 0,
) -> list[Jump]:
    """Two optima tie somewhere. If nothing beats them there, that is a jump."""
    from scipy.optimize import brentq

    def lead(value: float) -> float:
        return (
            problem.evaluate(first[1].x, {name: value})[0]
            - problem.evaluate(last[1].x, {name: value})[0]
        )

    is_whole = np.isin(list(problem.ranges), problem.integers)
    is_far = (np.abs(first[1].x - last[1].x) > _JUMP * ~is_whole).any()
    if (
        not is_far
        or max(first[1].excess, last[1].excess) > 0
        or depth > 8
        or not lead(first[0]) < 0 < lead(last[0])
    ):
        return []
    value = brentq(lead, first[0], last[0], xtol=1e-14 * abs(last[0] - first[0]))
    best = problem.solve({name: value})
    tied = problem.evaluate(first[1].x, {name: value})[0]
    if best.objective >= tied - 1e3 * max(problem.error, 1e-14) * abs(tied):
        return [Jump(name, value, problem.point(first[1].x), problem.point(last[1].x))]
    return _jumps(problem, name, first, (value, best), depth + 1) + _jumps(
        problem, name, (value, best), last, depth + 1
    )


def _report(
    problem: Problem, best: optimum.Trial, fixed: Mapping[str, float], comm: Comm
) -> Design:
    failures = [
        e
        for e in problem.cache.values()
        if isinstance(e, SparsenetError) and not isinstance(e, UnstableError)
    ]
    if failures and not problem.sources:
        raise failures[0]
    point = problem.point(best.x)
    is_feasible = best.excess <= 0
    values = problem.values({**point, **fixed})
    free = [x for name, x in zip(point, best.x, strict=True) if name not in problem.integers]
    is_pinned = len(free) == 1 and (
        free[0] in (0, 1) or best.excess > -1e-6 * max(map(abs, [*best.excesses, 1]))
    )
    error = max(problem.error, 1e-14)
    return Design(
        feasible=is_feasible,
        parameters=point if is_feasible else None,
        objective=best.objective if is_feasible else None,
        nearest=None if is_feasible else point,
        results={
            name: values[name]
            for name in problem.names
            if name not in {*problem.model.parameters, *fixed}
        },
        slack={
            text: -max(float(e(values)) for e in parts)
            for text, parts in problem.constraints.items()
        },
        critical=None,
        source=" and ".join(problem.sources),
        evaluations=len(problem.cache),
        accuracy={
            "results": error,
            "parameters": min(1e3 * error if is_pinned else 10 * error**0.5, 1.0) * bool(free),
        },
        warnings=warn(
            comm,
            [f"{len(failures)} trials failed and count as infeasible; the first: {failures[0]}"]
            if failures
            else [],
        ),
        comm=comm,
        exhaustive=problem.is_exhaustive,
    )
