"""Small changes of state, which are joined one after another into a network's events."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from sparsenet.generators.event import Count, Event, Load
from sparsenet.generators.expressions.formulas import Formula, apply, substitute


class Spot(NamedTuple):
    """Where a tagged customer is: its queue and class, and the variable that counts it."""

    queue: int
    kind: int
    variable: int


# The one customer who is followed, if any. It is "moving" between two queues within an event.
Tag = Spot | Literal["moving", "done"] | None


class Variables:
    """The state's variables as they are made, each with its greatest value or None."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.limits: list[int | None] = []

    def add(self, name: str, limit: int | None) -> int:
        self.names.append(name)
        self.limits.append(limit)
        return len(self.names) - 1

    @property
    def rank(self) -> int:
        """One more, for a tagged customer: how many are ahead of it in its line."""
        return len(self.names)


@dataclass(frozen=True)
class Step:
    """It has the rate, or the chance, `rate * load * formula`, in the state before it.

    counts: the condition under which it adds 1 to each counter.
    tag:    where the tagged customer is afterwards; None leaves it where it was.
    """

    formula: Formula = 1.0
    rate: float = 1.0
    load: Load | None = None
    shift: Mapping[int, int] = field(default_factory=dict)
    assign: Mapping[int, Formula] = field(default_factory=dict)
    counts: Mapping[str, Formula] = field(default_factory=dict)
    tag: Tag = None

    def then(self, other: Step) -> Step:
        """Both at once. Only the first may have a load."""
        shift = {
            j: self.shift.get(j, 0) + other.shift.get(j, 0) for j in {**self.shift, **other.shift}
        }
        return Step(
            times(self.formula, self.after(other.formula)),
            self.rate * other.rate,
            self.load,
            {j: step for j, step in shift.items() if step and j not in other.assign},
            {**self.assign, **{j: self.after(value) for j, value in other.assign.items()}},
            {**self.counts, **{name: self.after(holds) for name, holds in other.counts.items()}},
            other.tag or self.tag,
        )

    def after(self, formula: Formula) -> Formula:
        """A formula of the state after the step, in terms of the state before it."""
        return substitute(formula, _After(self)) if self.shift or self.assign else formula

    def where(self, factor: Formula) -> Step:
        return replace(self, formula=times(self.formula, factor))

    @property
    def is_possible(self) -> bool:
        return self.rate > 0 and self.formula != 0.0

    def event(self, *, is_plain: bool, **environment: Any) -> Event:
        """A model has either loads or formulas."""
        counts = {name: Count(where=None if c == 1.0 else c) for name, c in self.counts.items()}
        found = Event(self.rate, self.load, self.shift, counts=counts, **environment)
        if is_plain:
            return found
        formula = times(self.load.formula() if self.load else 1.0, self.formula)
        return replace(found, load=None, formula=formula, assign=self.assign)


class _After(dict[int, Formula]):
    def __init__(self, step: Step) -> None:
        super().__init__(step.assign)
        self.shift = step.shift

    def __missing__(self, j: int) -> Formula:
        return plus(value(j), self.shift.get(j, 0))


def followed(steps: Iterable[Step], by: Callable[[Tag], Iterable[Step]]) -> list[Step]:
    """Each step with each that can come next, which may depend on where the tag is by then."""
    joined = (step.then(other) for step in steps for other in by(step.tag))
    return [step for step in joined if step.is_possible]


def value(j: int) -> Formula:
    return ("variable", j)


def plus(formula: Formula, number: float) -> Formula:
    return apply("add", formula, float(number)) if number else formula


def times(*factors: Formula) -> Formula:
    product: Formula = 1.0
    for factor in factors:
        if factor == 0.0:
            return 0.0
        if factor != 1.0:
            product = factor if product == 1.0 else apply("multiply", product, factor)
    return product


def below(a: Formula, b: Formula) -> Formula:
    return apply("less", _number(a), _number(b))


def at_least(a: Formula, b: Formula) -> Formula:
    return apply("less_equal", _number(b), _number(a))


def equal(a: Formula, b: Formula) -> Formula:
    return apply("equal", _number(a), _number(b))


def least(a: Formula, b: Formula) -> Formula:
    return apply("minimum", _number(a), _number(b))


def greatest(a: Formula, b: Formula) -> Formula:
    return apply("maximum", _number(a), _number(b))


def _number(x: Formula) -> Formula:
    return x if isinstance(x, tuple) else float(x)
