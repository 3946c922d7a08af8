"""The number of slow eigenvalues of a quasi-birth-death process, with no truncation.

Take the states up to and including the first level that repeats, and give that level the transform
of the excursions above it. The determinant of s - Q is then analytic to the right of the continuous
spectrum, and its zeros there are the eigenvalues. The argument principle counts them.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.solvers.balance import EPSILON

_MOST_HALVINGS = 60  # of the levels, in cyclic reduction
_PER_DECADE = 12  # points on the line at first
_MOST_TURN = 0.5  # radians, between neighbouring points
_MOST_POINTS = 600  # past which the turns are taken for rounding noise
_MOST_REFINEMENTS = 30
_CLEARANCE = 1e3  # times the rounding of the rates, between the line and the continuous spectrum


@dataclass(frozen=True, eq=False)
class QuasiBirthDeath:
    """The generator on the first states is `head`, and the last of them are a level that repeats,
    with the blocks `up` and `down`. All are tilted, so that each block's powers fade."""

    head: Floats
    up: Floats
    down: Floats

    def count_slower(self, edge: float, slack: float) -> int | None:
        """The number of eigenvalues, 0 among them, that decay more slowly than (1 - slack) * edge.
        None if rounding hides it."""
        fastest = float(np.abs(self.head).sum(axis=1).max())
        if slack * edge < _CLEARANCE * EPSILON * fastest:
            return None
        # Dividing by a polynomial with like zeros, all left of the line, leaves few turns to count.
        zeros = np.linalg.eigvals(self.head)
        zeros = np.minimum(zeros.real, -2 * edge) + 1j * zeros.imag

        def angles(heights: Floats) -> Floats:
            points = 1j * heights - (1 - slack) * edge
            return self._angles(points) - np.angle(points[:, None] - zeros).sum(axis=1)

        low = slack * edge / 100
        high = 100 * len(zeros) * fastest
        heights = np.geomspace(low, high, int(_PER_DECADE * math.log10(high / low)))
        found = angles(heights)
        for _ in range(_MOST_REFINEMENTS):
            if not np.isfinite(found).all() or len(heights) > _MOST_POINTS:
                break
            turns = np.angle(np.exp(1j * np.diff(found)))
            wide = np.flatnonzero(np.abs(turns) > _MOST_TURN)
            if not len(wide):
                count = -float(turns.sum()) / math.pi
                return round(count) if abs(count - round(count)) < 0.1 else None
            between = (heights[wide] + heights[wide + 1]) / 2
            heights = np.insert(heights, wide + 1, between)
            found = np.insert(found, wide + 1, angles(between))
        return None

    @np.errstate(all="ignore")
    def _angles(self, points: Array) -> Floats:
        """The argument of the determinant at each point."""
        size = len(self.up)
        identity = np.eye(len(self.head))
        signs = []
        for point, returns in zip(points, self._returns(points), strict=True):
            matrix = point * identity - self.head
            matrix[-size:, -size:] -= returns
            signs.append(np.linalg.slogdet(matrix).sign)
        return np.angle(signs)

    def _returns(self, points: Array) -> Array:
        """`up` times the transform G(s) of the time to come down one level, at each point, by
        cyclic reduction. NaN if that does not converge."""
        size = len(self.up)
        within = points[:, None, None] * np.eye(size) - self.head[-size:, -size:]
        up = np.broadcast_to(self.up, within.shape)
        down = np.broadcast_to(self.down, within.shape)
        total = np.zeros_like(within)
        for _ in range(_MOST_HALVINGS):
            falls = np.linalg.solve(within, down)
            rises = np.linalg.solve(within, up)
            if np.abs(falls).max() * np.abs(rises).max() < EPSILON**4:
                return total
            total += up @ falls
            within = within - up @ falls - down @ rises
            up = up @ rises
            down = down @ falls
        return total * np.nan
