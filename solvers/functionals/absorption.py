"""A chain that runs until it hits a target, or misses it for good."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.stationary.occupation import occupation


@dataclass(frozen=True, eq=False)
class Absorption:
    """`rates` join the states on the way, which are left at the rates `hit` and `miss`. It starts
    in them with the chances `start`, and in the target with the chance `atom`. `times` has the
    mean time in each."""

    rates: RowBlock
    hit: Floats
    miss: Floats
    start: Floats
    atom: float
    times: Floats | None = None

    def moments(self, tol: float, method: str, *, is_discrete: bool) -> tuple[float, float, float]:
        """The mean and the mean square of the time until it is left, and their relative error.

        With N the inverse of -Q they are start N 1 and 2 start N N 1; a count of steps has the
        mean less than that in its square. Collective.
        """
        if self.times is None:
            return 0.0, 0.0, 0.0
        comm = self.rates.comm
        ones = np.ones(len(self.hit))
        mean = comm.sum(float(self.times.sum()))
        again = occupation(self.rates, self.hit + self.miss, self.times / mean, [ones], tol, method)
        return (
            mean,
            mean * (2 * comm.sum(float(again.probability.sum())) - is_discrete),
            again.error,
        )
