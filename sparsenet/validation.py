"""Holding a solved distribution against what is known by other routes."""

from dataclasses import dataclass

from sparsenet import options, steady
from sparsenet.checks import Check, all_checks
from sparsenet.core.errors import NoAnswerError, UnstableError
from sparsenet.generators.model import Model
from sparsenet.options import DEFAULT_TOL, MaxQueue, Start
from sparsenet.results import Result, Stationary

# A box whose own error is above this cannot confirm anything.
_COARSEST = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """`holds` if every check does. `solution` is the distribution that was checked."""

    holds: bool
    checks: tuple[Check, ...]
    approximations: tuple[()]
    solution: Stationary

    def check(self, name: str) -> Check:
        checks = {check.name: check for check in self.checks}
        return checks[options.choice("check", name, checks)]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.solution.warnings


def validate(
    model: Model,
    *,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    method: str = "auto",
    engine: str = "auto",
    threads: int | None = None,
) -> Validation:
    """Solve `model` as `stationary` does, and check the answer.

    A Jackson network is compared state by state with its product form. Other kinds must balance
    their flows, and agree with their exact moments and with every closed form that applies.
    """
    with steady.working_on(model, threads):
        job, tol = steady.prepare(model, start, max_states, method, engine), options.tolerance(tol)
        solution = steady.solve(job, tol, options.caps(model, max_queue, job.start))
        if solution.accuracy.truncation is None:
            raise UnstableError("the model has no stationary distribution to validate")
        # The accuracy is an estimate, trusted to a factor of three.
        tolerance = max(tol, 3 * solution.accuracy.total)
        checks = tuple(all_checks(job, solution, tolerance))
        holds = all(check.holds for check in checks)
        if holds and tolerance > max(_COARSEST, 3 * tol):
            raise NoAnswerError(
                f"the box is about {solution.accuracy.truncation:.0e} from the model, too far to "
                "confirm anything; raise --max-queue or leave it out"
            )
        return Validation(holds, checks, (), solution)
