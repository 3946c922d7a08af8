"""Recognising growth that will not settle, long before the memory is gone."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from sparsenet.core.errors import NoAnswerError, TooManyStatesError, UnstableError
from sparsenet.core.options import option
from sparsenet.generators.model import Model
from sparsenet.truncation import probes
from sparsenet.truncation.stage import Job, Stage

# A power-law tail is followed this far, unless the user sets a limit.
POWER_LAW_STATES = 200_000
_ROUNDS = 3  # of the same symptom, before it is believed


@dataclass(frozen=True)
class _Round:
    states: int
    error: float
    escaping: frozenset[int]


@dataclass
class DivergenceMonitor:
    """Follows the rounds of one growth. Raises when their trend shows that it is hopeless."""

    job: Job
    tol: float
    rounds: list[_Round] = field(default_factory=list)
    worst: str = ""

    def add(self, stage: Stage, error: float, ignoring: Iterable[int] = ()) -> None:
        """Note a round that missed the tolerance, ignoring queues capped on purpose. Collective."""
        self.rounds.append(_Round(stage.states.size, error, _escaping(stage) - set(ignoring)))
        self.job.rounds.append((stage.states.size, error))
        j = int(np.argmax(stage.boundary_errors[:-1]))
        self.worst = f"queue {stage.model.queues[j]!r}, at {len(stage.levels[j].marginal) - 1:,}"
        recent = self.rounds[-_ROUNDS:]
        escaping = frozenset.intersection(*(r.escaping for r in recent))
        if escaping and len(recent) == _ROUNDS:
            j = min(escaping)
            raise UnstableError(
                f"queue {stage.model.queues[j]!r} is overloaded: its mass stays at the edge of "
                f"every truncation, now {len(stage.levels[j].marginal) - 1:,} customers, so there "
                "is no stationary distribution. Lower its load or give it a capacity; "
                f"{option('max_queue')} solves a finite box all the same"
            )
        if self._follows_power_law() and stage.states.size > self._power_law_limit():
            raise self.failure()

    def failure(self) -> NoAnswerError:
        """The error to raise when the next set would be too large."""
        if not self.rounds:
            return TooManyStatesError(f"even the first truncation is over {self.job.limit}")
        last = self.rounds[-1]
        reached = (
            f"{last.states:,} states leave an error near {min(last.error, 1):.0e}, "
            f"most of it from {self.worst} customers"
        )
        if self._follows_power_law():
            return TooManyStatesError(
                f"the truncation does not settle: {reached}. Jumps multiply the customers, which "
                "gives a power-law tail, or no stationary distribution at all. Use a larger "
                f"{option('tol')}, {option('max_states')} to go on, {option('max_queue')} for a "
                "finite box, or moments for exact ones"
            )
        doubt = "The model may be unstable. " if last.error > 0.1 else ""
        return TooManyStatesError(
            f"the tolerance {self.tol:.1e} needs more than {self.job.limit}: {reached}. {doubt}"
            f"Use a larger {option('tol')}, {option('max_queue')} for a finite box, or more "
            f"memory and {option('max_states')}"
        )

    def _power_law_limit(self) -> float:
        return math.inf if self.job.is_limit_chosen else POWER_LAW_STATES

    def _follows_power_law(self) -> bool:
        """Whether customers multiply, and the error falls only as a low power of the size."""
        if len(self.rounds) < _ROUNDS or not self.job.model.multiplies:
            return False
        first, last = self.rounds[-_ROUNDS], self.rounds[-1]
        return last.error * (last.states / first.states) ** 3 > first.error


def _escaping(stage: Stage) -> frozenset[int]:
    """The queues that work at their greatest rate all the time and still fill the truncation."""
    escaping = set()
    for j, level in enumerate(stage.levels):
        if stage.model.has_formulas:
            escaping |= {j} if stage.boundary_error >= 0.1 and _runs_off(stage, j) else set()
            continue
        saturated = _saturation(stage.model, j)
        if saturated is None or len(level.marginal) <= 2 * saturated or stage.boundary_error < 0.1:
            continue
        if level.marginal[:saturated].sum() < min(1e-6, 1e-3 / len(level.marginal)):
            escaping.add(j)
    return frozenset(escaping)


def _runs_off(stage: Stage, j: int) -> bool:
    """Whether a variable fills the truncation, or a very long one, and nothing brings it back."""
    marginal = stage.levels[j].marginal
    if len(marginal) < 32 or (
        marginal[: len(marginal) // 4].sum() > 1e-6 and len(marginal) < 10**5
    ):
        return False
    return probes.runs_off(stage.model, probes.sample(stage.states, stage.probability)[0], j)


def _saturation(model: Model, queue: int) -> int | None:
    """The length from which no rate depends on the queue, if there is one and no capacity."""
    loads = [e.load for e in model.events if e.load and e.load.queue == queue]
    is_moved = any(queue in event.move for event in model.events)
    if is_moved or queue in model.capacities or any(load.slope for load in loads):
        return None
    return max((len(load.table) for load in loads), default=1)
