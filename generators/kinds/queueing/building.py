"""From a queueing network to its model: events, counters, a start, and what is reported."""

from collections.abc import Iterator, Mapping

from sparsenet.core.errors import InputError
from sparsenet.generators.environment import Environment
from sparsenet.generators.event import Event
from sparsenet.generators.kinds.queueing.lines import Ordered
from sparsenet.generators.kinds.queueing.network import QueueingNetwork
from sparsenet.generators.kinds.queueing.performance import performance_of
from sparsenet.generators.model import Line, Model, State


def model_of(kind: str, network: QueueingNetwork, counters: list[str]) -> Model:
    stations = network.stations
    variables = network.variables
    events = list[Event]()
    tallies = list[Event]()
    counted = set(counters)
    for event in _events(network):
        acts = event.shift or event.assign or event.switch or counted & set(event.counts)
        if acts or event.counts:
            (events if acts else tallies).append(event)
    guards = (step for station in stations for step in station.safeguards())
    classes = {
        f"{s.site.name}.{c.name}": tuple(s.members.get(i, ()))
        for s in stations
        for i, c in enumerate(network.classes)
    }
    start = placed(network, {}, "classes")
    return Model(
        kind,
        tuple(variables.names),
        environment_of(network),
        (*events, *(step.event(is_plain=False) for step in guards)),
        counters=tuple(counters),
        capacities=limits_of(network),
        groups={s.site.name: tuple(s.counts) for s in stations},
        start=State(tuple(start)) if any(start) else None,
        subgroups=classes if kind == "network" else {},
        performance=performance_of(network, tallies, has_classes=kind == "network"),
        lines=lines_of(network),
    )


def counters_of(doors: list[str], is_rerouted: bool, has_limit: bool) -> list[str]:
    """They follow from the file's keys and not its numbers, so a sweep keeps its columns."""
    words = ["arrived", *["refused"] * (is_rerouted or has_limit)]
    each = [f"{word}.{name}" for word in words for name in doors]
    return [*words, "served", *["lost"] * has_limit, *each]


def environment_of(network: QueueingNetwork) -> Environment:
    return Environment.of(*(regime.name for regime in network.regimes))


def limits_of(network: QueueingNetwork) -> dict[int, int]:
    return {j: most for j, most in enumerate(network.variables.limits) if most is not None}


def _events(network: QueueingNetwork) -> Iterator[Event]:
    for k in range(len(network.regimes)):
        for step, following in network.transitions(k):
            switch = {0: following} if following != k else {}
            yield step.event(is_plain=network.is_plain, when={0: frozenset([k])}, switch=switch)


def lines_of(network: QueueingNetwork) -> tuple[Line, ...]:
    return tuple(
        Line(s.site.name, tuple(s.waiting.values()), len(s.auxiliary), s.may_overflow)
        for s in network.stations
        if isinstance(s, Ordered)
    )


def placed(
    network: QueueingNetwork, counts: Mapping[tuple[int, int], int], where: str
) -> list[int]:
    """The variables with so many customers at each (queue, class), the higher classes ahead. The
    rest of a closed class is at its home."""
    counts = dict(counts)
    lengths = [0] * len(network.variables.names)
    for c, (name, population, home) in enumerate(network.classes):
        if population is not None:
            left = population - sum(n for (_, kind), n in counts.items() if kind == c)
            if left < 0:
                raise InputError(f"{where}: class {name!r} has only {population:,} customers")
            counts[home, c] = counts.get((home, c), 0) + left
    for (q, c), count in sorted(counts.items()):
        station = network.stations[q]
        name = network.classes[c].name
        if count and c not in station.members:
            raise InputError(f"{where}: class {name!r} never comes to queue {station.site.name!r}")
        if count:
            station.place(lengths, c, count)
        capacity = station.site.capacity
        if capacity is not None and sum(lengths[j] for j in station.counts) > capacity:
            raise InputError(
                f"{where}: more customers start at queue {station.site.name!r} than its capacity "
                f"of {capacity:,}; start them elsewhere, or raise it"
            )
    return lengths
