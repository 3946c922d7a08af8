"""Poisson's equation of a reward, and the asymptotic variance of its time average."""

from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.inputs.rewards import earnings_of
from sparsenet.results.poisson import PoissonSolution
from sparsenet.results.provenance import with_provenance
from sparsenet.results.views.saving import Stored
from sparsenet.solvers.functionals.poisson import Poisson
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.sources.matrix import MatrixSource
from sparsenet.sources.opening import open_source

_SPREAD = "the variance counts a transition's reward as earned evenly, at its mean rate"


@with_provenance
def poisson(
    matrix: Any,
    reward: Any,
    *,
    tol: float = DEFAULT_TOL,
    chain: str | None = None,
    transpose: bool = False,
    values: str | None = None,
    engine: str = "auto",
    threads: int | None = None,
) -> PoissonSolution:
    """Solve Poisson's equation Q h = mean - f, for a chain with one closed class.

    In discrete time Q is P - I. The variance is the mean rate of the squared jumps of h, in which
    nothing cancels. In discrete time the jumps are centred at their conditional mean.

    Parameters
    ----------
    matrix, reward
        The chain and f, as for `stationary`.
    tol
        The error allowed, relative to the greatest magnitude of h.
    chain, transpose, values, engine, threads
        As for `stationary`.

    Returns
    -------
    PoissonSolution
        h, the mean of f, and its asymptotic variance.

    Raises
    ------
    InputError
        If the matrix or the reward cannot be used, or there are several closed classes.
    NoAnswerError
        If h misses the tolerance.

    Examples
    --------
    >>> sn.poisson([[-1, 1], [3, -3]], [0, 4]).solution
    array([-0.25,  0.75])
    """
    tol = options.tolerance(tol)
    with open_source(
        matrix,
        max_states=None,
        chain=chain,
        transpose=transpose,
        values=values,
        engine=engine,
        threads=threads,
    ) as opened:
        assert isinstance(opened, MatrixSource)
        chain_input = opened.matrix
        chain_input.require_kind()
        earnings = earnings_of(chain_input, reward)
        rates = chain_input.rates
        comm = chain_input.comm
        f = earnings.values
        classified = Classified.of(rates)
        if (count := classified.count()) > 1:
            raise InputError(f"the chain has {count:,} closed classes; give one of them alone")
        law = long_run(classified, max(tol / 100, 1e-12), "auto", None)
        x = law.probability
        is_closed = classified.label >= 0
        found = Poisson(rates, np.zeros(len(f), np.int64), x).solve(f)
        h = found.solution
        size = comm.max(float(np.abs(found.solution).max(initial=0)))
        if (error := found.error + 2 * law.error * size) > max(tol, 4 * law.error) * size + 1e-300:
            raise ConvergenceError(
                f"the solution's error stays near {error:.0e}; use a larger {option('tol')}"
            )
        lower = comm.min(float(found.lower[is_closed].min(initial=np.inf)))
        upper = comm.max(float(found.upper[is_closed].max(initial=-np.inf)))
        mean = min(max(comm.sum(float(x @ f)), lower), upper)
        rows = rates.entry_rows()
        jumps = rates.with_ghosts(h)[rates.columns] - h[rows]
        drift = (mean - f) * chain_input.is_discrete
        spread = np.bincount(rows, rates.values * (jumps - drift[rows]) ** 2, len(f)).astype(float)
        spread = spread + (
            0 if chain_input.chain.loops is None else chain_input.chain.loops * drift**2
        )
        variance = comm.sum(float(x @ spread))
        most = comm.max(float(spread.max(initial=0)))
        doubt = (law.error + 4e-16) * most
        doubt += 4 * found.error * comm.sum(float(x[rows] @ np.abs(rates.values * jumps)))
        accuracy = {"solution": error, "variance": doubt}
        span = comm.max(float(np.abs(f - mean).max(initial=0)))
        is_vague = doubt > max(variance / 1000, tol * span * size)
        note = f"the chain mixes so slowly that the variance may be off by {doubt:.0e}"
        notes = warn(comm, chain_input.notes + [note] * is_vague + [_SPREAD] * earnings.has_jumps)
        interval = earnings.widened((lower, upper))
        names = chain_input.source.names
        table = Stored(h, None, None, names=names, title="solution")
        return PoissonSolution(mean, interval, variance, accuracy, notes, table, comm)


def asymptotic_variance(matrix: Any, reward: Any, **options: Any) -> float:
    """The limit of Var(the total reward up to t) / t, which is the `variance` of `poisson`.

    Parameters
    ----------
    matrix, reward, **options
        As for `poisson`.

    Returns
    -------
    float
        The variance for each unit of time, or for each step.

    Raises
    ------
    InputError, NoAnswerError
        As `poisson` does.

    Examples
    --------
    >>> round(sn.asymptotic_variance([[-2, 2], [3, -3]], [1, 0]), 6)
    0.096
    """
    return poisson(matrix, reward, **options).variance
