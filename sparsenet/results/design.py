"""The best parameters that a search found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.views.layout import (
    digits,
    equation,
    paragraphs,
    printable,
    render,
    values_table,
)
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True)
class Jump:
    """At this `value` of the parameter, the best design jumps from `below` to `above`.

    One of those is None if no feasible design was found on its side.
    """

    parameter: str
    value: float
    below: Mapping[str, float] | None
    above: Mapping[str, float] | None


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
        Whether every other point of whole values is known to be infeasible, or no better.
    settled
        False if the answer rests on a tie that the errors cannot decide. A warning then names it,
        and the errors cover each outcome that has a feasible point.
    accuracy
        That of the solve at that point, and the greatest error of a parameter over its range.
    errors
        The absolute error of each number above, from its value at the optimum that was found.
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
    settled: bool = True
    errors: Mapping[str, Any] = field(default_factory=dict)

    def records(self) -> list[dict[str, Any]]:
        errors = _errors(self)
        point = "parameters" if self.feasible else "nearest"
        numbers = {"objective": self.objective, **getattr(self, point), **self.results}
        own = {"objective": errors["objective"], **errors[point], **errors["results"]}
        return [{"feasible": self.feasible, **numbers, **{f"errors.{k}": own[k] for k in numbers}}]


def _errors(result: Design) -> Mapping[str, Any]:
    """The errors; or for a file that lacks them, those that its release showed digits by."""
    if result.errors:
        return result.errors
    error = result.accuracy["results"]
    place = result.accuracy["parameters"]

    def scaled(values: Mapping[str, float] | None, relative: float) -> dict[str, float]:
        return {name: relative * abs(x) for name, x in (values or {}).items()}

    return {
        "parameters": scaled(result.parameters, place),
        "nearest": scaled(result.nearest, place),
        "objective": max(1e3 * error, place) * abs(result.objective or 0.0),
        "results": scaled(result.results, max(error, place)),
        "slack": scaled(result.slack, 0.05),
        "critical": [
            {
                "value": 1e3 * error * abs(own.value),
                "below": scaled(own.below, place),
                "above": scaled(own.above, place),
            }
            for own in result.critical or ()
        ],
    }


@render.register
def _(result: Design) -> str:
    errors = _errors(result)
    if result.parameters is None or result.objective is None:
        nearest = _point(result.nearest, errors["nearest"])
        verdict = f"No feasible point was found in those ranges. The nearest is {nearest}."
    else:
        objective = digits(result.objective, errors["objective"])
        if not errors["objective"] and float(result.objective).is_integer():
            objective = f"{result.objective:.0f}"
        best = _point(result.parameters, errors["parameters"])
        verdict = f"The best point found is {best}, where the objective is {objective}."
        if result.exhaustive:
            verdict += " No other in those ranges is better."
    if not result.settled:
        verdict += " This is not settled: it rests on a tie that the errors cannot decide."
    jump_errors = errors["critical"] if result.critical else ()
    jumps = [
        f"At {equation(jump.parameter, jump.value, own['value'])} the best point jumps "
        f"from {_point(jump.below, own['below'])} to {_point(jump.above, own['above'])}."
        for jump, own in zip(result.critical or (), jump_errors, strict=True)
    ]
    if result.critical == ():
        jumps.append("No jump was found in that range.")
    source = f", from {result.source}" if result.source else ""
    return paragraphs(
        values_table(("result", "value"), result.results, errors["results"]),
        values_table(("constraint", "slack"), result.slack, errors["slack"]),
        f"{result.evaluations} trials{source}.",
        "\n".join(map(printable, [verdict, *jumps])),
    )


def _point(values: Mapping[str, float] | None, errors: Mapping[str, float]) -> str:
    if values is None:
        return "none that is feasible"
    return ", ".join(_setting(name, x, errors[name]) for name, x in values.items())


def _setting(name: str, value: float, error: float) -> str:
    if not isinstance(value, int):
        return equation(name, value, error)
    return f"{name} = {value} ± {error:.0f}" if error >= 1 else f"{name} = {value}"
