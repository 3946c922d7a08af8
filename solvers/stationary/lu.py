"""The stationary distribution by sparse LU (SuperLU), with one state's flux held fixed."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.solvers import multilevel
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.engines.krylov import flux_matrix
from sparsenet.solvers.linear.inverse import factorize
from sparsenet.solvers.stationary.refine import Improve


def improver(balance: Balance, guess: Floats | None) -> Improve:
    """An `Improve` that solves (I - P') f = 0 for the flux f directly, where P is the jump chain.
    Every rank holds the factors. Collective."""
    whole = balance.gather()
    join = balance.comm.concatenate
    # Holding a rare state fixed would make the system as ill-conditioned as the state is rare.
    rough = multilevel.rough_solution(whole) if guess is None else join(guess)
    free = np.arange(whole.size) != np.argmax(rough * whole.exit)
    matrix = flux_matrix(whole)
    factors = factorize(matrix[free][:, free])

    def improve(_: Floats, reduction: float) -> tuple[Floats, int]:
        flux = 1.0 * ~free
        for _step in range(2):  # the second refines
            flux[free] -= factors.solve((matrix @ flux)[free])
        return balance.local(flux), 2

    return improve
