"""The mean of a function that grows about as fast as the law falls, such as 2.1 ** n.

Its terms may matter down to where the probabilities underflow or the function overflows. So they
are grouped by the depth of their states, which is minus the logarithm of the probability. Down to
the last depth that can be trusted they are summed, and the rest is taken to fade as the last two
quarters of those depths do. This is an estimate.
"""

import math
import sys

import numpy as np

from sparsenet.core.estimate import UNDERFLOW, Estimate
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.expressions.formulas import Formula, mentions, value_of
from sparsenet.generators.states.lattice import StateSet
from sparsenet.laws.vector import VectorError

_TRUSTED = 100.0  # times the law's absolute error, from which a probability has a digit to spare
_SLOWEST_FADING = 0.8  # the greatest ratio of the last quarter to the one before
_SAFETY = 3.0  # the factor on the extrapolated rest
NEARLY_OVERFLOWS = 1e280
NO_NUMBER = Estimate(math.nan, math.inf, size=0.0)


def is_past_doubles(states: StateSet, probability: Floats, f: Formula, error: VectorError) -> bool:
    """Whether f comes so near to overflowing on these states that E f cannot simply be summed.

    It can if the states are all that there are, and no value or probability is lost. Collective.
    """
    if not mentions(f, ("power", "exp")):
        return False

    def greatest_on(_: slice, lengths: Ints, environment: Ints) -> float:
        sizes = np.abs(values_at(f, lengths, environment, np.longdouble))
        return float(sizes.max(where=sizes < math.inf, initial=0))  # a pole is no overflow

    with np.errstate(over="ignore"):
        greatest = states.comm.max(max(states.map(greatest_on), default=0.0))
    rarest = states.comm.min(float(probability.min(initial=1.0)))
    is_whole = not error.beyond and rarest > sys.float_info.min and greatest < math.inf
    return greatest > NEARLY_OVERFLOWS and not is_whole


def mean_of(states: StateSet, probability: Floats, f: Formula, error: VectorError) -> Estimate:
    """E f under a law with this `error`; NaN if its terms do not fade. Collective."""
    comm = states.comm
    values = np.concatenate([[], *states.map(lambda _, n, k: values_at(f, n, k))])
    is_finite = np.isfinite(values)
    terms = probability * np.where(is_finite, values, 0.0)
    first_overflow = comm.max(float(probability[~is_finite].max(initial=0.0)))
    least = max(first_overflow, _TRUSTED * (error.absolute + error.beyond), UNDERFLOW)
    groups = np.searchsorted(min(least, 1.0) ** np.array([1.0, 0.75, 0.5]), probability)
    deeper, last, before, bulk = comm.sum(np.bincount(groups, np.abs(terms), 4).astype(float))
    if not bulk + before or last > _SLOWEST_FADING * before or (deeper and not before):
        return NO_NUMBER
    ratio = last / before if last else 0.0
    rest = float(_SAFETY * last * ratio / (1 - ratio) + deeper)
    size = float(deeper + last + before + bulk)
    greatest = comm.max(float(np.abs(values[groups > 0]).max(initial=0.0)))
    return Estimate(comm.sum(float(terms.sum())), error.of_mean(size, greatest) + rest, size=size)


def values_at(f: Formula, lengths: Ints, environment: Ints, kind: type = np.float64) -> Floats:
    """f in each of some states, as numbers of this `kind`."""
    columns = [*lengths.T, environment]
    return np.broadcast_to(value_of(f, columns.__getitem__, kind), len(environment))
