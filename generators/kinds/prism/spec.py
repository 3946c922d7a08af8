"""What a PRISM model keeps of its file, and the explanation of an invalid transition."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Ints
from sparsenet.core.names import position
from sparsenet.core.options import MAX_COUNT
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.description import Description, Rewards, WeightedStates
from sparsenet.generators.expressions.formulas import Formula, value_of, variables_in
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.kinds.prism.modules import Command, Update, Variable
from sparsenet.generators.kinds.prism.scope import BOOL, Scope, setting
from sparsenet.generators.kinds.prism.transitions import SLACK, Transition
from sparsenet.generators.model import Model


@dataclass(frozen=True, eq=False)
class Prism(Description):
    """The description of a model that was read from a PRISM file.

    The `labels`, which include "init" and "deadlock", and the `rewards` are formulas of the model's
    queues. The `events` are in terms of the file's variables, and `values` has each variable as a
    formula of the queues.
    """

    scope: Scope
    variables: tuple[Variable, ...]
    queues: tuple[str, ...]
    capacities: Mapping[int, int]
    values: Mapping[int, Formula]
    events: tuple[Transition, ...]
    labels: Mapping[str, Formula]
    rewards: tuple[Rewards, ...]
    is_discrete: bool

    def state_labels(self) -> Mapping[str, Formula]:
        return self.labels

    def reward_structures(self) -> Sequence[Rewards]:
        return self.rewards

    def start_lengths(
        self, usual: Sequence[int], given: Mapping[str, object], where: str
    ) -> list[int]:
        lengths = list(usual)
        for name, value in given.items():
            lengths = self._with_value(lengths, name, value, where)
        return lengths

    def _with_value(self, lengths: list[int], name: str, given: object, where: str) -> list[int]:
        """The lengths with one variable set to the value that the user has `given`."""
        j = position("variable", name, [v.name for v in self.variables], where)
        variable = self.variables[j]
        try:
            value = setting(name, given, variable.type)
        except InputError:
            value = math.nan
        if not (variable.low <= value <= variable.high and abs(value) <= MAX_COUNT):
            raise InputError(f"{where}: {name} cannot be {given!r}; give a value in its range")
        plus, *minus = sorted(variables_in(self.values[j]))
        parts = {plus: max(value, 0)} | dict.fromkeys(minus, max(-value, 0))
        is_too_large = any(x > self.capacities.get(k, x) for k, x in parts.items())
        if (value < 0 and not minus) or is_too_large:
            raise InputError(f"{where}: {name} never comes to {given} by itself; change its init")
        return [int(parts.get(k, length)) for k, length in enumerate(lengths)]

    def carried(
        self, states: WeightedStates, source: Description | None, comm: Comm
    ) -> tuple[Description, WeightedStates]:
        """Each variable keeps its value, which must be in its range."""
        if set(self.queues) <= set(states.columns):
            columns = [states.columns[name] for name in self.queues]
            for j, variable in enumerate(self.variables):
                values = value_of(self.values[j], columns.__getitem__)
                if comm.max(int(((values < variable.low) | (values > variable.high)).any())):
                    raise InputError(
                        f"it has a value of {variable.name} outside this model's range; keep the "
                        "constants that set that range"
                    )
        return self, states

    def way_out(self, queue: str) -> str:
        return f"Add a command that lowers {queue}, or give it a range"

    def fault(self, number: int, lengths: Sequence[int], reason: str | None) -> str:
        """Why an event, counting from 1, has no valid rate in a state."""
        state = evaluate(
            list(self.values.values()), np.array([lengths], np.int64)[:, : len(self.queues)]
        ).T
        shown = ", ".join(
            f"{v.name}={str(bool(x)).lower() if v.type == BOOL else int(x)}"
            for v, x in zip(self.variables, state[0], strict=True)
        )
        taken = self.events[number - 1].taken
        found = ((pair[0], self._flaw(*pair, state.astype(np.int64))) for pair in taken)
        command, flaw = next((pair for pair in found if pair[1]), (taken[0][0], ""))
        why = reason or flaw or "its rate is not finite"
        return f"{command.where}, in the state ({shown}): {why}"

    def _flaw(self, command: Command, update: Update, state: Ints) -> str:
        """What is wrong with one update in a state; empty if nothing is."""

        def at(*formulas: Formula) -> list[float]:
            return evaluate(formulas, state)[:, 0].tolist()

        is_enabled, weight = at(command.guard, update.weight)
        if not is_enabled:
            return ""
        if not 0 <= weight < math.inf:
            what = "a probability" if self.is_discrete else "a rate"
            return f"{what} is {weight:g}; it must be a finite number, 0 or more"
        if self.is_discrete:
            whole = sum(at(*(u.weight for u in command.updates)))
            if not abs(whole - 1) <= SLACK:
                return f"its probabilities sum to {whole:.10g}, not 1; correct them"
        for j, value in zip(update.values, at(*update.values.values()), strict=True):
            v = self.variables[j]
            if weight and math.isfinite(value) and not value.is_integer():
                return f"it would set {v.name} to {value:g}, by a negative exponent; correct that"
            if weight and not (v.low <= value <= v.high and value.is_integer()):
                return (
                    f"it would set {v.name} to {value:g}, outside its range "
                    f"[{v.low:.0f}..{v.high:.0f}]; tighten the guard, or widen the range"
                )
        return ""


def program_of(model: Model) -> Prism | None:
    """The declarations that a property may refer to; None if the model has no PRISM source."""
    return model.spec if isinstance(model.spec, Prism) else None
