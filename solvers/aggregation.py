"""Choosing aggregates: states are paired twice, along the greatest probability flux.

Two groups are never joined by a link that is weak for both of them. Such a link is a barrier,
across which smoothing moves no mass, so the coarse chain has to keep it.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.compiled import Floats, Index, kernel
from sparsenet.core.rows import RowBlock

_STRONG = 0.25  # a partner's flux, as a share of the greatest into the same state
_BARRIER = 0.05  # a link below this share of the flux inside both groups is a barrier
_UNSET = np.uint32(2**32 - 1)
# Flux inside a group is added to spare slots: several, so that the additions need not queue.
_SPARE = 16


@dataclass(frozen=True, eq=False)
class Aggregates:
    """group: the coarse state of each local state, ghosts included.
    slot:  the coarse entry of each fine one; a spare one for those inside a group.
    inflow: the coarse pattern, whose values are a view of `flux` without its spare slots.
    """

    group: Index
    slot: Index
    inflow: RowBlock
    flux: Floats


def aggregate(inflow: RowBlock, x: Floats) -> Aggregates:
    """Group the states of each rank, weighting rates by x, which has its ghosts. Collective."""
    flux, inner = _flux(inflow.indptr, inflow.columns, inflow.values, x)
    pairs, inner = _pair_up(inflow, flux, inner)
    fours, _ = _pair_up(pairs.inflow, pairs.flux, inner)
    _compose(pairs.slot, fours.slot, len(fours.inflow.columns))
    return Aggregates(fours.group[pairs.group], pairs.slot, fours.inflow, fours.flux)


def _pair_up(inflow: RowBlock, flux: Floats, inner: Floats) -> tuple[Aggregates, Floats]:
    comm, owned = inflow.comm, inflow.owned
    group = np.full(inflow.width, _UNSET)
    inner = _match(inflow.indptr, inflow.columns, flux, inner, group[:owned])
    offsets, ghosts = comm.offsets(len(inner)), inflow.ghosts
    if comm.size > 1:
        numbers = inflow.with_ghosts(group[:owned] + offsets[comm.rank])[owned:]
        ghosts, position = np.unique(numbers.astype(np.int64), return_inverse=True)
        group[owned:] = len(inner) + position
    entries = len(inflow.columns)
    slot, sources = np.empty(entries, np.uint32), np.empty(entries, np.uint32)
    indptr, lumped = np.zeros(len(inner) + 1, np.uint32), np.zeros(entries + _SPARE)
    seen = np.zeros(len(inner) + len(ghosts), np.uint32)
    _lump(inflow.indptr, inflow.columns, flux, group, seen, slot, indptr, sources, lumped)
    size = int(indptr[-1])
    coarse = RowBlock(comm, offsets, indptr, sources[:size], lumped[:size], ghosts)
    return Aggregates(group, slot, coarse, lumped[: size + _SPARE]), inner


@kernel
def _flux(indptr: Index, sources: Index, rates: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The flux of each entry, and the greatest into each state."""
    flux, top = np.empty(len(sources)), np.zeros(len(indptr) - 1)
    for i in range(len(top)):
        best = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            flux[e] = rates[e] * x[sources[e]]
            best = max(best, flux[e])
        top[i] = best
    return flux, top


@kernel
def _match(indptr: Index, sources: Index, flux: Floats, inner: Floats, group: Index) -> Floats:
    """Pair each state with its strongest free source, or else let it join its strongest one.

    `inner` is the greatest flux into any finest member of each state; returns it for the groups.
    """
    owned, count = len(group), 0
    joint, host = np.empty(owned), np.full(owned, _UNSET)
    for i in range(owned):
        if group[i] != _UNSET:
            continue
        top, strongest, best, free = 0.0, i, 0.0, i
        for e in range(indptr[i], indptr[i + 1]):
            j = sources[e]
            if j < owned:
                if flux[e] > top:
                    top, strongest = flux[e], j
                if flux[e] > best and group[j] == _UNSET:
                    best, free = flux[e], j
        if best > 0 and best >= max(_STRONG * top, _BARRIER * min(inner[i], inner[free])):
            group[i], group[free] = free, i
        elif top >= _BARRIER * inner[i]:
            host[i] = strongest
    # Those left over join a pair, never each other, or a group could run on along a flow.
    partner = group.copy()
    for i in range(owned):
        if partner[i] != _UNSET and partner[i] < i:
            group[i] = group[partner[i]]
        elif partner[i] != _UNSET or host[i] == _UNSET or partner[host[i]] == _UNSET:
            group[i], joint[count] = count, 0.0
            count += 1
    for i in range(owned):
        if group[i] == _UNSET:
            group[i] = group[host[i]]
        joint[group[i]] = max(joint[group[i]], inner[i])
    return joint[:count]


@kernel
def _lump(
    indptr: Index,
    sources: Index,
    flux: Floats,
    group: Index,
    seen: Index,
    slot: Index,
    coarse_indptr: Index,
    coarse_sources: Index,
    coarse_flux: Floats,
) -> None:
    """Fill in the lumped pattern and flux. `seen[h]` is one past the last entry from group h."""
    first, members = _members(group[: len(indptr) - 1], len(coarse_indptr) - 1)
    size = np.uint32(0)
    for g in range(len(first) - 1):
        start = size
        for k in range(first[g], first[g + 1]):
            for e in range(indptr[members[k]], indptr[members[k] + 1]):
                h = group[sources[e]]
                if h == g:
                    slot[e] = _UNSET
                    continue
                if seen[h] <= start:
                    coarse_sources[size] = h
                    size = np.uint32(size + 1)
                    seen[h] = size
                slot[e] = seen[h] - 1
                coarse_flux[slot[e]] += flux[e]
        coarse_indptr[g + 1] = size


@kernel
def _members(group: Index, count: int) -> tuple[Index, Index]:
    """The states in order of group, and where each group starts."""
    first, members = np.zeros(count + 2, np.uint32), np.empty(len(group), np.uint32)
    for g in group:
        first[g + 2] += 1
    for g in range(2, count + 2):
        first[g] += first[g - 1]
    for i in range(len(group)):
        members[first[group[i] + 1]] = i
        first[group[i] + 1] += 1
    return first[: count + 1], members


@kernel
def _compose(slot: Index, then: Index, size: int) -> None:
    for e in range(len(slot)):
        coarse = _UNSET if slot[e] == _UNSET else then[slot[e]]
        slot[e] = size + e % _SPARE if coarse == _UNSET else coarse
