"""Functions of the state as trees, from expressions or from the user's own Python functions.

A formula is a number, or a tuple: ("variable", j), ("call", function, js), or the name of a NumPy
function and then its operands. An event's rate is wrapped as ("checked", rate, number), so that a
negative or undefined value can be traced to that event.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import reduce
from numbers import Real
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sparsenet.core.errors import InputError
from sparsenet.core.names import position
from sparsenet.generators.expressions import literals
from sparsenet.generators.expressions.arithmetic import parse
from sparsenet.generators.expressions.duals import Dual, evaluated, real

# The name comes first. What follows depends on it, as the module's docstring says.
Operation: TypeAlias = tuple[str, *tuple[Any, ...]]
Formula: TypeAlias = float | Operation
LARGEST = 2.0**53  # the limit of a variable with no other: doubles are exact up to here

# The NumPy functions that formulas are made of. `program.py` numbers them in this order.
OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "floor_divide", "remainder", "power"),
    *("minimum", "maximum", "less", "less_equal", "equal", "not_equal"),
    *("logical_and", "logical_or", "absolute", "sqrt", "exp", "log", "floor", "where"),
)


@overload
def apply(name: str, *operands: float) -> float: ...
@overload
def apply(name: str, *operands: Formula) -> Formula: ...
def apply(name: str, *operands: Formula) -> Formula:
    """The formula of a NumPy function, in terms of OPERATIONS; a number if its operands are."""
    if name in _REWRITTEN:
        return _REWRITTEN[name](*operands)
    if name not in OPERATIONS:
        raise TypeError(name)
    numbers = [operand for operand in operands if isinstance(operand, float)]
    if len(numbers) == len(operands):
        if Dual in map(type, numbers):
            return evaluated(name, *numbers)
        with np.errstate(all="ignore"):
            rounded = float(getattr(np, name)(*operands))
        return literals.folded(name, [as_number(operand) for operand in operands], rounded)
    if name == "where" and isinstance(operands[0], float):
        return operands[1 if operands[0] else 2]
    return (name, *operands)


# Other NumPy functions, in terms of those.
_REWRITTEN: dict[str, Callable[..., Formula]] = {
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "negative": lambda a: apply("subtract", 0.0, a),
    "positive": lambda a: a,
    "square": lambda a: apply("multiply", a, a),
    "ceil": lambda a: apply("negative", apply("floor", apply("negative", a))),
    "logical_not": lambda a: apply("equal", a, 0.0),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
}
_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}
CONDITIONS = ("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or")


def as_operation(formula: Formula) -> Operation:
    """A formula that is known not to be a number."""
    assert isinstance(formula, tuple)
    return formula


def as_number(formula: Formula) -> float:
    """A formula that is known to be a constant."""
    assert not isinstance(formula, tuple)
    return formula


def conjunction(*conditions: Formula) -> Formula:
    """The condition that all of these hold, without those that are constant and true."""
    needed = [c for c in conditions if not (isinstance(c, float) and c)]
    return reduce(lambda a, b: apply("logical_and", a, b), needed) if needed else 1.0


def total(terms: Iterable[Formula]) -> Formula:
    """The sum of the terms, as a balanced tree so that there can be many."""
    left = [term for term in terms if term != 0] or [0.0]
    while len(left) > 1:
        left = [*left[2:], apply("add", *left[:2])]
    return left[0]


def scaled(factor: float, formula: Formula) -> Formula:
    """The product factor * formula, simplified if the factor is 0 or 1."""
    if factor == 0:
        return 0.0
    return formula if factor == 1 else apply("multiply", float(factor), formula)


def substitute(formula: Formula, values: Mapping[int, Formula]) -> Formula:
    """The formula with `values[j]` in place of variable j, and its constant parts evaluated."""
    if isinstance(formula, float) or formula[0] == "call":
        return formula
    if formula[0] == "variable":
        return values[formula[1]]
    name = formula[0]
    operands = [substitute(operand, values) for operand in formula[1:]]
    if name == "checked" and isinstance(operands[0], float):
        return operands[0] if 0 <= operands[0] < np.inf else 0.0
    if name in ("multiply", "logical_and") and 0.0 in operands:
        return 0.0
    if name == "where" and operands[1] == operands[2]:
        return operands[1]
    return (name, *operands) if name == "checked" else apply(name, *operands)


def value_of(formula: Formula, column: Callable[[int], Any], kind: type = np.float64) -> Any:
    """Evaluate a formula with NumPy, where `column(j)` gives the values of variable j. The numbers
    are of this `kind`."""
    if isinstance(formula, float):
        return kind(formula)
    if formula[0] == "variable":
        return np.asarray(column(formula[1]), kind)
    if formula[0] == "call":
        return np.asarray(formula[1](*map(column, formula[2])), kind)
    operands = [value_of(operand, column, kind) for operand in formula[1:]]
    if formula[0] == "checked":
        return operands[0]
    with np.errstate(all="ignore"):
        return np.asarray(getattr(np, formula[0])(*operands), kind)


def mentions(formula: Formula | None, names: Collection[str]) -> bool:
    """Whether the formula uses any of these operations."""
    return isinstance(formula, tuple) and (
        any(name in names for name in formula[:1])
        or any(mentions(operand, names) for operand in formula[1:])
    )


def is_tabulated(formula: Formula | None) -> bool:
    """Whether the formula calls a function that could not be traced, and so is tabulated."""
    return mentions(formula, ("call",))


def variables_in(formula: Formula | None) -> set[int]:
    """The positions of the variables that the formula uses."""
    if not isinstance(formula, tuple):
        return set()
    if formula[0] in ("variable", "call"):
        return {formula[1]} if formula[0] == "variable" else set(formula[2])
    return set().union(*map(variables_in, formula[1:]))


def formula_of(given: object, variables: list[str], parameters: Mapping[str, float]) -> Formula:
    """The formula of a number, the text of an expression, or a vectorised function."""
    values = {**parameters, **{name: ("variable", j) for j, name in enumerate(variables)}}
    if callable(given):
        return _of_function(given, variables, parameters)
    if isinstance(given, Real):
        return float(str(float(given) if isinstance(given, bool) else given))
    if not isinstance(given, str):
        raise InputError(f'{given!r} is not a number or an expression; write one like "2 * n"')
    expression = parse(given)
    for name in expression.names:
        position("name", name, list(values), f"in {given!r}")
    return expression.fold(values, apply)


class Traced(NDArrayOperatorsMixin):
    """Stands in for an array, and records what is done to it. TypeError if it cannot."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = function.__name__
        operands = self._operands(inputs)
        conditions = [isinstance(x, tuple) and x[0] in CONDITIONS for x in operands]
        if method != "__call__" or options:
            raise TypeError(name)
        if all(conditions):  # NumPy adds Booleans as it takes their "or"
            name = {**_BITWISE, "add": "logical_or"}.get(name, name)
        return type(self)(apply(name, *operands))

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if function.__name__ not in ("where", "clip") or len(inputs) != 3 or options:
            raise TypeError(function.__name__)
        return type(self)(apply(function.__name__, *self._operands(inputs)))

    def _operands(self, inputs: Any) -> list[Formula]:
        return list(map(untraced, inputs))

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("not an array")

    def __bool__(self) -> bool:
        if not isinstance(self.formula, float):
            raise TypeError("not one value")
        return bool(self.formula)


class _TracedInTable(Traced):
    """A dual parameter in a function that is being tabulated, where it meets real arrays."""

    def _operands(self, inputs: Any) -> list[Formula]:
        return [("call", x.copy, ()) if isinstance(x, np.ndarray) else untraced(x) for x in inputs]


def untraced(value: Any) -> Formula:
    """The formula of a traced value or of a number."""
    if isinstance(value, Traced):
        return value.formula
    if np.ndim(value):
        raise TypeError("not one value")
    return real(value)


class _State(dict[str, Any]):
    """The one argument of a function that takes the whole state: `s["a"]` or `s.a`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def _of_function(
    function: Callable[..., Any], variables: list[str], parameters: Mapping[str, float]
) -> Formula:
    """Trace a user's function into a formula, or else wrap it as a "call".

    Its arguments are named after variables or parameters, or its only argument is the whole state.
    """
    known = [*variables, *parameters]
    try:
        taken = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{function!r} has no named arguments; wrap it in a lambda") from None
    names = [p.name for p in taken if p.default is p.empty or p.name in variables]
    is_whole = len(names) == 1 and names[0] not in known
    if any(p.kind is p.VAR_KEYWORD for p in taken) or is_whole:
        is_whole = is_whole and next(iter(taken)).kind != inspect.Parameter.VAR_KEYWORD
        names = known
    for name in names:
        position("variable or parameter", name, known, "the function's arguments")
    used = [j for j, name in enumerate(variables) if name in names]

    def call(*columns: Any, tracer: type[Traced] = _TracedInTable) -> Any:
        # A dual number is traced too, since `math` would take it for a float and drop its slope.
        values = {name: tracer(x) if isinstance(x, Dual) else x for name, x in parameters.items()}
        values |= zip((variables[j] for j in used), columns, strict=True)
        return function(_State(values)) if is_whole else function(**{n: values[n] for n in names})

    try:
        return untraced(call(*(Traced(("variable", j)) for j in used), tracer=Traced))
    except Exception:  # whatever it does with real arrays is then tabulated
        return ("call", call, tuple(used))
