"""A supermartingale that falls as a power, for a queue whose outward drift fades as 1 / n.

It is G(n) = F(n) / F(B), where F(n) = 1 / ((n + 1) (n + 2) ... (n + k)). Then G >= 1 up to the
length B, and G(n + d) / G(n) is a ratio of polynomials. So QG <= 0 past B is a polynomial
inequality, whose coefficients on each cell are checked with their rounding.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.proofs.algebra.cells import Cell
from sparsenet.proofs.algebra.polynomial import Polynomial, doubles, product
from sparsenet.proofs.far_out.boxes import Box
from sparsenet.proofs.far_out.steps import FarWalk, Step
from sparsenet.proofs.walk import Walk

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)  # the values of k that are tried, until one fails
_LONGEST_STEP = 8  # a longer jump would make the polynomials' degree too high
_MOST_PHASES = 50  # each of which has its own polynomials
_FARTHEST = 4096  # the greatest B that is worth a higher order
_ROUNDING = 1e-12  # of a coefficient, relative to the sizes of its terms


@dataclass(frozen=True, eq=False)
class Power:
    """G with k = `order` and B = `length`, of one `queue`, on the states of the `walk` within the
    `box`."""

    walk: Walk
    box: Box
    queue: int
    length: int
    order: int
    lifetime: float = 0.0  # G falls at no fixed rate, so it gives no scale of time

    @property
    def onset(self) -> tuple[int, float]:
        """The queue, and the length from which G is less than 1."""
        return self.queue, self.length + 1.0

    def at(self, lengths: Ints, environment: Ints) -> Floats:
        terms = np.arange(1.0, self.order + 1)
        value = np.prod((self.length + terms) / (lengths[:, self.queue, None] + terms), axis=1)
        is_covered = self.box.holds(lengths, environment) & self.walk.covers(lengths, environment)
        return np.where(is_covered, np.minimum(value * (1 + _ROUNDING), 1.0), 1.0)


def power(far: FarWalk, box: Box) -> Power | None:
    """The steepest such function that passes the check; None if none does."""
    if len(far.counted) > 1 or far.clipped or far.walk.phases > _MOST_PHASES:
        return None
    found = None
    for order in _ORDERS:
        nearest = far.nearest(partial(_falls, far, order))
        if nearest is None or (found and nearest[0] > max(found.length, _FARTHEST)):
            break
        found = Power(far.walk, box, far.walk.wide[far.counted[0]], nearest[0], order)
    return found


def _falls(far: FarWalk, order: int, length: int) -> bool | None:
    """True if QG <= 0 past this length, and the queue moves there; else None."""
    has_moved = False
    for cell, _, steps in far.steps(length):
        steps = [step for step in steps if step.shift[0]]
        has_moved |= bool(steps)
        if any(abs(step.shift[0]) > min(_LONGEST_STEP, length + 1) for step in steps):
            return None
        if not all(_is_at_most_zero(cell, p) for p in _drifts(steps, far.counted[0], order)):
            return None
    return has_moved or None


def _drifts(steps: list[Step], variable: int, order: int) -> list[Polynomial]:
    """QG / G in each phase, times a denominator that is positive wherever a step can be taken."""
    up = max([0, *(step.shift[0] for step in steps)])
    down = max([0, *(-step.shift[0] for step in steps)])

    def scaled(shift: int) -> Polynomial:
        """F(n + shift) times the product of n + i for i from 1 - down to order + up."""
        kept = [*range(1 - down, shift + 1), *range(shift + order + 1, order + up + 1)]
        return product(Polynomial([((variable,), 1), ((), i)]) for i in kept)

    drifts: dict[int, Polynomial] = defaultdict(Polynomial)
    for step in steps:
        change = step.rate * (scaled(step.shift[0]) - scaled(0))
        for phase, weight in zip(step.source.tolist(), step.weight.tolist(), strict=True):
            drifts[phase] += change * Polynomial([((), Fraction(weight))])
    return list(drifts.values())


def _is_at_most_zero(cell: Cell, p: Polynomial) -> bool:
    if not p.terms:
        return True
    basis = cell.coefficients(list(p.terms))
    terms = np.array(doubles(p.terms.values()))
    upper = basis @ terms + _ROUNDING * (basis @ np.abs(terms))
    return bool((upper <= 0).all()) and math.isfinite(upper.sum())
