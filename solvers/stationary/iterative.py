"""Running an iterative method until one of its proposals passes the acceptance test."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel.comm import Comm
from sparsenet.solvers import acceptance
from sparsenet.solvers.balance import FLOOR, Balance, Checkpointer, Iterate, Proposals

# Takes a rank's or a thread's share of the equations, of the guess, and its checkpointer.
Method = Callable[[Balance, Floats | None, Checkpointer | None], Proposals]
LEAST_PROBABILITY = 1e20 * FLOOR  # below this an iterate shows the floor, not the chain
# On the estimate that is reported. Behind a bottleneck the true error can be half as large again.
_MARGIN = 3.0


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
    """The method's first proposal whose estimated total variation is within `tol`. Collective.

    The work is shared among threads; if the method `is_sequential`, only the test is. A draft only
    leads up to another solve and is never reported, so it is not tested, and its error is given as
    `tol`. Probabilities under `LEAST_PROBABILITY` are returned as 0.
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
        # The method's own estimate may raise the error that is reported, and never lower it.
        reported = tol if is_draft else min(_MARGIN * max(error, found.error), tol)
        return Iterate(x, reported, found.iterations, longest_stay=stay)

    def work(part: Balance, own: slice) -> Iterate:
        saver = checkpointer
        if checkpointer and part.comm is not balance.comm:
            saver = _from_threads(checkpointer, part.comm)
        return solve(part, None if guess is None else guess[own], saver)

    with checkpointer.expecting_save() if checkpointer else nullcontext():
        parts = [solve(balance, guess, checkpointer)] if is_sequential else balance.in_threads(work)
        found = parts[0]
        if len(parts) > 1:
            found = replace(found, probability=np.concatenate([part.probability for part in parts]))
        if checkpointer and balance.comm.max(int(checkpointer.is_due())):
            checkpointer.save(found.probability)
    return found


def _from_threads(checkpointer: Checkpointer, team: Comm) -> Checkpointer:
    """A checkpointer for threads, which joins their shares and has one of them save the whole."""

    def save(x: Floats) -> None:
        whole = team.concatenate(x)
        team.once(lambda: checkpointer.save(whole))

    return replace(checkpointer, save=save)
