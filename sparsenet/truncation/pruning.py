"""Giving up the states that a rough solve shows to be needless, before the costly digits.

A set is predicted from each queue alone, so it is far too large where the queues move together.
"""

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Mask
from sparsenet.truncation.shape import may_be_multimodal
from sparsenet.truncation.stage import Job

_LEAST = 50_000  # states, below which there is little to save
_KEPT = 0.7  # the greatest share of them for which building again pays
_BINS = 200  # of one unit of depth


def needed(job: Job, probability: Floats, mass: float) -> Mask | None:
    """All but the rarest states, which hold less than `mass`; None if too few would go, or if
    rare states may lead to a second mode. Collective."""
    comm = job.comm
    if (size := comm.sum(len(probability))) < _LEAST or may_be_multimodal(job):
        return None
    keep = _likeliest(comm, probability, mass)
    return keep if comm.sum(int(keep.sum())) <= _KEPT * size else None


def _likeliest(comm: Comm, probability: Floats, mass: float) -> Mask:
    depth = (-np.log(np.maximum(probability, np.exp(-_BINS)))).astype(np.int64)
    masses = comm.sum(np.bincount(depth, probability, _BINS + 1).astype(np.float64))
    return (np.cumsum(masses[::-1])[::-1] >= mass)[depth]
