"""A chain as a passage is solved on it: in a good order, with the copies that a return needs."""

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Array, Floats, Mask
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.functionals.absorption import anywhere
from sparsenet.solvers.graph import ordering

STAYING_COUNTS = "a step that stays in the target counts as a return"


class Rearranged:
    """A `chain` and its `target`, renumbered if the given order is scattered.

    A return is a passage from a copy of the target, which is not itself a target. So if it is
    `returning`, each rank's states are followed by copies of those in the target. The methods move
    a value for each state between the given chain and this one. Everything is collective.
    """

    def __init__(self, chain: FiniteChain, target: Mask, returning: bool) -> None:
        self._order, rates = ordering.improved(chain.rates)
        self._is_copied = self._order.forward(target & returning)
        if returning:
            loops = None if chain.loops is None else self._order.forward(chain.loops)
            rates = _with_copies(rates, self._is_copied, loops)
        self.chain = FiniteChain(
            rates,
            None if chain.loops is None else self.on_originals(chain.loops),
            None if chain.leak is None else self.on_all(chain.leak),
        )
        self.target = self.on_originals(target)

    def on_all(self, values: Array) -> Array:
        """A copy has the value of its state."""
        values = self._order.forward(values)
        return np.append(values, values[self._is_copied])

    def on_originals(self, values: Array) -> Array:
        """A copy has 0."""
        values = self._order.forward(values)
        return np.append(values, np.zeros_like(values[self._is_copied]))

    def start(self, law: Floats) -> Floats:
        """A path starts in the copy of its state, if there is one."""
        law = self._order.forward(law)
        return np.append(law * ~self._is_copied, law[self._is_copied])

    def back(self, values: Array) -> Array:
        """For each state of the given chain, the value of its copy if it has one, or its own."""
        found = values[: len(self._is_copied)].copy()
        found[self._is_copied] = values[len(found) :]
        return self._order.back(found)


def moves_within(chain: FiniteChain, target: Mask) -> bool:
    """Whether a transition joins two states of the target. Collective."""
    return anywhere(chain, chain.rates.multiply(1.0 * target)[target])


def may_stay(chain: FiniteChain, target: Mask) -> bool:
    """Whether a step of discrete time may stay in the target, other than in an absorbing state.
    Collective."""
    if chain.loops is None:
        return False
    is_looping = target & (chain.loops > 0) & (np.diff(chain.rates.indptr) > 0)
    return anywhere(chain, is_looping) or moves_within(chain, target)


def _with_copies(rates: RowBlock, target: Mask, loops: Floats | None) -> RowBlock:
    """In continuous time a path stays among the copies until it leaves the target. In discrete
    time, which has `loops`, any step into the target is a return (Kac, 1947)."""
    comm = rates.comm
    size = rates.owned + int(target.sum())
    first = comm.offsets(size)[comm.rank]
    copy_row = rates.owned + target.cumsum() - 1
    number = first + np.arange(rates.owned)
    # The state that a copy's transition leads to, for each state that the original's does.
    from_copy = number if loops is not None else np.where(target, first + copy_row, number)

    def columns(numbers: Array) -> Array:
        return rates.with_ghosts(numbers).astype(np.int64)[rates.columns]

    rows = rates.entry_rows()
    is_copied = target[rows]
    parts = [
        (rows, columns(number), rates.values),
        (copy_row[rows[is_copied]], columns(from_copy)[is_copied], rates.values[is_copied]),
    ]
    if loops is not None:
        stays = target & (loops > 0)
        parts.append((copy_row[stays], number[stays], loops[stays]))
    return RowBlock.from_entries(comm, size, *map(np.concatenate, zip(*parts, strict=True)))
