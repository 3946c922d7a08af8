"""Giving up the states that a rough solve shows to be needless, before the costly digits.

A polytope only approximates the states that matter, and is chosen with room to spare.
"""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask, kernel
from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.row_access import Rows, entry, span
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.truncation.faces import Costs

_AIM = 0.6  # of the budget
_CHUNK = 1 << 15
# of the logarithm: four to a factor of two
_BINS = 4000
_SHIFT = 50


def needed(stage: Stage, costs: Costs, count: float = 0) -> Mask:
    """The costliest states: as few as keep the cost of all that leaves them within the budget, or
    else nearly `count` if that is more. Collective."""
    comm = stage.states.comm
    rank = _ranks(stage.states.comm, costs.inside)
    each = costs.inside / np.maximum(stage.probability * stage.balance.exit, 1e-300)
    changes = np.bincount(rank[stage.chain.exits.source], -costs.outside, _BINS + 1).astype(float)

    def crossings(rows: RowBlock, own: slice) -> Floats:
        ghosted = (rows.with_ghosts(rank[own]), rows.with_ghosts(stage.probability[own]))
        _crossings(rows.arrays, *ghosted, each[own], found := np.zeros(_BINS + 1))
        return found

    changes += sum(stage.balance.inflow.by_shares(crossings))
    # Summed from the rare end, so that the tail keeps its digits.
    cut = comm.sum(float(costs.outside.sum())) + np.cumsum(comm.sum(changes)[::-1])[::-1][1:]
    last = np.flatnonzero(cut > _AIM * costs.budget).max(initial=-1) + 1
    counts = np.cumsum(comm.sum(np.bincount(rank, minlength=_BINS + 1)))
    return rank <= max(last, (counts <= count).sum() - 1)


def likeliest(comm: Comm, probability: Floats, mass: float) -> Mask:
    """All but the rarest states, which hold less than `mass`. Collective."""
    rank = _ranks(comm, probability)
    masses = comm.sum(np.bincount(rank, probability, _BINS + 1).astype(float))
    return (np.cumsum(masses[::-1])[::-1] >= mass)[rank]


def held(comm: Comm, probability: Floats, mass: float) -> int:
    """How many states hold all but `mass`, to within a small part of a bin. Collective."""
    top = comm.max(float(probability.max(initial=1e-300)))

    def tally(run: slice) -> Floats:
        sums = np.zeros((2, _BINS + 1))
        for x in np.array_split(probability[run], 1 + (run.stop - run.start) // _CHUNK):
            rank = _ranks_below(top, x)
            sums += [np.bincount(rank, weights, _BINS + 1) for weights in (x, None)]
        return sums

    sums = sum(threads.over(comm, len(probability), tally))
    masses, counts = np.cumsum(comm.sum(sums)[:, ::-1], axis=1)
    return int(counts[-1] - np.interp(mass, np.append(0, masses), np.append(0, counts)))


def _ranks(comm: Comm, values: Floats) -> Ints:
    return _ranks_below(comm.max(float(values.max(initial=1e-300))), values)


def _ranks_below(top: float, values: Floats) -> Ints:
    """The bits of a number rise nearly as its logarithm does."""
    bits = np.float64(top).view(np.int64) - np.maximum(values, 0.0).view(np.int64)
    return np.clip(bits >> _SHIFT, 0, _BINS, out=bits)


@kernel
def _crossings(
    rows: Rows,
    rank: Floats,
    x: Floats,
    each: Floats,
    changes: Floats,
) -> None:
    """A transition to a later rank is cut by every threshold from its source's to just before."""
    for i in range(len(each)):
        first, stop, lane = span(rows, i)
        for e in range(first, stop):
            j, rate = entry(rows, i, e, lane)
            if rank[j] < rank[i]:
                cost = x[j] * rate * each[i]
                changes[int(rank[i])] += cost
                changes[int(rank[j])] -= cost
