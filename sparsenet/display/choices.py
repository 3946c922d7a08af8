"""How sweeps and designs are shown."""

from collections.abc import Mapping

from sparsenet.analysis.design import Design
from sparsenet.analysis.sweep import Sweep
from sparsenet.display.layout import figure, paragraphs, printable, render, table

_MOST_COLUMNS = 6


@render.register
def _(result: Sweep) -> str:
    names = [name for name in result.rows[0] if name.startswith(("mean.", "rates.", "measures."))]
    rows = []
    for row in result.rows:
        # A mean's error is the total variation times the range, taken here as a hundred means.
        cells = [
            figure(
                row[n], 100 * (row["accuracy"] if row["accuracy"] >= 0 else 0) * max(abs(row[n]), 1)
            )
            if row[n] is not None
            else ""
            for n in names[:_MOST_COLUMNS]
        ]
        rows.append((*(f"{row[p]:.8g}" for p in result.parameters), *cells, row["status"]))
    return paragraphs(
        table((*result.parameters, *names[:_MOST_COLUMNS], "status"), rows),
        "--json and --out give every result, with its accuracy.",
    )


def _point(values: Mapping[str, float], relative: float) -> str:
    return ", ".join(f"{name} = {figure(x, relative * abs(x))}" for name, x in values.items())


@render.register
def _(result: Design) -> str:
    error, place = result.accuracy["results"], result.accuracy["parameters"]
    results = [(name, figure(x, max(error, place) * abs(x))) for name, x in result.results.items()]
    slack = [(text, f"{x + 0:.2g}") for text, x in result.slack.items()]
    if result.parameters is None or result.objective is None:
        nearest = _point(result.nearest or {}, place)
        verdict = f"No feasible point was found in those ranges. The nearest is {nearest}."
    else:
        objective = figure(result.objective, max(1e3 * error, place) * abs(result.objective))
        best = _point(result.parameters, place)
        verdict = f"The best point found is {best}, where the objective is {objective}."
    jumps = [
        f"At {_point({j.parameter: j.value}, 1e3 * error)} the best point jumps "
        f"from {_point(j.below, place)} to {_point(j.above, place)}."
        for j in result.critical or ()
    ]
    return paragraphs(
        table(("result", "value"), results) if results else "",
        table(("constraint", "slack"), slack) if slack else "",
        f"{result.evaluations} trials" + f", from {result.source}" * bool(result.source) + ".",
        "\n".join(
            map(
                printable,
                [verdict, *jumps, *["It does not jump in that range."] * (result.critical == ())],
            )
        ),
    )
