"""The parts that these kinds share: components that fail, and infinite-server nodes."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from math import comb, factorial, log2, prod

from pydantic import Field

from sparsenet.core.errors import InputError
from sparsenet.core.names import position
from sparsenet.generators.environment import Environment, Part
from sparsenet.generators.event import MAX_EVENTS, Count, Event, Load, transfer
from sparsenet.generators.kinds.fields import Rate, Shares, Table
from sparsenet.generators.kinds.phase_type import PhaseType, Time

_MOST_BITS = 1023  # of a whole number that a double holds
When = dict[int, frozenset[int]]  # the `when` of an event: the states that each part may be in


class Node(Table):
    """A node with a server for every customer. Those whom `routes` do not send on leave."""

    arrival: Rate = 0.0
    service: Time
    routes: Shares = Field(default_factory=dict)


class Failing(Table):
    """The time until it fails, and the time until it is repaired."""

    failure: Time
    repair: Time


@dataclass(frozen=True)
class Component:
    """Something that fails and is repaired, as part `index` of the environment.

    The part's states are the phases of its up time, and then those of its down time.
    """

    index: int
    times: Failing

    @property
    def up(self) -> When:
        """The condition that it works."""
        return {self.index: frozenset(range(len(self.times.failure)))}

    @property
    def down(self) -> When:
        """The condition that it is under repair."""
        first = len(self.times.failure)
        return {self.index: frozenset(range(first, first + len(self.times.repair)))}

    def events(self, failures: list[Event], repairs: list[Event]) -> Iterator[Event]:
        """Its transitions: between phases, from up to down, and from down to up.

        A failure also has one of the effects in `failures`, and a repair one of those in `repairs`.
        An effect is an event whose rate is its probability where its `when` holds.
        """
        up = (self.times.failure, 0)
        down = (self.times.repair, len(self.times.failure))
        for (time, first), (then, next_first), effects in (
            (up, down, failures),
            (down, up, repairs),
        ):
            _check_pairs(len(time.ends()), len(then.starts()))
            for i, j, rate in time.steps():
                yield self._switch(Event(1), rate, first + i, first + j)
            for (i, rate), (j, p), effect in product(
                time.ends(), then.starts(), effects or [Event(1)]
            ):
                yield self._switch(effect, rate * p, first + i, next_first + j)

    def _switch(self, effect: Event, rate: float, source: int, target: int) -> Event:
        when = {**effect.when, self.index: frozenset([source])}
        return replace(effect, rate=rate * effect.rate, when=when, switch={self.index: target})


def components(tables: Mapping[str, Failing]) -> tuple[Environment, dict[str, Component]]:
    """The environment in which each of these fails independently, and its components by name."""
    parts = (
        Part(name, (*t.failure.names("up"), *t.repair.names("down"))) for name, t in tables.items()
    )
    found = {name: Component(p, times) for p, (name, times) in enumerate(tables.items())}
    return Environment(tuple(parts)), found


def jump(
    move: Mapping[int, Mapping[int, int]], when: When | None = None, chance: float = 1.0
) -> Event:
    """An effect for `Component.events` that moves whole queues; customers sent nowhere are lost."""
    destroyed = {queue: 1 for queue, targets in move.items() if not targets}
    counts = {"lost": Count(0, destroyed)} if destroyed else {}
    return Event(chance, move=move, when=when or {}, counts=counts)


class Nodes:
    """Infinite-server nodes, with one queue for each phase of each one's service."""

    def __init__(self, services: Mapping[str, PhaseType]) -> None:
        self.services = services
        self.queues = list[str]()
        self.groups: dict[str, tuple[int, ...]] = {}
        for name, service in services.items():
            self.groups[name] = tuple(range(len(self.queues), len(self.queues) + len(service)))
            self.queues += service.names(name)

    @classmethod
    def distinct(cls, named: Mapping[str, PhaseType], derived: Mapping[str, PhaseType]) -> "Nodes":
        """The user's nodes, then some whose names are made from theirs."""
        clash = set(named) & set(derived)
        if clash:
            raise InputError(f"two queues would be called {min(clash)!r}; rename one")
        return cls({**named, **derived})

    def check(self, name: str, where: str) -> str:
        """Return the name if it is a node's, and otherwise raise InputError at `where`."""
        if name not in self.services:
            position("queue", name, list(self.services), where)
        return name

    def entrances(self, name: str) -> list[tuple[int, float]]:
        """The queues in which a service can start, with their probabilities."""
        return [(self.groups[name][i], p) for i, p in self.services[name].starts()]

    def batches(
        self, sizes: Mapping[str, int], where: str
    ) -> Iterator[tuple[dict[int, int], float]]:
        """Each way in which a batch can spread over the first phases, with its probability."""
        doors = [(dict(self.entrances(self.check(q, where))), n) for q, n in sizes.items() if n]
        ways = prod(comb(n + len(chances) - 1, n) for chances, n in doors)
        # The multinomial coefficients, which sum to phases ** n, must fit in a double.
        if ways > MAX_EVENTS or any(n * log2(len(chances)) > _MOST_BITS for chances, n in doors):
            raise InputError(f"{where}: the batch can enter in too many ways; use fewer phases")
        for spreads in product(*(_multinomial(chances, n) for chances, n in doors)):
            shift = {j: n for spread, _ in spreads for j, n in spread.items()}
            yield shift, prod(p for _, p in spreads)

    def progress(self, name: str) -> Iterator[Event]:
        """The steps from one phase of a service to another."""
        queue = self.groups[name]
        for i, j, rate in self.services[name].steps():
            yield Event(rate, Load(queue[i]), transfer(queue[i], queue[j]))

    def completions(
        self,
        name: str,
        share: float,
        onward: list[tuple[int, float]] | None,
        when: When | None = None,
        counts: Mapping[str, Count] | None = None,
    ) -> Iterator[Event]:
        """The events in which a `share` of a node's finished customers moves on.

        They go to the `onward` queues with the given probabilities, or with None leave the network.
        """
        targets: Sequence[tuple[int | None, float]] = onward if onward else [(None, 1.0)]
        ends = self.services[name].ends()
        _check_pairs(len(ends), len(targets))
        for (i, rate), (target, p) in product(ends, targets):
            source = self.groups[name][i]
            if source != target:
                step = transfer(source, target)
                yield Event(
                    rate * share * p, Load(source), step, when=when or {}, counts=counts or {}
                )


def _check_pairs(ends: int, starts: int) -> None:
    """Refuse two times in a row if they need too many events: one for each end and each start."""
    if ends * starts > MAX_EVENTS:
        raise InputError(
            f"a time that can end in {ends:,} phases is followed by one that can start in "
            f"{starts:,}, which needs over {MAX_EVENTS:,} events; use fewer phases"
        )


def _multinomial(chances: dict[int, float], size: int) -> list[tuple[dict[int, int], float]]:
    """Each outcome of `size` independent draws, as counts n_j, with its multinomial probability."""
    if len(chances) == 1:
        return [(dict.fromkeys(chances, size), 1.0)]
    found: list[tuple[dict[int, int], float]] = []
    for spread in map(Counter, combinations_with_replacement(chances, size)):
        orders = factorial(size) // prod(map(factorial, spread.values()))
        found.append((spread, orders * prod(chances[j] ** n for j, n in spread.items())))
    return found
