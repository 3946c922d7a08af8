"""A chain that is left for good at the rates `leak`: the time that it spends in each state.

Every entry has a small relative error, however rarely the chain leaks.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, kernel
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.metzler import Metzler
from sparsenet.core.rows import RowBlock
from sparsenet.solvers import gth, methods
from sparsenet.solvers.balance import EPSILON, Balance
from sparsenet.solvers.methods import Solution

_ROUGH = 1e-4
_MOST_SCALINGS = 8
TOO_LONG = "the time that it takes is past the range of a double"


@dataclass(frozen=True, eq=False)
class Factors:
    """-Q eliminated with no subtraction, whole on every rank."""

    rates: RowBlock
    band: gth.Band
    table: Floats

    @classmethod
    def of(cls, rates: RowBlock, leak: Floats, work: float = gth.CHEAP_WORK) -> "Factors | None":
        """None if it would take much more than `work`. Collective."""
        if (band := gth.affordable_band(rates, work)) is None:
            return None
        band = replace(band, down=band.up, up=band.down)  # it was the band of the outflow
        ordered = np.empty(rates.size)
        ordered[band.place] = rates.comm.concatenate(leak)
        table, least = gth.factor(rates.gather().transpose(), band, ordered)
        if not least > gth.LEAST_PIVOT:
            raise ConvergenceError(TOO_LONG)
        return cls(rates, band, table)

    @property
    def error(self) -> float:
        """Relative, for a right side with one sign. The roundings can all go one way."""
        return EPSILON * (8 + len(self.table) / 4)

    def scaled(self, logs: Floats) -> "Factors":
        """Those of the matrix whose entry (i, j) is exp(logs[i] - logs[j]) times ours."""
        ordered, table = np.empty(len(self.table)), self.table.copy()
        ordered[self.band.place] = self.rates.comm.concatenate(logs)
        _scale(table, self.band.down, ordered)
        return replace(self, table=table)

    def solve(self, b: Floats, *, left: bool = False) -> Floats:
        """x with -Q x = b, or from the `left` with -x Q = b. Collective."""
        x = np.empty(len(self.table))
        x[self.band.place] = self.rates.comm.concatenate(b)
        _solve(self.table, self.band.down, x, left)
        return x[self.band.place[self.rates.numbers]]


def generator(rates: RowBlock, leak: Floats) -> Metzler:
    return Metzler.generator(rates).shifted(-leak)


def occupation(
    rates: RowBlock, leak: Floats, start: Floats, watched: list[Floats], tol: float, method: str
) -> Solution:
    """The mean time in each state, if `start` reaches them all and they all reach a leak.

    The error is relative, and holds for the sum of the times under any weights that are 0 or
    more and at most `leak` or one of the `watched`, beside the sum under that one. Collective.
    """
    if method in ("auto", "gth") and (factors := Factors.of(rates, leak)):
        with np.errstate(over="ignore"):
            times = factors.solve(start, left=True)
            is_finite = rates.comm.sum(float(times.sum())) < np.inf
        if not is_finite:
            raise ConvergenceError(TOO_LONG)
        attempt = methods.Attempt("gth", "the chain is small or narrow", "converged", 1, 0.0)
        return Solution(times, factors.error, (attempt,))
    return _by_restarts(rates, leak, start, [leak, *watched], tol, method)


def _by_restarts(
    rates: RowBlock, leak: Floats, start: Floats, watched: list[Floats], tol: float, method: str
) -> Solution:
    """The times are in proportion to the stationary law of the chain that restarts as it leaks.

    That law is solved for in units of its last estimate, so that total variation is relative error.
    """
    comm, owned, balance = rates.comm, rates.owned, Balance.of(_restarted(rates, leak, start))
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
            times = x[:owned] * (comm.sum(float(start.sum())) / comm.sum(float(x[:owned] @ leak)))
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


def _restarted(rates: RowBlock, leak: Floats, start: Floats) -> RowBlock:
    """With one more state, on the last rank, which takes the leaks and returns to the start."""
    comm, hub = rates.comm, rates.size
    leaking, starting = np.flatnonzero(leak), np.flatnonzero(start)
    is_last = comm.rank == comm.size - 1
    pace = comm.max(float(leak.max(initial=0))) / comm.sum(float(start.sum()))
    back = comm.send(np.full(len(starting), comm.size - 1), starting + rates.first, start[starting])
    entries = (
        np.concatenate([rates.entry_rows(), leaking, np.full(len(back[0]), rates.owned)]),
        np.concatenate([rates.global_columns(), np.full(len(leaking), hub), back[0]]),
        np.concatenate([rates.values, leak[leaking], np.maximum(pace * back[1], 1e-300)]),
    )
    return RowBlock.from_entries(comm, rates.owned + is_last, *entries)


@kernel
def _scale(a: Floats, down: int, logs: Floats) -> None:
    for i in range(len(a)):
        for c in range(a.shape[1]):
            if a[i, c] > 0:
                half = np.exp((logs[i] - logs[i + c - down]) / 2)
                a[i, c] = a[i, c] * half * half


@kernel
def _solve(a: Floats, down: int, x: Floats, left: bool) -> None:
    """The rate from i to j is a[i, down + j - i]; the left solve reads the table transposed."""
    n, up = len(a), a.shape[1] - down - 1
    for k in range(n - 1, 0, -1):
        share = x[k] / a[k, down]
        for j in range(max(k - (down if left else up), 0), k):
            x[j] += share * (a[k, down + j - k] if left else a[j, down + k - j])
    for k in range(n):
        total = x[k]
        for j in range(max(k - (up if left else down), 0), k):
            total += x[j] * (a[j, down + k - j] if left else a[k, down + j - k])
        x[k] = total / a[k, down]
