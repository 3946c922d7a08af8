"""The values of properties in the PRISM language."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.names import position
from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.views.layout import digits, paragraphs, render, rounded_up, table
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True)
class Answer:
    """The answer to one property, which has this `text` and perhaps a `name`.

    `value` is a number or a truth; or the least and the greatest, of a range or of several initial
    states. `errors["value"]` has the absolute error of each, and `error` is the greater.
    `intervals["value"]` is a (low, high) that is proved to hold a number, or None.

    A property that misses its tolerance has a `reason`. Its value is then None; or a number whose
    error spans both outcomes of a comparison that is not settled.
    """

    name: str | None
    text: str
    value: Any
    error: float
    errors: Mapping[str, Any] = field(default_factory=dict)
    reason: str | None = None
    intervals: Mapping[str, Any] = field(default_factory=lambda: {"value": None})

    def __post_init__(self) -> None:
        if not self.errors:  # an earlier release saved `error` alone
            each = (self.error,) * 2 if isinstance(self.value, tuple) else self.error
            object.__setattr__(self, "errors", {"value": each})
        if self.reason and math.isnan(self.error):  # JSON's null is read as NaN
            object.__setattr__(self, "value", None)
        if isinstance(self.intervals["value"], float):
            object.__setattr__(self, "intervals", {"value": None})


@dataclass(frozen=True, eq=False, repr=False)
class Checked(Result):
    """The values of the properties of a model or a matrix, from `check`.

    Attributes
    ----------
    properties
        An `Answer` for each.
    states, transitions, initial_states
        How many; the transitions include loops.
    is_truncated
        If so, the counts are those of the largest set of states that a property took.
    chain
        "continuous" or "discrete".
    engine, ranks, seconds, warnings
        As in `Stationary`.

    Examples
    --------
    >>> from pathlib import Path
    >>> text = "ctmc module m x: bool; [] !x -> 2: (x'=true); endmodule"
    >>> _ = Path("once.sm").write_text(text)
    >>> found = sn.check("once.sm", "P>=1 [ F x ]")
    >>> found.states, found.properties[0].value
    (2, True)
    """

    states: int
    transitions: int
    properties: tuple[Answer, ...]
    initial_states: int
    is_truncated: bool
    chain: str
    engine: str
    ranks: int
    seconds: Mapping[str, float]
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)

    def __getitem__(self, key: int | str) -> Answer:
        """The answer to a property, by its position or its name."""
        names = [answer.name or answer.text for answer in self.properties]
        return self.properties[
            position("property", key, names, "result") if isinstance(key, str) else key
        ]

    @property
    def is_answered(self) -> bool:
        """Whether every property meets its tolerance."""
        return not any(answer.reason for answer in self.properties)

    def records(self) -> list[dict[str, Any]]:
        counts = {"states": self.states, "transitions": self.transitions}
        return [_record(answer) | counts for answer in self.properties] or [counts]


def _record(answer: Answer) -> dict[str, Any]:
    record = {key: getattr(answer, key) for key in ("name", "text", "value", "error")}
    if isinstance(answer.value, tuple):
        record |= {"value": None, "least": answer.value[0], "greatest": answer.value[1]}
    if answer.reason:
        record["reason"] = answer.reason
    return record


@render.register
def _(result: Checked) -> str:
    footer = f"{result.states:,} states, {result.transitions:,} transitions"
    if result.is_truncated:
        footer += " in the largest truncation"
    if result.initial_states > 1:
        footer += f", {result.initial_states:,} initial states"
    header = ("property", "value", "error", "proved to")
    rows = [(own.name or own.text, *_cells(own), _bound(own)) for own in result.properties]
    width = len(header) if any(row[-1] for row in rows) else len(header) - 1
    values = table(header[:width], [row[:width] for row in rows]) if rows else ""
    return paragraphs(values, f"{footer}; {result.seconds['total']:.2f} s")


def _cells(answer: Answer) -> tuple[str, str]:
    if answer.value is None:
        return "no answer", ""
    error = f"{answer.error:.0e}" if answer.error else "0"
    return _shown(answer.value, answer.errors["value"]), error


def _bound(answer: Answer) -> str:
    """How far from the value its proved interval reaches, if it has one."""
    if not answer.intervals["value"]:
        return ""
    low, high = answer.intervals["value"]
    reach = max(high - answer.value, answer.value - low)
    return rounded_up(reach) if reach else "0"


def _shown(value: Any, error: Any) -> str:
    if isinstance(value, tuple):
        return " to ".join(map(_shown, value, error))
    if isinstance(value, int) and not error:
        return str(value).lower()
    return digits(value, error)
