"""Holding an exact distribution against theory, and approximations against it."""

import os
from dataclasses import dataclass, replace
from typing import Any

from sparsenet import checks, options, running, steady
from sparsenet.analysis import against as own
from sparsenet.analysis import scaling, starts
from sparsenet.analysis.comparison import Approximation
from sparsenet.analysis.transient import snapshots
from sparsenet.checks import Check
from sparsenet.core.comm import Comm
from sparsenet.core.errors import InputError, NoAnswerError, UnstableError
from sparsenet.generators.model import Model, State
from sparsenet.options import DEFAULT_TOL, MaxQueue, Reals, Start
from sparsenet.results import Distribution, Result, Stored, plain
from sparsenet.truncation.stage import Job

# A box whose own error is above this cannot confirm anything.
_COARSEST = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """`holds` if every check does. `solution` is the distribution that was checked."""

    holds: bool
    checks: tuple[Check, ...]
    approximations: tuple[Approximation, ...]
    solution: Distribution
    warnings: tuple[str, ...]

    def check(self, name: str) -> Check:
        found = {check.name: check for check in self.checks}
        return found[options.choice("check", name, found)]

    @property
    def comm(self) -> Comm:
        return self.solution.comm

    def stored(self) -> Stored:
        return Stored(self.solution.probability, self.solution.state_set, self.solution.model)

    def records(self) -> list[dict[str, Any]]:
        return [
            {key: value for key, value in row.items() if not isinstance(value, dict)}
            | {
                f"{key}.{q}": x
                for key in ("mean_error", "variance_error")
                for q, x in row[key].items()
            }
            for row in plain(self.approximations)
        ]


def validate(
    model: Model,
    *,
    scale: Reals | None = None,
    alpha: float = 1.0,
    against: str | os.PathLike[str] | None = None,
    time: float | None = None,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    method: str = "auto",
    engine: str = "auto",
    threads: int | None = None,
) -> Validation:
    """Solve `model` as `stationary` does, or at `time` as `transient` does, and check the answer.

    A Jackson network is compared state by state with its product form. Other kinds must balance
    their flows, and agree with their exact moments and with every closed form that applies.

    scale:   also solve with arrivals so many times as fast, and the environment `scale ** alpha`
             times, and score each classical approximation there.
    against: score the distribution, marginals or samples in this CSV or NPZ file.
    """
    with running.working_on(model, threads):
        tol, alpha = options.tolerance(tol), options.real(alpha, "--alpha")
        time = None if time is None else options.real(time, "--time", 0)
        scales = [] if scale is None else sorted(set(options.reals(scale, "--scale", 1e-9)))
        if scales and (max_queue is not None or abs(alpha) > 20):
            raise InputError("--scale needs an --alpha from -20 to 20, and no --max-queue")
        options.refuse_unused("a model written as events", scale=scales and model.has_formulas)
        laws = None if against is None else own.read(against, model, time)
        job = steady.prepare(model, start, max_states, method, engine)

        def solve(other: Model, begin: State) -> Distribution:
            case = steady.prepare(other, begin, max_states, method, engine)
            fixed = options.caps(other, max_queue, begin)
            if time is None:
                return steady.solve(case, tol, fixed)
            return snapshots(
                replace(case, method="auto"),
                starts.of_model(other, case.comm, begin),
                [time],
                tol,
                fixed,
            )[0]

        solution = solve(model, job.start)
        if solution.accuracy.truncation is None:
            raise UnstableError("the model has no stationary distribution to validate")
        found = _checks(job, solution, time, tol)
        scores, notes = (
            scaling.approximations(model, job.start, scales, alpha, time, solve)
            if scales
            else ([], [])
        )
        if laws and against:
            scores.append(own.score(os.path.basename(against), laws, solution))
        notes_so_far = getattr(solution, "warnings", ())
        return Validation(
            all(c.holds for c in found),
            found,
            tuple(scores),
            solution,
            notes_so_far + running.warn(job.comm, notes),
        )


def _checks(job: Job, solution: Distribution, time: float | None, tol: float) -> tuple[Check, ...]:
    # The accuracy is an estimate, trusted to a factor of three.
    tolerance = max(tol, 3 * solution.accuracy.total)
    found = tuple(
        checks.stationary(job, solution, tolerance)
        if time is None
        else checks.in_time(job, solution, time, tolerance)
    )
    if all(check.holds for check in found) and tolerance > max(_COARSEST, 3 * tol):
        raise NoAnswerError(
            f"the box is about {solution.accuracy.truncation:.0e} from the model, too far to "
            "confirm anything; raise --max-queue or leave it out"
        )
    return found
