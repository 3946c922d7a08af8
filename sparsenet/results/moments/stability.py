"""Verdicts of stability, and the brackets that prove them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.views.layout import (
    digits,
    paragraphs,
    printable,
    relative_table,
    render,
    table,
)
from sparsenet.results.views.plain import HIDDEN, plain


@dataclass(frozen=True, eq=False, repr=False)
class Abscissa(Result):
    """The greatest real part of an eigenvalue, from `spectral_abscissa`.

    Attributes
    ----------
    abscissa, lower, upper
        The value, and a bracket that is proved to hold it, rounding included.
    method
        How it was found.

    Examples
    --------
    >>> found = sn.spectral_abscissa([[-2, 1], [3, -4]])
    >>> found.lower <= -1 <= found.upper
    True
    """

    abscissa: float
    lower: float
    upper: float
    method: str
    comm: Comm = field(metadata=HIDDEN)

    def records(self) -> list[dict[str, Any]]:
        return [plain(self)]


@dataclass(frozen=True)
class Order:
    """The abscissa of the moments of one order that customers can reach, with its proved bracket.

    `finite` is None if that is undecided, and `infinite` names the queues whose moment diverges.
    """

    order: int
    abscissa: float
    lower: float
    upper: float
    finite: bool | None
    infinite: tuple[str, ...]
    method: str


@dataclass(frozen=True)
class Critical:
    """At `value`, the verdict (`order` None) or the finiteness of an order changes."""

    parameter: str
    value: float
    error: float
    order: int | None
    below: bool | None
    above: bool | None


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Result):
    """Whether a model is stable, from `stability`.

    Attributes
    ----------
    stable, reason
        The verdict, which is None if it is undecided; and what it rests on.
    orders
        For an affine model, an `Order` for each order of moments.
    loads
        For a queueing network, that of each queue.
    critical
        Each `Critical` value; None unless a range was searched.
    engine, ranks
        As in `Stationary`.

    Examples
    --------
    >>> found = sn.stability(sn.jackson(queues={"a": {"arrival": 1, "service": 2}}))
    >>> found.stable, found.loads["a"]
    (True, 0.5)
    """

    stable: bool | None
    reason: str
    orders: tuple[Order, ...]
    loads: Mapping[str, float]
    critical: tuple[Critical, ...] | None
    engine: str
    ranks: int
    comm: Comm = field(metadata=HIDDEN)

    def records(self) -> list[dict[str, Any]]:
        if self.critical or not self.orders:
            return plain(self.critical or [{"queue": q, "load": x} for q, x in self.loads.items()])
        return [plain(order) | {"infinite": " ".join(order.infinite)} for order in self.orders]


_VERDICTS = {True: "stable", False: "unstable", None: "undecided"}
_FINITE = {True: "finite", False: "infinite", None: "undecided"}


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
    changes = [_change(change) for change in result.critical or ()]
    if result.critical == ():
        changes.append("No change was found in that range.")
    return paragraphs(
        table(("order", "abscissa", "proved within", "moments"), orders) if orders else "",
        relative_table(("queue", "load"), dict(result.loads), 1e-12),
        printable(f"{_VERDICTS[result.stable].capitalize()}: {result.reason}."),
        "\n".join(changes),
    )


def _bracketed(value: float, lower: float, upper: float) -> tuple[str, str]:
    if value == -math.inf:
        return "none", ""
    return digits(value, upper - lower), f"{upper - lower:.1e}"


def _change(change: Critical) -> str:
    words = _VERDICTS if change.order is None else _FINITE
    subject = (
        "the verdict goes" if change.order is None else f"the moments of order {change.order} go"
    )
    place = f"{change.parameter} = {digits(change.value, change.error)}"
    return printable(f"At {place}, {subject} from {words[change.below]} to {words[change.above]}.")
