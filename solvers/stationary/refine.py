"""Methods that subtract: LU and the Krylov methods.

They lose the digits of rare states, and may wipe a whole mode out, which leaves the acceptance test
nothing to see. So such an answer is held against one that has passed it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.solvers.balance import Balance, Iterate
from sparsenet.solvers.engines import engine, krylov

# Takes the flux out of each state and a factor by which to cut the residual;
# returns a better flux, and the iterations spent.
Improve = Callable[[Floats, float], tuple[Floats, int]]

_ROUNDS = 4  # the most times that a method is applied


def refine(
    balance: Balance,
    improve: Improve,
    tol: float,
    guess: Floats | None,
    accepted: Callable[[], Any],
) -> Iterate:
    """Apply `improve` until the distribution is within `tol` in total variation. Collective.

    `accepted` gives a solution that has passed the acceptance test. The error is the distance from
    that, plus its own. Raises ConvergenceError if a few rounds are not enough.
    """
    x = balance.normalized(np.ones(len(balance.exit)) if guess is None else guess)
    reference = None
    iterations = 0
    error = 1.0
    for _ in range(_ROUNDS):
        flux, spent = improve(x * balance.exit, max(1e-2 * tol / error, 1e-13))
        x = distribution(balance, flux)
        iterations = iterations + spent
        reference = reference or accepted()
        error = balance.distance(x, reference.probability) + reference.error
        if error <= tol:
            return Iterate(x, error, iterations)
    raise ConvergenceError(f"its error stayed near {error:.0e} after {iterations} iterations")


def krylov_improver(balance: Balance, method: str) -> tuple[Improve, str]:
    """An `Improve` by a Krylov method, and that method's description.

    It corrects the flux f by the d with (I - P') d = (I - P') f, a singular but consistent system.
    """
    solve, description = engine.krylov_solver(balance.comm, krylov.flux_matrix(balance), method)

    def improve(flux: Floats, reduction: float) -> tuple[Floats, int]:
        residual = flux - balance.inflow.multiply(flux / balance.exit)
        step, count = solve(residual, reduction, 1e-15 * balance.comm.sum(flux @ flux) ** 0.5)
        return flux - step, count

    return improve, description


def distribution(balance: Balance, flux: Floats) -> Floats:
    """The distribution whose outflow from each state is in proportion to `flux`, which may have
    either sign. Negative entries become 0. Collective."""
    with np.errstate(all="ignore"):
        x = flux / balance.exit
        x = np.maximum(x / balance.comm.sum(x.sum()), 0)
        total = balance.comm.sum(x.sum())
    if not 0 < total < np.inf:
        raise ConvergenceError("it broke down")
    return x / total
