"""The long-run distribution of any finite chain, irreducible or not."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsenet.core import progress
from sparsenet.core.attempt import Attempt
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Ints, Mask
from sparsenet.core.errors import InputError
from sparsenet.core.options import option
from sparsenet.core.rows import RowBlock
from sparsenet.solvers import gth
from sparsenet.solvers.balance import EPSILON, Balance, Checkpointer
from sparsenet.solvers.graph.blocks import Blocks, by_size, totals
from sparsenet.solvers.graph.classes import TRANSIENT, closed_classes, reach_from
from sparsenet.solvers.stationary import methods
from sparsenet.solvers.stationary.methods import Solution
from sparsenet.solvers.stationary.occupation import occupation


@dataclass(frozen=True, eq=False)
class Classified:
    """A chain, with the closed class of each local state, named by its least state."""

    balance: Balance
    label: Ints
    kept: RowBlock | None = None

    @classmethod
    def of(cls, rates: RowBlock, *, keep: bool = True) -> "Classified":
        """Unless it is to `keep` the rates, it holds only their transpose. Collective."""
        progress.report(f"classifying {rates.size:,} states")
        balance = Balance.of(rates)
        return cls(balance, closed_classes(rates, balance.inflow), rates if keep else None)

    @cached_property
    def rates(self) -> RowBlock:
        """Collective on first use."""
        return self.kept or self.balance.inflow.transpose()

    @property
    def comm(self) -> Comm:
        return self.balance.comm

    @property
    def is_root(self) -> Mask:
        return self.label == self.balance.inflow.numbers

    def count(self) -> int:
        """The number of closed classes. Collective."""
        return self.comm.sum(int(self.is_root.sum()))

    def restricted(self, keep: Mask) -> Balance:
        """The balance equations of one closed class. Collective."""
        if self.comm.min(int(keep.all())):
            return self.balance
        return Balance(self.balance.inflow.restrict(keep), self.balance.exit[keep])


def long_run(
    chain: Classified,
    tol: float,
    method: str,
    start: int | Floats | None,
    guess: Floats | None = None,
    checkpointer: Checkpointer | None = None,
    *,
    is_draft: bool = False,
) -> Solution:
    """The limit of the time average. Collective.

    With several closed classes it needs a `start`: a state, or this rank's part of a distribution.
    """
    comm = chain.comm
    if (count := chain.count()) == 1:
        return _within(chain, chain.label != TRANSIENT, tol, method, guess, checkpointer, is_draft)
    if start is None:
        raise InputError(
            f"the chain has {count:,} closed classes, so its long-run distribution depends "
            f"on where it starts; give {option('start', metavar='STATE')}"
        )
    first = start if isinstance(start, np.ndarray) else 1.0 * (chain.rates.numbers == start)
    entry = _entrance(chain, first, tol / 2, method)
    share = totals(comm, chain.label, entry.probability)
    inside = within_classes(chain, share > 0, tol / 2, method)
    attempts = (*entry.attempts, *inside.attempts)
    return Solution(share * inside.probability, entry.error + inside.error, attempts)


def within_classes(chain: Classified, keep: Mask, tol: float, method: str) -> Solution:
    """The stationary distribution of each kept class, and the greatest error. Collective."""
    comm, law = chain.comm, 1.0 * keep
    large, is_small = by_size(comm, chain.label, keep)
    blocks = Blocks.of(chain.balance.inflow, chain.label, is_small, chain.balance.exit)
    x, solved = gth.solve_each(blocks.rows, blocks.cuts), []
    for k in np.flatnonzero(np.isnan(x[blocks.cuts[:-1]])).tolist():
        solved.append(methods.solve(Balance(*blocks.block(k)), tol, "auto"))
        x[blocks.cuts[k] : blocks.cuts[k + 1]] = solved[-1].probability
    blocks.scatter(x, law)
    attempts = (Attempt("gth", "the closed classes are small", "converged", 1, 0.0),)
    error = max(
        [EPSILON * (4 + np.diff(blocks.cuts).max(initial=0) / 4), *(s.error for s in solved)]
    )
    for root in large:
        inside = _within(chain, chain.label == root, tol, method, None)
        law = np.where(chain.label == root, inside.probability, law)
        error, attempts = max(error, inside.error), inside.attempts  # type: ignore[assignment]
    return Solution(law, comm.max(float(error)), attempts if comm.max(len(x)) or len(large) else ())


def _within(
    chain: Classified,
    keep: Mask,
    tol: float,
    method: str,
    guess: Floats | None,
    checkpointer: Checkpointer | None = None,
    is_draft: bool = False,
) -> Solution:
    balance = chain.restricted(keep)
    if balance is chain.balance:
        return methods.solve(balance, tol, method, guess, checkpointer, is_draft=is_draft)
    if guess is not None:
        guess = guess[keep] if chain.comm.sum(guess[keep].sum()) > 0 else None

    def spread(x: Floats) -> Floats:
        whole = np.zeros(len(keep))
        whole[keep] = x
        return whole

    inner = checkpointer and Checkpointer(
        checkpointer.is_due, lambda x: checkpointer.save(spread(x))
    )
    solution = methods.solve(balance, tol, method, guess, inner, is_draft=is_draft)
    return replace(solution, probability=spread(solution.probability))


def _entrance(chain: Classified, start: Floats, tol: float, method: str) -> Solution:
    """The law of the first state that is in a closed class."""
    rates, is_closed = chain.rates, chain.label != TRANSIENT
    passing = reach_from(rates, start > 0) & ~is_closed
    if not rates.comm.max(int(passing.any())):
        return Solution(start, 0.0, (Attempt("none", "it starts closed in", "converged", 0, 0.0),))
    outflow, times = rates.multiply(1.0 * is_closed)[passing], np.zeros(rates.owned)
    found = occupation(rates.restrict(passing), outflow, start[passing], [], tol, method)
    times[passing] = found.probability
    law = (start + rates.multiply_left(times)) * is_closed
    return Solution(law / rates.comm.sum(float(law.sum())), found.error, found.attempts)


def residual(balance: Balance, x: Floats) -> float:
    """|x Q|_1 over the total flux. Collective."""
    flux = x * balance.exit
    imbalance = float(np.abs(balance.inflow.multiply(x) - flux).sum())
    return balance.comm.sum(imbalance) / (balance.comm.sum(float(flux.sum())) or 1.0)
