"""The size against which `tol` is held, so that no unit of time or of reward decides an answer.

A probability has the natural scale 1. A reward or a time has none, so its error is relative.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.kinds.prism.operators import Accrued, Filter, is_chance, is_plain
from sparsenet.queries.properties.exact.ties import COMPARISONS

_OF_TRUTHS = ("count", "forall", "exists", "argmin", "argmax")  # filters whose result has no unit


def has_unit(formula: Formula) -> bool:
    """Whether its value depends on a reward or a time, other than through a comparison or a
    logarithm."""
    if not isinstance(formula, tuple) or is_plain(formula):
        return False
    if formula[0] in COMPARISONS or formula[0] == "log":
        return False
    if formula[0] != "operator":
        return any(map(has_unit, formula[1:]))
    operator = formula[1]
    if isinstance(operator, Filter):
        return operator.operation not in _OF_TRUTHS and has_unit(operator.operand)
    return not is_chance(operator)


def size_of_terms(formula: Formula, least_reward: Callable[[Formula], float]) -> Formula:
    """A formula for what its value would be if nothing cancelled, and nothing were rare.

    Each probability counts as 1, and each state earns at least the `least_reward` of its kind.
    """
    if not isinstance(formula, tuple) or is_plain(formula):
        return ("absolute", formula)
    name, *parts = formula
    if name in ("add", "subtract", "multiply", "minimum", "maximum"):
        combined = "multiply" if name == "multiply" else "add"
        left, right = (size_of_terms(part, least_reward) for part in parts)
        return (combined, left, right)
    if name == "divide":
        return (name, size_of_terms(parts[0], least_reward), ("absolute", parts[1]))
    if name == "power":
        of_terms = (name, size_of_terms(parts[0], least_reward), parts[1])
        return ("maximum", of_terms, ("absolute", formula))
    if name == "where":
        if_true, if_false = (size_of_terms(part, least_reward) for part in parts[1:])
        return (name, parts[0], if_true, if_false)
    if name == "absolute":
        return size_of_terms(parts[0], least_reward)
    if name != "operator":
        return ("absolute", formula)
    if not has_unit(formula):
        return 1.0
    operator = parts[0]
    if isinstance(operator, Filter):
        operation = "sum" if operator.operation == "sum" else "max"
        operand = size_of_terms(operator.operand, least_reward)
        return (name, replace(operator, operation=operation, operand=operand))
    amount: Formula = ("absolute", operator.amount)
    never_ends = isinstance(operator, Accrued) and operator.end == math.inf and not operator.goal
    if not never_ends:
        amount = ("maximum", amount, least_reward(operator.amount))
    return (name, replace(operator, amount=amount))
