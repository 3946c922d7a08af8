"""Proved intervals for the means at a given time.

The exact solution k on the kept states is at most the true law, entry by entry, and the rest of the
law is that of the paths that left. Let the computed solution have the relative error r in each
entry and a further error a in all, let e bound the mass that left, and let G bound |g| on the
states and its mean over the paths that left. Then the true mean of g is within

    2 r E|g| + (e + 4 a) (G + |E g|)

of the computed one. Only the methods that never subtract have a proved r and a.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.core.estimate import Estimate, Interval
from sparsenet.core.options import option
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.generators.expressions.ranges import Range
from sparsenet.proofs.bound import MEANS
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.transient import squaring
from sparsenet.solvers.transient.solution import TransientSolution
from sparsenet.solvers.transient.uniformization import fastest_rate

Intervals = dict[str, dict[str, Interval | None]]

_PAD = 1 + 1e-6  # a factor that covers the products of small errors
_ROUNDINGS = 16  # in a step, besides those of summing a row: of a rate, the diagonal and a weight
_EXTRA_STEPS = 1500  # uniformization takes at most twice its mean number of steps, and these
_SERIES_TERMS = 40  # of the short step that is squared, which leaves out a mass of
_SERIES_TAIL = 1e-30
_MOST_RELATIVE = 1e-4  # past which the bound, which is of first order, is not used


@dataclass(frozen=True)
class SolverBound:
    """Proved errors of a solution: `relative` in each entry, and `absolute` more in their sum."""

    relative: float = 0.0
    absolute: float = 0.0

    @classmethod
    def of(
        cls, matrix: Metzler, terms: int, time: float, found: TransientSolution
    ) -> SolverBound | None:
        """That of one solve, in which no sum has more than so many `terms`; None if its method
        subtracts. Collective.

        Each step multiplies an entry by at most 1 + `terms` roundings. A squaring doubles the
        relative error, as the steps that it stands for would.
        """
        if not time:
            return cls()
        dense = 3 * matrix.size if matrix.size < squaring.MOST_STATES else 0
        each = terms + _ROUNDINGS
        steps = fastest_rate(matrix) * time
        absolute = found.floor + LEAST_FLOOR
        if found.method in ("uniformization", "stencil uniformization"):
            roundings = each * (2 * steps + _EXTRA_STEPS)
        elif found.method == "powers":
            roundings = (each + dense) * 2 * time
        elif found.method == "squaring":
            roundings = (_SERIES_TERMS * each + dense) * (2 * steps + 1)
            absolute += _SERIES_TAIL * (2 * steps + 1)
        else:
            return None
        return cls(EPSILON * roundings, absolute)

    def after(self, earlier: SolverBound | None) -> SolverBound | None:
        """The bound of this solve from the result of an `earlier` one; None if there is none."""
        if earlier is None or self.relative + earlier.relative > _MOST_RELATIVE:
            return None
        return SolverBound(self.relative + earlier.relative, self.absolute + earlier.absolute)


@dataclass(frozen=True)
class LawBound:
    """Proved errors of a normalised law: `relative` in each entry, and a `misplaced` mass.

    is_indirect: whether they come from its distance to a stationary law; see `settled`.
    """

    relative: float
    misplaced: float
    is_indirect: bool = False

    @classmethod
    def of(cls, solver: SolverBound, lost: float, is_difference: bool) -> LawBound:
        """From the computed mass that was `lost`. If that `is_difference` of two masses, it has
        their errors."""
        relative = solver.relative * (1 + 2 * _MOST_RELATIVE)
        left = max(lost, 0.0) * (1 + relative) + 2 * solver.absolute
        if is_difference:
            left += 2 * relative
        return cls(relative, _PAD * (left + 4 * solver.absolute))

    @property
    def distance(self) -> float:
        """The bound in total variation."""
        return _PAD * (2 * self.relative + self.misplaced + 64 * EPSILON)

    def interval(self, mean: Estimate, greatest: float, values: Range) -> Interval | None:
        """An interval for the true mean of g, which takes only these `values`; None if it has no
        ends. `greatest` is G."""
        radius = (2 * self.relative + MEANS) * mean.size
        if self.misplaced:
            radius += self.misplaced * (greatest + abs(mean.value))
        low = max(mean.value - _PAD * radius, values[0])
        high = min(mean.value + _PAD * radius, values[1])
        return (low, high) if math.isfinite(high - low) else None


def check_provable(terms: int, steps: float, tol: float) -> None:
    """Raise NoAnswerError if the rounding of so many steps leaves no bound under `tol`."""
    rounding = 4 * EPSILON * (terms + _ROUNDINGS) * steps
    if rounding > tol:
        raise NoAnswerError(
            f"no proof of the tolerance can be had: the rounding of {steps:.0e} steps may come to "
            f"{rounding:.0e}. Use a larger {option('tol')}, or leave out {option('prove', True)} "
            "for the estimate"
        )


def most_terms(matrix: Metzler, out_degree: int, has_sink: bool) -> int:
    """The most transitions into a state, plus the most out of one. Collective.

    The row of a sink is left out: the rounding of its long sum is not passed on.
    """
    lengths = np.diff(matrix.off.indptr.astype(np.int64))
    if has_sink:
        lengths = lengths[matrix.off.numbers < matrix.size - 1]
    return matrix.comm.max(int(lengths.max(initial=0)) + out_degree)
