"""A quick search for the states that plain steps reach: one interval of the last queue at a time.

A line is the set of states with given values of the other queues and of the environment. Each line
keeps one interval of the last queue, which only ever grows by states that are reached. If in the
end no step leads out of the intervals, they are the whole reachable set.
"""

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Ints, leaf_kernel, signed
from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.states.lattice import Lattice
from sparsenet.generators.states.moves import Moves, enter

_SWEEPS = 60  # passes over the lines, after which the search gives up
# The columns of a line: its interval, the interval that the faces allow, and its status.
_LOW, _HIGH, _LEAST, _MOST, _STATUS = range(5)
# A line is _APART if one of its steps leads to states that do not adjoin the target's interval.
_UNSEEN, _SETTLED, _CHANGED, _APART = range(4)


def reached(
    moves: Moves, lattice: Lattice, faces: tuple[Floats, Floats, Floats, bool], seed: int
) -> Ints | None:
    """The first and last length that each line reaches from the key `seed`, as two columns.

    A line that is not reached has (0, -1). None if the search cannot show that the reachable set
    has one interval in each line. `faces` has the fields of `explore.Faces`.
    """
    size = lattice.caps[-1] + 1
    environments = lattice.environments
    forms, low, high, drops = faces
    busy = _busy_from(moves)
    if busy is None or (drops and len(low)) or size >= 2**31:
        return None
    lines = np.zeros((lattice.volume // size, 5), np.int32)
    prefix, n = divmod(seed // environments, size)
    line = lines[0].copy()
    lengths = lattice.decode(np.array([seed]))[0][0].copy()
    _limit(forms, low, high, lengths, size - 1, line)
    if not line[_LEAST] <= n <= line[_MOST]:
        return None
    line[[_LOW, _HIGH, _STATUS]] = n, n, _CHANGED
    lines[prefix * environments + seed % environments] = line
    for sweep in range(_SWEEPS):
        if not _sweep(moves, faces, busy, lines, sweep % 2 == 1):
            is_seen = lines[:, _STATUS] != _UNSEEN
            ends = np.column_stack([lines[:, _LOW], np.where(is_seen, lines[:, _HIGH], -1)])
            return None if (lines[:, _STATUS] == _APART).any() else ends.astype(np.int64)
    return None


def keys_of(comm: Comm, lattice: Lattice, ends: Ints) -> Ints:
    """The keys of this rank's even share of the states in the intervals `ends`."""
    counts = (ends[:, 1] + 1 - ends[:, 0]).reshape(-1, lattice.environments).sum(axis=1).cumsum()
    first, stop = comm.share(int(counts[-1]))
    keys = np.empty(stop - first, np.int64)
    shape = (lattice.caps[-1] + 1, lattice.environments)

    def fill(run: slice) -> None:
        prefix = int(np.searchsorted(counts, first + run.start, "right"))
        before = int(counts[prefix - 1]) if prefix else 0
        _list(ends, *shape, prefix, before - first - run.start, keys[run])

    threads.over(comm, len(keys), fill)
    return keys


def _busy_from(moves: Moves) -> Ints | None:
    """For each move, the least length of the last queue at which its load is positive.

    It is -1 for a move whose load depends on another queue. None if some load returns to 0 at a
    greater length.
    """
    busy = np.full(len(moves.load_queue), -1)
    for k in np.flatnonzero(moves.load_queue == len(moves.caps) - 1):
        table = moves.load_table[moves.load_start[k] : moves.load_start[k + 1]]
        is_busy = np.append(table, table[-1] + moves.load_slope[k]) > 0
        first = int(is_busy.argmax())
        if not is_busy[first:].all() or moves.load_slope[k] < 0:
            return None
        busy[k] = first
    return busy[moves.load]


@leaf_kernel
def _limit(forms: Floats, low: Floats, high: Floats, lengths: Ints, cap: int, line: Array) -> None:
    """Fill in _LEAST and _MOST: the interval that the faces allow on the line through `lengths`."""
    least = 0.0
    most = float(cap)
    for k in range(len(low)):
        value = 0.0
        slope = forms[k, -1]
        for j in range(len(lengths) - 1):
            value += forms[k, j] * lengths[j]
        if slope:
            one = (low[k] - value) / slope
            other = (high[k] - value) / slope
            least = max(least, min(one, other))
            most = min(most, max(one, other))
        elif not low[k] <= value <= high[k]:
            most = -1.0
    line[_LEAST] = np.ceil(min(least, cap + 1.0))
    line[_MOST] = np.floor(max(most, -1.0))


@leaf_kernel
def _sweep(
    moves: Moves,
    faces: tuple[Floats, Floats, Floats, bool],
    busy: Ints,
    lines: Array,
    is_backward: bool,
) -> bool:
    """Follow the steps from each line that is _CHANGED or _APART; return whether any line grew."""
    environments = len(moves.start) - 1
    last = len(moves.caps) - 1
    drops = faces[3]
    has_grown = False
    for turn in range(len(lines)):
        at = len(lines) - 1 - turn if is_backward else turn
        if lines[at, _STATUS] < _CHANGED:
            continue
        k, _ = enter(moves, at // environments * environments * moves.caps[last] + at)
        lines[at, _STATUS] = _SETTLED
        for m in range(moves.start[k], moves.start[k + 1]):
            if busy[m] < 0 and not moves.loads[moves.load[m]] > 0:
                continue
            to = 0
            shift = moves.shift[moves.event[m]]
            for j in range(last):
                n = min(moves.lengths[j] + shift[j], moves.capacity[j])
                if drops:
                    n = min(n, moves.caps[j])
                moves.target[j] = n
                to = to * (moves.caps[j] + 1) + n if to >= 0 and 0 <= n <= moves.caps[j] else -1
            if to < 0:
                continue
            to = to * environments + moves.environment[m]
            if lines[to, _STATUS] == _UNSEEN:
                _limit(faces[0], faces[1], faces[2], moves.target, moves.caps[last], lines[to])
            top = min(moves.capacity[last], moves.caps[last]) if drops else moves.capacity[last]
            has_grown |= _step(lines[at], lines[to], to == at, busy[m], shift[last], top)
    return has_grown


@leaf_kernel
def _step(line: Array, other: Array, is_same: bool, busy: int, step: int, top: int) -> bool:
    """Extend the interval of `other` by the image of `line` under a step; return whether it grew.

    The step is enabled from the length `busy` on, and cannot lead past the length `top`.
    """
    low = max(line[_LOW], busy)
    high = signed(line[_HIGH])
    if low > high:
        return False
    if is_same and 0 < abs(step) <= high + 1 - low:  # it can be taken again and again
        if step > 0:
            high = top
        else:
            low = max(busy, 0)
    low = max(min(low + step, top), other[_LEAST])
    high = min(high + step, top, other[_MOST])
    is_seen = other[_STATUS] != _UNSEEN
    if low > high or (is_seen and other[_LOW] <= low and high <= other[_HIGH]):
        return False
    if is_seen and (low > other[_HIGH] + 1 or high < other[_LOW] - 1):
        line[_STATUS] = _APART
        return False
    if is_seen:
        low = min(low, other[_LOW])
        high = max(high, other[_HIGH])
    other[_LOW] = low
    other[_HIGH] = high
    other[_STATUS] = _CHANGED
    return True


@leaf_kernel
def _list(ends: Ints, size: int, environments: int, prefix: int, at: int, keys: Ints) -> None:
    """Fill `keys` with the states of the intervals, in order.

    A prefix numbers the values of all queues but the last. The first state of `prefix` belongs at
    the position `at`, which may be negative.
    """
    while at < len(keys):
        first = prefix * environments
        low = size
        high = -1
        for k in range(first, first + environments):
            if ends[k, 0] <= ends[k, 1]:
                low = min(low, ends[k, 0])
                high = max(high, ends[k, 1])
        for n in range(low, high + 1):
            for k in range(environments):
                if ends[first + k, 0] <= n <= ends[first + k, 1]:
                    if 0 <= at < len(keys):
                        keys[at] = (prefix * size + n) * environments + k
                    at += 1
        prefix += 1
