"""The states that a search has met, and those whose moves it has yet to follow.

States are bits in pages of consecutive keys. Neighbours then share cache lines, and only the
pages need to be hashed, stacked and sorted.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sparsenet.core.kernels.compiled import Index, Ints, inline, kernel

_PAGE_BITS = 5
PAGE = 1 << _PAGE_BITS  # the keys in one page, a bit for each
# The entries of `Frontier.used`: pages opened, pages on the stack, outgoing keys and states found.
PAGES, QUEUED, OUTGOING, FOUND = range(4)


class Frontier(NamedTuple):
    """The buffers of one rank's search."""

    directory: Ints  # a hash table with open addressing: rows of (key // PAGE, the page's number)
    # For each page
    first_keys: Ints
    seen: Index  # a bit for each state that has been tested for membership
    found: Index  # a bit for each state that is in the set, and is this rank's
    waiting: Index  # a bit for each found state whose moves are yet to be followed
    # For the whole search
    stack: Ints  # the pages with a waiting state
    outgoing: Ints  # the keys that were found for other ranks
    used: Ints


def allocate(pages: int = 1024, outgoing: int = 1024) -> Frontier:
    """An empty frontier with room for so many pages and outgoing keys."""
    seen, found, waiting = np.zeros((3, pages), np.uint32)
    return Frontier(
        np.full((2 * pages, 2), -1, np.int64),
        np.empty(pages, np.int64),
        seen,
        found,
        waiting,
        np.empty(pages, np.int64),
        np.empty(outgoing, np.int64),
        np.zeros(4, np.int64),
    )


def with_room(frontier: Frontier, room: int) -> Frontier:
    """The same search, with buffers enlarged until `is_full(frontier, room)` is false."""
    sizes = {PAGES: len(frontier.stack), OUTGOING: len(frontier.outgoing)}
    wanted = [size * (4 if frontier.used[k] + room + 1 >= size else 1) for k, size in sizes.items()]
    if wanted == list(sizes.values()):
        return frontier
    larger = allocate(*wanted)
    for name in Frontier._fields[1:]:
        old = getattr(frontier, name)
        getattr(larger, name)[: len(old)] = old
    _rehash(frontier.directory, larger.directory)
    return with_room(larger, room)


def drain(frontier: Frontier) -> Ints:
    """Take the keys that were found for other ranks out of their buffer."""
    count = frontier.used[OUTGOING]
    frontier.used[OUTGOING] = 0
    return frontier.outgoing[:count].copy()


@inline
def is_full(frontier: Frontier, room: int) -> bool:
    """Whether `room` more states might overflow a buffer."""
    pages = frontier.used[PAGES] + room + 1
    outgoing = frontier.used[OUTGOING] + room + 1
    return pages >= len(frontier.stack) or outgoing >= len(frontier.outgoing)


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
            new[row, 0] = old[i, 0]
            new[row, 1] = old[i, 1]


@inline
def slot(frontier: Frontier, key: int) -> tuple[np.uint64, np.uint32]:
    """The page and the bit of `key`; opens the page if need be."""
    directory = frontier.directory
    used = frontier.used
    row = _probe(directory, key >> _PAGE_BITS)
    if directory[row, 0] < 0:
        directory[row, 0] = key >> _PAGE_BITS
        directory[row, 1] = used[PAGES]
        frontier.first_keys[used[PAGES]] = key & -PAGE
        used[PAGES] += 1
    return np.uint64(directory[row, 1]), np.uint32(1 << (key & (PAGE - 1)))


@inline
def is_seen(frontier: Frontier, at: tuple[np.uint64, np.uint32]) -> bool:
    return frontier.seen[at[0]] & at[1] != 0


@inline
def mark(frontier: Frontier, at: tuple[np.uint64, np.uint32]) -> None:
    """Record that the state in this `slot` has been seen."""
    frontier.seen[at[0]] |= at[1]


@inline
def offer(frontier: Frontier, at: tuple[np.uint64, np.uint32]) -> None:
    """Add the state in this `slot` to the set, and to those whose moves are to be followed."""
    page, bit = at
    if not frontier.waiting[page]:
        frontier.stack[frontier.used[QUEUED]] = page
        frontier.used[QUEUED] += 1
    frontier.found[page] |= bit
    frontier.waiting[page] |= bit
    frontier.used[FOUND] += 1


@inline
def next_waiting(frontier: Frontier) -> int:
    """Remove a waiting state and return its key. It is from the newest page, which is in cache."""
    page = frontier.stack[frontier.used[QUEUED] - 1]
    bits = np.int64(frontier.waiting[page])
    frontier.waiting[page] = bits & (bits - 1)
    frontier.used[QUEUED] -= frontier.waiting[page] == 0  # avoids a branch
    return frontier.first_keys[page] + trailing_zeros(bits)
