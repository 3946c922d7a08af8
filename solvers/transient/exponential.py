"""exp(t M) x for a Metzler matrix, with every entry to its own relative accuracy."""

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.core.errors import NoAnswerError
from sparsenet.core.metzler import Metzler
from sparsenet.core.rows import GATHER_BELOW
from sparsenet.solvers.transient import rational, uniformization

# Past so many steps of uniformization, a few dozen linear solves cost less.
_MOST_STEPS = 3000


def propagate(
    matrix: Metzler, x: Floats, times: list[float], tol: float
) -> list[tuple[Floats, Floats]]:
    """The vector at each time, with the estimated error of each entry. Collective."""
    if matrix.comm.size > 1 and matrix.size < GATHER_BELOW:
        whole = propagate(matrix.gather(), matrix.comm.concatenate(x), times, tol)
        return [(matrix.local(y), matrix.local(error)) for y, error in whole]
    found, now, error = {}, 0.0, np.zeros_like(x)
    for time in sorted(set(times)):
        if time > now:
            share = error / np.maximum(x, error + 1e-300)
            x, error = _advance(matrix, x, time - now, tol)
            error += share * x
        found[time], now = (x, error), time
    return [found[time] for time in times]


def _advance(matrix: Metzler, x: Floats, time: float, tol: float) -> tuple[Floats, Floats]:
    with np.errstate(over="ignore", invalid="ignore"):
        if uniformization.fastest_rate(matrix) * time <= _MOST_STEPS:
            x, relative = uniformization.propagate(matrix, x, time)
            error = relative * x
        else:
            x, error = rational.propagate(matrix, x, time, tol, relative=True)
    if not matrix.comm.min(int((x < 1e290).all())):
        raise NoAnswerError("the values grow past the range of a double; use an earlier time")
    return x, error
