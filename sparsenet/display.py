"""Results as short tables for a person, with only the digits that are right."""

import math
from collections.abc import Mapping, Sequence
from functools import singledispatch

from sparsenet.results import Stationary
from sparsenet.validation import Check, Validation

_MOST_DIGITS = 8
_MOST_ROWS = 16


@singledispatch
def render(result: object) -> str:
    raise TypeError(f"cannot display {type(result).__name__}")


def figure(value: float, error: float) -> str:
    """`value` to the last decimal place that `error` leaves within one unit."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite"
    if value == 0 and error < 1e-6:
        return "0"
    if abs(value) <= error:
        return f"0 ± {error:.0e}"
    magnitude = math.floor(math.log10(abs(value)))
    known = magnitude + 1 - math.ceil(math.log10(2 * error)) if error > 0 else _MOST_DIGITS
    if known < 1:
        return f"{value:.2g} ± {error:.0e}"
    return f"{value:#.{min(known, _MOST_DIGITS)}g}".replace(".e", "e").rstrip(".")


def printable(name: str) -> str:
    """A user's name, with the characters that a terminal would obey spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Names on the left, figures on the right."""
    cells = [[printable(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def values_table(
    header: Sequence[str], values: Mapping[str, float], errors: Mapping[str, float]
) -> str:
    return (
        table(header, [(name, figure(v, errors[name])) for name, v in values.items()])
        if values
        else ""
    )


def environment_table(law: Mapping[str, float], error: float) -> str:
    """The likeliest states, in the file's order."""
    if len(law) < 2:
        return ""
    shown = set(sorted(law, key=lambda name: -law[name])[:_MOST_ROWS])
    rows = [(name, figure(p, error)) for name, p in law.items() if name in shown]
    more = [(f"({len(law) - len(shown)} more)", "")] if len(shown) < len(law) else []
    return table(("environment", "probability"), rows + more)


def paragraphs(*blocks: str) -> str:
    return "\n\n".join(block for block in blocks if block)


@render.register
def _(result: Stationary) -> str:
    errors = result.errors
    queues = [
        (
            name,
            figure(law.mean, errors["mean"][name]),
            figure(law.variance, errors["variance"][name]),
            str(result.max_queue[name]),
        )
        for name, law in result.queues.items()
    ]
    ranks = f", {result.ranks} ranks" if result.ranks > 1 else ""
    work = (
        f"{result.states:,} states, {result.transitions:,} transitions; "
        f"{result.method} on {result.engine}{ranks}, {result.seconds['total']:.2f} s"
    )
    return paragraphs(
        table(("queue", "mean", "variance", "max"), queues),
        environment_table(result.environment, errors["environment"]["each"]),
        values_table(("counter", "rate"), result.rates, errors["rates"]),
        values_table(("measure", "mean"), result.measures, errors["measures"]),
        f"{work}\n{_accuracy(result)}",
    )


def _accuracy(result: Stationary) -> str:
    solver, truncation = result.accuracy.solver, result.accuracy.truncation
    cut = (
        "the model itself is unstable"
        if truncation is None
        else f"{truncation:.1e} from truncation"
    )
    return f"Estimated error in total variation: {solver:.1e} from the solver, {cut}."


@render.register
def _(result: Validation) -> str:
    return paragraphs(render(result.solution), "\n".join(map(_verdict, result.checks)))


def _verdict(check: Check) -> str:
    subject = f"The {check.name.replace('-', ' ')}"
    theory = f"{'Predicted' if check.predicted else 'No theorem predicts it'}: {check.reason}."
    if check.distance is None:
        return printable(f"{subject} does not hold. {theory}")
    if check.holds:
        digits = int(-math.log10(max(check.distance, 1e-15)))
        verdict = f"holds to {digits} digits (distance {check.distance:.1e})"
    else:
        verdict = f"does not hold: it is {figure(check.distance, check.tolerance)} away"
    return f"{subject} {verdict}.\n  {printable(theory)}"
