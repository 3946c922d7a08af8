"""What every method in time returns, and the check that it has conserved the mass."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel.comm import Comm
from sparsenet.solvers.balance import EPSILON

_LONG_ROWS = 1024  # times its estimate, which the rounding of states with many transitions may be


@dataclass(frozen=True, eq=False)
class TransientSolution:
    """This rank's part of a distribution at one time, with an estimate of its error in two parts.

    floor:    an absolute error in total variation, which may fall on any entries.
    relative: a relative error of each entry.
    """

    probability: Floats
    method: str
    floor: float
    relative: float = 0.0

    @property
    def error(self) -> float:
        """The two parts together, in total variation."""
        return self.floor + self.relative

    def after(self, origin: TransientSolution) -> TransientSolution:
        """This solution, with the errors of the one from which it was found."""
        return replace(
            self, floor=self.floor + origin.floor, relative=self.relative + origin.relative
        )


def conserving(
    comm: Comm, x: Floats, found: list[TransientSolution], *, may_leak: bool = False
) -> list[TransientSolution]:
    """The solutions from x, once their mass is seen to be that of x; or if the chain `may_leak`, no
    more than that. A change that rounding explains raises the error, and any other raises
    ConvergenceError. Collective."""
    mass = comm.sum(float(x.sum()))
    checked = []
    for solution in found:
        gain = comm.sum(float(solution.probability.sum())) - mass
        excess = (gain if may_leak else abs(gain)) - 2 * solution.floor
        if not excess <= _LONG_ROWS * (solution.relative + EPSILON) * mass:
            raise ConvergenceError(
                f"{solution.method} changed the total probability by {gain:.0e}, so its answer "
                "cannot be trusted; use earlier times"
            )
        is_short = excess > solution.relative * mass
        checked.append(replace(solution, relative=2 * excess / mass) if is_short else solution)
    return checked
