"""One solved truncation, and the settings and clocks that all the stages of a solve share."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sparsenet.core import progress
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.memory import available_bytes
from sparsenet.generators.assemble import Chain, assemble
from sparsenet.generators.conservation import conserved_limits
from sparsenet.generators.lattice import StateSet
from sparsenet.generators.levels import Levels, levels_of
from sparsenet.generators.model import Model, State
from sparsenet.generators.structure import Structure
from sparsenet.solvers.long_run import Classified, long_run
from sparsenet.solvers.methods import Solution
from sparsenet.theory.outlook import Outlook, outlook
from sparsenet.truncation.leak import leak_by_cause

# Peak memory of a solve, with the previous stage still held.
_BYTES_PER_STATE, _BYTES_PER_TRANSITION = 320, 80


@dataclass(frozen=True, eq=False)
class Stage:
    model: Model
    chain: Chain
    solution: Solution

    @property
    def states(self) -> StateSet:
        return self.chain.states

    @property
    def probability(self) -> Floats:
        return self.solution.probability

    @cached_property
    def levels(self) -> list[Levels]:
        """Collective on first use, as are `leaks` and `leak`."""
        return levels_of(self.model, self.states, self.probability)

    @cached_property
    def leaks(self) -> Floats:
        """The uncalibrated truncation error due to each queue, then to the environment."""
        return leak_by_cause(self.model, self.chain, self.probability, self.levels)

    @property
    def leak(self) -> float:
        return float(self.leaks.sum())

    @cached_property
    def mode(self) -> State:
        """The likeliest state. Collective on first use."""
        states = self.states
        place = states.comm.argmax(self.probability) - states.offsets[states.comm.rank]
        key = states.comm.max(int(states.keys[place]) if 0 <= place < len(states.keys) else -1)
        lengths, environment = states.lattice.decode(np.array([key]))
        return State(tuple(lengths[0].tolist()), int(environment[0]))

    def distance(self, other: Stage) -> float:
        """The total variation between two stages. Collective."""
        return self.states.distance(self.probability, other.states, other.probability)


@dataclass
class Warmth:
    """What one solve leaves for the next, of a model that differs only in its rates."""

    stage: Stage | None = None
    structure: Structure | None = None
    factor: float | None = None

    def stage_for(self, job: Job) -> Stage | None:
        if self.stage is None or self.structure is None:
            return None
        old, new = self.stage.model, job.model
        if (old.queues, old.environment, old.capacities) != (
            new.queues,
            new.environment,
            new.capacities,
        ):
            return None
        is_alike = all(
            np.array_equal(value, vars(job.structure)[key])
            for key, value in vars(self.structure).items()
        )
        return self.stage if is_alike else None


@dataclass(frozen=True, eq=False)
class Job:
    """`most` is the greatest number of states, and `limit` says in words where it comes from."""

    model: Model
    start: State
    structure: Structure
    comm: Comm
    method: str
    most: int
    limit: str
    is_limit_chosen: bool = False
    warmth: Warmth | None = None
    seconds: dict[str, float] = field(default_factory=lambda: {"build": 0.0, "solve": 0.0})

    @cached_property
    def outlook(self) -> Outlook | None:
        with self.timing("build"):
            return outlook(self.model, self.start)

    @cached_property
    def conserved(self) -> dict[int, int]:
        """The limits of variables that need no `max` to have one."""
        return conserved_limits(self.model, self.start) if self.model.has_formulas else {}

    @contextmanager
    def timing(self, clock: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[clock] += time.perf_counter() - started

    def assemble(self, states: StateSet, anchor: State | None = None) -> Chain:
        progress.report(f"building {states.size:,} states")
        with self.timing("build"):
            return assemble(self.model, states, anchor)

    def classify(self, chain: Chain) -> Classified:
        with self.timing("solve"):
            return Classified.of(chain.rates)

    def solve(self, chain: Chain, classes: Classified, tol: float, guess: Floats | None) -> Stage:
        start = chain.states.number_of(self.start)  # used only by boxes, which always hold it
        with self.timing("solve"):
            return Stage(self.model, chain, long_run(classes, tol, self.method, start, guess))


def states_that_fit(model: Model, comm: Comm) -> int:
    """How many states of this model the free memory can solve. Collective."""
    sizes = [len(part.states) for part in model.environment.parts]
    transitions = sum(
        np.prod([len(states) / sizes[part] for part, states in event.when.items()])
        for event in model.events
    )
    per_state = _BYTES_PER_STATE + _BYTES_PER_TRANSITION * transitions
    return int(0.85 * available_bytes(comm) * comm.size / per_state)
