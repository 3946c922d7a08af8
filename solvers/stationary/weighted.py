"""A stationary distribution whose weighted sums each have a small relative error, however rare."""

import math
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel.comm import Comm
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.stationary import methods
from sparsenet.solvers.stationary.methods import Solution

LEAST_SUM = 1e-285  # a weighted sum under this may have lost digits to underflow
_MOST_SCALINGS = 8  # solves, each in the units that the last one gave


class OutOfRangeError(ConvergenceError):
    """A weighted sum is too small for a double, or a time too long."""

    def __init__(self, message: str = "a chance or a time is past the range of a double") -> None:
        super().__init__(message)


def solve(
    balance: Balance, weights: list[Floats], tol: float, method: str, rough: Solution
) -> Solution:
    """The stationary law x, with x . w to the relative error `tol` for each w of the weights.

    The error is an estimate. For any 0 <= v <= w, that of x . v is at most `error` times x . w.
    Starting from the `rough` solution, the law is solved for in units of its last estimate, which
    turns total variation into relative error. Collective.
    """
    comm = balance.comm
    found = rough
    x = rough.probability
    for _ in range(_MOST_SCALINGS):
        sums = [comm.dot(x, w) for w in weights]
        if found.is_entrywise and min(sums) < LEAST_SUM:
            raise OutOfRangeError
        if found.is_entrywise and 4 * found.error <= tol:
            return replace(found, probability=x, error=4 * found.error)
        unit = _units(balance, x, weights, sums)
        guess = np.maximum(x / unit, 1e-12 / balance.size)
        found = methods.solve(balance.in_units(unit), tol / (8 * len(weights) + 8), method, guess)
        x = found.probability * unit
        x /= comm.sum(float(x.sum()))
        # The solver's error applies to each weighted sum in proportion to its share of the mass.
        shares = [_share(comm, found.probability, unit * w) for w in weights]
        error = 2 * found.error / min(shares) if min(shares) > 0 else math.inf
        if error <= tol:
            return Solution(x, error, found.attempts)
    raise ConvergenceError(
        "the rarest states did not settle; a chance or a time may be past the range of a double"
    )


def _share(comm: Comm, mass: Floats, weights: Floats) -> float:
    """The mean of the weights under `mass`, as a share of the greatest weight."""
    top = comm.max(float(weights.max(initial=0)))
    return comm.dot(mass, weights / top) if top else 0.0


def _units(balance: Balance, x: Floats, weights: list[Floats], sums: list[float]) -> Floats:
    """The unit of each state for the next solve. In these units each state that can matter has
    about the same mass, and each weighted sum as much as all the states together."""
    # Rates are taken relative to their geometric mean, so that the unit of time does not matter.
    pace = math.exp(balance.comm.sum(float(np.log(balance.exit).sum())) / balance.size)
    exit = balance.exit / pace
    flux = x * exit
    least = balance.comm.min(float(flux[flux > 0].min(initial=1.0)))
    sums = [total or least for total in sums]
    if min(sums) < LEAST_SUM:
        raise OutOfRangeError
    floor = max(1e-9 * min(sums), 1e-295)
    density = exit / np.maximum(flux, floor) / balance.size
    return 1 / (density + sum(w / total for w, total in zip(weights, sums, strict=True)))
