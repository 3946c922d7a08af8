"""The nested sets of states whose balance the acceptance test checks.

On each level every set joins the source of its greatest inflow. The result is a forest, whose
trees, cut to a small depth, are the sets of the next level.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import (
    Floats,
    Index,
    inline,
    kernel,
    leaf_kernel,
)
from sparsenet.core.parallel import memory
from sparsenet.core.sparse.row_access import Rows, entry, fetch, room, span
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.graph.contraction import Relabelling, coin_flips, list_members, number_ghosts

_UNSET = np.uint32(2**32 - 1)  # the group of a set that has none yet
_ONE = np.uint32(1)
_TWO = np.uint32(2)
_THREE = np.uint32(3)
_DEPTH = 3  # the most links from a set to the root of its group
LEAST_FLUX = 1e-300  # a smaller flux is raised to this, and the test counts that much as unknown


@dataclass(eq=False)
class SetLevel:
    """A partition of the states into sets, with the flux between them.

    The flux from set j into set i is `inflow[i, j] * scale[j]`, and the flux out of j is
    `exit[j] * scale[j]`. On the finest level these are rates and probabilities; on the others the
    matrix holds the fluxes themselves, and the scale is 1.

    mass:  the probability of each set.
    width: about the number of steps across a set; empty for single states, where it is 1.
    core:  the flux of the slowest moves inside a set. For one state it is the probability times the
           least of its exit rate and the rates into it; for a set, the greatest of its members'.
    """

    balance: Balance
    scale: Floats
    mass: Floats
    width: Floats
    core: Floats

    @property
    def inflow(self) -> RowBlock:
        return self.balance.inflow

    @property
    def exit(self) -> Floats:
        """Not kept here: a stencil computes it on demand, to save memory while it is lumped."""
        return self.balance.exit

    def gather(self) -> "SetLevel":
        parts = (self.scale, self.mass, self.width, self.core)
        return SetLevel(self.balance.gather(), *map(self.inflow.comm.concatenate, parts))


def coarser(level: SetLevel, y: Floats, source: Index) -> SetLevel:
    """The next level, in which each set has joined its `source`, with y in place of the scale.

    To free memory, this overwrites y and `source`, and deletes the arrays of `level`. Collective.
    """
    fine = level.inflow
    fine.halo.update(y)
    group = np.empty(fine.width, np.uint32)
    count = _trees(source, group)
    own = y[: fine.owned]
    # Trees end at the edge of a rank. They serve if they cut the number of sets by an eighth.
    if 8 * fine.comm.sum(count) < 7 * fine.size or fine.comm.size == 1:
        mass, core = _totals(group, count, level.scale, level.mass, level.core, y)
        del level.core, level.mass, level.scale
        coarse, exit = _lump_within_ranks(fine, y, group, count, source)
        outflow = level.balance.to_outflow(own)
        width = level.width
    else:  # the strong links lead to other ranks, so sets are joined across them
        heads = coin_flips(fine)
        stars = Relabelling.stars(fine, source, heads[: fine.owned] & ~heads[source])
        coarse = stars.matrix(fine.values * y[fine.columns])
        exit = coarse.multiply_left(np.ones(coarse.owned))
        width = np.ones(fine.owned)
        width[: len(level.width)] = level.width
        parts = (level.exit * own, width, level.scale, level.mass, level.core, own)
        group, outflow, width, *sets = stars.deliver(*parts)
        group = group.astype(np.uint32)
        mass, core = _totals(group, coarse.owned, *sets)
    del level.balance, fine
    width = _widths(group, exit, outflow, width)
    return SetLevel(Balance(coarse, exit), np.ones(len(exit)), mass, width, core)


def _lump_within_ranks(
    fine: RowBlock, y: Floats, group: Index, count: int, members: Index
) -> tuple[RowBlock, Floats]:
    """The matrix of fluxes between `count` groups, and the flux out of each. `members` is a work
    array with an entry for each local set. Collective."""
    comm = fine.comm
    first = list_members(group[: fine.owned], count, members)
    offsets, ghosts = number_ghosts(fine, group, count)
    ends = np.zeros(count + 1, np.uint32)
    exit = np.zeros(count + len(ghosts))
    rows = fine.arrays
    if fine.size >= memory.LARGE:
        memory.give_back()
    capacity = room(rows) + 4  # `_lump` pads a row to a multiple of four entries
    columns = np.empty(capacity, np.uint32)
    flux = np.empty(capacity)
    _lump(rows, y, group, first, members, ends, columns, flux, exit)
    coarse = RowBlock(comm, offsets, ends, columns[: ends[-1]], flux[: ends[-1]], ghosts)
    coarse.halo.accumulate(exit)
    return coarse, exit[:count]


@kernel
def _trees(source: Index, group: Index) -> int:
    """Put each set in the group of its source, if that is on this rank and not too deep in its
    tree. Returns the number of groups."""
    owned = np.uint32(len(source))
    count = 0
    depth = np.zeros(owned, np.uint8)
    group[:] = _UNSET
    for i in range(owned):
        j = source[i]
        if group[i] != _UNSET:
            continue
        if j < owned and group[j] != _UNSET and depth[j] < _DEPTH:
            group[i] = group[j]
            depth[i] = depth[j] + 1
            continue
        if j < owned and group[j] == _UNSET:
            group[j] = count
            depth[i] = 1
        group[i] = count
        count = count + 1
    return count


@leaf_kernel
def _lump(
    rows: Rows,
    y: Floats,
    group: Index,
    first: Index,
    members: Index,
    ends: Index,
    columns: Index,
    flux: Floats,
    sums: Floats,
) -> None:
    """Fill the CSR rows (`ends`, `columns`, `flux`) with the flux into each group from the others.

    A group's terms are first listed after the finished rows, and those from one group are then
    added up in `sums`. Its own slot there is made nonzero, so that flux within the group never
    counts as a new column. `sums` must be 0 on entry; on return it has the flux out of each group.
    """
    size = np.uint64(0)
    last = len(members) - 1
    for g in range(np.uint32(len(first) - 1)):
        start = size
        end = size
        for k in range(first[g], first[g + _ONE]):
            fetch(
                rows, members[np.uint64(min(k + 24, last))], members[np.uint64(min(k + 48, last))]
            )
            i = members[k]
            head, stop, lane = span(rows, i)
            for e in range(head, stop):
                j, rate = entry(rows, i, e, lane)
                columns[end] = group[j]
                flux[end] = max(rate * y[j], LEAST_FLUX)
                end += _ONE
        for spare in (end, end + _ONE, end + _TWO):
            columns[spare] = g
            flux[spare] = 0.0
        sums[g] = 1.0
        for e in range(start, end, 4):
            size = _add_four(columns, flux, np.uint64(e), sums, size)
        sums[g] = 0.0
        for e in range(start, size):
            h = columns[e]
            flux[e] = sums[h]
            sums[h] = 0.0
        ends[g + _ONE] = size
    for e in range(size):
        sums[columns[e]] += flux[e]


@inline
def _add_four(
    columns: Index, flux: Floats, e: np.uint64, sums: Floats, size: np.uint64
) -> np.uint64:
    """Add the four terms from entry e on to `sums`, and append the columns that are new at `size`.
    Returns the new size.

    Every column is written, and a repeated one overwritten, which avoids a branch. The reads come
    first, as a processor may hold them back until it knows the address of every earlier write.
    """
    a = columns[e]
    b = columns[e + _ONE]
    c = columns[e + _TWO]
    d = columns[e + _THREE]
    second = size + _add_and_count_new(sums, a, flux[e])
    third = second + _add_and_count_new(sums, b, flux[e + _ONE])
    fourth = third + _add_and_count_new(sums, c, flux[e + _TWO])
    end = fourth + _add_and_count_new(sums, d, flux[e + _THREE])
    columns[size] = a
    columns[second] = b
    columns[third] = c
    columns[fourth] = d
    return end


@inline
def _add_and_count_new(sums: Floats, column: int, term: float) -> np.uint64:
    """Add the term to its column's sum. Returns 1 if that was 0 before, and else 0."""
    old = sums[column]
    sums[column] = old + term
    return np.uint64(np.float64(old).view(np.uint64) == 0)


@kernel
def _totals(
    group: Index, count: int, scale: Floats, mass: Floats, core: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """The mass and the core of each group, after the members are scaled by y / scale."""
    masses = np.zeros(count)
    cores = np.zeros(count)
    for i in range(len(mass)):
        g = group[i]
        factor = y[i] / scale[i]
        masses[g] += mass[i] * factor
        cores[g] = max(cores[g], core[i] * factor)
    return masses, cores


@kernel
def _widths(group: Index, leaving: Floats, outflow: Floats, width: Floats) -> Floats:
    """The width of each group: its members' widths, each weighted by its outflow over the flux
    `leaving` the group.

    So paths that lie side by side are averaged. A weight is at most 1, which it is for a member
    that may lie on the only way out.
    """
    widths = np.zeros(len(leaving))
    for i in range(len(outflow)):
        share = min(outflow[i] / leaving[group[i]], 1.0)
        widths[group[i]] += share * width[i] if len(width) else share
    for g in range(len(widths)):
        widths[g] = max(widths[g], 1.0)
    return widths
