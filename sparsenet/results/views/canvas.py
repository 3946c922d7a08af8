"""What all plots share. Users' names are drawn as they are, never as mathematics."""

import math
import os
from functools import singledispatch
from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.io import output
from sparsenet.results.views.layout import printable

Figure = Any  # Matplotlib's, which is imported only once something is drawn
MOST_QUEUES = 8
_STYLE: Any = {
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": "small",
}


@singledispatch
def draw(result: object) -> Figure:
    raise InputError(f"a {type(result).__name__} has no plot")


def figure_of(result: object) -> Figure:
    """Collective."""
    import matplotlib as mpl

    with mpl.rc_context(_STYLE):
        return draw(result)


def write(figure: Figure, path: str | os.PathLike[str]) -> None:
    output.check_target(path, output.PLOTS)
    with output.atomic(path) as file:
        figure.savefig(file, format=os.path.splitext(path)[1][1:].lower(), dpi=300)


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Any]]:
    import matplotlib.figure

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = matplotlib.figure.Figure(figsize=(4.4 * columns, 3.3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def text(name: str) -> str:
    return printable(name).replace("$", r"\$")


def label(axes: Any, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=text(x), ylabel=text(y), title=text(title))


def legend(axes: Any, entries: dict[str, Any]) -> None:
    """The space keeps a name that starts with an underscore from being hidden."""
    axes.legend(list(entries.values()), [f" {text(name)}" for name in entries], frameon=False)
