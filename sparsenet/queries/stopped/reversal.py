"""Kolmogorov's backward equations at a late time, as the forward equations of a reversed chain.

Let Q be a sub-generator, T the duration, s = 1 / T, and w = s 1 (s I - Q)^-1. The chain with the
rate w_i q_ij / w_j from j to i, which is left for good at the rate s / w_j, has the sub-generator
R = W^-1 (Q - s I)' W, where W = diag(w). So exp(T Q) v is e W^-1 times the law at time T of that
chain from the start W v. In discrete time its probabilities are divided by 1 + s, and (1 + s)^T
stands for e. Nothing is subtracted, and every forward method for late times then applies.
"""

import math
from dataclasses import replace

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.queries.stopped import stepping
from sparsenet.solvers.linear.subgenerator import matrix_of, with_sink
from sparsenet.solvers.transient.resolvent import Resolvent

# The error of w acts as a relative error of the rates, which a value may magnify so many times.
_SENSITIVITY = 100


def values_at(
    inner: FiniteChain,
    income: Floats,
    later: Floats,
    duration: float,
    tolerance: Tolerance,
    work: float,
) -> tuple[Floats, float, Floats]:
    """From each state, the mean of the `income` over the duration plus the `later` value at its
    end; and the relative and the absolute part of the error. Collective.

    Raises ConvergenceError if eliminating the chain takes over `work` multiplications.
    """
    comm = inner.comm
    owned = len(income)
    resolvent = Resolvent(matrix_of(inner.rates, inner.escape).transpose(), duration, work)
    weights = resolvent.apply(np.ones(owned))
    inflow = inner.rates.transpose().in_units(weights)
    rates = replace(inflow, values=inflow.values / weights[inflow.entry_rows()])

    # A first further state takes the paths that leave. A second is the reversal of one whose value
    # stays 1, and which pays the income.
    paying = duration * comm.dot(weights, income)
    mass = paying + comm.dot(weights, later)
    if not mass:
        return np.zeros(owned), 0.0, np.zeros(owned)
    leaks = np.array([1 / duration / weights, np.zeros(owned)])
    rates = with_sink(rates, leaks, weights * income / (paying or 1.0))
    further = rates.owned - owned
    start = np.append(weights * later, [0.0, paying][:further]) / mass

    loops = None
    growth = math.e
    if inner.loops is not None:
        slowing = 1 + 1 / duration
        rates = replace(rates, values=rates.values / slowing)
        staying = [1.0, 1 / slowing if paying else 1.0]
        loops = np.append(inner.loops / slowing, staying[:further])
        growth = math.exp(duration * math.log1p(1 / duration))

    # A state that is soon left has little weight, so less mass may be neglected than usual.
    share = comm.min(float(weights.min(initial=math.inf))) / comm.sum(float(weights.sum()))
    floor = max((tolerance.floor or stepping.USUAL_FLOOR) * share, LEAST_FLOOR)
    reversed_chain = FiniteChain(rates, loops)
    found = stepping.without_subtraction(
        reversed_chain, rates, start, duration, replace(tolerance, floor=floor)
    )
    scale = growth * mass / weights
    relative = found.relative + _SENSITIVITY * resolvent.error
    return found.probability[:owned] * scale, relative, 2 * (found.floor + LEAST_FLOOR) * scale
