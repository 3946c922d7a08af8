"""The derivative of a formula whose numbers are dual, as formulas of plain numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.generators.expressions.duals import Dual, Jet, chain_rule
from sparsenet.generators.expressions.formulas import (
    Formula,
    Operation,
    Traced,
    apply,
    untraced,
    value_of,
)


class UntraceableError(InputError):
    """A user's function does something with the parameter that has no formula."""


class Differentiator:
    """Turns a formula into a `Jet` of three formulas. Parts that they share are taken once."""

    def __init__(self) -> None:
        self._met: dict[int, tuple[Formula, Jet]] = {}  # by id; each is held, to keep its id

    def __call__(self, formula: Formula) -> Jet:
        if isinstance(formula, float):
            return Jet(*map(float, formula.jet)) if isinstance(formula, Dual) else Jet(formula)
        if id(formula) not in self._met:
            self._met[id(formula)] = formula, self._of_operation(formula)
        return self._met[id(formula)][1]

    def _of_operation(self, formula: Operation) -> Jet:
        name = formula[0]
        if name == "variable":
            return Jet(formula)
        if name == "call":
            return _of_call(formula)
        jets = [self(operand) for operand in formula[1:]]
        if all(jet.size == 0.0 for jet in jets):
            return Jet((name, *(jet.value for jet in jets)))
        if name == "checked":
            rate, number = jets
            falls = apply("logical_and", apply("equal", rate.value, 0.0), _is_negative(rate.slope))
            checked = (name, apply("where", falls, math.nan, rate.value), number.value)
            return rate._replace(value=checked)
        with np.errstate(all="ignore"):
            found = chain_rule(name, *(Jet(*map(_traced, jet)) for jet in jets))
        return Jet(*map(untraced, found))


def _is_negative(formula: Formula) -> Formula:
    return apply("less", formula, 0.0)


def _traced(formula: Formula) -> Any:
    return np.float64(formula) if isinstance(formula, float) else Traced(formula)


def _of_call(call: Operation) -> Jet:
    """The jet of a function that could not be traced in the state, and so is tabulated.

    It is called with real arrays of the variables, and traced in the parameter alone.
    """
    _, function, used = call

    def part(k: int) -> Callable[..., Any]:
        def values(*columns: Any) -> Any:
            try:
                found = function(*columns)
            except (TypeError, AttributeError) as error:
                raise UntraceableError(
                    f"an event's function cannot be differentiated ({error}); write what it does "
                    "with the parameter by operators and NumPy's functions, such as np.exp"
                ) from None
            if not isinstance(found, Traced):
                return Jet(found)[k]
            return value_of(Differentiator()(found.formula)[k], columns.__getitem__)

        return values

    return Jet(*(("call", part(k), used) for k in range(len(Jet._fields))))
