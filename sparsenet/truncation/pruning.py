"""Giving up the states that a rough solve shows to be needless, before the costly digits.

A polytope only approximates the states that matter, and is chosen with room to spare.
"""

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Index, Ints, Mask, kernel
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.stage import Stage

_LEAST = 3000  # states, below which there is little to save
_KEPT = 0.65  # the greatest share of them for which building again pays
_AIM = 0.7  # of the budget
_BINS, _STEP = 2800, 0.25  # of the logarithm


def needed(stage: Stage, costs: Costs, sources: Ints) -> Mask | None:
    """The costliest states, as few as keep the cost of all that leaves them within the budget;
    or None if too few would go. `sources` are those of the exits. Collective."""
    comm, inflow = stage.states.comm, stage.balance.inflow
    if stage.states.size < _LEAST:
        return None
    rank = _ranks(comm, costs.inside)
    each = costs.inside / np.maximum(stage.probability * stage.balance.exit, 1e-300)
    changes = np.bincount(rank[sources], -costs.outside, _BINS + 1).astype(float)
    ghosted = (inflow.with_ghosts(rank), inflow.with_ghosts(stage.probability))
    _crossings(inflow.indptr, inflow.columns, inflow.values, *ghosted, each, changes)
    # Summed from the rare end, so that the tail keeps its digits.
    cut = comm.sum(float(costs.outside.sum())) + np.cumsum(comm.sum(changes)[::-1])[::-1][1:]
    keep = rank <= np.flatnonzero(cut > _AIM * costs.budget).max(initial=-1) + 1
    return keep if comm.sum(int(keep.sum())) <= _KEPT * stage.states.size else None


def likeliest(comm: Comm, probability: Floats, mass: float) -> Mask:
    """All but the rarest states, which hold less than `mass`. Collective."""
    rank = _ranks(comm, probability)
    masses = comm.sum(np.bincount(rank, probability, _BINS + 1).astype(float))
    return (np.cumsum(masses[::-1])[::-1] >= mass)[rank]


def _ranks(comm: Comm, values: Floats) -> Ints:
    top = comm.max(float(values.max(initial=1e-300)))
    return (-np.log(np.maximum(values / top, np.exp(-_BINS * _STEP))) / _STEP).astype(np.int64)


@kernel
def _crossings(
    indptr: Index,
    sources: Index,
    rates: Floats,
    rank: Floats,
    x: Floats,
    each: Floats,
    changes: Floats,
) -> None:
    """A transition to a later rank is cut by every threshold from its source's to just before."""
    for i in range(len(each)):
        for e in range(indptr[i], indptr[i + 1]):
            if rank[sources[e]] < rank[i]:
                cost = x[sources[e]] * rates[e] * each[i]
                changes[int(rank[i])] += cost
                changes[int(rank[sources[e]])] -= cost
