"""The operations that the ranks of a job do together, here for the case of one rank.

Subclasses implement them for MPI and for threads. Every method of `Comm` and `Halo` is collective
unless it says otherwise: all ranks must call it, in the same order.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Ints


class Halo:
    """Keeps a distributed vector's ghosts in step with their owners.

    A ghost is a local copy of another rank's entry. The ghosts are stored after the owned entries.
    """

    def update(self, x: Floats) -> None:
        """Overwrite each ghost with its owner's value."""

    def accumulate(self, x: Floats) -> None:
        """Add each ghost to its owner's value."""


class Comm:
    """A group of ranks. Reductions take a number or an array, and return the same."""

    engine = "scipy"
    rank = 0
    size = 1

    def sum(self, value: Any) -> Any:
        return value

    def max(self, value: Any) -> Any:
        return value

    def min(self, value: Any) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        """Every rank's value, in rank order. For small things only."""
        return [value]

    def concatenate(self, part: Array) -> Array:
        """Every rank's part of an array, joined on every rank."""
        return part

    def alltoall(self, counts: Ints, *arrays: Array) -> tuple[Array, ...]:
        """Send consecutive runs of `counts[r]` entries to each rank r.

        Returns the counts received from each rank, then the arrays received.
        """
        return (counts, *arrays)

    def once(self, work: Callable[[], Any]) -> Any:
        """The result of `work` that is the same on every rank. Threads leave it to one of them."""
        return work()

    def stream(self, part: Any) -> Iterator[Any]:
        """Yield every rank's part in turn on rank 0, and nothing elsewhere."""
        yield part

    def halo(self, owned: int, ghosts: Ints) -> Halo:
        """The halo of vectors with `owned` local entries and these global ghosts."""
        return Halo()

    def ranks_per_node(self) -> int:
        """The most ranks that share one machine's memory."""
        return 1

    def share(self, count: int) -> tuple[int, int]:
        """Where this rank's even share of so many things starts and stops. Not collective."""
        return count * self.rank // self.size, count * (self.rank + 1) // self.size

    def offsets(self, owned: int) -> Ints:
        """The first global index of each rank, given how many this one owns; and then the total."""
        return np.cumsum([0, *self.allgather(int(owned))], dtype=np.int64)

    def send(self, owner: Array, *arrays: Array) -> tuple[Array, ...]:
        """Send entry i of each array to rank `owner[i]`; returns the arrays received."""
        if self.size == 1:
            return arrays
        order = np.argsort(owner.astype(np.min_scalar_type(self.size)), kind="stable")  # by radix
        counts = np.bincount(owner, minlength=self.size)
        return self.alltoall(counts, *(array[order] for array in arrays))[1:]

    def dot(self, weights: Floats, values: Floats) -> float:
        """The sum of the products on all ranks, to a few roundings of their magnitudes.

        They are added in pairs. BLAS adds them in turn, and so drops a long tail of small terms.
        """
        return self.sum(float((weights * values).sum()))

    def argmax(self, values: Array) -> int:
        """The global position of the first greatest entry of a distributed array."""
        best = (float(values.max()), int(values.argmax())) if len(values) else (-np.inf, 0)
        found = self.allgather(best)
        rank = int(np.argmax([value for value, _ in found]))
        return int(self.offsets(len(values))[rank]) + found[rank][1]


SERIAL = Comm()
