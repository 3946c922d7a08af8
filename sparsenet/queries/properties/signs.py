"""Whether an operator's value is 0 or above it, from the graph and the formulas alone.

No size is computed, so a chance of 1e-400 is above 0. Everything is collective.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Ints, Mask
from sparsenet.generators.expressions.conditions import narrowed
from sparsenet.generators.expressions.formulas import Formula, variables_in
from sparsenet.generators.expressions.ranges import Range, range_of
from sparsenet.generators.kinds.prism.operators import (
    Accrued,
    LongRun,
    Next,
    Sojourn,
    Until,
    operands_of,
)
from sparsenet.generators.kinds.prism.operators import Query as Operator
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.proofs import NoProofError
from sparsenet.proofs.far_out.boxes import ClosedBoxes
from sparsenet.queries.properties import paths
from sparsenet.queries.properties.all_states import AllStates
from sparsenet.solvers.functionals.absorption import anywhere, leading_to
from sparsenet.solvers.graph.classes import TRANSIENT, reach_from
from sparsenet.sources.functions import ModelFunction
from sparsenet.sources.model import ModelSource
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

_SEARCHED = 2_000_000  # states, in all the boxes in which a path is looked for
_WIDENING = 4  # the factor on the sides of those boxes, from one round to the next
_MOST_EVENTS = 2000  # of a model whose events are followed on ranges


def on_all_states(operator: Operator, states: AllStates, values: paths.Values) -> Mask | None:
    """The states in which the value is above 0; None if it may be negative, or needs no solve."""
    chain = states.chain
    if isinstance(operator, Next | Sojourn):
        return None
    if not isinstance(operator, Until) and anywhere(chain, values(operator.amount) < 0):
        return None
    if isinstance(operator, LongRun):
        order, classes = states.classified
        is_recurrent = order.back(classes.label != TRANSIENT)
        return leading_to(chain, is_recurrent & (values(operator.amount) > 0))
    (stopped,) = paths.stopped_chains(operator, chain, values)
    return stopped.may_earn()


def in_start(
    operator: paths.PathOperator, source: ModelSource, *, searches: bool
) -> tuple[bool, TruncatedChain] | None:
    """Whether the value in a model's start is above 0, and the chain that shows it; or None.

    A path that earns shows that it is. It is 0 if no path within some states earns, and none
    can once it has left them. Unless it `searches`, only the states near the start are tried.
    """
    functions = [ModelFunction(f) for f in operands_of(operator)]
    space = source.reduced_to(functions).space.capped
    if not isinstance(operator, Until) and range_of(operator.amount, space.ranges)[0] < 0:
        return None
    chains = _searched(operator, space)
    for chain in chains if searches else [next(chains)]:
        is_positive = _on_truncation(operator, space, chain)
        if is_positive is not None:
            return is_positive, chain
    return None


def _on_truncation(
    operator: paths.PathOperator, space: StateSpace, chain: TruncatedChain
) -> bool | None:
    is_start = space.start_on(chain.states) > 0
    (stopped,) = paths.stopped_chains(operator, chain, lambda f: ModelFunction(f).on(chain))
    if anywhere(chain, is_start & stopped.may_earn()):
        return True
    if not anywhere(chain, is_start & stopped.may_earn(by_leaving=True)):
        return False
    if isinstance(operator, Until):
        # A path that has left may earn for never meeting a goal, which no range can rule out.
        if operator.is_negated:
            return None
        holding = operator.holding
        earning = operator.goal
    elif isinstance(operator, Accrued) and operator.goal is not None:
        return None
    else:
        holding = 1.0
        earning = operator.amount
    return None if _may_be_met(earning, holding, space, chain, is_start) else False


def _searched(operator: paths.PathOperator, space: StateSpace) -> Iterator[TruncatedChain]:
    """The states near the start; then boxes that are long in one of the operator's variables, in
    all of those, or in every variable."""
    yield space.assemble(Region.around(space, space.start).states(space), absorbing=True)
    start = np.array(space.start.lengths)
    used = set().union(*map(variables_in, operands_of(operator)))
    queues = np.arange(len(start))
    shapes = [*(queues == j for j in sorted(used)), np.isin(queues, list(used)), queues >= 0]
    left = _SEARCHED
    tried = set()
    length = _WIDENING**2
    while shapes and length < 2**52:
        for is_long in list(shapes):
            width = max(math.floor(math.log(length, _WIDENING)), 1)
            caps = np.minimum(start + np.where(is_long, length, width), space.ceiling)
            caps = np.where(space.is_narrow, space.ceiling, caps)
            if tuple(caps) in tried:
                continue
            tried.add(tuple(caps))
            chain = _box(space.limited_to(left // 2), caps)
            if chain is None:
                shapes = [own for own in shapes if (is_long & ~own).any()]
            else:
                left -= chain.size
                yield chain
        length *= _WIDENING


def _box(space: StateSpace, caps: Ints) -> TruncatedChain | None:
    with suppress(TooManyStatesError):
        return space.assemble(Region.box(caps, space.start).states(space), absorbing=True)
    return None


def _may_be_met(
    condition: Formula, holding: Formula, space: StateSpace, chain: TruncatedChain, is_start: Mask
) -> bool:
    """False if no path that keeps to the `holding` states can meet a condition once it has left."""
    ranges = space.ranges
    if narrowed(condition, ranges) is None:
        return False
    model = space.model
    # The events of a line that may overflow describe the model only up to some length.
    if len(model.events) > _MOST_EVENTS or any(line.may_overflow for line in model.lines):
        return True
    moving = ModelFunction(holding).on(chain) > 0
    is_visited = moving.copy()
    is_visited[moving] = reach_from(chain.within(moving).rates, is_start[moving])
    targets = chain.exits.lengths[is_visited[chain.exits.source]].astype(float)
    lows = chain.comm.min(targets.min(axis=0, initial=np.inf))
    highs = chain.comm.max(targets.max(axis=0, initial=-np.inf))
    if (lows > highs).any():
        return False
    try:
        boxes = ClosedBoxes(model, ranges[:-1])
    except NoProofError:
        return True
    exits = list(zip(lows.tolist(), highs.tolist(), strict=True))
    box = boxes.through(holding, exits, space.start.environment)
    met = narrowed(condition, [*box.ranges, ranges[-1]])
    if met is None or not box.may_meet(condition):
        return False
    return all(_has_length(j, met[j], n, model) for j, n in enumerate(space.start.lengths))


def _has_length(j: int, lengths: Range, start: int, model: Model) -> bool:
    """Whether a variable can have one of these lengths, if all its steps have a common divisor."""
    if j in model.capacities or any(j in e.assign or e.move for e in model.events):
        return True
    stride = math.gcd(*(event.shift.get(j, 0) for event in model.events))
    low, high = lengths
    return stride < 2 or low + (start - low) % stride <= high
