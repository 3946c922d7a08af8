"""What each transition of a chain earns: of a model's counters and actions, or a matrix's rewards.

Several transitions may join the same two states and earn different amounts. Their squares count
apart, so they are kept apart, or else the variance of their amounts is kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsenet.core.chain import Reward
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.options import option
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.generators.event import Count, Event
from sparsenet.generators.expressions import parse
from sparsenet.generators.expressions.formulas import (
    Formula,
    apply,
    scaled,
    total,
    variables_in,
)
from sparsenet.generators.expressions.logic import product_of, where
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.assemble import assemble
from sparsenet.generators.states.lattice import StateSet
from sparsenet.inputs.matrix_input import MatrixInput
from sparsenet.inputs.rewards import Earnings
from sparsenet.laws.names import counter_rate, known_names, meaning_of
from sparsenet.sources.functions import ModelFunction

# An event that changes nothing, so that a state with no other is not taken for a deadlock.
_IDLE = Event(math.ulp(0.0))


@dataclass(frozen=True, eq=False)
class Jumps:
    """Some of a chain's transitions: the entries of `matrix`, and then a self-loop for each state.

    sources, rates: of each.
    amounts:        what each earns on average, and `scatter` the variance of that.
    """

    matrix: RowBlock
    sources: Ints
    rates: Floats
    amounts: Floats
    scatter: Floats

    @classmethod
    def of(cls, matrix: RowBlock, loops: Floats | None) -> Jumps:
        """Transitions that earn nothing."""
        sources = np.append(matrix.entry_rows(), np.arange(matrix.owned))
        rates = np.append(matrix.values, np.zeros(matrix.owned) if loops is None else loops)
        nothing = np.broadcast_to(0.0, len(rates))
        return cls(matrix, sources, rates, nothing, nothing)

    def by_state(self, values: Floats) -> Floats:
        """The sum of rate times value over the transitions from each local state."""
        return np.bincount(self.sources, self.rates * values, self.matrix.owned).astype(float)

    def rate_of(self, function: Callable[[Floats], Floats]) -> Floats:
        """The rate at which each local state earns a function of the amounts."""
        return self.by_state(function(self.amounts))

    def rises(self, h: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """The change of h in each transition, and its error. Collective."""
        matrix = self.matrix
        sources = self.sources[: matrix.entries]
        rise = matrix.with_ghosts(h)[matrix.columns] - h[sources]
        doubt = matrix.with_ghosts(errors)[matrix.columns] + errors[sources]
        return np.pad(rise, (0, matrix.owned)), np.pad(doubt, (0, matrix.owned))

    def entries_of(self, rows: Any) -> Floats:
        """For each transition, its entry in this rank's `rows` of a sparse matrix."""
        if not len(self.sources):
            return np.zeros(0)
        targets = np.append(self.matrix.global_columns(), self.matrix.numbers)
        return np.asarray(rows.tocsr()[self.sources, targets], float).ravel()


@dataclass(frozen=True, eq=False)
class Earners:
    """Those `events` of a model that earn the same `amount`, a formula of the state before."""

    events: tuple[Event, ...]
    amount: Formula

    def on(self, model: Model, states: StateSet, anchor: State | None) -> Jumps:
        """Their transitions on a set of states, redirected as the model's are. Collective."""
        own = replace(model, events=(*self.events, _IDLE), keeps_self_loops=True)
        chain = assemble(own, states, anchor, is_strict=False)
        loops = chain.self_loops
        assert loops is not None
        jumps = Jumps.of(chain.rates, np.where(loops > _IDLE.rate, loops, 0.0))
        amounts = ModelFunction(self.amount).on_states(states)[jumps.sources]
        return replace(jumps, amounts=np.where(jumps.rates > 0, amounts, 0.0))


def earners_of(model: Model, reward: Any) -> list[Earners]:
    """All the model's events, by what they earn of a user's valid reward; none if none earns."""
    if not isinstance(reward, str):
        return []
    structures = {own.name: own for own in model.spec.reward_structures()}
    is_name = reward in known_names(model)
    names = [reward] if is_name else parse(reward).names
    # Names have the precedence that they have in `model_reward`.
    taken = set() if reward in structures else {*model.positions, *model.parameters}
    taken |= model.indicators().keys()
    actions = {name: structures[name].amounts for name in (structures.keys() & names) - taken}
    taken |= {*structures, *model.spec.state_labels(), *model.measures}
    counters = [name for name in names if name not in taken]
    earning = [*counters, *(name for name in names if actions.get(name))]
    if not earning:
        return []
    factors: Mapping[str, Formula] = {reward: 1.0}
    if not is_name:
        values = {name: _Linear(meaning_of(model, name), {}) for name in names}
        values |= {name: _Linear(0.0, {name: 1.0}) for name in earning}
        factors = _as_linear(parse(reward).fold(values, _linear_apply)).factors
    groups: dict[Formula, list[Event]] = {}
    for event in model.events:
        terms = []
        for name, factor in factors.items():
            if name in actions:
                amount = actions[name].get(next(iter(event.counts), ""), 0.0)
            else:
                amount = _added(event.counts[name]) if name in event.counts else 0.0
            if amount != 0.0:
                terms.append(product_of([factor, amount]))
        groups.setdefault(total(terms), []).append(event)
    return [Earners(tuple(events), amount) for amount, events in groups.items()]


def _added(count: Count) -> Formula:
    each = (scaled(c, ("variable", j)) for j, c in count.per_customer.items())
    added = total([float(count.constant), *each])
    return added if count.where is None else where(count.where, added, 0.0)


def rate_of_squares(model: Model, earners: list[Earners]) -> Formula:
    """The rate at which a state earns the squares of the amounts."""
    terms = []
    for own in earners:
        if own.amount != 0.0:
            events = tuple(replace(event, counts={"": Count()}) for event in own.events)
            rate = counter_rate(replace(model, events=events, performance=None), "")
            terms.append(product_of([rate, own.amount, own.amount]))
    return total(terms)


def of_matrix(matrix: MatrixInput, earnings: Earnings) -> list[Jumps]:
    """All the matrix's transitions with what they earn; none if none earns. Collective."""
    parts = _structures(matrix, earnings.origin)
    if not parts:
        return []
    if sum(reward.scatter is not None for _, reward in parts) > 1:
        raise InputError(
            f"{option('reward')}: the file lists a transition twice with different amounts of two "
            "of these rewards; give their combination a column of its own"
        )
    jumps = Jumps.of(matrix.rates, matrix.chain.self_loops)
    amounts = np.zeros(len(jumps.rates))
    scatter = np.zeros(len(jumps.rates))
    for factors, reward in parts:
        factor = factors[jumps.sources]
        if reward.action is not None:
            amounts += factor * matrix.own(reward.action)[jumps.sources]
        if reward.transition is not None:
            amounts += factor * jumps.entries_of(reward.transition)
        if reward.scatter is not None:
            scatter += factor**2 * jumps.entries_of(reward.scatter)
    return [replace(jumps, amounts=amounts, scatter=scatter)]


def _structures(matrix: MatrixInput, origin: Reward | str | None) -> list[tuple[Floats, Reward]]:
    """The structures in a reward that transitions earn, each with its factor by local state."""
    if not isinstance(origin, str):
        return [(np.ones(matrix.block.owned), origin)] if origin else []
    table = matrix.table
    where = option("reward")
    names = (name for name, reward in matrix.rewards.items() if reward.has_jumps)
    earning = {table.formula(name, where): name for name in names}

    def linear(formula: Formula) -> _Linear:
        if formula in earning:
            return _Linear(0.0, {earning[formula]: 1.0})
        if isinstance(formula, float) or not variables_in(formula) & used:
            return _Linear(formula, {})
        return _linear_apply(formula[0], *map(linear, formula[1:]))

    used = {j for formula in earning for j in variables_in(formula)}
    factors = linear(table.formula(origin, where)).factors
    return [(table.values(factor), matrix.rewards[name]) for name, factor in factors.items()]


@dataclass(frozen=True)
class _Linear:
    """A formula of the state, plus the `factors` times what transitions earn, by its names."""

    rest: Formula
    factors: Mapping[str, Formula]


def _as_linear(value: _Linear | float) -> _Linear:
    return value if isinstance(value, _Linear) else _Linear(value, {})


def _linear_apply(name: str, *given: _Linear | float) -> _Linear:
    """An operation on linear forms. Raises InputError if its result is not one."""
    operands = list(map(_as_linear, given))
    earning = {k for k, operand in enumerate(operands) if operand.factors}
    summands = {
        "add": {0, 1},
        "subtract": {0, 1},
        "negative": {0},
        "positive": {0},
        "multiply": {min(earning, default=0)},
        "divide": {0},
        "where": {1, 2},
    }.get(name, set())
    if earning - summands:
        raise InputError(
            f"{option('reward')}: a counter, or any reward on transitions, is earned in jumps, so "
            'it may only be added up, with factors that depend on the state: "3 * served - a". '
            'For a ratio such as lost / arrived, with the long-run value r, ask for "lost - r * '
            'arrived" and divide its variance by the square of the rate of arrived. For a function '
            "of a counter's rate, write that rate in terms of the state"
        )

    def factor(key: str) -> Formula:
        parts = (
            x.factors.get(key, 0.0) if k in summands else x.rest for k, x in enumerate(operands)
        )
        return apply(name, *parts)

    keys = dict.fromkeys(key for operand in operands for key in operand.factors)
    return _Linear(apply(name, *(x.rest for x in operands)), {key: factor(key) for key in keys})
