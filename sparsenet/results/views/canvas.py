"""What all plots share. Users' names are drawn as they are, never as mathematics."""

import math
import os
import re
import warnings
from functools import singledispatch
from typing import Any

from sparsenet.core.errors import InputError, SparsenetWarning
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
    """The plot of a result. Each type of result that has one registers it."""
    raise InputError(f"a {type(result).__name__} has no plot")


def figure_of(result: object) -> Figure:
    """The result's plot, in our style. Collective."""
    import matplotlib as mpl

    with mpl.rc_context(_STYLE):
        return draw(result)


def write(figure: Figure, path: str | os.PathLike[str]) -> None:
    output.check_target(path, output.PLOTS)
    with (
        output.atomic(path) as file,
        warnings.catch_warnings(record=True, action="always") as heard,
    ):
        figure.savefig(file, format=os.path.splitext(path)[1][1:].lower(), dpi=300)
    others = [one for one in heard if not re.search("Glyph .* missing", str(one.message))]
    for one in others:
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    if len(others) < len(heard):
        note = (
            f"{os.fspath(path)}: the font lacks some letters of a name, which are drawn as boxes; "
            "name a font that has them as font.family in a file called matplotlibrc"
        )
        warnings.warn(note, SparsenetWarning, stacklevel=2)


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
    """A legend of lines, by their names."""
    # The space keeps a name that starts with an underscore from being hidden.
    axes.legend(list(entries.values()), [f" {text(name)}" for name in entries], frameon=False)
