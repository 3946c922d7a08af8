"""Choosing the states of a rough solve that the last, costly solve needs.

A polytope only approximates the states that matter, and is chosen with room to spare.
"""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask, kernel
from sparsenet.core.sparse.row_access import Rows, entry, span
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.queries.long_run.truncated.stage_errors import StageErrors
from sparsenet.truncation import constants as const
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.ranking import BINS, bins_of


def needed(rough: StageErrors) -> Mask:
    """The states that meet the tolerance with the bound; or if those would be oversized, as many as
    are not, and all that meet it with the bound's relief. Collective."""
    stage = rough.stage
    keep = costliest(stage, rough.costs(const.PRUNED_STEPS, 1 / const.PILING))
    if stage.states.comm.sum(int(keep.sum())) <= rough.oversized:
        return keep
    return costliest(stage, rough.costs(const.PRUNED_STEPS, const.RELIEF), rough.oversized)


def costliest(stage: Stage, costs: Costs, count: float = 0) -> Mask:
    """The fewest of the costliest states for which all that leaves them is within the budget; or
    nearly `count` of them, if that is more. Collective."""
    comm = stage.states.comm
    bins = bins_of(comm, costs.inside)
    unit = costs.inside / np.maximum(stage.probability * stage.balance.exit, 1e-300)

    def crossings(rows: RowBlock, own: slice) -> Floats:
        found = np.zeros(BINS)
        x = rows.with_ghosts(stage.probability[own])
        _crossings(rows.arrays, rows.with_ghosts(bins[own]), x, unit[own], found)
        return found

    changes = np.bincount(bins[stage.chain.exits.source], -costs.outside, BINS).astype(float)
    changes += sum(stage.balance.inflow.by_shares(crossings))
    # The cost of a cut after each bin, summed from the rare end so that the tail keeps its digits.
    cut = comm.sum(float(costs.outside.sum())) + np.cumsum(comm.sum(changes)[::-1])[::-1][1:]
    last = np.flatnonzero(cut > const.PRUNING_AIM * costs.budget).max(initial=-1) + 1
    counts = np.cumsum(comm.sum(np.bincount(bins, minlength=BINS)))
    return bins <= max(last, (counts <= count).sum() - 1)


@kernel
def _crossings(rows: Rows, bins: Floats, x: Floats, unit: Floats, changes: Floats) -> None:
    """Add up how the cost of a cut changes from bin to bin. `rows` has the rates into each state.

    A transition to a later bin crosses every cut from its source's bin to just before its own.
    """
    for i in range(len(unit)):
        first, stop, lane = span(rows, i)
        for e in range(first, stop):
            j, rate = entry(rows, i, e, lane)
            if bins[j] < bins[i]:
                cost = x[j] * rate * unit[i]
                changes[int(bins[i])] += cost
                changes[int(bins[j])] -= cost
