"""The derivative of a formula whose numbers are dual, as formulas of plain numbers."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.expressions.duals import Dual, Jet, chain_rule
from sparsenet.generators.expressions.formulas import (
    Formula,
    Operation,
    apply,
    value_of,
)
from sparsenet.generators.expressions.tracing import Traced, UserFunction, untraced

_CHUNK = 1 << 14  # entries of a table that are differenced at a time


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
    """The jet of a function that could not be traced in the state, and so is tabulated."""
    _, function, used = call
    if not (isinstance(function, UserFunction) and function.duals):
        return Jet(call)
    table = _JetTable(function)
    return Jet(*(("call", partial(table.part, k), used) for k in range(len(Jet._fields))))


class _JetTable:
    """The jets of a user's function in arrays of states. Those of the last arrays are kept."""

    def __init__(self, function: UserFunction) -> None:
        self.function = function
        self._last: tuple[Sequence[Any], Jet] | None = None

    def part(self, k: int, *columns: Any) -> Any:
        """The values (0), the slopes (1) or the sizes (2)."""
        if not (self._last and all(map(np.array_equal, columns, self._last[0]))):
            with np.errstate(all="ignore"):
                self._last = [np.copy(x) for x in columns], self._jet(columns)
        return self._last[1][k]

    def _jet(self, columns: Sequence[Any]) -> Jet:
        """Exact, if the function can be traced in the parameter alone; and else by differences."""
        try:
            found = self.function(*columns)
        except Exception:  # a fault that is not the tracing's comes again with plain numbers
            return self._differenced(columns)
        if not isinstance(found, Traced):
            return Jet(found)
        return Jet(*(value_of(f, columns.__getitem__) for f in Differentiator()(found.formula)))

    def _differenced(self, columns: Sequence[Any]) -> Jet:
        shape = np.broadcast_shapes(*map(np.shape, columns))
        flat = [np.broadcast_to(x, shape).ravel() for x in columns]
        found = np.empty((len(Jet._fields), math.prod(shape)))
        for first in range(0, found.shape[1], _CHUNK):
            chunk = slice(first, first + _CHUNK)
            values = partial(self._values, [x[chunk] for x in flat])
            found[:, chunk] = self.function.differenced(values)
        return Jet(*found.reshape(len(found), *shape))

    def _values(self, columns: Sequence[Any], parameters: dict[str, float]) -> Floats:
        count = len(columns[0]) if columns else 1
        return np.broadcast_to(np.asarray(self.function.at(parameters, columns), float), count)
