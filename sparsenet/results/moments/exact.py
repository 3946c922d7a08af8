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
from sparsenet.results.base import Result, held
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
    """The raw `moments` of a queue, and its `central` and `factorial` ones, from order 1."""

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
    joints: Mapping[str | None, Joint] | None = field(metadata=HIDDEN)

    def mean(self, queue: str) -> float:
        """The mean length of a queue."""
        return self.moment({queue: 1})

    def variance(self, queue: str) -> float:
        """The variance of a queue's length, which needs the second order."""
        return self.moment({queue: 2}, "central")

    def moment(
        self, powers: Mapping[str, int], kind: str = "raw", given: str | None = None
    ) -> float:
        """A joint moment such as {"a": 2, "b": 1}; `given` conditions on an environment state."""
        if given is not None:
            position("environment state", given, list(self.by_environment), "given")
        kind = options.choice("kind", kind, KINDS)
        monomial = list[int]()
        for name, power in powers.items():
            if name in self.rates and name not in self.queues:
                raise InputError(
                    f"moment: {name!r} is a counter; ask for count={name!r} and some times=, "
                    "and use an entry of .times"
                )
            count = options.whole(power, "power", most=options.MAX_ORDER)
            monomial += [position("queue", name, list(self.queues), "moment")] * count
        if len(monomial) > len(next(iter(self.queues.values())).moments):
            raise InputError(f"that moment needs order={len(monomial)}; ask for that order")
        if self.joints:
            return self.joints[given].moment(tuple(monomial), kind).value
        asked = {name: int(power) for name, power in powers.items() if power}
        return held(self._listed_moment(asked, kind, given), "value of that moment")

    def _listed_moment(self, powers: dict[str, int], kind: str, given: str | None) -> float | None:
        """A moment that is among the fields, for a result that was opened from a file."""
        if len(powers) != 1:
            mixed = (own[kind] for own in self.mixed if own["powers"] == powers and not given)
            return next(mixed, None)
        ((name, power),) = powers.items()
        if given is None:
            queue = self.queues[name]
            return (queue.moments if kind == "raw" else getattr(queue, kind))[power - 1]
        spread = self.by_environment[given][name]
        return {(1, "raw"): spread.mean, (2, "central"): spread.variance}.get((power, kind))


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
    """The `MomentStatistics` at one `time`.

    `counts` are the counters' totals since time 0, and `integrals` the mean areas under the queues
    and the measures.
    """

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
        """A row for each time, queue and order. The steady state has the time inf."""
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
        "In the steady state:" if result.times else "",
        _statistics(result, relative),
        environment_table(result.environment, relative),
        relative_table(("counter", "rate"), dict(result.rates), relative),
        values_table(("measure", "mean"), result.measures, errors),
        relative_table(("loss", ""), losses, relative),
        _entries(result.loss_by_entry or {}, relative),
        f"From {result.source}.\nEstimated relative error: {relative:.1e}.",
    )


def _entries(entries: Mapping[str, EntryLoss], relative: float) -> str:
    """The losses by entrance, unless there is only one."""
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
    header = ["queue", "mean", "variance", *(f"E n^{r}" for r in range(3, order + 1))]
    rows = [
        [
            name,
            digits(own.mean, relative * own.mean),
            digits(own.variance, found.errors["variance"][name]),
            *(digits(raw, relative * raw) for raw in own.moments[2:]),
        ][: order + 1]
        for name, own in found.queues.items()
    ]
    error = max(found.errors["variance"].values())
    return paragraphs(
        table(header[: order + 1], rows),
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
