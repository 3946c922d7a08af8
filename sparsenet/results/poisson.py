"""The solution of Poisson's equation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result, held
from sparsenet.results.views.frames import frame
from sparsenet.results.views.layout import digits, paragraphs, render
from sparsenet.results.views.plain import HIDDEN
from sparsenet.results.views.saving import Stored


@dataclass(frozen=True, eq=False, repr=False)
class PoissonSolution(Result):
    """The mean and the asymptotic variance of a reward f, and the solution h, from `poisson`.

    Attributes
    ----------
    mean
        The long-run mean of f.
    variance
        The limit of Var(the total reward up to t) / t.
    errors
        Estimates of the absolute errors of the "mean" and the "variance", truncation included.
    accuracy
        Those two; the greatest of the `solution_errors`, as "solution"; and for a truncated model
        their mean under the stationary law, as "solution_on_average".
    interval
        One that is proved to hold the mean; None for a truncated model with no proof. With
        `max_queue` it is still about the model itself, as in `Stationary`.
    states
        The number of states that were solved.
    is_box
        Whether the numbers and their errors are those of the box of `max_queue`.
    warnings
        As in `Stationary`.

    Examples
    --------
    >>> found = sn.poisson([[-1, 1], [3, -3]], [0, 4])
    >>> round(found.mean, 9), round(found.variance, 9)
    (1.0, 1.5)
    """

    mean: float
    interval: tuple[float, float] | None
    variance: float
    accuracy: Mapping[str, float]
    warnings: tuple[str, ...]
    table: Stored | None = field(metadata=HIDDEN)
    comm: Comm = field(metadata=HIDDEN)
    errors: Mapping[str, float] = field(default_factory=dict)
    states: int | None = None
    is_box: bool = False

    @property
    def solution(self) -> Floats:
        """h, with Q h = mean - f and mean 0, in each listed state; under MPI, this rank's part.

        Near the edge of a truncation it is far from the model's own: see `solution_errors`.
        """
        return self.stored().probability

    @property
    def solution_errors(self) -> Floats:
        """An estimate of the absolute error of each entry of `solution`."""
        everywhere = np.full(len(self.solution), self.accuracy["solution"])
        return self.stored().more.get("error", everywhere)

    @property
    def names(self) -> Sequence[str] | None:
        """The names of a matrix's states, if they have any."""
        return self.table.names if self.table else None

    @property
    def queue_lengths(self) -> Ints:
        """A model's states in the order of `solution`, with a column for each of `model.queues`."""
        return self._decoded()[0]

    @property
    def environment_index(self) -> Ints:
        """The number of the environment's state, in each of those states."""
        return self._decoded()[1]

    def _decoded(self) -> tuple[Ints, Ints]:
        states = self.stored().states
        if states is None:
            raise InputError("the states of a matrix have numbers and names, but no queues")
        return states.lattice.decode(states.keys)

    def stored(self) -> Stored:
        return held(self.table, "solution")

    def to_pandas(self) -> Any:
        """One row, with the mean and the variance."""
        return frame(self, is_summary=True)


@render.register
def _(result: PoissonSolution) -> str:
    accuracy = result.accuracy
    low, high = result.interval or (0.0, 0.0)
    mean = digits(result.mean, accuracy.get("mean", high - low))
    variance = digits(result.variance, accuracy["variance"])
    place = "In the box, the" if result.is_box else "The"
    summary = f"{place} reward has the long-run mean {mean} and the asymptotic variance {variance}."
    if "solution_on_average" not in accuracy:
        return summary
    return paragraphs(
        summary,
        f"{result.states:,} states. Estimated errors, truncation included: {accuracy['mean']:.1e} "
        f"in the mean, {accuracy['variance']:.1e} in the variance.\n"
        f"The solution h is off by {accuracy['solution_on_average']:.1e} on average, and by up to "
        f"{accuracy['solution']:.1e} at the edge of the states.",
    )
