"""Ranking states by their mass or their cost with no sort, so that it works across ranks.

Values fall into bins by the bits of their doubles, which rise nearly as their logarithms do.
"""

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.parallel.comm import Comm

_SHIFT = 50  # of a double's 52 bits of mantissa, which leaves four bins to a factor of two
BINS = 4001  # so they span a factor of 2 ** 1000


def bins_of(comm: Comm, values: Floats) -> Ints:
    """The bin of each value: 0 for the greatest of all ranks, and rising as they fall."""
    top = np.float64(comm.max(float(values.max(initial=1e-300))))
    bits = top.view(np.int64) - np.maximum(values, 0.0).view(np.int64)
    return np.clip(bits >> _SHIFT, 0, BINS - 1, out=bits)


def likeliest(comm: Comm, probability: Floats, mass: float) -> Mask:
    """All but the rarest states, which together hold less than `mass`. Collective."""
    bins = bins_of(comm, probability)
    masses = comm.sum(np.bincount(bins, probability, BINS).astype(float))
    return (np.cumsum(masses[::-1])[::-1] >= mass)[bins]
