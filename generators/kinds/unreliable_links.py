"""Infinite-server queues on a graph whose links fail (Mandjes, Starreveld and Bekker)."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field, StrictBool

from sparsenet.core.errors import InputError
from sparsenet.generators.environment import Environment, Part
from sparsenet.generators.kinds.fields import Probability, Rate, Shares, Table, remainder
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.model import Count, Event, Load, Model, transfer
from sparsenet.generators.names import position

UP, DOWN = frozenset([0]), frozenset([1])


class Node(Table):
    arrival: Rate = 0.0
    service: Rate
    routes: Shares = Field(default_factory=dict)


class Block(Table):
    """Links that fail and are repaired together."""

    links: list[tuple[str, str]]
    directed: StrictBool = False
    failure: Rate
    repair: Rate
    loss: Probability = 1.0


class UnreliableLinks(Spec):
    queues: Annotated[dict[str, Node], Field(min_length=1)]
    blocks: dict[str, Block] = Field(default_factory=dict)

    def build(self) -> Model:
        block_of = self._block_of_link()
        events = [e for name in self.queues for e in self._node_events(name, block_of)]
        for b, block in enumerate(self.blocks.values()):
            events.append(Event(block.failure, when={b: UP}, switch={b: 1}))
            events.append(Event(block.repair, when={b: DOWN}, switch={b: 0}))
        return Model(
            kind="unreliable-links",
            queues=tuple(self.queues),
            environment=Environment(tuple(Part(name, ("up", "down")) for name in self.blocks)),
            events=tuple(events),
            counters=("served", "lost"),
        )

    def _node_events(self, name: str, block_of: dict[tuple[int, int], int]) -> Iterator[Event]:
        node, i = self.queues[name], list(self.queues).index(name)
        yield Event(node.arrival, shift={i: 1})
        leaving = node.service * remainder(node.routes)
        yield Event(leaving, Load(i), {i: -1}, counts={"served": Count()})
        for target, share in node.routes.items():
            j = position("queue", target, list(self.queues), f"queues.{name}.routes")
            rate, b = node.service * share, block_of.get((i, j))
            yield Event(rate, Load(i), transfer(i, j), when={} if b is None else {b: UP})
            if b is not None:
                lost = rate * list(self.blocks.values())[b].loss
                yield Event(lost, Load(i), {i: -1}, when={b: DOWN}, counts={"lost": Count()})

    def _block_of_link(self) -> dict[tuple[int, int], int]:
        """The block of each direction of each link; links in none never fail."""
        block_of: dict[tuple[int, int], int] = {}
        for b, (name, block) in enumerate(self.blocks.items()):
            where = f"blocks.{name}.links"
            for ends in block.links:
                i, j = (position("queue", end, list(self.queues), where) for end in ends)
                for link in [(i, j)] if block.directed else [(i, j), (j, i)]:
                    if block_of.setdefault(link, b) != b:
                        other = list(self.blocks)[block_of[link]]
                        raise InputError(
                            f"{where}: the link {list(ends)} is also in block {other!r}; "
                            "keep it in one, or make both blocks directed"
                        )
        return block_of
