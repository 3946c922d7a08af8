"""The finite environment of a model: a product of parts, never listed state by state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import TypeVar

import numpy as np

from sparsenet.core.kernels.compiled import Array, Ints, Mask

States = TypeVar("States", int, Ints)  # the number of one state of the environment, or of many


@dataclass(frozen=True)
class Part:
    """One component of the environment, such as a link, and the names of its states."""

    name: str
    states: tuple[str, ...]


@dataclass(frozen=True)
class Environment:
    """A product of parts. Its states are numbered in mixed radix, with the last part fastest.

    State 0 has every part in its first state. With no parts there is one state.
    """

    parts: tuple[Part, ...] = ()

    @classmethod
    def of(cls, *states: str) -> "Environment":
        """An environment given as a plain list of states."""
        return cls((Part("environment", states or ("default",)),))

    @property
    def size(self) -> int:
        return prod(len(part.states) for part in self.parts)

    def stride(self, part: int) -> int:
        """The change in the state's number when one part goes to its next state."""
        return prod(len(later.states) for later in self.parts[part + 1 :])

    def digit(self, states: States, part: int) -> States:
        """The state of one part in each of the numbered states."""
        return states // self.stride(part) % len(self.parts[part].states)

    def allows(self, states: Ints, when: Mapping[int, frozenset[int]]) -> Mask:
        """Which of `states` have each part named in `when` in one of its listed states."""
        allowed = np.ones(len(states), dtype=bool)
        for part, choices in when.items():
            is_listed = np.zeros(len(self.parts[part].states), dtype=bool)
            is_listed[list(choices)] = True
            allowed &= is_listed[self.digit(states, part)]
        return allowed

    def after(self, states: States, switch: Mapping[int, int]) -> States:
        """The states that follow when each part named in `switch` takes its new state."""
        for part, target in switch.items():
            states = states + (target - self.digit(states, part)) * self.stride(part)
        return states

    def label(self, state: int) -> str:
        """The name of a state: `slow` in a plain list, `ab=up,bc=down` in a product."""
        names = [part.states[self.digit(state, p)] for p, part in enumerate(self.parts)]
        if [part.name for part in self.parts] in ([], ["environment"]):
            return names[0] if names else "default"
        return ",".join(f"{part.name}={name}" for part, name in zip(self.parts, names, strict=True))

    def labels(self, states: Ints, spelt: Callable[[str], str] = str) -> Array:
        """The `label` of each of many states, passed through `spelt` once for each distinct one."""
        present, place = np.unique(states, return_inverse=True)
        return np.array([spelt(self.label(k)) for k in present], object)[place]
