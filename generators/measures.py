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
    """With its section in front."""
    return str(measure) if isinstance(measure, Measure) else f"measures.{measure}"


@dataclass(frozen=True)
class Ratio:
    """Of two weighted sums of long-run means, each named as ("rates", counter) or ("gauges", name).
    With no `bottom` it is the `top` itself."""

    top: Mapping[tuple[str, str], float]
    bottom: Mapping[tuple[str, str], float] | None = None


@dataclass(frozen=True, eq=False)
class Performance:
    """What is reported of a queueing network: `ratios`, by their place in the result.

    `gauges` are counters that only these use. The `tallies` add to them, and change no state.
    """

    gauges: tuple[str, ...]
    tallies: tuple[Event, ...]
    ratios: Mapping[tuple[str, ...], Ratio]
