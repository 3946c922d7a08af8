"""The value of an operator in a model's start, on as many states as that needs.

Every function is collective.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import ConvergenceError, InputError, TooManyStatesError
from sparsenet.core.estimate import Estimate
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Mask
from sparsenet.core.options import option
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.generators.expressions import Expression
from sparsenet.generators.expressions.arithmetic import written
from sparsenet.generators.expressions.formulas import (
    Formula,
    is_tabulated,
    scaled,
    total,
    variables_in,
)
from sparsenet.generators.expressions.ranges import Range, range_of
from sparsenet.generators.kinds.prism.operators import Accrued, LongRun, Next, Until, is_plain
from sparsenet.generators.kinds.prism.operators import Query as Operator
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import tabulated
from sparsenet.laws.beyond import Beyond
from sparsenet.queries.long_run import of_model
from sparsenet.queries.properties import paths
from sparsenet.queries.properties.all_states import AllStates, ModelStates, transitions_of
from sparsenet.queries.properties.brackets import Bracket, net
from sparsenet.queries.stopped import escapes
from sparsenet.queries.stopped.forward import ForwardSolve
from sparsenet.queries.stopped.passage import first_passage
from sparsenet.queries.stopped.stepping import steps_within
from sparsenet.route.loop import Query, answer
from sparsenet.solvers.functionals.absorption import anywhere
from sparsenet.sources.functions import ModelFunction
from sparsenet.sources.model import ModelSource
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.space import StateSpace

_COSTLY = 2e9  # steps times entries, from which a part of a finite model is tried first
_FINEST_PASSAGE = 1e-13  # the least tolerance that is asked of a passage
_FINEST_LAW = 1e-14  # and of a long-run law


@dataclass(frozen=True)
class StartValue:
    """An operator's value in the start, with the size of the chain that gave it."""

    value: Bracket
    states: int
    transitions: int
    notes: tuple[str, ...] = ()


def can_answer(operator: Operator) -> bool:
    """Whether a truncation can give its value: it must have no operator within it, and must end at
    a given time or else wait for a goal from time 0."""
    if not all(is_plain(operand) for operand in vars(operator).values()):
        return False
    if isinstance(operator, Until):
        return operator.end < math.inf or not operator.start
    return not isinstance(operator, Accrued) or operator.end < math.inf or operator.goal is not None


def value_of(operator: Operator, source: ModelSource, tolerance: Tolerance) -> StartValue:
    """The value in the model's start of an operator that a truncation `can_answer`."""
    if isinstance(operator, LongRun):
        return _long_run(operator, source.space.capped, tolerance)
    if isinstance(operator, Next):
        return _next(operator, source.space.capped)
    if isinstance(operator, Until | Accrued) and operator.end == math.inf:
        return _until_goal(operator, source, tolerance)
    return answer(source, _WithinTime(operator, source), tolerance).summary()


def on_part(
    operator: paths.PathOperator, states: AllStates, needed: Mask, tolerance: Tolerance
) -> Bracket | None:
    """The value from a small part of a finite model, if the whole would take long, only the start
    is `needed`, and such a part will do."""
    if not isinstance(states, ModelStates) or operator in states.far_reaching:
        return None
    if operator.end == math.inf or not can_answer(operator):
        return None
    chain = states.chain
    space = replace(states.source.space, is_whole=False)
    steps = operator.end if chain.is_discrete else steps_within(chain, operator.end)
    if not _COSTLY < steps * chain.comm.sum(chain.rates.entries) < math.inf:
        return None
    if space.is_mixed or space.is_narrow.all() or anywhere(chain, needed != states.initial):
        return None
    if space.caps and not states.is_of_model:
        return None
    source = ModelSource(space.with_run(most_states=chain.size // 2))
    try:
        query = _WithinTime(operator, source, may_lack_digits=False)
        return answer(source, query, tolerance).summary().value
    except (TooManyStatesError, ConvergenceError):
        states.far_reaching.add(operator)
        return None


@dataclass(frozen=True, eq=False)
class _Truncated:
    """An operator's value on a truncation, from the stopped chain of each sign.

    `missing` holds what the paths that left would have earned.
    """

    chain: TruncatedChain
    solve: ForwardSolve
    parts: list[Bracket]
    missing: Range

    def summary(self) -> StartValue:
        value, low, high = net(self.parts)
        bracket = Bracket(value, low + self.missing[0], high + self.missing[1])
        return StartValue(bracket, self.chain.size, transitions_of(self.chain))


class _WithinTime(Query[_Truncated]):
    """An operator that ends at a given time.

    A path that leaves the states earns nothing more. So the truth differs from what is found by no
    more than such paths could earn (Munsky and Khammash, 2006).
    """

    def __init__(
        self, operator: paths.PathOperator, source: ModelSource, *, may_lack_digits: bool = True
    ) -> None:
        self.operator = operator
        self.source = source
        self.may_lack_digits = may_lack_digits

    def solve(
        self, chain: FiniteChain, tolerance: Tolerance, last: _Truncated | None
    ) -> _Truncated:
        assert isinstance(chain, TruncatedChain)
        self.tol = tolerance.tol
        start = self.source.start_on(chain)
        parts = []
        solves = []
        for own in paths.stopped_chains(self.operator, chain, lambda f: ModelFunction(f).on(chain)):
            solves.append(ForwardSolve(chain, start, tolerance, self.source.run))
            earned = solves[-1].follow(own)
            parts.append(Bracket.around(earned.value, earned.error, own.top))
        escaped = solves[0].escaped
        low, high = self._at_stake(chain, escaped) if escaped else (0.0, 0.0)
        return _Truncated(chain, solves[0], parts, (escaped * low, escaped * high))

    def _at_stake(self, chain: TruncatedChain, escaped: float) -> Range:
        """The least and the most that a path may earn after it has left."""
        operator = self.operator
        if isinstance(operator, Until):
            return 0.0, 1.0
        space = self.source.space.capped
        chances = np.full(len(chain.exits.rate), escaped)
        low, high = Beyond.of(space.model, space.ranges, chain, chances).range(operator.amount)
        span = operator.end if isinstance(operator, Accrued) else 1.0
        return span * min(low, 0.0), span * max(high, 0.0)

    def shortfall(
        self, space: StateSpace, chain: TruncatedChain, answer: _Truncated, tolerance: Tolerance
    ) -> Shortfall | None:
        gap = answer.missing[1] - answer.missing[0]
        size = sum(float(part.value) for part in answer.parts)
        solver_error = float(net(answer.parts).error)
        allowed = max(tolerance.tol / 2 * size, solver_error / 2, LEAST_FLOOR)
        if gap <= allowed:
            return None
        excess = min(2 * gap / allowed, 1e300)
        start = self.source.start_on(chain)
        costs = escapes.escape_costs(chain, start, answer.solve.times(), excess)
        is_tiny = gap < tolerance.tol**2 and not space.run.is_limit_chosen
        kept = np.array([space.start.lengths] * 2, float)
        most = escapes.STATES_FOR_DIGITS if is_tiny else math.inf
        return Shortfall(costs, excess, space.start, kept, most=most)

    def out_of_reach(self, last: _Truncated | None, cause: TooManyStatesError) -> _Truncated:
        if last and self.may_lack_digits and last.summary().value.error <= self.tol:
            return last
        raise TooManyStatesError(
            f"the property needs more than {self.source.run.limit}; use a larger {option('tol')}, "
            f"an earlier time, or {option('max_queue')} for a finite box"
        ) from None


def _next(operator: Next, space: StateSpace) -> StartValue:
    """On the start alone, every transition to another state is an exit."""
    comm = space.comm
    count = 1 if comm.rank == 0 else 0
    lengths = np.array([space.start.lengths])[:count]
    size = space.model.environment.size
    states, _ = tabulated(comm, lengths, space.start.environment, size, np.ones(count))
    chain = space.assemble(states, absorbing=True)
    goal = ModelFunction(operator.goal)
    loops = np.zeros(len(states.keys)) if chain.self_loops is None else chain.self_loops
    rates = np.append(chain.exits.rate, loops)
    is_met = np.append(goal.at(*chain.exits.targets), goal.on(chain))
    met, missed = comm.sum(np.array([rates @ is_met, rates @ (1 - is_met)]))
    transitions = comm.sum(int(np.count_nonzero(rates)))
    chance = paths.chance_of_next(met, missed, goal.at_state(space.start), transitions)
    return StartValue(chance, 1, transitions)


def _until_goal(operator: Until | Accrued, source: ModelSource, tolerance: Tolerance) -> StartValue:
    """The chance of a first passage, or the reward until it."""
    assert operator.goal is not None
    goal = ModelFunction(operator.goal)
    tolerance = Tolerance(max(tolerance.tol, _FINEST_PASSAGE))
    if isinstance(operator, Accrued):
        arrival = first_passage(source, goal, tolerance, reward=ModelFunction(operator.amount))
        assert arrival.reward
        value = Bracket.of(arrival.reward)
    else:
        allowed = None if operator.holding == 1.0 else ModelFunction(operator.holding)
        arrival = first_passage(source, goal, tolerance, allowed=allowed, is_timed=False)
        chance = 1 - arrival.probability if operator.is_negated else arrival.probability
        value = Bracket.around(chance.value, chance.error, 1.0)
    chain = arrival.chain
    return StartValue(value, chain.size, transitions_of(chain), tuple(arrival.notes))


def _long_run(operator: LongRun, space: StateSpace, tolerance: Tolerance) -> StartValue:
    """The amount becomes the model's only measure, so that the states are chosen for its digits."""
    measures = {"it": _as_measure(operator.amount, space.model)}
    model = replace(space.model, measures=measures, counters=(), performance=None)
    finer = Tolerance(max(tolerance.tol / 10, _FINEST_LAW), prove=False)
    found = of_model.solve(replace(space, model=model), finer)
    mean = Estimate(found.measures["it"], found.errors["measures"]["it"])
    if not mean.value and range_of(operator.amount, space.ranges) != (0, 0):
        mean = Estimate(0.0, max(mean.error, found.accuracy.total))
    return StartValue(Bracket.of(mean), found.states, found.transitions)


def _as_measure(formula: Formula, model: Model) -> Expression:
    """A measure has no name for the number of the environment's state, so that is spelt as a sum
    over the indicators of its parts' states."""
    if is_tabulated(formula):
        raise InputError(
            "the long-run rate of this counter comes from a Python function, which a property "
            "cannot hold on an infinite model; stationary gives it among its rates"
        )
    names = list(model.queues)
    terms = []
    environment = model.environment
    if len(model.queues) in variables_in(formula):
        for p, part in enumerate(environment.parts):
            for k, state in enumerate(part.states):
                terms.append(scaled(k * environment.stride(p), ("variable", len(names))))
                names.append(f"{part.name}.{state}")
    number = total(terms)

    def spelt(part: Formula) -> Formula:
        if isinstance(part, float):
            return part
        if part[0] == "variable":
            return number if part[1] == len(model.queues) else part
        if part[0] == "checked":  # the rate itself is checked when the chain is built
            return spelt(part[1])
        return (part[0], *map(spelt, part[1:]))

    return written(spelt(formula), names)
