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
from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Index, kernel, summing_kernel
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.row_access import Rows, entry, span
from sparsenet.core.sparse.rows import GATHER_BELOW
from sparsenet.solvers.balance import EPSILON, FLOOR, Balance
from sparsenet.solvers.nested_sets import LEAST_FLUX, SetLevel, coarser

# A set is out of balance if the relative change across it is more: a first-order estimate then says
# nothing.
_UNBALANCED = 0.5
_TRAP = 100.0  # a set is a trap if its core is so many times the flux that leaves it
_ROUNDING = 8 * EPSILON  # a ratio of fluxes this near 1 shows nothing
# The greatest factor by which one sweep scales a set, up or down: more would wipe out the shape of
# a rare well.
_MOST_FACTOR = 1e3
_NO_CORE = np.empty(0)  # tells a sweep that the cores are known


class Finding(NamedTuple):
    """What the test finds of a distribution.

    error:        an estimate, and no bound, of its total variation from the stationary one.
    longest_stay: the greatest mean stay, mass over outflow, in a set with at most half the mass.
    """

    error: float
    longest_stay: float


def examine(balance: Balance, x: Floats) -> Finding:
    """Estimate how far x is from the stationary distribution. Collective."""
    moved, unknown, longest, tightest = _survey(balance, x)
    total = moved + _ROUNDING + unknown * longest
    is_known = total < math.inf and unknown < _UNBALANCED * tightest
    return Finding(float(total) if is_known else math.inf, longest)


def in_threads(balance: Balance, x: Floats) -> Finding:
    """`examine`, shared among as many threads as are allowed and worthwhile. Collective."""
    return balance.in_threads(lambda part, own: examine(part, x[own]))[0]


def longest_stay(balance: Balance, x: Floats) -> float:
    """The greatest mean stay under x in one of the test's sets that has at most half the mass.
    Collective."""
    return in_threads(balance, x).longest_stay


def _survey(balance: Balance, x: Floats) -> tuple[float, float, float, float]:
    """Sweep every level. Returns the total mass moved; the greatest unknown flux of a level; the
    longest mean stay in a set; and the least flux out of a trap."""
    x = np.maximum(x, FLOOR) if x.min(initial=1) < FLOOR else x
    rows = balance.inflow
    level = SetLevel(balance, x, x, np.empty(0), np.empty(len(x)))
    moved = 0.0
    # The last three results. The least flux is negated, so that one maximum updates them all.
    worst = np.array([LEAST_FLUX * rows.comm.sum(rows.entries), 0.0, -np.inf])
    is_first = True
    del x
    while level.inflow.size > 1:
        if level.inflow.comm is not SERIAL and level.inflow.size < GATHER_BELOW:
            level = level.gather()
        rows = level.inflow
        comm = level.inflow.comm
        y = rows.with_ghosts(level.scale)
        source = np.empty(rows.owned, np.uint32)
        withheld = _relax(rows.arrays, level.exit, y, source, level.core if is_first else _NO_CORE)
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
        # The references to this level are dropped, so that lumping can reuse its memory.
        del rows
        level = coarser(level, y, source)
        is_first = False
    return moved, float(worst[0]), float(worst[1]), -float(worst[2])


@kernel
def _relax(rows: Rows, exit: Floats, y: Floats, strongest: Index, core: Floats) -> float:
    """One Gauss-Seidel sweep on y, in which no entry changes by more than `_MOST_FACTOR`.

    It also fills in the source of each set's `strongest` inflow, and the `core` of single states
    unless that is empty. Returns the inflow that the limit on factors withheld.
    """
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
    """The total mass before and after each set is scaled by y / scale."""
    before = 0.0
    after = 0.0
    for i in range(len(mass)):
        before += mass[i]
        after += mass[i] * (y[i] / scale[i])
    return np.array([before, after])


@summing_kernel
def _imbalance(
    exit: Floats, scale: Floats, mass: Floats, width: Floats, core: Floats, y: Floats, source: Index
) -> tuple[float, float, float, float, Floats]:
    """What the sweep from `scale` to y shows on one level. A set is minor if it has at most half
    the mass. Returns:

    1. the mass that the sweep moved, weighted by the widths;
    2. the flux through the sets that are out of balance;
    3. the longest mean stay in a minor set;
    4. the least flux out of a minor set that is a trap;
    5. for the union of the minor sets: its mass, the flux between it and the major set, its core.

    A set that the sweep drains and that is no trap is a mere bump in the answer. It is left out of
    the last three, and its core is cleared, so that it makes no trap on a later level.
    """
    moved = 0.0
    unknown = 0.0
    longest = 0.0
    tightest = np.inf
    rest = 0.0
    cut = 0.0
    deepest = 0.0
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
