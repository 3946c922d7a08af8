"""Marginals, joint heat maps, and approximations beside the exact law."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from sparsenet.analysis.comparison import Approximation, columns_of
from sparsenet.core.compiled import Floats
from sparsenet.plots.canvas import MOST_QUEUES, draw, label, legend, panels
from sparsenet.results import Distribution
from sparsenet.validation import Validation

_MOST_CELLS = 400  # along one side of a heat map
_VISIBLE = 1e-4  # of the peak, on a linear scale


def _marginals(
    linear: Any,
    logarithmic: Any,
    laws: Mapping[str, Floats],
    floor: float,
    title: str,
    *,
    first_only: bool = False,
) -> None:
    """The laws on both scales, over the range that shows on each; or that the first law's does."""
    ranged = list(laws.values())[: 1 if first_only else None]
    for axes in (linear, logarithmic):
        lines = {}
        for i, (name, law) in enumerate(laws.items()):
            style = (
                {"linestyle": "--"}
                if first_only and i
                else {"color": "black"}
                if first_only
                else {}
            )
            (lines[name],) = axes.plot(law, marker="." if len(ranged[0]) < 60 else "", **style)
        shown = [
            np.flatnonzero(law >= (floor if axes is logarithmic else _VISIBLE * law.max()))
            for law in ranged
        ]
        axes.set_xlim(min(n[0] for n in shown) - 0.5, max(n[-1] for n in shown) + 0.5)
        label(axes, "customers", "probability", title)
    linear.set_ylim(top=linear.get_ylim()[1] * (1 + 0.1 * len(laws)))  # room for the legend
    legend(linear, lines)
    logarithmic.set(
        yscale="log", ylim=(floor, min(3 * max(law.max() for law in laws.values()), 1.5))
    )


def _floor(error: float) -> float:
    """Probabilities far below the error are not shown."""
    return min(max(error / 10, 1e-12), 1e-6)


def _heat_map(axes: Any, found: Distribution) -> None:
    names = list(found.queues)[:2]
    tops, points = [found.max_queue[q] for q in names], columns_of(found, names)
    widths = [top // _MOST_CELLS + 1 for top in tops]
    edges = [np.arange(0, top + w + 1, w) - 0.5 for top, w in zip(tops, widths, strict=True)]
    cells = found.comm.sum(np.histogramdd(points, edges, weights=found.probability)[0])
    floor = _floor(found.accuracy.total)
    mesh = axes.pcolormesh(
        *edges,
        np.ma.masked_less(cells.T, floor),
        norm=LogNorm(floor, max(cells.max(), 2 * floor)),
        rasterized=True,
    )
    for limit, edge, axis in ((axes.set_xlim, edges[0], 1), (axes.set_ylim, edges[1], 0)):
        seen = np.flatnonzero(cells.max(axis=axis) >= floor)
        limit(edge[seen[0]], edge[seen[-1] + 1])
    axes.figure.colorbar(mesh, ax=axes, label="probability")
    axes.grid(False)
    label(axes, names[0], names[1])


@draw.register
def _(found: Distribution) -> Figure:
    figure, axes = panels(2 + (len(found.queues) > 1))
    laws = {name: found.marginal(name) for name in list(found.queues)[:MOST_QUEUES]}
    _marginals(axes[0], axes[1], laws, _floor(found.accuracy.total), "")
    if len(axes) > 2:
        _heat_map(axes[2], found)
    return figure


@draw.register
def _(result: Validation) -> Figure:
    if not result.approximations:
        return draw(result.solution)
    largest = max(a.scale for a in result.approximations)
    shown = [a for a in result.approximations if a.scale == largest]
    queues = list({q: None for a in shown for q in a.marginals})[:MOST_QUEUES]
    has_scales = len({a.scale for a in result.approximations}) > 1
    figure, axes = panels(2 * len(queues) + has_scales, 3 if has_scales and len(queues) == 1 else 2)
    for i, queue in enumerate(queues):
        pairs = {a.name: a.marginals[queue] for a in shown if queue in a.marginals}
        laws = {"exact": next(iter(pairs.values()))[0]} | {
            name: law for name, (_, law) in pairs.items()
        }
        title = queue + f" at N = {largest:g}" * (largest != 1)
        _marginals(
            axes[2 * i], axes[2 * i + 1], laws, _floor(shown[0].accuracy), title, first_only=True
        )
    if has_scales:
        _convergence(axes[-1], result.approximations)
    return figure


def _convergence(axes: Any, found: tuple[Approximation, ...]) -> None:
    lines = {}
    for name in dict.fromkeys(a.name for a in found):
        points = [(a.scale, max(a.total_variation, a.accuracy)) for a in found if a.name == name]
        (lines[name],) = axes.loglog(*zip(*points, strict=True), marker="o")
    legend(axes, lines)
    label(axes, "scale N", "total variation")
