"""Means over the long-run law of a finite chain: their digits, and proved intervals."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.estimate import Estimate, Interval
from sparsenet.core.kernels.compiled import Floats
from sparsenet.laws import vector
from sparsenet.laws.vector import VectorError, range_on
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.poisson import Poisson
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.graph.classes import TRANSIENT, reach_from
from sparsenet.solvers.stationary import weighted
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.solvers.stationary.methods import Solution

_UNDERFLOW = 1e-250  # what an elimination may lose of a probability


def vector_error(found: Solution) -> VectorError:
    """The solver's error. An elimination leaves each probability a small relative one."""
    if found.is_entrywise:
        return VectorError(absolute=_UNDERFLOW, relative=2 * found.error)
    return VectorError(absolute=found.error)


def mean_of(chain: Classified, found: Solution, f: Floats) -> Estimate:
    """The mean of f, with a proved interval if the solution has a proof. Collective."""
    comm = chain.comm
    is_recurrent = chain.label != TRANSIENT
    mean = vector.mean_of(comm, found.probability, f, VectorError(found.error), is_recurrent)
    if found.proof is None:
        return mean
    low, high = range_on(comm, f[is_recurrent])
    rounding = (32 + comm.size) * EPSILON * mean.size
    reach = proved_error(found, mean.size, high - low, max(-low, high)) + rounding
    mean = replace(mean, error=min(mean.error, reach), interval=(low, high))
    return mean.within((mean.value - reach, mean.value + reach))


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
    keep = chain.label != TRANSIENT
    found = weighted.solve(
        chain.restricted(keep),
        [np.ones(keep.sum()), *(w[keep] for w in weights)],
        rtol,
        method,
        replace(rough, probability=rough.probability[keep], proof=None),
    )
    probability = np.zeros(len(keep))
    probability[keep] = found.probability
    return replace(found, probability=probability)


def means_with_digits(
    chain: Classified, found: Solution, functions: list[Floats], rtol: float, method: str
) -> list[Estimate]:
    """The mean of each function, to the relative error `rtol` wherever that can be had.

    Those that `found` leaves short of it come from one more solve, in which they weigh as much as
    the bulk. Collective.
    """
    means = [mean_of(chain, found, f) for f in functions]
    rare = [
        k
        for k, mean in enumerate(means)
        if not mean.has_digits(rtol) and mean.size > weighted.LEAST_SUM
    ]
    if not rare or chain.count() > 1:
        return means
    with suppress(ConvergenceError):
        finer = weighted_law(chain, found, [np.abs(functions[k]) for k in rare], rtol / 2, method)
        error = VectorError(relative=finer.error)
        for k in rare:
            sharp = vector.mean_of(chain.comm, finer.probability, functions[k], error)
            interval = means[k].interval
            means[k] = sharp.within(interval) if interval else sharp
    return means


def enclosure(chain: Classified, x: Floats, f: Floats, start: Floats | None) -> Interval:
    """The least and greatest entries of f + Q h, on the closed classes that can be reached, where
    h solves Poisson's equation; or failing that is 0. Collective."""
    comm = chain.comm
    keep = chain.label != TRANSIENT
    if start is not None:
        keep &= reach_from(chain.rates, start > 0)
    law = x[keep] + 1e-300
    low, high = range_on(comm, f[keep])
    law /= totals(comm, chain.label[keep], law)
    with suppress(ConvergenceError):
        found = Poisson(chain.rates.restrict(keep), chain.label[keep], law).solve(f[keep])
        low = max(low, range_on(comm, found.lower)[0])
        high = min(high, range_on(comm, found.upper)[1])
    return low, high
