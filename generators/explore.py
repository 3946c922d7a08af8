"""Compiled search for the states that a model reaches, over all ranks.

The search is Dijkstra's. A state's depth predicts -log of its probability, and states deeper
than a limit are left out. With no costs, it finds everything reachable in a box.
"""

from typing import NamedTuple

import numpy as np

from sparsenet.core import progress
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Array, Floats, Ints, inline, kernel, leaf_kernel
from sparsenet.core.errors import TooManyStatesError
from sparsenet.generators.lattice import Lattice, StateSet, distribute
from sparsenet.generators.model import Model, State
from sparsenet.generators.moves import Moves, enter, jump, move_rate, tabulate

# Depths are kept in pages of consecutive keys, so that neighbours share cache lines and only
# the pages need sorting.
_PAGE_BITS = 5
_PAGE = 1 << _PAGE_BITS
_SLABS_PER_RANK = 4
LEAST_COST = 1e-3
_PAGES, _QUEUED, _OUTGOING, _FOUND = range(4)


class Terrain(NamedTuple):
    """What a step costs: the rise of `sum_j height[start[j] + n_j]`, if it rises.

    It never costs more than -log of the step's chance, since the target gets at least that
    share of the source's visits. An empty `height` means a box: no costs; and if it `drops`,
    customers past a cap are dropped.
    """

    height: Floats
    start: Ints
    limit: float
    drops: bool = False


class _Search(NamedTuple):
    directory: Ints  # open addressing: rows of (page of keys, its place in `depths`)
    depths: Array
    queue_keys: Ints  # a binary heap, by `queue_depths`
    queue_depths: Array
    outgoing_keys: Ints
    outgoing_depths: Array
    used: Ints


def explore_box(
    model: Model, comm: Comm, lattice: Lattice, start: State, most: int, drops: bool
) -> StateSet:
    """The states reachable from `start`, if a jump past a cap `drops` the excess or is left out."""
    keys = lattice.encode(np.array([start.lengths]), start.environment)[: comm.rank == 0]
    flat = Terrain(np.empty(0), np.empty(0, np.int64), 0.0, drops)
    return explore(model, comm, lattice, flat, keys, np.zeros(len(keys)), most)[0]


def explore(
    model: Model,
    comm: Comm,
    lattice: Lattice,
    terrain: Terrain,
    seeds: Ints,
    depths: Floats,
    most: int,
) -> tuple[StateSet, Array]:
    """The states within the terrain's limit, and their depths. Collective.

    A seed may get less than its given depth: a truncation starves the states downstream of its
    rim, so they only look rare. A switch of the environment is free, as a slow one still matters.
    """
    moves = tabulate(model, lattice)
    # Slabs of keys are dealt to the ranks in turn; a pure switch never leaves its slab.
    step = lattice.environments
    slab = step * max(1, lattice.volume // (step * _SLABS_PER_RANK * comm.size))
    ownership = (slab, comm.size, comm.rank)
    room = int(np.diff(moves.start).max())
    search = _allocate(1024, 1024, 1024)
    near = depths <= terrain.limit
    keys, depths = seeds[near], depths[near].astype(np.float32)
    keys, depths = comm.send(keys // slab % comm.size, keys, depths)
    while True:
        done = 0
        while done < len(keys) or search.used[_QUEUED]:
            search = _with_room(search, room)
            done = _offer_all(search, keys, depths, done)
            if done == len(keys):
                _expand(moves, terrain, search, ownership, room)
            progress.report("finding the states")
            if search.used[_FOUND] > most * (1 if comm.size == 1 else 2):
                break
        keys, depths = _drain(search)
        if comm.max(int(search.used[_QUEUED])):
            raise _too_many(most)
        if not comm.sum(len(keys)):
            break
        keys, depths = comm.send(keys // slab % comm.size, keys, depths)
    pages = search.directory[search.directory[:, 0] >= 0]
    keys, depths = _collect(pages[np.argsort(pages[:, 0])], search, ownership)
    if comm.sum(len(keys)) > most:
        raise _too_many(most)
    return distribute(comm, lattice, keys, depths)


def _too_many(most: int) -> TooManyStatesError:
    return TooManyStatesError(f"more than {most:,} states")


def _allocate(pages: int, queued: int, outgoing: int) -> _Search:
    return _Search(
        np.full((2 * pages, 2), -1, np.int64),
        np.full(pages * _PAGE, np.inf, np.float32),
        np.empty(queued, np.int64),
        np.empty(queued, np.float32),
        np.empty(outgoing, np.int64),
        np.empty(outgoing, np.float32),
        np.zeros(4, np.int64),
    )


def _with_room(search: _Search, room: int) -> _Search:
    """The same search, with every buffer at least `room` short of full."""
    sizes = [len(search.depths) // _PAGE, len(search.queue_keys), len(search.outgoing_keys)]
    full = [used + room >= size for used, size in zip(search.used, sizes, strict=False)]
    if not any(full):
        return search
    larger = _allocate(*(size * (4 if f else 1) for size, f in zip(sizes, full, strict=True)))
    for old, new in zip(search[1:], larger[1:], strict=True):
        new[: len(old)] = old
    _rehash(search.directory, larger.directory)
    return _with_room(larger, room)


def _drain(search: _Search) -> tuple[Ints, Array]:
    count, search.used[_OUTGOING] = search.used[_OUTGOING], 0
    return search.outgoing_keys[:count].copy(), search.outgoing_depths[:count].copy()


@inline
def _probe(directory: Ints, page: int) -> np.uint64:
    """The row of the directory that holds `page`, or the free one where it belongs."""
    mask = np.uint64(len(directory) - 1)
    row = (np.uint64(page) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32) & mask
    while directory[row, 0] != page and directory[row, 0] >= 0:
        row = (row + np.uint64(1)) & mask
    return row


@kernel
def _rehash(old: Ints, new: Ints) -> None:
    for i in range(len(old)):
        if old[i, 0] >= 0:
            row = _probe(new, old[i, 0])
            new[row, 0], new[row, 1] = old[i, 0], old[i, 1]


@inline
def _slot(directory: Ints, used: Ints, key: int) -> np.uint64:
    """Where the depth of `key` is kept; opens its page if need be."""
    row = _probe(directory, key >> _PAGE_BITS)
    if directory[row, 0] < 0:
        directory[row, 0], directory[row, 1] = key >> _PAGE_BITS, used[_PAGES] * _PAGE
        used[_PAGES] += 1
    return np.uint64(directory[row, 1] + (key & (_PAGE - 1)))


@inline
def _push(keys: Ints, depths: Array, used: Ints, key: int, depth: np.float32) -> None:
    at = used[_QUEUED]
    used[_QUEUED] += 1
    while at > 0 and depths[(at - 1) >> 1] > depth:
        keys[at], depths[at] = keys[(at - 1) >> 1], depths[(at - 1) >> 1]
        at = (at - 1) >> 1
    keys[at], depths[at] = key, depth


@inline
def _pop(keys: Ints, depths: Array, used: Ints) -> tuple[int, float]:
    used[_QUEUED] -= 1
    size, at = used[_QUEUED], 0
    if depths[size] <= depths[0]:  # among equals take the newest, whose page is in the cache
        return keys[size], depths[size]
    top = keys[0], depths[0]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and depths[child + 1] < depths[child]
        if depths[child] >= depths[size]:
            break
        keys[at], depths[at], at = keys[child], depths[child], child
    keys[at], depths[at] = keys[size], depths[size]
    return top


@inline
def _rise(moves: Moves, terrain: Terrain) -> float:
    rise = 0.0
    for j in range(len(moves.lengths)):
        rise += terrain.height[terrain.start[j] + moves.target[j]]
        rise -= terrain.height[terrain.start[j] + moves.lengths[j]]
    return rise


@inline
def _is_full(search: _Search, room: int) -> bool:
    return (
        (search.used[_PAGES] + room) * _PAGE >= len(search.depths)
        or search.used[_QUEUED] + room >= len(search.queue_keys)
        or search.used[_OUTGOING] + room >= len(search.outgoing_keys)
    )


@leaf_kernel
def _offer_all(search: _Search, keys: Ints, depths: Array, done: int) -> int:
    """Enter seeds, or finds of other ranks, from `done` on; returns how far it got."""
    while done < len(keys) and not _is_full(search, 0):
        at = _slot(search.directory, search.used, keys[done])
        if depths[done] < search.depths[at]:
            search.used[_FOUND] += search.depths[at] == np.inf
            search.depths[at] = depths[done]
            _push(search.queue_keys, search.queue_depths, search.used, keys[done], depths[done])
        done += 1
    return done


@leaf_kernel
def _expand(
    moves: Moves, terrain: Terrain, search: _Search, ownership: tuple[int, int, int], room: int
) -> None:
    """Follow the moves of queued states until none is left or a buffer needs to grow."""
    directory, depths, queue_keys, queue_depths, outgoing_keys, outgoing_depths, used = search
    box = len(terrain.height) == 0
    slab, ranks, rank = ownership
    while used[_QUEUED] and not _is_full(search, room):
        key, depth = _pop(queue_keys, queue_depths, used)
        if not box and depth > depths[_slot(directory, used, key)]:
            continue  # it was reached by a better way since
        k, roomy = enter(moves, key)
        exit_rate = 0.0
        if not box:
            for m in range(moves.start[k], moves.start[k + 1]):
                exit_rate += move_rate(moves, m)
        for m in range(moves.start[k], moves.start[k + 1]):
            rate = move_rate(moves, m)
            to, fits = key + moves.offset[m], True
            if rate > 0 and not (roomy and moves.plain[m]):
                to, fits = jump(moves, m)
            if rate <= 0 or to < 0 or not (fits or terrain.drops):
                continue
            at = _slot(directory, used, to)
            old, reached = depths[at], np.float32(depth)
            if old <= depth:
                continue
            rise = 0.0
            if not box:
                jump(moves, m)
                rise = _rise(moves, terrain)
            if rise > 0:
                reached = np.float32(depth + min(rise, max(np.log(exit_rate / rate), LEAST_COST)))
                if reached > terrain.limit or reached >= old:
                    continue
            depths[at] = reached
            if ranks > 1 and to // slab % ranks != rank:
                outgoing_keys[used[_OUTGOING]], outgoing_depths[used[_OUTGOING]] = to, reached
                used[_OUTGOING] += 1
            else:
                used[_FOUND] += old == np.inf
                _push(queue_keys, queue_depths, used, to, reached)


@kernel
def _collect(pages: Ints, search: _Search, ownership: tuple[int, int, int]) -> tuple[Ints, Array]:
    slab, ranks, rank = ownership
    keys = np.empty(search.used[_FOUND], np.int64)
    depths = np.empty(search.used[_FOUND], np.float32)
    count = 0
    for p in range(len(pages)):
        for i in range(_PAGE):
            key, depth = pages[p, 0] * _PAGE + i, search.depths[pages[p, 1] + i]
            if depth < np.inf and (ranks == 1 or key // slab % ranks == rank):
                keys[count], depths[count] = key, depth
                count += 1
    return keys[:count], depths[:count]
