"""The kernels of a cycle on one level, and of a step in time, which work on eight states at once.

`start`, `source`, `row` and `table` are a stencil's `Entries`. `parent` and `half` are those of a
`Lumping`.
"""

import numpy as np

from sparsenet.core.kernels.compiled import (
    Array,
    Floats,
    Index,
    inline,
    leaf_kernel,
    prefetch,
    signed,
)
from sparsenet.core.kernels.lanes import (
    AHEAD,
    LANES,
    Lanes,
    above,
    down1,
    down2,
    down4,
    greater,
    lesser,
    load,
    magnitude,
    masked,
    shuffle,
    splat,
    store,
    total,
    up1,
    up2,
    up4,
)
from sparsenet.core.sparse.stencils.stencil import flux

_first = shuffle(*[0] * LANES)  # the first lane, in every lane
_last = shuffle(*[LANES - 1] * LANES)  # the last lane, in every lane
_evens = shuffle(*range(0, 2 * LANES, 2))  # the even lanes of two blocks
_odds = shuffle(*range(1, 2 * LANES, 2))  # the odd lanes of two blocks
_twice = shuffle(0, 0, 1, 1, 2, 2, 3, 3)  # each of the first four lanes twice
_ONE = np.uint32(1)
_TWO = np.uint32(2)


@inline
def _fetch(
    source: Index, row: Index, x: Floats, right: Floats, e: int, at: int, ahead: int
) -> None:
    """Prefetch what a loop over the blocks will soon read."""
    prefetch(source, signed(e) + ahead)
    prefetch(row, signed(e) + ahead)
    prefetch(x, at + 8 * ahead)
    if len(right):
        prefetch(right, at + ahead)


@leaf_kernel
def sweep(
    start: Index,
    source: Index,
    row: Index,
    table: Floats,
    exit_row: Index,
    exit: Floats,
    x: Floats,
    right: Floats,
    floor: float,
    is_backward: bool,
    first: int,
    stop: int,
) -> None:
    """One Gauss-Seidel sweep over the blocks from `first` to `stop`, which must be whole lines.

    `right` is added to the inflows, or the `floor` if it is empty. Within a block the sweep is the
    recurrence x[k] = c[k] + a[k] x[k - 1]. Three steps of recursive doubling solve it, with the
    `carry` from the block before.
    """
    zero = splat(0.0)
    one = splat(1.0)
    least = splat(floor)
    carry = zero
    ahead = -AHEAD if is_backward else AHEAD
    for k in range(first, stop):
        b = np.uint32(first + stop - 1 - k if is_backward else k)
        e = start[b]
        at = LANES * signed(b)
        _fetch(source, row, x, right, e, at, ahead)
        prefetch(exit, LANES * signed(exit_row[b]) + ahead)
        c = load(right, at) if len(right) else least
        # Entries e and e + 1 come from the neighbours on the line. The one that the sweep has yet
        # to reach goes into c, and the other into a. The choice by index avoids a branch.
        c = c + flux(source, row, table, x, e + np.uint32(not is_backward))
        for f in range(e + _TWO, start[b + _ONE]):
            prefetch(table, LANES * signed(row[f]) + ahead)
            c = c + flux(source, row, table, x, f)
        out = load(exit, LANES * signed(exit_row[b]))
        time = masked(one / out, above(out, zero))
        a = load(table, LANES * signed(row[e + np.uint32(is_backward)])) * time
        c = c * time
        if is_backward:
            c = c + a * down1(c, zero)
            a = a * down1(a, one)
            c = c + a * down2(c, zero)
            a = a * down2(a, one)
            c = c + a * down4(c, zero) + a * down4(a, one) * carry
            carry = _first(c, c)
        else:
            c = c + a * up1(zero, c)
            a = a * up1(one, a)
            c = c + a * up2(zero, c)
            a = a * up2(one, a)
            c = c + a * up4(zero, c) + a * up4(one, a) * carry
            carry = _last(c, c)
        store(x, at, c)


@leaf_kernel
def step(
    start: Index,
    source: Index,
    row: Index,
    table: Floats,
    stay_row: Index,
    stay: Floats,
    interval: float,
    least: float,
    x: Floats,
    y: Floats,
) -> None:
    """A step of uniformization: y = stay * x + interval * inflow, or 0 where that is under
    `least`."""
    for b in range(np.uint32(len(start) - 1)):
        at = LANES * signed(b)
        inflow = splat(0.0)
        _fetch(source, row, x, y, start[b], at, AHEAD)
        for e in range(start[b], start[b + _ONE]):
            inflow = inflow + flux(source, row, table, x, e)
        value = load(stay, LANES * signed(stay_row[b])) * load(x, at) + splat(interval) * inflow
        store(y, at, masked(value, above(value, splat(least))))


@inline
def _pair_sums(low: Lanes, high: Lanes, half: int) -> Lanes:
    """If `half`, the sums of neighbouring lanes of two blocks, as one block; or else the first."""
    return _evens(low, high) + _odds(low, high) if half else low


@leaf_kernel
def lump_flux(
    source: Index,
    row: Index,
    table: Floats,
    x: Floats,
    first: Index,
    entry: Index,
    lanes: Array,
    half: int,
    coarse_source: Index,
    coarse_table: Floats,
    coarse_exit: Floats,
) -> None:
    """Set each coarse entry to the flux under x of the fine entries that it sums, and `coarse_exit`
    to the flux out of each cell."""
    fill(coarse_exit, 0.0)
    for c in range(np.uint32(len(coarse_source))):
        low = splat(0.0)
        high = splat(0.0)
        for t in range(first[c], first[c + _ONE]):
            term = flux(source, row, table, x, entry[t])
            low = low + masked(term, lanes[t])
            high = high + masked(term, lanes[t] >> LANES)
        term = _pair_sums(low, high, half)
        prefetch(coarse_table, LANES * signed(c) + AHEAD)
        prefetch(entry, first[c] + AHEAD)
        store(coarse_table, LANES * signed(c), term)
        store(coarse_exit, coarse_source[c], load(coarse_exit, coarse_source[c]) + term)


@leaf_kernel
def fill(x: Floats, value: float) -> None:
    for at in range(0, len(x), LANES):
        store(x, at, splat(value))


@inline
def _add_to_parent(sums: Floats, parent: int, half: int, own: Lanes) -> None:
    """Add the lanes of a fine block to the sums of their cells."""
    at = signed(parent) >> half & -LANES
    zero = splat(0.0)
    own = _pair_sums(zero, own, half) if half & parent >> 3 else _pair_sums(own, zero, half)
    store(sums, at, load(sums, at) + own)


@inline
def _of_parent(values: Floats, parent: int, half: int) -> Lanes:
    """For each lane of a fine block, the value of its cell."""
    found = load(values, signed(parent) >> half)
    return _twice(found, found) if half else found


@leaf_kernel
def lump(x: Floats, unit: Floats, parent: Index, half: int, sums: Floats) -> None:
    """Add up `unit * x` by cells, or x if the unit is empty."""
    fill(sums, 0.0)
    for b in range(len(parent)):
        own = load(x, LANES * b) * load(unit, LANES * b) if len(unit) else load(x, LANES * b)
        _add_to_parent(sums, parent[b], half, own)


@leaf_kernel
def lump_residual(
    start: Index,
    source: Index,
    row: Index,
    table: Floats,
    exit_row: Index,
    exit: Floats,
    x: Floats,
    right: Floats,
    parent: Index,
    half: int,
    sums: Floats,
) -> None:
    """Add up by cells the inflow less the outflow, and `right` unless that is empty."""
    fill(sums, 0.0)
    for b in range(np.uint32(len(parent))):
        at = LANES * signed(b)
        given = load(right, at) if len(right) else splat(0.0)
        net = given - load(exit, LANES * signed(exit_row[b])) * load(x, at)
        _fetch(source, row, x, right, start[b], at, AHEAD)
        prefetch(exit, LANES * signed(exit_row[b]) + AHEAD)
        for e in range(start[b], start[b + _ONE]):
            prefetch(table, LANES * signed(row[e]) + AHEAD)
            net = net + flux(source, row, table, x, e)
        _add_to_parent(sums, parent[b], half, net)


@leaf_kernel
def prolong(
    x: Floats, is_kept: bool, weights: Floats, parent: Index, half: int, change: Floats
) -> None:
    """Set x to its weight times its cell's change; or if x `is_kept`, add that to it."""
    for b in range(len(parent)):
        own = load(weights, LANES * b) * _of_parent(change, parent[b], half)
        store(x, LANES * b, own + load(x, LANES * b) if is_kept else own)


@leaf_kernel
def masses(mass: Floats, ratio: Floats, count: int) -> tuple[float, float]:
    """The total mass before and after it is scaled by the ratios."""
    before = splat(0.0)
    after = splat(0.0)
    for at in range(0, count, LANES):
        before = before + load(mass, at)
        after = after + load(mass, at) * load(ratio, at)
    return total(before), total(after)


@leaf_kernel
def to_ratios(change: Floats, mass: Floats, count: int) -> float:
    """Turn each relative change c into the ratio (1 + c / 2) / (1 - c / 2), cut to lie from 1/4 to
    4. Returns the mass that the changes move."""
    one = splat(1.0)
    moved = splat(0.0)
    for at in range(0, count, LANES):
        moved = moved + magnitude(load(change, at)) * load(mass, at)
        h = lesser(greater(splat(0.5) * load(change, at), splat(-0.6)), splat(0.6))
        store(change, at, (one + h) / (one - h))
    return total(moved)


@leaf_kernel
def rescale(x: Floats, parent: Index, half: int, ratio: Floats) -> None:
    """Multiply each state of x by the ratio of its cell."""
    for b in range(len(parent)):
        store(x, LANES * b, load(x, LANES * b) * _of_parent(ratio, parent[b], half))
