"""The states for a first passage: enough that few paths leave them before they reach the target."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsenet.core.errors import ConvergenceError, TooManyStatesError, UnstableError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.options import option
from sparsenet.generators.expressions import Expression
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.variants import projected
from sparsenet.proofs.spelling import expression_of
from sparsenet.queries.long_run.truncated.other_modes import find_other_modes
from sparsenet.queries.long_run.truncated.proving import Prover
from sparsenet.queries.long_run.truncated.stage import Stage, StageSolver
from sparsenet.solvers import acceptance
from sparsenet.solvers.functionals.hitting import Hitting, hitting
from sparsenet.solvers.functionals.returns import Copied
from sparsenet.theory.overload import check_stable
from sparsenet.truncation import growth
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.growth import OutOfReachError, Shortfall
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

_SEARCHED = 4_000_000  # states, in which a target that has not been seen is looked for
_SURVEYED = 20_000  # states, up to which a set is also solved for its longest stay
_SAFETY = 16  # the time to return may be so much longer from the next set's edge
_UNSTABLE = "the model is unstable, and the paths that left every truncation count as lost"


class Reached(NamedTuple):
    """`error` is the truncation's, and is relative."""

    found: Hitting
    is_sure: bool
    error: float
    chain: TruncatedChain
    notes: list[str]


def reaching(
    space: StateSpace,
    goal: Expression,
    tol: float,
    returning: bool = False,
    also: Iterable[int] = (),
) -> Reached:
    """The user's caps are taken as capacities. The queues in `also` are followed even if they
    do not act on the goal. Collective."""
    watched = [*also, *(j for name in goal.names for j in space.model.positions.get(name, ()))]
    model = space.model if space.model.is_discrete else projected(space.model, watched)
    space = replace(space, model=model).capped
    search = _Search(space, goal, tol, returning)
    first = Region.around(space, space.start)
    try:
        growth.grow(space, first.holding(search.kept).states(space), search.attempt)
    except OutOfReachError:
        assert search.last
        if not (chance := search.last.found.probability):
            raise TooManyStatesError(
                f"the target is not within reach in the first {search.last.chain.states.size:,} "
                f"states, or too rare for a double; check it, or go on with "
                f"{option('max_states')}"
            ) from None
        raise TooManyStatesError(
            f"the passage needs more than {space.run.limit}; its probability is at least "
            f"{chance:.3g}. Use {option('max_queue')} for a finite box"
        ) from None
    assert search.last
    return search.last


class _Search:
    def __init__(self, space: StateSpace, goal: Expression, tol: float, returning: bool) -> None:
        self.space = space
        self.goal = goal
        self.tol = tol
        start = np.array(space.start.lengths, float)
        at_start = start[None].astype(np.int64), np.array([space.start.environment])
        self.returns = returning and bool(_holds(space.model, goal, *at_start)[0])
        self.returns |= returning and space.is_mixed
        self.kept = np.array(
            [start * (not space.is_mixed), np.maximum(space.corner, space.irregular_lengths)]
        )
        self.last: Reached | None = None
        self.survey: Stage | None = None
        self.stay = 0.0
        self.has_scouted = False
        self.runs_off = False

    def attempt(self, states: StateSet, _: object) -> Shortfall | None:
        space = self.space
        tol = self.tol
        chain = assemble(space.model, states, None, absorbing=True)
        start = space.start_on(states)
        found = self._hitting(chain, start)
        outside = found.times[chain.exits.source] * chain.exits.rate
        if not space.comm.max(int(outside.any())):
            self.last = Reached(found, found.is_certain, 0.0, chain, [])
            return None
        self._survey(states)
        change, error = self._errors(found)
        self.last = Reached(found, found.is_certain, error, chain, [])
        if min(change, error) <= tol / 2 and not self._finds_more(states):
            if (self.runs_off or error > tol / 2) and self._is_gone(chain, outside):
                self.last = Reached(found, False, min(change, error), chain, [_UNSTABLE])
            if self.last.error <= tol / 2:
                return None
        excess = min(max(2 * error / tol, 2.0), 1e300)
        costs = Costs(
            states,
            chain.rates.multiply_left(found.times) + start,
            chain.exits.lengths,
            outside,
            found.escape / excess,
        )
        most = math.inf if found.probability or space.run.is_limit_chosen else _SEARCHED
        return Shortfall(costs, excess, space.start, self.kept, is_box=False, most=most)

    def _hitting(self, chain: TruncatedChain, start: Floats) -> Hitting:
        target = states_meeting(self.space.model, self.goal, chain.states)
        loops = chain.loops if self.space.model.is_discrete else None
        copied = Copied.of(chain.rates, target, loops, self.returns)
        ends = copied.originals(target)
        first = copied.moved(start)
        escape = copied.alike(chain.escape)
        found = hitting(copied.rates, ends, first, self.tol / 4, self.space.run.method, escape)
        return replace(found, times=copied.folded(found.times))

    def _survey(self, states: StateSet) -> None:
        """A path that has left may be held for as long as the model stays anywhere."""
        if self.survey is None or states.size <= _SURVEYED:
            space = self.space.with_run(method="auto")
            solver = StageSolver(space)
            classes = solver.classify(chain := space.assemble(states, space.start))
            with suppress(ConvergenceError):
                self.survey = solver.solve(chain, classes, 1e-4, None)
                if classes.is_irreducible():
                    self.stay = acceptance.longest_stay(classes.balance, self.survey.probability)

    def _errors(self, found: Hitting) -> tuple[float, float]:
        """The relative change from the last set; and the error, which that calibrates."""
        if not found.probability:
            return math.inf, math.inf
        lost = found.escape / found.probability
        mean = found.given_hit or math.inf
        least = lost * (1 + _SAFETY * self.stay / mean)
        if not (self.last and (last := self.last.found).probability):
            return math.inf, max(least, self.tol)
        change = max(
            abs(1 - last.probability / found.probability),
            abs(found.given_hit - last.given_hit) / mean,
        )
        fall = last.escape / last.probability - lost
        return change, max(
            least, min(change, _SAFETY * lost * change / fall) if fall > 0 else change
        )

    def _finds_more(self, states: StateSet) -> bool:
        """Whether scouts, which stop at the target, find a well that the set lacks."""
        space = self.space
        model = self.space.model
        if self.has_scouted or not (model.has_formulas and self.survey):
            return False
        ends = expression_of(model, self.goal)
        self.has_scouted = True
        events = tuple(replace(e, formula=("where", ends, 0.0, e.formula)) for e in model.events)
        stopped = space if self.returns else replace(space, model=replace(model, events=events))
        try:
            wells = (
                find_other_modes(stopped, Prover(space, None), self.survey, is_settled=True) or []
            )
        except UnstableError:
            wells = []
            self.runs_off = True
        for well in wells:
            is_met = _holds(model, self.goal, well[:1].astype(np.int64), np.zeros(1, np.int64))[0]
            if self.returns or not is_met:
                self.kept = np.array(
                    [np.minimum(self.kept[0], well[0]), np.maximum(self.kept[1], well[1])]
                )
        return bool((self.kept[1] > states.extent).any())

    def _is_gone(self, chain: TruncatedChain, outside: Floats) -> bool:
        """Whether the paths that escape run off for good, and meet no target on their way."""
        space = self.space
        exits = chain.exits
        is_met = False
        for j in np.flatnonzero(space.comm.sum(outside @ (exits.lengths > chain.states.extent))):
            for i in np.argsort(outside)[-1:]:
                far = np.tile(exits.lengths[i], (1 << 20, 1))
                far[:, j] += np.arange(len(far))
                is_met |= bool(
                    _holds(
                        space.model, self.goal, far, np.full(len(far), exits.environment[i])
                    ).any()
                )
            # Nor may the target be one that other queues reach, however far this one has run.
            for _, lengths, environment in chain.states.chunks():
                lengths = np.where(np.arange(lengths.shape[1]) == j, lengths + (1 << 20), lengths)
                is_met |= bool(_holds(space.model, self.goal, lengths, environment).any())
        if space.comm.max(int(is_met)):
            return False
        try:
            check_stable(space.model, space.start, space.structure)
        except UnstableError:
            return True
        return self.runs_off or bool((rise := Prover(space, None).rise) and rise.is_proved)


def states_meeting(model: Model, goal: Expression, states: StateSet) -> Mask:
    target = np.zeros(len(states.keys), bool)
    for part, lengths, environment in states.chunks():
        target[part] = _holds(model, goal, lengths, environment)
    return target


def _holds(model: Model, goal: Expression, lengths: Ints, environment: Ints) -> Mask:
    values = goal(model.variables(goal.names, lengths, environment))
    return np.broadcast_to(np.nan_to_num(values) != 0, len(lengths))
