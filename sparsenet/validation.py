"""Holding a solved distribution against what is known by other routes."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsenet import options, output, steady, summary
from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import NoAnswerError, UnstableError
from sparsenet.generators.kinds.jackson import Jackson
from sparsenet.generators.model import Model
from sparsenet.options import DEFAULT_TOL, MaxQueue, Start
from sparsenet.results import Result, Stationary
from sparsenet.theory.product_form import prediction, product_form
from sparsenet.truncation.stage import Job

# A box whose own error is above this cannot confirm anything.
_COARSEST = 0.01


@dataclass(frozen=True)
class Check:
    """`holds` if `distance <= tolerance`. `predicted` says whether a theorem promises that,
    and `reason` names the theorem or the condition that fails."""

    name: str
    holds: bool
    predicted: bool
    reason: str
    distance: float | None
    tolerance: float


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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the checks as .json, or the distribution as .npz or .csv. Collective."""
        if Path(path).suffix.lower() == ".json":
            return output.save_json(self, path, self.solution.state_set.comm)
        self.solution.save(path)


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
    the flow through each queue and each state of the environment.
    """
    with steady.working_on(model, threads):
        job, tol = steady.prepare(model, start, max_states, method, engine), options.tolerance(tol)
        solution = steady.solve(job, tol, options.caps(model, max_queue, job.start))
        if solution.accuracy.truncation is None:
            raise UnstableError("the model has no stationary distribution to validate")
        # The accuracy is an estimate, trusted to a factor of three.
        tolerance = max(tol, 3 * solution.accuracy.total)
        check = _product_form if isinstance(model.spec, Jackson) else _flow_balance
        checks = (check(job, solution, tolerance),)
        holds = all(check.holds for check in checks)
        if holds and tolerance > max(_COARSEST, 3 * tol):
            raise NoAnswerError(
                f"the box is about {solution.accuracy.truncation:.0e} from the model, too far to "
                "confirm anything; raise --max-queue or leave it out"
            )
        return Validation(holds, checks, (), solution)


def _product_form(job: Job, solution: Stationary, tolerance: float) -> Check:
    predicted, reason = prediction(job.model, job.structure)
    states = solution.state_set
    form = product_form(job.model, job.start, job.structure, states.extent)
    if form is None:
        reason += "; the form cannot even be normalised"
        return Check("product-form", False, predicted, reason, None, tolerance)
    # Both sum to 1, so the total variation is the excess of ours, which is 0 off our states.
    excess = sum(
        float(np.maximum(solution.probability[part] - form.at(lengths, environment), 0).sum())
        for part, lengths, environment in states.chunks()
    )
    distance = job.comm.sum(float(excess))
    return Check("product-form", distance <= tolerance, predicted, reason, distance, tolerance)


def _flow_balance(job: Job, solution: Stationary, tolerance: float) -> Check:
    """The mean drift of every queue and of every indicator of the environment is 0.

    Drifts come from the events, with no truncation. Each mean is divided by twice its drift's
    greatest size, which makes it the least total variation that could explain it.
    """
    model = job.model
    parts = [
        (p, k) for p, part in enumerate(model.environment.parts) for k in range(len(part.states))
    ]

    def drifts(lengths: Ints, environment: Ints) -> Iterator[Floats]:
        queues = len(model.queues)
        drift = np.zeros((queues + len(parts), len(environment)))
        for event in model.events:
            rate = summary.event_rate(model, event, lengths, environment)
            for j, step in event.shift.items():
                drift[j] += step * rate
            if event.move:
                drift[:queues] += (event.matrix(queues) - np.eye(queues)) @ lengths.T * rate
            for p, target in event.switch.items():
                first = queues + parts.index((p, 0))
                drift[first + target] += rate
                drift[first + model.environment.digit(environment, p), np.arange(len(rate))] -= rate
        return iter(drift)

    count = len(model.queues) + len(parts)
    mean, size = summary.expectations(solution.state_set, solution.probability, count, drifts)
    distance = float((np.abs(mean) / np.maximum(2 * size, 1e-300)).max())
    reason = "in the steady state, what enters a queue or an environment state also leaves it"
    return Check("flow-balance", distance <= tolerance, True, reason, distance, tolerance)
