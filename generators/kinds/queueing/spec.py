"""The keys that the kinds `jackson` and `network` share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.names import position
from sparsenet.generators.expressions.duals import array_of
from sparsenet.generators.kinds.fields import Rate, Table, whole_number
from sparsenet.generators.kinds.queueing.network import QueueingNetwork
from sparsenet.generators.kinds.queueing.station import lesser
from sparsenet.generators.kinds.spec import Spec

MAX_QUEUES = 5000  # of a network, whose routing is held as a dense matrix
MAX_SERVERS = 10**6  # at one queue, whose load has a table with an entry for each


def _none_if_infinite(servers: Any) -> Any:
    return None if str(servers).strip().lower() == "inf" else servers


_Finite = Annotated[int, whole_number(1, MAX_SERVERS, '"inf" for a server for every customer')]
Servers = Annotated[_Finite | None, BeforeValidator(_none_if_infinite)]


class Speeds(Table):
    """A state of the environment: the queues' `speed` in it, and the rates of each `switch`."""

    speed: dict[str, Rate] = Field(default_factory=dict)
    switch: dict[str, Rate] = Field(default_factory=dict)

    def speeds(self, queues: list[str], where: str) -> Floats:
        """The factor of each queue's service rates; 1 for those that are not named."""
        speeds = [1.0] * len(queues)
        for name, speed in self.speed.items():
            speeds[position("queue", name, queues, f"{where}.speed")] = speed
        return array_of(speeds)

    def switches(self, states: list[str], where: str) -> list[tuple[int, float]]:
        """The position of each state that it switches to, with the rate."""
        return [
            (position("environment state", name, states, f"{where}.switch"), rate)
            for name, rate in self.switch.items()
        ]


class QueueingSpec(Spec):
    """A kind whose models are networks of stations."""

    if TYPE_CHECKING:  # as a field it would be checked before the classes that it names
        queues: dict[str, Any]

    def network(self) -> QueueingNetwork:
        """The stations and routes that the keys describe."""
        raise NotImplementedError

    @property
    def class_names(self) -> tuple[str, ...]:
        """The classes of customer that the file names."""
        return ()

    def with_capacities(self, caps: Mapping[str, int]) -> Self:
        """A copy in which each named queue has a capacity of at most its cap."""
        queues = {
            name: queue.model_copy(update={"capacity": lesser(queue.capacity, caps.get(name))})
            for name, queue in self.queues.items()
        }
        return self.model_copy(update={"queues": queues})
