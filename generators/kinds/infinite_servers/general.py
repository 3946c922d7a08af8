"""Modulated infinite-server networks with batches and multiplicative jumps.

Fiems, Mandjes and Patch, Section 2; Model I of Blom, De Turck and Mandjes; and the common
inputs of Lebedev, Chechelnitsky and Livinska.

Parameters
----------
queues, environment
    Their names.
arrivals
    Streams, each with a `rate` and the batch that it brings `into` the queues.
flows
    The `rate` at which each customer goes `from` a queue `to` another, or leaves.
switches
    Steps of the environment, which may `move` whole queues.

Examples
--------
>>> arrivals, flows = [{"rate": 3, "into": {"a": 2}}], [{"from": "a", "rate": 1}]
>>> model = sn.infinite_server(queues=["a"], arrivals=arrivals, flows=flows)
>>> round(sn.moments(model).variance("a"), 9)
9.0
"""

from typing import Annotated

from pydantic import Field

from sparsenet.core.names import position
from sparsenet.generators.environment import Environment
from sparsenet.generators.event import Count, Event, Load, transfer
from sparsenet.generators.kinds.fields import Names, Rate, Table, Whole
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.model import Model


class Entry(Table):
    """An event: its `rate`, the environment states `when` it can happen, and its counter."""

    rate: Rate
    when: Names | None = None
    count: str | None = None

    def counts(self, count: Count) -> dict[str, Count]:
        return {} if self.count is None else {self.count: count}


class Arrival(Entry):
    """A Poisson stream that brings a batch `into` the queues."""

    into: dict[str, Whole]


class Flow(Entry):
    """Each customer goes at this rate `from` a queue `to` another, or leaves."""

    source: str = Field(alias="from")
    to: str | None = None


class Switch(Entry):
    """A step of the environment, which may `move` whole queues and bring a batch `into` them."""

    source: Names | None = Field(None, alias="from")
    to: str | None = None
    move: dict[str, dict[str, Whole]] = Field(default_factory=dict)
    into: dict[str, Whole] = Field(default_factory=dict)


class InfiniteServer(Spec):
    """A modulated network of infinite-server queues, given event by event."""

    queues: Annotated[Names, Field(min_length=1)]
    environment: Names = Field(default_factory=list)
    arrivals: list[Arrival] = Field(default_factory=list)
    flows: list[Flow] = Field(default_factory=list)
    switches: list[Switch] = Field(default_factory=list)

    def way_out(self, queue: str) -> str:
        return f"Add an entry to [[flows]] that leads from {queue!r} out of the network"

    def build(self) -> Model:
        events = [
            *(self._arrival(e, f"arrivals[{i}]") for i, e in enumerate(self.arrivals, 1)),
            *(self._flow(e, f"flows[{i}]") for i, e in enumerate(self.flows, 1)),
            *(self._switch(e, f"switches[{i}]") for i, e in enumerate(self.switches, 1)),
        ]
        return Model(
            kind="infinite-server",
            queues=tuple(self.queues),
            environment=Environment.of(*self.environment),
            events=tuple(events),
            counters=tuple(dict.fromkeys(name for event in events for name in event.counts)),
        )

    def _arrival(self, arrival: Arrival, where: str) -> Event:
        return Event(
            arrival.rate,
            shift=self._batch(arrival.into, f"{where}.into"),
            when=self._when(where, when=arrival.when),
            counts=arrival.counts(Count(sum(arrival.into.values()))),
        )

    def _flow(self, flow: Flow, where: str) -> Event:
        source = self._queue(flow.source, f"{where}.from")
        target = None if flow.to is None else self._queue(flow.to, f"{where}.to")
        return Event(
            flow.rate,
            Load(source),
            transfer(source, target),
            when=self._when(where, when=flow.when),
            counts=flow.counts(Count()),
        )

    def _switch(self, switch: Switch, where: str) -> Event:
        move = {
            self._queue(name, f"{where}.move"): self._batch(copies, f"{where}.move.{name}")
            for name, copies in switch.move.items()
        }
        destroyed = Count(0, {source: 1 for source, copies in move.items() if not copies})
        return Event(
            switch.rate,
            shift=self._batch(switch.into, f"{where}.into"),
            move=move,
            when=self._when(where, **{"from": switch.source, "when": switch.when}),
            switch={} if switch.to is None else {0: self._state(switch.to, f"{where}.to")},
            counts=switch.counts(destroyed if move else Count(sum(switch.into.values()))),
        )

    def _when(self, where: str, **lists: list[str] | None) -> dict[int, frozenset[int]]:
        """The environment states that are in every one of the lists given."""
        allowed = [
            frozenset(self._state(name, f"{where}.{key}") for name in names)
            for key, names in lists.items()
            if names is not None
        ]
        return {0: frozenset.intersection(*allowed)} if allowed else {}

    def _batch(self, sizes: dict[str, int], where: str) -> dict[int, int]:
        batch = {self._queue(name, where): size for name, size in sizes.items()}
        return {queue: size for queue, size in batch.items() if size}

    def _queue(self, name: str, where: str) -> int:
        return position("queue", name, self.queues, where)

    def _state(self, name: str, where: str) -> int:
        return position("environment state", name, self.environment, where)
