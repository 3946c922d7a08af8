"""Compiled search, over all ranks, for the states that a model reaches within a polytope."""

from typing import Any, NamedTuple

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats, Ints, inline, kernel, leaf_kernel
from sparsenet.core.parallel import threads
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.model import Model
from sparsenet.generators.states import intervals
from sparsenet.generators.states.frontier import (
    FOUND,
    OUTGOING,
    PAGE,
    PAGES,
    QUEUED,
    Frontier,
    allocate,
    drain,
    is_full,
    is_seen,
    mark,
    next_waiting,
    offer,
    slot,
    with_room,
)
from sparsenet.generators.states.lattice import Lattice, Listing, StateSet, distribute, merged
from sparsenet.generators.states.moves import (
    Moves,
    enter,
    jump,
    move_rate,
    tabulate,
    with_native_code,
)
from sparsenet.generators.states.packing import packed, slot_of

_BY_INTERVALS_FROM = 50_000  # points of the lattice, from which `intervals` is tried first
_ALWAYS_LINES = 2**20  # lines for which that search may always take memory
_SLABS_PER_RANK = 4  # runs of keys that each rank owns; several even out the work
_TURN = 10_000  # states that a rank follows between exchanges, at least


class Faces(NamedTuple):
    """A polytope: within the lattice's caps, the lengths n with low <= forms @ n <= high.

    A jump past a cap is not followed, unless `drops` is set: the excess customers are then dropped.
    """

    forms: Floats
    low: Floats
    high: Floats
    drops: bool


def explore(
    model: Model, comm: Comm, lattice: Lattice, faces: Faces, seeds: Ints, most: int
) -> StateSet:
    """The states that can be reached from the keys `seeds` without leaving the `faces`.

    Any rank may hold any seed. Raises TooManyStatesError past `most` states. Collective.
    """
    whole = _whole_lattice(comm, lattice, seeds, most)
    if whole:
        return whole
    moves = tabulate(model, lattice)
    count = threads.count_for(comm, lattice.volume // 8)
    ends = _by_intervals(model, comm, moves, lattice, faces, seeds, most)
    if ends is not None:
        if int((ends[:, 1] + 1 - ends[:, 0]).sum()) > most:
            raise TooManyStatesError(f"more than {most:,} states")
        return StateSet(comm, lattice, intervals.keys_of(comm, lattice, ends))
    # Slabs of keys are dealt to the ranks in turn; a step of the environment alone stays in its
    # slab.
    step = lattice.environments
    slab = step * max(1, lattice.volume // (step * _SLABS_PER_RANK * comm.size * count))
    if count == 1:
        (own,) = comm.send(seeds // slab % comm.size, seeds)
        keys = _search(moves, comm, faces, slab, own, most)
        return distribute(comm, lattice, keys, np.empty(len(keys), bool))[0]

    def work(team: Comm) -> Ints:
        own = seeds[seeds // slab % count == team.rank]
        return _search(moves.for_thread(), team, faces, slab, own, most)

    parts = threads.run(count, work)
    edges = np.arange(0, lattice.volume + slab, slab)
    runs = (np.searchsorted(parts[k % count], edges[k : k + 2]) for k in range(len(edges) - 1))
    keys = np.concatenate([parts[k % count][a:b] for k, (a, b) in enumerate(runs)])
    return StateSet(comm, lattice, keys)


def _whole_lattice(comm: Comm, lattice: Lattice, seeds: Ints, most: int) -> StateSet | None:
    """All the states of the lattice if the seeds fill it, so that no search is needed."""
    if not comm.sum(len(seeds)) >= lattice.volume > 1:
        return None
    states = merged(comm, lattice, seeds, np.zeros(len(seeds)))[0]
    return states if lattice.volume == states.size <= most else None


def listed(
    model: Model, comm: Comm, caps: tuple[int, ...], faces: Faces, seeds: Ints, most: int
) -> StateSet:
    """Like `explore`, for a box with too many points for 64-bit keys. The seeds are lengths.

    The result is numbered by a `Listing`. Every rank does the whole search. Collective.
    """
    first = Listing.holding(comm, caps, seeds)
    moves = tabulate(model, first)
    words = first.table.words
    done = 0
    while done < len(words):
        room = max(len(words), _TURN) + int(moves.start[1])
        table = packed(caps, words, room)
        moves = moves._replace(listing=table)
        done, count = _expand_listed(moves, faces, done, len(words))
        progress.report("finding the states")
        words = table.words[:count]
        if count > most:
            raise TooManyStatesError(f"more than {most:,} states")
    return StateSet(comm, Listing.of(caps, words), np.arange(*comm.share(len(words))))


@leaf_kernel
def _expand_listed(moves: Moves, faces: Faces, done: int, count: int) -> tuple[int, int]:
    """Add the successors of the listed states from `done` on, while the table has room.

    Returns how many states have now been followed, and how many are listed.
    """
    table: Any = moves.listing
    while done < count:
        enter(moves, done)
        if count + moves.start[1] >= len(table.words):
            break
        for m in range(moves.start[0], moves.start[1]):
            if move_rate(moves, m) <= 0 or jump(moves, m)[0] != len(table.words):
                continue
            fits = True
            for j in range(len(moves.target)):
                fits &= moves.target[j] <= moves.caps[j]
            if (fits or faces.drops) and _is_inside(faces, moves.target):
                table.slots[slot_of(table, moves.target, moves.caps)] = count
                for w in range(len(table.row)):
                    table.words[count, w] = table.row[w]
                count += 1
        done += 1
    return done, count


def _by_intervals(
    model: Model, comm: Comm, moves: Moves, lattice: Lattice, faces: Faces, seeds: Ints, most: int
) -> Ints | None:
    """The result of `intervals.reached`, or None where that search does not apply or pay.

    Every rank does the whole of it, which takes a few words of memory for each line.
    """
    lines = lattice.volume // (lattice.caps[-1] + 1)
    is_worth_it = lattice.volume >= _BY_INTERVALS_FROM and lattice.caps[-1] >= 8
    fits = lines <= max(_ALWAYS_LINES, 0 if len(faces.low) else most // (16 * comm.size))
    if not (is_worth_it and fits and model.has_plain_steps and not model.has_formulas):
        return None
    if comm.sum(len(seeds)) != 1:
        return None
    return intervals.reached(moves, lattice, tuple(faces), comm.sum(int(seeds.sum())))  # type: ignore[arg-type]


def _search(moves: Moves, comm: Comm, faces: Faces, slab: int, keys: Ints, most: int) -> Ints:
    """Search from the seeds `keys`, and return the sorted keys found in this rank's slabs.

    The ranks alternate between following their own states and sending each other those that they
    found in the others' slabs. Collective.
    """
    ownership = (slab, comm.size, comm.rank)
    room = int(np.diff(moves.start).max())
    frontier = allocate()
    found = 0
    code = None
    while True:
        done = 0
        while done < len(keys):
            frontier = with_room(frontier, room)
            done = _offer_all(frontier, keys, done)
        if not code:
            moves, code = with_native_code(moves, 2 * found)  # expect as many again
        # The others may have nothing to do until they hear from this rank.
        turn = _TURN + frontier.used[FOUND] // 16
        while turn > 0 and frontier.used[QUEUED]:
            frontier = with_room(frontier, room)
            turn = _expand(moves, faces, frontier, ownership, room, turn)
            room = max(room, int(moves.start[1]))  # joint moves are counted state by state
        progress.report("finding the states")
        keys = drain(frontier)
        found, left = comm.sum(np.array([frontier.used[FOUND], frontier.used[QUEUED] + len(keys)]))
        if found > most:
            raise TooManyStatesError(f"more than {most:,} states")
        if not left:
            return _collect(np.argsort(frontier.first_keys[: frontier.used[PAGES]]), frontier)
        (keys,) = comm.send(keys // slab % comm.size, keys)


@leaf_kernel
def _offer_all(frontier: Frontier, keys: Ints, done: int) -> int:
    """Add `keys[done:]` to the set until a buffer is full; return the next position in `keys`."""
    while done < len(keys) and not is_full(frontier, 0):
        at = slot(frontier, keys[done])
        if not is_seen(frontier, at):
            mark(frontier, at)
            offer(frontier, at)
        done += 1
    return done


@leaf_kernel
def _expand(
    moves: Moves,
    faces: Faces,
    frontier: Frontier,
    ownership: tuple[int, int, int],
    room: int,
    turn: int,
) -> int:
    """Follow the moves of up to `turn` waiting states, and return what is left of `turn`.

    It stops early if the buffers lack `room` for one state's moves, or a state has more than that.
    """
    slab, ranks, rank = ownership
    while turn > 0 and frontier.used[QUEUED] and not is_full(frontier, room):
        key = next_waiting(frontier)
        turn = turn - 1
        k, roomy = enter(moves, key)
        if moves.start[k + 1] - moves.start[k] > room:
            offer(frontier, slot(frontier, key))
            frontier.used[FOUND] -= 1
            break
        for m in range(moves.start[k], moves.start[k + 1]):
            if move_rate(moves, m) <= 0:
                continue
            to = key + moves.offset[m]
            fits = True
            is_simple = roomy and moves.plain[m]
            if not is_simple:
                to, fits = jump(moves, m)
            if to < 0 or not (fits or faces.drops):
                continue
            at = slot(frontier, to)
            if is_seen(frontier, at):
                continue
            mark(frontier, at)
            if is_simple and len(faces.low) and m >= len(moves.event):
                jump(moves, m)
            if is_simple and m < len(moves.event):
                for j in range(len(moves.lengths)):
                    moves.target[j] = moves.lengths[j] + moves.shift[moves.event[m], j]
            if not _is_inside(faces, moves.target):
                continue
            if ranks > 1 and to // slab % ranks != rank:
                frontier.outgoing[frontier.used[OUTGOING]] = to
                frontier.used[OUTGOING] += 1
            else:
                offer(frontier, at)
    return turn


@inline
def _is_inside(faces: Faces, lengths: Ints) -> bool:
    is_inside = True
    for k in range(len(faces.low)):
        value = 0.0
        for j in range(len(lengths)):
            value += faces.forms[k, j] * lengths[j]
        is_inside &= (faces.low[k] <= value) & (value <= faces.high[k])
    return is_inside


@kernel
def _collect(pages: Ints, frontier: Frontier) -> Ints:
    """The keys that were found, in order, given the `pages` in order."""
    keys = np.empty(frontier.used[FOUND], np.int64)
    count = 0
    for page in pages:
        for i in range(PAGE):
            if frontier.found[page] >> i & 1:
                keys[count] = frontier.first_keys[page] + i
                count += 1
    return keys
