"""The one loop that solves again, neglecting less, until every reported number has its digits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic

from sparsenet.core.errors import ConvergenceError, NoAnswerError
from sparsenet.core.estimate import Estimate
from sparsenet.core.options import DEFAULT_RTOL, option
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.laws.law import Name
from sparsenet.laws.matrix import REWARD
from sparsenet.route.loop import Answer

NEGLIGIBLE = 1e20 * LEAST_FLOOR  # a number that is within this of 0 is taken to be known
_MARGIN = 4.0  # the floor is at first lowered so many times more than the errors call for
_LEAST_STEP = 1e-8  # the factor on the floor, where a number that is still 0 may be of any size


@dataclass(frozen=True, eq=False)
class Trial(Generic[Answer]):
    """An answer, with the `numbers` in it that must have their digits, by their titles.

    neglected:  the probability that the solve neglected, to which the numbers' errors are in
                proportion. 0 asks for the least floor at once, where depth costs little.
    may_deepen: whether a solve that neglects less is worth its cost.
    """

    answer: Answer
    numbers: Mapping[str, Estimate]
    neglected: float
    may_deepen: bool = True

    def lacking(self, rtol: float) -> dict[str, Estimate]:
        """The numbers that do not have their digits."""
        return {
            title: number
            for title, number in self.numbers.items()
            if not number.has_digits(rtol) and number.error > NEGLIGIBLE
        }


def with_digits(
    solve: Callable[[Tolerance], Trial[Answer]], tolerance: Tolerance, rtol: float
) -> tuple[Trial[Answer], NoAnswerError | None]:
    """Lower `tolerance.floor` until each number has the relative error `rtol`, if it can.

    Returns the best trial, and the error that stopped a deeper one if any did. Collective.
    """
    trial = solve(tolerance)
    margin = _MARGIN
    while (lacking := trial.lacking(rtol)) and trial.may_deepen and tolerance.floor != LEAST_FLOOR:
        factor = min(rtol * number.size / number.error for number in lacking.values()) / margin
        floor = trial.neglected * (factor or min(trial.neglected, _LEAST_STEP))
        if tolerance.floor:
            floor = min(floor, tolerance.floor / margin)
        margin *= margin  # so that few rounds reach the least floor, should the errors not fall
        tolerance = replace(tolerance, floor=max(floor, LEAST_FLOOR))
        try:
            trial = solve(tolerance)
        except NoAnswerError as obstacle:
            return trial, obstacle
    return trial, None


def title_of(name: Name) -> str:
    """What a message calls one of a law's means."""
    return "the reward" if name == REWARD else repr(name[1])


def short_of_digits(
    titles: list[str], rtol: float | None, remedy: str, subject: str = "mean"
) -> list[str]:
    """A notice of the numbers that miss the default relative error; an error if one was asked.

    Such a number still lies within its own error, which may leave it no digit at all.
    """
    if not titles:
        return []
    note = (
        f"the {subject} of {', '.join(titles[:5])} is too small to be known to "
        f"{rtol or DEFAULT_RTOL:g} of itself; {remedy}"
    )
    if rtol:
        raise ConvergenceError(note)
    return [note]


def check_rounding(error: float, allowed: float) -> None:
    """Raise ConvergenceError if a solver's own error is more than is allowed."""
    if error > allowed:
        raise ConvergenceError(
            f"rounding leaves an error near {error:.0e}; use a larger {option('tol')}"
        )
