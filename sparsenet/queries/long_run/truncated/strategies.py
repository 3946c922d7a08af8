"""The two shapes of sets for a long-run law: polytopes that follow the mass, and boxes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.model import State
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.long_run.truncated import refusals
from sparsenet.queries.long_run.truncated.closed_classes import heaviest
from sparsenet.queries.long_run.truncated.stage_errors import StageErrors
from sparsenet.solvers.graph.classes import TRANSIENT, reach
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.truncation import constants as const
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.region import Region, box_states
from sparsenet.truncation.space import StateSpace


class StartMattersError(Exception):
    """A model that seemed to forget its start has states that it leaves for good."""


class Strategy(ABC):
    """The shape of the sets of states. Every method is collective.

    anchor: the state towards which the exits are redirected; None drops customers past a cap.
    kept:   two corners of a box that every set must hold, or None. With one, the faces are parallel
            to the axes, since a slanted face could drain a second mode of its mass.
    """

    may_prune: bool

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.anchor: State | None = space.start
        self.kept: Floats | None = None

    @abstractmethod
    def first_states(self, known: tuple[StateSet, Floats] | None) -> StateSet:
        """`known` has the states and the law of a checkpoint, or of a similar model."""

    @abstractmethod
    def states_to_solve(self, chain: TruncatedChain, classes: Classified) -> Mask | None:
        """The part of a reducible chain that has the model's law, or None for all of it."""

    @abstractmethod
    def shortfall(self, errors: StageErrors) -> Shortfall:
        """What the next set must be like."""

    def keep(self, corner: Floats) -> None:
        """From now on, every set holds the box from the empty state to this corner."""
        high = corner if self.kept is None else np.maximum(corner, self.kept[1])
        high = np.minimum(high, self.space.capped.ceiling)
        self.kept = np.array([np.zeros_like(high), high], float)

    def _all_states(self) -> StateSet | None:
        """All the states of a finite model, if they are few enough or none may be left out."""
        space = self.space
        ceiling = space.capped.ceiling
        has_cut_line = not space.caps and any(line.may_overflow for line in space.model.lines)
        if has_cut_line or (ceiling == UNLIMITED).any():
            return None
        if space.caps or space.is_narrow.all():
            with refusals.of_box(space):
                return box_states(space, ceiling)
        with suppress(TooManyStatesError):
            return box_states(space.limited_to(const.MOST_WHOLE), ceiling)
        return None

    def _states_around(self, seed: State, spread: Floats | float = 0.0) -> StateSet:
        """A small set near the seed; or a box that reaches a little past what is kept."""
        space = self.space
        refusals.check_length(space, int(np.max(seed.lengths + np.asarray(spread))))
        region = Region.around(space.capped, seed, spread)
        if self.kept is not None:
            past = const.BOX_MARGIN * self.kept[1] + const.START_MARGIN * (self.kept[1] > 0)
            caps = np.minimum(np.maximum(region.caps, past), space.capped.ceiling)
            region = Region.box(caps.astype(np.int64), seed, drops=bool(space.caps))
        with refusals.of_box(space):
            return region.states(space)


class Polytopes(Strategy):
    """For a model with one closed class: sets around the likeliest state, wherever the start is."""

    may_prune = True

    def __init__(self, space: StateSpace) -> None:
        super().__init__(space)
        if space.irregular_lengths.any():
            self.keep(np.maximum(space.irregular_lengths, space.corner))

    def first_states(self, known: tuple[StateSet, Floats] | None) -> StateSet:
        """Around the exact mean, if the model has moment equations; else around the start."""
        if states := self._all_states():
            return states
        if known:
            states, probability = known
            self.anchor = states.likeliest(probability)
            return states
        moments = self.space.tail_estimate
        if moments and moments.centre and self.kept is None:
            self.anchor = moments.centre
            return self._states_around(moments.centre, np.sqrt(moments.variances))
        return self._states_around(self.space.start)

    def states_to_solve(self, chain: TruncatedChain, classes: Classified) -> Mask | None:
        """The largest closed class that the anchor leads to. The faces have made any others.

        With formulas for rates that is not known, so the model's own classes must decide.
        """
        assert self.anchor
        if self.space.model.has_formulas:
            if chain.is_closed and chain.states.number_of(self.space.start) >= 0:
                return None
            raise StartMattersError
        is_reached = reach(chain.rates, chain.states.number_of(self.anchor))
        labels = classes.label[is_reached & (classes.label != TRANSIENT)]
        return classes.label == heaviest(self.space.comm, labels)[0]

    def shortfall(self, errors: StageErrors) -> Shortfall:
        self.anchor = errors.stage.mode
        is_box = self.kept is not None
        return Shortfall(errors.costs(), errors.excess, self.anchor, self.kept, is_box)


class Boxes(Strategy):
    """For a law that depends on the start, or on the user's caps: boxes that hold both."""

    may_prune = False

    def __init__(self, space: StateSpace) -> None:
        super().__init__(space)
        caps = [space.caps.get(j, 0) for j in range(len(space.ceiling))]
        self.keep(np.maximum(np.maximum(space.irregular_lengths, space.corner), caps))
        if space.caps:
            self.anchor = None

    def first_states(self, known: tuple[StateSet, Floats] | None) -> StateSet:
        return self._all_states() or self._states_around(self.space.start)

    def states_to_solve(self, chain: TruncatedChain, classes: Classified) -> None:
        """All: the law is a mixture of the classes, by the chances of ending in each."""

    def shortfall(self, errors: StageErrors) -> Shortfall:
        space = self.space
        stage = errors.stage
        if errors.truncation > const.HOLDS_BULK and stage.classes.count() > 1:
            # Classes may meet so far out that the costs underflow, and move no face.
            is_cut = stage.chain.farthest > stage.states.extent
            self.keep(const.CLASS_STRETCH * stage.states.extent * is_cut)
        return Shortfall(
            errors.costs(), errors.excess, space.start, self.kept, True, drops=bool(space.caps)
        )


def strategy_for(space: StateSpace) -> Strategy:
    """Boxes if the user set caps, if all states are kept, or if the start is never forgotten."""
    if space.caps or space.is_whole or space.is_mixed or not space.structure.forgets_start:
        return Boxes(space)
    return Polytopes(space)
