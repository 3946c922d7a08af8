"""The gate between the iterative methods and their callers: they propose, and the test accepts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.solvers import acceptance
from sparsenet.solvers.balance import FLOOR, Balance, Checkpointer, Iterate, Proposals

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
    is_sequential: bool = False,
) -> Iterate:
    """The first proposal that passes, in as many threads as are allowed and pay. Collective.

    A draft only leads up to another solve and is never reported, so it is not tested, and claims
    no more than `tol`. If the method `is_sequential`, only the test has threads.
    """

    examine = acceptance.in_threads if is_sequential else acceptance.examine

    def solve(part: Balance, guess: Floats | None, saver: Checkpointer | None) -> Iterate:
        proposals = method(part, guess, saver)
        found = next(proposals)
        error = found.error
        stay = None
        while True:
            if not is_draft:
                error, stay = examine(part, found.probability)
            if error <= tol:
                break
            found = proposals.send(error)
            error = found.error
        proposals.close()
        x = found.probability
        x[x <= LEAST_PROBABILITY] = 0.0
        claimed = tol if is_draft else min(found.error, tol)  # it may only raise the error
        return Iterate(x, max(error, claimed), found.iterations, longest_stay=stay)

    def work(part: Balance, own: slice) -> Iterate:
        def save(x: Floats) -> None:
            whole = part.comm.concatenate(x)
            part.comm.once(lambda: checkpointer.save(whole) if checkpointer else None)

        is_whole = part.comm is balance.comm or not checkpointer
        saver = checkpointer if is_whole else Checkpointer(checkpointer.is_due, save)  # type: ignore[union-attr]
        return solve(part, None if guess is None else guess[own], saver)

    if is_sequential:
        return solve(balance, guess, checkpointer)
    found, *others = parts = balance.in_threads(work)
    if others:
        return replace(found, probability=np.concatenate([part.probability for part in parts]))
    return found
