"""Constructors of formulas that leave out trivial operands and balance long chains."""

from collections.abc import Iterable, Sequence
from functools import partial

from sparsenet.generators.expressions.balancing import folded
from sparsenet.generators.expressions.formulas import Formula, apply

_LISTED = 32  # `first_of` tests up to this many conditions in turn, and halves a longer list


def _chain(name: str, operands: Iterable[Formula], neutral: float) -> Formula:
    needed = [operand for operand in operands if operand != neutral]
    return folded(partial(apply, name), needed) if needed else neutral


def all_of(conditions: Iterable[Formula]) -> Formula:
    """The conjunction of the conditions; the constant 0 if one of them is."""
    conditions = list(conditions)
    return 0.0 if 0.0 in conditions else _chain("logical_and", conditions, 1.0)


def any_of(conditions: Iterable[Formula]) -> Formula:
    """The disjunction of the conditions; the constant 1 if one of them is."""
    conditions = list(conditions)
    return 1.0 if 1.0 in conditions else _chain("logical_or", conditions, 0.0)


def product_of(factors: Iterable[Formula]) -> Formula:
    return _chain("multiply", factors, 1.0)


def quotient(top: Formula, bottom: Formula) -> Formula:
    return top if bottom == 1.0 else apply("divide", top, bottom)


def negation(condition: Formula) -> Formula:
    match condition:
        case ("equal" | "not_equal" as name, *operands):
            return ("equal" if name == "not_equal" else "not_equal", *operands)
    return apply("logical_not", condition)


def where(condition: Formula, yes: Formula, no: Formula) -> Formula:
    """The formula `yes if condition else no`."""
    return yes if yes == no else apply("where", condition, yes, no)


def first_of(conditions: Sequence[Formula], values: Sequence[Formula]) -> Formula:
    """The value of the first condition that holds, or else the last value."""
    if not conditions:
        return values[0]
    cut = len(conditions) // 2 if len(conditions) > _LISTED else 1
    early = first_of(conditions[: cut - 1], values[:cut])
    late = first_of(conditions[cut:], values[cut:])
    return where(any_of(conditions[:cut]), early, late)
