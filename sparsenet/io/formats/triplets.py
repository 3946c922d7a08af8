"""Collecting a matrix's entries, and all else that its file says, while a reader finds them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet.core.chain import Caption, Chain, Reward
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.options import option
from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import Comm
from sparsenet.io.formats.reading import Reading
from sparsenet.io.formats.rewards import RewardDraft, own_rows

# The most states that may appear in no entry. More would take memory on a header's word alone.
MAX_UNMENTIONED = 1_000_000
_BYTES_PER_ENTRY = 60  # at the peak of building the rows


@dataclass
class Triplets:
    """A `Chain` in the making, whose fields it shares.

    `entries` counts the entries of all ranks, and `has_sheets` says that the file is of a kind from
    which `sheet` can choose.
    """

    comm: Comm
    reading: Reading = field(default_factory=Reading)
    size: int = 0
    entries: int = 0
    kind: str | None = None
    has_loops: bool = False
    names: list[str] | None = None
    labels: dict[str, Ints] = field(default_factory=dict)
    variables: dict[str, Floats] = field(default_factory=dict)
    rewards: dict[str, RewardDraft] = field(default_factory=dict)
    caption: Caption | None = None
    notes: list[str] = field(default_factory=list)
    reward_notes: dict[str, str] = field(default_factory=dict)
    has_sheets: bool = False
    rows: Any = None  # this rank's CSR rows, if the reader builds them itself
    _parts: list[tuple[Array, Array, Floats]] = field(default_factory=list)
    _triangles: set[str] = field(default_factory=set)  # those listed, of a mirrored matrix

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        """Add entries that every rank has read, of which each keeps an even share.

        Since all ranks see all entries, a fault in them stops all ranks alike.
        """
        self.entries += len(values)
        share = slice(*self.comm.share(len(values)))
        largest = max(rows.max(initial=0), columns.max(initial=0))
        index = np.int32 if largest < 2**31 else np.int64
        self._parts.append(
            (rows[share].astype(index), columns[share].astype(index), values[share].astype(float))
        )

    def add_mirror_images(self, rows: Array, columns: Array, values: Array, sign: int) -> None:
        """Add `sign` times each entry (i, j) off the diagonal, as the entry (j, i)."""
        if (rows > columns).any():
            self._triangles.add("lower")
        if (rows < columns).any():
            self._triangles.add("upper")
        is_off = rows != columns
        self.add(columns[is_off], rows[is_off], sign * values[is_off])

    def expect(self, entries: int) -> None:
        """Refuse the file unless it had the number of entries that its header announced."""
        if self.entries != entries:
            is_short = self.entries < entries
            remedy = "it may be cut short, so write it again" if is_short else "correct the header"
            raise InputError(
                f"its header announces {entries:,} entries, but it has {self.entries:,}; {remedy}"
            )

    def check_size(self, to_come: int = 0) -> None:
        """Refuse a number of states that the entries, with those `to_come`, cannot justify.

        Call this before allocating anything by the number of states.
        """
        entries = self.entries + to_come
        if not 0 < self.size <= 2 * entries + MAX_UNMENTIONED:
            raise InputError(
                f"it claims {self.size:,} states, with {entries:,} entries; "
                "check its header and its state numbers"
            )

    def reward(self, name: str) -> RewardDraft:
        return self.rewards.setdefault(name, RewardDraft(self.comm))

    def variable(self, name: str, values: Floats) -> None:
        """Give each state its value of a variable, unless a double may have rounded one."""
        if name in self.variables:
            raise InputError(f"two variables are called {name!r}; rename one")
        if np.abs(values).max(initial=0) >= 2.0**53:
            raise InputError(
                f"the variable {name!r} reaches 2^53, from where whole numbers would be rounded; "
                "give it smaller values, or leave it out"
            )
        self.variables[name] = values

    def label(self, name: str, states: Ints) -> None:
        self.labels[name] = np.append(self.labels.get(name, states[:0]), states)

    def label_all(self, names: list[str], number: Ints, states: Ints) -> None:
        """For each i, give the state `states[i]` the label `names[number[i]]`."""
        order = np.argsort(number, kind="stable")
        cuts = np.searchsorted(number[order], np.arange(1, len(names)))
        for name, members in zip(names, np.split(states[order], cuts), strict=False):
            self.label(name, members)

    def chain(self, origin: str) -> Chain:
        """The finished chain, with `origin` as the name of its file. Collective."""
        self.check_size()
        labels = {name: np.unique(states) for name, states in self.labels.items()}
        rows = self._own_rows() if self.rows is None else self.rows
        offsets = self.comm.offsets(rows.shape[0])
        parts = {name: draft.finished(offsets) for name, draft in self.rewards.items()}
        return Chain(
            rows,
            self.kind,
            self.has_loops,
            self.names,
            labels,
            self.variables,
            self._rewards(parts, rows, int(offsets[self.comm.rank])),
            origin,
            self.comm,
            parts,
            self.reading.values,
            self.caption,
            tuple(dict.fromkeys(self.notes)),
            self.reading.decimal,
            reward_notes=self.reward_notes,
        )

    def _rewards(self, parts: dict[str, Reward], rows: Any, first: int) -> dict[str, Floats]:
        """What each state earns in a unit of time, by the name of the reward. Collective.

        A table's rewards on transitions are left out, since they depend on what its numbers mean.
        """
        found = {}
        for name, reward in parts.items():
            if not reward.has_jumps:
                found[name] = reward.state
            elif self.caption is None:
                found[name] = reward.state + self.comm.concatenate(reward.earned(rows, first))
            if reward.transition is not None and self.caption is None:
                lost = reward.transition.nnz - (reward.transition != 0).multiply(rows != 0).nnz
                count = self.comm.sum(lost)
                if count:
                    self.notes.append(f"{name!r} rewards {count:,} transitions that never happen")
        return found

    def _own_rows(self) -> Any:
        comm = self.comm
        what = f"the chain has {self.entries:,} entries"
        memory.require(comm, _BYTES_PER_ENTRY * self.entries, what, "Use more ranks on more nodes")
        self.add(*np.empty((3, 0), np.int32))
        entries = list(map(np.concatenate, zip(*self._parts, strict=True)))
        self._parts.clear()
        first, stop = comm.share(self.size)
        rows = own_rows(comm, comm.offsets(stop - first), *entries)
        repeats = self.entries - comm.sum(rows.nnz)
        if repeats and len(self._triangles) == 2:
            raise InputError(
                "it is declared symmetric, but lists entries on both sides of the diagonal, which "
                "would count twice; declare it general, or list one triangle"
            )
        if self.caption and repeats:
            self._note_repeats(self.caption, repeats)
        return rows

    def _note_repeats(self, caption: Caption, count: int) -> None:
        values = self.reading.values or caption.values
        said = f"{count:,} of its rows repeat a pair"
        if values == "times":
            raise InputError(
                f"{said} of states, and mean times do not add up; keep one of each. If each row is "
                f"one move that was seen, give {option('column', 'none')}"
            )
        if values != "counts":
            self.notes.append(f"{said} of states; their values were added")
