"""The mean time in each state of a chain that is left for good at the rates `outflow`.

The times t solve -t Q = start. They keep a small relative error, however rarely the chain is left.
"""

from dataclasses import replace

import numpy as np

from sparsenet.core.attempt import Attempt
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import elimination, gth
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.linear.subgenerator import Factors, with_sink
from sparsenet.solvers.stationary import methods, weighted
from sparsenet.solvers.stationary.methods import Solution

_ROUGH = 1e-4  # the tolerance of a first solve, which only finds the units for the next
_UNDERFLOW = 1e-280  # a time under this may have lost digits
_HARMLESS = 1e20  # if the chain is left within so many jumps on average, those digits cannot matter


def occupation(
    rates: RowBlock, outflow: Floats, start: Floats, watched: list[Floats], tol: float, method: str
) -> Solution:
    """The mean time t in each state, if `start` reaches them all and they all reach an outflow.

    The error is a relative estimate. Let w be `outflow` or one of the `watched`: for any weights
    0 <= v <= w, the error of t . v is at most `error` times t . w. Collective.
    """
    factors = Factors.of(rates, outflow) if method in ("auto", "gth") else None
    found = factors and _by_elimination(factors, rates.row_sums() + outflow, start)
    if not found and method == "auto" and gth.affordable_band(rates, gth.CHEAP_WORK):
        found = _by_fronts(rates, outflow, start)  # the band has underflowed
    return found or _by_restarts(rates, outflow, start, [outflow, *watched], tol, method)


def _by_elimination(factors: Factors, exit: Floats, start: Floats) -> Solution | None:
    """The times from the factors. None if a time is out of range, or has underflowed on the way to
    a state that holds the chain for long."""
    comm = factors.rates.comm
    with np.errstate(over="ignore"):
        times = factors.solve(start, left=True)
        is_sound = comm.sum(float(times.sum())) < np.inf
    if comm.min(float(times.min(initial=1.0))) < _UNDERFLOW:
        is_sound &= comm.min(int((factors.solve(exit) < _HARMLESS).all()))
    attempt = Attempt("gth", "the chain is small or narrow", "converged", 1, 0.0)
    return Solution(times, factors.error, (attempt,), factors.proof) if is_sound else None


def _by_fronts(rates: RowBlock, outflow: Floats, start: Floats) -> Solution | None:
    """The times from an elimination that has no underflow, and needs no band. None if that is too
    costly. If even this finds a time past the range of a double, no other method can help."""
    try:
        factors = elimination.Elimination(rates, outflow, methods.FALLBACK_WORK)
    except ConvergenceError:
        return None
    with np.errstate(over="ignore"):
        times = factors.solve(start, left=True)
        total = rates.comm.sum(float(times.sum()))
    if not np.isfinite(total):
        raise weighted.OutOfRangeError
    attempt = Attempt("gth", "some states are very rare", "converged", 1, 0.0)
    return Solution(times, factors.error, (attempt,), factors.proof)


def _by_restarts(
    rates: RowBlock, outflow: Floats, start: Floats, watched: list[Floats], tol: float, method: str
) -> Solution:
    """The times from the stationary law of the chain that restarts on leaving, to which they are in
    proportion. The total outflow, which must be the mass of the start, gives their scale."""
    comm = rates.comm
    owned = rates.owned
    total = rates.comm.sum(float(start.sum()))
    back = np.maximum(comm.max(float(outflow.max(initial=0))) / total * start, 1e-300) * (start > 0)
    balance = Balance.of(with_sink(rates, outflow, back))
    weights = [np.pad(w, (0, len(balance.exit) - owned)) for w in watched]  # 0 on the sink
    rough = methods.solve(balance, _ROUGH, method)
    is_too_rare = min(comm.dot(rough.probability, w) for w in weights) == 0
    if is_too_rare and method == "auto" and not rough.is_entrywise:
        # Iterations leave 0 in the rarest states, and take many solves to find their units.
        eliminated = _by_fronts(rates, outflow, start)
        if eliminated:
            return eliminated
    found = weighted.solve(balance, weights, tol, method, rough)
    x = found.probability[:owned]
    return replace(found, probability=x * (total / comm.dot(x, outflow)))
