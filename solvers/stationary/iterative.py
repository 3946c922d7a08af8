"""The gate between the iterative methods and their callers: they propose, and the test accepts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsenet.core import threads
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.solvers import acceptance
from sparsenet.solvers.balance import FLOOR, Balance, Checkpointer, Estimate
from sparsenet.solvers.multilevel import Proposals

# Takes a rank's or a thread's share of the equations, of the guess, and its checkpointer.
Method = Callable[[Balance, Floats | None, Checkpointer | None], Proposals]
LEAST_PROBABILITY = 1e20 * FLOOR  # below this an iterate shows the floor, not the chain


def accepted(
    method: Method,
    balance: Balance,
    tol: float,
    guess: Floats | None,
    checkpointer: Checkpointer | None,
    *,
    is_draft: bool = False,
) -> Estimate:
    """The first proposal that passes, in as many threads as are allowed and pay. Collective.

    A draft only leads up to another solve and is never reported, so it is not tested, and claims
    no more than `tol`.
    """

    def solve(part: Balance, guess: Floats | None, saver: Checkpointer | None) -> Estimate:
        proposals = method(part, guess, saver)
        found = next(proposals)
        while (
            error := found.error if is_draft else acceptance.error(part, found.probability)
        ) > tol:
            found = proposals.send(error)
        proposals.close()
        x = np.where(found.probability > LEAST_PROBABILITY, found.probability, 0.0)
        claimed = tol if is_draft else min(found.error, tol)  # it may only raise the error
        return Estimate(x, max(error, claimed), found.iterations)

    if (count := threads.count_for(balance.comm, balance.size)) == 1:
        return solve(balance, guess, checkpointer)

    def work(comm: Comm) -> Estimate:
        def save(x: Floats) -> None:
            whole = comm.concatenate(x)
            comm.once(lambda: checkpointer.save(whole) if checkpointer else None)

        with balance.shared(comm) as part:
            own = None if guess is None else part.local(guess)
            return solve(part, own, checkpointer and replace(checkpointer, save=save))

    parts = threads.run(count, work)
    return replace(parts[0], probability=np.concatenate([part.probability for part in parts]))
