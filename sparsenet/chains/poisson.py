"""Poisson's equation of a reward, and the asymptotic variance of its time average."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet import options, running
from sparsenet.chains import states as named
from sparsenet.chains.given import working_on
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.options import DEFAULT_TOL
from sparsenet.results import HIDDEN, Result
from sparsenet.solvers.long_run import Classified, long_run
from sparsenet.solvers.poisson import Poisson


@dataclass(frozen=True, eq=False, repr=False)
class PoissonSolution(Result):
    """`solution` is h with Q h = mean - f and mean 0; under MPI, this rank's part.

    `variance` is the limit of Var(the total reward up to t) / t. `interval` is proved to hold the
    mean, and `accuracy` estimates the absolute errors of the solution and the variance.
    """

    mean: float
    interval: tuple[float, float]
    variance: float
    accuracy: Mapping[str, float]
    warnings: tuple[str, ...]
    solution: Floats = field(metadata=HIDDEN)
    comm: Comm = field(metadata=HIDDEN)


def poisson(
    matrix: Any,
    reward: Any,
    *,
    tol: float = DEFAULT_TOL,
    chain: str | None = None,
    transpose: bool = False,
    engine: str = "auto",
    threads: int | None = None,
) -> PoissonSolution:
    """For a chain with one closed class; in discrete time Q is P - I.

    The variance is the mean rate of the squared jumps of h, in which nothing cancels. In discrete
    time the jumps are centred at their conditional mean. `tol` is relative to the greatest |h|.
    """
    tol = options.tolerance(tol)
    with working_on(matrix, engine, chain, transpose, threads) as given:
        given.require_kind()
        rates, comm, f = given.rates, given.comm, named.reward_of(given, reward)
        classified = Classified.of(rates)
        if (count := classified.count()) > 1:
            raise InputError(f"the chain has {count:,} closed classes; give one of them alone")
        law = long_run(classified, max(tol / 100, 1e-12), "auto", None)
        x, is_closed = law.probability, classified.label >= 0
        found = Poisson(rates, np.zeros(len(f), np.int64), x).solve(f)
        h, size = found.solution, comm.max(float(np.abs(found.solution).max(initial=0)))
        if (error := found.error + 2 * law.error * size) > max(tol, 4 * law.error) * size + 1e-300:
            raise ConvergenceError(f"the solution's error stays near {error:.0e}; use a larger tol")
        lower = comm.min(float(found.lower[is_closed].min(initial=np.inf)))
        upper = comm.max(float(found.upper[is_closed].max(initial=-np.inf)))
        mean, rows = min(max(comm.sum(float(x @ f)), lower), upper), rates.entry_rows()
        jumps = rates.with_ghosts(h)[rates.columns] - h[rows]
        drift = (mean - f) * given.is_discrete
        spread = np.bincount(rows, rates.values * (jumps - drift[rows]) ** 2, len(f)).astype(float)
        spread = spread + (0 if given.loops is None else given.loops * drift**2)
        variance, doubt = named.mean_of(comm, x, spread, law.error)
        doubt += 4 * found.error * comm.sum(float(x[rows] @ np.abs(rates.values * jumps)))
        accuracy = {"solution": error, "variance": doubt}
        notes = running.warn(comm, given.notes)
        return PoissonSolution(mean, (lower, upper), variance, accuracy, notes, h, comm)


def asymptotic_variance(matrix: Any, reward: Any, **options: Any) -> float:
    """The `variance` of `poisson`, whose options it takes."""
    return poisson(matrix, reward, **options).variance
