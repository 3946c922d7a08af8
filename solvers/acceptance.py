"""The one test that every iterative answer must pass. It sees the chain and the answer alone.

A small residual proves little: the masses of two metastable sets can be in any ratio, and show it
only in the few rare states between them. But a distribution is stationary only if the flux into
every set of states equals the flux out, however small the two are. So the test builds a hierarchy
of sets afresh from the answer, and compares the two by their ratio, with nothing subtracted.

Each state joins the source of its greatest inflow, so no set spans a bottleneck of the flux before
the set on one side of it is whole. On each level a Gauss-Seidel sweep gives each set the factor
that would balance it, and the next level starts from the fluxes so corrected. The error has three
parts:

1. The mass that the factors move, each weighted by the width of its set or of that set's
   source, since an imbalance at an edge stands for a gradient all the way across them.
2. Far out in a tail the answer may be out of balance altogether. The flux there counts as unknown,
   and as if it fed the set that holds mass the longest.
3. A trap, a set that is far harder to leave than to cross, may have any mass at all if the flux
   through its edge is no more than what is unknown. That makes the error infinite.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import (
    Floats,
    Index,
    inline,
    kernel,
    leaf_kernel,
    summing_kernel,
)
from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.row_access import Rows, entry, fetch, room, span
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock, ranked
from sparsenet.solvers.balance import EPSILON, FLOOR, Balance
from sparsenet.solvers.graph.contraction import Relabelling, coin_flips, list_members

_UNSET, _ONE, _TWO, _THREE = np.array([2**32 - 1, 1, 2, 3], np.uint32)
_DEPTH = 3  # links from a state to the root of its set
_UNBALANCED = 0.5  # the relative change across a set past which the first order says nothing
_TRAP = 100.0  # a set is one if its slowest moves carry so many times the flux that leaves it
_ROUNDING = 8 * EPSILON  # a ratio of fluxes this near 1 shows nothing
_LEAST_FLUX = 1e-300  # one that is less is raised to this, and so counts as unknown
_MOST_FACTOR = 1e3  # of one sweep, either way: more would wipe out the shape of a rare well


@dataclass(eq=False)
class _Level:
    """Sets of states. The flux from j into i is `inflow[i, j] * scale[j]`, and all that leaves j is
    `exit[j] * scale[j]`.

    width: about the number of steps across a set; empty for single states, where it is 1.
    core:  the greatest probability of a member, times the least of its exit rate and those into it.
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
        """A stencil makes it anew, and so holds none while it is lumped."""
        return self.balance.exit

    def gather(self) -> "_Level":
        parts = (self.scale, self.mass, self.width, self.core)
        return _Level(self.balance.gather(), *map(self.inflow.comm.concatenate, parts))


class Finding(NamedTuple):
    """error:        an estimate of the total variation from the stationary distribution.
    longest_stay: the mass over the outflow, of the set with at most half the mass for which that
                  is greatest.
    """

    error: float
    longest_stay: float


def examine(balance: Balance, x: Floats) -> Finding:
    """Collective."""
    moved, unknown, longest, tightest = _survey(balance, x)
    total = moved + _ROUNDING + unknown * longest
    is_known = total < math.inf and unknown < _UNBALANCED * tightest
    return Finding(float(total) if is_known else math.inf, longest)


def in_threads(balance: Balance, x: Floats) -> Finding:
    """`examine`, in as many as are allowed and pay. Collective."""
    return balance.in_threads(lambda part, own: examine(part, x[own]))[0]


def longest_stay(balance: Balance, x: Floats) -> float:
    """Collective."""
    return in_threads(balance, x).longest_stay


def _survey(balance: Balance, x: Floats) -> tuple[float, float, float, float]:
    """What `_imbalance` gives, over all the levels."""
    x = np.maximum(x, FLOOR) if x.min(initial=1) < FLOOR else x
    rows = balance.inflow
    level = _Level(balance, x, x, np.empty(0), np.empty(len(x)))
    moved = 0.0
    worst = np.array([_LEAST_FLUX * rows.comm.sum(rows.entries), 0.0, -np.inf])
    is_first = True
    del x
    while level.inflow.size > 1:
        if level.inflow.comm is not SERIAL and level.inflow.size < GATHER_BELOW:
            level = level.gather()
        rows = level.inflow
        comm = level.inflow.comm
        y = rows.with_ghosts(level.scale)
        source = np.empty(rows.owned, np.uint32)
        withheld = _relax(rows.arrays, level.exit, y, source, level.core[: None if is_first else 0])
        before, after = comm.sum(_masses(level.mass, level.scale, y))
        if not 0 < after < math.inf:
            return math.inf, 0.0, worst[1], 0.0
        y *= before / after
        change, unknown, longest, tightest, rest = _imbalance(
            level.exit,
            level.scale,
            level.mass,
            level.width if is_first else rows.with_ghosts(level.width),
            level.core,
            y,
            source,
        )
        moved += comm.sum(change) / before
        mass, flux = comm.sum(rest[:2])
        core = comm.max(rest[2])
        if flux:  # a set with most of the mass: its cut is also that of all the others together
            longest = max(longest, mass / flux)
            tightest = min(tightest, flux) if core > _TRAP * flux else tightest
        worst = np.maximum(
            worst, [comm.sum(unknown + withheld), *comm.max(np.array([longest, -tightest]))]
        )
        del rows
        level = _coarser(level, y, source)
        is_first = False
    return moved, float(worst[0]), float(worst[1]), -float(worst[2])


def _coarser(level: _Level, y: Floats, source: Index) -> _Level:
    """It uses up the level and the sources, whose memory the finest level needs."""
    fine = level.inflow
    fine.halo.update(y)
    group = np.empty(fine.width, np.uint32)
    count = _trees(source, group)
    own = y[: fine.owned]
    if 8 * fine.comm.sum(count) < 7 * fine.size or fine.comm.size == 1:
        mass, core = _totals(group, count, level.scale, level.mass, level.core, y)
        del level.core, level.mass, level.scale
        coarse, exit = _within_ranks(fine, y, group, count, source)
        outflow = level.balance.to_outflow(own)
        width = level.width
    else:  # the strong links lead to other ranks
        heads = coin_flips(fine)
        stars = Relabelling.stars(fine, source, heads[: fine.owned] & ~heads[source])
        coarse = stars.matrix(fine.values * y[fine.columns])
        exit = coarse.multiply_left(np.ones(coarse.owned))
        width = np.ones(fine.owned)
        width[: len(level.width)] = level.width
        parts = (level.exit * own, width, level.scale, level.mass, level.core, own)
        group, outflow, width, *sets = stars.deliver(*parts)
        mass, core = _totals(group := group.astype(np.uint32), coarse.owned, *sets)
    del level.balance, fine
    width = _widths(group, exit, outflow, width)
    return _Level(Balance(coarse, exit), np.ones(len(exit)), mass, width, core)


def _within_ranks(
    fine: RowBlock, y: Floats, group: Index, count: int, members: Index
) -> tuple[RowBlock, Floats]:
    """The flux between the groups, and all that leaves each. `members` is room to work in."""
    comm = fine.comm
    first = list_members(group[: fine.owned], count, members)
    offsets = comm.offsets(count)
    ghosts = fine.ghosts
    if comm.size > 1:
        numbers = fine.with_ghosts(group[: fine.owned] + offsets[comm.rank])[fine.owned :]
        ghosts, position = ranked(numbers.astype(np.int64))
        group[fine.owned :] = count + position
    ends = np.zeros(count + 1, np.uint32)
    exit = np.zeros(count + len(ghosts))
    rows = fine.arrays
    if fine.size >= memory.LARGE:
        memory.give_back()
    columns, flux = (np.empty(room(rows) + 4, kind) for kind in (np.uint32, float))
    _lump(rows, y, group, first, members, ends, columns, flux, exit)
    coarse = RowBlock(comm, offsets, ends, columns[: ends[-1]], flux[: ends[-1]], ghosts)
    coarse.halo.accumulate(exit)
    return coarse, exit[:count]


@kernel
def _relax(rows: Rows, exit: Floats, y: Floats, strongest: Index, core: Floats) -> float:
    """One sweep, which also finds the source of each set's greatest inflow, and the `core` of
    single states unless that is empty. Returns the inflow that the limit on factors withheld."""
    withheld = 0.0
    for i in range(np.uint32(len(exit))):
        inflow = 0.0
        best = -1.0
        time = 1 / exit[i]
        at = i
        slowest = exit[i]
        first, stop, lane = span(rows, i)
        for e in range(first, stop):
            j, rate = entry(rows, i, e, lane)
            flux = rate * y[j]
            inflow += flux
            at = j if flux > best else at
            best = max(best, flux)
            slowest = min(slowest, rate if j != i else np.inf)
        if len(core):
            core[i] = slowest * y[i]
        outflow = y[i] * exit[i]
        y[i] = min(max(inflow, outflow * (1 / _MOST_FACTOR)), outflow * _MOST_FACTOR) * time
        strongest[i] = at
        withheld += max(inflow - outflow * _MOST_FACTOR, 0.0)
    return withheld


@summing_kernel
def _masses(mass: Floats, scale: Floats, y: Floats) -> Floats:
    before = after = 0.0
    for i in range(len(mass)):
        before += mass[i]
        after += mass[i] * (y[i] / scale[i])
    return np.array([before, after])


@summing_kernel
def _imbalance(
    exit: Floats, scale: Floats, mass: Floats, width: Floats, core: Floats, y: Floats, source: Index
) -> tuple[float, float, float, float, Floats]:
    """The mass moved; the flux of the sets out of balance; the longest stay in a set that does
    not hold most of the mass; the least flux out of such a set that is a trap; and of all those
    sets together the mass, the flux to or from the one that is left, and the core.

    A core that drains is a mere bump of the answer, so it is cleared, and makes no trap later.
    """
    moved = 0.0
    unknown = 0.0
    longest = 0.0
    tightest = np.inf
    rest = cut = deepest = 0.0
    for i in range(len(mass)):
        across = max(width[i], width[source[i]]) if len(width) else 1.0
        flux = exit[i] * scale[i]
        change = across * (y[i] / scale[i] - 1)
        moved += mass[i] * max(abs(change) - across * _ROUNDING, 0.0)
        if abs(change) > _UNBALANCED:
            unknown += exit[i] * max(y[i], scale[i])
        is_trap = core[i] > _TRAP * flux
        if mass[i] > 0.5:
            cut = exit[i] * max(y[i], scale[i])
        elif change < -_UNBALANCED and not is_trap:
            core[i] = 0.0
        else:
            rest = rest + mass[i]
            deepest = max(deepest, core[i])
            longest = mass[i] / flux if mass[i] > longest * flux else longest
            tightest = min(tightest, flux) if is_trap else tightest
    return moved, unknown, longest, tightest, np.array([rest, cut, deepest])


@kernel
def _trees(source: Index, group: Index) -> int:
    """Group each set with its source, if that is on this rank; returns the number of groups."""
    owned = np.uint32(len(source))
    count = 0
    depth = np.zeros(owned, np.uint8)
    group[:] = _UNSET
    for i in range(owned):
        j = source[i]
        if group[i] != _UNSET:
            continue
        if j < owned and group[j] != _UNSET and depth[j] < _DEPTH:
            group[i], depth[i] = group[j], depth[j] + 1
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
    """Each group's terms are listed past the rows that are done, and then added up in `sums`. A
    group's flux into itself goes to its own slot, which is then cleared. `sums` is all 0 at first,
    and at last has the flux out of each group."""
    size = np.uint64(0)
    last = len(members) - 1
    for g in range(np.uint32(len(first) - 1)):
        start = end = size
        for k in range(first[g], first[g + _ONE]):
            fetch(
                rows, members[np.uint64(min(k + 24, last))], members[np.uint64(min(k + 48, last))]
            )
            i = members[k]
            head, stop, lane = span(rows, i)
            for e in range(head, stop):
                j, rate = entry(rows, i, e, lane)
                columns[end], flux[end] = group[j], max(rate * y[j], _LEAST_FLUX)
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
    """The columns that are new move up to `size`; returns where they end. The reads come first,
    as a processor may hold them back until it knows the address of every earlier write."""
    a = columns[e]
    b = columns[e + _ONE]
    c = columns[e + _TWO]
    d = columns[e + _THREE]
    second = size + _is_first(sums, a, flux[e])
    third = second + _is_first(sums, b, flux[e + _ONE])
    fourth = third + _is_first(sums, c, flux[e + _TWO])
    end = fourth + _is_first(sums, d, flux[e + _THREE])
    columns[size] = a
    columns[second] = b
    columns[third] = c
    columns[fourth] = d
    return end


@inline
def _is_first(sums: Floats, column: int, term: float) -> np.uint64:
    old = sums[column]
    sums[column] = old + term
    return np.uint64(np.float64(old).view(np.uint64) == 0)


@kernel
def _totals(
    group: Index, count: int, scale: Floats, mass: Floats, core: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """The mass and the core of each group."""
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
    """A member adds its width in proportion to its share of the group's flux, as one of many paths
    side by side; if it carries more than leaves the group, it may lie on the only way out."""
    widths = np.zeros(len(leaving))
    for i in range(len(outflow)):
        share = min(outflow[i] / leaving[group[i]], 1.0)
        widths[group[i]] += share * width[i] if len(width) else share
    for g in range(len(widths)):
        widths[g] = max(widths[g], 1.0)
    return widths
