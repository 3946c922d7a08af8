"""One solved truncation, and the settings and clocks that all the stages of a solve share."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Ints, Mask
from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.memory import available_bytes
from sparsenet.core.options import option
from sparsenet.core.stencils.lines import thresholds
from sparsenet.core.stencils.rows import Unstored
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.assemble import INWARD, TruncatedChain, assemble
from sparsenet.generators.states.conservation import conserved_limits
from sparsenet.generators.states.lattice import Lattice, Listing, StateSet
from sparsenet.generators.states.levels import Levels, levels_of
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.generators.states.observables import Reported, Sums
from sparsenet.generators.states.projections import Projection, projections_of
from sparsenet.generators.states.stencil import assemble_stencil
from sparsenet.generators.states.structure import Structure
from sparsenet.solvers.balance import Balance, Checkpointer
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.solvers.stationary.methods import Solution
from sparsenet.theory.tail_estimate import TailEstimate, tail_estimate

if TYPE_CHECKING:
    from sparsenet.io.checkpoint import Checkpoint

# Peak memory of a solve, with the previous stage still held.
_BYTES_PER_STATE, _BYTES_PER_TRANSITION = 170, 26
_STENCIL_BYTES = (72, 9)
_NARROW = 32  # a queue with no more lengths than this is never cut
_WHOLE_RANGE = 2**24  # a PRISM variable with more values is cut as a queue is
_BARRIER = 3.0  # the logarithm of the ratio of rates that can hide a well


@dataclass(frozen=True, eq=False)
class Stage:
    model: Model
    chain: TruncatedChain
    solution: Solution
    classes: Classified
    sharp: Mask | None = None  # the statistics whose error is relative, by a weighted solve

    @property
    def states(self) -> StateSet:
        return self.chain.states

    @property
    def balance(self) -> Balance:
        return self.classes.balance

    @property
    def probability(self) -> Floats:
        return self.solution.probability

    @cached_property
    def laws(self) -> list[Projection] | None:
        """Collective on first use."""
        return projections_of(self.states, self.probability)

    @cached_property
    def levels(self) -> list[Levels]:
        """Collective on first use."""
        return levels_of(self.model, self.states, self.probability, self.laws)

    @cached_property
    def environment_law(self) -> Floats:
        """Collective on first use."""
        if self.laws:
            return self.laws[0].mass.sum(axis=0)
        return self.states.environment_law(self.probability)

    @cached_property
    def reported(self) -> Reported:
        return Reported(self.model)

    @cached_property
    def sums(self) -> Sums:
        """Of the model's `statistics`. Collective on first use."""
        return self.reported.sums(self.states, self.probability, self.laws)

    def weighted(self, weights: Floats) -> Stage:
        """With these in place of its probabilities, for their sums."""
        return replace(self, solution=replace(self.solution, probability=weights))

    def is_exact(self, tol: float) -> bool:
        """Whether every entry has its digits, and the whole is within `tol`."""
        return self.solution.is_entrywise and self.solution.error <= tol

    def errors(self, size: Floats, span: Floats) -> Floats:
        """The solver's error in statistics with these mean magnitudes and ranges."""
        is_relative = self.solution.is_entrywise or (self.sharp is not None and self.sharp)
        return self.solution.error * np.fmin(span, np.where(is_relative, 4 * size, np.inf))

    def bulk(self) -> Floats:
        """Two corners of the box that leaves out a fiftieth of each queue at each end."""
        ends = [np.searchsorted(np.cumsum(level.marginal), [0.02, 0.98]) for level in self.levels]
        return np.array(ends, float).T

    @cached_property
    def mode(self) -> State:
        """The likeliest state. Collective on first use."""
        return self.states.likeliest(self.probability)

    def distance(self, other: Stage) -> float:
        """The total variation between two stages. Collective."""
        return self.states.distance(self.probability, other.states, other.probability)


@dataclass
class WarmStart:
    """What one solve leaves for the next, of a model that differs only in its rates."""

    stage: Stage | None = None
    structure: Structure | None = None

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
    """`most` is the greatest number of states, and `limit` says in words where it comes from.

    If it `is_mixed`, each of the model's initial states is as likely a start. If it `is_whole`,
    all the states are kept.
    """

    model: Model
    start: State
    structure: Structure
    comm: Comm
    method: str
    most: int
    limit: str
    is_limit_chosen: bool = False
    is_mixed: bool = False
    is_whole: bool = False
    most_stored: float = math.inf  # if `most` counts on a stencil
    warm_start: WarmStart | None = None
    checkpoint: Checkpoint | None = None
    growth: dict[str, Any] = field(default_factory=dict)  # what a checkpoint needs of its state
    rounds: list[tuple[int, float]] = field(default_factory=list)  # each set's size and error
    seconds: dict[str, float] = field(default_factory=lambda: {"build": 0.0, "solve": 0.0})

    def for_box(self, fixed: Mapping[int, int]) -> Job:
        """With the limit of a stencil, if one may serve and no set has to be grown. Collective."""
        if self.is_limit_chosen or not self.is_lean_box(fixed):
            return self
        most = int(available_bytes(self.comm) * self.comm.size / self.stencil_bytes)
        limit = f"the {most:,} states that fit in memory"
        return replace(self, most=most, limit=limit, most_stored=self.most)

    def is_lean_box(self, fixed: Mapping[int, int]) -> bool:
        model, limited = self.model, {*fixed, *np.flatnonzero(self.ceiling < UNLIMITED).tolist()}
        is_plain = model.has_plain_steps and not model.has_formulas and not self.conserved
        is_allowed = thresholds(self.method)[0] < math.inf
        return bool(fixed) and len(limited) == len(model.queues) > 1 and is_plain and is_allowed

    @property
    def stencil_bytes(self) -> float:
        """For each state. The acceptance test's first sets take most of those for transitions."""
        return _STENCIL_BYTES[0] + _STENCIL_BYTES[1] * transitions_per_state(self.model)

    @cached_property
    def tail_estimate(self) -> TailEstimate | None:
        with self.timing("build"):
            return tail_estimate(self.model, self.start)

    @cached_property
    def conserved(self) -> dict[int, int]:
        """The limits of queues that need no capacity to have one."""
        if self.is_whole or self.is_mixed:
            return {}
        return conserved_limits(self.model, self.start)

    def first(self, states: StateSet) -> Floats:
        """The distribution at time 0. Collective."""
        if not (self.is_mixed and self.model.initial):
            numbers = np.arange(len(states.keys)) + states.offsets[self.comm.rank]
            return 1.0 * (numbers == states.number_of(self.start))
        is_initial = states.values(self.model.initial[0])
        return is_initial / self.comm.sum(float(is_initial.sum()))

    @property
    def corner(self) -> Ints:
        """Of a box that holds every start."""
        return np.array(
            self.model.initial[1] if self.is_mixed and self.model.initial else self.start.lengths
        )

    @property
    def is_conserved(self) -> Mask:
        return np.isin(np.arange(len(self.model.queues)), list(self.conserved))

    @cached_property
    def ceiling(self) -> Ints:
        """The greatest length that each queue can have, or UNLIMITED."""
        frozen = {j: n for j, n in enumerate(self.start.lengths) if self.structure.frozen[j]}
        limits = (self.model.capacities, self.conserved, frozen)
        return np.array(
            [min(c.get(j, UNLIMITED) for c in limits) for j in range(len(self.model.queues))]
        )

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """Of each queue, and then of the environment."""
        tops = np.where(self.ceiling == UNLIMITED, np.inf, self.ceiling).tolist()
        return [(0.0, top) for top in (*tops, self.model.environment.size - 1.0)]

    @property
    def is_narrow(self) -> Mask:
        """A value of such a queue may be a phase that is rare and yet lasts long. A line whose
        order is kept has too many states to go uncut."""
        waiting = [j for line in self.model.lines for j in line.waiting]
        is_cut = self.is_conserved | np.isin(np.arange(len(self.ceiling)), waiting)
        is_phase = ~self.model.grouping.any(axis=0) | self.is_whole  # it counts nobody
        return is_phase | (self.ceiling < _NARROW) & (~is_cut | (self.ceiling <= 1))

    @cached_property
    def irregular_lengths(self) -> Ints:
        """For each queue, the length up to which its service slows down so much as it fills that a
        second mode can lie there."""
        lengths = np.zeros(len(self.model.queues), np.int64)
        for load in {event.load for event in self.model.events if event.load}:
            table = np.array(load.table[1:]) + 1e-300
            if np.log(np.maximum.accumulate(table) / table).sum() > _BARRIER:
                lengths[load.queue] = max(lengths[load.queue], len(load.table))
        return np.minimum(lengths, self.ceiling)

    @contextmanager
    def timing(self, clock: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[clock] += time.perf_counter() - started

    def assemble(
        self, states: StateSet, anchor: State | None = None, rule: int = INWARD
    ) -> TruncatedChain:
        progress.report(f"building {states.size:,} states")
        with self.timing("build"):
            return assemble(self.model, states, anchor, rule=rule)

    def equations(
        self, states: StateSet, anchor: State | None, rule: int
    ) -> tuple[TruncatedChain, Classified]:
        """A chain for a stationary solve: a stencil if one serves, and else a stored matrix."""
        least_states, least_width = thresholds(self.method)
        chain = None
        if (
            states.size >= least_states and self.model.has_plain_steps
        ):  # long jumps defeat its cells
            progress.report(f"building {states.size:,} states")
            with self.timing("build"):
                chain = assemble_stencil(self.model, states, anchor, rule, least_width)
        if not chain and states.size > self.most_stored:
            raise TooManyStatesError(
                f"{states.size:,} states fit in memory only as a stencil, which does not serve "
                f"them; {self.most_stored:,} would. Use a smaller {option('max_queue')}"
            )
        chain = chain or self.assemble(states, anchor, rule)
        return chain, self.classify(chain)

    def classify(self, chain: TruncatedChain) -> Classified:
        with self.timing("solve"):
            if isinstance(chain.matrix, Unstored):
                return Classified.of_stencil(chain.matrix)
            classes = Classified.of(chain.rates, keep=False)
        chain.keep_only(classes.balance.inflow)
        return classes

    def solve(
        self,
        chain: TruncatedChain,
        classes: Classified,
        tol: float,
        guess: Floats | None,
        **options: Any,
    ) -> Stage:
        """The `options` are those of `methods.solve`."""
        # The start is used only by boxes, which always hold it.
        start = self.first(chain.states) if self.is_mixed else chain.states.number_of(self.start)
        states, checkpointer = chain.states, self.checkpointer(chain.states)
        if self.saved and self.saved[0].size == states.size:
            carried, lost = states.carry(*self.saved)
            guess = guess if lost else carried
        with self.timing("solve"), states.set_aside():
            solution = long_run(classes, tol, self.method, start, guess, checkpointer, **options)
        if checkpointer and self.comm.max(int(checkpointer.is_due())):
            checkpointer.save(solution.probability)
        return Stage(self.model, chain, solution, classes)

    def checkpointer(self, states: StateSet) -> Checkpointer | None:
        if (checkpoint := self.checkpoint) is None:
            return None
        if self.saved and 2 * states.size < self.saved[0].size:  # one that only leads up to it
            return None
        facts = {"caps": states.lattice.caps, **self.growth}
        keys = {"keys": states.keys}
        if isinstance(states.lattice, Listing):
            words = states.lattice.table.words[states.keys].T
            keys, facts["words"] = (
                {f"word{w}": row.copy() for w, row in enumerate(words)},
                len(words),
            )
        return Checkpointer(
            checkpoint.is_due, lambda x: checkpoint.save(facts, **keys, probability=x)
        )

    @cached_property
    def saved(self) -> tuple[StateSet, Floats] | None:
        """The states and the iterate of the checkpoint. Collective on first use."""
        if not (self.checkpoint and self.checkpoint.size):
            return None
        read, size, facts = self.checkpoint.read, self.checkpoint.size, self.checkpoint.facts
        caps, share = tuple(facts["caps"]), self.comm.share(size)
        if "words" in facts:
            words = np.column_stack([read(f"word{w}", 0, size) for w in range(facts["words"])])
            states = StateSet(self.comm, Listing.of(caps, words), np.arange(*share))
        else:
            states = StateSet(
                self.comm, Lattice(caps, self.model.environment.size), read("keys", *share)
            )
        return states, read("probability", *share)


def is_whole(model: Model) -> bool:
    """A finite PRISM model's variables are seldom counts, whose far ends would be rare."""
    tops = [model.capacities.get(j, UNLIMITED) for j in range(len(model.queues))]
    return model.kind == "prism" and max(tops) < _WHOLE_RANGE


def transitions_per_state(model: Model) -> float:
    """At most, if the environment's states are equally many. For commands it is a guess, and the
    assembler counts them before it takes much memory."""
    if model.kind == "prism":
        return min(len(model.events), len(model.queues) + 2.0)
    sizes = [len(part.states) for part in model.environment.parts]
    shares = ([len(states) / sizes[p] for p, states in e.when.items()] for e in model.events)
    return float(sum(map(np.prod, shares)))


def bytes_per_state(transitions: float) -> float:
    return _BYTES_PER_STATE + _BYTES_PER_TRANSITION * transitions


def states_that_fit(model: Model, comm: Comm) -> int:
    """How many states of this model the free memory can solve. Collective."""
    per_state = bytes_per_state(transitions_per_state(model))
    return int(0.85 * available_bytes(comm) * comm.size / per_state)
