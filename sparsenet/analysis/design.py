"""Choosing parameters to minimise an expression of the results, under constraints."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsenet import options, steady
from sparsenet.analysis.outcomes import Outcomes
from sparsenet.core import progress
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError, NoAnswerError, SparsenetError, UnstableError
from sparsenet.generators.document import with_parameters
from sparsenet.generators.expressions import Expression, parse
from sparsenet.generators.model import Model
from sparsenet.generators.names import unknown
from sparsenet.options import DEFAULT_TOL, MaxQueue, Ranges, Start
from sparsenet.results import HIDDEN, Result
from sparsenet.solvers import optimum

_JUMP = 0.05  # of a parameter's range; a smaller move of the optimum is taken as gradual


@dataclass(frozen=True)
class Jump:
    """At this `value` of the parameter, the best design jumps from `below` to `above`."""

    parameter: str
    value: float
    below: Mapping[str, float]
    above: Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """The best point found. If none is feasible, `parameters` and `objective` are None, and
    `nearest` is the point that came closest.

    `results` are those that the expressions use, and `slack` is by how much each constraint holds.
    `accuracy` estimates the results' error, and each parameter's as a share of its range.
    """

    feasible: bool
    parameters: Mapping[str, float] | None
    objective: float | None
    nearest: Mapping[str, float] | None
    results: Mapping[str, float]
    slack: Mapping[str, float]
    critical: tuple[Jump, ...] | None
    source: str
    evaluations: int
    accuracy: Mapping[str, float]
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "feasible": self.feasible,
                "objective": self.objective,
                **(self.parameters or self.nearest or {}),
                **self.results,
            }
        ]


def design(
    model: Model,
    vary: Ranges,
    minimize: str,
    *,
    subject_to: str | Iterable[str] = (),
    time: float | None = None,
    critical: Ranges | None = None,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Design:
    """Search the ranges for the least value of `minimize`.

    vary:       {"repair": (0.1, 10)}, or texts such as "repair=0.1:10".
    subject_to: inequalities such as "rates.lost / load <= 0.1".
    time:       the horizon, for `counts.X` and `integrals.X`; by default the steady state.
    critical:   also find where the best design jumps as this name moves: "ratio=1:1000".
    """
    with steady.working_on(model, threads):
        comm, time = (
            steady.ranks_for(engine),
            None if time is None else options.real(time, "--time", 0),
        )
        ranges, moving = (
            options.intervals(model, vary, "--vary"),
            options.intervals(None, critical or {}, "--critical"),
        )
        if not ranges or len(moving) > 1 or moving.keys() & ranges.keys():
            raise InputError(
                "give --vary NAME=LOW:HIGH, and at most one --critical, for another name"
            )
        outcomes = Outcomes(
            time, options.tolerance(tol), start, max_queue, max_states, "auto", comm.engine
        )
        problem = _Problem(
            model,
            outcomes,
            ranges,
            minimize,
            [subject_to] if isinstance(subject_to, str) else list(subject_to),
        )
        if not moving:
            return problem.report(problem.solve({}), {}, comm)
        ((name, (low, high)),) = moving.items()
        fixed = {name: model.parameters.get(name, low)}
        ends = [(value, problem.solve({name: value})) for value in (low, high)]
        return replace(
            problem.report(problem.solve(fixed), fixed, comm),
            critical=tuple(problem.jumps(name, *ends)),
        )


class _Problem:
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
            " error": found["accuracy"],
        }

    def evaluate(self, x: Floats, fixed: Mapping[str, float]) -> tuple[float, Floats]:
        values = self.values(self.point(x) | fixed)
        excesses = [float(e(values)) for parts in self.constraints.values() for e in parts]
        return float(self.objective(values)) if " error" in values else math.nan, np.array(excesses)

    @property
    def error(self) -> float:
        found = (v[" error"] for v in self.cache.values() if isinstance(v, dict))
        return max((error for error in found if math.isfinite(error)), default=self.outcomes.tol)

    def solve(self, fixed: Mapping[str, float]) -> optimum.Trial:
        self.evaluate(np.full(len(self.ranges), 0.5), fixed)  # shows how accurate the results are
        return optimum.minimize(lambda x: self.evaluate(x, fixed), len(self.ranges), self.error)

    def jumps(
        self,
        name: str,
        first: tuple[float, optimum.Trial],
        last: tuple[float, optimum.Trial],
        depth: int = 0,
    ) -> list[Jump]:
        """Two optima tie somewhere. If nothing beats them there, that is a jump."""
        from scipy.optimize import brentq

        def lead(value: float) -> float:
            return (
                self.evaluate(first[1].x, {name: value})[0]
                - self.evaluate(last[1].x, {name: value})[0]
            )

        is_far = np.abs(first[1].x - last[1].x).max() > _JUMP
        if (
            not is_far
            or max(first[1].excess, last[1].excess) > 0
            or depth > 8
            or not lead(first[0]) < 0 < lead(last[0])
        ):
            return []
        value = brentq(lead, first[0], last[0], xtol=1e-14 * abs(last[0] - first[0]))
        best, tied = self.solve({name: value}), self.evaluate(first[1].x, {name: value})[0]
        if best.objective >= tied - 1e3 * max(self.error, 1e-14) * abs(tied):
            return [Jump(name, value, self.point(first[1].x), self.point(last[1].x))]
        return self.jumps(name, first, (value, best), depth + 1) + self.jumps(
            name, (value, best), last, depth + 1
        )

    def report(self, best: optimum.Trial, fixed: Mapping[str, float], comm: Comm) -> Design:
        failures = [
            e
            for e in self.cache.values()
            if isinstance(e, SparsenetError) and not isinstance(e, UnstableError)
        ]
        if failures and not self.sources:
            raise failures[0]
        point, is_feasible = self.point(best.x), best.excess <= 0
        values = self.values(point | fixed)
        is_pinned = len(point) == 1 and (
            best.x[0] in (0, 1) or best.excess > -1e-6 * max(map(abs, [*best.excesses, 1]))
        )
        error = max(self.error, 1e-14)
        return Design(
            feasible=is_feasible,
            parameters=point if is_feasible else None,
            objective=best.objective if is_feasible else None,
            nearest=None if is_feasible else point,
            results={
                name: values[name]
                for name in self.names
                if name not in {*self.model.parameters, *fixed}
            },
            slack={
                text: -max(float(e(values)) for e in parts)
                for text, parts in self.constraints.items()
            },
            critical=None,
            source=" and ".join(self.sources),
            evaluations=len(self.cache),
            accuracy={
                "results": error,
                "parameters": min(1e3 * error if is_pinned else 10 * error**0.5, 1.0),
            },
            warnings=steady.warn(
                comm,
                [f"{len(failures)} trials failed and count as infeasible; the first: {failures[0]}"]
                if failures
                else [],
            ),
            comm=comm,
        )


def _parsed(text: str, where: str) -> Expression:
    try:
        return parse(str(text))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _full_name(model: Model, name: str) -> str:
    """Results go by their place in the JSON too: `queues.a.mean`, `counts.lost.mean`, or just `a`."""
    head, _, tail = name.rpartition(".")
    if name.startswith("queues.") and tail in ("mean", "variance"):
        return f"{tail}.{head[7:]}"
    if name.startswith("counts.") and tail == "mean":
        return head
    if name in model.groups or name in model.measures:
        return f"mean.{name}" if name in model.groups else f"measures.{name}"
    return name
