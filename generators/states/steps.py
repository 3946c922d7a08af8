"""The moves that whole lines of states make together, as the steps of a stencil.

A state is regular if each of its moves is a plain shift to another state of the same rank. The
others are left to the general assembler, which alone knows what happens at a boundary.
"""

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask, leaf_kernel
from sparsenet.core.kernels.lanes import LANES, above, load, splat
from sparsenet.core.sparse.stencils.building import Steps, bits_at
from sparsenet.core.sparse.stencils.lines import Layout
from sparsenet.generators.states.lattice import find
from sparsenet.generators.states.moves import Moves, enter


def steps_of(moves: Moves, layout: Layout) -> Steps:
    """The steps between the lines of `layout`, by target line, and which states are regular."""
    axis = layout.axis
    lines = layout.lines
    stride = moves.strides[axis]
    size = moves.caps[axis] + 1
    if len(moves.code):  # a formula's rate may depend on every queue
        return Steps.none(layout)._replace(is_regular=0 * layout.present)
    keys = lines.keys // stride * (stride * size) + lines.keys % stride
    profiles, profile = _profiles(moves, axis)
    room = int(np.diff(moves.start)[keys % (len(moves.start) - 1)].sum())
    links = np.empty((room, 3), np.int64)
    rate = np.empty(room)
    is_regular = layout.present.copy()
    first = np.zeros(len(keys) + 2, np.int64)
    distance = np.zeros(len(moves.rate), np.int64)
    geometry = (keys, lines.first, lines.origin, layout.present)
    count = _link(moves, axis, geometry, profiles, profile, distance, links, rate, is_regular)
    first[2:] = np.bincount(links[:count, 0], minlength=len(keys)).cumsum()[: len(keys)]
    source, along, rows = np.empty((3, count), np.int64)
    found = Steps(first[:-1], source, along, np.empty(count), rows, profiles, is_regular)
    _by_target(moves.shift[moves.event, axis], profile, links, rate, first, found)
    return found


def irregular(layout: Layout, steps: Steps) -> Mask:
    """Which states are not regular, in the order of their keys."""
    return np.unpackbits(~steps.is_regular, bitorder="little").view(bool)[layout.position]


def _profiles(moves: Moves, axis: int) -> tuple[Floats, Ints]:
    """Tabulate the loads along the axis, padded on both sides, in one array.

    Also returns the position in it of each move's load at length 0. A move whose load depends on
    another queue gets the first profile, the constant 1.
    """
    lengths = np.arange(-LANES, moves.caps[axis] + 2 * LANES).clip(0)
    own = np.union1d(0, np.flatnonzero(moves.load_queue == axis))
    profiles = moves.load_at(own[:, None], lengths)
    first = np.full(len(moves.load_queue), LANES)
    first[own] += len(lengths) * np.arange(len(own))
    return profiles.ravel(), first[moves.load]


@leaf_kernel
def _link(
    moves: Moves,
    axis: int,
    geometry: tuple[Ints, Ints, Ints, Array],
    profiles: Floats,
    profile: Ints,
    distance: Ints,
    links: Ints,
    rates: Floats,
    is_regular: Array,
) -> int:
    """List the steps in `links` as (target line, source line, move), and return their number.

    A state in which a step is enabled but has no target is cleared from `is_regular`.
    """
    keys, first, origin, present = geometry
    count = 0
    for line in range(len(keys)):
        k, _ = enter(moves, keys[line])
        for m in range(moves.start[k], moves.start[k + 1]):
            rate = moves.rate[m] * (1.0 if profile[m] > LANES else moves.loads[moves.load[m]])
            along = moves.shift[moves.event[m], axis]
            fits = moves.plain[m]
            for j in range(len(moves.lengths)):
                length = moves.lengths[j] + moves.shift[moves.event[m], j]
                fits &= j == axis or 0 <= length <= moves.caps[j]
            if rate <= 0 or (fits and not (moves.offset[m] or along)):  # it changes nothing
                continue
            key = keys[line] + moves.offset[m] - along * moves.strides[axis]
            to = find(keys, key, line + distance[m]) if fits else -1
            if to >= 0:
                links[count, 0] = to
                links[count, 1] = line
                links[count, 2] = m
                rates[count] = rate
                distance[m] = to - line
                count = count + 1
            for b in range(first[line], first[line + 1]):
                n = LANES * (b - first[line] + origin[line])
                idle = ~above(load(profiles, profile[m] + n), splat(0.0))
                is_regular[b] &= idle | (to >= 0 and bits_at(present, first, origin, to, n + along))
    return count


@leaf_kernel
def _by_target(
    along: Ints, profile: Ints, links: Ints, rates: Floats, first: Ints, steps: Steps
) -> None:
    """Sort the links into `steps` by their target line, with a counting sort."""
    for k in range(len(steps.rate)):
        at = first[links[k, 0] + 1]
        m = links[k, 2]
        steps.source[at] = links[k, 1]
        steps.along[at] = along[m]
        steps.rate[at] = rates[k]
        steps.profile[at] = profile[m]
        first[links[k, 0] + 1] += 1
