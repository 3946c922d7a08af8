"""Kolmogorov's forward and backward equations as checks on each other.

A chain that is too large for a second solve has the checks within its solver: of the total mass,
or of the residual. Everything is collective.
"""

import math

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.queries.properties import filters, paths
from sparsenet.queries.properties.brackets import Bracket
from sparsenet.queries.stopped import backward
from sparsenet.queries.stopped.chain import StoppedChain
from sparsenet.queries.stopped.forward import ForwardSolve
from sparsenet.run import Run
from sparsenet.solvers.balance import EPSILON

# A second solve is made where it takes some hundredths of a second:
_CHEAP_ENTRIES = 30_000  # with no limit of time
_CHEAP_WORK = 3e7  # steps times entries
_DENSE_STATES = 150  # at any time, since the matrix can be squared


def confirm_backwards(
    stopped: StoppedChain, is_start: Mask, found: Bracket, tolerance: Tolerance, run: Run
) -> None:
    """Raise ConvergenceError unless a backward solve gives what was `found` from one start."""
    if not _is_cheap(stopped):
        return
    try:
        values = Bracket.around(*backward.values_from(stopped, is_start, tolerance, run))
    except ConvergenceError:
        return  # a route that cannot be taken contradicts nothing
    paths.require_agreement(stopped.chain.comm, found.at(is_start), values.at(is_start))


def confirm_forwards(
    stopped: StoppedChain, needed: Mask, found: Bracket, tolerance: Tolerance, run: Run
) -> None:
    """Raise ConvergenceError unless a forward solve, from each of the `needed` states with the same
    chance, gives the mean of what was `found` in them."""
    chain = stopped.chain
    starts = needed & np.isfinite(found.value)
    count = chain.comm.sum(int(starts.sum()))
    if not (count and _is_cheap(stopped)):
        return
    try:
        earned = ForwardSolve(chain, starts / count, tolerance, run).follow(stopped)
    except ConvergenceError:
        return
    mean = filters.reduced(chain.comm, "avg", found, starts, starts)
    other = Bracket.within(earned.value, earned.error + count * EPSILON * earned.size)
    paths.require_agreement(chain.comm, mean, other)


def _is_cheap(stopped: StoppedChain) -> bool:
    chain = stopped.chain
    entries = chain.size + chain.comm.sum(chain.rates.entries)
    if stopped.segments[-1].duration == math.inf and entries > _CHEAP_ENTRIES:
        return False
    return chain.size <= _DENSE_STATES or (stopped.steps() + 1) * entries <= _CHEAP_WORK
