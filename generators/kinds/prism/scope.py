"""The names that a PRISM file declares, and its expressions as typed formulas."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.names import listing, unknown
from sparsenet.core.options import setting_of
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.arithmetic import parse
from sparsenet.generators.expressions.duals import Dual
from sparsenet.generators.expressions.extent import MOST_LEVELS
from sparsenet.generators.expressions.formulas import (
    CONDITIONS,
    Formula,
    apply,
    as_number,
    mentions,
)
from sparsenet.generators.expressions.integers import (
    FRACTION,
    PAST_DOUBLES,
    Undefined,
    constant,
    is_past_doubles,
)
from sparsenet.generators.kinds.prism import nesting
from sparsenet.generators.kinds.prism.grammar import FUNCTIONS
from sparsenet.generators.kinds.prism.syntax import Node, PlacedError, place, wrong

INT = "int"
DOUBLE = "double"
BOOL = "bool"
NUMBERS = (INT, DOUBLE)
# For messages: the words for each set of types that may be expected, and for each type found.
_KINDS = {
    (BOOL,): "true or false",
    (INT,): "a whole number",
    NUMBERS: "a number",
    (*NUMBERS, BOOL): "one value",
}
_TYPES = {INT: "an int", DOUBLE: "a double", BOOL: "a bool", "range": "a range"}
COMPARISONS = {
    "=": "equal",
    "!=": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_IN_ORDER = 32  # terms, up to which a sum or a product is rounded in the order that it was written


class Typed(NamedTuple):
    """A formula, and its type in the PRISM language."""

    formula: Formula
    type: str


class Scope:
    """The declared names of a file, and the reader of expressions that use them.

    A constant is evaluated when it is first used, so only those that are used need a value. A
    formula is expanded where it is used, and then the module's `renamed` names are replaced. A node
    of the grammar's rule `x` is read by the method `_x_of`.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = dict(given)
        self.declared: dict[str, Node] = {}
        self.variables: dict[str, Typed] = {}
        self.renamed: Mapping[str, str] = {}
        self._constants: dict[str, Typed] = {}
        self._formulas: dict[str, Typed] = {}
        self._levels: dict[int, int] = {}  # of each of those formulas, by its id
        self._pending: list[str] = []

    def declare(self, name: str, node: Node) -> None:
        name = str(name)
        if name in self.declared:
            raise wrong(node, f"{name!r} is already declared, at {place(self.declared[name])}")
        self.declared[name] = node

    def of_kind(self, kind: str) -> list[str]:
        """The names that are declared as a "constant", a "formula" or a "variable"."""
        return [name for name, node in self.declared.items() if node.data == kind]

    @contextmanager
    def renaming(self, renamed: Mapping[str, str]) -> Iterator[None]:
        """Read expressions with these names replaced, for the duration."""
        before = (self.renamed, self._formulas, self._levels)
        self.renamed = renamed
        self._formulas = {}
        self._levels = {}
        try:
            yield
        finally:
            self.renamed, self._formulas, self._levels = before

    def values(self) -> dict[str, float]:
        """The values of the constants that were given or have been used."""
        known = (n for n in self.of_kind("constant") if n in self.given or n in self._constants)
        return {
            name: as_number(self._constant(name, self.declared[name]).formula) for name in known
        }

    def typed(self, node: Node) -> Typed:
        """The formula and the type of an expression."""
        return getattr(self, f"_{node.data}_of")(node, *node.children)

    def expect(self, node: Node, types: tuple[str, ...]) -> Formula:
        """The formula of an expression, which must have one of these types."""
        return self._checked(node, types).formula

    def fixed(self, node: Node, types: tuple[str, ...]) -> float:
        """The value of an expression, which must be a finite constant of one of these types."""
        value = self.expect(node, types)
        if not isinstance(value, float):
            raise wrong(node, "this depends on the state; only constants may be used here")
        if isinstance(value, Undefined):
            raise wrong(node, value.reason)
        if is_past_doubles(value):
            raise wrong(node, f"this {PAST_DOUBLES}")
        if not math.isfinite(value):
            raise wrong(node, f"this comes to {value}; give a finite number")
        if DOUBLE not in types and not value.is_integer():
            raise wrong(node, f"this comes to {value}, by a negative exponent; give a whole number")
        return value

    def _checked(self, node: Node, types: tuple[str, ...]) -> Typed:
        found = self.typed(node)
        if found.type not in types:
            can_round = found.type == DOUBLE and INT in types
            remedy = "; round it with floor or ceil" if can_round else ""
            raise wrong(node, f"this is {_TYPES[found.type]}, and must be {_KINDS[types]}{remedy}")
        return found

    def _numbers(self, nodes: Iterable[Node]) -> tuple[list[Formula], str]:
        """The formulas of numeric expressions, and the type of their sum."""
        found = [self._checked(node, NUMBERS) for node in nodes]
        return [x.formula for x in found], INT if all(x.type == INT for x in found) else DOUBLE

    def _truths(self, nodes: Iterable[Node]) -> list[Formula]:
        return [self.expect(node, (BOOL,)) for node in nodes]

    def _number_of(self, _: Node, text: str) -> Typed:
        if text.isdigit():
            return Typed(constant(int(Decimal(text))), INT)
        return Typed(float(text), DOUBLE)

    def _truth_of(self, _: Node, text: str) -> Typed:
        return Typed(float(text == "true"), BOOL)

    def _name_of(self, node: Node, name: str) -> Typed:
        name = str(name)
        if name not in self.declared or self.declared[name].data != "formula":
            name = self.renamed.get(name, name)
        if name in self.variables:
            return self.variables[name]
        if name not in self.declared:
            return self.undeclared(node, name)
        if self.declared[name].data == "constant":
            return self._constant(name, node)
        if self.declared[name].data != "formula":
            raise wrong(node, f"{name!r} is a variable; only constants may be used here")
        if name not in self._formulas:
            for earlier in (*nesting.prerequisites(name, self._unread_formula), name):
                self._read_formula(earlier, node)
        return self._formulas[name]

    def _unread_formula(self, name: str) -> Node | None:
        node = self.declared.get(name)
        is_unread = node is not None and node.data == "formula" and name not in self._formulas
        return self.declared[name].children[1] if is_unread else None

    def _read_formula(self, name: str, used: Node) -> None:
        with self._defining(name, used):
            found = self.typed(self.declared[name].children[1])
        formula = nesting.regrouped(found.formula)
        self._formulas[name] = Typed(formula, found.type)
        self._levels[id(formula)] = nesting.levels_of(formula, self._levels)
        if self._levels[id(formula)] > MOST_LEVELS:
            raise wrong(self.declared[name], f"{name!r} is nested too deeply; use fewer levels")

    def undeclared(self, node: Node, name: str) -> Typed:
        """The meaning of a name that is not declared: an error, unless a subclass knows it."""
        raise wrong(node, unknown("name", name, self.declared))

    @contextmanager
    def _defining(self, name: str, node: Node) -> Iterator[None]:
        """Mark a name as being expanded, so that a circular definition is reported."""
        if name in self._pending:
            circle = " -> ".join([*self._pending[self._pending.index(name) :], name])
            raise wrong(node, f"{circle} define each other; break the circle")
        self._pending.append(name)
        try:
            yield
        finally:
            self._pending.pop()

    def _constant(self, name: str, used: Node) -> Typed:
        if name not in self._constants:
            for earlier in (*nesting.prerequisites(name, self._unread_constant), name):
                self._read_constant(earlier, used)
        return self._constants[name]

    def _unread_constant(self, name: str) -> Node | None:
        node = self.declared.get(name)
        if node is None or node.data != "constant" or name in self._constants or name in self.given:
            return None
        return node.children[2]

    def _read_constant(self, name: str, used: Node) -> None:
        word, _, value = self.declared[name].children
        kind = DOUBLE if word in ("rate", "prob") else str(word or INT)
        with self._defining(name, used), self.renaming({}):
            if name in self.given:
                number = setting(name, self.given[name], kind)
            elif value is None:
                raise self._unset(name)
            else:
                number = self.fixed(value, NUMBERS if kind == DOUBLE else (kind,))
        self._constants[name] = Typed(number, kind)

    def _unset(self, name: str) -> PlacedError:
        unset = [
            other
            for other in self.of_kind("constant")
            if self.declared[other].children[2] is None and other not in {name, *self.given}
        ]
        others = f" Also open: {listing(unset)}" if unset else ""
        why = f"the constant {name!r} has no value; give {setting_of(name)}.{others}"
        return wrong(self.declared[name], why.rstrip("."))

    def _choice_of(self, node: Node, *_: Node) -> Typed:
        conditions = []
        branches = []
        while node.data == "choice":
            conditions.append(self.expect(node.children[0], (BOOL,)))
            branches.append(node.children[1])
            node = node.children[2]
        first = self._checked(branches[0], (*NUMBERS, BOOL))
        types = (BOOL,) if first.type == BOOL else NUMBERS
        found = [first, *(self._checked(other, types) for other in (*branches[1:], node))]
        kind = first.type if all(x.type == first.type for x in found) else DOUBLE
        return Typed(logic.first_of(conditions, [x.formula for x in found]), kind)

    def _implies_of(self, _: Node, *sides: Node) -> Typed:
        premise, conclusion = self._truths(sides)
        return Typed(logic.any_of([logic.negation(premise), conclusion]), BOOL)

    def _iff_of(self, _: Node, *sides: Node) -> Typed:
        return Typed(logic.folded(partial(apply, "equal"), self._truths(sides)), BOOL)

    def _either_of(self, node: Node, *_: Node) -> Typed:
        return Typed(logic.any_of(self._truths(nesting.operands_of(node))), BOOL)

    def _both_of(self, node: Node, *_: Node) -> Typed:
        return Typed(logic.all_of(self._truths(nesting.operands_of(node))), BOOL)

    def _complement_of(self, _: Node, operand: Node) -> Typed:
        return Typed(logic.negation(*self._truths([operand])), BOOL)

    def _equality_of(self, _: Node, first: Node, *rest: Any) -> Typed:
        """A chain of = and !=, in which `rest` alternates signs and operands."""
        left = self._checked(first, (*NUMBERS, BOOL))
        for sign, node in zip(rest[::2], rest[1::2], strict=True):
            right = self.expect(node, (BOOL,) if left.type == BOOL else NUMBERS)
            left = Typed(apply(COMPARISONS[sign], left.formula, right), BOOL)
        return left

    def _relation_of(self, node: Node, left: Node, sign: str, right: Node, *more: Node) -> Typed:
        if more:
            raise wrong(node, "comparisons cannot be chained; write a < b & b < c")
        return Typed(apply(COMPARISONS[sign], *self._numbers([left, right])[0]), BOOL)

    def _sum_of(self, node: Node, *_: object) -> Typed:
        parts = nesting.unbracketed(node)
        terms, kind = self._numbers(parts[::2])
        return Typed(_chained(terms, parts[1::2], "add", 0.0), kind)

    def _product_of(self, node: Node, *_: object) -> Typed:
        parts = nesting.unbracketed(node)
        factors, kind = self._numbers(parts[::2])
        signs = parts[1::2]
        return Typed(_chained(factors, signs, "multiply", 1.0), DOUBLE if "/" in signs else kind)

    def _power_of(self, _: Node, *parts: Node) -> Typed:
        (found, *exponents), kind = self._numbers(parts)
        for exponent in exponents:
            found = apply("power", found, exponent)
        return Typed(found, kind)

    def _negative_of(self, _: Node, __: str, operand: Node) -> Typed:
        (formula,), kind = self._numbers([operand])
        return Typed(apply("negative", formula), kind)

    def _call_of(self, node: Node, name: str, *operands: Node) -> Typed:
        name = self.renamed.get(name, str(name))
        if name not in FUNCTIONS:
            raise wrong(node, unknown("function", name, FUNCTIONS, cutoff=1.0))
        least = 1 if name in ("floor", "ceil", "round") else 2
        if len(operands) != least and name not in ("min", "max"):
            raise wrong(node, f"{name} takes {'one argument' if least == 1 else 'two arguments'}")
        if name == "mod":
            dividend, divisor = (_whole(self.expect(x, (INT,))) for x in operands)
            # A negative divisor is an error in PRISM, and so is made 0, which is one everywhere.
            return Typed(apply("remainder", dividend, apply("maximum", divisor, 0.0)), INT)
        is_extreme = name in ("min", "max")
        values, kind = self._numbers(nesting.operands_of(node) if is_extreme else operands)
        if name == "log":
            return Typed(apply("divide", *(apply("log", x) for x in values)), DOUBLE)
        if name == "round":
            return Typed(_nearest(*values), INT)
        if least == 1:
            return Typed(apply(name, *values), INT)
        operation = {"min": "minimum", "max": "maximum", "pow": "power"}[name]
        return Typed(logic.folded(partial(apply, operation), values), kind)


def may_be_fraction(formula: Formula) -> bool:
    """Whether an expression of type int may be a fraction, which a negative exponent can give."""
    if isinstance(formula, float):
        return math.isfinite(formula) and not formula.is_integer()
    name, *operands = formula
    if name in ("variable", "operator", "floor", "remainder", *CONDITIONS):
        return False
    if name == "power" and not (isinstance(operands[1], float) and operands[1] >= 0):
        return True
    return any(map(may_be_fraction, operands))


def _whole(x: Formula) -> Formula:
    """An operand of mod, which has no value where it is a fraction."""
    if not may_be_fraction(x):
        return x
    return apply("where", apply("less", apply("floor", x), x), FRACTION, x)


def _nearest(x: Formula) -> Formula:
    """floor(x + 1/2), the nearest whole number with halves rounded up.

    In doubles that sum may itself round up to a whole number, so ceil(floor(2 x) / 2) is taken,
    which rounds nowhere. A formula with an operator is computed in intervals, so its sum is safe.
    """
    if mentions(x, ("operator",)):
        return apply("floor", apply("add", x, 0.5))
    return apply("ceil", apply("multiply", 0.5, apply("floor", apply("multiply", 2.0, x))))


def _chained(
    operands: list[Formula], signs: Iterable[str], joining: str, neutral: float
) -> Formula:
    """Join operands by their signs from left to right; a long chain in runs, to stay shallow."""
    runs = [operands[0]]
    for k, (sign, operand) in enumerate(zip(signs, operands[1:], strict=True), 1):
        if k % _IN_ORDER == 0:
            runs.append(neutral)
        runs[-1] = apply(_ARITHMETIC[sign], runs[-1], operand)
    return logic.folded(partial(apply, joining), runs)


def setting(name: str, given: object, kind: str) -> float:
    """The value that the user gave to a constant."""
    if isinstance(given, Dual):
        if kind != DOUBLE:
            raise InputError(f"the constant {name!r} is {_TYPES[kind]}")
        return given
    word = str(given).strip().lower()
    try:
        if word in ("true", "false"):
            value = float(word == "true") if kind == BOOL else math.nan
        else:
            value = constant(given if isinstance(given, Real) else parse(str(given))({}))
    except (InputError, OverflowError):
        value = math.nan
    if isinstance(value, Undefined):
        raise InputError(f"the constant {name!r} cannot be {given!r}: {value.reason}")
    if is_past_doubles(value):
        raise InputError(f"the value of the constant {name!r} {PAST_DOUBLES}")
    fits = {INT: value.is_integer(), DOUBLE: np.isfinite(value), BOOL: value in (0, 1)}[kind]
    if not fits:
        wanted = _KINDS[NUMBERS if kind == DOUBLE else (kind,)]
        raise InputError(f"the constant {name!r} cannot be {given!r}; give {wanted}")
    return value
