"""States too wide for one key, as rows of 64-bit words in a hash table."""

from typing import NamedTuple

import numpy as np

from sparsenet.core.kernels.compiled import Ints, inline, leaf_kernel

_BITS = 63  # used in each word, so that none is negative
_WORD, _SHIFT, _MASK = range(3)  # the columns of `fields`


class Packed(NamedTuple):
    """A hash table of states, each packed into a row of words.

    Rows sort as their lengths do: the first queue has the highest bits of the first word.
    """

    fields: Ints  # for each queue, where its bits are
    words: Ints  # for each state
    slots: Ints  # open addressing: the row of a state, or -1
    row: Ints  # scratch space


def packed(caps: tuple[int, ...], words: Ints | None = None, room: int = 0) -> Packed:
    """A table for lengths up to `caps` that holds the rows `words`, with `room` for more."""
    fields = []
    word = 0
    free = _BITS
    for bits in map(int.bit_length, caps):
        if bits > free:
            word += 1
            free = _BITS
        free -= bits
        fields.append([word, free, 2**bits - 1])
    words = np.zeros((0, word + 1), np.int64) if words is None else words
    slots = np.full(2 << (len(words) + room).bit_length(), -1)
    rows = np.concatenate([words, np.zeros((room, word + 1), np.int64)])
    table = Packed(np.array(fields, np.int64).reshape(-1, 3), rows, slots, np.zeros(word + 1, int))
    if len(words):
        _enter_all(table, len(words))
    return table


def pack(table: Packed, lengths: Ints) -> Ints:
    """The words of each row of `lengths`."""
    words = np.zeros((len(lengths), len(table.row)), np.int64)
    for (word, shift, _), column in zip(table.fields.tolist(), lengths.T, strict=True):
        words[:, word] |= column << shift
    return words


def unpack(table: Packed, rows: Ints) -> Ints:
    """The lengths of the states in these rows of the table."""
    word, shift, mask = table.fields.T
    return table.words[rows][:, word] >> shift & mask


@inline
def is_listed(table: Packed | None) -> bool:
    """Whether states are numbered by this table, and not by a lattice."""
    return False if table is None else len(table.fields) > 0


@leaf_kernel
def row_of(table: Packed | None, lengths: Ints, caps: Ints) -> tuple[int, bool]:
    """The row of a state once cut to the caps, and whether it is listed.

    A state that is not listed gets the row one past the last.
    """
    if table is None:
        return -1, False
    row = table.slots[slot_of(table, lengths, caps)]
    return row if row >= 0 else len(table.words), row >= 0


@leaf_kernel
def read_row(table: Packed | None, row: int, lengths: Ints) -> None:
    """Fill in the `lengths` of the state in one row."""
    if table is None:
        return
    for j in range(len(lengths)):
        word = table.words[row, table.fields[j, _WORD]]
        lengths[j] = word >> table.fields[j, _SHIFT] & table.fields[j, _MASK]


@leaf_kernel
def slot_of(table: Packed, lengths: Ints, caps: Ints) -> int:
    """The slot where a state is, or belongs, once cut to the caps. Its words are left in `row`."""
    for w in range(len(table.row)):
        table.row[w] = 0
    for j in range(len(lengths)):
        table.row[table.fields[j, _WORD]] |= min(lengths[j], caps[j]) << table.fields[j, _SHIFT]
    return _probe(table)


@leaf_kernel
def _probe(table: Packed) -> int:
    """The slot that holds `table.row`, or the free one where it belongs, by linear probing."""
    mixed = np.uint64(0)
    for word in table.row:
        mixed ^= np.uint64(word)
        for _ in range(2):  # the bits in use may be the highest ones
            mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    mask = len(table.slots) - 1
    slot = int(mixed >> np.uint64(24)) & mask
    while table.slots[slot] >= 0:
        is_same = True
        for w in range(len(table.row)):
            is_same &= table.words[table.slots[slot], w] == table.row[w]
        if is_same:
            break
        slot = (slot + 1) & mask
    return slot


@leaf_kernel
def _enter_all(table: Packed, count: int) -> None:
    for i in range(count):
        for w in range(len(table.row)):
            table.row[w] = table.words[i, w]
        table.slots[_probe(table)] = i


@leaf_kernel
def find_all(table: Packed, lengths: Ints, caps: Ints, rows: Ints) -> None:
    """Fill `rows` with the row of each state once cut to the caps, or -1."""
    for i in range(len(lengths)):
        rows[i] = table.slots[slot_of(table, lengths[i], caps)]
