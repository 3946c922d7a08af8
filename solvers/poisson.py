"""Poisson's equation Q h = -(f - its mean), for a chain that one process holds whole."""

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.core.metzler import Metzler
from sparsenet.solvers.linear import Inverse
from sparsenet.solvers.long_run import Classified


def poisson_solutions(chain: Classified, law: Floats, rewards: Floats) -> Floats:
    """h for each row of `rewards`, on the closed class of `law`; it is 0 at the likeliest state."""
    pinned = int(np.argmax(law))
    free = (chain.label == chain.label[pinned]) & (np.arange(len(law)) != pinned)
    solutions = np.zeros(rewards.shape)
    if free.any():
        inverse = Inverse(Metzler.generator(chain.rates).restrict(free), uses=len(rewards))
        for reward, h in zip(rewards, solutions, strict=True):
            centred = (reward - law @ reward)[free]
            scale = np.full(len(centred), np.abs(inverse.rough(centred)).max())
            h[free] = inverse.solve(centred, scale)[0]
    return solutions
