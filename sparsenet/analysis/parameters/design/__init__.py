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
_MOST_SPLITS = 8  # of the critical range, one within another
_TIE = 1e3  # times the results' error, within which two objectives are equal

_Optimum = tuple[float, optimum.Trial]  # a value of the critical name, and the best design there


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
        constraints = [subject_to] if isinstance(subject_to, str) else list(subject_to)
        problem = Problem(model, outcomes, ranges, minimize, constraints, integers)
        if not moving:
            return _result(problem, problem.solve({}), {}, comm)
        ((name, (low, high)),) = moving.items()
        first = (low, problem.solve({name: low}))
        last = (high, problem.solve({name: high}))
        fixed = {name: model.parameters.get(name, low)}
        result = _result(problem, problem.solve(fixed), fixed, comm)
        return replace(result, critical=tuple(_jumps(problem, name, first, last)))


def _whole_range(name: str, low: float, high: float) -> tuple[float, float]:
    if math.ceil(low) > math.floor(high):
        raise InputError(f"{option('vary')}: the range of {name!r} holds no whole number; widen it")
    return math.ceil(low), math.floor(high)


def _jumps(
    problem: Problem, name: str, first: _Optimum, last: _Optimum, depth: int = 0
) -> list[Jump]:
    """The values of `name` at which the best design jumps, between two optima.

    The two designs tie at some value. If nothing beats them there, that is a jump; otherwise the
    better design splits the range in two.
    """
    from scipy.optimize import brentq

    low, before = first
    high, after = last

    def objective(design: optimum.Trial, value: float) -> float:
        return problem.evaluate(design.x, {name: value})[0]

    def difference(value: float) -> float:
        return objective(before, value) - objective(after, value)

    is_integer = np.isin(list(problem.ranges), problem.integers)
    is_far = (np.abs(before.x - after.x) > np.where(is_integer, 0, _JUMP)).any()
    are_feasible = max(before.excess, after.excess) <= 0
    if not (is_far and are_feasible and depth <= _MOST_SPLITS):
        return []
    if not difference(low) < 0 < difference(high):
        return []
    value = brentq(difference, low, high, xtol=1e-14 * abs(high - low))
    best = problem.solve({name: value})
    tied = objective(before, value)
    if best.objective >= tied - _TIE * max(problem.error, optimum.LEAST_NOISE) * abs(tied):
        return [Jump(name, value, problem.point(before.x), problem.point(after.x))]
    middle = (value, best)
    below = _jumps(problem, name, first, middle, depth + 1)
    return below + _jumps(problem, name, middle, last, depth + 1)


def _result(
    problem: Problem, best: optimum.Trial, fixed: Mapping[str, float], comm: Comm
) -> Design:
    """Raises the first trial's error if none succeeded, unless they were only unstable."""
    failures = [
        error
        for error in problem.cache.values()
        if isinstance(error, SparsenetError) and not isinstance(error, UnstableError)
    ]
    if failures and not problem.sources:
        raise failures[0]
    notes = []
    if failures:
        notes.append(
            f"{len(failures)} trials failed and count as infeasible; the first: {failures[0]}"
        )
    point = problem.point(best.x)
    is_feasible = best.excess <= 0
    values = problem.values({**point, **fixed})
    settings = {*problem.model.parameters, *fixed}
    error = max(problem.error, optimum.LEAST_NOISE)
    return Design(
        feasible=is_feasible,
        parameters=point if is_feasible else None,
        objective=best.objective if is_feasible else None,
        nearest=None if is_feasible else point,
        results={name: values[name] for name in problem.names if name not in settings},
        slack={
            text: -max(float(excess(values)) for excess in excesses)
            for text, excesses in problem.constraints.items()
        },
        critical=None,
        source=" and ".join(problem.sources),
        evaluations=len(problem.cache),
        accuracy={"results": error, "parameters": _parameter_error(problem, best, error)},
        warnings=warn(comm, notes),
        comm=comm,
        exhaustive=problem.is_exhaustive,
    )


def _parameter_error(problem: Problem, best: optimum.Trial, error: float) -> float:
    """The error of a continuous parameter, as a share of its range, from that of the results.

    A single one that a constraint or an end of its range pins is off in proportion to that `error`.
    The objective is flat at a free minimum, which is therefore off by its square root.
    """
    shares = zip(problem.ranges, best.x, strict=True)
    free = [x for name, x in shares if name not in problem.integers]
    if not free:
        return 0.0
    is_binding = best.excess > -1e-6 * max(map(abs, [*best.excesses, 1]))
    is_pinned = len(free) == 1 and (free[0] in (0, 1) or is_binding)
    return min(1e3 * error if is_pinned else 10 * error**0.5, 1.0)
