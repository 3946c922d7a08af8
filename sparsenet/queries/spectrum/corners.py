"""Paths that go round a corner: out along the face of one queue, across, and back along another's.

They can be slower than lingering on either face, as when one server empties two queues in turn.
They are no slower than c if the faces' functions V_a and V_b, with QV <= -cV, can be added: on the
face of b, V_a must be small beside V_b, and the other way round. So there must be tilts with

    phi_a(theta_a) <= -c,    phi(theta_a, eta_b) <= -c,    eta_b <= theta_b,
    phi_b(theta_b) <= -c,    phi(eta_a, theta_b) <= -c,    eta_a <= theta_a,

where phi_a and phi_b are the Perron roots on the faces, and phi is that with both queues long.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import combinations, product

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.linear_programme import minimiser
from sparsenet.queries.spectrum.faces import Face
from sparsenet.queries.spectrum.jumps import UnknownEdgeError, row_numbers
from sparsenet.solvers.spectral.tilting import PerronRoot, PhaseWalk

_MOST_ROUNDS = 100  # of the search for the tilts
_MOST_TILT = 20.0  # for a step of 1
# The search keeps near each face's own tilt. These are the costs of moving the tilt of the slower
# face, that of the other, and the two that need no face's Perron root.
_COSTS = (100.0, 1.0, 0.01, 0.01)
_CORNER_SHARES = (1.0, 0.9, 0.7, 0.4, 0.1)  # of the faces' floor, which are tried for a corner

Cut = tuple[float, Floats]  # the value of a Perron root, and its gradient in the four tilts


class Corner:
    """Where two faces meet. The tilts are in the order theta_a, theta_b, eta_a, eta_b, and a is the
    face with the lesser decay rate. No method is collective."""

    def __init__(self, *faces: Face) -> None:
        self.faces = sorted(faces, key=lambda face: face.far.rate)
        self.face_roots = [cache(face.far_roots()) for face in self.faces]
        self.walk, self.steps = self._walk()

    def _walk(self) -> tuple[PhaseWalk, Floats]:
        """The moves with both queues long, and the steps of each in the two."""
        a, b = self.faces
        pair = [a.queue, b.queue]
        periods = [a.period, b.period]
        rest = [j for j in a.others if j != b.queue]
        sides = [*map(range, periods), *(range(a.caps[j] + 1) for j in rest)]
        grid = np.array(list(product(*sides)))
        phases = np.repeat(a.inside, len(grid), axis=0)
        phases[:, pair + rest] = np.tile(grid, (len(a.inside), 1))
        states = b.at(a.at(phases, a.top), b.top)
        source, rates, after = a.jumps.moves(states)
        steps = (after - states[source])[:, pair].astype(float)
        seeds = np.vstack([a.exits, b.exits])
        seeds = seeds[(2 * seeds[:, pair] > a.caps[pair]).all(axis=1)]
        for rows in (after, seeds):
            rows[:, pair] %= periods
        walk = PhaseWalk(len(phases), source, row_numbers(phases, after), steps[:, 0], rates)
        first = row_numbers(phases, seeds)
        is_reached = walk.reached_from(first[first >= 0])
        return walk.within(is_reached), steps[is_reached[source]]

    def allows(self, rate: float, slack: float) -> bool:
        """Whether tilts are found that show no path to be slower than (1 - slack) * rate.

        The roots are convex, so they lie above their tangents. Each round takes the nearest tilts
        at which all the tangents so far are low enough (the method of cutting planes).
        """
        if not self.walk.size:
            return True
        own = np.tile([face.far.root.theta for face in self.faces], 2)
        scale = own.max()
        most = _MOST_TILT / max(np.abs(self.steps).max(initial=0), 1.0)
        ranges = (np.array([0, 0, -most, -most]) - own) / scale, (most - own).clip(0) / scale
        rows = [np.array([-1.0, 0, 1, 0]), np.array([0, -1.0, 0, 1])]
        limits = [0.0, 0.0]
        tilts = own
        for _ in range(_MOST_ROUNDS):
            cuts = self._too_slow(tilts, (1 - slack) * rate)
            if not cuts:
                return True
            for value, gradient in cuts:
                rows.append(gradient * scale / rate)
                limits.append((gradient @ (tilts - own) - value) / rate - (1 - slack / 2))
            change = _least_change(np.array(rows), np.array(limits), *ranges)
            if change is None:
                break
            tilts = own + scale * change
        return False

    def refusal(self) -> UnknownEdgeError:
        names = " and ".join(sorted(repr(face.name) for face in self.faces))
        return UnknownEdgeError(f"on its slowest paths {names} may be long in turns")

    def _too_slow(self, tilts: Floats, rate: float) -> list[Cut]:
        """Some of the roots that are above -rate, if any are. The cheap ones are tried first."""
        cuts = [self._between(tilts, 0, 3), self._between(tilts, 2, 1)]
        if all(value <= -rate for value, _ in cuts):
            cuts = [self._on_face(tilts, k) for k in range(2)]
        return [(value, gradient) for value, gradient in cuts if value > -rate]

    def _between(self, tilts: Floats, *places: int) -> Cut:
        """phi at the tilts that have these places."""
        gradient = np.zeros(4)
        for k, place in enumerate(places):
            bias = tilts[places[1 - k]] * self.steps[:, 1 - k]
            root = PerronRoot(replace(self.walk, step=self.steps[:, k], bias=bias))(tilts[place])
            gradient[place] = root.slope
        return root.value, gradient

    def _on_face(self, tilts: Floats, k: int) -> Cut:
        root = self.faces[k].far.root
        if tilts[k] != root.theta:
            root = self.face_roots[k](tilts[k])
        return root.value, root.slope * np.eye(4)[k]


def floor_with_corners(
    faces: list[Face], floor: float, slack: float
) -> tuple[float, Corner | None]:
    """The faces' floor, lowered until no path round a corner is slower; and the corner that
    lowered it, if one did. A queue whose drift back grows without limit makes no slow corner."""
    shares = list(_CORNER_SHARES)
    slowest = None
    for pair in combinations([face for face in faces if face.is_bounded], 2):
        corner = Corner(*pair)
        while not corner.allows(shares[0] * floor, slack):
            slowest = corner
            shares.pop(0)
            if not shares:
                raise corner.refusal()
    return shares[0] * floor, slowest


def _least_change(rows: Floats, limits: Floats, low: Floats, high: Floats) -> Floats | None:
    """The x of least cost with rows x <= limits and low <= x <= high; None if there is none."""
    sizes = np.abs(rows).max(axis=1).clip(1)  # a tangent at a great tilt is very steep
    found = minimiser(
        np.tile(_COSTS, 2),
        np.hstack([rows, -rows]) / sizes[:, None],
        limits / sizes,
        bounds=[(0, most) for most in np.append(high, -low)],
        primal_feasibility_tolerance=1e-10,
    )
    return None if found is None else found[:4] - found[4:]
