"""The long-run distribution of any finite chain, irreducible or not."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core import progress
from sparsenet.core.compiled import Floats, Ints, Mask
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.rows import RowBlock
from sparsenet.solvers import methods
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.classes import TRANSIENT, closed_classes, reach
from sparsenet.solvers.methods import Solution


@dataclass(frozen=True, eq=False)
class Classified:
    """A chain, with the closed class of each local state, named by its least state."""

    rates: RowBlock
    balance: Balance
    label: Ints

    @classmethod
    def of(cls, rates: RowBlock) -> "Classified":
        """Collective."""
        progress.report(f"classifying {rates.size:,} states")
        balance = Balance.of(rates)
        return cls(rates, balance, closed_classes(rates, balance.inflow))

    @property
    def is_root(self) -> Mask:
        return self.label == self.rates.first + np.arange(self.rates.owned)

    def roots(self) -> Ints:
        """The least state of every closed class. Collective."""
        return self.rates.comm.concatenate(self.label[self.is_root])

    def restricted(self, keep: Mask) -> Balance:
        """The balance equations of one closed class. Collective."""
        if self.rates.comm.min(int(keep.all())):
            return self.balance
        return Balance(self.balance.inflow.restrict(keep), self.balance.exit[keep])


def long_run(
    chain: Classified, tol: float, method: str, start: int | None, guess: Floats | None = None
) -> Solution:
    """The limit of the time average. It needs `start` if there are several closed classes."""
    roots = chain.roots()
    if len(roots) == 1:
        return _within(chain, roots[0], tol, method, guess)
    if start is None:
        raise InputError(
            f"the chain has {len(roots):,} closed classes, so its long-run distribution depends "
            "on where it starts; give --start STATE"
        )
    entry = _absorption(chain, start, tol / 8, method)
    probability, error, attempts = entry.probability.copy(), 0.0, entry.attempts
    comm = chain.rates.comm
    shared = (probability > 0) & (chain.balance.exit > 0)  # absorbing states are done already
    shares = comm.concatenate(probability[shared])
    for root, share in zip(comm.concatenate(chain.label[shared]), shares, strict=True):
        inside = _within(chain, root, tol / 2, method, None)
        probability = np.where(chain.label == root, share * inside.probability, probability)
        error, attempts = error + share * inside.error, (*entry.attempts, *inside.attempts)
    return Solution(probability, entry.error + float(error), attempts)


def _within(
    chain: Classified, root: int, tol: float, method: str, guess: Floats | None
) -> Solution:
    keep = chain.label == root
    if guess is not None:
        guess = guess[keep] if chain.rates.comm.sum(guess[keep].sum()) > 0 else None
    solution = methods.solve(chain.restricted(keep), tol, method, guess)
    probability = np.zeros(len(keep))
    probability[keep] = solution.probability
    return Solution(probability, solution.error, solution.attempts)


def _absorption(chain: Classified, start: int, tol: float, method: str) -> Solution:
    """The probability of ending in each closed class, placed on its root.

    Each class becomes one state that returns to the start, so its stationary mass is in
    proportion to that probability. The return is made slow, so that these states hold most of
    the mass and the solver's tolerance applies to them.
    """
    comm, is_root = chain.rates.comm, chain.is_root
    pace = 1e-6 * comm.min(float(chain.balance.exit[chain.balance.exit > 0].min(initial=1.0)))
    while pace > 1e-280:
        rates, first = _restarted(chain, start, pace)
        keep = reach(rates, first)
        solution = methods.solve(Balance.of(rates.restrict(keep)), tol, method)
        mass = np.zeros(len(keep))
        mass[keep] = solution.probability
        held = comm.sum(float(mass[is_root].sum()))
        if held >= 0.5:
            return Solution(mass * is_root / held, 2 * solution.error / held, solution.attempts)
        pace *= 1e-3 * max(held, 1e-100)
    raise ConvergenceError("the time to reach a closed class is past the range of a double")


def _restarted(chain: Classified, start: int, pace: float) -> tuple[RowBlock, int]:
    """The chain with its classes lumped into their roots, and the state that `start` becomes."""
    rates, own = chain.rates, chain.rates.first + np.arange(chain.rates.owned)
    lumped = np.where(chain.label == TRANSIENT, own, chain.label)
    first = rates.comm.max(int(lumped[own == start].max(initial=-1)))
    rows = rates.entry_rows()
    kept = chain.label[rows] == TRANSIENT
    columns = rates.with_ghosts(lumped).astype(np.int64)[rates.columns[kept]]
    returning = np.flatnonzero(chain.is_root & (own != first))
    entries = (
        np.concatenate([rows[kept], returning]),
        np.concatenate([columns, np.full(len(returning), first)]),
        np.concatenate([rates.values[kept], np.full(len(returning), pace)]),
    )
    return RowBlock.from_entries(rates.comm, rates.owned, *entries), first
