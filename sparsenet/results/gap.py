"""The slowest eigenvalues of a chain."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Array
from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.views.canvas import Figure, draw, label, panels
from sparsenet.results.views.layout import digits, paragraphs, render, table
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True, eq=False, repr=False)
class Gap(Result):
    """The slowest nonzero eigenvalues of Q, or of P - I, from `spectral_gap`.

    Attributes
    ----------
    eigenvalues, errors
        Slowest first, with estimates of their absolute errors.
    gap
        Minus the real part of the slowest: the rate at which the start is forgotten.
    absolute_gap
        In discrete time, 1 less the greatest modulus of P's other eigenvalues.
    relaxation_time
        1 over the absolute gap, or in continuous time over the gap.
    accuracy
        An estimate of the absolute error of the gaps.
    chain, period
        Whether time is "continuous" or "discrete"; if discrete, the greatest period of a closed
        class.
    states, method, engine, ranks, warnings
        As in `Stationary`.

    Examples
    --------
    >>> round(sn.spectral_gap([[-1, 1], [3, -3]]).relaxation_time, 9)
    0.25
    """

    gap: float
    absolute_gap: float | None
    relaxation_time: float
    eigenvalues: Array
    accuracy: float
    errors: tuple[float, ...]
    chain: str
    states: int
    method: str
    engine: str
    ranks: int
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)
    period: int | None = None

    def records(self) -> list[dict[str, Any]]:
        pairs = zip(self.eigenvalues.tolist(), self.errors, strict=True)
        return [{"real": z.real, "imaginary": z.imag, "error": error} for z, error in pairs]


@render.register
def _(result: Gap) -> str:
    if not len(result.eigenvalues):
        return "The chain has no nonzero eigenvalue."
    rows: list[tuple[str, str, str]] = []
    for z, error in zip(result.eigenvalues.tolist(), result.errors, strict=True):
        imaginary = digits(z.imag, error) if abs(z.imag) > error else "0"
        rows.append((str(len(rows) + 1), digits(z.real, error), imaginary))
    error = result.accuracy
    time = result.relaxation_time
    absolute = ""
    if result.absolute_gap is not None:
        absolute = f", the absolute gap {digits(result.absolute_gap, error)}"
    cause = ""
    if result.period and result.period > 1:
        cause = f", as the chain is periodic (period {result.period})"
    return paragraphs(
        table(("eigenvalue", "real", "imaginary"), rows),
        f"{result.states:,} states; {result.method}. Estimated error of the gap: {error:.1e}.\n"
        f"The gap is {digits(result.gap, error)}{absolute}, and the relaxation time "
        f"{digits(time, error * time * time)}{cause}.",
    )


@draw.register
def _(result: Gap) -> Figure:
    figure, (axes,) = panels(1)
    values = np.append(result.eigenvalues, 0)
    axes.plot(values.real, values.imag, "o")
    axes.axvspan(values[0].real, 0, alpha=0.15, linewidth=0)
    label(axes, "real part", "imaginary part", f"gap {result.gap:.6g}")
    return figure
