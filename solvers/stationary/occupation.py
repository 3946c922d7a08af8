"""A chain that is left for good at the rates `outflow`: the time that it spends in each state.

Every entry has a small relative error, however rarely the chain is left.
"""

from dataclasses import replace

import numpy as np

from sparsenet.core.attempt import Attempt
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.linear.subgenerator import Factors, with_sink
from sparsenet.solvers.stationary import methods, weighted
from sparsenet.solvers.stationary.methods import Solution

_ROUGH = 1e-4
# a time that may have lost digits; jumps that cannot undo it
_UNDERFLOW = 1e-280
_HARMLESS = 1e20


def occupation(
    rates: RowBlock, outflow: Floats, start: Floats, watched: list[Floats], tol: float, method: str
) -> Solution:
    """The mean time in each state, if `start` reaches them all and they all reach an outflow.

    The error is relative, and holds for the sum of the times under any weights that are 0 or
    more and at most `outflow` or one of the `watched`, beside the sum under that one. Collective.
    """
    factors = Factors.of(rates, outflow) if method in ("auto", "gth") else None
    found = factors and _by_elimination(factors, rates.row_sums() + outflow, start)
    return found or _by_restarts(rates, outflow, start, [outflow, *watched], tol, method)


def _by_elimination(factors: Factors, exit: Floats, start: Floats) -> Solution | None:
    """None if a time is out of range, or has underflowed on the way to a state that holds long."""
    comm = factors.rates.comm
    with np.errstate(over="ignore"):
        times = factors.solve(start, left=True)
        is_sound = comm.sum(float(times.sum())) < np.inf
    if comm.min(float(times.min(initial=1.0))) < _UNDERFLOW:
        is_sound &= comm.min(int((factors.solve(exit) < _HARMLESS).all()))
    attempt = Attempt("gth", "the chain is small or narrow", "converged", 1, 0.0)
    return Solution(times, factors.error, (attempt,), factors.proof) if is_sound else None


def _by_restarts(
    rates: RowBlock, outflow: Floats, start: Floats, watched: list[Floats], tol: float, method: str
) -> Solution:
    """The times are in proportion to the stationary law of the chain that restarts on leaving."""
    comm = rates.comm
    owned = rates.owned
    total = rates.comm.sum(float(start.sum()))
    back = np.maximum(comm.max(float(outflow.max(initial=0))) / total * start, 1e-300) * (start > 0)
    balance = Balance.of(with_sink(rates, outflow, back))
    weights = [np.append(w, [0.0] * (len(balance.exit) - owned)) for w in watched]
    found = weighted.solve(balance, weights, tol, method, methods.solve(balance, _ROUGH, method))
    x = found.probability[:owned]
    return replace(found, probability=x * (total / comm.sum(float(x @ outflow))))
