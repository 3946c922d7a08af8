"""A truncated chain as a stencil, with no stored matrix."""

import numpy as np

from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.stencils.building import build
from sparsenet.core.sparse.stencils.lines import Layout
from sparsenet.core.sparse.stencils.rows import SharedStencil
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.assemble import Exits, TruncatedChain, assemble
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import tabulate
from sparsenet.generators.states.steps import irregular, steps_of


def assemble_stencil(
    model: Model, states: StateSet, anchor: State | None, rule: int, least_width: float
) -> TruncatedChain | None:
    """The chain of `assemble`, with its transposed rates held as a stencil. Collective.

    None if the states do not form long lines along a queue, or have no more than `least_width` side
    by side.
    """
    if model.has_narrow_guards:  # such formulas make no steps of a stencil
        return None
    runs = threads.shares(states.comm, len(states.keys))
    if len(runs) == 1:
        return _of_rank(model, states, anchor, rule, least_width)

    def work(team: Comm) -> TruncatedChain | None:
        own = StateSet(team, states.lattice, states.keys[runs[team.rank]])
        return _of_rank(model, own, anchor, rule, least_width)

    parts = [part for part in threads.run(len(runs), work) if part]
    if not parts:
        return None
    for part, run in zip(parts, runs, strict=True):
        part.exits.source[:] += run.start
    fields = zip(*(vars(part.exits).values() for part in parts), strict=True)
    exits = Exits(*map(np.concatenate, fields))
    inflow = SharedStencil(states.comm, [part.matrix for part in parts])  # type: ignore[misc]
    return TruncatedChain(
        inflow, is_transposed=True, states=states, exits=exits, most_moves=parts[0].most_moves
    )


def _of_rank(
    model: Model, states: StateSet, anchor: State | None, rule: int, least_width: float
) -> TruncatedChain | None:
    """The stencil of one rank or thread. The irregular states' rates are stored beside it."""
    parts = [len(part.states) for part in model.environment.parts]
    shape = (*(cap + 1 for cap in states.lattice.caps), *parts)
    queues = len(model.queues)
    layout = Layout.across(states.comm, states.keys, shape, queues, least_width)
    if not layout:
        return None
    steps = steps_of(tabulate(model, states.lattice), layout)
    rest = assemble(model, states, anchor, rule=rule, only=irregular(layout, steps))
    rest.keep_only(rest.rates.transpose())
    inflow = build(layout, steps, rest.matrix)
    if not inflow:
        return None
    return TruncatedChain(
        inflow, is_transposed=True, states=states, exits=rest.exits, most_moves=rest.most_moves
    )
