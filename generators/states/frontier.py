"""The depths that a search has found, and the states whose moves it has yet to follow.

States are kept in pages of consecutive keys. Neighbours then share cache lines, and only the
pages need to be hashed, queued and sorted.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sparsenet.core.compiled import Array, Index, Ints, inline, kernel, pick

_PAGE_BITS = 5
PAGE = 1 << _PAGE_BITS
PAGES, QUEUED, OUTGOING, FOUND = range(4)


class Frontier(NamedTuple):
    directory: Ints  # open addressing: rows of (key // PAGE, the page's number)
    depths: Array
    # For each page
    first_keys: Ints
    waiting: Index  # a bit for each state whose moves are yet to be followed
    due: Array  # the depth at which it is queued
    # A binary heap of pages
    queue: Ints
    queue_depths: Array
    # What was found for other ranks
    outgoing_keys: Ints
    outgoing_depths: Array
    used: Ints


def allocate(pages: int = 1024, queued: int = 1024, outgoing: int = 1024) -> Frontier:
    return Frontier(
        np.full((2 * pages, 2), -1, np.int64),
        np.full(pages * PAGE, np.inf, np.float32),
        np.empty(pages, np.int64),
        np.zeros(pages, np.uint32),
        np.full(pages, np.inf, np.float32),
        np.empty(queued, np.int64),
        np.empty(queued, np.float32),
        np.empty(outgoing, np.int64),
        np.empty(outgoing, np.float32),
        np.zeros(4, np.int64),
    )


def with_room(frontier: Frontier, room: int) -> Frontier:
    """The same search, with no buffer that `is_full`."""
    sizes = [len(frontier.due), len(frontier.queue), len(frontier.outgoing_keys)]
    full = [used + room + 1 >= size for used, size in zip(frontier.used, sizes, strict=False)]
    if not any(full):
        return frontier
    larger = allocate(*(size * (4 if f else 1) for size, f in zip(sizes, full, strict=True)))
    for name in Frontier._fields[1:]:
        old = getattr(frontier, name)
        getattr(larger, name)[: len(old)] = old
    _rehash(frontier.directory, larger.directory)
    return with_room(larger, room)


def drain(frontier: Frontier) -> tuple[Ints, Array]:
    count, frontier.used[OUTGOING] = frontier.used[OUTGOING], 0
    return frontier.outgoing_keys[:count].copy(), frontier.outgoing_depths[:count].copy()


@inline
def is_full(frontier: Frontier, room: int) -> bool:
    return (
        frontier.used[PAGES] + room + 1 >= len(frontier.due)
        or frontier.used[QUEUED] + room + 1 >= len(frontier.queue)
        or frontier.used[OUTGOING] + room + 1 >= len(frontier.outgoing_keys)
    )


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
def slot(frontier: Frontier, key: int) -> np.uint64:
    """Where the depth of `key` is kept; opens its page if need be."""
    directory, used = frontier.directory, frontier.used
    row = _probe(directory, key >> _PAGE_BITS)
    if directory[row, 0] < 0:
        directory[row, 0], directory[row, 1] = key >> _PAGE_BITS, used[PAGES]
        frontier.first_keys[used[PAGES]] = key & -PAGE
        used[PAGES] += 1
    return np.uint64(directory[row, 1] * PAGE + (key & (PAGE - 1)))


@inline
def offer(frontier: Frontier, at: np.uint64, depth: np.float32, slack: float) -> None:
    """Lower a state's depth, and have it wait. Its page moves up if it gains more than `slack`."""
    page = np.int64(at) >> _PAGE_BITS
    frontier.used[FOUND] += frontier.depths[at] == np.inf
    frontier.depths[at] = depth
    frontier.waiting[page] |= np.uint64(1) << (at & np.uint64(PAGE - 1))
    if depth + slack < frontier.due[page]:
        push(frontier, int(page), depth)


@inline
def shallowest(frontier: Frontier, page: int) -> tuple[int, np.float32]:
    """The place in its page, and the depth, of the waiting state that comes first; or inf."""
    bits, place, least = np.int64(frontier.waiting[page]), 0, np.float32(np.inf)
    while bits:
        i = trailing_zeros(bits)
        depth = frontier.depths[np.uint64(page * PAGE + i)]
        place, least = pick(depth < least, i, place), pick(depth < least, depth, least)
        bits &= bits - 1
    return place, least


@inline
def push(frontier: Frontier, page: int, depth: np.float32) -> None:
    pages, depths, at = frontier.queue, frontier.queue_depths, frontier.used[QUEUED]
    frontier.used[QUEUED] += 1
    while at > 0 and depths[(at - 1) >> 1] > depth:
        pages[at], depths[at] = pages[(at - 1) >> 1], depths[(at - 1) >> 1]
        at = (at - 1) >> 1
    pages[at], depths[at], frontier.due[page] = page, depth, depth


@inline
def pop(frontier: Frontier) -> tuple[int, float]:
    pages, depths = frontier.queue, frontier.queue_depths
    frontier.used[QUEUED] -= 1
    size, at = frontier.used[QUEUED], 0
    if depths[size] <= depths[0]:  # among equals take the newest, which is in the cache
        return pages[size], depths[size]
    top = pages[0], depths[0]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and depths[child + 1] < depths[child]
        if depths[child] >= depths[size]:
            break
        pages[at], depths[at], at = pages[child], depths[child], child
    pages[at], depths[at] = pages[size], depths[size]
    return top
