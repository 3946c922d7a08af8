"""The variables of a PRISM file as the queues of a model.

Queues are never negative, so a variable that may be is two of them: x.plus less x.minus.
"""

import math
from collections.abc import Mapping

from sparsenet.generators.event import Choice, Count, Event
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.formulas import Formula, apply
from sparsenet.generators.expressions.ranges import Range
from sparsenet.generators.kinds.prism.modules import Variable
from sparsenet.generators.kinds.prism.transitions import Transition


class Queues:
    """Variable j is queue j, less the queue `minus[j]` if it may be negative."""

    def __init__(self, variables: list[Variable], box: list[Range]) -> None:
        signed = [j for j, (low, _) in enumerate(box) if low < 0]
        self.minus = {j: len(box) + k for k, j in enumerate(signed)}
        self.names = (
            *(f"{v.name}.plus" if j in signed else v.name for j, v in enumerate(variables)),
            *(f"{variables[j].name}.minus" for j in signed),
        )
        tops = [*(max(high, 0) for _, high in box), *(-box[j][0] for j in signed)]
        self.capacities = {j: int(top) for j, top in enumerate(tops) if top < math.inf}
        self.groups = {
            v.name: (j, self.minus[j]) if j in signed else (j,) for j, v in enumerate(variables)
        }
        self.values: dict[int, Formula] = {j: ("variable", j) for j in range(len(box))}
        for j, minus in self.minus.items():
            self.values[j] = ("subtract", self.values[j], ("variable", minus))
        self._rewritten: dict[int, tuple[Formula, Formula]] = {}  # by id; each is held, to keep it

    def formula(self, of_variables: Formula) -> Formula:
        """A formula of the file's variables, as one of the queues.

        Parts that formulas share stay shared, as the sum of a command's probabilities must.
        """
        if not self.minus or isinstance(of_variables, float):
            return of_variables
        name, *operands = of_variables
        if name == "variable":
            return self.values[operands[0]]
        if id(of_variables) not in self._rewritten:
            self._rewritten[id(of_variables)] = of_variables, (name, *map(self.formula, operands))
        return self._rewritten[id(of_variables)][1]

    def lengths(self, values: list[float]) -> tuple[int, ...]:
        """The queue lengths that represent these values of the variables."""
        parts = (*values, *(-values[j] for j in self.minus))
        return tuple(int(max(part, 0)) for part in parts)

    def initial(self, condition: Formula, reach: list[Range]) -> tuple[Formula, tuple[int, ...]]:
        """The value of `Model.initial`. It also requires one of each pair of queues to be empty."""
        pairs = (("minimum", ("variable", j), ("variable", k)) for j, k in self.minus.items())
        tops = map(max, *(self.lengths(list(ends)) for ends in zip(*reach, strict=True)))
        return logic.all_of([condition, *(("equal", least, 0.0) for least in pairs)]), tuple(tops)

    def event(self, transition: Transition, number: int) -> Event:
        """The event of a transition on the queues; `number` identifies it in a fault."""
        assign = dict(transition.assign)
        for j in transition.shift.keys() & self.minus.keys():
            assign[j] = ("add", ("variable", j), float(transition.shift[j]))
        choices = tuple(
            tuple(Choice(self.formula(c.weight), self._parts(c.assign)) for c in own)
            for own in transition.choices
        )
        chosen = {j: math.nan for own in choices for choice in own for j in choice.assign}
        return Event(
            1.0,
            shift={j: step for j, step in transition.shift.items() if j not in assign},
            counts={transition.action: Count()} if transition.action else {},
            formula=("checked", self.formula(transition.formula), float(number)),
            assign=self._parts(assign) | chosen,
            choices=choices,
        )

    def _parts(self, assign: Mapping[int, Formula]) -> dict[int, Formula]:
        """New values of variables, as new lengths of their queues."""
        parts = {j: self.formula(value) for j, value in assign.items()}
        for j in assign.keys() & self.minus.keys():
            parts[self.minus[j]] = apply("maximum", apply("negative", parts[j]), 0.0)
            parts[j] = apply("maximum", parts[j], 0.0)
        return parts
