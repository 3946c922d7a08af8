"""The one assembler: from events to the CSR rows of any run of states.

A transition may leave the truncation. In a box, customers past a cap are dropped. Any other set has
an anchor, a state in its bulk, and a rule. These are tried in turn until one is in the set:

1. the part of the transition that leads towards the anchor;
2. that, and a little further;
3. the anchor's queue lengths, with the transition's environment;
4. the anchor.

The rule INWARD tries all four, so no flow back to the bulk is blocked. BLOCKING gives up a plain
step if the first fails, which distorts least. RESTARTING begins at the third, and can make no false
well.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import (
    Array,
    Floats,
    Index,
    Ints,
    Mask,
    inline,
    kernel,
    leaf_kernel,
)
from sparsenet.core.options import option
from sparsenet.core.parallel import memory, threads
from sparsenet.core.sparse.rows import RowBlock, check_entries, close_up, ranked
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.lattice import Listing, StateSet, find
from sparsenet.generators.states.moves import (
    Moves,
    enter,
    hastened,
    jump,
    move_rate,
    refuse_fault,
    tabulate,
)
from sparsenet.generators.states.packing import is_listed

INWARD, BLOCKING, RESTARTING = range(3)
_PULL = 32  # a redirected transition may go one such part of the way to the anchor
# With many queues most transitions are exits, and the estimate of the error copies their lengths.
_EXIT_COPIES = 6
_UNCHECKED = 2**28
# the second for a matrix, its transpose and a part
_UNCOUNTED = 2**28
_COUNTED_BYTES = 40.0


@dataclass(frozen=True, eq=False)
class Exits:
    """The transitions from this rank's states that leave the set.

    source:  the local state that is left.
    lengths, environment: the state that it leads to in the model.
    landing: the key of the state that it leads to instead, which may be its source.
    """

    source: Ints
    rate: Floats
    lengths: Ints
    environment: Ints
    landing: Ints

    @property
    def targets(self) -> tuple[Ints, Ints]:
        return self.lengths, self.environment


@dataclass(eq=False, kw_only=True)
class TruncatedChain(FiniteChain):
    """A model's chain on a finite set of its `states`.

    exits:      the model's transitions that leave the set. If the boundary is absorbing they are
                the chain's `leak`; otherwise `matrix` has them redirected into the set.
    most_moves: the most transitions that a state can have in the model.
    """

    states: StateSet
    exits: Exits
    most_moves: int

    @property
    def is_closed(self) -> bool:
        """Whether no transition leaves the set. Collective."""
        return not self.states.comm.max(len(self.exits.rate))

    @property
    def farthest(self) -> Ints:
        """The greatest length of each queue that an exit leads to. Collective."""
        return self.states.comm.max(self.exits.lengths.max(axis=0, initial=0))

    def restrict(self, keep: Mask) -> "TruncatedChain":
        """The chain on a closed subset of its states. Collective."""
        source, *rest = (part[keep[self.exits.source]] for part in vars(self.exits).values())
        inner = self.within(keep)
        return TruncatedChain(
            inner.rates,
            inner.loops,
            inner.leak,
            inner.repeats,
            states=self.states.subset(keep),
            exits=Exits((keep.cumsum() - 1)[source], *rest),
            most_moves=self.most_moves,
        )


def assemble(
    model: Model,
    states: StateSet,
    anchor: State | None,
    absorbing: bool = False,
    *,
    rule: int = INWARD,
    is_strict: bool = True,
    only: Mask | None = None,
) -> TruncatedChain:
    """Build this rank's rows; with no anchor, those of a box.

    If the boundary is `absorbing`, a transition out of the set is left out. Unless it `is_strict`,
    so is one whose rate makes no sense, as it may in a state that is never reached. With
    `only`, the rows of the other local states are left empty. A PRISM model gets its `loops`, which
    are 1 where nothing can happen. Collective.
    """
    comm = states.comm
    keys = states.keys
    offsets = states.offsets
    only = np.ones(len(keys), bool) if only is None else only
    moves, _code = hastened(tabulate(model, states.lattice), int(only.sum()))
    home = np.array([] if anchor is None else [*anchor.lengths, anchor.environment, rule], np.int64)
    if anchor and isinstance(states.lattice, Listing):
        home[-2] = states.lattice.encode(home[:-2], 0)[0]
    known, ghosts, below = _with_neighbours(moves, states, home, only)
    runs = threads.shares(comm, len(keys))
    starts = _row_starts(model, moves, states, only, runs)
    loops = np.zeros(len(keys) if model.keeps_self_loops else 0)
    # NumPy asks for huge pages, which kernels do not; pages never written cost nothing.
    indptr = np.zeros(len(keys) + 1, np.uint32)
    columns = np.empty(starts[-1], np.uint32)
    values = np.empty(starts[-1])

    def fill(k: int) -> tuple[Array, Ints]:
        run = runs[k]
        own = moves.for_thread()
        csr = (indptr[1:][run], columns[starts[k] :], values[starts[k] :], loops[run])
        exits = np.empty((starts[k + 1] - starts[k], 3), np.uint32)
        # Neighbouring states find a move's target the same distance away, so most guesses hit.
        distance = np.zeros(len(own.event), np.int64)
        rows = (known, below + run.start, only[run])
        count = _rows(own, *rows, home, absorbing, distance, csr, exits)
        return exits[:count].astype(np.int64), own.fault

    exits, faults = zip(*threads.each(len(runs), fill), strict=True)
    for found in comm.allgather(faults) if model.has_formulas and is_strict else ():
        for fault in found:
            refuse_fault(model, fault)
    close_up(indptr[1:], runs, starts, columns, values)
    columns = columns[: indptr[-1]]
    values = values[: indptr[-1]]
    if below:
        _own_columns_first(columns, below, len(keys))
    count = comm.sum(sum(map(len, exits)))
    if (needed := _EXIT_COPIES * 8.0 * len(model.queues) * count) > _UNCHECKED:
        what = f"{states.size:,} states have {count:,} transitions that leave them"
        memory.require(comm, needed, what, f"Use a larger {option('tol')}, or fewer queues")
    source, move, landing = np.concatenate(exits).T
    rate = np.empty(len(move))
    lengths = np.empty((len(move), len(model.queues)), np.int64)
    _follow(moves, known[source], move.copy(), rate, lengths)
    source -= below
    return TruncatedChain(
        RowBlock(comm, offsets, indptr, columns, values, ghosts),
        loops=loops if model.is_discrete else None,
        leak=np.bincount(source, rate, len(keys)).astype(float) if absorbing else None,
        repeats=loops if model.keeps_self_loops and not model.is_discrete else None,
        states=states,
        exits=Exits(source, rate, lengths, moves.environment[move], known[landing]),
        most_moves=len(moves.rate) if model.has_choices else int(np.diff(moves.start).max()),
    )


def _row_starts(
    model: Model, moves: Moves, states: StateSet, only: Mask, runs: list[slice]
) -> Ints:
    """Where each run of rows may begin. Commands are seldom all enabled, so where room for them
    all would be much, those that are get counted. Collective."""
    keys = states.keys
    comm = states.comm
    counts = [_count_moves(moves.start, keys[run], only[run]) for run in runs]
    if model.has_narrow_guards and (model.has_choices or comm.max(sum(counts)) > _UNCOUNTED):

        def count(k: int) -> int:
            return _count_enabled(moves.for_thread(), keys[runs[k]], only[runs[k]])

        total = comm.sum(sum(counts := threads.each(len(runs), count)))
        what = f"{states.size:,} states have {total:,} transitions"
        memory.require(comm, _COUNTED_BYTES * total, what, "Use more ranks on more machines")
    check_entries(comm, sum(counts))
    return np.cumsum([0, *counts])


def _with_neighbours(
    moves: Moves, states: StateSet, anchor: Ints, only: Mask
) -> tuple[Ints, Ints, int]:
    """The local keys among those of other ranks that they lead to; the others' numbers; and
    how many of the others come first."""
    keys = states.keys
    if states.comm.size == 1:
        return keys, keys[:0], 0
    found = np.empty(len(keys) + 1, np.int64)
    while (count := _foreign_keys(moves, keys, only, anchor, found)) > len(found):
        found = np.empty(count, np.int64)
    wanted = ranked(found[:count])[0]
    if len(anchor) and len(keys):
        homes = states.lattice.encode(anchor[:-2], np.arange(states.lattice.environments))
        wanted = ranked(np.append(wanted, homes[(homes < keys[0]) | (homes > keys[-1])]))[0]
    numbers = states.locate(wanted)
    wanted = wanted[numbers >= 0]
    numbers = numbers[numbers >= 0]
    below = int(np.searchsorted(numbers, states.offsets[states.comm.rank]))
    return np.concatenate([wanted[:below], keys, wanted[below:]]), numbers, below


@kernel
def _count_moves(start: Index, keys: Ints, only: Mask) -> int:
    total = np.uint64(0)
    environments = len(start) - 1
    for i in range(len(keys)):
        if only[i]:
            k = np.uint64(keys[i]) % np.uint64(environments)
            total += start[k + np.uint64(1)] - start[k]
    return int(total)


@leaf_kernel
def _count_enabled(moves: Moves, keys: Ints, only: Mask) -> int:
    total = 0
    for i in range(len(keys)):
        if only[i]:
            enter(moves, keys[i])
            total += max(moves.start[1] - len(moves.event), 0)
            for m in range(len(moves.event)):
                total += move_rate(moves, m) > 0
    return total


@kernel
def _own_columns_first(columns: Index, below: int, owned: int) -> None:
    for e in range(len(columns)):
        if columns[e] < below:
            columns[e] += owned
        elif columns[e] < below + owned:
            columns[e] -= below


@inline
def _redirections(moves: Moves, m: int, anchor: Ints) -> tuple[int, int, int, int]:
    """The keys that may take the place of a move's target, best first."""
    lengths = moves.lengths
    target = moves.target
    k = moves.environment[m]
    if is_listed(moves.listing):  # the anchor then has its key in place of an environment
        return -1, -1, -1, anchor[-2]
    inward = nearer = home = 0
    for j in range(len(lengths)):
        length = min(max(target[j], min(lengths[j], anchor[j])), max(lengths[j], anchor[j]))
        way = anchor[j] - length
        inward += length * moves.strides[j]
        nearer += (length + np.sign(way) * (1 + abs(way) // _PULL)) * moves.strides[j]
        home += anchor[j] * moves.strides[j]
    if anchor[-1] == BLOCKING and moves.plain[m]:
        return inward + k, -1, -1, -1
    if anchor[-1] == RESTARTING:
        inward = nearer = home
    return inward + k, nearer + k, home + k, home + anchor[-2]


@leaf_kernel
def _foreign_keys(moves: Moves, keys: Ints, only: Mask, anchor: Ints, found: Ints) -> int:
    """Count the keys outside this rank's range that `_rows` may look up, with repeats, and
    store as many as fit."""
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
    """Add to the sorted row in `first:end`; returns its new end."""
    at = end
    while at > first and columns[at - 1] > column:
        at -= 1
    if at > first and columns[at - 1] == column:
        values[at - 1] += rate
        return end
    for e in range(end, at, -1):
        columns[e], values[e] = columns[e - 1], values[e - 1]
    columns[at] = column
    values[at] = rate
    return end + 1


@leaf_kernel
def _rows(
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
    """Fill the rows of the keys from `known[below]` on, and return the number of exits. Each has
    its source's place in `known`, its move, and its landing's place."""
    ends, columns, values, loops = csr
    end = count = len(ends) * 0  # a literal would compile each step once more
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
                    for stand_in in _redirections(moves, m, anchor):
                        to = to if to >= 0 else find(known, stand_in, here)
                to = to if to >= 0 and not absorbing else here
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
def _follow(moves: Moves, keys: Ints, move: Ints, rate: Floats, lengths: Ints) -> None:
    for i in range(len(keys)):
        enter(moves, keys[i])
        rate[i] = move_rate(moves, move[i])
        jump(moves, move[i])
        for j in range(len(moves.target)):
            lengths[i, j] = moves.target[j]
