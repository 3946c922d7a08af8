"""Distributions at given times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet, tabulated
from sparsenet.laws.law import Law
from sparsenet.laws.listed import ListedLaw
from sparsenet.laws.matrix import MatrixLaw
from sparsenet.results.base import Accuracy, Result
from sparsenet.results.distributions.matrix import MatrixSummary, matrix_summary_of
from sparsenet.results.distributions.model import Distribution, distribution_of
from sparsenet.results.views.canvas import MOST_QUEUES, Figure, draw
from sparsenet.results.views.layout import digits, paragraphs, render, table
from sparsenet.results.views.marginals import unit_of
from sparsenet.results.views.saving import Stored
from sparsenet.results.views.time_series import plot_in_time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Snapshot(Distribution):
    """A model's `Distribution` at one `time`. `accuracy.truncation` is a bound."""

    time: float
    method: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MatrixSnapshot(MatrixSummary):
    """A matrix's distribution at one `time`: a `MatrixSummary`, with its `accuracy`."""

    time: float
    method: str
    accuracy: Accuracy


def snapshot_of(
    law: Law, time: float, method: str, accuracy: Accuracy
) -> Snapshot | MatrixSnapshot:
    """What is reported of the law at one time. Collective."""
    facts: dict[str, Any] = {"time": time, "method": method, "accuracy": accuracy}
    if isinstance(law, MatrixLaw):
        return MatrixSnapshot(**matrix_summary_of(law), **facts)
    assert isinstance(law, ListedLaw)
    return Snapshot(**distribution_of(law), **facts)


@dataclass(frozen=True, eq=False, repr=False)
class Transient(Result):
    """Distributions in time, from `transient`.

    Attributes
    ----------
    times
        A `Snapshot` of a model, or a `MatrixSnapshot`, for each time asked for, in that order.
    states
        How many there are, at all times together.
    engine, ranks, warnings
        As in `Stationary`.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 4, "service": 2, "servers": "inf"}})
    >>> [round(at.mean("a"), 5) for at in sn.transient(model, [0, 1]).times]
    [0.0, 1.72933]
    """

    times: tuple[Any, ...]
    states: int
    engine: str
    ranks: int
    warnings: tuple[str, ...]

    @property
    def comm(self) -> Comm:
        return self.times[0].comm

    @property
    def model(self) -> Model | None:
        """The model, with the counters that it carries as queues; None for a matrix."""
        return getattr(self.times[0], "model", None)

    @property
    def names(self) -> Sequence[str] | None:
        """The names of a matrix's states, if they have any."""
        return getattr(self.times[0], "names", None)

    @cached_property
    def _union(self) -> StateSet:
        """The states of all the times together. Collective on first use."""
        if self.model is None:
            raise InputError("a matrix has no queues; its states are numbered as its rows")
        sets = {id(at.state_set): at.state_set for at in self.times}.values()
        lengths, environment = map(
            np.concatenate, zip(*(s.lattice.decode(s.keys) for s in sets), strict=True)
        )
        return tabulated(
            self.comm, lengths, environment, self.model.environment.size, np.zeros(len(lengths))
        )[0]

    @cached_property
    def probability(self) -> Floats:
        """Times x states; under MPI, this rank's states. Collective on first use."""
        if self.model is None:
            return np.array([at.probability for at in self.times])
        return np.array([self._union.carry(at.state_set, at.probability)[0] for at in self.times])

    @property
    def queue_lengths(self) -> Ints:
        """Of a model: states x queues, over the states of all times."""
        return self._union.lattice.decode(self._union.keys)[0]

    @property
    def environment_index(self) -> Ints:
        """Of a model: the number of the environment's state, in each of those states."""
        return self._union.keys % self._union.lattice.environments

    def stored(self) -> Stored:
        states = None if self.model is None else self._union
        return Stored(
            self.probability, states, self.model, [at.time for at in self.times], self.names
        )


_MOST_STATES = 8


@render.register
def _(result: Transient) -> str:
    solver, bound = (
        max(getattr(at.accuracy, part) for at in result.times) for part in ("solver", "truncation")
    )
    methods = ", ".join(dict.fromkeys(at.method for at in result.times))
    footer = (
        f"{result.states:,} states; {methods} on {result.engine}\n"
        f"Error in total variation: about {solver:.1e} from the solver"
    )
    if result.model is None:
        return paragraphs(_first_states(result, solver), f"{footer}.")
    queues = [
        (
            f"{at.time:g}",
            q,
            digits(law.mean, at.errors["mean"][q]),
            digits(law.variance, at.errors["variance"][q]),
        )
        for at in result.times
        for q, law in at.queues.items()
    ]
    measures = [
        (f"{at.time:g}", m, digits(x, at.errors["measures"][m]))
        for at in result.times
        for m, x in at.measures.items()
    ]
    return paragraphs(
        table(("time", "queue", "mean", "variance"), queues),
        table(("time", "measure", "mean"), measures) if measures else "",
        f"{footer}, and at most {bound:.1e} from truncation.",
    )


def _first_states(result: Transient, error: float) -> str:
    """The likeliest of the states that this process has."""
    times = result.times
    names = result.names
    peaks = np.max([at.probability for at in times], axis=0)
    shown = np.sort(np.argsort(-peaks, kind="stable")[:_MOST_STATES]).tolist()
    rows = [(f"{at.time:g}", *(digits(at.probability[i], error) for i in shown)) for at in times]
    header = ["time", *(names[i] if names else f"state {i}" for i in shown)]
    if times[0].reward is not None:
        header.append("reward")
        rows = [
            (*row, digits(at.reward, at.reward_error)) for row, at in zip(rows, times, strict=True)
        ]
    return table(header, rows)


@draw.register
def _(found: Snapshot) -> Figure:
    figure = draw.dispatch(Distribution)(found)
    figure.suptitle(f"at time {found.time:g}")
    return figure


@draw.register
def _(result: Transient) -> Figure:
    if result.model is None:
        chances = np.array([result.comm.concatenate(at.probability) for at in result.times])
        shown = np.sort(np.argsort(-chances.max(axis=0))[:MOST_QUEUES])
        states = {result.names[i] if result.names else f"state {i}": i for i in shown}
        return plot_in_time(
            result.times,
            list(states),
            lambda at, name: [chances[result.times.index(at), states[name]]] * 3,
            "probability",
            "",
        )
    if len(result.times) == 1:
        return draw(result.times[0])

    def band(at: Any, name: str) -> list[float]:
        ends = np.searchsorted(np.cumsum(at.marginal(name)), [0.05, 0.95])
        return [at.mean(name), *(at.queues[name].first + ends)]

    return plot_in_time(
        result.times, list(result.model.groups), band, unit_of(result.model), "mean, and 5% to 95%"
    )
