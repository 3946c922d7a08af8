"""Sparse LU (SuperLU), with one state's flux held fixed."""

from typing import Any

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.solvers import multilevel
from sparsenet.solvers.balance import EPSILON, Balance, Estimate
from sparsenet.solvers.engines.krylov import flux_matrix
from sparsenet.solvers.linear.inverse import factorize
from sparsenet.solvers.stationary.refine import distribution, refine


def solve(balance: Balance, tol: float, guess: Floats | None = None) -> Estimate:
    """The stationary distribution of a chain that one rank holds whole."""
    # Holding a rare state fixed would make the system as ill-conditioned as the state is rare.
    rough = multilevel.rough_solution(balance) if guess is None else guess
    pinned = _Pinned(balance, int(np.argmax(rough * balance.exit)))
    flux: Floats = np.zeros(balance.size)
    flux[pinned.state] = 1.0
    flux = pinned.improve(pinned.improve(flux)[0])[0]
    x, error = distribution(balance, flux), pinned.error(flux)
    return Estimate(x, error, 2) if error <= tol else refine(balance, pinned.improve, tol, x)


class _Pinned:
    """The factors of I - P' without the row and column of one state."""

    def __init__(self, balance: Balance, state: int) -> None:
        self.state, self.time = state, 1 / balance.exit
        self.matrix: Any = flux_matrix(balance)
        self.free = np.flatnonzero(np.arange(balance.size) != state)
        self.factors = factorize(self.matrix[self.free][:, self.free])

    def improve(self, flux: Floats, reduction: float = 0.0) -> tuple[Floats, int]:
        flux = flux.copy()
        flux[self.free] -= self.factors.solve((self.matrix @ flux)[self.free])
        return flux, 1

    def error(self, flux: Floats) -> float:
        """A unit of residual at a state misplaces the mean time from there to the pinned one."""
        hitting = self.factors.solve(self.time[self.free], trans="T")
        residual = np.abs(self.matrix @ flux) + EPSILON * np.abs(flux)
        if not (hitting > 0).all():
            return np.inf
        return float(hitting @ residual[self.free] / abs(flux @ self.time)) + EPSILON
