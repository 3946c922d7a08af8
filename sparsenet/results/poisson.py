"""The solution of Poisson's equation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result, held
from sparsenet.results.views.frames import frame
from sparsenet.results.views.layout import digits, render
from sparsenet.results.views.plain import HIDDEN
from sparsenet.results.views.saving import Stored


@dataclass(frozen=True, eq=False, repr=False)
class PoissonSolution(Result):
    """The solution of Poisson's equation, from `poisson`.

    Attributes
    ----------
    mean, interval
        The long-run mean of f, and an interval that is proved to hold it.
    variance
        The limit of Var(the total reward up to t) / t.
    accuracy
        Estimates of the absolute errors of the solution and the variance.
    warnings
        As in `Stationary`.

    Examples
    --------
    >>> found = sn.poisson([[-1, 1], [3, -3]], [0, 4])
    >>> round(found.mean, 9), round(found.variance, 9)
    (1.0, 1.5)
    """

    mean: float
    interval: tuple[float, float]
    variance: float
    accuracy: Mapping[str, float]
    warnings: tuple[str, ...]
    table: Stored | None = field(metadata=HIDDEN)
    comm: Comm = field(metadata=HIDDEN)

    @property
    def solution(self) -> Floats:
        """h, with Q h = mean - f and mean 0; under MPI, this rank's part."""
        return self.stored().probability

    @property
    def names(self) -> Sequence[str] | None:
        """The names of a matrix's states, if they have any."""
        return self.table.names if self.table else None

    def stored(self) -> Stored:
        return held(self.table, "solution")

    def to_pandas(self) -> Any:
        """One row, with the mean and the variance."""
        return frame(self, is_summary=True)


@render.register
def _(result: PoissonSolution) -> str:
    lower, upper = result.interval
    return (
        f"The reward has the long-run mean {digits(result.mean, upper - lower)} and the "
        f"asymptotic variance {digits(result.variance, result.accuracy['variance'])}."
    )
