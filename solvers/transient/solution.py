"""What every method in time returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sparsenet.core.kernels.compiled import Floats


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
