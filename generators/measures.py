"""The names of measures, and the performance figures that a queueing network reports."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from sparsenet.generators.event import Event


class Measure(str):
    """The name of a measure that is reported in another `section`, such as "labels.up"."""

    section: str
    name: str

    def __new__(cls, section: str, name: str) -> Measure:
        self = super().__new__(cls, f"{section}.{name}")
        self.section = section
        self.name = name
        return self

    def __reduce__(self) -> tuple[type[Measure], tuple[str, str]]:
        """Copying would otherwise pass the whole text to `__new__`."""
        return Measure, (self.section, self.name)


def dotted(measure: str) -> str:
    """The measure's name with its section in front, such as "measures.cost" or "labels.up"."""
    return str(measure) if isinstance(measure, Measure) else f"measures.{measure}"


@dataclass(frozen=True)
class Ratio:
    """The ratio of two weighted sums of long-run means, or with no `bottom` the sum `top` alone.

    Each sum maps ("rates", counter) or ("gauges", name) to its weight.
    """

    top: Mapping[tuple[str, str], float]
    bottom: Mapping[tuple[str, str], float] | None = None


@dataclass(frozen=True, eq=False)
class Performance:
    """The performance figures of a queueing network.

    gauges:  counters that are not reported, and that only the figures use.
    tallies: events that add to the gauges, and change no state.
    ratios:  each figure by its place in the result, such as ("system", "throughput").
    """

    gauges: tuple[str, ...]
    tallies: tuple[Event, ...]
    ratios: Mapping[tuple[str, ...], Ratio]
