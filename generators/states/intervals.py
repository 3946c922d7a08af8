"""A quick search for the states that plain steps reach: one interval of the last queue at a time.

A line has one value of every other queue and of the environment. Its interval only ever takes in
states that are reached. If in the end no step leads out of the intervals, they are the whole set.
"""

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Ints, leaf_kernel, signed
from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.states.lattice import Lattice
from sparsenet.generators.states.moves import Moves, enter

_SWEEPS = 60
_LOW, _HIGH, _LEAST, _MOST, _STATUS = range(5)  # the interval; what the faces allow; and:
_UNSEEN, _SETTLED, _CHANGED, _APART = range(4)  # the last if a step leads to a second interval


def reached(
    moves: Moves, lattice: Lattice, faces: tuple[Floats, Floats, Floats, bool], seed: int
) -> Ints | None:
    """Each line's first length and its last; None if intervals do not serve."""
    size = lattice.caps[-1] + 1
    environments = lattice.environments
    if (busy := _busy_from(moves)) is None or (faces[3] and len(faces[1])) or size >= 2**31:
        return None
    lines = np.zeros((lattice.volume // size, 5), np.int32)
    prefix, n = divmod(seed // environments, size)
    _limit(
        *faces[:3], lattice.decode(np.array([seed]))[0][0].copy(), size - 1, line := lines[0].copy()
    )
    if not line[_LEAST] <= n <= line[_MOST]:
        return None
    line[[_LOW, _HIGH, _STATUS]] = n, n, _CHANGED
    lines[prefix * environments + seed % environments] = line
    for sweep in range(_SWEEPS):
        if not _sweep(moves, faces, busy, lines, sweep % 2 == 1):
            is_seen = lines[:, _STATUS] != _UNSEEN
            ends = np.column_stack([lines[:, _LOW], lines[:, _HIGH] - 1 + is_seen])
            return None if (lines[:, _STATUS] == _APART).any() else ends.astype(np.int64)
    return None


def keys_of(comm: Comm, lattice: Lattice, ends: Ints) -> Ints:
    """This rank's even share of the states in these intervals."""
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
    """For each move, the length of the last queue from which its load is not 0, or -1 if it has
    another queue's. None if a load is 0 again later."""
    busy = np.full(len(moves.load_queue), -1)
    for k in np.flatnonzero(moves.load_queue == len(moves.caps) - 1):
        table = moves.load_table[moves.load_start[k] : moves.load_start[k + 1]]
        is_busy = np.append(table, table[-1] + moves.load_slope[k]) > 0
        if not is_busy[(first := int(is_busy.argmax())) :].all() or moves.load_slope[k] < 0:
            return None
        busy[k] = first
    return busy[moves.load]


@leaf_kernel
def _limit(forms: Floats, low: Floats, high: Floats, lengths: Ints, cap: int, line: Array) -> None:
    """Fill in what the faces allow of the line through these lengths."""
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
    line[_LEAST], line[_MOST] = np.ceil(min(least, cap + 1.0)), np.floor(max(most, -1.0))


@leaf_kernel
def _sweep(
    moves: Moves,
    faces: tuple[Floats, Floats, Floats, bool],
    busy: Ints,
    lines: Array,
    is_backward: bool,
) -> bool:
    """Follow the steps from each line that has changed or is apart. Returns if any line grew."""
    environments = len(moves.start) - 1
    last = len(moves.caps) - 1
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
                moves.target[j] = n = min(n, moves.caps[j]) if faces[3] else n
                to = to * (moves.caps[j] + 1) + n if to >= 0 and 0 <= n <= moves.caps[j] else -1
            if to < 0:
                continue
            to = to * environments + moves.environment[m]
            if lines[to, _STATUS] == _UNSEEN:
                _limit(faces[0], faces[1], faces[2], moves.target, moves.caps[last], lines[to])
            top = min(moves.capacity[last], moves.caps[last]) if faces[3] else moves.capacity[last]
            has_grown |= _step(lines[at], lines[to], to == at, busy[m], shift[last], top)
    return has_grown


@leaf_kernel
def _step(line: Array, other: Array, is_same: bool, busy: int, step: int, top: int) -> bool:
    """Add to the other line what a step leads to, with no length past `top`; returns if it grew."""
    low = max(line[_LOW], busy)
    high = signed(line[_HIGH])
    if low > high:
        return False
    if is_same and 0 < abs(step) <= high + 1 - low:  # it can be taken again and again
        low, high = (low, top) if step > 0 else (max(busy, 0), high)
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
    """The first state of the `prefix` has the place `at`, which may be before the first."""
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
