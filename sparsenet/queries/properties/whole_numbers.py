"""Overflows and undefined remainders in the parts of a property. Everything is collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.expressions.formulas import Formula, as_operation
from sparsenet.generators.expressions.integers import NO_DIVISOR
from sparsenet.generators.expressions.overflow import Column, doubt_of, first_flaw
from sparsenet.generators.kinds.prism.operators import is_plain
from sparsenet.generators.kinds.prism.syntax import PlacedError
from sparsenet.queries.properties.brackets import Bracket

Work = Callable[[slice, Column], Any]  # takes the positions of some states, and their variables


@dataclass(frozen=True)
class WholeNumbers:
    """Checks formulas in the states in which a property uses them.

    each_chunk: gives the results of some work on the local states, a part of them at a time.
    value:      gives the value of a formula, which may have operators, in the needed states.
    """

    comm: Comm
    each_chunk: Callable[[Work], list[Any]]
    value: Callable[[Formula, Mask], Bracket]

    def require_sound(self, formula: Formula, needed: Mask, *, is_whole: bool = False) -> None:
        """Raise if doubles get a part of the formula wrong, or it has no value, in a needed state.
        The operands of its operators are not looked at."""
        reason = self._flaw(formula, needed, is_whole and is_plain(formula))
        if reason:
            raise PlacedError(reason)

    def doubts(self, formula: Formula, count: int) -> Floats | float:
        """The `doubt_of` a formula that has no operator, in each of the `count` local states."""
        parts = self.each_chunk(lambda part, column: (part, doubt_of(formula, column)))
        if not any(np.any(doubt) for _, doubt in parts):
            return 0.0
        found = np.zeros(count)
        for part, doubt in parts:
            found[part] = doubt
        return found

    def _flaw(self, formula: Formula, needed: Mask, is_whole: bool = False) -> str | None:
        if is_plain(formula):
            flaws = self.each_chunk(
                lambda part, column: first_flaw(formula, column, needed[part], is_whole=is_whole)
            )
            reasons = self.comm.allgather(next((flaw.reason for flaw in flaws if flaw), None))
            return next(filter(None, reasons), None)
        name, *parts = as_operation(formula)
        if name == "operator":
            return None
        for k, part in enumerate(parts):
            reason = self._flaw(part, needed)
            if reason and k and name in ("where", "logical_and", "logical_or"):
                first = self.value(parts[0], needed)
                is_read_if_true = k == 1 and name != "logical_or"
                is_read = first.high != 0 if is_read_if_true else first.low == 0
                reason = self._flaw(part, needed & is_read)
            if reason:
                return reason
        if name == "remainder":
            divisor = self.value(parts[1], needed)
            if self.comm.max(int(np.any(needed & (divisor.high <= 0)))):
                return NO_DIVISOR.reason
        return None
