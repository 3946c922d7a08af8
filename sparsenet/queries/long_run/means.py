"""Means over the long-run law of a finite chain: their digits, and proved intervals."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.estimate import Estimate, Interval
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.laws import vector
from sparsenet.laws.vector import VectorError, range_on
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.poisson import Poisson
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.graph.classes import TRANSIENT, reach_from
from sparsenet.solvers.stationary import weighted
from sparsenet.solvers.stationary.long_run import Classified, weighted_class, weighted_mixture
from sparsenet.solvers.stationary.methods import Solution

_UNDERFLOW = 1e-250  # what an elimination may lose of a probability
_ROUNDING = 32 * EPSILON  # of a long sum, relative to the size of its terms
_FINEST = 1e-10  # the least relative error that a weighted solve is asked for


def vector_error(found: Solution) -> VectorError:
    """The solver's error. An elimination leaves each probability a small relative one."""
    if found.is_entrywise:
        return VectorError(absolute=_UNDERFLOW, relative=2 * found.error)
    return VectorError(absolute=found.error)


def probability_error(found: Solution, probability: float) -> float:
    """The error of the probability of a set of states."""
    error = found.error + _ROUNDING * probability
    if found.proof:
        return min(error, proved_error(found, probability, 1.0, 1.0) + _ROUNDING * probability)
    return error


def mean_of(chain: Classified, found: Solution, f: Floats, support: Mask | None = None) -> Estimate:
    """The mean of f, with a proved interval if the solution has a proof. The true law has no mass
    outside the `support`, which by default is all the closed classes. Collective."""
    comm = chain.comm
    support = chain.label != TRANSIENT if support is None else support
    mean = vector.mean_of(comm, found.probability, f, VectorError(found.error), support)
    low, high = range_on(comm, f[support])
    if low == high:
        return Estimate(low, 0.0, (low, high))
    rounding = (_ROUNDING + comm.size * EPSILON) * mean.size
    mean = replace(mean, error=mean.error + rounding)
    if found.proof is None:
        return mean
    reach = proved_error(found, mean.size, high - low, max(-low, high)) + rounding
    mean = replace(mean, error=min(mean.error, reach), interval=(low, high))
    return mean.within((mean.value - reach, mean.value + reach))


def has_digits(mean: Estimate, rtol: float) -> bool:
    """Whether the error is within `rtol` of the mean itself, even if its terms cancel."""
    return mean.error <= rtol * abs(mean.value)


def proved_error(found: Solution, size: float, span: float, greatest: float) -> float:
    """A bound on the solver's error in E f, from a solution with a proof.

    `size` is E |f|, `span` the width of the range of f, and `greatest` the maximum of |f|.
    """
    assert found.proof
    error = found.bound * span + 64 * EPSILON * greatest
    if found.is_entrywise:
        error = min(error, 2 * found.proof.relative * size + _UNDERFLOW * max(greatest, span))
    return error * (1 + 1e-6)


def weighted_law(
    chain: Classified, rough: Solution, weights: list[Floats], rtol: float, method: str
) -> Solution:
    """The law of a chain with one closed class, solved again so that the sum under each of the
    `weights`, however small, has the relative error `rtol`. Collective."""
    return weighted_class(chain, chain.label != TRANSIENT, rough, weights, rtol, method)


def means_with_digits(
    chain: Classified,
    found: Solution,
    functions: list[Floats],
    rtol: float,
    method: str,
    start: Floats | None = None,
) -> list[Estimate]:
    """The mean of each function, to the relative error `rtol` wherever that can be had.

    Those that `found` leaves short of it come from one more solve, in which they weigh as much as
    the bulk. With several closed classes that takes the `start`. Collective.
    """
    is_mixture = chain.count() > 1
    support = support_of(chain, start)
    means = [mean_of(chain, found, f, support) for f in functions]
    if is_mixture and start is None:
        return means

    def sharpen(chosen: list[int], aim: float) -> None:
        weights = [np.abs(functions[k]) for k in chosen]
        with suppress(ConvergenceError):
            if is_mixture and start is not None:
                finer = weighted_mixture(chain, start, weights, aim / 4, method)
            else:
                finer = weighted_law(chain, found, weights, aim / 4, method)
            error = VectorError(relative=finer.error + _ROUNDING)
            for k in chosen:
                sharp = vector.mean_of(chain.comm, finer.probability, functions[k], error)
                interval = means[k].interval
                if sharp.error < means[k].error:
                    means[k] = sharp.within(interval) if interval else sharp

    def lacking() -> list[int]:
        return [k for k, mean in enumerate(means) if not has_digits(mean, rtol)]

    def is_seen(k: int) -> bool:
        return means[k].size > weighted.LEAST_SUM

    if rare := [k for k in lacking() if is_seen(k) and not means[k].has_digits(rtol)]:
        sharpen(rare, rtol)
    if found.is_entrywise:  # what is left is past the range of a double, or lost in rounding
        return means
    # An iteration returns 0 for the rarest states. They go apart, as they may be out of range.
    for k in lacking():
        if not is_seen(k):
            sharpen([k], rtol)
    if cancelling := [k for k in lacking() if is_seen(k) and means[k].has_digits(rtol)]:
        left = min((abs(means[k].value) - means[k].error) / means[k].size for k in cancelling)
        sharpen(cancelling, max(rtol * left, _FINEST))
    return means


def support_of(chain: Classified, start: Floats | None) -> Mask:
    """The states that have mass in the long run from `start`; with None, from some start.
    Collective."""
    is_closed = chain.label != TRANSIENT
    if start is None or chain.count() == 1:
        return is_closed
    return is_closed & reach_from(chain.rates, start > 0)


def enclosure(chain: Classified, x: Floats, f: Floats, start: Floats | None) -> Interval:
    """The least and greatest entries of f + Q h, on the closed classes that can be reached, where
    h solves Poisson's equation; or failing that is 0. Collective."""
    comm = chain.comm
    keep = support_of(chain, start)
    law = x[keep] + 1e-300
    low, high = range_on(comm, f[keep])
    law /= totals(comm, chain.label[keep], law)
    with suppress(ConvergenceError):
        found = Poisson(chain.rates.restrict(keep), chain.label[keep], law).solve(f[keep])
        low = max(low, range_on(comm, found.lower)[0])
        high = min(high, range_on(comm, found.upper)[1])
    return low, high
