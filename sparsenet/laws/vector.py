"""What the laws that list a probability for each state share: their errors, means and tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.parallel.comm import Comm
from sparsenet.laws.law import table_shape

_ROUNDING = 2 * float(np.finfo(np.float64).eps)  # of a sum, relative to the size of its terms


@dataclass(frozen=True)
class VectorError:
    """How far a vector of probabilities may be from the true law. The three parts add up.

    absolute: a mass that may be on the wrong ones of the listed states.
    relative: a share of each probability.
    beyond:   a mass that may belong to states that are not listed.
    """

    absolute: float = 0.0
    relative: float = 0.0
    beyond: float = 0.0

    @property
    def solver(self) -> float:
        """The error on the listed states, in total variation."""
        return self.absolute + self.relative

    @property
    def total(self) -> float:
        """The whole error, in total variation."""
        return self.solver + self.beyond

    def of_mean(self, size: float, span: float, span_beyond: float = 0.0) -> float:
        """The error of E f, where E |f| is `size`.

        Moving a mass e changes a mean by at most e times the width of the range of f, which is
        `span` on the listed states and `span_beyond` with the others.
        """
        error = (2 * self.relative + _ROUNDING) * size
        if self.absolute:
            error += self.absolute * span
        if self.beyond:
            error += self.beyond * max(span, span_beyond)
        return error


def range_on(comm: Comm, values: Floats) -> tuple[float, float]:
    """The least and the greatest of the values on all ranks. Collective."""
    least = comm.min(float(values.min(initial=np.inf)))
    return least, comm.max(float(values.max(initial=-np.inf)))


def mean_of(
    comm: Comm, probability: Floats, values: Floats, error: VectorError, support: Mask | None = None
) -> Estimate:
    """The mean of some values, if the true law has no mass outside the `support`. Collective."""
    low, high = range_on(comm, values if support is None else values[support])
    # The ranks' sums are added in their order, so that every rank has the same rounding.
    mean = sum(comm.allgather(float((probability * values).sum())))
    size = sum(comm.allgather(float((probability * np.abs(values)).sum())))
    return Estimate(mean, error.of_mean(size, high - low), size=size)


def tabulate(
    comm: Comm, count: int, parts: Callable[[], Iterable[tuple[Floats, Floats]]]
) -> Floats:
    """The total probability of each combination of values of `count` functions. Collective.

    `parts` gives this rank's states, some at a time: the functions' values in rows, and the
    probabilities. It is called twice, so that the values of all states are never held at once.
    """
    least = np.zeros(count)
    greatest = np.zeros(count)
    are_whole = True
    for values, probability in parts():
        seen = values[:, probability > 0]
        least = np.minimum(least, seen.min(axis=1, initial=0))
        greatest = np.maximum(greatest, seen.max(axis=1, initial=0))
        are_whole &= bool((seen == np.floor(seen)).all())
    shape = table_shape(-comm.max(-least), comm.max(greatest), bool(comm.min(int(are_whole))))
    table = np.zeros(shape)
    for values, probability in parts():
        has_mass = probability > 0
        np.add.at(table, tuple(values[:, has_mass].astype(np.int64)), probability[has_mass])
    return comm.sum(table.ravel()).reshape(shape)
