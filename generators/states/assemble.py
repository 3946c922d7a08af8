"""The one assembler: from events to the CSR rows of any run of states.

A transition may leave the truncation. In a box, customers past a cap are dropped. A shaped
set has an anchor, a state in its bulk, and the first of these that lands inside is taken instead:
the part of the transition that leads towards the anchor; the anchor's queue lengths, with the
transition's environment; the anchor. No flow back to the bulk is blocked, so the boundary traps
no mass.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core import threads
from sparsenet.core.compiled import Array, Floats, Index, Ints, Mask, inline, kernel, leaf_kernel
from sparsenet.core.rows import RowBlock, check_entries, close_up
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import Moves, enter, jump, move_rate, refuse_fault, tabulate


@dataclass(eq=False)
class TruncatedChain:
    """A model on a finite set of states, with what the truncation changed.

    matrix:   the rates between the states, or if `is_transposed` the inflows.
    boundary: the local states that have a redirected transition.
    outflow:  for each of those, rate times customers misplaced, by queue; the last column has
              the rate of the environment's switches that were lost.
    farthest: the greatest length of each queue that a redirected transition aimed at.
    """

    states: StateSet
    matrix: RowBlock
    boundary: Ints
    outflow: Floats
    farthest: Ints
    is_transposed: bool = False

    @property
    def rates(self) -> RowBlock:
        """The row is the state that is left. Collective."""
        return self.matrix.transpose() if self.is_transposed else self.matrix

    def escape(self) -> Floats:
        """Under an absorbing boundary, each local state's rate of leaving the set."""
        rates = np.zeros(self.matrix.owned)
        rates[self.boundary] = self.outflow[:, -1]
        return rates

    def keep_only(self, inflow: RowBlock) -> None:
        """Give up the rates for their transpose, which a solver holds anyway."""
        self.matrix, self.is_transposed = inflow, True

    def restrict(self, keep: Mask) -> "TruncatedChain":
        """The chain on a closed subset of its states. Collective."""
        states, kept = self.states.subset(keep), keep[self.boundary]
        boundary = (keep.cumsum() - 1)[self.boundary[kept]]
        return TruncatedChain(
            states, self.rates.restrict(keep), boundary, self.outflow[kept], self.farthest
        )


def assemble(
    model: Model, states: StateSet, anchor: State | None, absorbing: bool = False
) -> TruncatedChain:
    """Build this rank's rows; with no anchor, those of a box.

    If the boundary is `absorbing`, a transition out of the set is left out, and the last column of
    `outflow` has its rate. Collective.
    """
    comm, keys, offsets = states.comm, states.keys, states.offsets
    moves = tabulate(model, states.lattice)
    home = np.array([] if anchor is None else [*anchor.lengths, anchor.environment], np.int64)
    known, ghosts, below = _with_neighbours(moves, states, home)
    runs = threads.shares(comm, len(keys))
    starts = np.cumsum([0, *(_count_moves(moves.start, keys[run]) for run in runs)])
    check_entries(comm, int(starts[-1]))
    # NumPy asks for huge pages, which kernels do not; pages never written cost nothing.
    indptr, columns = np.zeros(len(keys) + 1, np.uint32), np.empty(starts[-1], np.uint32)
    values = np.empty(starts[-1])

    def fill(k: int) -> tuple[Ints, Floats, Ints, Ints]:
        run, own = runs[k], moves.for_thread()
        csr = (indptr[1:][run], columns[starts[k] :], values[starts[k] :])
        boundary, outflow = (
            np.empty(len(csr[0]), np.int64),
            np.zeros((len(csr[0]) + 1, len(own.lengths) + 1)),
        )
        # Neighbouring states find a move's target the same distance away, so most guesses hit.
        distance, farthest = np.zeros(len(own.rate), np.int64), np.zeros_like(own.lengths)
        count = _rows(
            own,
            known,
            below + run.start,
            home,
            absorbing,
            distance,
            csr,
            boundary,
            outflow,
            farthest,
        )
        return boundary[:count] + run.start, outflow[:count], farthest, own.fault

    boundary, outflow, farthest, faults = zip(*threads.each(len(runs), fill), strict=True)
    for found in comm.allgather(faults) if len(moves.code) else ():
        for fault in found:
            refuse_fault(model, fault)
    close_up(indptr[1:], runs, starts, columns, values)
    columns, values = columns[: indptr[-1]], values[: indptr[-1]]
    if below:
        _own_columns_first(columns, below, len(keys))
    rates = RowBlock(comm, offsets, indptr, columns, values, ghosts)
    return TruncatedChain(
        states,
        rates,
        np.concatenate(boundary),
        np.concatenate(outflow),
        comm.max(np.max(farthest, axis=0)),
    )


def _with_neighbours(moves: Moves, states: StateSet, anchor: Ints) -> tuple[Ints, Ints, int]:
    """The local keys among those of other ranks that they lead to; the others' numbers; and
    how many of the others come first."""
    keys = states.keys
    if states.comm.size == 1:
        return keys, keys[:0], 0
    found = np.empty(len(keys) + 1, np.int64)
    while (count := _foreign_keys(moves, keys, anchor, found)) > len(found):
        found = np.empty(count, np.int64)
    wanted = np.unique(found[:count])
    if len(anchor) and len(keys):
        homes = states.lattice.encode(anchor[:-1], np.arange(states.lattice.environments))
        wanted = np.union1d(wanted, homes[(homes < keys[0]) | (homes > keys[-1])])
    numbers = states.locate(wanted)
    wanted, numbers = wanted[numbers >= 0], numbers[numbers >= 0]
    below = int(np.searchsorted(numbers, states.offsets[states.comm.rank]))
    return np.concatenate([wanted[:below], keys, wanted[below:]]), numbers, below


@kernel
def _count_moves(start: Index, keys: Ints) -> int:
    total, environments = np.uint64(0), len(start) - 1
    for key in keys:
        k = np.uint64(key) % np.uint64(environments)
        total += start[k + np.uint64(1)] - start[k]
    return int(total)


@kernel
def _own_columns_first(columns: Index, below: int, owned: int) -> None:
    for e in range(len(columns)):
        if columns[e] < below:
            columns[e] += owned
        elif columns[e] < below + owned:
            columns[e] -= below


@inline
def _redirections(moves: Moves, m: int, anchor: Ints) -> tuple[int, int, int]:
    """The keys that may take the place of a move's target, best first."""
    lengths, target = moves.lengths, moves.target
    inward, home = moves.environment[m], 0
    for j in range(len(lengths)):
        low, high = min(lengths[j], anchor[j]), max(lengths[j], anchor[j])
        inward += min(max(target[j], low), high) * moves.strides[j]
        home += anchor[j] * moves.strides[j]
    return inward, home + moves.environment[m], home + anchor[-1]


@leaf_kernel
def _foreign_keys(moves: Moves, keys: Ints, anchor: Ints, found: Ints) -> int:
    """Count the keys outside this rank's range that `_rows` may look up, with repeats, and
    store as many as fit."""
    count, box = 0, len(anchor) == 0
    for key in keys:
        k, roomy = enter(moves, key)
        for m in range(moves.start[k], moves.start[k + 1]):
            to = key + moves.offset[m]
            is_simple = box and roomy and moves.plain[m]
            if (is_simple and keys[0] <= to <= keys[-1]) or move_rate(moves, m) <= 0:
                continue
            to, _ = jump(moves, m)
            inward = to if box else _redirections(moves, m, anchor)[0]
            for candidate in (to, inward):
                if to >= 0 and not keys[0] <= candidate <= keys[-1]:
                    found[min(count, len(found) - 1)] = candidate
                    count += 1
    return count


@inline
def _find(known: Ints, key: int, guess: int) -> int:
    """The position of `key`, or -1, by doubling steps from a guess and then halving them."""
    low = high = min(max(guess, 0), len(known) - 1)
    step = 1
    while low > 0 and known[low] > key:
        low, high, step = max(low - step, 0), low, 2 * step
    while high < len(known) - 1 and known[high] < key:
        low, high, step = high, min(high + step, len(known) - 1), 2 * step
    while low < high:
        middle = (low + high) >> 1
        if known[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low if known[low] == key else -1


@inline
def _insert(columns: Index, values: Floats, first: int, end: int, column: int, rate: float) -> int:
    """Add to the sorted row in `first:end`; returns its new end."""
    at = end
    while at > first and columns[at - 1] > column:
        at -= 1
    if at > first and columns[at - 1] == column:
        values[at - 1] += rate
        return end
    for e in range(end, at, -1):
        columns[e], values[e] = columns[e - 1], values[e - 1]
    columns[at], values[at] = column, rate
    return end + 1


@leaf_kernel
def _rows(
    moves: Moves,
    known: Ints,
    below: int,
    anchor: Ints,
    absorbing: bool,
    distance: Ints,
    csr: tuple[Index, Index, Floats],
    boundary: Ints,
    outflow: Array,
    farthest: Ints,
) -> int:
    """Fill the rows of the keys from `known[below]` on; returns the number of boundary states."""
    lengths, target = moves.lengths, moves.target
    ends, columns, values = csr
    end = count = 0
    for row in range(len(ends)):
        here, first, last, is_redirected = below + row, end, -1, False
        k, roomy = enter(moves, known[here])
        for m in range(moves.start[k], moves.start[k + 1]):
            rate = move_rate(moves, m)
            if rate <= 0:
                continue
            key, fits = known[here] + moves.offset[m], True
            if not (roomy and moves.plain[m]):
                key, fits = jump(moves, m)
                if key < 0:
                    continue
            to = here + distance[m]
            if not (0 <= to < len(known) and known[np.uint64(to)] == key):
                to = _find(known, key, to)
                distance[m] = to - here if to >= 0 else distance[m]
            if to < 0 or not fits:
                jump(moves, m)
                if len(anchor):
                    to = -1
                    for stand_in in _redirections(moves, m, anchor):
                        to = to if to >= 0 else _find(known, stand_in, here)
                to = to if to >= 0 and not absorbing else here
                rest, is_redirected = known[to], True
                for j in range(len(lengths)):
                    outflow[count, j] += rate * abs(target[j] - rest // moves.strides[j])
                    farthest[j] = max(farthest[j], target[j])
                    rest %= moves.strides[j]
                outflow[count, -1] += rate * (absorbing or rest != moves.environment[m])
            if to > last and to != here:
                columns[np.uint64(end)], values[np.uint64(end)] = to, rate
                end, last = end + 1, to
            elif to != here:
                end = _insert(columns, values, first, end, to, rate)
        ends[row] = end
        if is_redirected:
            boundary[count] = row
            count += 1
    return count
