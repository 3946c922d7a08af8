"""The values of properties in the PRISM language."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.names import position
from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.views.layout import digits, paragraphs, render, table
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True)
class Answer:
    """The answer to one property, which has this `text` and perhaps a `name`.

    `value` is a number or a truth; or the least and the greatest, of a range or of several initial
    states. `error` estimates its absolute error.
    """

    name: str | None
    text: str
    value: Any
    error: float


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

    def records(self) -> list[dict[str, Any]]:
        counts = {"states": self.states, "transitions": self.transitions}
        return [_record(answer) | counts for answer in self.properties] or [counts]


def _record(answer: Answer) -> dict[str, Any]:
    if isinstance(answer.value, tuple):
        return vars(answer) | {"value": None, "least": answer.value[0], "greatest": answer.value[1]}
    return vars(answer)


@render.register
def _(result: Checked) -> str:
    rows = [
        (
            own.name or own.text,
            _shown(own.value, own.error),
            f"{own.error:.0e}" if own.error else "0",
        )
        for own in result.properties
    ]
    footer = f"{result.states:,} states, {result.transitions:,} transitions"
    if result.is_truncated:
        footer += " in the largest truncation"
    if result.initial_states > 1:
        footer += f", {result.initial_states:,} initial states"
    values = table(("property", "value", "error"), rows) if rows else ""
    return paragraphs(values, f"{footer}; {result.seconds['total']:.2f} s")


def _shown(value: Any, error: float) -> str:
    if isinstance(value, tuple):
        return " to ".join(_shown(end, error) for end in value)
    return str(value).lower() if isinstance(value, int) else digits(value, error)
