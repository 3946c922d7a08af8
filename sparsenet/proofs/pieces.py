"""Cutting the lattice into cells, on each of which some formulas are ratios of polynomials."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

from sparsenet.generators.expressions.formulas import LARGEST, Formula
from sparsenet.generators.expressions.ranges import range_of
from sparsenet.proofs import NoProofError
from sparsenet.proofs.cells import Cell
from sparsenet.proofs.polynomial import ONE, ZERO, Polynomial, Ratio, product

MOST_CELLS = 6000
_MOST_POWER = 8
_MOST_DENOMINATOR = 1024  # past which a double may round a condition's tie either way
_TRUE = Ratio(ONE)
_FALSE = Ratio(ZERO)

Values = dict[Formula, Ratio]


class _Split(Exception):
    """A formula has several forms on the cell, whose parts are the argument."""


def pieces(cells: Sequence[Cell], formulas: Sequence[Formula]) -> Iterator[tuple[Cell, Values]]:
    """Parts that tile the cells, each with the value of every formula."""
    everywhere: Values = {}
    stack = [(cell, Values()) for cell in cells]
    count = len(cells)
    while stack:
        if count > MOST_CELLS:
            raise NoProofError(f"its rates have more than {MOST_CELLS:,} pieces")
        reader = _Reader(*stack.pop(), everywhere)
        try:
            values = {formula: reader.value(formula) for formula in formulas}
        except _Split as split:
            stack += [(part, dict(reader.known)) for part in split.args[0]]
            count += 1
        else:
            yield reader.cell, values


class _Reader:
    """Finds values on one cell. What did not depend on the cell is kept for `everywhere`."""

    def __init__(self, cell: Cell, known: Values, everywhere: Values) -> None:
        self.cell = cell
        self.known = known
        self.everywhere = everywhere
        self.looks = 0

    def value(self, formula: Formula) -> Ratio:
        if found := self.everywhere.get(formula):
            return found
        if found := self.known.get(formula):
            self.looks += 1
            return found
        before = self.looks
        found = self._exact(formula) or self._unknown(*range_of(formula, self.cell.ranges))
        (self.everywhere if self.looks == before else self.known)[formula] = found
        return found

    def _exact(self, formula: Formula) -> Ratio | None:
        if isinstance(formula, float):  # NaN is a fault, and so in no state that is reached
            return None if math.isinf(formula) else Ratio(_number(formula))
        name, *operands = formula
        if name in ("variable", "call"):
            return Ratio(Polynomial.variable(operands[0])) if name == "variable" else None
        if name in ("where", "logical_and", "logical_or"):
            return self._choice(name, *operands)
        if name == "less_equal" and operands[1] == LARGEST:
            return _TRUE
        if name == "floor" and operands[0][0] in ("floor", "floor_divide"):
            return self.value(operands[0])
        if name in ("exp", "log", "sqrt", "remainder"):
            return None
        return self._operation(name, self.value(operands[0]), self.value(operands[-1]))

    def _operation(self, name: str, a: Ratio, b: Ratio) -> Ratio | None:
        match name:
            case "add" | "subtract" | "multiply":
                return {"add": a.plus, "subtract": a.minus, "multiply": a.times}[name](b)
            case "divide" | "floor_divide":
                ratio = self._quotient(a, b)
                return self._floor(ratio) if ratio and name == "floor_divide" else ratio
            case "floor":
                return self._floor(a)
            case "power":
                return _power(a, b)
            case "checked":  # a negative rate is a fault too, so either reading of one is sound
                return _FALSE if a.top.degree < 2 and self._is_above(ZERO - a.top) else a
            case "absolute":
                return _pick(self._is_above(ZERO - a.top), _FALSE.minus(a), a)
        return self._comparison(name, a, b)

    def _comparison(self, name: str, a: Ratio, b: Ratio) -> Ratio | None:
        excess = a.minus(b).top
        match name:
            case "less":
                return _pick(self._is_above(ZERO - excess), _TRUE, _FALSE)
            case "less_equal":
                return _pick(self._is_above(excess), _FALSE, _TRUE)
            case "minimum" | "maximum":
                return _pick(self._is_above(excess), *((b, a) if name == "minimum" else (a, b)))
        differs = self._differs(excess)
        return _pick(differs, *((_FALSE, _TRUE) if name == "equal" else (_TRUE, _FALSE)))

    def _choice(self, name: str, condition: Formula, *rest: Formula) -> Ratio:
        """Only what the condition leaves open is read, as the rest may be undefined."""
        holds = self.value(("not_equal", condition, 0.0))
        other = ("not_equal", rest[0], 0.0)
        yes, no = {"where": rest, "logical_and": (other, 0.0), "logical_or": (1.0, other)}[name]
        if holds in (_TRUE, _FALSE):
            return self.value(yes if holds == _TRUE else no)
        return holds.times(self.value(yes)).plus(_TRUE.minus(holds).times(self.value(no)))

    def _quotient(self, a: Ratio, b: Ratio) -> Ratio | None:
        if b.top.degree == 0 and b.top.terms:
            return a.times(Ratio(b.bottom * Polynomial.of(1 / Fraction(b.top.constant))))
        return a.times(Ratio(b.bottom, b.top)) if self._is_above(b.top) else None

    def _floor(self, a: Ratio) -> Ratio:
        is_whole = a.bottom == ONE and all(c == int(c) for c in a.top.terms.values())
        return a if is_whole and not self._has_unknowns(a.top) else a.minus(self._unknown(0, 1))

    def _differs(self, p: Polynomial) -> bool | None:
        if above := self._is_above(p):
            return True
        below = self._is_above(ZERO - p)
        return below if below or above is False else None

    def _is_above(self, p: Polynomial) -> bool | None:
        """Whether p > 0 on the whole cell, or on none of it. None if cutting would not tell."""
        if p.degree == 0:
            return p.constant > 0
        self.looks += 1
        if p.degree > 1 or self._has_unknowns(p):
            return self._sign(p)
        weights, constant, is_exact = _in_whole_numbers(p)
        slopes, constant = self.cell.form(weights, constant)
        low, high = self.cell.extremes(slopes, constant)
        tie = 0 if is_exact else 1e-12 * (abs(constant) + sum(map(abs, slopes)))
        if low > tie or high <= -tie:
            return low > tie
        is_slanted = sum(map(bool, slopes)) > 1
        if not is_exact:
            return self._near_tie(p, slopes) if not is_slanted else None
        if is_slanted and self.cell.is_bounded:
            return None
        raise _Split(self.cell.towards_sign(slopes, constant))

    def _near_tie(self, p: Polynomial, slopes: list[int]) -> bool | None:
        """Along one axis, set apart the point that is nearest to p = 0."""
        if not any(slopes):
            return None
        i = next(i for i, slope in enumerate(slopes) if slope)
        root = round(-self.cell.form(*_in_whole_numbers(p)[:2])[1] / slopes[i])
        raise _Split(
            self.cell.cut(i, min(max(root - 1, 0), int(min(self.cell.tops[i], LARGEST)) - 1))
        )

    def _sign(self, p: Polynomial) -> bool | None:
        """Settled only if the terms that vary all have one sign."""
        corner = (*self.cell.corner, *[0] * len(self.cell.unknowns))
        first = sum(c * math.prod(corner[j] for j in m) for m, c in p.terms.items())
        signs = {c > 0 for m, c in p.terms.items() if m}
        return first > 0 if signs == {first > 0} else None

    def _has_unknowns(self, p: Polynomial) -> bool:
        return max(p.variables, default=-1) >= len(self.cell.corner)

    def _unknown(self, low: float, high: float) -> Ratio:
        if math.isinf(low) and math.isinf(high):
            raise NoProofError("a formula is no ratio of polynomials, and has no known range")
        self.looks += 1
        if low == high:
            return Ratio(_number(low))
        s = Polynomial.variable(len(self.cell.corner) + len(self.cell.unknowns))
        self.cell = replace(self.cell, unknowns=(*self.cell.unknowns, (high - low) * (1 + 1e-15)))
        return Ratio(_number(high) - s if math.isinf(low) else _number(low) + s)


def _number(value: float) -> Polynomial:
    return ZERO if math.isnan(value) else Polynomial.of(value)


def _pick(condition: bool | None, yes: Ratio, no: Ratio) -> Ratio | None:
    return None if condition is None else yes if condition else no


def _power(a: Ratio, b: Ratio) -> Ratio | None:
    if b.bottom != ONE or b.top.degree or b.top.constant not in range(_MOST_POWER + 1):
        return None
    return Ratio(*(product([part] * int(b.top.constant)) for part in a))


@lru_cache(maxsize=1 << 12)
def _in_whole_numbers(p: Polynomial) -> tuple[dict[int, int], int, bool]:
    """A multiple of a linear p: its weights, its constant, and whether doubles keep its ties."""
    common = math.lcm(*(Fraction(c).denominator for c in p.terms.values()))
    weights = {m[0]: int(c * common) for m, c in p.terms.items() if m}
    return weights, int(p.constant * common), common <= _MOST_DENOMINATOR
