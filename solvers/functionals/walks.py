"""Discrete-time chains that one process holds whole, as SciPy CSR transition matrices."""

import math
from typing import Any

import numpy as np

from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.kernels.compiled import Array, Floats, kernel
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.functionals.poisson import poisson_solutions
from sparsenet.solvers.linear.inverse import can_factorize
from sparsenet.solvers.stationary.long_run import Classified, long_run

_TOL = 1e-11  # the total variation allowed in a stationary law
_DENSE_BELOW = 1500  # states, under which all the eigenvalues are computed


def _classified(walk: Any) -> Classified:
    return Classified.of(Metzler.from_scipy(walk).off)


def stationary(walk: Any) -> Floats:
    """The stationary law, which must be the only one."""
    chain = _classified(walk)
    count = chain.count()
    if count > 1:
        raise InputError(f"the walk has {count:,} closed classes, so no single law; give one class")
    return long_run(chain, _TOL, "auto", None).probability


def is_reversible(walk: Any, law: Floats) -> bool:
    """Whether the walk is in detailed balance under its stationary law, within its error."""
    flux = walk * law[:, None]
    return bool(abs(flux - flux.T).sum() <= 100 * _TOL * (flux.sum() - flux.trace()) + 1e-300)


def asymptotic_variance(walk: Any, f: Floats) -> float:
    """The limit of n times the variance of the average of f over n steps.

    It is 2 <g, h> - <g, g> under the stationary law, where g is f less its mean and (I - P) h = g.
    It is infinite with several closed classes, as the average then has no single limit.
    """
    chain = _classified(walk)
    if chain.count() > 1:
        return math.inf
    law = long_run(chain, _TOL, "auto", None).probability
    centred = f - law @ f
    h = poisson_solutions(chain, law, f[None])[0]
    return max(float(law @ (centred * (2 * h - centred))), 0.0)


def reversible_gaps(walk: Any) -> tuple[float, float]:
    """The spectral gap 1 - lambda_2 of a reversible walk, and its absolute spectral gap.

    sqrt(p_ij p_ji) is a symmetric matrix with the same eigenvalues.
    """
    from scipy.sparse.linalg import ArpackError, eigsh

    symmetric = (walk * walk.T).sqrt()
    size = walk.shape[0]
    if size == 1:
        return 1.0, 1.0
    if _classified(walk).count() > 1:
        return 0.0, 0.0
    if size < _DENSE_BELOW:
        least, second = np.linalg.eigvalsh(symmetric.toarray())[[0, -2]]
    else:
        # Eigenvalues crowd at the ends of a slow walk's spectrum; inversion spreads them.
        is_narrow = can_factorize(Metzler.from_scipy(symmetric), 1e10)
        start = np.random.default_rng(0).random(size)
        ends = [
            {"sigma": s * (1 + 1e-12)} if is_narrow else {"which": w}
            for s, w in ((-1, "SA"), (1, "LA"))
        ]
        try:
            least, second = (
                eigsh(symmetric, k, v0=start, return_eigenvectors=False, **end).min()
                for k, end in enumerate(ends, 1)
            )
        except ArpackError as error:
            raise ConvergenceError(f"the gap was not found ({error})") from None
    return float(1 - second), float(max(1 - max(second, -least), 0))


@kernel
def cycles(
    indptr: Array,
    columns: Array,
    chances: Floats,
    accept: Floats,
    reflects: bool,
    weights: Floats,
    start: int,
    count: int,
    most: int,
    rng: Any,
) -> tuple[Floats, int]:
    """Simulate `count` cycles from `start` back to it, or `most` steps if those end first.

    A step is accepted with the chance `accept` of the state that it leads to. A rejected one stays
    where it was if the walk `reflects`; otherwise it is taken but not recorded. Returns the sum of
    each row of `weights` over the recorded states of each finished cycle, and the number of steps.
    """
    sums = np.zeros((len(weights), count))
    state = start
    done = 0
    steps = 0
    while done < count and steps < most:
        e = indptr[state]
        left = rng.random()
        while e + 1 < indptr[state + 1] and left >= chances[e]:
            left = left - chances[e]
            e = e + 1
        is_accepted = rng.random() < accept[columns[e]]
        steps = steps + 1
        if is_accepted or not reflects:
            state = columns[e]
        if is_accepted or reflects:
            for row in range(len(weights)):
                sums[row, done] += weights[row, state]
            done += state == start
    return sums[:, :done], steps
