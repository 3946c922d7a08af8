"""A return to a set as a first passage: a path starts in a copy of the set, which is no target."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Mask
from sparsenet.core.sparse.rows import RowBlock


@dataclass(frozen=True, eq=False)
class Copied:
    """A chain in which each rank's states are followed by copies of those that `is_copied`."""

    rates: RowBlock
    is_copied: Mask

    @classmethod
    def of(cls, rates: RowBlock, target: Mask, loops: Floats | None, returning: bool) -> "Copied":
        """In continuous time a path stays among the copies until it leaves the target. In discrete
        time, which has `loops`, any step into the target is a return (Kac, 1947). Collective."""
        if not returning:
            return cls(rates, np.zeros(rates.owned, bool))
        comm = rates.comm
        owned = rates.owned
        count = int(target.sum())
        first = comm.offsets(owned + count)[comm.rank]
        place = owned + target.cumsum() - 1
        itself = first + np.arange(owned)
        onward = itself if loops is not None else np.where(target, first + place, itself)
        old, new = (rates.with_ghosts(x).astype(np.int64)[rates.columns] for x in (itself, onward))
        rows = rates.entry_rows()
        again = target[rows]
        parts = [(rows, old, rates.values), (place[rows[again]], new[again], rates.values[again])]
        if loops is not None:
            stays = target & (loops > 0)
            parts.append((place[stays], itself[stays], loops[stays]))
        entries = map(np.concatenate, zip(*parts, strict=True))
        return cls(RowBlock.from_entries(comm, owned + count, *entries), target)

    def alike(self, values: Array) -> Array:
        """A copy has the value of its state."""
        return np.append(values, values[self.is_copied])

    def originals(self, values: Array) -> Array:
        """A copy has 0."""
        return np.append(values, np.zeros_like(values[self.is_copied]))

    def moved(self, start: Floats) -> Floats:
        return np.append(start * ~self.is_copied, start[self.is_copied])

    def folded(self, values: Floats) -> Floats:
        """For each state, the value of its copy if it has one."""
        found = values[: len(self.is_copied)].copy()
        found[self.is_copied] = values[len(found) :]
        return found
