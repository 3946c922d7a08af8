"""exp(t M) x for a Metzler matrix, with every entry to its own relative accuracy."""

from collections.abc import Iterator

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import GATHER_BELOW
from sparsenet.solvers.transient import rational, uniformization

# Of uniformization, for each time asked; past that the Krylov method costs less.
_MOST_STEPS = 10_000


def propagate(
    matrix: Metzler, x: Floats, times: list[float], tol: float
) -> list[tuple[Floats, Floats]]:
    """exp(t M) x for x >= 0 at each time, with an estimate of the absolute error of each entry.

    `tol` is relative to each entry, and the times may be in any order. Raises NoAnswerError if a
    value overflows. Collective.
    """
    if matrix.comm.size > 1 and matrix.size < GATHER_BELOW:
        whole = propagate(matrix.gather(), matrix.comm.concatenate(x), times, tol)
        return [(matrix.local(y), matrix.local(error)) for y, error in whole]
    ordered = sorted(set(times))
    with np.errstate(over="ignore", invalid="ignore"):
        if uniformization.fastest_rate(matrix) * ordered[-1] <= _MOST_STEPS * len(ordered):
            found = list(_by_uniformization(matrix, x, ordered))
        else:
            tries = rational.most_tries(matrix)
            found = list(rational.propagate(matrix, x, ordered, tol, relative=True, tries=tries))
    if not all(matrix.comm.min(int((y < 1e290).all())) for y, _ in found):
        raise NoAnswerError("the values grow past the range of a double; use an earlier time")
    by_time = dict(zip(ordered, found, strict=True))
    return [by_time[time] for time in times]


def _by_uniformization(
    matrix: Metzler, x: Floats, times: list[float]
) -> Iterator[tuple[Floats, Floats]]:
    relative = 0.0
    for length in np.diff(times, prepend=0.0).tolist():
        if length and matrix.comm.min(int((x < 1e290).all())):
            x, more = uniformization.propagate(matrix, x, length)
            relative += more
        yield x, relative * x
