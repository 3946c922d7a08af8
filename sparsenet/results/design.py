"""The best parameters that a search found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.views.layout import digits, paragraphs, printable, render, table
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True)
class Jump:
    """At this `value` of the parameter, the best design jumps from `below` to `above`."""

    parameter: str
    value: float
    below: Mapping[str, float]
    above: Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """The best point that `design` found.

    Attributes
    ----------
    feasible
        Whether any point met the constraints.
    parameters, objective
        The best point and its value; None if none is feasible.
    nearest
        In that case, the point that came closest.
    results
        Those that the expressions use, at that point.
    slack
        By how much each constraint holds.
    critical
        Each `Jump`, if a range was searched for them.
    source, evaluations
        How the results were computed, and at how many points.
    exhaustive
        Whether a search of whole values tried every point that could be better.
    accuracy
        Estimates of the results' error, and of each parameter's as a share of its range.
    warnings
        As in `Stationary`.

    Examples
    --------
    >>> queue = {"arrival": 2.5, "service": 1, "servers": "c"}
    >>> model = sn.jackson(parameters={"c": 5}, queues={"a": queue})
    >>> best = sn.design(model, "c=1:6", "c", integer="c", subject_to="mean.a <= 4")
    >>> int(best.parameters["c"]), best.exhaustive
    (4, True)
    """

    feasible: bool
    parameters: Mapping[str, float] | None
    objective: float | None
    nearest: Mapping[str, float] | None
    results: Mapping[str, float]
    slack: Mapping[str, float]
    critical: tuple[Jump, ...] | None
    source: str
    evaluations: int
    accuracy: Mapping[str, float]
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)
    exhaustive: bool = False

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "feasible": self.feasible,
                "objective": self.objective,
                **(self.parameters or self.nearest or {}),
                **self.results,
            }
        ]


@render.register
def _(result: Design) -> str:
    error = result.accuracy["results"]
    place = result.accuracy["parameters"]
    results = [(name, digits(x, max(error, place) * abs(x))) for name, x in result.results.items()]
    slack = [(text, f"{x + 0:.2g}") for text, x in result.slack.items()]
    if result.parameters is None or result.objective is None:
        nearest = _point(result.nearest or {}, place)
        verdict = f"No feasible point was found in those ranges. The nearest is {nearest}."
    else:
        if place == 0 and float(result.objective).is_integer():
            objective = f"{result.objective:.0f}"
        else:
            objective = digits(result.objective, max(1e3 * error, place) * abs(result.objective))
        best = _point(result.parameters, place)
        verdict = f"The best point found is {best}, where the objective is {objective}."
        if result.exhaustive:
            verdict += " No other in those ranges is better."
    jumps = [
        f"At {_point({j.parameter: j.value}, 1e3 * error)} the best point jumps "
        f"from {_point(j.below, place)} to {_point(j.above, place)}."
        for j in result.critical or ()
    ]
    if result.critical == ():
        jumps.append("It does not jump in that range.")
    source = f", from {result.source}" if result.source else ""
    return paragraphs(
        table(("result", "value"), results) if results else "",
        table(("constraint", "slack"), slack) if slack else "",
        f"{result.evaluations} trials{source}.",
        "\n".join(map(printable, [verdict, *jumps])),
    )


def _point(values: Mapping[str, float], relative: float) -> str:
    shown = (x if isinstance(x, int) else digits(x, relative * abs(x)) for x in values.values())
    return ", ".join(map("{} = {}".format, values, shown))
