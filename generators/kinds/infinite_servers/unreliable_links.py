"""Infinite-server queues on a graph whose links fail (Mandjes, Starreveld and Bekker).

Parameters
----------
queues
    For each node: `arrival`, `service` and `routes`.
blocks
    The `links` that fail together, their `failure` and `repair`, and the chance of `loss`.
graph
    In place of those, a tandem, a ring or a complete graph.

Examples
--------
>>> queues = {"a": {"arrival": 4, "service": 1, "routes": {"b": 1}}, "b": {"service": 1}}
>>> blocks = {"ab": {"links": [["a", "b"]], "failure": 1, "repair": 3}}
>>> round(sn.moments(sn.unreliable_links(queues=queues, blocks=blocks)).rates["lost"], 9)
1.0
"""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from sparsenet.core.errors import InputError
from sparsenet.generators.event import LOST, SERVED, Event
from sparsenet.generators.kinds.fields import (
    AnyCase,
    OneOrMany,
    Probability,
    Rate,
    Table,
    remainder,
    whole_number,
)
from sparsenet.generators.kinds.infinite_servers.components import (
    MAX_EVENTS,
    Component,
    Failing,
    Node,
    Nodes,
    components,
)
from sparsenet.generators.kinds.phase_type import Time
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.model import Model

# For each direction of each link that can fail: its block, and its loss probability.
_Links = dict[tuple[str, str], tuple[Component, float]]


class Link(Table):
    """A link between two nodes. `directed` and `loss` default to those of its block."""

    source: str = Field(alias="from")
    to: str
    directed: StrictBool | None = None
    loss: Probability | None = None


def _from_pair(link: Any) -> Any:
    if isinstance(link, list | tuple) and len(link) == 2:
        return {"from": link[0], "to": link[1]}
    if not isinstance(link, dict):
        raise InputError(f'{link!r} is not a link; give a pair, such as ["a", "b"]')
    return link


class Block(Failing):
    """Links that fail and are repaired together."""

    links: list[Annotated[Link, BeforeValidator(_from_pair)]]
    directed: StrictBool = False
    loss: Probability = 1.0


class Graph(Failing):
    """A regular graph on the nodes n1, n2, ...; a customer goes on with probability `onward`."""

    shape: Annotated[Literal["tandem", "ring", "complete"], AnyCase]
    size: Annotated[int, whole_number(1, MAX_EVENTS)]
    arrival: Annotated[list[Rate], OneOrMany]
    service: Annotated[list[Time], OneOrMany]
    onward: Probability = 1.0
    loss: Probability = 1.0
    directed: StrictBool = False
    together: StrictBool = False

    @model_validator(mode="after")
    def _fits(self) -> "Graph":
        if self.size ** (2 if self.shape == "complete" else 1) > MAX_EVENTS:
            raise InputError(f"it would have over {MAX_EVENTS:,} links; lower 'size'")
        if {len(self.arrival), len(self.service)} - {1, self.size}:
            raise InputError(f"give 'arrival' and 'service' one value, or a list of {self.size}")
        return self

    def neighbours(self, i: int) -> list[int]:
        """The nodes to which node i sends customers, counting from 0."""
        if self.shape == "complete":
            return [j for j in range(self.size) if j != i]
        j = i + 1 if self.shape == "tandem" else (i + 1) % self.size
        return [j] if i != j < self.size else []

    def nodes(self) -> dict[str, Node]:
        """The nodes. A single arrival rate is every node's, but in a tandem only the first's."""
        others = 0.0 if self.shape == "tandem" else self.arrival[0]
        arrivals = [*self.arrival, *[others] * self.size]
        return {
            f"n{i + 1}": Node.model_construct(
                arrival=arrivals[i],
                service=self.service[i % len(self.service)],
                routes={f"n{j + 1}": self.onward / len(targets) for j in targets},
            )
            for i, targets in enumerate(map(self.neighbours, range(self.size)))
        }

    def blocks(self) -> dict[str, Block]:
        """A block for each link, or one for all of them if they fail `together`."""
        pairs = {(i, j): None for i in range(self.size) for j in self.neighbours(i)}
        links: dict[str, list[Link]] = {}
        for i, j in pairs:
            if self.directed or i < j or (j, i) not in pairs:
                link = Link.model_construct(source=f"n{i + 1}", to=f"n{j + 1}")
                block = "links" if self.together else f"n{i + 1}_n{j + 1}"
                links.setdefault(block, []).append(link)
        shared = {key: getattr(self, key) for key in ("failure", "repair", "directed", "loss")}
        return {name: Block.model_construct(links=some, **shared) for name, some in links.items()}


class UnreliableLinks(Spec):
    """Infinite-server queues joined by links that fail."""

    queues: dict[str, Node] = Field(default_factory=dict)
    blocks: dict[str, Block] = Field(default_factory=dict)
    graph: Graph | None = None

    def build(self) -> Model:
        if bool(self.queues) == bool(self.graph) or (self.graph and self.blocks):
            raise InputError("give either [queues] and [blocks], or one [graph]")
        queues = self.graph.nodes() if self.graph else self.queues
        blocks = self.graph.blocks() if self.graph else self.blocks
        nodes = Nodes({name: node.service for name, node in queues.items()})
        environment, parts = components(blocks)
        links = _links(nodes, blocks, parts)
        events = [e for name, node in queues.items() for e in _events(name, node, nodes, links)]
        events += [event for part in parts.values() for event in part.events([], [])]
        return Model(
            kind="unreliable-links",
            queues=tuple(nodes.queues),
            environment=environment,
            events=tuple(events),
            counters=("served", "lost"),
            groups=nodes.groups,
        )

    def way_out(self, queue: str) -> str:
        if self.graph:
            return "Under [graph], give a service and a repair above 0, and an onward below 1"
        repair = ", and give every block a repair above 0" if self.blocks else ""
        return super().way_out(queue) + repair


def _events(name: str, node: Node, nodes: Nodes, links: _Links) -> Iterator[Event]:
    """A node's events. A customer who meets a link that is down is lost, or is served again."""
    yield from (Event(node.arrival * p, shift={j: 1}) for j, p in nodes.entrances(name))
    yield from nodes.progress(name)
    yield from nodes.completions(name, remainder(node.routes), None, counts=SERVED)
    for target, share in node.routes.items():
        onward = nodes.entrances(nodes.check(target, f"queues.{name}.routes"))
        if (name, target) not in links:
            yield from nodes.completions(name, share, onward)
            continue
        block, loss = links[name, target]
        yield from nodes.completions(name, share, onward, block.up)
        yield from nodes.completions(name, share * loss, None, block.down, LOST)
        yield from nodes.completions(name, share * (1 - loss), nodes.entrances(name), block.down)


def _links(nodes: Nodes, blocks: dict[str, Block], parts: dict[str, Component]) -> _Links:
    links: _Links = {}
    for name, block in blocks.items():
        where = f"blocks.{name}.links"
        for link in block.links:
            ends = (nodes.check(link.source, where), nodes.check(link.to, where))
            terms = (parts[name], block.loss if link.loss is None else link.loss)
            directed = block.directed if link.directed is None else link.directed
            for pair in [ends] if directed else [ends, (ends[1], ends[0])]:
                other, loss = links.setdefault(pair, terms)
                if other is not parts[name] or loss != terms[1]:
                    raise InputError(
                        f"{where}: the link {list(ends)} is also in block "
                        f"{list(blocks)[other.index]!r}; keep it once, or make both directed"
                    )
    return links
