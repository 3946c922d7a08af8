"""The moves of a walk far from a target, cell by cell, as constant steps at polynomial rates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.expressions.formulas import Formula, apply, substitute
from sparsenet.generators.expressions.ranges import Range
from sparsenet.proofs import NoProofError
from sparsenet.proofs.algebra.cells import Cell
from sparsenet.proofs.algebra.pieces import Values, pieces
from sparsenet.proofs.algebra.polynomial import ONE, Polynomial, Ratio, product, substituted
from sparsenet.proofs.walk import Move, Walk

_MOST_PHASES = 2000  # of a walk whose steps are listed
_FARTHEST = 48  # the binary logarithm of the longest queue from which an argument is tried
_FARTHEST_OF_SEVERAL = 6  # the same with several queues, where a longer one makes many cells

_Found = TypeVar("_Found")


class Step(NamedTuple):
    """A move on one cell.

    rate:           a polynomial, which is the rate times the cell's denominator and over `weight`.
    shift:          what it adds to each counted variable.
    source, target: the modes that it leads from and to, for each `weight`.
    """

    rate: Polynomial
    shift: tuple[int, ...]
    source: Ints
    target: Ints
    weight: Floats


@dataclass(frozen=True, eq=False)
class FarWalk:
    """A walk off its `target`, where one of the `counted` variables is large.

    ranges:  those of the walk's variables, on a box that it never leaves.
    clipped: other variables, of which min(n, `clip`) is followed. Those values and the walk's phase
             together are a mode.
    """

    walk: Walk
    target: Formula
    ranges: Sequence[Range]
    counted: Sequence[int]
    clipped: Sequence[int] = ()
    clip: int = 0

    @property
    def modes(self) -> int:
        return self.walk.phases * (self.clip + 1) ** len(self.clipped)

    def nearest(self, argument: Callable[[int], _Found | None]) -> tuple[int, _Found] | None:
        """About the least length past which an argument goes through, and what it gives there.

        The argument takes a length, and returns None or raises NoProofError if it fails.
        """

        def attempt(power: int) -> _Found | None:
            try:
                return argument(2**power - 1)
            except NoProofError:
                return None

        failed = -1
        power = _FARTHEST if len(self.counted) == 1 else _FARTHEST_OF_SEVERAL
        found = attempt(power)
        while found is not None and power - failed > 1:
            middle = min((failed + power) // 2, 2 * failed + 2)
            nearer = attempt(middle)
            if nearer is None:
                failed = middle
            else:
                power = middle
                found = nearer
        return None if found is None else (2**power - 1, found)

    def steps(self, length: int) -> Iterator[tuple[Cell, Polynomial, list[Step]]]:
        """Cells that tile the states in which a counted variable is over `length`. With each come
        the denominator of its rates, and the steps from its states off the target.

        Raises NoProofError if such a step may enter the target, or is not constant.
        """
        if self.modes > _MOST_PHASES:
            raise NoProofError("it has too many phases")
        moves = self.walk.moves
        forms, form_of = self._target_forms
        arrivals = [
            {
                k: substitute(forms[k], dict(enumerate(move.after)))
                for k in set(form_of[move.target])
            }
            for move in moves
        ]
        formulas = [*forms, *(form for own in arrivals for form in own.values())]
        for move in moves:
            formulas += [move.rate, *self._shifts(move), *self._clips(move.before)]
            formulas += self._clips(move.after)
        for cell, values in pieces(self._cells(length), list(dict.fromkeys(formulas))):
            is_off = np.array([values[form] != Ratio(ONE) for form in forms])[form_of]
            live = [k for k, move in enumerate(moves) if values[move.rate].top.terms]
            live = [k for k in live if is_off[moves[k].source].any()]
            bottoms = list(dict.fromkeys(values[moves[k].rate].bottom for k in live))
            steps = []
            for k in live:
                move = moves[k]
                at = is_off[move.source]
                if any(values[arrivals[k][i]].top.terms for i in set(form_of[move.target[at]])):
                    raise NoProofError("a step may enter the target")
                rate = values[move.rate]
                steps.append(
                    Step(
                        rate.top * product(b for b in bottoms if b != rate.bottom),
                        tuple(_constant(cell, values[shift]) for shift in self._shifts(move)),
                        move.source[at] + self._first_mode(cell, values, move.before),
                        move.target[at] + self._first_mode(cell, values, move.after),
                        move.weight[at],
                    )
                )
            if steps:
                yield cell, product(bottoms), steps

    @cached_property
    def _target_forms(self) -> tuple[list[Formula], Ints]:
        """The distinct formulas that the target has in the phases, and the one of each phase."""
        variables = tuple(("variable", i) for i in range(len(self.ranges)))
        holds = apply("not_equal", self.target, 0.0)
        numbers: dict[Formula, int] = {}
        own = [self.walk.in_phase(holds, k, variables) for k in range(self.walk.phases)]
        form_of = [numbers.setdefault(form, len(numbers)) for form in own]
        return list(numbers), np.array(form_of)

    def _shifts(self, move: Move) -> list[Formula]:
        return [apply("subtract", move.after[i], move.before[i]) for i in self.counted]

    def _clips(self, variables: Sequence[Formula]) -> list[Formula]:
        return [apply("minimum", variables[i], float(self.clip)) for i in self.clipped]

    def _first_mode(self, cell: Cell, values: Values, variables: Sequence[Formula]) -> int:
        digits = [_constant(cell, values[clip]) for clip in self._clips(variables)]
        return self.walk.phases * sum(d * (self.clip + 1) ** k for k, d in enumerate(digits))

    def _cells(self, length: int) -> list[Cell]:
        box = Cell.box([high - low for low, high in self.ranges])
        near = [replace(box, corner=tuple(int(low) for low, _ in self.ranges))]
        far: list[Cell] = []
        for i in self.counted:
            parts = [part for cell in near for part in _cut(cell, i, length)]
            near = [cell for cell in parts if cell.corner[i] <= length]
            far += [cell for cell in parts if cell.corner[i] > length]
        for i in self.clipped:
            for last in range(self.clip + 1):
                far = [part for cell in far for part in _cut(cell, i, last)]
        return far


def _cut(cell: Cell, i: int, last: int) -> list[Cell]:
    """The parts of a box with variable i up to `last`, and beyond it."""
    offset = last - cell.corner[i]
    return cell.cut(i, offset) if 0 <= offset < cell.tops[i] else [cell]


def _constant(cell: Cell, value: Ratio) -> int:
    """The whole number that a formula is throughout a cell. Raises NoProofError if it varies."""
    top = value.top
    if top.degree:
        top = Polynomial(
            (term, c * d)
            for monomial, c in top.terms.items()
            for term, d in substituted(monomial, cell.variables).terms.items()
        )
    if top.degree or value.bottom != ONE or top.constant != int(top.constant):
        raise NoProofError("the size of a jump depends on the state")
    return int(top.constant)
