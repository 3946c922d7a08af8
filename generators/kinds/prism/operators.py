"""What a property asks of a chain. In a formula, each stands as ("operator", it)."""

from dataclasses import dataclass

from sparsenet.generators.expressions.formulas import Formula, mentions


@dataclass(frozen=True, eq=False)
class Until:
    """The chance that `goal` holds at some time from `start` to `end`, and `holding` before."""

    holding: Formula
    goal: Formula
    start: float
    end: float
    is_negated: bool = False


@dataclass(frozen=True, eq=False)
class Next:
    """The chance that `goal` holds after one transition, which may be a loop."""

    goal: Formula


@dataclass(frozen=True, eq=False)
class LongRun:
    """The limit of the time average of `amount`."""

    amount: Formula


@dataclass(frozen=True, eq=False)
class Instant:
    """The mean of `amount` at time `end`."""

    amount: Formula
    end: float


@dataclass(frozen=True, eq=False)
class Accrued:
    """The mean integral of `amount` up to time `end`; or until `goal`, if there is one, and then
    infinite if that may never come."""

    amount: Formula
    end: float
    goal: Formula | None = None


@dataclass(frozen=True, eq=False)
class Filter:
    """An `operation` on the values of `operand` in the `states`. It is written at `where`."""

    operation: str
    operand: Formula
    states: Formula
    where: str


Query = Until | Next | LongRun | Instant | Accrued


def is_plain(formula: Formula) -> bool:
    """Whether a state's variables alone give its value."""
    return not mentions(formula, ("operator",))
