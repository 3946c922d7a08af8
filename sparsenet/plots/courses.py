"""Means with bands in time, and results along a sweep."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sparsenet.analysis.limit import Limit
from sparsenet.analysis.moments import Moments
from sparsenet.analysis.simulation import Simulation
from sparsenet.analysis.sweep import Sweep
from sparsenet.analysis.transient import Transient
from sparsenet.core.errors import InputError
from sparsenet.plots.canvas import MOST_QUEUES, draw, label, legend, panels

# Takes the figures of one time, and a queue; gives the middle, the bottom and the top of its band.
Band = Callable[[Any, str], Sequence[float]]


def _in_time(times: Sequence[Any], names: Sequence[str], band: Band, y: str, title: str) -> Figure:
    figure, (axes,) = panels(1)
    figure.set_size_inches(6.4, 4.2)
    ordered, lines = sorted(times, key=lambda at: at.time), {}
    instants = [at.time for at in ordered]
    for name in list(names)[:MOST_QUEUES]:
        middle, low, high = np.array([band(at, name) for at in ordered]).T
        (lines[name],) = axes.plot(instants, middle, marker="o" if len(instants) < 15 else "")
        color = lines[name].get_color()
        axes.fill_between(
            instants, low, high, color=color, alpha=0.2, linewidth=6 * (len(instants) == 1)
        )
    legend(axes, lines)
    label(axes, "time", y, title)
    return figure


def _around(mean: float, variance: float) -> tuple[float, float, float]:
    spread = max(variance, 0) ** 0.5
    return mean, max(mean - spread, 0), mean + spread


def _timed(times: Sequence[Any]) -> Sequence[Any]:
    if not times:
        raise InputError("--plot draws the course in time; give --times")
    return times


@draw.register
def _(result: Transient) -> Figure:
    if result.model is None:
        chances = np.array([result.comm.concatenate(at.probability) for at in result.times])
        states = {f"state {i}": i for i in np.sort(np.argsort(-chances.max(axis=0))[:MOST_QUEUES])}
        return _in_time(
            result.times,
            list(states),
            lambda at, name: [chances[result.times.index(at), states[name]]] * 3,
            "probability",
            "",
        )
    if len(result.times) == 1:
        return draw(result.times[0])

    def band(at: Any, name: str) -> list[float]:
        return [at.mean(name), *np.searchsorted(np.cumsum(at.marginal(name)), [0.05, 0.95])]

    return _in_time(
        result.times, list(result.model.groups), band, "customers", "mean, and 5% to 95%"
    )


@draw.register
def _(result: Moments) -> Figure:
    def band(at: Any, name: str) -> Sequence[float]:
        return _around(at.queues[name].mean, at.queues[name].variance)

    return _in_time(
        _timed(result.times),
        list(result.queues),
        band,
        "customers",
        "mean ± one standard deviation",
    )


@draw.register
def _(result: Limit) -> Figure:
    def band(at: Any, name: str) -> Sequence[float]:
        return _around(at.fluid[name], at.covariance.diagonal()[list(at.fluid).index(name)])

    return _in_time(
        _timed(result.times),
        list(result.fluid),
        band,
        "fluid",
        "fluid ± one standard deviation at N = 1",
    )


@draw.register
def _(result: Simulation) -> Figure:
    def band(at: Any, name: str) -> Sequence[float]:
        return at.queues[name].mean, *at.queues[name].interval

    title = f"mean of {result.runs:,} runs, with its {100 * result.confidence:g}% interval"
    return _in_time(result.times, list(result.model.groups), band, "customers", title)


@draw.register
def _(result: Sweep) -> Figure:
    """Along the first parameter, with a line for each value of the others; failures leave gaps."""
    first, *others = result.parameters
    names = [
        name
        for name in result.rows[0]
        if name.startswith(("mean.", "rates.", "measures.", "loss.probability"))
    ][:9]
    figure, axes = panels(max(len(names), 1))
    settings = np.array([", ".join(f"{p} = {row[p]:g}" for p in others) for row in result.rows])
    x = result.column(first)
    for panel, name in zip(axes, names, strict=False):
        y, lines = result.column(name), {}
        for setting in dict.fromkeys(settings.tolist()):
            (lines[setting],) = panel.plot(
                x[settings == setting], y[settings == setting], marker="."
            )
        panel.plot(
            x[~np.isfinite(y)],
            [0.03] * int((~np.isfinite(y)).sum()),
            "rx",
            transform=panel.get_xaxis_transform(),
        )
        label(panel, first, name)
        if others and panel is axes[0] and len(lines) <= MOST_QUEUES:
            legend(panel, lines)
    return figure
