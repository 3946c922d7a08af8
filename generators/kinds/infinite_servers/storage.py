"""Files kept at locations that fail (Fiems, Mandjes and Patch, Sections 3.3 and 4.2).

There is a queue for each class of file and each set of locations that can hold its copies.

Parameters
----------
locations
    For each: `failure` and `repair`.
files
    For each class: `arrival`, `locations`, `place`, `copy`, `delete` and `moves`.

Examples
--------
>>> locations = {"A": {"failure": 1, "repair": 3}}
>>> model = sn.storage_network(locations=locations, files={"f": {"arrival": 4, "delete": 1}})
>>> round(sn.moments(model).rates["lost"], 9)
2.5
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Annotated, Literal

from pydantic import Field

from sparsenet.core.errors import InputError
from sparsenet.core.names import position
from sparsenet.generators.event import ARRIVED, LOST, Count, Event, Load, transfer
from sparsenet.generators.expressions.arithmetic import weighted_sum
from sparsenet.generators.kinds.fields import AnyCase, Names, Rate, Table
from sparsenet.generators.kinds.infinite_servers.components import (
    Component,
    Failing,
    When,
    components,
    jump,
)
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.model import Model

MAX_LOCATIONS = 12  # each subset of them may be a queue
Places = tuple[str, ...]  # a set of locations, in the order of the file


class Move(Table):
    """Each file held at just the locations `from` goes, at this rate, to those in `to`."""

    source: Annotated[Names, Field(min_length=1)] = Field(alias="from")
    to: Names
    rate: Rate


class Files(Table):
    """A class of files. A new one is placed at "all" of its locations that are up, or at "one"."""

    arrival: Rate
    locations: Annotated[Names, Field(min_length=1)] | None = None
    place: Annotated[Literal["all", "one"], AnyCase] = "all"
    copying: Rate = Field(0.0, alias="copy")
    delete: Rate = 0.0
    moves: list[Move] = Field(default_factory=list)


class StorageNetwork(Spec):
    """Files with copies at locations that fail. A file is lost with its last copy."""

    locations: Annotated[dict[str, Failing], Field(min_length=1)]
    files: Annotated[dict[str, Files], Field(min_length=1)]

    def build(self) -> Model:
        if len(self.locations) > MAX_LOCATIONS:
            raise InputError(
                f"locations: give at most {MAX_LOCATIONS}; each set of them is a queue"
            )
        environment, parts = components(self.locations)
        keys = [(name, places) for name in self.files for places in self._holdings(name)]
        queue = {key: j for j, key in enumerate(keys)}
        events = [e for name in self.files for e in self._arrivals(name, queue, parts)]
        events += [e for name, places in keys for e in self._flows(name, places, queue, parts)]
        for location, part in parts.items():
            # A failure destroys the copies there, and with them each file that has no other.
            move: dict[int, dict[int, int]] = {}
            for (name, places), j in queue.items():
                if location in places:
                    left = _without(places, location)
                    move[j] = {queue[name, left]: 1} if left else {}
            events += part.events([jump(move)], [])
        names = [".".join([name, *places]) for name, places in keys]
        copies = {name: len(places) for name, (_, places) in zip(names, keys, strict=True)}
        return Model(
            kind="storage-network",
            queues=tuple(names),
            environment=environment,
            events=tuple(events),
            counters=("arrived", "deleted", "lost"),
            measures={"copies": weighted_sum(copies)},
        )

    def way_out(self, queue: str) -> str:
        name = max((name for name in self.files if queue.startswith(f"{name}.")), key=len)
        return f"Under files.{name}, give a delete rate above 0"

    def _places(self, names: list[str] | None, where: str) -> Places:
        """The named locations in the file's order, or with None all of them."""
        for name in names or []:
            position("location", name, list(self.locations), where)
        return tuple(name for name in self.locations if names is None or name in names)

    def _own(self, name: str) -> Places:
        return self._places(self.files[name].locations, f"files.{name}.locations")

    def _holdings(self, name: str) -> list[Places]:
        """The sets of locations at which a file of this class can be, largest first."""
        files = self.files[name]
        own = self._own(name)
        largest = [own] if files.place == "all" or files.copying else [(place,) for place in own]
        for move in files.moves:
            largest += [self._places(end, f"files.{name}.moves") for end in (move.source, move.to)]
        return sorted(
            {s: None for whole in largest for s in _subsets(whole) if s}, key=len, reverse=True
        )

    def _arrivals(
        self, name: str, queue: dict[tuple[str, Places], int], parts: dict[str, Component]
    ) -> Iterator[Event]:
        """The arrivals of a class of files, for each set of its locations that may be up."""
        files = self.files[name]
        own = self._own(name)
        for up in _subsets(own):
            when = _all_up(up, parts)
            for place in own:
                if place not in up:
                    when |= parts[place].down
            if not up:
                yield Event(files.arrival, when=when, counts=ARRIVED | LOST)
                continue
            choices = [up] if files.place == "all" else [(place,) for place in up]
            for places in choices:
                shift = {queue[name, places]: 1}
                yield Event(files.arrival / len(choices), shift=shift, when=when, counts=ARRIVED)

    def _flows(
        self,
        name: str,
        places: Places,
        queue: dict[tuple[str, Places], int],
        parts: dict[str, Component],
    ) -> Iterator[Event]:
        """The deletions, moves and copying of the files of a class that are held at `places`."""
        files = self.files[name]
        own = self._own(name)
        j = queue[name, places]
        moves = [(files.delete, list[str]())]
        moves += [(move.rate, move.to) for move in files.moves if set(move.source) == set(places)]
        if files.copying and set(places) < set(own):
            moves += [(files.copying, [*places, other]) for other in own if other not in places]
        for rate, names in moves:
            to = self._places(names, "")
            step = transfer(j, queue.get((name, to)))
            counts = {} if to else {"deleted": Count()}
            yield Event(rate, Load(j), step, when=_all_up(to, parts), counts=counts)


def _subsets(places: Places) -> list[Places]:
    return [some for size in range(len(places) + 1) for some in combinations(places, size)]


def _without(places: Places, location: str) -> Places:
    return tuple(place for place in places if place != location)


def _all_up(places: Places, parts: dict[str, Component]) -> When:
    return {p: states for place in places for p, states in parts[place].up.items()}
