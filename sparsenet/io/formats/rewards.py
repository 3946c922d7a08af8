"""Collecting a reward structure while its files are read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet.core.chain import Reward
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.parallel.comm import Comm


def own_rows(comm: Comm, offsets: Ints, rows: Array, columns: Array, values: Array) -> Any:
    """Send each entry to the rank that owns its row; returns this rank's CSR rows. Collective."""
    from scipy.sparse import coo_array

    if comm.size > 1:
        owner = np.searchsorted(offsets, rows, "right") - 1
        rows, columns, values = comm.send(
            owner, rows.astype(np.int64), columns.astype(np.int64), values
        )
    first, stop = offsets[comm.rank : comm.rank + 2].tolist()
    return coo_array((values, (rows - first, columns)), (stop - first, offsets[-1])).tocsr()


def unnamed(count: int) -> str:
    """The name for a structure that has none, after `count` others that had none."""
    return f"reward{count + 1}" if count else "reward"


@dataclass
class RewardDraft:
    """A `Reward` in the making. Each rank keeps a share of the rewards on transitions."""

    comm: Comm
    state: Floats | None = None
    action: Floats | None = None
    _parts: list[tuple[Array, ...]] = field(default_factory=list)
    _is_weighted: bool = True

    def add(
        self, rows: Array, columns: Array, amounts: Floats, rates: Floats | None = None
    ) -> None:
        """Add rewards on transitions, which every rank has read.

        A pair of states that is listed twice earns the mean of its amounts, weighted by their
        `rates`. With no rates, the amounts must agree.
        """
        share = slice(*self.comm.share(len(rows)))
        self._is_weighted = rates is not None
        rates = np.ones(len(rows)) if rates is None else rates
        self._parts.append(tuple(part[share] for part in (rows, columns, amounts, rates)))

    def finished(self, offsets: Ints) -> Reward:
        """The reward, with its transitions shared among the ranks by `offsets`. Collective."""
        state = np.zeros(offsets[-1]) if self.state is None else self.state
        action = self.action if self.action is not None and self.action.any() else None
        if not self._parts:
            return Reward(state, action)
        rows, columns, amounts, rates = map(np.concatenate, zip(*self._parts, strict=True))
        plain, weighted, total, count = (
            own_rows(self.comm, offsets, rows, columns, values)
            for values in (amounts, amounts * rates, rates, np.ones(len(rows)))
        )
        is_repeated = (count.data > 1) & (total.data != 0)
        plain.data[is_repeated] = weighted.data[is_repeated] / total.data[is_repeated]
        if not self._is_weighted and self.comm.max(int(is_repeated.any())):
            squares = own_rows(self.comm, offsets, rows, columns, amounts**2).data / count.data
            if not self.comm.min(int(np.allclose(squares, plain.data**2, 1e-14, 0))):
                raise InputError("a transition is given two different rewards; keep one")
        scatter = None
        if self._is_weighted and self.comm.max(int(is_repeated.any())):
            scatter = self._scatter(offsets, plain, total)
        plain.eliminate_zeros()
        has_amounts = scatter is not None or self.comm.max(plain.nnz)
        return Reward(state, action, plain if has_amounts else None, scatter)

    def _scatter(self, offsets: Ints, means: Any, total: Any) -> Any:
        """The variance of the amounts of each pair of states, from their `means` and their `total`
        rates; None if it is 0 for all. Collective."""
        rows, columns, amounts, rates = map(np.concatenate, zip(*self._parts, strict=True))
        owner = np.searchsorted(offsets, rows, "right") - 1
        rows, columns, amounts, rates = self.comm.send(
            owner, rows.astype(np.int64), columns.astype(np.int64), amounts, rates
        )
        apart = amounts - means[rows - offsets[self.comm.rank], columns] if len(rows) else amounts
        scatter = own_rows(self.comm, offsets, rows, columns, rates * apart**2)
        scatter.data /= np.where(total.data != 0, total.data, 1.0)
        scatter.eliminate_zeros()
        return scatter if self.comm.max(scatter.nnz) else None
