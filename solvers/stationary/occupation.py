"""A chain that is left for good at the rates `outflow`: the time that it spends in each state.

Every entry has a small relative error, however rarely the chain outflows.
"""

import numpy as np

from sparsenet.core.attempt import Attempt
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.rows import RowBlock
from sparsenet.solvers.balance import Balance
from sparsenet.solvers.linear.subgenerator import TOO_LONG, Factors
from sparsenet.solvers.stationary import methods
from sparsenet.solvers.stationary.methods import Solution

_ROUGH = 1e-4
_MOST_SCALINGS = 8


def occupation(
    rates: RowBlock, outflow: Floats, start: Floats, watched: list[Floats], tol: float, method: str
) -> Solution:
    """The mean time in each state, if `start` reaches them all and they all reach an outflow.

    The error is relative, and holds for the sum of the times under any weights that are 0 or
    more and at most `outflow` or one of the `watched`, beside the sum under that one. Collective.
    """
    if method in ("auto", "gth") and (factors := Factors.of(rates, outflow)):
        with np.errstate(over="ignore"):
            times = factors.solve(start, left=True)
            is_finite = rates.comm.sum(float(times.sum())) < np.inf
        if not is_finite:
            raise ConvergenceError(TOO_LONG)
        attempt = Attempt("gth", "the chain is small or narrow", "converged", 1, 0.0)
        return Solution(times, factors.error, (attempt,))
    return _by_restarts(rates, outflow, start, [outflow, *watched], tol, method)


def _by_restarts(
    rates: RowBlock, outflow: Floats, start: Floats, watched: list[Floats], tol: float, method: str
) -> Solution:
    """The times are in proportion to the stationary law of the chain that restarts on leaving.

    That law is solved for in units of its last estimate, so that total variation is relative error.
    """
    comm, owned, balance = rates.comm, rates.owned, Balance.of(_restarted(rates, outflow, start))
    weights = [np.append(w, [0.0] * (len(balance.exit) - owned)) for w in watched]
    x = methods.solve(balance, _ROUGH, method).probability
    for _ in range(_MOST_SCALINGS):
        unit = _units(balance, x, weights)
        guess = np.maximum(x / unit, 1e-12 / balance.size)
        found = methods.solve(balance.in_units(unit), tol / (8 * len(weights) + 8), method, guess)
        x = found.probability * unit
        x /= comm.sum(float(x.sum()))
        # The solver's error applies to each weighted sum in proportion to its share of the mass.
        shares = [_share(comm, found.probability, unit * w) for w in weights]
        if min(shares) > 0 and (error := 2 * found.error / min(shares)) <= tol:
            times = x[:owned] * (
                comm.sum(float(start.sum())) / comm.sum(float(x[:owned] @ outflow))
            )
            return Solution(times, error, found.attempts)
    raise ConvergenceError(f"the rarest states did not settle; perhaps {TOO_LONG}")


def _share(comm: Comm, mass: Floats, weights: Floats) -> float:
    top = comm.max(float(weights.max(initial=0)))
    return comm.sum(float(mass @ (weights / top))) if top else 0.0


def _units(balance: Balance, x: Floats, weights: list[Floats]) -> Floats:
    """Each state that can matter gets about the same mass, and each weighted sum as much as all."""
    comm, flux = balance.comm, x * balance.exit
    least = comm.min(float(flux[flux > 0].min(initial=1.0)))
    sums = [comm.sum(float(x @ w)) or least for w in weights]
    if min(sums) < 1e-285:
        raise ConvergenceError(TOO_LONG)
    floor = max(1e-9 * min(sums), 1e-295)
    density = balance.exit / np.maximum(flux, floor) / balance.size
    return 1 / (density + sum(w / total for w, total in zip(weights, sums, strict=True)))


def _restarted(rates: RowBlock, outflow: Floats, start: Floats) -> RowBlock:
    """With one more state, on the last rank, which takes the outflow and returns to the start."""
    comm, hub = rates.comm, rates.size
    leaving, starting = np.flatnonzero(outflow), np.flatnonzero(start)
    is_last = comm.rank == comm.size - 1
    restart_rate = comm.max(float(outflow.max(initial=0))) / comm.sum(float(start.sum()))
    back = comm.send(np.full(len(starting), comm.size - 1), starting + rates.first, start[starting])
    entries = (
        np.concatenate([rates.entry_rows(), leaving, np.full(len(back[0]), rates.owned)]),
        np.concatenate([rates.global_columns(), np.full(len(leaving), hub), back[0]]),
        np.concatenate(
            [rates.values, outflow[leaving], np.maximum(restart_rate * back[1], 1e-300)]
        ),
    )
    return RowBlock.from_entries(comm, rates.owned + is_last, *entries)
