"""How a stationary law changes with its rates.

Differentiating p Q = 0 gives p' Q = -p Q'. In terms of the score y = p' / p this is Poisson's
equation of the chain reversed in time, with the reward p Q' / p. So one solve gives every state's
relative change, and the derivative of a mean is its function's covariance with y.
"""

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.functionals.poisson import Poisson


class Score:
    """The scores of an irreducible chain, whose `law` is above 0 in every state.

    `inflow` is the transpose of its rates. Every method is collective.
    """

    def __init__(self, inflow: RowBlock, law: Floats) -> None:
        weights = inflow.with_ghosts(law)[inflow.columns] / law[inflow.entry_rows()]
        entries = (inflow.entry_rows(), inflow.global_columns(), inflow.values * weights)
        backward = RowBlock.from_entries(inflow.comm, inflow.owned, *entries)
        self.law = law
        self._comm = inflow.comm
        self._equation = Poisson(backward, np.zeros(len(law), np.int64), law)

    def of(self, gain: Floats) -> tuple[Floats, float]:
        """The score y for the `gain` p Q', and the estimated error of its entries."""
        found = self._equation.solve(gain / self.law)
        return found.solution, self._comm.max(float(found.errors.max(initial=0)))
