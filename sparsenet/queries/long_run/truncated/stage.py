"""One solved truncation, and the settings and clocks that all the stages of a solve share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.options import option
from sparsenet.core.sparse.stencils.lines import thresholds
from sparsenet.core.sparse.stencils.rows import Unstored
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import Lattice, Listing, StateSet
from sparsenet.generators.states.stencil import assemble_stencil
from sparsenet.generators.states.structure import Structure
from sparsenet.generators.statistics.levels import Levels, levels_of
from sparsenet.generators.statistics.observables import Reported, Sums
from sparsenet.generators.statistics.projections import Projection, projections_of
from sparsenet.solvers.balance import Balance, Checkpointer
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.solvers.stationary.methods import Solution
from sparsenet.truncation.space import StateSpace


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

    def stage_for(self, space: StateSpace) -> Stage | None:
        if self.stage is None or self.structure is None:
            return None
        old = self.stage.model
        new = space.model
        if (old.queues, old.environment, old.capacities) != (
            new.queues,
            new.environment,
            new.capacities,
        ):
            return None
        is_alike = all(
            np.array_equal(value, vars(space.structure)[key])
            for key, value in vars(self.structure).items()
        )
        return self.stage if is_alike else None


class StageSolver:
    """Builds and solves the truncations of one model, and keeps its checkpoint. Collective."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.facts: dict[str, Any] = {}  # what a checkpoint needs to go on growing the states

    def equations(
        self, states: StateSet, anchor: State | None, rule: int
    ) -> tuple[TruncatedChain, Classified]:
        """A chain for a stationary solve: a stencil if one serves, and else a stored matrix."""
        least_states, least_width = thresholds(self.space.run.method)
        chain = None
        if (
            states.size >= least_states and self.space.model.has_plain_steps
        ):  # long jumps defeat its cells
            progress.report(f"building {states.size:,} states")
            with self.space.run.clocks.timing("build"):
                chain = assemble_stencil(self.space.model, states, anchor, rule, least_width)
        if not chain and states.size > self.space.run.most_stored:
            raise TooManyStatesError(
                f"{states.size:,} states fit in memory only as a stencil, which does not serve "
                f"them; {self.space.run.most_stored:,} would. Use a smaller {option('max_queue')}"
            )
        chain = chain or self.space.assemble(states, anchor, rule)
        return chain, self.classify(chain)

    def classify(self, chain: TruncatedChain) -> Classified:
        with self.space.run.clocks.timing("solve"):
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
        start = (
            self.space.start_on(chain.states)
            if self.space.is_mixed
            else chain.states.number_of(self.space.start)
        )
        states = chain.states
        checkpointer = self.checkpointer(chain.states)
        if self.saved and self.saved[0].size == states.size:
            carried, lost = states.carry(*self.saved)
            guess = guess if lost else carried
        with self.space.run.clocks.timing("solve"), states.set_aside():
            solution = long_run(
                classes, tol, self.space.run.method, start, guess, checkpointer, **options
            )
        if checkpointer and self.space.comm.max(int(checkpointer.is_due())):
            checkpointer.save(solution.probability)
        return Stage(self.space.model, chain, solution, classes)

    def checkpointer(self, states: StateSet) -> Checkpointer | None:
        if (checkpoint := self.space.run.checkpoint) is None:
            return None
        if self.saved and 2 * states.size < self.saved[0].size:  # one that only leads up to it
            return None
        facts = {"caps": states.lattice.caps, **self.facts}
        keys = {"keys": states.keys}
        if isinstance(states.lattice, Listing):
            words = states.lattice.table.words[states.keys].T
            keys = {f"word{w}": row.copy() for w, row in enumerate(words)}
            facts["words"] = len(words)
        return Checkpointer(
            checkpoint.is_due, lambda x: checkpoint.save(facts, **keys, probability=x)
        )

    @cached_property
    def saved(self) -> tuple[StateSet, Floats] | None:
        """The states and the iterate of the checkpoint. Collective on first use."""
        if not (self.space.run.checkpoint and self.space.run.checkpoint.size):
            return None
        read = self.space.run.checkpoint.read
        size = self.space.run.checkpoint.size
        facts = self.space.run.checkpoint.facts
        caps = tuple(facts["caps"])
        share = self.space.comm.share(size)
        if "words" in facts:
            words = np.column_stack([read(f"word{w}", 0, size) for w in range(facts["words"])])
            states = StateSet(self.space.comm, Listing.of(caps, words), np.arange(*share))
        else:
            states = StateSet(
                self.space.comm,
                Lattice(caps, self.space.model.environment.size),
                read("keys", *share),
            )
        return states, read("probability", *share)
