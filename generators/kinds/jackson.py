"""Jackson networks in a random environment (Krenzler, Daduna and Otten, Section 3.3)."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError
from sparsenet.core.names import position
from sparsenet.generators.environment import Environment
from sparsenet.generators.kinds import rerouting
from sparsenet.generators.kinds.fields import (
    AnyCase,
    OneOrMany,
    Positive,
    Rate,
    Shares,
    Table,
    Whole,
    remainder,
)
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.model import Event, Load, Model, transfer

MAX_SERVERS = 10**6


def _none_if_infinite(servers: Any) -> Any:
    return None if str(servers).strip().lower() == "inf" else servers


class Node(Table):
    arrival: Rate = 0.0
    service: Annotated[list[Rate], OneOrMany, Field(min_length=1)]
    servers: Annotated[Positive | None, BeforeValidator(_none_if_infinite)] = 1
    routes: Shares = Field(default_factory=dict)
    capacity: Whole | None = None

    @model_validator(mode="after")
    def _servers_fit(self) -> "Node":
        if len(self.service) > 1 and self.servers != 1:
            raise InputError("a list under 'service' gives the total rates; remove 'servers'")
        if (self.servers or 0) > MAX_SERVERS:
            raise InputError(f'{self.servers} servers are over {MAX_SERVERS:,}; write "inf"')
        return self

    def load(self, queue: int) -> Load:
        """The node's total service rate, by queue length."""
        if self.servers is None:
            return Load(queue, (0.0,), self.service[0])
        rates = self.service
        if len(rates) == 1:
            rates = [rates[0] * busy for busy in range(1, self.servers + 1)]
        return Load(queue, (0.0, *rates), 0.0)


class Regime(Table):
    speed: dict[str, Rate] = Field(default_factory=dict)
    switch: dict[str, Rate] = Field(default_factory=dict)
    on_departure: dict[str, Shares] = Field(default_factory=dict)
    routes: dict[str, Shares] = Field(default_factory=dict)
    arrival: dict[str, Rate] = Field(default_factory=dict)


class Jackson(Spec):
    """Matrices have the outside as node 0, and queue j as node j + 1."""

    rerouting: Annotated[Literal["none", "skipping", "reflection", "custom"], AnyCase] = "none"
    queues: Annotated[dict[str, Node], Field(min_length=1)]
    environment: dict[str, Regime] = Field(default_factory=dict)

    @property
    def regimes(self) -> dict[str, Regime]:
        return self.environment or {"default": Regime()}

    @property
    def total_arrival(self) -> float:
        return sum(node.arrival for node in self.queues.values())

    def routing(self) -> Floats:
        """The extended routing matrix r, with r(0, j) the share of arrivals that go to j."""
        routing = np.zeros((len(self.queues) + 1,) * 2)
        routing[0, 0] = self.total_arrival == 0
        for i, (name, node) in enumerate(self.queues.items(), 1):
            routing[0, i] = node.arrival / (self.total_arrival or 1)
            routing[i] = self._row(node.routes, f"queues.{name}.routes")
        return routing

    def speeds(self, state: str) -> Floats:
        """The factor gamma of each queue's service rate."""
        speeds = np.ones(len(self.queues))
        for name, speed in self.regimes[state].speed.items():
            speeds[self._queue(name, f"environment.{state}.speed")] = speed
        return speeds

    def acceptance(self, state: str) -> tuple[Floats, float]:
        """The acceptance probabilities alpha and the input factor beta: (3.20) and (3.21)."""
        speeds = self.speeds(state)
        boost = max(1.0, speeds.max())
        return np.append(1.0, speeds / boost), boost

    def rerouted(self, state: str) -> tuple[Floats, float]:
        """The routing matrix and the total rate of offered arrivals in an environment state."""
        regime = self.regimes[state]
        if self.rerouting == "custom":
            return self._custom(state)
        if regime.routes or regime.arrival:
            raise InputError(
                f'environment.{state}: its own routes and arrivals need rerouting = "custom"; '
                "set that, or remove them"
            )
        if self.rerouting == "none":
            return self.routing(), self.total_arrival
        acceptance, boost = self.acceptance(state)
        rule = rerouting.skipping if self.rerouting == "skipping" else rerouting.reflection
        return rule(self.routing(), acceptance), boost * self.total_arrival

    def _custom(self, state: str) -> tuple[Floats, float]:
        """What the state does not name is as usual, with the input times beta (Corollary 3.15)."""
        regime, routing, where = self.regimes[state], self.routing(), f"environment.{state}"
        for name, routes in regime.routes.items():
            row = self._row(routes, f"{where}.routes.{name}")
            routing[1 + self._queue(name, f"{where}.routes")] = row
        arrivals = self.acceptance(state)[1] * np.array([n.arrival for n in self.queues.values()])
        for name, rate in regime.arrival.items():
            arrivals[self._queue(name, f"{where}.arrival")] = rate
        total = float(arrivals.sum())
        routing[0] = np.append(total == 0, arrivals / (total or 1))
        return routing, total

    def build(self) -> Model:
        nodes = list(self.queues.values())
        return Model(
            kind="jackson",
            queues=tuple(self.queues),
            environment=Environment.of(*self.regimes),
            events=tuple(e for k, state in enumerate(self.regimes) for e in self._events(k, state)),
            capacities={j: n.capacity for j, n in enumerate(nodes) if n.capacity is not None},
        )

    def _events(self, k: int, state: str) -> Iterator[Event]:
        """The transitions of equation (3.22) that start in one environment state."""
        when, where = {0: frozenset([k])}, f"environment.{state}"
        routing, arrival = self.rerouted(state)
        speeds, departures = self.speeds(state), self._after_departures(k, state)
        for j, node in enumerate(self.queues.values()):
            yield Event(arrival * routing[0, j + 1], shift={j: 1}, when=when)
            load, rates = node.load(j), speeds[j] * routing[j + 1]
            for i in np.flatnonzero(rates[1:]).tolist():
                if i != j:
                    yield Event(rates[i + 1], load, transfer(j, i), when=when)
            for target, share in departures.get(j, [(k, 1.0)]):
                yield Event(rates[0] * share, load, {j: -1}, when=when, switch={0: target})
        for name, rate in self.regimes[state].switch.items():
            yield Event(rate, when=when, switch={0: self._state(name, f"{where}.switch")})

    def _after_departures(self, k: int, state: str) -> dict[int, list[tuple[int, float]]]:
        """Row k of each matrix R_j: where a departure from queue j sends the environment."""
        rows, where = {}, f"environment.{state}.on_departure"
        for name, shares in self.regimes[state].on_departure.items():
            row = [(self._state(to, f"{where}.{name}"), share) for to, share in shares.items()]
            rows[self._queue(name, where)] = [*row, (k, remainder(shares))]
        return rows

    def _row(self, routes: dict[str, float], where: str) -> Floats:
        row = np.zeros(len(self.queues) + 1)
        row[0] = remainder(routes)
        for name, share in routes.items():
            row[1 + self._queue(name, where)] = share
        return row

    def _queue(self, name: str, where: str) -> int:
        return position("queue", name, list(self.queues), where)

    def _state(self, name: str, where: str) -> int:
        return position("environment state", name, list(self.regimes), where)
