"""How moments and verdicts of stability are shown."""

import math

from sparsenet.analysis.figures import Figures
from sparsenet.analysis.moments import Moments, MomentsAt
from sparsenet.analysis.stability import Abscissa, Critical, Stability
from sparsenet.core.compiled import Floats
from sparsenet.display.layout import (
    MOST_ROWS,
    environment_table,
    figure,
    paragraphs,
    printable,
    render,
    table,
)

_VERDICTS = {True: "stable", False: "unstable", None: "undecided"}
_FINITE = {True: "finite", False: "infinite", None: "undecided"}


def matrix_table(title: str, names: list[str], matrix: Floats | None, error: float) -> str:
    if matrix is None or len(names) > MOST_ROWS // 2:
        return ""
    rows = zip(names, matrix.tolist(), strict=True)
    return table((title, *names), [(name, *(figure(x, error) for x in row)) for name, row in rows])


def _figures(found: Figures, relative: float) -> str:
    order, names = len(next(iter(found.queues.values())).moments), list(found.queues)
    header = [
        "queue",
        "mean",
        *["variance"] * (order > 1),
        *(f"E n^{r}" for r in range(3, order + 1)),
    ]
    rows = [
        [name, figure(q.mean, relative * q.mean)]
        + [figure(q.variance, found.errors["variance"][name])] * (order > 1)
        + [figure(raw, relative * raw) for raw in q.moments[2:]]
        for name, q in found.queues.items()
    ]
    error = max(found.errors["variance"].values())
    return paragraphs(
        table(header, rows),
        matrix_table(
            "covariance", names, found.covariance if order > 1 and names[1:] else None, error
        ),
        matrix_table("now \\ later", names, found.lagged_covariance, error),
    )


def _listed(header: tuple[str, str], values: dict[str, float], relative: float) -> str:
    rows = [(name, figure(x, relative * abs(x))) for name, x in values.items()]
    return table(header, rows) if rows else ""


def _at(found: MomentsAt, relative: float) -> str:
    counts = [
        (
            name,
            figure(c.mean, relative * c.mean),
            figure(c.variance, found.errors["counts"][name]),
        )
        for name, c in found.counts.items()
    ]
    return paragraphs(
        f"At time {found.time:g}:",
        _figures(found, relative),
        table(("counter", "mean", "variance"), counts) if counts else "",
        _listed(("integral of", "mean"), dict(found.integrals), relative),
    )


@render.register
def _(result: Moments) -> str:
    relative, loss = result.accuracy["relative"], result.loss
    losses = {"probability": loss.probability, "mean time, if lost": loss.mean_time} if loss else {}
    return paragraphs(
        *(_at(found, relative) for found in result.times),
        "In the steady state:" * bool(result.times),
        _figures(result, relative),
        environment_table(result.environment, relative),
        _listed(("counter", "rate"), dict(result.rates), relative),
        _listed(("measure", "mean"), dict(result.measures), relative),
        _listed(("loss", ""), losses, relative),
        f"From {result.source}.\nEstimated relative error: {relative:.1e}.",
    )


def _bracketed(value: float, lower: float, upper: float) -> tuple[str, str]:
    if value == -math.inf:
        return "none", ""
    return figure(value, upper - lower), f"{upper - lower:.1e}"


@render.register
def _(result: Abscissa) -> str:
    return f"Abscissa {result.abscissa!r}, proved to be in [{result.lower!r}, {result.upper!r}]"


@render.register
def _(result: Stability) -> str:
    orders = [
        (
            str(o.order),
            *_bracketed(o.abscissa, o.lower, o.upper),
            " in ".join(filter(None, [_FINITE[o.finite], ", ".join(o.infinite)])),
        )
        for o in result.orders
    ]
    changes = (
        []
        if result.critical is None
        else [*map(_change, result.critical)] or ["No change was found in that range."]
    )
    return paragraphs(
        table(("order", "abscissa", "proved within", "moments"), orders) if orders else "",
        _listed(("queue", "load"), dict(result.loads), 1e-12),
        printable(f"{_VERDICTS[result.stable].capitalize()}: {result.reason}."),
        "\n".join(changes),
    )


def _change(change: Critical) -> str:
    words = _VERDICTS if change.order is None else _FINITE
    subject = (
        "the verdict goes" if change.order is None else f"the moments of order {change.order} go"
    )
    place = f"{change.parameter} = {figure(change.value, change.error)}"
    return printable(f"At {place}, {subject} from {words[change.below]} to {words[change.above]}.")
