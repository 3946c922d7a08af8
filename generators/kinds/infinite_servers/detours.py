"""Calls that take a detour while their link is down (Fiems, Mandjes and Patch, Section 3.2).

Parameters
----------
links
    For each: `arrival`, `service`, `failure`, `repair`, its `detour`, and the chance to `reroute`.
environment
    For each state: other rates of `arrival`, and those at which it may `switch`.

Examples
--------
>>> link = {"arrival": 4, "service": 1, "failure": 1, "repair": 3}
>>> round(sn.moments(sn.rerouting_network(links={"ab": link})).rates["lost"], 9)
2.5
"""

from collections.abc import Iterator
from functools import partial
from typing import Annotated

from pydantic import Field

from sparsenet.core.errors import InputError
from sparsenet.core.names import position
from sparsenet.generators.event import ARRIVED, LOST, SERVED, Event, Load
from sparsenet.generators.expressions.arithmetic import weighted_sum
from sparsenet.generators.kinds.fields import Names, Probability, Rate
from sparsenet.generators.kinds.infinite_servers.components import (
    Component,
    Failing,
    When,
    components,
    jump,
)
from sparsenet.generators.kinds.infinite_servers.demand import Demand, Level
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.model import Model


class Link(Failing):
    """A link. While it is down, a call takes its `detour` with the probability `reroute`."""

    arrival: Rate = 0.0
    service: Rate
    detour: Names = Field(default_factory=list)
    reroute: Probability = 1.0


class ReroutingNetwork(Spec):
    """Links that fail, whose calls may take a detour over other links."""

    links: Annotated[dict[str, Link], Field(min_length=1)]
    environment: dict[str, Level] = Field(default_factory=dict)

    def build(self) -> Model:
        # The queues, each with the number of links that one of its calls uses: first the direct
        # calls of every link, then the calls on each detour.
        used = dict.fromkeys(self.links, 1)
        for name, link in self.links.items():
            for other in link.detour:
                position("link", other, list(self.links), f"links.{name}.detour")
            if name in link.detour or f"{name}.detour" in self.links:
                raise InputError(f"links.{name}: the detour must consist of other links")
            if link.detour:
                used[f"{name}.detour"] = len(link.detour)
        queue = {name: j for j, name in enumerate(used)}
        failing, parts = components(self.links)
        usual = {name: link.arrival for name, link in self.links.items()}
        demand = Demand(self.environment, usual, "link", failing)
        events = [e for name in self.links for e in self._events(name, queue, parts, demand)]
        return Model(
            kind="rerouting-network",
            queues=tuple(used),
            environment=demand.environment,
            events=(*events, *demand.switches()),
            counters=("arrived", "served", "lost"),
            measures={"usage": weighted_sum(used)},
        )

    def way_out(self, queue: str) -> str:
        name = queue if queue in self.links else queue.removesuffix(".detour")
        return f"Under links.{name}, give a service above 0"

    def _events(
        self, name: str, queue: dict[str, int], parts: dict[str, Component], demand: Demand
    ) -> Iterator[Event]:
        link = self.links[name]
        part = parts[name]
        direct = queue[name]
        whole, broken = _conditions([parts[other] for other in link.detour])
        # When this link fails, the calls on every detour that uses it are lost.
        cut: dict[int, dict[int, int]] = {
            queue[f"{other}.detour"]: {} for other in self.links if name in self.links[other].detour
        }
        failures = [jump({direct: {}, **cut}, when) for when in broken]
        repairs = []
        offered = partial(demand.arrivals, name)
        yield from offered(Event(1, shift={direct: 1}, when=part.up, counts=ARRIVED))
        yield Event(link.service, Load(direct), {direct: -1}, counts=SERVED)
        for when in broken:
            yield from offered(Event(1, when=part.down | when, counts=ARRIVED | LOST))
        if link.detour:
            around = queue[f"{name}.detour"]
            taken = link.reroute
            declined = 1 - link.reroute
            when = part.down | whole
            yield from offered(Event(taken, shift={around: 1}, when=when, counts=ARRIVED))
            yield from offered(Event(declined, when=when, counts=ARRIVED | LOST))
            yield Event(link.service, Load(around), {around: -1}, counts=SERVED)
            failures.append(jump({direct: {around: 1}, **cut}, whole, taken))
            failures.append(jump({direct: {}, **cut}, whole, declined))
            repairs.append(jump({around: {direct: 1}}))
        yield from part.events(failures, repairs)


def _conditions(detour: list[Component]) -> tuple[When, list[When]]:
    """The condition that a detour is up, and disjoint conditions that cover its being down.

    There is one of those for each link that may be the first one down. No detour is always down.
    """
    whole: When = {}
    broken = []
    for link in detour:
        broken.append(whole | link.down)
        whole = whole | link.up
    return whole, broken or [{}]
