"""The drift QV of a function with unknown coefficients, as finitely many linear inequalities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.proofs import NoProofError
from sparsenet.proofs.cells import Cell
from sparsenet.proofs.pieces import Values, pieces
from sparsenet.proofs.polynomial import ONE, Monomial, Polynomial, product, substituted
from sparsenet.proofs.walk import Move, Walk
from sparsenet.solvers.balance import EPSILON

_ROUNDINGS = 256  # of a rate, of its formula's terms, and of the change of basis
_MOST_ENTRIES = 4_000_000

# A function of the state: the sum of some formulas, each times a number for each phase.
Terms = Sequence[tuple[Formula, Floats]]


@dataclass(frozen=True)
class Basis:
    """Monomials in the coordinates: `shared` by all phases, then `phased` ones, which each phase
    but the first adds for itself."""

    shared: tuple[Monomial, ...]
    phased: tuple[Monomial, ...]
    phases: int

    @classmethod
    def of(cls, walk: Walk, degree: int, phased_degree: int) -> Basis:
        monomials = [
            m
            for k in range(degree + 1)
            for m in combinations_with_replacement(range(len(walk.wide)), k)
        ]
        phased = tuple(m for m in monomials if len(m) <= phased_degree)
        return cls(tuple(monomials[1:]), phased, walk.phases)

    def __len__(self) -> int:
        return len(self.shared) + (self.phases - 1) * len(self.phased)

    def column(self, phase: Ints, k: int) -> Ints:
        return len(self.shared) + (phase - 1) * len(self.phased) + k

    def by_phase(self, theta: Floats) -> tuple[Floats, Floats]:
        """The shared coefficients, and phases x `phased`."""
        own = np.append(np.zeros(len(self.phased)), theta[len(self.shared) :])
        return theta[: len(self.shared)], own.reshape(self.phases, len(self.phased))


@dataclass(frozen=True, eq=False)
class Inequalities:
    """If `matrix` times a vector is nowhere above 0, then in every state so is the drift of the
    basis, plus the further functions, with those coefficients. `size` has the same sums with no
    cancellation, and so bounds their rounding."""

    matrix: Any
    size: Any
    rounding: float

    @classmethod
    def of(
        cls, walk: Walk, basis: Basis, further: Sequence[Terms], cells: Sequence[Cell]
    ) -> Inequalities:
        from scipy.sparse import vstack

        formulas = [f for move in walk.moves for f in (move.rate, *move.before, *move.after)]
        formulas += [formula for terms in further for formula, _ in terms]
        builder = _Builder(walk, basis, further)
        blocks = []
        entries = 0
        for cell, values in pieces(cells, list(dict.fromkeys(formulas))):
            blocks.append(builder.rows(cell, values))
            if (entries := entries + blocks[-1][1].nnz) > _MOST_ENTRIES:
                raise NoProofError("its drift has too many terms to check")
        matrix, size = (vstack(side, format="csr") for side in zip(*blocks, strict=True))
        count = sum(len(move.source) for move in walk.moves) // walk.phases + len(walk.moves)
        return cls(matrix, size, (_ROUNDINGS + count + int(np.diff(size.indptr).max())) * EPSILON)

    def merged(self, count: int) -> Inequalities:
        """With the sum of the `count` functions that come before the last in place of them."""
        from scipy.sparse import block_diag, eye_array

        adding = block_diag(
            [eye_array(self.matrix.shape[1] - count - 1), np.ones((count, 1)), [[1]]]
        )
        return Inequalities(
            (self.matrix @ adding).tocsr(), (self.size @ adding).tocsr(), self.rounding
        )

    def upper(self, vector: Floats) -> Floats:
        """At least `matrix` times the vector, whatever was rounded."""
        return self.matrix @ vector + self.rounding * (self.size @ np.abs(vector))


class _Builder:
    """Entries are monomial, phase, column and value. Most moves have the same on many cells."""

    def __init__(self, walk: Walk, basis: Basis, further: Sequence[Terms]) -> None:
        self.walk = walk
        self.basis = basis
        self.further = further
        self.monomials: dict[Monomial, int] = {}
        self.known: dict[Any, list[Floats]] = {}

    def rows(self, cell: Cell, values: Values) -> tuple[Any, Any]:
        """Every function is multiplied by the rates' denominators, which are positive."""
        from scipy.sparse import coo_array, csr_array

        live = [
            (k, m, values[m.rate])
            for k, m in enumerate(self.walk.moves)
            if values[m.rate].top.terms
        ]
        bottoms = list(dict.fromkeys(rate.bottom for _, _, rate in live))
        parts = []
        for k, move, rate in live:
            factor = rate.top * product(b for b in bottoms if b != rate.bottom)
            before = _plain(values, move.before)
            after = _plain(values, move.after)
            if (key := (k, factor, before, after)) not in self.known:
                self.known[key] = self._of_move(move, factor, before, after)
            parts.append(self.known[key])
        further = tuple(_plain(values, [f for f, _ in terms]) for terms in self.further)
        if (last := (product(bottoms), further)) not in self.known:
            self.known[last] = self._of_further(last[0], *further)
        monomial, phase, column, value = map(
            np.concatenate, zip(*parts, self.known[last], strict=True)
        )
        used, monomial = np.unique(monomial, return_inverse=True)
        names = list(self.monomials)
        width = len(self.basis) + len(self.further)
        change = csr_array(cell.coefficients([names[i] for i in used]))
        places, place = np.unique(phase * width + column, return_inverse=True)

        def on_cell(entries: Floats) -> Any:
            found = (
                change @ csr_array((entries, (monomial, place)), (len(used), len(places)))
            ).tocoo()
            phases, columns = np.divmod(places[found.col], width)
            rows = phases * change.shape[0] + found.row
            count = self.walk.phases * change.shape[0]
            return coo_array((found.data, (rows, columns)), (count, width))

        return on_cell(value), on_cell(np.abs(value))

    def _of_move(
        self,
        move: Move,
        rate: Polynomial,
        before: tuple[Polynomial, ...],
        after: tuple[Polynomial, ...],
    ) -> list[Floats]:
        source = move.source
        target = move.target
        parts = []

        def add(p: Polynomial, at: Any, column: Ints, sign: float) -> None:
            if len(phase := source[at]):
                parts.append(self._entries(rate * p, phase, column[at], sign * move.weight[at]))

        for k, m in enumerate(self.basis.shared):
            add(substituted(m, after) - substituted(m, before), slice(None), 0 * source + k, 1)
        for k, m in enumerate(self.basis.phased):
            old = substituted(m, before)
            new = substituted(m, after)
            stays = source == target
            add(new - old, stays & (source > 0), self.basis.column(source, k), 1)
            add(new, ~stays & (target > 0), self.basis.column(target, k), 1)
            add(old, ~stays & (source > 0), self.basis.column(source, k), -1)
        parts.append(self._entries(ONE, source[:0], source[:0], move.weight[:0]))
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def _of_further(self, bottom: Polynomial, *functions: tuple[Polynomial, ...]) -> list[Floats]:
        phases = np.arange(self.walk.phases)
        parts = [
            self._entries(bottom * p, phases, 0 * phases + len(self.basis) + k, weights)
            for k, (terms, polynomials) in enumerate(zip(self.further, functions, strict=True))
            for (_, weights), p in zip(terms, polynomials, strict=True)
        ]
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def _entries(self, p: Polynomial, phase: Ints, column: Ints, weight: Floats) -> list[Any]:
        numbers = np.array(
            [self.monomials.setdefault(m, len(self.monomials)) for m in p.terms], int
        )
        values = np.multiply.outer(np.array(list(p.terms.values()), float), weight).ravel()
        return [
            numbers.repeat(len(phase)),
            *(np.tile(x, len(numbers)) for x in (phase, column)),
            values,
        ]


def _plain(values: Values, formulas: Sequence[Formula]) -> tuple[Polynomial, ...]:
    if any(values[formula].bottom != ONE for formula in formulas):
        raise NoProofError("a jump, or the function, divides by a variable")
    return tuple(values[formula].top for formula in formulas)
