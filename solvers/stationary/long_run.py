"""The long-run distribution of any finite chain, irreducible or not.

It is the stationary law of each closed class, weighted by the chance of ending in that class.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.attempt import Attempt
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.options import option
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.sparse.stencils.lines import thresholds
from sparsenet.core.sparse.stencils.rows import Unstored
from sparsenet.solvers import gth
from sparsenet.solvers.balance import EPSILON, Balance, Checkpointer, Proof, StencilBalance
from sparsenet.solvers.graph.blocks import Blocks, by_size, totals
from sparsenet.solvers.graph.classes import TRANSIENT, closed_classes, reach_from
from sparsenet.solvers.stationary import methods, weighted
from sparsenet.solvers.stationary.methods import Solution
from sparsenet.solvers.stationary.occupation import occupation
from sparsenet.solvers.stationary.proof import checked_residual
from sparsenet.solvers.stencil.connection import is_connected
from sparsenet.solvers.stencil.conversion import as_stencil


@dataclass(frozen=True, eq=False)
class Classified:
    """A chain with its closed classes.

    label: for each local state, the least state of its closed class, or TRANSIENT.
    kept:  the rates by the state that is left, if they are held beside their transpose in
           `balance`.
    """

    balance: Balance
    label: Ints
    kept: RowBlock | None = None

    @classmethod
    def of(cls, rates: RowBlock, *, keep: bool = True) -> "Classified":
        """Classify the chain with these rates. If `keep` is false, only their transpose is held, to
        save memory. Collective."""
        progress.report(f"classifying {rates.size:,} states")
        balance = Balance.of(rates)
        return cls(balance, closed_classes(rates, balance.inflow), rates if keep else None)

    @classmethod
    def of_stencil(cls, inflow: Unstored) -> "Classified":
        """Classify a chain that is a stencil. A matrix is stored only if a few sweeps do not show
        it to be irreducible. Collective."""
        progress.report(f"classifying {inflow.size:,} states")
        if inflow.by_shares(lambda share, _: is_connected(share))[0]:  # type: ignore[arg-type]
            return cls(StencilBalance(inflow), np.broadcast_to(np.int64(0), inflow.owned))
        return cls(StencilBalance(inflow), closed_classes(inflow.transpose(), inflow.stored()))

    def on_lattice(self, method: str) -> "Classified":
        """The chain with its equations as a stencil, if it is irreducible, seems to be numbered
        through a box, and is large enough for the method; or else itself. Collective."""
        least_states, least_width = thresholds(method)
        if self.balance.size < least_states or not self.is_irreducible():
            return self
        stencil = as_stencil(self.balance.inflow, None, least_width)
        return replace(self, balance=StencilBalance(stencil)) if stencil else self

    @cached_property
    def rates(self) -> RowBlock:
        """The rates, by the state that is left. Collective on first use."""
        return self.kept or self.balance.inflow.transpose()

    @property
    def comm(self) -> Comm:
        return self.balance.comm

    @property
    def is_root(self) -> Mask:
        """Whether each local state is the least of a closed class."""
        return self.label == self.balance.inflow.numbers

    def count(self) -> int:
        """The number of closed classes. Collective."""
        return 1 if self.is_irreducible() else self.comm.sum(int(self.is_root.sum()))

    def is_irreducible(self) -> bool:
        """Whether all the states form one closed class. Collective."""
        label = self.label if self.label.strides[0] else self.label[:1]  # one value, broadcast
        return not self.comm.max(int(label.any()))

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
    proof_work: float = 0.0,
    **options: Any,
) -> Solution:
    """The limit of the time average of the distribution, to `tol` in total variation. Collective.

    With several closed classes it needs a `start`: a state, or this rank's part of a distribution.
    Half of the tolerance then goes to the chances of ending in each. The keywords are those of
    `methods.solve`.
    """
    comm = chain.comm
    solve = partial(methods.solve, proof_work=proof_work, **options)
    count = chain.count()
    if count == 1:
        keep = chain.label != TRANSIENT
        return _solve_class(
            chain, keep, partial(solve, tol=tol, method=method), guess, checkpointer
        )
    if start is None:
        raise InputError(
            f"the chain has {count:,} closed classes, so its long-run distribution depends "
            f"on where it starts; give {option('start', metavar='STATE')}"
        )
    first = start if isinstance(start, np.ndarray) else 1.0 * (chain.rates.numbers == start)
    entry = _entrance(chain, first, tol / 2, method, proof_work)
    share = totals(comm, chain.label, entry.probability)
    inside = _solve_classes(chain, share > 0, tol / 2, method, proof_work)
    proof = entry.proof.after(inside.proof) if entry.proof and inside.proof else None
    attempts = (*entry.attempts, *inside.attempts)
    return Solution(share * inside.probability, entry.error + inside.error, attempts, proof)


def weighted_mixture(
    chain: Classified, start: Floats, weights: Sequence[Floats], rtol: float, method: str
) -> Solution:
    """The long run from `start` of a chain with several closed classes, in which the sum under each
    of the nonnegative `weights`, however small, has the relative error `rtol`. Collective."""
    comm = chain.comm
    keep = reach_from(chain.rates, start > 0) & (chain.label != TRANSIENT)
    inside = _solve_classes(chain, keep, rtol / 8, method, 0.0, weights)
    class_means = [totals(comm, chain.label, inside.probability * w) for w in weights]
    entry = _entrance(chain, start, rtol / 8, method, 0.0, class_means)
    share = totals(comm, chain.label, entry.probability)
    # The error of a small class is in total variation, which is a quarter of an entry's own.
    error = 4 * (entry.error + inside.error)
    return Solution(share * inside.probability, error, (*entry.attempts, *inside.attempts))


def _solve_classes(
    chain: Classified,
    keep: Mask,
    tol: float,
    method: str,
    proof_work: float,
    weights: Sequence[Floats] = (),
) -> Solution:
    """The stationary distribution of each kept class, and the greatest error. In each class the sum
    under each of the `weights` has that relative error. Collective."""
    comm = chain.comm
    law = 1.0 * keep
    solve = partial(methods.solve, tol=tol, proof_work=proof_work)
    large, is_small = by_size(comm, chain.label, keep)
    blocks = Blocks.of(chain.balance.inflow, chain.label, is_small, chain.balance.exit)
    # The small classes are eliminated all at once. Those that this leaves are solved one by one.
    x = gth.solve_each(blocks.rows, blocks.cuts)
    solved = []
    failure = ""
    try:
        for k in np.flatnonzero(np.isnan(x[blocks.cuts[:-1]])).tolist():
            solved.append(solve(Balance(*blocks.block(k)), method="auto"))
            x[blocks.cuts[k] : blocks.cuts[k + 1]] = solved[-1].probability
    except ConvergenceError as cause:
        failure = str(cause)
    for failure in comm.allgather(failure):  # noqa: B020
        if failure:
            raise ConvergenceError(failure)
    blocks.scatter(x, law)
    attempts: tuple[Attempt, ...] = (
        Attempt("gth", "the closed classes are small", "converged", 1, 0.0),
    )
    for root in large:
        is_own = chain.label == root
        solved.append(_solve_class(chain, is_own, partial(solve, method=method)))
        felt = [w for w in weights if comm.max(int(w[is_own].any()))]
        if felt:
            solved[-1] = weighted_class(chain, is_own, solved[-1], felt, tol, method)
        law = np.where(is_own, solved[-1].probability, law)
        attempts = solved[-1].attempts
    size = int(np.diff(blocks.cuts).max(initial=0))
    error = comm.max(max([EPSILON * (4 + size / 4), *(s.error for s in solved)]))
    proofs = [gth.proof_of_each(blocks.rows, blocks.cuts), *(s.proof for s in solved)]
    proof = _weakest(comm.allgather(_weakest(proofs)))
    return Solution(law, error, attempts if comm.max(len(x)) or len(large) else (), proof)


def weighted_class(
    chain: Classified,
    keep: Mask,
    rough: Solution,
    weights: Sequence[Floats],
    rtol: float,
    method: str,
) -> Solution:
    """The law of the closed class `keep`, solved again so that the sum under each of the `weights`,
    however small, has the relative error `rtol`. Collective."""
    found = weighted.solve(
        chain.restricted(keep),
        [np.ones(keep.sum()), *(w[keep] for w in weights)],
        rtol,
        method,
        replace(rough, probability=rough.probability[keep], proof=None),
    )
    probability = np.zeros(len(keep))
    probability[keep] = found.probability
    return replace(found, probability=probability)


def _weakest(proofs: list[Proof | None]) -> Proof | None:
    """Bounds that hold for each of several results; None if one has no proof."""
    known = [proof for proof in proofs if proof]
    if len(known) < len(proofs):
        return None
    worst = max(known, key=lambda proof: proof.bound)
    return replace(worst, relative=max(proof.relative for proof in known))


def _solve_class(
    chain: Classified,
    keep: Mask,
    solve: Callable[..., Solution],
    guess: Floats | None = None,
    checkpointer: Checkpointer | None = None,
) -> Solution:
    """The stationary distribution of the closed class `keep`, with 0 on all other states."""
    balance = chain.restricted(keep)
    if balance is chain.balance:
        return solve(balance, guess=guess, checkpointer=checkpointer)
    if guess is not None:
        guess = guess[keep] if chain.comm.sum(guess[keep].sum()) > 0 else None

    def spread(x: Floats) -> Floats:
        whole = np.zeros(len(keep))
        whole[keep] = x
        return whole

    inner = None
    if checkpointer:
        inner = replace(checkpointer, save=lambda x: checkpointer.save(spread(x)))
    solution = solve(balance, guess=guess, checkpointer=inner)
    return replace(solution, probability=spread(solution.probability))


def _entrance(
    chain: Classified,
    start: Floats,
    tol: float,
    method: str,
    proof_work: float,
    weights: Sequence[Floats] = (),
) -> Solution:
    """The law of the first state that the chain visits in a closed class.

    It is the start plus the flux of the mean times t in the transient states. Its proof is the
    elimination's; or else the L1 norm of the residual of t, all of which the closed classes receive
    in the end. The `weights` are 0 on the transient states, and the sum under each has the
    relative error `tol`.
    """
    rates = chain.rates
    comm = chain.comm
    is_closed = chain.label != TRANSIENT
    passing = reach_from(rates, start > 0) & ~is_closed
    # The sums of rates, of flows into a state, and of the states of a class are rounded too.
    sums = Proof.of_elimination(
        comm.sum(int((start > 0).sum() + np.diff(rates.indptr)[passing].sum())) / 4
    )
    if not comm.max(int(passing.any())):
        attempt = Attempt("none", "it starts closed in", "converged", 0, 0.0)
        return Solution(start, 0.0, (attempt,), sums)
    outflow = rates.multiply(1.0 * is_closed)[passing]
    times = np.zeros(rates.owned)
    entering = (rates.multiply(w)[passing] for w in weights)
    watched = [flux for flux in entering if comm.max(int(flux.any()))]
    found = occupation(rates.restrict(passing), outflow, start[passing], watched, tol, method)
    times[passing] = found.probability
    # The error of the times counts twice, as the law is normalised by their sum.
    proof = found.proof.after(found.proof) if found.proof else None
    if proof_work and found.bound > tol:
        r, rounding = checked_residual(Metzler.generator(rates).transpose(), times, start)
        bound = comm.sum(float((np.abs(r) + rounding)[passing].sum())) * (1 + 1e-6)
        if not (proof and proof.bound < bound):
            proof = Proof(bound, "residual")
    law = (start + rates.multiply_left(times)) * is_closed
    law /= comm.sum(float(law.sum()))
    return Solution(law, found.error, found.attempts, proof and proof.after(sums))


def residual(balance: Balance, x: Floats) -> float:
    """The L1 norm of x Q, over the total flux. It says little of the error on a slow chain.
    Collective."""
    flux = x * balance.exit
    imbalance = float(np.abs(balance.inflow.multiply(x) - flux).sum())
    return balance.comm.sum(imbalance) / (balance.comm.sum(float(flux.sum())) or 1.0)
