"""Laws of queue lengths, on a linear and a logarithmic scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.results.views.canvas import label, legend

_VISIBLE = 1e-4  # of the peak, on a linear scale


def plot_marginals(
    linear: Any,
    logarithmic: Any,
    laws: Mapping[str, Floats],
    floor: float,
    title: str,
    *,
    first_only: bool = False,
) -> None:
    """The laws on both scales, over the range that shows on each.

    With `first_only` that is the first law's range, and the legend is left to the caller.
    """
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
        axes.locator_params(axis="x", integer=True)
        label(axes, "customers", "probability", title)
    if not first_only:
        linear.set_ylim(top=linear.get_ylim()[1] * (1 + 0.1 * len(laws)))  # room for the legend
        legend(linear, lines)
    logarithmic.set(
        yscale="log", ylim=(floor, min(3 * max(law.max() for law in laws.values()), 1.5))
    )


def least_shown(error: float) -> float:
    """Probabilities far below the error are not shown."""
    return min(max(error / 10, 1e-12), 1e-6)
