"""The function f in QV <= b - f: how far a state is from the bulk, in standard deviations."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.states.lattice import StateSet
from sparsenet.proofs.closure import Closure
from sparsenet.proofs.drift import Terms
from sparsenet.proofs.walk import Walk

_LEAST_SPREAD = 0.5
_ENDLESS = 1e30  # the spread of a variable that does not count
_ABOVE = 2.5  # times b


@dataclass(frozen=True, eq=False)
class Bulk:
    """Each phase's mass; and each variable's mean and deviation in each phase, and last in all.

    They only make a proof sharp, so any values are sound.
    """

    mass: Floats
    mean: Floats
    spread: Floats
    closure: Closure

    @classmethod
    def of(cls, walk: Walk, states: StateSet, x: Floats) -> Bulk:
        """Collective."""
        sums = np.zeros((3, walk.phases + 1, len(walk.wide)))
        for part, lengths, environment in states.chunks():
            phase = walk.phase_of(lengths, environment)
            for power, i in np.ndindex(3, len(walk.wide)):
                values = x[part] * lengths[:, walk.wide[i]] ** power
                sums[power, :-1, i] += np.bincount(phase, values, walk.phases)
        sums = states.comm.sum(sums)
        sums[:, -1] = sums.sum(axis=1)
        mass = sums[0, :-1, 0]
        sums = np.where(sums[0] > 1e-200, sums, sums[:, -1:])
        mean = sums[1] / sums[0]
        return cls(
            mass,
            mean,
            np.sqrt(np.maximum(sums[2] / sums[0] - mean**2, _LEAST_SPREAD**2)),
            Closure.of(walk, mean[-1]),
        )


@dataclass(frozen=True, eq=False)
class Weight:
    """f = offset + sum_j (max(|n_j - centre_j| - flat_j, 0) / spread_j)^power. Rows are phases."""

    centre: Floats
    flat: Floats
    spread: Floats
    power: int
    offset: Floats
    closure: Closure

    @classmethod
    def quadratic(cls, bulk: Bulk) -> Weight:
        """Rare phases whose bulk is far from the main one get an offset that is above b. Then V
        falls all through them, and the long way back from there need not be solved for."""
        mean = bulk.mean[:-1]
        spread = bulk.spread[:-1]
        main = bulk.mass.argmax()
        is_far = (np.abs(mean - mean[main]) > 2 * (spread + spread[main])).any(axis=1)
        left = 1 - _ABOVE * bulk.mass[is_far].sum()
        offset = _ABOVE * mean.shape[1] / left if left > 1 / 3 else 0.0
        return cls(mean, 0 * mean, spread, 2, offset * is_far, bulk.closure)

    @classmethod
    def linear(cls, bulk: Bulk, *, may_centre: bool) -> Weight:
        """A variable that is seldom near 0 is measured from its mean, which takes more cells."""
        mean = bulk.mean[-1]
        spread = np.where(bulk.closure.dependent, _ENDLESS, bulk.spread[-1])
        is_centred = may_centre & (mean > 3 * spread)
        rows = (
            np.round(mean),
            np.ceil(spread),
            np.where(is_centred, spread, np.maximum(mean, spread)),
        )
        centre, flat, spread = (np.tile(row, (len(bulk.mean) - 1, 1)) for row in rows)
        return cls(centre * is_centred, flat * is_centred, spread, 1, 0 * bulk.mass, bulk.closure)

    @property
    def scales(self) -> Floats:
        """Each n_j is at most this times (1 + f)^(1 / power)."""
        return (self.centre + self.flat + self.spread).max(axis=0) * (1 + 1e-12)

    @property
    def counted(self) -> Ints:
        return np.flatnonzero(~self.closure.dependent)

    def scaled(self, weights: Floats) -> Weight:
        """With the part of each counted variable multiplied by its weight."""
        spread = self.spread.copy()
        spread[:, self.counted] /= weights ** (1 / self.power)
        return replace(self, spread=spread)

    def parts(self) -> list[Terms]:
        """Of each counted variable; the first has the offset too."""
        parts = [self._terms(j) for j in self.counted.tolist()]
        return [[(1.0, self.offset), *parts[0]], *parts[1:]]

    def _terms(self, j: int) -> Terms:
        n = ("variable", j)
        m = self.centre[:, j]
        flat = self.flat[0, j]
        s = self.spread[:, j]
        if self.power == 2:
            return [(("multiply", n, n), s**-2), (n, -2 * m / s**2), (1.0, (m / s) ** 2)]
        sides = [("subtract", n, float(m[0] + flat)), ("subtract", float(m[0] - flat), n)]
        return [(("maximum", side, 0.0), 1 / s) for side in sides] if m[0] else [(n, 1 / s)]

    def at(self, phase: Ints, variables: Ints) -> Floats:
        return sum((self._of(j, phase, n) for j, n in enumerate(variables.T)), self.offset[phase])

    def _of(self, j: int, phase: Ints, n: Ints) -> Floats:
        apart = np.maximum(np.abs(n - self.centre[phase, j]) - self.flat[phase, j], 0)
        return (apart / self.spread[phase, j]) ** self.power

    def up_to(self, level: float, comm: Comm, most: int) -> tuple[Ints, Ints]:
        """This rank's share of the states with f <= level. Collective."""
        phase = np.flatnonzero(self.offset <= level)
        variables = np.zeros((len(phase), 0), np.int64)
        left = level - self.offset[phase]
        for j, top in enumerate(
            tops := np.where(self.closure.dependent, 0, self.closure.walk.tops)
        ):
            reach = self.flat[phase, j] + self.spread[phase, j] * np.maximum(left, 0) ** (
                1 / self.power
            )
            first = np.maximum(np.ceil(self.centre[phase, j] - reach), 0)
            counts = np.maximum(
                np.minimum(np.floor(self.centre[phase, j] + reach), top) - first + 1, 0
            )
            if not counts.sum() <= most:
                raise TooManyStatesError(f"more than {most:,} states")
            counts = counts.astype(np.int64)
            own = comm.share(int(counts.sum())) if j == len(tops) - 1 else (0, int(counts.sum()))
            number = np.arange(*own)
            ends = counts.cumsum()
            row = np.searchsorted(ends, number, side="right")
            n = first[row].astype(np.int64) + number - (ends - counts)[row]
            phase = phase[row]
            variables = np.column_stack([variables[row], n])
            left = left[row] - self._of(j, phase, n)
        return self.closure.states(phase, variables)
