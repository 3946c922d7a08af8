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

_LEAST_SPREAD = 0.5  # a smaller standard deviation is raised to this
_ENDLESS = 1e30  # the spread of a dependent variable, so that it adds nothing to f
_ABOVE = 2.5  # the offset of a far phase, as a multiple of b


@dataclass(frozen=True, eq=False)
class Bulk:
    """Where a rough stationary law has its mass. It only makes a proof sharp, so any values are
    sound.

    mass:         the probability of each phase.
    mean, spread: each variable's mean and standard deviation. There is a row for each phase, and a
                  last one for all together.
    """

    mass: Floats
    mean: Floats
    spread: Floats
    closure: Closure

    @classmethod
    def of(cls, walk: Walk, states: StateSet, x: Floats) -> Bulk:
        """The moments of the distribution x on these states. Collective."""
        sums = np.zeros((3, walk.phases + 1, len(walk.wide)))
        for part, lengths, environment in states.chunks():
            phase = walk.phase_of(lengths, environment)
            for power, i in np.ndindex(3, len(walk.wide)):
                values = x[part] * lengths[:, walk.wide[i]] ** power
                sums[power, :-1, i] += np.bincount(phase, values, walk.phases)
        sums = states.comm.sum(sums)
        sums[:, -1] = sums.sum(axis=1)
        mass = sums[0, :-1, 0]
        # A phase with no mass takes the moments of the whole.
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
    """f = offset + sum_j (max(|n_j - centre_j| - flat_j, 0) / spread_j)^power, where the arrays
    have a row for each phase."""

    centre: Floats
    flat: Floats
    spread: Floats
    power: int
    offset: Floats
    closure: Closure

    @classmethod
    def quadratic(cls, bulk: Bulk) -> Weight:
        """The sum of the squared distances from each phase's mean, in standard deviations.

        Rare phases whose bulk is far from the main one get an offset that is above b. Then V falls
        all through them, and the long way back from there need not be solved for.
        """
        mean = bulk.mean[:-1]
        spread = bulk.spread[:-1]
        main = bulk.mass.argmax()
        is_far = (np.abs(mean - mean[main]) > 2 * (spread + spread[main])).any(axis=1)
        # b is about the mean of f: the number of variables, plus the offset times the far mass.
        left = 1 - _ABOVE * bulk.mass[is_far].sum()
        offset = _ABOVE * mean.shape[1] / left if left > 1 / 3 else 0.0
        return cls(mean, 0 * mean, spread, 2, offset * is_far, bulk.closure)

    @classmethod
    def linear(cls, bulk: Bulk, *, may_centre: bool) -> Weight:
        """The sum of the variables, each in units of its usual size.

        If it `may_centre`, a variable that is seldom near 0 is measured from its mean instead,
        which takes more cells.
        """
        mean = bulk.mean[-1]
        spread = np.where(bulk.closure.dependent, _ENDLESS, bulk.spread[-1])
        is_centred = may_centre & (mean > 3 * spread)
        centre = np.where(is_centred, np.round(mean), 0.0)
        flat = np.where(is_centred, np.ceil(spread), 0.0)
        spread = np.where(is_centred, spread, np.maximum(mean, spread))
        centre, flat, spread = (np.tile(row, (len(bulk.mass), 1)) for row in (centre, flat, spread))
        return cls(centre, flat, spread, 1, 0 * bulk.mass, bulk.closure)

    @property
    def scales(self) -> Floats:
        """Each n_j is at most this times (1 + f)^(1 / power)."""
        return (self.centre + self.flat + self.spread).max(axis=0) * (1 + 1e-12)

    @property
    def counted(self) -> Ints:
        """The variables that f counts: those that the others do not determine."""
        return np.flatnonzero(~self.closure.dependent)

    def scaled(self, weights: Floats) -> Weight:
        """f with the part of each counted variable multiplied by its weight."""
        spread = self.spread.copy()
        spread[:, self.counted] /= weights ** (1 / self.power)
        return replace(self, spread=spread)

    def parts(self) -> list[Terms]:
        """The part of f for each counted variable, as formulas. The first has the offset too."""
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
        """The value of f in each of these states."""
        return sum(
            (self._term_at(j, phase, n) for j, n in enumerate(variables.T)), self.offset[phase]
        )

    def _term_at(self, j: int, phase: Ints, n: Ints) -> Floats:
        apart = np.maximum(np.abs(n - self.centre[phase, j]) - self.flat[phase, j], 0)
        return (apart / self.spread[phase, j]) ** self.power

    def up_to(self, level: float, comm: Comm, most: int) -> tuple[Ints, Ints]:
        """This rank's share of the states with f <= level, as lengths and environments. Collective.

        They are listed one variable at a time: each partial state takes the interval of values that
        what is `left` of the level allows. Raises TooManyStatesError if there are over `most`.
        """
        phase = np.flatnonzero(self.offset <= level)
        variables = np.zeros((len(phase), 0), np.int64)
        left = level - self.offset[phase]
        tops = np.where(self.closure.dependent, 0, self.closure.walk.tops)
        for j, top in enumerate(tops):
            deviations = np.maximum(left, 0) ** (1 / self.power)
            reach = self.flat[phase, j] + self.spread[phase, j] * deviations
            first = np.maximum(np.ceil(self.centre[phase, j] - reach), 0)
            last = np.minimum(np.floor(self.centre[phase, j] + reach), top)
            counts = np.maximum(last - first + 1, 0)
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
            left = left[row] - self._term_at(j, phase, n)
        return self.closure.states(phase, variables)
