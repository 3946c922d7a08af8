"""Powers of a small chain's dense transition matrix. Nothing is subtracted, so rare states keep
their digits, and the work grows with the logarithm of the horizon."""

import math

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.transient import uniformization

MOST_STATES = 2000  # from which a dense matrix costs too much
_MOST_DECAY = 700  # a chance exp(-a) has about a times the rounding, and underflows past this a


def work(size: int, steps: float) -> float:
    """The cost of a power, in sparse multiplications, which take thirty times as long as dense."""
    if size >= MOST_STATES:
        return math.inf
    return size**3 * math.log2(min(2 + steps, 1e308)) / 30


def at_time(forward: Metzler, x: Floats, time: float, tol: float) -> tuple[Floats, float]:
    """exp(t M) x for a chain that one rank holds, and an estimate of each entry's relative error. x
    may have several columns.

    A chain that rotates keeps the rounding errors of its phase for as long as the rotation lasts,
    which is n^2 of its own steps at most. Where that could matter, the error is measured against a
    second run with another rate of uniformization.
    """
    rate = uniformization.fastest_rate(forward)
    later = _at_rate(forward, x, time, rate)
    error = rounding(forward.size, rate * time)
    if error > tol / 10:
        apart = float(np.abs(later - _at_rate(forward, x, time, 1.37 * rate)).sum(axis=0).max())
        error = min(error, rounding(forward.size, rate * time, turning=False) + 2 * apart)
    return later, error


def rounding(size: int, steps: float, *, turning: bool = True) -> float:
    """An estimate of the relative rounding error in a power of a matrix of this size. If `turning`,
    it allows for the errors that a rotation keeps."""
    squarings = math.log2(min(max(steps, 1), 1e300))
    rotation = min(steps, size * size) if turning else 0
    return EPSILON * (size * (4 + squarings) + rotation + 4 * min(steps, _MOST_DECAY))


def _at_rate(forward: Metzler, x: Floats, time: float, rate: float) -> Floats:
    """One short step of uniformization, then squaring. A last state takes any mass that leaves."""
    from scipy.sparse import csr_array

    size = forward.size
    step = np.eye(size + 1)
    step[:size, :size] += forward.to_scipy().toarray() / rate
    assert forward.leak is not None
    step[size, :size] = forward.leak / rate
    # rate * time = mean * 2^doublings, with a mean under 1. The product itself may overflow.
    time_share, time_power = math.frexp(time)
    share, doublings = math.frexp(rate * time_share)
    doublings += time_power
    mean = math.ldexp(share, min(doublings, 0)) or 1e-300
    left, weights = uniformization.poisson_weights(mean, 1e-30)
    short = np.zeros_like(step)
    sparse_step = csr_array(step)
    for weight in np.pad(weights, (left, 0))[::-1]:  # Horner's rule
        short = sparse_step @ short + weight * np.eye(size + 1)
    return power(short, 2 ** max(doublings, 0), np.concatenate([x, 0 * x[:1]]))[:size]


def power(step: Floats, count: int, x: Floats) -> Floats:
    """step^count x, for a matrix whose columns sum to 1. Each square is normalised again, or its
    rounding error would double every time."""
    while count:
        if count % 2:
            x = step @ x
        count = count // 2
        step = step @ step
        step /= step.sum(axis=0)
        step[step < 1e-290] = 0  # processors crawl on subnormal numbers
    return x
