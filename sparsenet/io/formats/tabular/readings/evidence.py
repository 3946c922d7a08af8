"""The scale on which the readings of a table are scored, and the choice of one."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

from sparsenet.core.errors import InputError

T = TypeVar("T")
_MOST_NAMED = 6  # readings in a message


class Evidence(IntEnum):
    """How well a table supports one reading of it."""

    NONE = 0  # it is taken only if an option asks for it
    ODD = 1  # the cells fit, but make a chain that nobody would write in this way
    POSSIBLE = 2  # the cells fit, and no word of the table speaks for it
    HINTED = 3  # a heading or the row sums speak for it
    DECLARED = 4  # headings that are understood say so


@dataclass(frozen=True, eq=False)
class Candidate(Generic[T]):
    """A reading, with the option that asks for it and a `case` that says when it is right."""

    reading: T
    evidence: Evidence
    advice: str
    case: str


def best_of(candidates: Sequence[Candidate[T]]) -> list[Candidate[T]]:
    """The candidates with the most evidence."""
    most = max((each.evidence for each in candidates), default=Evidence.NONE)
    return [each for each in candidates if each.evidence == most]


def settle(candidates: Sequence[Candidate[T]], doubt: str) -> T:
    """The reading that has more evidence than any other.

    If there is none, the InputError states the `doubt` and how to ask for each of the best.
    """
    best = best_of(candidates)
    if len(best) == 1 and best[0].evidence:
        return best[0].reading
    ways = [f"{each.advice} if {each.case}" for each in best[:_MOST_NAMED]]
    raise InputError(f"{doubt}; give " + ", or ".join(ways))
