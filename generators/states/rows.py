"""The kernels that fill the CSR rows of a truncated chain, and the rules at its boundary.

A transition may leave the set of states. In a box, customers past a cap are dropped. Any other set
has an anchor, a state in its bulk, and the transition goes to the first of these that is in the
set:

1. the state after only those changes of length that lead towards the anchor;
2. that state, moved a little further towards the anchor;
3. the anchor's queue lengths, with the transition's environment;
4. the anchor.

The rule INWARD tries all four, so no flow back to the bulk is blocked. BLOCKING drops a plain step
if the first fails, which distorts the law least. RESTARTING begins at the third, so the boundary
cannot trap probability.

In the kernels, `anchor` is one array: the anchor's lengths, its environment (in a `Listing`, its
key) and the rule. It is empty for a box. Only the states that `only` marks are looked at.
"""

import numpy as np

from sparsenet.core.kernels.compiled import (
    Floats,
    Index,
    Ints,
    Mask,
    inline,
    kernel,
    leaf_kernel,
)
from sparsenet.generators.states.lattice import find
from sparsenet.generators.states.moves import (
    Moves,
    enter,
    jump,
    move_rate,
)
from sparsenet.generators.states.packing import is_listed

INWARD, BLOCKING, RESTARTING = range(3)
_PULL = 32  # candidate 2 goes one customer and 1 / _PULL of the remaining way to the anchor


@kernel
def count_moves(start: Index, keys: Ints, only: Mask) -> int:
    """The number of fixed moves of these states, enabled or not."""
    total = np.uint64(0)
    environments = len(start) - 1
    for i in range(len(keys)):
        if only[i]:
            k = np.uint64(keys[i]) % np.uint64(environments)
            total += start[k + np.uint64(1)] - start[k]
    return int(total)


@leaf_kernel
def count_enabled(moves: Moves, keys: Ints, only: Mask) -> int:
    """The number of moves of these states that have a positive rate."""
    total = 0
    for i in range(len(keys)):
        if only[i]:
            enter(moves, keys[i])
            total += max(moves.start[1] - len(moves.event), 0)
            for m in range(len(moves.event)):
                total += move_rate(moves, m) > 0
    return total


@kernel
def own_columns_first(columns: Index, below: int, owned: int) -> None:
    """Renumber columns so that the `owned` local states precede the `below` of lower ranks."""
    for e in range(len(columns)):
        if columns[e] < below:
            columns[e] += owned
        elif columns[e] < below + owned:
            columns[e] -= below


@inline
def _redirections(moves: Moves, m: int, anchor: Ints) -> tuple[int, int, int, int]:
    """The keys of the four candidates for a move's target, best first; -1 for none."""
    lengths = moves.lengths
    target = moves.target
    k = moves.environment[m]
    if is_listed(moves.listing):  # the anchor then has its key in place of an environment
        return -1, -1, -1, anchor[-2]
    inward = 0
    nearer = 0
    home = 0
    for j in range(len(lengths)):
        length = min(max(target[j], min(lengths[j], anchor[j])), max(lengths[j], anchor[j]))
        way = anchor[j] - length
        inward += length * moves.strides[j]
        nearer += (length + np.sign(way) * (1 + abs(way) // _PULL)) * moves.strides[j]
        home += anchor[j] * moves.strides[j]
    if anchor[-1] == BLOCKING and moves.plain[m]:
        return inward + k, -1, -1, -1
    if anchor[-1] == RESTARTING:
        inward = home
        nearer = home
    return inward + k, nearer + k, home + k, home + anchor[-2]


@leaf_kernel
def foreign_keys(moves: Moves, keys: Ints, only: Mask, anchor: Ints, found: Ints) -> int:
    """Store in `found` the keys outside this rank's range that `fill` may look up.

    Returns their number, with repeats. If that exceeds `len(found)`, call again with more room.
    """
    count = 0
    box = len(anchor) == 0
    for i in range(len(keys)):
        if not only[i]:
            continue
        key = keys[i]
        k, roomy = enter(moves, key)
        for m in range(moves.start[k], moves.start[k + 1]):
            to = key + moves.offset[m]
            is_simple = box and roomy and moves.plain[m]
            if (is_simple and keys[0] <= to <= keys[-1]) or move_rate(moves, m) <= 0:
                continue
            to, _ = jump(moves, m)
            inward, nearer = (to, to) if box else _redirections(moves, m, anchor)[:2]
            for candidate in (to, inward, nearer):
                if min(to, candidate) >= 0 and not keys[0] <= candidate <= keys[-1]:
                    found[min(count, len(found) - 1)] = candidate
                    count += 1
    return count


@inline
def _insert(columns: Index, values: Floats, first: int, end: int, column: int, rate: float) -> int:
    """Add a rate to the sorted row in `first:end`, and return the row's new end."""
    at = end
    while at > first and columns[at - 1] > column:
        at -= 1
    if at > first and columns[at - 1] == column:
        values[at - 1] += rate
        return end
    for e in range(end, at, -1):
        columns[e] = columns[e - 1]
        values[e] = values[e - 1]
    columns[at] = column
    values[at] = rate
    return end + 1


@leaf_kernel
def fill(
    moves: Moves,
    known: Ints,
    below: int,
    only: Mask,
    anchor: Ints,
    absorbing: bool,
    distance: Ints,
    csr: tuple[Index, Index, Floats, Floats],
    exits: Index,
) -> int:
    """Fill the rows of the keys from `known[below]` on, and return the number of exits.

    Columns are positions in `known`. A row of `exits` has the position of the source, the move, and
    the position where it lands. `distance[m]` remembers how far away the target of move m was last
    found, which is the first guess for the next state.
    """
    ends, columns, values, loops = csr
    end = len(ends) * 0  # with a literal 0, Numba would compile each inlined step twice
    count = end
    for row in range(len(ends)):
        here = below + row
        first = end
        last = -1
        if not only[row]:
            ends[row] = end
            continue
        k, roomy = enter(moves, known[here])
        loop = 0.0
        before = count
        for m in range(moves.start[k], moves.start[k + 1]):
            rate = move_rate(moves, m)
            if rate <= 0:
                continue
            key = known[here] + moves.offset[m]
            fits = True
            if not (roomy and moves.plain[m]):
                key, fits = jump(moves, m)
                if key < 0:
                    continue
            is_fixed = m < len(distance)  # a joint move is guessed from the one before it
            to = here + distance[m] if is_fixed else max(last, 0) + key - known[max(last, 0)]
            if not (0 <= to < len(known) and known[np.uint64(to)] == key):
                to = find(known, key, to if is_fixed else last)
                if is_fixed and to >= 0:
                    distance[m] = to - here
            is_exit = to < 0 or not fits
            if is_exit:
                jump(moves, m)
                if len(anchor):
                    to = -1
                    for candidate in _redirections(moves, m, anchor):
                        if to < 0:
                            to = find(known, candidate, here)
                if to < 0 or absorbing:
                    to = here
                exits[count, 0] = here
                exits[count, 1] = m
                exits[count, 2] = to
                count += 1
            if to > last and to != here:
                columns[np.uint64(end)] = to
                values[np.uint64(end)] = rate
                end = end + 1
                last = to
            elif to != here:
                end = _insert(columns, values, first, end, to, rate)
            elif not (is_exit and absorbing):
                loop += rate
        ends[row] = end
        if len(loops):
            loops[row] = loop if loop or end > first or count > before else 1.0
    return count


@leaf_kernel
def follow(moves: Moves, keys: Ints, move: Ints, rate: Floats, lengths: Ints) -> None:
    """Fill in the rate of `move[i]` from the state `keys[i]`, and the lengths that it leads to."""
    for i in range(len(keys)):
        enter(moves, keys[i])
        rate[i] = move_rate(moves, move[i])
        jump(moves, move[i])
        for j in range(len(moves.target)):
            lengths[i, j] = moves.target[j]
