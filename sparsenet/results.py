"""What a solve returns, and its plain form for JSON."""

from __future__ import annotations

import html
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import InputError
from sparsenet.generators.lattice import StateSet
from sparsenet.generators.model import Model
from sparsenet.generators.names import position
from sparsenet.solvers.methods import Attempt

FORMAT_VERSION = 1
HIDDEN: Any = {"json": False}


def plain(value: Any) -> Any:
    """Dictionaries, lists and numbers that strict JSON can hold: what is not finite is None."""
    if is_dataclass(value):
        shown = (f.name for f in fields(value) if f.metadata.get("json", True))
        return {name: plain(getattr(value, name)) for name in shown}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False)
class Stored:
    """A distribution to be written: this rank's probabilities, in one row for each time if there
    are `times`. A matrix has no `states` and no `model`, but its states may have `names`."""

    probability: Floats
    states: StateSet | None
    model: Model | None
    times: Sequence[float] | None = None
    names: Sequence[str] | None = None


class Result:
    """The base of every function's result, which is a frozen dataclass."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"format_version": FORMAT_VERSION, **plain(self)}

    def records(self) -> list[dict[str, Any]]:
        """What a CSV file holds, in place of any distribution."""
        return []

    def stored(self) -> Stored | None:
        """Its distribution, if it has one. Collective."""
        return None

    def arrays(self) -> dict[str, Any]:
        """What an .npz file holds, if it has no distribution."""
        return {}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure, also written to a .png, .svg or .pdf `path` if given. Collective."""
        from sparsenet import output, plots

        figure = plots.figure_of(self)
        if path is not None:
            output.on_first_rank(output.comm_of(self), lambda: plots.write(figure, path))
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .json, or .csv; a distribution also .npz. Collective."""
        from sparsenet.output import save

        save(self, path)

    def to_pandas(self) -> Any:
        """Its main table as a DataFrame; for a distribution, a row for each state. Collective."""
        from sparsenet.frames import frame

        return frame(self)

    def _repr_html_(self) -> str:
        return f'<pre style="line-height: 1.3">{html.escape(repr(self))}</pre>'

    def __repr__(self) -> str:
        from sparsenet.display import render

        return render(self)


@dataclass(frozen=True)
class Accuracy:
    """Estimates in total variation, not bounds.

    solver:     from the exact solution on the chosen states.
    truncation: from that solution to the untruncated model's; None if the model has none.
    """

    solver: float
    truncation: float | None

    @property
    def total(self) -> float:
        return self.solver + (self.truncation or 0.0)


@dataclass(frozen=True, eq=False)
class QueueLaw:
    mean: float
    variance: float
    marginal: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Result):
    """A joint distribution of the queues and the environment.

    `probability`, `queue_lengths` and `environment_index` have one entry for each state. Under
    MPI they hold this rank's states; all else is the same on every rank. `errors` estimates the
    absolute error of each mean, variance, rate and measure.
    """

    states: int
    accuracy: Accuracy
    max_queue: Mapping[str, int]
    queues: Mapping[str, QueueLaw]
    covariance: Floats
    environment: Mapping[str, float]
    rates: Mapping[str, float]
    measures: Mapping[str, float]
    errors: Mapping[str, Mapping[str, float]]
    probability: Floats = field(metadata=HIDDEN)
    model: Model = field(metadata=HIDDEN)
    state_set: StateSet = field(metadata=HIDDEN)

    def mean(self, queue: str) -> float:
        return self._law(queue).mean

    def variance(self, queue: str) -> float:
        return self._law(queue).variance

    def marginal(self, queue: str) -> Floats:
        """P(queue = n) for n = 0, ..., max_queue[queue]."""
        return self._law(queue).marginal

    def generating_function(self, point: Mapping[str, complex] | Sequence[complex]) -> Any:
        """E prod_j z_j^n_j, to twice `accuracy.total`; z is 1 where not named. Collective."""
        names = list(self.queues)
        if isinstance(point, Mapping):
            given = {position("queue", q, names, "point"): z for q, z in point.items()}
            point = [given.get(g, 1) for g in range(len(names))]
        z = np.atleast_1d(point)
        if (
            z.shape != (len(names),)
            or z.dtype.kind not in "iufc"
            or not (np.abs(z) <= 1 + 1e-15).all()
        ):
            raise InputError(
                f"point: give {len(names)} numbers of modulus at most 1; "
                "further out, the states that the truncation left out would matter"
            )
        z, total = z @ self.model.grouping, np.zeros(1, np.result_type(z, float))
        for part, lengths, _ in self.state_set.chunks():
            total += self.probability[part] @ (z**lengths).prod(axis=1)
        return self.state_set.comm.sum(total).item()

    def stored(self) -> Stored:
        return Stored(self.probability, self.state_set, self.model)

    @property
    def comm(self) -> Comm:
        return self.state_set.comm

    @property
    def queue_lengths(self) -> Ints:
        """States x `model.queues`, which has a column for each phase of a service."""
        return self.state_set.lattice.decode(self.state_set.keys)[0]

    @property
    def environment_index(self) -> Ints:
        return self.state_set.keys % self.state_set.lattice.environments

    def _law(self, queue: str) -> QueueLaw:
        position("queue", queue, list(self.queues), "result")
        return self.queues[queue]


@dataclass(frozen=True, eq=False, repr=False)
class Stationary(Distribution):
    """The long-run distribution of a model, and how it was found."""

    transitions: int
    engine: str
    ranks: int
    method: str
    attempts: tuple[Attempt, ...]
    seconds: Mapping[str, float]
    residual: float
    warnings: tuple[str, ...]
