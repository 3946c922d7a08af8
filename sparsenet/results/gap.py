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
    ends_at_edge
        Whether the last of them is the edge of an infinite model's continuous spectrum.
    gap
        Minus the real part of the slowest: the rate at which the start is forgotten.
    absolute_gap
        In discrete time, 1 less the greatest modulus of P's other eigenvalues.
    relaxation_time
        1 over the absolute gap, or in continuous time over the gap.
    gap_error, absolute_gap_error, relaxation_time_error
        Estimates of the absolute errors of these three.
    accuracy
        The greater of the errors of the two gaps.
    is_of_box
        Whether all this is of the box that `max_queue` makes, and not of the model itself.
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
    gap_error: float | None = None
    absolute_gap_error: float | None = None
    relaxation_time_error: float | None = None
    ends_at_edge: bool = False
    is_of_box: bool = False

    def records(self) -> list[dict[str, Any]]:
        pairs = zip(self.eigenvalues.tolist(), self.errors, strict=True)
        return [{"real": z.real, "imaginary": z.imag, "error": error} for z, error in pairs]


@render.register
def _(result: Gap) -> str:
    if not len(result.eigenvalues):
        return "The chain has no nonzero eigenvalue."
    rows: list[tuple[str, str, str]] = []
    for z, error in zip(result.eigenvalues.tolist(), result.errors, strict=True):
        imaginary = digits(z.imag, error) if z.imag else "0"
        rows.append((str(len(rows) + 1), digits(z.real, error), imaginary))
    remarks = []
    if result.ends_at_edge:
        rows[-1] = ("edge", *rows[-1][1:])
        remarks.append("The continuous spectrum begins at the edge.")
    if result.is_of_box:
        remarks.append("These are the eigenvalues of the box. The model's own gap may differ.")
    error = result.accuracy
    absolute = ""
    if result.absolute_gap is not None:
        own = error if result.absolute_gap_error is None else result.absolute_gap_error
        absolute = f", the absolute gap {digits(result.absolute_gap, own)}"
    time = result.relaxation_time
    time_error = result.relaxation_time_error
    if time_error is None:  # a file that has only `accuracy`
        time_error = error * time * time
    cause = ""
    if result.period and result.period > 1:
        cause = f", as the chain is periodic (period {result.period})"
    summary = (
        f"{result.states:,} states; {result.method}. Estimated error of the gap: {error:.1e}.\n"
        f"The gap is {digits(result.gap, result.errors[0])}{absolute}, and the relaxation time "
        f"{digits(time, time_error)}{cause}."
    )
    header = ("eigenvalue", "real", "imaginary")
    return paragraphs(table(header, rows), "\n".join([summary, *remarks]))


@draw.register
def _(result: Gap) -> Figure:
    figure, (axes,) = panels(1)
    values = np.append(result.eigenvalues, 0)
    axes.plot(values.real, values.imag, "o")
    axes.axvspan(values[0].real, 0, alpha=0.15, linewidth=0)
    label(axes, "real part", "imaginary part", f"gap {result.gap:.6g}")
    return figure
