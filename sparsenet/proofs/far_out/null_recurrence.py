"""Proving that a queue with no drift comes back for certain, after a time with no finite mean.

Let n be the only unbounded variable. Suppose that past some length B, off the target, n has exactly
no drift, its jumps are bounded, and its rates grow at most linearly. Then n is a martingale there,
and is not negative, so it comes back to B or under for certain unless it stops moving.

The mean time of that return is infinite. For let f be concave, with f' = 1 - log n / log N up to N
and 0 beyond. Then Qf >= -C / log N, and if the mean were finite, Dynkin's formula as N grows would
give that n does not fall on average.
"""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np

from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.ranges import growth
from sparsenet.proofs.algebra.cells import Cell
from sparsenet.proofs.algebra.polynomial import Polynomial, doubles
from sparsenet.proofs.far_out.steps import FarWalk, Step
from sparsenet.proofs.walk import Walk


def driftless_from(walk: Walk, target: Formula) -> int | None:
    """A length B past which the module's argument holds; None if none is found."""
    ranges = [(0.0, top) for top in walk.tops]
    if walk.tops != [math.inf]:
        return None
    if any(growth(move.rate, ranges, [1.0])[1] > 1 for move in walk.moves):
        return None
    far = FarWalk(walk, target, ranges, [0])

    def has_no_drift(length: int) -> bool | None:
        cells = list(far.steps(length))
        covered = sorted(cell.ranges[0] for cell, _, _ in cells)
        ends = [length, *(high for _, high in covered)]
        has_gap = any(low > end + 1 for (low, _), end in zip(covered, ends, strict=False))
        if has_gap or ends[-1] < math.inf:  # a cell in which nothing moves is not listed
            return None
        return all(_is_fair(cell, steps, walk.phases) for cell, _, steps in cells) or None

    found = far.nearest(has_no_drift)
    return None if found is None else found[0]


def _is_fair(cell: Cell, steps: list[Step], phases: int) -> bool:
    """Whether in every phase the drift is exactly 0 on the cell, and the variable always moves."""
    drifts: dict[int, Polynomial] = defaultdict(Polynomial)
    is_moving = np.zeros(phases, bool)
    for step in steps:
        for phase, weight in zip(step.source.tolist(), step.weight.tolist(), strict=True):
            drifts[phase] += step.rate * Polynomial([((), Fraction(weight) * step.shift[0])])
        table = cell.coefficients(list(step.rate.terms))
        coefficients = table @ doubles(step.rate.terms.values())
        # The first function of a basis is 1 on an unbounded cell; a bounded one needs them all.
        needed = coefficients if cell.is_bounded else coefficients[:1]
        if step.shift[0] and (needed > 0).all() and (coefficients >= 0).all():
            is_moving[step.source] = True
    return not cell.unknowns and bool(is_moving.all()) and not any(p.terms for p in drifts.values())
