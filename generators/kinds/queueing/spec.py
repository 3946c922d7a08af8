"""What the files of queueing networks share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.names import position
from sparsenet.generators.kinds.fields import Positive, Rate, Table
from sparsenet.generators.kinds.queueing.building import placed
from sparsenet.generators.kinds.queueing.network import QueueingNetwork
from sparsenet.generators.kinds.queueing.station import lesser
from sparsenet.generators.kinds.spec import Spec

MAX_SERVERS = 10**6


def _none_if_infinite(servers: Any) -> Any:
    return None if str(servers).strip().lower() == "inf" else servers


def _not_too_many(servers: int | None) -> int | None:
    if (servers or 0) > MAX_SERVERS:
        raise InputError(f'{servers} servers are over {MAX_SERVERS:,}; write "inf"')
    return servers


Servers = Annotated[
    Positive | None, BeforeValidator(_none_if_infinite), AfterValidator(_not_too_many)
]


class Speeds(Table):
    """A state of the environment."""

    speed: dict[str, Rate] = Field(default_factory=dict)
    switch: dict[str, Rate] = Field(default_factory=dict)

    def speeds(self, queues: list[str], where: str) -> Floats:
        speeds = np.ones(len(queues))
        for name, speed in self.speed.items():
            speeds[position("queue", name, queues, f"{where}.speed")] = speed
        return speeds

    def switches(self, states: list[str], where: str) -> list[tuple[int, float]]:
        return [
            (position("environment state", name, states, f"{where}.switch"), rate)
            for name, rate in self.switch.items()
        ]


class QueueingSpec(Spec):
    if TYPE_CHECKING:  # as a field it would be checked before the classes that it names
        queues: dict[str, Any]

    def network(self) -> QueueingNetwork:
        raise NotImplementedError

    def with_capacities(self, caps: Mapping[str, int]) -> Self:
        queues = {
            name: queue.model_copy(update={"capacity": lesser(queue.capacity, caps.get(name))})
            for name, queue in self.queues.items()
        }
        return self.model_copy(update={"queues": queues})

    def caps(self, given: Mapping[int, int]) -> dict[int, int]:
        """A box limits the lines alone, and counts the servers: a customer who was dropped from
        any other variable would leave a state that makes no sense."""
        slacks: dict[int, int | None] = {}
        for station in self.network().stations:
            slacks |= dict.fromkeys(station.auxiliary) | {
                j: station.slack(j) for j in station.counts
            }
        own = ((j, cap, slacks.get(j, 0)) for j, cap in given.items())
        return {j: max(cap - slack, 0) for j, cap, slack in own if slack is not None}

    def lengths(self, counts: Mapping[str, int], where: str) -> list[int]:
        """The variables, with so many customers at each `queue` or `queue.class`."""
        network = self.network()
        places = dict[str, tuple[int, int] | None]()
        for q, station in enumerate(network.stations):
            name = station.site.name
            kinds = list(station.members)
            places |= {f"{name}.{kind.name}": (q, c) for c, kind in enumerate(network.classes)}
            places[name] = (q, kinds[0]) if len(kinds) == 1 else None
        found = dict[tuple[int, int], int]()
        for name, count in counts.items():
            position("queue", name, list(places), where)
            if place := places[name]:
                found[place] = count
            elif count:
                example = f"{name}.{network.classes[0].name}={count}"
                raise InputError(
                    f"{where}: {name!r} has several classes; name one, as in {example}"
                )
        return placed(network, found, where)
