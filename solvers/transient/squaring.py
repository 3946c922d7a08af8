"""Powers of a small chain's dense transition matrix. Nothing is subtracted, so rare states keep
their digits, and the work grows with the logarithm of the horizon."""

import math

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.transient import uniformization

MOST_STATES = 2000


def at_time(forward: Metzler, x: Floats, time: float, tol: float) -> tuple[Floats, float]:
    """exp(t M) x for a chain that one rank holds, and its relative error. x may have columns.

    A rotation keeps the roundings of its phase for as long as it lasts, which is n^2 of its own
    steps at most. Where that could matter, the error is measured against a second route.
    """
    rate = uniformization.fastest_rate(forward)
    later = _at_rate(forward, x, time, rate)
    error = rounding(forward.size, rate * time)
    if error > tol / 10:
        apart = float(np.abs(later - _at_rate(forward, x, time, 1.37 * rate)).sum(axis=0).max())
        error = min(error, rounding(forward.size, rate * time, turning=False) + 2 * apart)
    return later, error


def rounding(size: int, steps: float, *, turning: bool = True) -> float:
    squarings = math.log2(min(max(steps, 1), 1e300))
    return EPSILON * (size * (4 + squarings) + turning * min(steps, size * size))


def _at_rate(forward: Metzler, x: Floats, time: float, rate: float) -> Floats:
    """One short step of uniformization, then squaring. A last state takes any mass that leaves."""
    from scipy.sparse import csr_array

    size = forward.size
    step = np.eye(size + 1)
    step[:size, :size] += forward.to_scipy().toarray() / rate
    leaving = -forward.transpose().residual(np.ones(size), np.zeros(size)) / rate
    step[size, :size] = np.where(leaving > EPSILON**1.8, leaving, 0)
    share, doublings = math.frexp(max(min(rate * time, 1e300), 0.0))
    mean = math.ldexp(share, min(doublings, 0)) or 1e-300
    left, weights = uniformization.poisson_weights(mean, 1e-30)
    short = np.zeros_like(step)
    sparse_step = csr_array(step)
    for weight in [*[0.0] * left, *weights][::-1]:
        short = sparse_step @ short + weight * np.eye(size + 1)
    return power(short, 2 ** max(doublings, 0), np.concatenate([x, 0 * x[:1]]))[:size]


def power(step: Floats, count: int, x: Floats) -> Floats:
    """Each square is normalised again, or its rounding would double every time."""
    while count:
        x = step @ x if count % 2 else x
        count = count // 2
        step = step @ step
        step /= step.sum(axis=0)
        step[step < 1e-290] = 0  # processors crawl on subnormal numbers
    return x
