"""The operators from one start, on as many states as they need. Every function is collective."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.analysis.checking.brackets import Bracket, net, share
from sparsenet.analysis.checking.courses import Aim, Steps, courses
from sparsenet.analysis.checking.forward import Journey
from sparsenet.analysis.checking.space import AllStates, transitions_of
from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.core.kernels.compiled import Mask
from sparsenet.core.options import option
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.arithmetic import written
from sparsenet.generators.expressions.formulas import Formula, as_operation, variables_in
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.expressions.ranges import range_of
from sparsenet.generators.kinds.prism.operators import (
    Accrued,
    Instant,
    LongRun,
    Next,
    Query,
    Until,
    is_plain,
)
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.generators.states.lattice import StateSet, tabulated
from sparsenet.queries.long_run import of_model
from sparsenet.queries.stopped.passage_states import reaching
from sparsenet.truncation import growth
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

_COSTLY = 2e9  # steps times entries, from which a part of a finite model is tried first
_SAFETY = 16  # a reward with no limit may be so many times larger past the states
_FOR_DIGITS = 300_000  # states that are spent on a value that is already known to be tiny


@dataclass(frozen=True)
class Found:
    """With the size of the chain that gave it."""

    value: Bracket
    states: int
    transitions: int
    notes: tuple[str, ...] = ()


def can_answer(query: Query) -> bool:
    """Its operands must be plain, and it must end, or wait for a goal from time 0."""
    if not all(is_plain(operand) for operand in vars(query).values()):
        return False
    if isinstance(query, Until):
        return query.end < math.inf or not query.start
    return not isinstance(query, Accrued) or query.end < math.inf or query.goal is not None


def answer(query: Query, space: StateSpace, aim: Aim) -> Found:
    if isinstance(query, LongRun):
        return _long_run(query, space, aim)
    if isinstance(query, Next):
        return _next(query, space)
    if query.end == math.inf and not isinstance(query, Instant):
        return _until_goal(query, space, aim)
    search = _Search(query, space, aim)
    try:
        growth.grow(space, search.first_set(), search.attempt)
    except TooManyStatesError:
        if not (search.found and search.found.value.error <= aim.tol):
            raise TooManyStatesError(
                f"the property needs more than {space.run.limit}; use a larger {option('tol')}, an "
                f"earlier time, or {option('max_queue')} for a finite box"
            ) from None
    assert search.found
    return search.found


def near_start(
    query: Until | Instant | Accrued, listed: AllStates, needed: Mask, aim: Aim
) -> Bracket | None:
    """From a small part of a finite model, if the whole would take long and such a part will do."""
    if query.end == math.inf or not can_answer(query) or query in listed.far_reaching:
        return None
    space = replace(listed.space, is_whole=False)
    rates = listed.chain.rates
    pace = (
        space.comm.max(float(rates.row_sums().max(initial=0))) if not space.model.is_discrete else 1
    )
    if not _COSTLY < pace * query.end * space.comm.sum(rates.entries) < math.inf:
        return None
    if space.is_mixed or space.is_narrow.all() or listed.steps.has(needed != listed.initial):
        return None
    if not listed.chain.is_closed:  # a box that the user fixed
        return None
    try:
        search = _Search(query, space.with_run(most_states=rates.size // 2), aim)
        growth.grow(search.space, search.first_set(), search.attempt)
    except (TooManyStatesError, ConvergenceError):
        listed.far_reaching.add(query)
        return None
    return search.found.value if search.found else None


def _steps(space: StateSpace, chain: TruncatedChain) -> Steps:
    return Steps(chain.rates, chain.loops if space.model.is_discrete else None, chain.escape)


class _Search:
    """A path that leaves the set earns nothing more, so the truth is above what is found, by no
    more than such paths could earn (Munsky and Khammash, 2006)."""

    def __init__(self, query: Until | Instant | Accrued, space: StateSpace, aim: Aim) -> None:
        self.query = query
        self.space = space
        self.aim = aim
        self.kept = np.array([space.start.lengths] * 2, float)
        self.found: Found | None = None

    def first_set(self) -> StateSet:
        return Region.around(self.space, self.space.start).holding(self.kept).states(self.space)

    def attempt(self, states: StateSet, _: object) -> Shortfall | None:
        space = self.space
        aim = self.aim
        chain = assemble(space.model, states, None, absorbing=True)
        start = space.start_on(states)
        steps = _steps(space, chain)
        journeys = [
            (Journey(steps, start, aim), own) for own in courses(self.query, steps, states.values)
        ]
        parts = [one.follow(own) for one, own in journeys]
        journey = journeys[0][0]
        value = net(parts)
        low, high = (
            journey.escaped * end if journey.escaped else 0.0 for end in self._stakes(chain)
        )
        bracket = Bracket(value.value, value.low + low, value.high + high)
        self.found = Found(bracket, states.size, transitions_of(chain))
        allowed = max(
            aim.tol / 2 * sum(float(part.value) for part in parts),
            float(value.error) / 2,
            LEAST_FLOOR,
        )
        if high - low <= allowed:
            return None
        times = journey.times()
        exits = chain.exits
        excess = min(2 * (high - low) / allowed, 1e300)
        inside = chain.rates.multiply_left(times) + start
        outside = times[exits.source] * exits.rate
        costs = Costs(
            states, inside, exits.lengths, outside, space.comm.sum(outside.sum()) / excess
        )
        most = (
            _FOR_DIGITS if high - low < aim.tol**2 and not space.run.is_limit_chosen else math.inf
        )
        return Shortfall(costs, excess, space.start, self.kept, most=most)

    def _stakes(self, chain: TruncatedChain) -> tuple[float, float]:
        """The least and the most that a path may earn after it has left."""
        if isinstance(self.query, Until):
            return 0.0, 1.0
        span = self.query.end if isinstance(self.query, Accrued) else 1.0
        low, high = range_of(self.query.amount, self.space.ranges)
        seen = _SAFETY * (_greatest(self.query.amount, chain) or 1.0)
        return span * min(max(low, -seen), 0.0), span * max(min(high, seen), 0.0)


def _greatest(amount: Formula, chain: TruncatedChain) -> float:
    """In magnitude, on the states and where their exits lead."""
    values = np.append(chain.states.values(amount), evaluate([amount], chain.exits.lengths))
    return chain.states.comm.max(float(np.abs(values).max(initial=0)))


def _next(query: Next, space: StateSpace) -> Found:
    start = np.array([space.start.lengths])[: space.comm.rank == 0]
    states = tabulated(space.comm, start, 0, 1, np.ones(len(start)))[0]
    chain = assemble(space.model, states, None, absorbing=True)
    assert chain.self_loops is not None
    rates = np.append(chain.exits.rate, chain.self_loops)
    goal = np.append(evaluate([query.goal], chain.exits.lengths), states.values(query.goal))
    met, missed = space.comm.sum(np.array([rates @ goal, rates @ (1 - goal)]))
    count = space.comm.sum(int(np.count_nonzero(rates)))
    return Found(share(met, missed, 8 + count), 1, count)


def _long_run(query: LongRun, space: StateSpace, aim: Aim) -> Found:
    model = replace(
        space.model, measures={"it": written(query.amount, space.model.queues)}, counters=()
    )
    target = Tolerance(max(aim.tol / 10, 1e-14), None, prove=False)
    found = of_model.solve(replace(space, model=model), target)
    value = found.measures["it"]
    error = found.errors["measures"]["it"]
    if not value and range_of(query.amount, space.ranges) != (0, 0):
        error = max(error, found.accuracy.total)
    return Found(Bracket(value, value - error, value + error), found.states, found.transitions)


def _until_goal(query: Until | Accrued, space: StateSpace, aim: Aim) -> Found:
    """On the states that a first passage takes."""
    model = space.model
    if isinstance(query, Until):
        events = []
        for event in model.events:
            _, rate, number = as_operation(event.guarded_rate)
            held = logic.where(query.holding, rate, 0.0)
            events.append(replace(event, formula=("checked", held, number)))
        model = replace(model, events=tuple(events))
        watched = set[int]()
    else:
        watched = variables_in(query.amount)
    goal = written(query.goal, model.queues)
    tol = max(aim.tol / (1 + 99 * bool(watched)), 1e-13)
    reached = reaching(replace(space, model=model), goal, tol, also=watched)
    chain = reached.chain
    found = reached.found
    if isinstance(query, Until):
        chance = 1.0 if reached.is_sure else found.probability
        error = (found.error + reached.error) * chance * (not reached.is_sure)
        value = Bracket.around(1 - chance if query.is_negated else chance, error, 1.0)
    elif not reached.is_sure:
        value = Bracket.exact(math.inf)
    else:
        steps = _steps(space, chain)
        start = space.start_on(chain.states)
        own = courses(query, steps, chain.states.values)
        parts = [
            Journey(steps, start, replace(aim, tol=aim.tol / 2)).follow(course) for course in own
        ]
        value = net(parts)
        doubt = reached.error * found.given_hit * _greatest(query.amount, chain)
        value = Bracket(value.value, value.low - doubt, value.high + doubt)
    return Found(value, chain.states.size, transitions_of(chain), tuple(reached.notes))
