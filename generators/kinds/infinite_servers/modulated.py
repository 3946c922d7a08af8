"""One infinite-server queue in a Markovian background (Blom, De Turck and Mandjes).

In Model I every job is served at the rate of the present state. In Model II it keeps the rate of
the state in which it arrived, so there is a queue for each type of job.

Parameters
----------
model
    "I" or "II".
queue
    The queue's name, by default "jobs".
environment
    For each state: `arrival`, `service`, and the rates at which it may `switch`.

Examples
--------
>>> on = {"arrival": 6, "service": 2, "switch": {"off": 1}}
>>> off = {"service": 1, "switch": {"on": 1}}
>>> model = sn.modulated(model="II", environment={"on": on, "off": off})
>>> round(sn.moments(model).mean("jobs"), 9)
1.5
"""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from sparsenet.core.names import position
from sparsenet.generators.environment import Environment
from sparsenet.generators.event import ARRIVED, SERVED, Event, Load
from sparsenet.generators.kinds.fields import Rate, Table
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.model import Model


def _roman(name: object) -> str:
    text = str(name).strip().upper()
    return {"1": "I", "2": "II"}.get(text, text)


class Background(Table):
    """A state of the background chain, with the rates that hold in it."""

    arrival: Rate = 0.0
    service: Rate
    switch: dict[str, Rate] = Field(default_factory=dict)


class Modulated(Spec):
    """One infinite-server queue whose rates depend on a background chain."""

    model: Annotated[Literal["I", "II"], BeforeValidator(_roman)]
    queue: str = "jobs"
    environment: Annotated[dict[str, Background], Field(min_length=1)]

    def way_out(self, queue: str) -> str:
        if self.model == "I":
            return "Under [environment], give a service above 0 in a state that is returned to"
        return f"Under environment.{queue.removeprefix(f'{self.queue}.')}, give a service above 0"

    def build(self) -> Model:
        states = list(self.environment)
        has_types = self.model == "II"
        events = []
        for k, (name, state) in enumerate(self.environment.items()):
            j = k if has_types else 0
            now = {0: frozenset([k])}
            events.append(Event(state.arrival, shift={j: 1}, when=now, counts=ARRIVED))
            when = {} if has_types else now
            events.append(Event(state.service, Load(j), {j: -1}, when=when, counts=SERVED))
            for target, rate in state.switch.items():
                to = position("environment state", target, states, f"environment.{name}.switch")
                events.append(Event(rate, when=now, switch={0: to}))
        queues = tuple(f"{self.queue}.{name}" for name in states) if has_types else (self.queue,)
        return Model(
            kind="modulated",
            queues=queues,
            environment=Environment.of(*states),
            events=tuple(events),
            counters=("arrived", "served"),
            groups={self.queue: tuple(range(len(queues)))},
        )
