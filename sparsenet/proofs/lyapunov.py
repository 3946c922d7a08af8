"""Lyapunov functions: coercive V with QV <= b - f everywhere. Found in any way, then checked."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.program import evaluate
from sparsenet.proofs import NoProofError, coercive, programmes
from sparsenet.proofs.cells import Cell
from sparsenet.proofs.drift import Basis, Inequalities, Terms
from sparsenet.proofs.pieces import pieces
from sparsenet.proofs.polynomial import ONE
from sparsenet.proofs.spelling import expression_of
from sparsenet.proofs.walk import Walk
from sparsenet.proofs.weight import Bulk, Weight

_ROOM = 1e-3  # of f, that is left for rounding
_ROUNDING = 1e-13  # of the terms of V
_LARGER = 8  # times the volume
_GRID = 256  # cells, into which the lattice is cut when the coarse ones prove too little


@dataclass(frozen=True, eq=False)
class Lyapunov:
    """V has the coefficients `theta` in a `basis` of the walk's variables, or of a `function`."""

    walk: Walk
    basis: Basis
    theta: Floats
    weight: Weight
    b: float
    function: Formula | None = None

    @property
    def reach(self) -> Floats:
        """How far from the centre each counted variable can be where f <= b."""
        weight = self.weight
        reach = weight.flat + weight.spread * self.b ** (1 / weight.power)
        return 1 + reach.max(axis=0)[weight.counted]

    def between(self, lengths: Ints, environment: Ints) -> tuple[Floats, Floats]:
        """Bounds on V from below and from above."""
        if self.function is None:
            coordinates = lengths.T[self.walk.wide].astype(float)
        else:
            coordinates = evaluate([self.function], np.column_stack([lengths, environment]))
        shared, phased = self.basis.by_phase(self.theta)
        terms = list(zip(self.basis.shared, shared, strict=True))
        if self.walk.phases > 1 and self.basis.phased:
            own = phased.T[:, self.walk.phase_of(lengths, environment)]
            terms += zip(self.basis.phased, own, strict=True)
        value, size = np.zeros((2, len(lengths)))
        for monomial, coefficient in terms:
            term = math.prod((coordinates[j] for j in monomial), start=coefficient)
            value += term
            size += np.abs(term)
        return value - _ROUNDING * size, value + _ROUNDING * size


def candidates(walk: Walk, bulk: Bulk) -> Iterator[Lyapunov]:
    """Checked functions, from the cheapest to the sharpest. Raises NoProofError if the model
    cannot be read."""
    least = math.inf
    for found in _automatic(walk, bulk):
        if found and (volume := np.log(found.reach).sum()) < least - 0.5:
            least = volume
            yield found


def given(walk: Walk, bulk: Bulk) -> Iterator[Lyapunov]:
    """From the model's own `lyapunov`, if that is one.

    V is a sum of it and its square. Where it falls at a bounded rate, the square falls in
    proportion to it, as f asks. If the square falls then so does the function, by convexity.
    """
    assert walk.model.lyapunov
    function = expression_of(walk.model, walk.model.lyapunov)
    seen = walk.seen_through(function)
    weight = Weight.linear(bulk, may_centre=False)
    if not coercive.is_formula(walk, function, list(_grids(walk, bulk))):
        return
    for cells, powers in product(_grids(walk, bulk), (1, 2)):
        basis = Basis(((0,), (0, 0))[:powers], (), walk.phases)
        rows = Inequalities.of(seen, basis, _further(weight), cells)
        found = programmes.smallest_set(rows, len(weight.counted), is_signed=False)
        if found and found[0].any() and (b := _level(rows, *found)) is not None:
            yield Lyapunov(walk, basis, found[0], weight.scaled(found[1]), b, function)


def _automatic(walk: Walk, bulk: Bulk) -> Iterator[Lyapunov | None]:
    if _is_affine(walk):
        yield _by_equations(walk, Weight.quadratic(bulk))
        yield _by_equations(walk, Weight.linear(bulk, may_centre=False))
        return
    weight = Weight.linear(bulk, may_centre=True)
    for k, cells in enumerate(_grids(walk, bulk)):
        for phased_degree in (1, 2)[: 1 + (walk.phases > 1)]:
            basis = Basis.of(walk, 2, phased_degree)
            try:
                rows = Inequalities.of(walk, basis, _further(weight), cells)
            except NoProofError:
                if k == 0 and phased_degree == 1:
                    raise
                return
            yield from _by_programmes(walk, basis, weight, rows)


def _by_programmes(
    walk: Walk, basis: Basis, weight: Weight, rows: Inequalities
) -> Iterator[Lyapunov | None]:
    """Even weights give the shortest times, so they come first unless their set is far larger."""
    count = len(weight.counted)
    if not (best := programmes.smallest_set(rows, count)):
        return
    even = programmes.smallest_set(rows.merged(count), 1)
    if even and np.prod(best[1] / count / even[1]) < _LARGER:
        yield _checked(
            walk, basis, weight, rows, count * even[0], np.full(count, count * even[1][0])
        )
    yield _checked(walk, basis, weight, rows, *best)


def _further(weight: Weight) -> list[Terms]:
    """What stands beside QV: the parts of f, and -1 to be multiplied by b."""
    return [*weight.parts(), [(1.0, -np.ones(len(weight.offset)))]]


def _is_affine(walk: Walk) -> bool:
    """Then QV is a polynomial of V's own degree, and Poisson's equation can be solved exactly."""
    if min(walk.tops, default=0) < math.inf:
        return False
    formulas = [formula for move in walk.moves for formula in (move.rate, *move.after)]
    with suppress(NoProofError):
        cell, values = next(pieces([whole := Cell.box(walk.tops)], formulas))
        return cell == whole and all(v.bottom == ONE and v.top.degree < 2 for v in values.values())
    return False


def _by_equations(walk: Walk, weight: Weight) -> Lyapunov | None:
    """QV = b - f - a little of every monomial, which leaves room for the rounding of each."""
    basis = Basis.of(walk, weight.power, weight.power)
    ones = np.ones(walk.phases)
    room: Terms = [
        (_monomial(m), ones * _ROOM / math.prod(weight.scales[list(m)]))
        for k in range(weight.power + 1)
        for m in combinations_with_replacement(range(len(walk.wide)), k)
    ]
    whole = [term for part in weight.parts() for term in part]
    rows = Inequalities.of(walk, basis, [whole, [(1.0, -ones)], room], [Cell.box(walk.tops)])
    if (theta := programmes.balanced(rows)) is None:
        return None
    rows = replace(rows, matrix=rows.matrix[:, :-1], size=rows.size[:, :-1])
    return _checked(walk, basis, weight, rows, theta, np.ones(1))


def _monomial(factors: tuple[int, ...]) -> Formula:
    return ("multiply", ("variable", factors[0]), _monomial(factors[1:])) if factors else 1.0


def _checked(
    walk: Walk, basis: Basis, weight: Weight, rows: Inequalities, theta: Floats, weights: Floats
) -> Lyapunov | None:
    b = _level(rows, theta, weights) if coercive.is_quadratic(basis, theta, walk.tops) else None
    return None if b is None else Lyapunov(walk, basis, theta, weight.scaled(weights), b)


def _level(rows: Inequalities, theta: Floats, weights: Floats) -> float | None:
    """A b for which QV + f - b is proved to be nowhere above 0."""
    known = np.append(theta, weights * (1 + 1e-12))
    excess = rows.upper(np.append(known, 0.0))
    step = -(rows.matrix @ np.append(0 * known, 1.0))
    b = float((excess[step > 0] / step[step > 0]).max(initial=0.0)) * (1 + 1e-6) + 1e-6
    return b if (rows.upper(np.append(known, b)) <= 0).all() else None


def _grids(walk: Walk, bulk: Bulk) -> Iterator[list[Cell]]:
    """The whole lattice; then cut at lengths that grow geometrically from the bulk's."""
    yield (cells := [Cell.box(walk.tops)])
    count = min(int(_GRID ** (1 / len(walk.tops)) + 1e-9) - 1, 40)
    for j, size in enumerate(bulk.mean[-1] + bulk.spread[-1] if count else ()):
        lengths = size * np.geomspace(4 / count, 4 * count**1.5, count)
        for last in np.unique(lengths.astype(int)).tolist():
            parts = (
                c.cut(j, last - c.corner[j]) if 0 <= last - c.corner[j] < c.tops[j] else [c]
                for c in cells
            )
            cells = [part for both in parts for part in both]
    if len(cells) > 1:
        yield cells
