"""Arrival rates that an outside chain modulates (Fiems, Mandjes and Patch, Sections 3.1, 3.2)."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from pydantic import Field

from sparsenet.core.errors import InputError
from sparsenet.core.names import position
from sparsenet.generators.environment import Environment, Part
from sparsenet.generators.event import Event
from sparsenet.generators.kinds.fields import Rate, Table
from sparsenet.generators.kinds.infinite_servers.components import When

_PART = "environment"  # the name of the outside chain among the parts of the environment


class Level(Table):
    """One state of the outside chain. `arrival` replaces the rates that it names."""

    arrival: dict[str, Rate] = Field(default_factory=dict)
    switch: dict[str, Rate] = Field(default_factory=dict)


class Demand:
    """The outside chain that modulates arrivals, as a last part of the environment.

    With no `levels` there is no such part. `usual` has each station's or link's own arrival rate,
    `what` is "station" or "link" for messages, and `rest` is the environment of the failing parts.
    """

    def __init__(
        self, levels: Mapping[str, Level], usual: Mapping[str, float], what: str, rest: Environment
    ) -> None:
        if levels and _PART in usual:
            raise InputError(f"{what}s.{_PART}: [environment] has that name; rename the {what}")
        for state, level in levels.items():
            for name in level.arrival:
                position(what, name, list(usual), f"environment.{state}.arrival")
        self.levels = levels
        self.usual = usual
        self.index = len(rest.parts)
        self.environment = (
            Environment((*rest.parts, Part(_PART, tuple(levels)))) if levels else rest
        )

    def arrivals(self, name: str, event: Event) -> Iterator[Event]:
        """The event with its rate multiplied by the arrival rate at `name`, level by level."""
        rates = [level.arrival.get(name, self.usual[name]) for level in self.levels.values()]
        if len(set(rates)) < 2:
            yield replace(event, rate=event.rate * (rates[0] if rates else self.usual[name]))
            return
        for k, rate in enumerate(rates):
            yield replace(event, rate=event.rate * rate, when={**event.when, **self._at(k)})

    def switches(self) -> Iterator[Event]:
        """The outside chain's own transitions."""
        states = list(self.levels)
        for k, (state, level) in enumerate(self.levels.items()):
            for target, rate in level.switch.items():
                to = position("environment state", target, states, f"environment.{state}.switch")
                yield Event(rate, when=self._at(k), switch={self.index: to})

    def _at(self, level: int) -> When:
        return {self.index: frozenset([level])}
