"""Which states reach which: searches over a chain whose rows are spread over the ranks."""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, Ints, Mask, kernel
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.solvers.graph.contraction import owners

_UNLABELLED = np.iinfo(np.int64).max  # above every label, so that any label replaces it
TRANSIENT = -1  # the label of a state that is in no closed class
_SWEEPS = 4  # for each rank, of the quick test of irreducibility


def reach(rows: RowBlock, source: int, within: Mask | None = None) -> Mask:
    """The states that the entries of `rows` lead to from `source`, by paths that stay `within` a
    set if one is given. Collective."""
    label = np.full(rows.owned, _UNLABELLED)
    if within is not None:
        label[~within] = -1  # below the source's label, so never overwritten
    seeds = np.array([source - rows.first])
    seeds = seeds[(seeds >= 0) & (seeds < rows.owned)]
    label[seeds] = 0
    return _spread(rows, label, seeds) == 0


def reach_from(rows: RowBlock, sources: Mask) -> Mask:
    """The states that the entries of `rows` lead to from any of the sources. Collective."""
    return _spread(rows, np.where(sources, 0, _UNLABELLED), np.flatnonzero(sources)) == 0


def _first_members(whole: RowBlock) -> Ints:
    """For each state of a chain on one rank, the first state of its strong component."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    # Building from coordinates merges repeated entries, which SciPy's search does not allow.
    edges = (whole.entry_rows().astype(np.int32), whole.columns.astype(np.int32))
    graph = csr_array((np.ones(len(whole.columns)), edges), (whole.size, whole.size))
    component = connected_components(graph, connection="strong")[1]
    return np.unique(component, return_index=True)[1][component]


def components(rows: RowBlock) -> Ints:
    """For each state, a member of its strongly connected component, the same for all. Collective.

    On several ranks each state draws a random ticket. If the least ticket among the states that
    lead to it is also the least among those that it leads to, it is in the component of that
    ticket's holder. The other states fall apart into groups by those two tickets, and draw again.
    """
    if rows.size >= GATHER_BELOW and _all_lead_to_first(rows) and _first_reaches_all(rows):
        return np.zeros(rows.owned, np.int64)
    if rows.comm.size == 1 or rows.size < GATHER_BELOW:
        return _first_members(rows.gather())[rows.first :][: rows.owned]
    label = np.empty(rows.owned, np.int64)
    left = np.arange(rows.owned)
    first = rows.first
    total = rows.size
    while rows.size:
        draws = np.random.default_rng(rows.first).integers(2**62 // total, size=len(left))
        ticket = draws * total + first + left
        order = np.argsort(ticket)
        ahead = _spread(rows, ticket, order)
        behind = _spread(rows.transpose(), ticket, order)
        done = ahead == behind
        label[left[done]] = ahead[done] % total
        for colour in (ahead % total, behind % total):  # components never span two colours
            rows = rows.within(colour)
        rows = rows.restrict(~done)
        left = left[~done]
    return label


def _first_reaches_all(rows: RowBlock) -> bool:
    return bool(rows.comm.min(int(reach(rows, 0).all())))


def closed_classes(rates: RowBlock, inflow: RowBlock) -> Ints:
    """For each state, the least state of its closed class, or TRANSIENT. Collective.

    Let m(i) be the least state that i reaches. State r is the least of a closed class exactly
    when m = r on everything that it reaches, and its class is then all of that.
    """
    if _all_lead_to_first(rates) and _all_lead_to_first(inflow):
        return np.broadcast_to(np.int64(0), rates.owned)
    if _first_reaches_all(inflow):
        return np.where(reach(rates, 0), 0, TRANSIENT)
    own = rates.numbers
    least = _spread(inflow, own, np.arange(rates.owned))
    greatest = -_spread(inflow, -least, np.argsort(-least, kind="stable"))
    roots = (least == own) & (greatest == own)
    label = _spread(rates, np.where(roots, own, _UNLABELLED), np.flatnonzero(roots))
    return np.where(label == _UNLABELLED, TRANSIENT, label)


def _all_lead_to_first(rows: RowBlock) -> bool:
    """Whether a few sweeps show that every state leads to state 0, as they do for most lattices.
    False proves nothing. Collective."""
    known = np.zeros(rows.width)
    left = rows.size
    if rows.owned and rows.first == 0:
        known[0] = 1
    for _ in range(_SWEEPS * rows.comm.size):
        rows.halo.update(known)
        before = left
        left = rows.comm.sum(_sweep(rows.indptr, rows.columns, known))
        if left in (0, before):
            break
    return not left


@kernel
def _sweep(indptr: Index, columns: Index, known: Floats) -> int:
    """Mark the rows with an entry in a marked column, forth and back; returns how many are left."""
    owned = len(indptr) - 1
    left = owned
    for back in (False, True):
        count = owned if left else 0
        left = 0
        for k in range(count):
            i = owned - 1 - k if back else k
            if not known[i]:
                for e in range(indptr[i], indptr[i + 1]):
                    if known[columns[e]]:
                        known[i] = 1
                        break
                left += not known[i]
    return left


def _spread(rows: RowBlock, label: Ints, seeds: Ints) -> Ints:
    """Give each state the least label of the seeds that lead to it, unless its own is less. The
    seeds must be in order of their labels. Collective."""
    label = np.concatenate([label, np.full(len(rows.ghosts), _UNLABELLED)])
    owner = owners(rows.offsets, rows.ghosts)
    while True:
        before = label[rows.owned :].copy()
        _flood(rows.indptr, rows.columns, label, seeds, label[seeds])
        changed = np.flatnonzero(label[rows.owned :] < before)
        if not rows.comm.sum(len(changed)):
            return label[: rows.owned]
        news = (rows.ghosts[changed], label[rows.owned + changed])
        states, offered = rows.comm.send(owner[changed], *news)
        better = offered < label[states - rows.first]
        seeds = (states - rows.first)[better][np.argsort(offered[better], kind="stable")]
        np.minimum.at(label, states - rows.first, offered)


@kernel
def _flood(indptr: Index, columns: Index, label: Ints, seeds: Ints, given: Ints) -> None:
    """`_spread` within one rank, by a depth-first search from each seed with its `given` label."""
    owned = len(indptr) - 1
    stack = np.empty(owned + 1, np.uint32)
    for k in range(len(seeds)):
        if label[seeds[k]] < given[k]:
            continue
        stack[0] = seeds[k]
        size = 1
        while size:
            size -= 1
            i = stack[size]
            for e in range(indptr[i], indptr[i + 1]):
                j = columns[e]
                if label[j] > given[k]:
                    label[j] = given[k]
                    stack[size] = j
                    size += j < owned  # a ghost is not searched from; this avoids a branch
