"""The states for a tagged customer's stay: enough that few paths leave them before it ends."""

from dataclasses import replace

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.options import option
from sparsenet.generators.event import Event
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.kinds.queueing.tagging import Tagged
from sparsenet.generators.states.assemble import assemble
from sparsenet.generators.states.lattice import StateSet, tabulated
from sparsenet.generators.statistics.observables import event_rate
from sparsenet.queries.long_run.truncated import pruning, refusals
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.solvers.functionals.hitting import Hitting, hitting
from sparsenet.truncation import growth
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.growth import Shortfall
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

_MARGIN = 1.15  # of the lengths at which a stay begins, that the first set allows for
_BULK = 1e-3  # of the starts, that it may lack


def at_entry(stage: Stage, tagged: Tagged) -> tuple[StateSet, Floats, float]:
    """The long-run rate at which stays begin in each state, which is in proportion to what a
    customer sees then; and the greatest rate at which they begin from any one state. Collective."""
    model = tagged.model
    spots = len(tagged.model.environment.parts[-1].states)
    none = np.zeros((0, len(model.queues) + 1), np.int64)
    parts = list[tuple[Ints, Floats]]([(none, np.zeros(0))])
    fastest = 0.0
    for part, lengths, environment in stage.states.chunks():
        lengths = np.pad(lengths, ((0, 0), (0, 1)))
        total = np.zeros(len(environment))
        for event in tagged.entries:
            total += (rate := event_rate(model, event, lengths, environment * spots))
            flux = rate * stage.probability[part]
            parts.append(_after(event, spots, lengths[flux > 0], flux[flux > 0]))
        fastest = max(fastest, float(total.max(initial=0)))
    rows, flux = map(np.concatenate, zip(*parts, strict=True))
    comm = stage.states.comm
    return *tabulated(comm, rows[:, :-1], rows[:, -1], model.environment.size, flux), comm.max(
        fastest
    )


def _after(event: Event, spots: int, lengths: Ints, flux: Floats) -> tuple[Ints, Floats]:
    """The lengths and the environment that an entry leads to."""
    rows = np.pad(lengths + event.vector(lengths.shape[1]), ((0, 0), (0, 1)))
    rows[:, -1] = event.switch[0] * spots + event.switch[1]
    assigned = evaluate(list(event.assign.values()), lengths).T.astype(np.int64)
    rows[:, list(event.assign)] = assigned + event.vector(lengths.shape[1])[list(event.assign)]
    return rows, flux


def staying(space: StateSpace, first: StateSet, chances: Floats, tol: float) -> tuple[Hitting, int]:
    """Until the stay is over, from these `chances`; and the number of states. The `escape` has
    all the paths that the states leave out, and is under `tol`. Collective."""
    spots = len(space.model.environment.parts[-1].states)
    last = list[tuple[Hitting, int]]()
    is_passing = first.keys % spots > 0
    passing = space.comm.sum(float(chances[is_passing].sum()))
    bulk = first.subset(
        ~is_passing | pruning.likeliest(space.comm, chances * is_passing, _BULK * passing)
    )
    budget = tol * (passing or 1.0)

    def attempt(states: StateSet, _: object) -> Shortfall | None:
        chain = assemble(space.model, states, None, absorbing=True)
        start = states.carry(first, chances)[0]
        is_dropped = first.carry(states, np.ones(len(states.keys)))[0] == 0
        is_over = states.keys % spots == 0
        found = hitting(
            chain.rates, is_over, start, tol, space.run.method, chain.escape, is_conditional=False
        )
        # A start that the set lacks is as a path that leaves it.
        beyond = np.vstack([chain.exits.lengths, first.lattice.decode(first.keys[is_dropped])[0]])
        outside = np.append(found.times[chain.exits.source] * chain.exits.rate, chances[is_dropped])
        escape = space.comm.sum(float(outside.sum()))
        last[:] = [(replace(found, escape=escape), states.size)]
        if escape <= budget:
            return None
        costs = Costs(
            states, chain.rates.multiply_left(found.times) + start, beyond, outside, budget
        )
        empty = np.zeros((2, len(first.extent)))  # where the stay ends
        return Shortfall(costs, max(escape / budget, 2.0), space.start, empty, also=first)

    try:
        growth.grow(space, replace(_around(space, bulk), also=first).states(space), attempt)
    except TooManyStatesError:
        raise TooManyStatesError(
            f"following a customer needs more than {space.run.limit}. Use a larger "
            f"{option('tol')}, ask "
            f"about one {option('queue')}, or limit the queues with {option('max_queue')}"
            + refusals.or_else(space)
        ) from None
    return last[0]


def _around(space: StateSpace, first: StateSet) -> Region:
    """A little past the states in which a stay begins: in each variable, and in their sum."""
    is_wide = ~space.is_narrow
    is_counted = is_wide & (np.arange(len(is_wide)) < len(is_wide) - 1)  # the rank counts nobody
    sums = first.map(lambda _, lengths, __: int((lengths @ is_counted).max()))
    most = _MARGIN * space.comm.max(max(sums, default=0)) + 2
    high = np.where(is_wide, np.minimum(_MARGIN * first.extent + 2, space.ceiling), space.ceiling)
    forms = np.vstack([np.eye(len(high)), is_counted])
    return Region(forms, np.zeros(len(forms)), np.append(high, most), space.start)
