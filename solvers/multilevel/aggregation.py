"""Choosing aggregates: groups are paired a few times over, along the greatest probability flux.

Two groups are never joined by a link that is weak for the lighter one. Such a link is a barrier,
across which smoothing moves no mass, so the coarse chain has to keep it.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, inline, kernel, pick
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.graph.contraction import fetch_ahead, list_members, number_ghosts

# A partner's flux into a group must be at least this share of the greatest from any group.
_STRONG = 0.6
_BARRIER = 0.05  # a link below this share of the flux inside the lighter group is a barrier
_UNSET = np.uint32(2**32 - 1)  # marks a group with no partner, or no host
_ONE = np.uint32(1)
# Flux inside a group is added to spare slots: several, so that the additions need not queue.
_SPARE = 16


@dataclass(frozen=True, eq=False)
class Aggregates:
    """A grouping of the states of one level, and the pattern of the chain of the groups.

    group:  the coarse state of each local state, ghosts included.
    slot:   the place in `flux` of each fine entry; a spare one for those inside a group.
    inflow: the coarse matrix, whose values are a view of `flux` without its spare slots.
    """

    group: Index
    slot: Index
    inflow: RowBlock
    flux: Floats


def aggregate(inflow: RowBlock, x: Floats, pairings: int) -> Aggregates:
    """Group the states of each rank by so many rounds of pairing. The flux from j is its rate times
    x[j], where x includes the ghosts. Collective."""
    comm = inflow.comm
    owned = inflow.owned
    rows = (inflow.indptr, inflow.columns, inflow.values)
    group = np.arange(inflow.width, dtype=np.uint32)
    first = np.arange(owned + 1, dtype=np.uint32)
    members = group[:owned].copy()
    mass = x[:owned]
    inner: Floats = np.empty(owned)
    _strongest(*rows, x, inner)
    slot = np.empty(len(inflow.columns), np.uint32)  # until it is filled, a work array for `_match`
    sources = np.empty(len(inflow.columns) + 1, np.uint32)
    for _ in range(pairings):
        partner, host = np.full((2, len(inner)), _UNSET)
        sums = np.zeros(len(inner))
        _match(*rows, x, group, first, members, inner, mass, partner, host, sums, slot)
        inner, mass = _merge(partner, host, inner, mass, group[:owned])
        first = list_members(group[:owned], len(inner), members)
    offsets, ghosts = number_ghosts(inflow, group, len(inner))
    indptr = np.zeros_like(first)
    seen = np.zeros(len(inner) + len(ghosts), np.uint32)
    _pattern(inflow.indptr, inflow.columns, group, first, members, seen, slot, indptr, sources)
    flux = np.zeros(_SPARE + int(indptr[-1]))
    coarse = RowBlock(comm, offsets, indptr, sources[: indptr[-1]].copy(), flux[_SPARE:], ghosts)
    return Aggregates(group, slot, coarse, flux)


@kernel
def _strongest(indptr: Index, sources: Index, rates: Floats, x: Floats, top: Floats) -> None:
    """The greatest flux into each state."""
    for i in range(len(top)):
        best = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            best = max(best, rates[e] * x[sources[e]])
        top[i] = best


@inline
def _bid(flux: float, group: int) -> np.int64:
    """An integer with the leading bits of a flux, and then those of ~group. So one maximum finds
    both the greatest flux and its group, with no branch."""
    return (np.float64(flux).view(np.int64) | np.int64(_UNSET)) - np.int64(group)


@kernel
def _match(
    indptr: Index,
    sources: Index,
    rates: Floats,
    x: Floats,
    group: Index,
    first: Index,
    members: Index,
    inner: Floats,
    mass: Floats,
    partner: Index,
    host: Index,
    sums: Floats,
    touched: Index,
) -> None:
    """Pair each group with its strongest free source, or else note its strongest source as its
    `host`.

    `inner` is the greatest flux into any member of each group, and `mass` its probability. `sums`,
    which must be 0, and `touched` are work arrays.
    """
    owned = np.uint32(len(members))
    for g in range(np.uint32(len(inner))):
        if partner[g] != _UNSET:
            continue
        count = np.uint64(0)
        sums[g] = -np.inf  # so that flux within the group never wins
        highest = _bid(0.0, g)
        highest_free = highest
        for k in range(first[g], first[g + _ONE]):
            fetch_ahead(indptr, sources, members, k)
            fetch_ahead(indptr, rates, members, k)
            for e in range(indptr[members[k]], indptr[members[k] + _ONE]):
                j = sources[e]
                if j < owned:
                    h = group[j]
                    touched[count] = h
                    count += np.uint64(1)
                    sums[h] += rates[e] * x[j] + 1e-305
                    bid = _bid(sums[h], h)  # sums only grow, so the last bid is the highest
                    highest = max(highest, bid)
                    # The mask clears the bid of a group that has a partner, and avoids a branch.
                    highest_free = max(highest_free, bid & -np.int64(partner[h] == _UNSET))
        strongest = np.uint32(~highest)
        free = np.uint32(~highest_free)
        sums[g] = 0.0
        top = sums[strongest]
        best = sums[free]
        for c in range(count):
            sums[touched[c]] = 0.0
        lighter = g if mass[g] < mass[free] else free
        guest = g if mass[g] < mass[strongest] else strongest
        if best > 0 and best >= max(_STRONG * top, _BARRIER * inner[lighter]):
            partner[g] = free
            partner[free] = g
        elif top >= _BARRIER * max(inner[g], inner[guest]):
            host[g] = strongest


@kernel
def _merge(
    partner: Index, host: Index, inner: Floats, mass: Floats, group: Index
) -> tuple[Floats, Floats]:
    """Number the pairs, and move the states to them; returns the new `inner` and `mass`.

    Those left over join a pair, never each other, or a group could run on along a flow.
    """
    number = np.full(len(partner), _UNSET)
    count = 0
    for g in range(len(partner)):
        if partner[g] < g:
            number[g] = number[partner[g]]
        elif partner[g] != _UNSET or host[g] == _UNSET or partner[host[g]] == _UNSET:
            number[g] = count
            count = count + 1
    joint = np.zeros(count)
    total = np.zeros(count)
    for g in range(len(partner)):
        if number[g] == _UNSET:
            number[g] = number[host[g]]
        joint[number[g]] = max(joint[number[g]], inner[g])
        total[number[g]] += mass[g]
    for i in range(len(group)):
        group[i] = number[group[i]]
    return joint, total


@kernel
def _pattern(
    indptr: Index,
    sources: Index,
    group: Index,
    first: Index,
    members: Index,
    seen: Index,
    slot: Index,
    coarse_indptr: Index,
    coarse_sources: Index,
) -> None:
    """Fill in the CSR pattern of the coarse chain, and the `slot` of each fine entry.

    `seen[h]` is one past the last coarse entry from group h. Every source is written, and one that
    is not new is overwritten, which avoids a branch.
    """
    size = np.uint32(0)
    for g in range(len(first) - 1):
        start = size
        for k in range(first[g], first[g + 1]):
            fetch_ahead(indptr, sources, members, k)
            fetch_ahead(indptr, slot, members, k)
            for e in range(indptr[members[k]], indptr[members[k] + _ONE]):
                h = group[sources[e]]
                is_new = (h != g) & (seen[h] <= start)
                coarse_sources[size] = h
                size = np.uint32(size + is_new)
                end = pick(is_new, size, seen[h])
                seen[h] = end
                slot[e] = pick(h == g, np.uint32(e % _SPARE), np.uint32(end + (_SPARE - 1)))
        coarse_indptr[g + 1] = size
