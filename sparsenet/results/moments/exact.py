"""Exact moments, in the steady state and at given times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparsenet.core import options
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.names import position
from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.moments.joint import KINDS, Joint
from sparsenet.results.views.canvas import Figure, draw
from sparsenet.results.views.layout import (
    digits,
    environment_table,
    matrix_table,
    paragraphs,
    relative_table,
    render,
    table,
    values_table,
)
from sparsenet.results.views.plain import HIDDEN
from sparsenet.results.views.time_series import band_around, plot_in_time, required_times


@dataclass(frozen=True)
class Spread:
    """A `mean` and a `variance`."""

    mean: float
    variance: float


@dataclass(frozen=True)
class QueueMoments(Spread):
    """The lists start at order 1. `moments` are the raw ones."""

    moments: tuple[float, ...]
    central: tuple[float, ...]
    factorial: tuple[float, ...]


@dataclass(frozen=True, eq=False, repr=False)
class MomentStatistics:
    """The moments at one time, or in the steady state.

    A value is inf if it is proved to be infinite, and NaN if it is undefined, undecided or of a
    higher order than was asked for. Entry (i, j) of `lagged_covariance` pairs queue i now with
    queue j later. `by_environment` is conditional on the state, and `errors` are estimates.
    """

    queues: Mapping[str, QueueMoments]
    covariance: Floats
    lagged_covariance: Floats | None
    environment: Mapping[str, float]
    rates: Mapping[str, float]
    measures: Mapping[str, float]
    mixed: tuple[Mapping[str, Any], ...]
    by_environment: Mapping[str, Mapping[str, Spread]]
    errors: Mapping[str, Any]
    joints: Mapping[str | None, Joint] = field(metadata=HIDDEN)

    def mean(self, queue: str) -> float:
        """Of a queue's length."""
        return self.moment({queue: 1})

    def variance(self, queue: str) -> float:
        """Of a queue's length; it needs the second order."""
        return self.moment({queue: 2}, "central")

    def moment(
        self, powers: Mapping[str, int], kind: str = "raw", given: str | None = None
    ) -> float:
        """A joint moment such as {"a": 2, "b": 1}; `given` conditions on an environment state."""
        if given is not None:
            position("environment state", given, [k for k in self.joints if k], "given")
        joint = self.joints[given]
        monomial = list[int]()
        for name, power in powers.items():
            if name in self.rates and name not in self.queues:
                raise InputError(
                    f"moment: {name!r} is a counter; ask for count={name!r} and some times=, "
                    "and use an entry of .times"
                )
            count = options.whole(power, "power", most=options.MAX_ORDER)
            monomial += [position("queue", name, list(self.queues), "moment")] * count
        if tuple(sorted(monomial)) not in joint.index:
            raise InputError(f"that moment needs order={len(monomial)}; ask for that order")
        return joint.moment(tuple(monomial), options.choice("kind", kind, KINDS))[0]


@dataclass(frozen=True)
class Loss:
    """For an arriving customer who stays for a time T: P(lost), E[T | lost] and E[T; lost]."""

    probability: float
    mean_time: float
    partial_time: float


@dataclass(frozen=True)
class EntryLoss(Loss):
    """For the customers who first join one queue; `share` is their part of all who arrive."""

    share: float


@dataclass(frozen=True, eq=False, repr=False)
class MomentsAt(MomentStatistics):
    """`counts` are totals since time 0, and `integrals` mean areas under queues and measures."""

    time: float
    counts: Mapping[str, Spread]
    integrals: Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Moments(MomentStatistics, Result):
    """Exact moments, from `moments`. As `MomentStatistics` it is the steady state.

    Attributes
    ----------
    times
        A `MomentsAt` for each time asked for.
    order
        The highest.
    loss, loss_by_entry
        With a counter "lost": the `Loss` of all customers, and by the queue that they join first.
    source, rows
        The route that was taken, and the size of its equations.
    accuracy
        Under "relative", an estimate of the greatest error of a raw or factorial moment.
    engine, ranks, warnings
        As in `Stationary`.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 4, "service": 2, "servers": "inf"}})
    >>> found = sn.moments(model, times=[1])
    >>> round(found.variance("a"), 9), round(found.times[0].mean("a"), 6)
    (2.0, 1.729329)
    """

    order: int
    source: str
    loss: Loss | None
    times: tuple[MomentsAt, ...]
    accuracy: Mapping[str, float]
    rows: int
    engine: str
    ranks: int
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)
    loss_by_entry: Mapping[str, EntryLoss] | None = None

    def records(self) -> list[dict[str, Any]]:
        """The steady state has the time inf."""
        return [
            {
                "time": time,
                "queue": name,
                "order": r,
                "raw": raw,
                "central": central,
                "factorial": factorial,
            }
            for time, found in [*((at.time, at) for at in self.times), (math.inf, self)]
            for name, queue in found.queues.items()
            for r, (raw, central, factorial) in enumerate(
                zip(queue.moments, queue.central, queue.factorial, strict=True), 1
            )
        ]


@render.register
def _(result: Moments) -> str:
    relative = result.accuracy["relative"]
    loss = result.loss
    losses = {"probability": loss.probability, "mean time, if lost": loss.mean_time} if loss else {}
    errors = {name: relative * abs(mean) for name, mean in result.measures.items()}
    errors |= result.errors.get("measures", {})
    return paragraphs(
        *(_at(found, relative) for found in result.times),
        "In the steady state:" * bool(result.times),
        _statistics(result, relative),
        environment_table(result.environment, relative),
        relative_table(("counter", "rate"), dict(result.rates), relative),
        values_table(("measure", "mean"), result.measures, errors),
        relative_table(("loss", ""), losses, relative),
        _entries(result.loss_by_entry or {}, relative),
        f"From {result.source}.\nEstimated relative error: {relative:.1e}.",
    )


def _entries(entries: Mapping[str, EntryLoss], relative: float) -> str:
    """Left out if it would only repeat the table before it."""
    rows = [
        (name, *(digits(x, relative * x) for x in (e.share, e.probability, e.mean_time)))
        for name, e in entries.items()
        if e.share < 1 - 1e-12
    ]
    return table(("entry at", "share", "P(lost)", "mean time, if lost"), rows) if rows else ""


def _at(found: MomentsAt, relative: float) -> str:
    counts = [
        (
            name,
            digits(c.mean, relative * c.mean),
            digits(c.variance, found.errors["counts"][name]),
        )
        for name, c in found.counts.items()
    ]
    return paragraphs(
        f"At time {found.time:g}:",
        _statistics(found, relative),
        table(("counter", "mean", "variance"), counts) if counts else "",
        relative_table(("integral of", "mean"), dict(found.integrals), relative),
    )


def _statistics(found: MomentStatistics, relative: float) -> str:
    order = len(next(iter(found.queues.values())).moments)
    names = list(found.queues)
    header = [
        "queue",
        "mean",
        *["variance"] * (order > 1),
        *(f"E n^{r}" for r in range(3, order + 1)),
    ]
    rows = [
        [name, digits(q.mean, relative * q.mean)]
        + [digits(q.variance, found.errors["variance"][name])] * (order > 1)
        + [digits(raw, relative * raw) for raw in q.moments[2:]]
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


@draw.register
def _(result: Moments) -> Figure:
    def band(at: Any, name: str) -> Sequence[float]:
        return band_around(at.queues[name].mean, at.queues[name].variance)

    return plot_in_time(
        required_times(result.times),
        list(result.times[0].queues),
        band,
        "customers",
        "mean ± one standard deviation",
    )
