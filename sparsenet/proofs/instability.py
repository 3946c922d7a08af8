"""Proving that a model has no stationary law, by a linear W with QW > 0 in every state.

W is a weighted sum of queues, plus a constant for each phase. If it changes at a bounded mean rate,
a stationary law would give QW the mean 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsenet.generators.expressions.ranges import range_of
from sparsenet.proofs import programmes
from sparsenet.proofs.cells import Cell
from sparsenet.proofs.drift import Basis, Inequalities
from sparsenet.proofs.walk import Move, Walk

# A drift within this share of its terms counts as 0: no truncation would reach the tail.
_CRITICAL = 1e-10


@dataclass(frozen=True)
class Rise:
    """A weighted sum of these queues has at least this drift, on average over the phases. If
    `is_proved`, it is checked to be positive, and the model has no stationary law."""

    queues: tuple[str, ...]
    drift: float
    is_proved: bool


def rise(walk: Walk) -> Rise | None:
    """The weighted sum of unbounded queues with the greatest least drift; None if that is clearly
    below 0."""
    basis = Basis.of(walk, 1, 0)
    count = len(walk.wide)
    # The coefficients that W may use: those whose functions change at a bounded mean rate.
    used = np.append(np.isinf(walk.tops), np.ones(len(basis) - count, bool))
    for move in walk.moves:
        is_bounded = range_of(move.rate, [(0.0, top) for top in walk.tops])[1] < math.inf
        used[:count] &= [_changes_at_bounded_rate(move, j, is_bounded) for j in range(count)]
        used[count:] &= is_bounded or bool((move.source == move.target).all())
    if not used[:count].any():
        return None
    rows = Inequalities.of(walk, basis, [[(1.0, -np.ones(walk.phases))]], [Cell.box(walk.tops)])
    found = programmes.fastest_rise(rows, used, count)
    if found is None:
        return None
    theta, drift = found
    # The programme is not trusted. Each inequality is held against its own terms, since those of
    # another cell or of a fast environment may be far greater.
    by_queues = rows.size[:, :count] @ np.abs(theta[:count])
    if (rows.upper(np.append(theta, 0.0)) < -_CRITICAL * by_queues).any():
        return None
    is_proved = drift > 0 and bool((rows.upper(-np.append(theta, drift / 2)) <= 0).all())
    names = (walk.model.queues[j] for j, w in zip(walk.wide, theta, strict=False) if w > 1e-9)
    return Rise(tuple(names), drift, is_proved)


def _changes_at_bounded_rate(move: Move, j: int, is_bounded: bool) -> bool:
    """Whether the move leaves a variable alone, or shifts it at a bounded rate."""
    before = move.before[j]
    after = move.after[j]
    is_shift = (
        isinstance(after, tuple) and after[:2] == ("add", before) and isinstance(after[2], float)
    )
    return after == before or (is_bounded and is_shift)
