"""What the names in a property mean for a model that is not written in the PRISM language."""

from collections.abc import Mapping
from typing import Any

from sparsenet.generators.description import Rewards
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.formulas import CONDITIONS, Formula, apply
from sparsenet.generators.kinds.prism.properties import Properties
from sparsenet.generators.kinds.prism.scope import BOOL, DOUBLE, INT, Typed
from sparsenet.generators.model import Model, State
from sparsenet.laws.names import counter_rate, known_names, meaning_of
from sparsenet.sources.functions import truth_of


class ModelProperties(Properties):
    """A model's queues are the variables, and its parameters the constants. Its measures and the
    states of its environment are labels. Any of those, or a counter, is also a reward."""

    def __init__(self, model: Model, start: State, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self.model = model
        self.start = start

    def bare(self, name: str) -> Typed | None:
        model = self.model
        if name not in (*model.positions, *model.parameters, *model.indicators(), *model.measures):
            return None
        formula = meaning_of(model, name)
        if name in model.positions:
            return Typed(formula, INT)
        if name in model.parameters:
            return Typed(formula, INT if float(model.parameters[name]).is_integer() else DOUBLE)
        is_condition = isinstance(formula, tuple) and formula[0] in CONDITIONS
        return Typed(formula, BOOL if is_condition or name in model.indicators() else DOUBLE)

    def quoted(self, name: str) -> Typed | None:
        """A measure is a label that holds where it is not 0. Quotes also serve for any name that
        the grammar would not take, such as that of the class `a.premium`."""
        found = self.bare(name)
        if found is None and name == "init":
            return Typed(is_state(self.start), BOOL)
        if found and name in self.model.measures:
            return Typed(truth_of(found.formula), BOOL)
        return found

    def rewards(self, name: str) -> Rewards | None:
        found = self.bare(name)
        if found is None and name in self.model.counters:
            return Rewards(name, counter_rate(self.model, name), 0.0)
        return found and Rewards(name, found.formula, 0.0)

    def numbered_rewards(self) -> list[str]:
        return list(self.model.measures)

    def known_names(self) -> list[str]:
        return [name for name in known_names(self.model) if name not in self.model.counters]

    def known_rewards(self) -> list[str]:
        return [*self.model.measures, *self.model.counters, *self.model.groups]

    def constants(self) -> list[str]:
        return [*super().constants(), *self.model.parameters]

    def is_discrete(self) -> bool:
        return self.model.is_discrete


def is_state(state: State) -> Formula:
    """The condition that holds in this state alone."""
    values = (*state.lengths, state.environment)
    return logic.all_of(apply("equal", ("variable", j), float(n)) for j, n in enumerate(values))
