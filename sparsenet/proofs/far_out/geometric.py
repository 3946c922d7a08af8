"""A bound on the chance that a path ever reaches a target, by a geometric supermartingale.

Let L = w . n be a weighted sum of queues, and G = c exp(-theta (L - L0)), where c >= 1 depends on
the mode. Then G >= 1 wherever L <= L0. Suppose that in every other state off the target QG <= 0,
and no jump enters the target. By optional stopping, the chance of reaching it from a state y off
the target is at most G(y).

With c = 1 + theta u, the inequality is linear in u; and as theta tends to 0, also in w. Linear
programmes propose them, and the inequality is then checked on every cell, with its rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.proofs import programmes
from sparsenet.proofs.far_out.boxes import Box
from sparsenet.proofs.far_out.steps import FarWalk
from sparsenet.proofs.walk import Walk

_ROUNDING = 1e-12  # covers the rounding of an inequality, relative to the sizes of its terms
_THETAS = (2.0**-24, 4.0)  # between which theta is sought, by so many bisections:
_BISECTIONS = 8
_SHARE = 0.85  # of the greatest theta, that is taken, so that G falls at a positive rate
_ROOM = 1.5  # the inequality is used from so many times the length where it begins to hold


@dataclass(frozen=True, eq=False)
class Geometric:
    """G <= `factor` exp(-`slopes` . n + `offset`), on the states of the `walk` within the `box`.

    lifetime: 1 / e, where QG <= -e G; or 0 if there is no such e. The mean time to reach L <= L0,
              times the chance of doing so, is at most `lifetime` G.
    """

    walk: Walk
    box: Box
    slopes: Floats
    offset: float
    factor: float
    lifetime: float

    @property
    def onset(self) -> tuple[int, float]:
        """The queue that counts most, and the length from which it alone makes G less than 1."""
        queue = int(self.slopes.argmax())
        return queue, math.ceil((self.offset + math.log(self.factor)) / self.slopes[queue]) + 1.0

    def at(self, lengths: Ints, environment: Ints) -> Floats:
        depth = lengths @ self.slopes * (1 - _ROUNDING) - self.offset * (1 + _ROUNDING)
        value = np.maximum(self.factor * np.exp(-np.maximum(depth, 0)), 1e-300)
        is_covered = self.box.holds(lengths, environment) & self.walk.covers(lengths, environment)
        return np.where(is_covered, value, 1.0)


def geometric(far: FarWalk, box: Box) -> Geometric | None:
    """A checked G for the walk within a closed box; None if none is found."""

    def rising(length: int) -> tuple[int, _Drift, Floats] | None:
        drift = _Drift.of(far, length)
        weights = drift.rising_weights() if drift else None
        return None if drift is None or weights is None else (length, drift, weights)

    nearest = far.nearest(rising)
    if nearest is None:
        return None
    length, drift, weights = nearest[1]
    if length and (further := rising(math.ceil(_ROOM * length))):
        length, drift, weights = further
    low, high = _THETAS
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if drift.checked(weights, middle):
            low = middle
        else:
            high = middle
    theta = _SHARE * low
    found = drift.checked(weights, theta)
    if found is None:
        return None
    slopes = np.zeros(len(box.ranges))
    slopes[np.array(far.walk.wide)[list(far.counted)]] = theta * weights
    return Geometric(far.walk, box, slopes, length * float(slopes.sum()), *found)


@dataclass(frozen=True, eq=False)
class _Drift:
    """QG on all cells, as sums of terms. There is a sum for each mode and each function of a cell's
    basis, and QG <= 0 if none of them is positive.

    For each term: its sum's `row`; its `rate`, and that without cancellation, its `size`; the modes
    that it leads from and to; and its `shift`. `unit` has the coefficient of 1 in each sum.
    """

    row: Ints
    rate: Floats
    size: Floats
    source: Ints
    target: Ints
    shift: Floats
    unit: Floats
    modes: int

    @classmethod
    def of(cls, far: FarWalk, length: int) -> _Drift | None:
        """The sums past this length; None if nothing moves there."""
        terms = []
        units: list[Floats] = []
        for cell, denominator, steps in far.steps(length):
            polynomials = [denominator, *(step.rate for step in steps)]
            monomials = list(dict.fromkeys(m for p in polynomials for m in p.terms))
            table = np.array([[p.terms.get(m, 0) for p in polynomials] for m in monomials], float)
            change = cell.coefficients(monomials)
            for rates, sizes in zip(change @ table, change @ np.abs(table), strict=True):
                first = len(units) * far.modes
                units.append(rates[0])
                for step, rate, size in zip(steps, rates[1:], sizes[1:], strict=True):
                    at = (any(step.shift) | (step.source != step.target)) & (size > 0)
                    source = step.source[at]
                    weight = step.weight[at]
                    shift = np.tile(np.array(step.shift, float), (len(source), 1))
                    terms.append(
                        (
                            first + source,
                            rate * weight,
                            size * weight,
                            source,
                            step.target[at],
                            shift,
                        )
                    )
        if not any(len(term[0]) for term in terms):
            return None
        row, rate, size, source, target, shift = map(np.concatenate, zip(*terms, strict=True))
        used, row = np.unique(row, return_inverse=True)
        # Each sum is divided by its size, so that the unit of time does not matter.
        total = np.bincount(row, size)
        unit = np.array(units)[used // far.modes] / total
        return cls(
            row, rate / total[row], size / total[row], source, target, shift, unit, far.modes
        )

    def rising_weights(self) -> Floats | None:
        """Weights w, the greatest of which is 1, with which w . n - u rises in every state for some
        u; None if none are found."""
        slopes = np.column_stack([self._sums(-self.rate * own) for own in self.shift.T])
        found = programmes.steepest_fall(slopes, *self._of_modes(1.0), self._traffic)
        return None if found is None else found[0] / found[0].max()

    def checked(self, weights: Floats, theta: float) -> tuple[float, float] | None:
        """The greatest c and the lifetime of a G that passes the check; None if none is found."""
        exponent = -theta * (self.shift @ weights)
        if exponent.max() > 500:
            return None
        rise = np.expm1(exponent) / theta
        constant = self._sums(self.rate * rise)
        matrix, size = self._of_modes(np.exp(exponent))
        u: Floats = np.zeros(self.modes)
        if self.modes > 1:
            found = programmes.steepest_fall(constant[:, None], matrix, size, self._traffic)
            if found is None:
                return None
            u = found[1]
        spread = self._sums(self.size * (1 + np.abs(rise)) * np.abs(self.shift).sum(axis=1))
        upper = constant + matrix @ u + _ROUNDING * (spread + size @ u)
        if not (upper <= 0).all():
            return None
        factor = (1 + theta * float(u.max())) * (1 + _ROUNDING)
        is_timed = (self.unit > 0) & (upper < 0)
        lifetimes = factor / theta * self.unit[is_timed] / -upper[is_timed]
        return factor, float(lifetimes.max(initial=0))

    def _sums(self, terms: Floats) -> Floats:
        return np.bincount(self.row, terms, len(self.unit)).astype(float)

    @property
    def _traffic(self) -> Floats:
        """For each sum, the size of the terms that change a counted variable."""
        return self._sums(self.size * np.abs(self.shift).sum(axis=1))

    def _of_modes(self, ratio: Floats | float) -> tuple[Any, Any]:
        """The matrix that gives the sums of rate (ratio u(target) - u(source)) from u, and the same
        without cancellation."""
        from scipy.sparse import csr_array

        places = (np.tile(self.row, 2), np.append(self.target, self.source))
        shape = (len(self.unit), self.modes)
        matrix = csr_array((np.append(self.rate * ratio, -self.rate), places), shape)
        return matrix, csr_array((np.append(self.size * ratio, self.size), places), shape)
