"""States as 64-bit keys, and sets of them spread over the ranks in key order."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TypeVar

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask, inline, leaf_kernel
from sparsenet.core.options import option
from sparsenet.core.parallel import memory, threads
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.overflow import require_sound
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.model import State
from sparsenet.generators.states import packing

T = TypeVar("T")

_CHUNK = 1 << 15  # states that are decoded at a time
_SAMPLES = 256  # keys sampled for each rank, to choose where the ranks' runs are cut
_MOST_KEYS = 2**62  # so that a key plus a change of key fits in 64 bits


@dataclass(frozen=True)
class Lattice:
    """Numbers the states with queue j at most `caps[j]`: first queue slowest, environment fastest.

    Keys thus sort in the same order whatever the caps are.
    """

    caps: tuple[int, ...]
    environments: int

    def __post_init__(self) -> None:
        if self.volume >= _MOST_KEYS:
            raise TooManyStatesError(
                f"the states span a box of 2^{self.volume.bit_length() - 1} points, past the 2^62 "
                f"that can be numbered; use fewer queues or phases, a larger {option('tol')} or "
                f"a smaller {option('max_queue')}"
            )

    @property
    def volume(self) -> int:
        """The number of keys."""
        return prod(cap + 1 for cap in self.caps) * self.environments

    @cached_property
    def strides(self) -> Ints:
        """The change of key when each queue grows by one."""
        sizes = [self.environments, *(cap + 1 for cap in self.caps[:0:-1])]
        return np.cumprod(sizes, dtype=np.int64)[::-1].copy()

    def encode(self, lengths: Array, environment: Array | int) -> Ints:
        """The keys of states, given their lengths (states x queues) and environments."""
        return lengths @ self.strides + environment

    def decode(self, keys: Ints) -> tuple[Ints, Ints]:
        """The queue lengths (states x queues) and the environment of each key."""
        parts = np.empty((len(self.caps) + 1, len(keys)), np.int64)
        parts[-1] = keys
        for row, stride in zip(parts, self.strides.tolist(), strict=False):
            np.floor_divide(parts[-1], stride, out=row)  # by a constant, which NumPy does quickly
            parts[-1] -= row * stride
        return parts[:-1].T, parts[-1]


@dataclass(frozen=True, eq=False)
class Listing(Lattice):
    """Numbers only the states in a `table`, for a box with too many points for 64-bit keys.

    The order is that of a lattice. There is no environment, and a state that is not listed has the
    key -1. Every rank holds the whole table.
    """

    table: packing.Packed

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @classmethod
    def of(cls, caps: tuple[int, ...], words: Ints) -> Listing:
        """The listing of these packed states, which may come in any order and more than once."""
        words = words[np.lexsort(words.T[::-1])]
        is_new = np.append(True, (words[1:] != words[:-1]).any(axis=1))[: len(words)]
        return cls(caps, 1, packing.packed(caps, words[is_new]))

    @classmethod
    def holding(cls, comm: Comm, caps: tuple[int, ...], lengths: Ints) -> Listing:
        """The listing of the states whose `lengths` any rank gives. Collective."""
        words = packing.pack(packing.packed(caps), lengths)
        return cls.of(caps, comm.concatenate(words.ravel()).reshape(-1, words.shape[1]))

    @property
    def volume(self) -> int:
        return len(self.table.words)

    @cached_property
    def strides(self) -> Ints:
        return np.zeros(len(self.caps), np.int64)

    def encode(self, lengths: Array, environment: Array | int) -> Ints:
        rows = np.array(np.atleast_2d(lengths), np.int64, order="C")
        caps = np.array(self.caps)
        table = self.table._replace(row=self.table.row.copy())  # threads call this
        keys = np.empty(len(rows), np.int64)
        packing.find_all(table, rows, caps, keys)
        return np.where(((rows >= 0) & (rows <= caps)).all(axis=1), keys, -1)

    def decode(self, keys: Ints) -> tuple[Ints, Ints]:
        return packing.unpack(self.table, keys), np.zeros(len(keys), np.int64)


def is_too_wide(caps: Sequence[int]) -> bool:
    """Whether a box with these caps and no environment has too many points for a `Lattice`."""
    return prod(cap + 1 for cap in caps) >= _MOST_KEYS


@dataclass(frozen=True, eq=False)
class StateSet:
    """This rank's run of a sorted set of keys. A state's number is its place in that order."""

    comm: Comm
    lattice: Lattice
    keys: Ints

    @property
    def offsets(self) -> Ints:
        """The number of each rank's first state, and then the total. Collective on first use."""
        # Not a cached_property, whose lock all threads share: they would wait for each other.
        if "_offsets" not in vars(self):
            vars(self)["_offsets"] = self.comm.offsets(len(self.keys))
        return vars(self)["_offsets"]

    @property
    def size(self) -> int:
        """The number of states on all ranks."""
        return int(self.offsets[-1])

    def subset(self, keep: Mask) -> StateSet:
        """The set of the local states that `keep` marks."""
        return StateSet(self.comm, self.lattice, self.keys[keep])

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Free the keys for the duration if they are many and consecutive, as a whole box's are."""
        count = len(self.keys)
        first = int(self.keys[:1].sum())
        is_aside = count >= memory.LARGE and self.keys[-1] == first + count - 1
        if is_aside:
            del vars(self)["keys"]
        try:
            yield
        finally:
            if is_aside:
                vars(self)["keys"] = np.arange(first, first + count)

    def chunks(self) -> Iterator[tuple[slice, Ints, Ints]]:
        """The local states, decoded a piece at a time: positions, lengths, environment."""
        for start in range(0, len(self.keys), _CHUNK):
            part = slice(start, start + _CHUNK)
            yield part, *self.lattice.decode(self.keys[part])

    def map(self, work: Callable[[slice, Ints, Ints], T]) -> list[T]:
        """The results of `work(positions, lengths, environment)` on each chunk, in threads."""

        def on(run: slice) -> list[T]:
            starts = range(run.start, run.stop, _CHUNK)
            parts = (slice(start, min(start + _CHUNK, run.stop)) for start in starts)
            return [work(part, *self.lattice.decode(self.keys[part])) for part in parts]

        return [found for run in threads.over(self.comm, len(self.keys), on) for found in run]

    def values(self, formula: Formula) -> Floats:
        """The value of a formula of the lengths in each local state."""

        def checked(_: slice, lengths: Ints, __: Ints) -> Floats:
            require_sound(formula, lengths.T.__getitem__, "in a label, a reward or an init block")
            return evaluate([formula], lengths)[0]

        return np.concatenate([[], *self.map(checked)])

    @cached_property
    def extent(self) -> Ints:
        """The greatest length of each queue. Collective on first use."""
        ends = self
        strides = self.lattice.strides
        if len(strides) > 1 and strides[-2]:
            # Among states that agree in all queues but the last, only the last state matters.
            parts = np.array_split(self.keys, len(self.keys) // _CHUNK + 1)
            keys = [own[np.diff(own // strides[-2], append=-1) != 0] for own in parts]
            ends = StateSet(self.comm, self.lattice, np.concatenate(keys))
        tops = ends.map(lambda _, lengths, __: lengths.max(axis=0))
        return self.comm.max(np.max([0 * self.lattice.strides, *tops], axis=0))

    def environment_law(self, probability: Floats) -> Floats:
        """The marginal law of the environment under `probability`. Collective."""
        size = self.lattice.environments
        law = np.zeros(size)
        step = max(size, _CHUNK)
        for start in range(0, len(self.keys), step):
            keys = self.keys[start : start + step]
            environment = keys - keys // size * size  # quicker in NumPy than keys % size
            law += np.bincount(environment, probability[start : start + step], size)
        return self.comm.sum(law)

    def keys_in(self, lattice: Lattice) -> Ints:
        """The local states' keys in another lattice, or -1 for those outside it."""
        keys = self.keys.copy()

        def rekey(part: slice, lengths: Ints, environment: Ints) -> None:
            if isinstance(lattice, Listing):
                keys[part] = lattice.encode(lengths, environment)
                return
            is_inside = np.ones(len(environment), bool)
            for column, stride, cap in zip(lengths.T, lattice.strides, lattice.caps, strict=True):
                environment += stride * column
                is_inside &= column <= cap
            keys[part] = np.where(is_inside, environment, -1)

        if lattice != self.lattice:
            self.map(rekey)
        return keys

    def locate(self, keys: Ints) -> Ints:
        """The number of the state with each key, or -1. Keys must be sorted. Collective."""
        counts, asked = self.comm.alltoall(self._split(keys), keys)
        place = self._place(asked)
        number = np.where(place < 0, -1, place + self.offsets[self.comm.rank])
        return self.comm.alltoall(counts, number)[1]

    def number_of(self, state: State) -> int:
        """The number of a state within the lattice, or -1. Collective."""
        key = self.lattice.encode(np.array([state.lengths]), state.environment)
        return int(self.locate(key)[0])

    def likeliest(self, probability: Floats) -> State:
        """The state with the greatest probability. Collective."""
        place = self.comm.argmax(probability) - self.offsets[self.comm.rank]
        key = self.comm.max(int(self.keys[place]) if 0 <= place < len(self.keys) else -1)
        lengths, environment = self.lattice.decode(np.array([key]))
        return State(tuple(lengths[0].tolist()), int(environment[0]))

    def carry(self, other: StateSet, values: Floats) -> tuple[Floats, float]:
        """Move `values` from the states of `other` to these, with 0 for the new ones.

        Also returns the sum of the values whose states are not here. Collective.
        """
        keys = other.keys_in(self.lattice)
        inside = keys >= 0
        _, keys, sent = self.comm.alltoall(self._split(keys[inside]), keys[inside], values[inside])
        place = self._place(keys)
        carried = np.zeros(len(self.keys))
        carried[place[place >= 0]] = sent[place >= 0]
        return carried, self.comm.sum(float(values[~inside].sum() + sent[place < 0].sum()))

    def distance(self, probability: Floats, other: StateSet, other_probability: Floats) -> float:
        """The total variation between distributions on these states and on others. Collective."""
        carried, outside = self.carry(other, other_probability)
        inside = self.comm.sum(float(np.abs(probability - carried).sum()))
        return min((inside + outside) / 2, 1.0)

    def _split(self, keys: Ints) -> Ints:
        """How many of these sorted keys fall in each rank's range."""
        own = int(self.keys[0]) if len(self.keys) else self.lattice.volume
        firsts = np.minimum.accumulate(self.comm.allgather(own)[::-1])[::-1]
        return np.diff([0, *np.searchsorted(keys, firsts[1:]), len(keys)])

    def _place(self, keys: Ints) -> Ints:
        """The position of each key among the local ones, or -1."""
        if not len(self.keys):
            return np.full(len(keys), -1)
        if len(keys) < _CHUNK:
            place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
            return np.where(self.keys[place] == keys, place, -1)
        place = np.empty(len(keys), np.int64)
        _find_all(self.keys, keys, place)
        return place


def distribute(comm: Comm, lattice: Lattice, keys: Ints, values: Array) -> tuple[StateSet, Array]:
    """Spread distinct keys and their values over the ranks in about even runs, by sample sort.

    Each rank's keys must be sorted. Collective.
    """
    if comm.size > 1:
        step = max(1, comm.sum(len(keys)) // (comm.size * _SAMPLES))
        sample = np.sort(comm.concatenate(keys[::step]))
        cuts = sample[np.arange(1, comm.size) * len(sample) // comm.size]
        counts = np.diff([0, *np.searchsorted(keys, cuts), len(keys)])
        _, keys, values = comm.alltoall(counts, keys, values)
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        values = values[order]
    return StateSet(comm, lattice, keys), values


def merged(comm: Comm, lattice: Lattice, keys: Ints, values: Floats) -> tuple[StateSet, Floats]:
    """The set of keys that come in any order, on any ranks, and the sum of each one's values.

    A key is first sent to a rank chosen by its hash, where its repeats meet. Collective.
    """
    keys, values = comm.send(keys % 1_000_003 % comm.size, keys, values)
    keys, position = np.unique(keys, return_inverse=True)
    return distribute(comm, lattice, keys, np.bincount(position, values, len(keys)).astype(float))


def tabulated(
    comm: Comm, lengths: Ints, environment: Ints | int, environments: int, values: Floats
) -> tuple[StateSet, Floats]:
    """Like `merged`, for states given by their lengths, in the least lattice that holds them."""
    caps = tuple(comm.max(lengths.max(axis=0, initial=0)).tolist())
    is_listed = environments == 1 and is_too_wide(caps)
    lattice = Listing.holding(comm, caps, lengths) if is_listed else Lattice(caps, environments)
    return merged(comm, lattice, lattice.encode(lengths, environment), values)


@inline
def find(known: Ints, key: int, guess: int) -> int:
    """The position of `key`, or -1, by doubling steps from a guess and then halving them."""
    low = min(max(guess, 0), len(known) - 1)
    high = low
    step = 1
    while low > 0 and known[low] > key:
        high = low
        low = max(low - step, 0)
        step = 2 * step
    while high < len(known) - 1 and known[high] < key:
        low = high
        high = min(high + step, len(known) - 1)
        step = 2 * step
    while low < high:
        middle = (low + high) >> 1
        if known[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low if known[low] == key else -1


@leaf_kernel
def _find_all(known: Ints, keys: Ints, places: Ints) -> None:
    """`find` each key, starting next to the one before, which is quick for sorted keys."""
    guess = len(keys) * 0  # with a literal 0, Numba would compile `find` twice
    for k in range(len(keys)):
        places[k] = find(known, keys[k], guess)
        guess = places[k] + 1 if places[k] >= 0 else guess
