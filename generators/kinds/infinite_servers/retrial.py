"""Stations whose failure sends customers to a pool (Fiems, Mandjes and Patch, Section 3.1).

Parameters
----------
stations
    For each: `arrival`, `service`, `routes`, `failure`, `repair`, `retry` and `renege`.
environment
    For each state: other rates of `arrival`, and those at which it may `switch`.

Examples
--------
>>> station = {"arrival": 4, "service": 1, "failure": 1, "repair": 3, "retry": 2}
>>> round(sn.moments(sn.retrial_network(stations={"s": station})).mean("s"), 9)
4.0
"""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from sparsenet.core.names import position
from sparsenet.generators.event import ARRIVED, LOST, SERVED, Event, Load, transfer
from sparsenet.generators.kinds.fields import Rate, Shares, remainder
from sparsenet.generators.kinds.infinite_servers.components import (
    Component,
    Failing,
    Nodes,
    components,
    jump,
)
from sparsenet.generators.kinds.infinite_servers.demand import Demand, Level
from sparsenet.generators.kinds.phase_type import PhaseType, Time
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.model import Model


class Station(Failing):
    """A station. Each customer in its pool may `retry` while it is up, or `renege`."""

    arrival: Rate = 0.0
    service: Time
    routes: Shares = Field(default_factory=dict)
    retry: Rate
    renege: Rate = 0.0


class RetrialNetwork(Spec):
    """Infinite-server stations that fail, each with a pool of customers who retry."""

    stations: Annotated[dict[str, Station], Field(min_length=1)]
    environment: dict[str, Level] = Field(default_factory=dict)

    def build(self) -> Model:
        pools = {f"{name}.pool": PhaseType.exponential(0) for name in self.stations}
        nodes = Nodes.distinct({name: s.service for name, s in self.stations.items()}, pools)
        failing, parts = components(self.stations)
        usual = {name: station.arrival for name, station in self.stations.items()}
        demand = Demand(self.environment, usual, "station", failing)
        events = [e for name in self.stations for e in self._events(name, nodes, parts, demand)]
        return Model(
            kind="retrial-network",
            queues=tuple(nodes.queues),
            environment=demand.environment,
            events=(*events, *demand.switches()),
            counters=("arrived", "served", "lost"),
            groups=nodes.groups,
        )

    def way_out(self, queue: str) -> str:
        station = queue.rpartition(".")[0]
        name = station if station in self.stations else queue
        return (
            f"Under stations.{name}, give a service, a repair and a retry above 0, and routes "
            "that lead out"
        )

    def _events(
        self, name: str, nodes: Nodes, parts: dict[str, Component], demand: Demand
    ) -> Iterator[Event]:
        station = self.stations[name]
        part = parts[name]
        (pool,) = nodes.groups[f"{name}.pool"]
        for j, p in nodes.entrances(name):
            yield from demand.arrivals(name, Event(p, shift={j: 1}, when=part.up, counts=ARRIVED))
            yield Event(station.retry * p, Load(pool), transfer(pool, j), when=part.up)
        yield from demand.arrivals(name, Event(1, shift={pool: 1}, when=part.down, counts=ARRIVED))
        yield Event(station.renege, Load(pool), {pool: -1}, counts=LOST)
        yield from nodes.progress(name)
        yield from nodes.completions(name, remainder(station.routes), None, counts=SERVED)
        for target, share in station.routes.items():
            position("station", target, list(self.stations), f"stations.{name}.routes")
            for queue, when in ((target, parts[target].up), (f"{target}.pool", parts[target].down)):
                yield from nodes.completions(name, share, nodes.entrances(queue), when)
        yield from part.events([jump({j: {pool: 1} for j in nodes.groups[name]})], [])
