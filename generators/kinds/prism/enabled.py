"""How many commands a state enables. In discrete time PRISM picks one of them uniformly."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.conditions import narrowed
from sparsenet.generators.expressions.formulas import Formula, total
from sparsenet.generators.expressions.ranges import Range
from sparsenet.generators.kinds.prism.modules import Command, Step

# A count with more guards than this is not simplified, so that all such counts share one formula.
_MOST_GUARDS = 32


def ways_of(steps: Iterable[Step]) -> Formula:
    """The number of commands, or synchronised combinations of them, that a state enables."""
    return total(
        logic.product_of(total(command.guard for command in party) for party in step.parties)
        for step in steps
    )


class EnabledCommands:
    """Gives `ways_of` the steps in a part of the box `whole`, without the guards that fail there.

    That leaves 1 for a command that excludes the others, and so its probabilities as written.
    """

    def __init__(self, steps: list[Step], whole: Sequence[Range]) -> None:
        self.steps = steps
        self.whole = whole
        self.commands: list[tuple[int, int, Command]] = []  # each after its step and its party
        boxes = []
        for s, step in enumerate(steps):
            step_box = narrowed(ways_of([step]), whole) if len(step.parties) > 1 else whole
            for p, party in enumerate(step.parties):
                for command in party:
                    box = step_box and narrowed(command.guard, step_box)
                    if box:
                        self.commands.append((s, p, command))
                        boxes.append(box)
        # For each variable, its ends in the box around the states that enable each command.
        self.lows, self.highs = np.reshape(boxes, (-1, len(whole), 2)).T.copy()

    @cached_property
    def everywhere(self) -> Formula:
        return ways_of(self.steps)

    def count(self, box: Sequence[Range], holding: Collection[Command] = ()) -> Formula:
        """The count in those states of the box in which the guards of the `holding` commands do."""
        near = self._near(box)
        if len(near) > _MOST_GUARDS:
            return self.everywhere
        guards: dict[int, dict[int, list[Formula]]] = {}
        for s, p, command in (self.commands[k] for k in near):
            if command in holding or narrowed(command.guard, box):
                guard = 1.0 if command in holding else command.guard
                guards.setdefault(s, {}).setdefault(p, []).append(guard)
        return total(self._ways(s, by_party) for s, by_party in guards.items())

    def _near(self, box: Sequence[Range]) -> Sequence[int]:
        """The positions of the commands whose boxes meet this one."""
        meets = np.ones(len(self.commands), bool)
        for j, (low, high) in enumerate(box):
            if (low, high) != self.whole[j]:
                meets &= (self.lows[j] <= high) & (low <= self.highs[j])
        return np.flatnonzero(meets)[: _MOST_GUARDS + 1].tolist()

    def _ways(self, step: int, guards: Mapping[int, list[Formula]]) -> Formula:
        """The enabled combinations of a step, given the guards that may hold in each party."""
        if len(guards) < len(self.steps[step].parties):
            return 0.0
        return logic.product_of(map(total, guards.values()))
