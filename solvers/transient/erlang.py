"""The law at a late time, with the digits of each entry, from the laws at Erlang times around it.

With R = (I - h M)^-1, the law after k exponential times of mean h is R^k x, and no subtraction is
needed to find it. For t = N h, a sum of those laws with weights w_k is exact for every polynomial
in time up to some degree, if W(z) = sum w_k z^k agrees that far with exp(N (1 - 1/z)) at z = 1.
The weights are a Poisson law about N times a polynomial. Their magnitudes sum to a few thousand
at most, so each entry keeps its digits if it is smooth over a time of about t / sqrt(N).

The cost does not depend on t, on the rates or on the number of slow modes. The error is estimated
from the weights of lower degrees. A rotation that is much faster than sqrt(N) / t is averaged away
by all of them, so the caller must rule one out.
"""

import math
from itertools import count

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.transient import uniformization
from sparsenet.solvers.transient.resolvent import Resolvent
from sparsenet.solvers.transient.solution import TransientSolution

_DEGREES = (18, 16, 14)  # of the weights of the answer, and of the two that estimate its error
_FIRST_STAGES = 160  # N at the first try
_MOST_STAGES = 50_000
_STAGE_WORK = 3e7  # stages times states, past which no more are tried
_RANDOM_SHARE = 0.75  # of the stages, whose number is Poisson; the rest are always taken
_TAIL = 1e-32  # of that Poisson law, which is left out
_SHARED = 4.0  # times that are within this factor of each other share their Erlang stages
_TINY = 1e-280  # smaller entries are dropped, as processors crawl on subnormal numbers


def at_times(
    forward: Metzler,
    x: Floats,
    times: list[float],
    tol: float,
    floor: float,
    work: float,
    *,
    is_discrete: bool = False,
) -> list[tuple[TransientSolution, Floats]]:
    """exp(t M) x at increasing times, or in discrete time (I + M)^t x; and beside each, the first.

    The stages grow in number until each entry has the relative error `tol`, but for the mass
    `floor`. If that takes too many, the answer has a larger floor. Raises ConvergenceError if that
    is over `tol`, or if an elimination takes over `work` multiplications. Collective.
    """
    found: list[tuple[TransientSolution, Floats]] = []
    most = min(_MOST_STAGES, _STAGE_WORK / forward.size)
    while len(found) < len(times):
        first = times[len(found)]
        group = [time for time in times[len(found) :] if time <= _SHARED * first]
        best = None
        for stages in (_FIRST_STAGES * 4**k for k in count()):
            resolvent = Resolvent(forward, first / stages, work)
            if best and stages * resolvent.error > tol:
                break
            best = _from_stages(forward, resolvent, x, group, tol, is_discrete)
            missed = max(solution.floor for solution, _ in best)
            if missed <= max(floor, LEAST_FLOOR) or 4 * stages > most:
                break
        assert best
        if not missed <= tol:
            raise ConvergenceError("the law changes too fast to give its rare states their digits")
        found += best
    return found


def roughly(forward: Metzler, x: Floats, time: float, work: float) -> Floats:
    """exp(t M) x from the fewest stages, with no claim to accuracy. Collective."""
    resolvent = Resolvent(forward, time / _FIRST_STAGES, work)
    ((_, law),) = _from_stages(forward, resolvent, x, [time], 1.0, is_discrete=False)
    return law


def _from_stages(
    forward: Metzler,
    resolvent: Resolvent,
    x: Floats,
    times: list[float],
    tol: float,
    is_discrete: bool,
) -> list[tuple[TransientSolution, Floats]]:
    mean = resolvent.mean
    windows = [_weights(time / mean, 1 / mean if is_discrete else 0.0) for time in times]
    last = max(first + weights.shape[1] for first, weights in windows)
    sums = [np.zeros((len(weights), len(x))) for _, weights in windows]
    for stage in range(1, last):
        progress.report(f"stepping {forward.size:,} states in time", stage / last)
        x = resolvent.apply(x)
        x[x < _TINY] = 0
        for (first, weights), total in zip(windows, sums, strict=True):
            if first <= stage < first + weights.shape[1]:
                total += weights[:, stage - first, None] * x
    found: list[tuple[TransientSolution, Floats]] = []
    for time, (law, lower, lowest, continuous, size) in zip(times, sums, strict=True):
        errors = np.abs(law - lower) + np.abs(lower - lowest) + 8 * EPSILON * size
        # An entry that has not converged may be off by as much as its terms.
        has_digits = (errors <= tol / 4 * law) & (law > 0)
        is_converging = errors <= 1e-3 * law
        missed = float(np.where(is_converging, errors, errors + size)[~has_digits].sum())
        relative = float((errors[has_digits] / law[has_digits]).max(initial=0))
        # The factors are the same in every stage, so their rounding may add up.
        relative = forward.comm.max(relative) + time / mean * resolvent.error / 2
        floor = max(forward.comm.sum(missed), LEAST_FLOOR)
        found.append((TransientSolution(np.maximum(law, 0), "erlang", floor, relative), continuous))
    return found


def _weights(stages: float, step: float) -> tuple[int, Floats]:
    """The first stage that has a weight, and five rows of weights from there on: for each of the
    degrees, for continuous time, and the magnitudes of the first row.

    `step` is the length of a step of discrete time over h, or 0. With u = 1 - z, the Poisson law
    of mean v has the generating function exp(-v u), and u^j times that has the coefficients
    C_j(k) times the Poisson probabilities, where C_j is Charlier's polynomial.
    """
    fixed = round((1 - _RANDOM_SHARE) * stages)
    mean = stages - fixed
    left, poisson = uniformization.poisson_weights(mean, _TAIL)
    offsets = mean - np.arange(left, left + len(poisson))
    charlier = [np.ones(len(poisson)), offsets / mean]
    for j in range(1, _DEGREES[0]):
        charlier.append(((j + offsets) * charlier[j] - j * charlier[j - 1]) / mean)
    terms = poisson * np.array(charlier)
    series = _series(stages, fixed, step)
    rows = [series[: degree + 1] @ terms[: degree + 1] for degree in _DEGREES]
    rows += [_series(stages, fixed, 0.0) @ terms, np.abs(rows[0])]
    return fixed + left, np.array(rows)


def _series(stages: float, fixed: int, step: float) -> Floats:
    """The Taylor coefficients in u of the wanted function of z, over z^fixed exp(-v u).

    In discrete time that function is (1 - step u / z)^(stages / step), whose logarithm has the
    coefficients -stages (1 + a + ... + a^(j - 1)) / j, for a = 1 + step. The term in u cancels.
    """
    orders = np.arange(1, _DEGREES[0] + 1)
    logarithm = (fixed - stages * np.cumsum((1 + step) ** (orders - 1))) / orders
    logarithm[0] = 0.0
    series = [1.0]
    for j in orders.tolist():
        series.append(math.fsum(orders[:j] * logarithm[:j] * series[::-1]) / j)
    return np.array(series)
