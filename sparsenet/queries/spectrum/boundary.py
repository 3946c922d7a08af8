"""The two ways in which a box of an infinite model is closed, to bracket its eigenvalues."""

from __future__ import annotations

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.queries.spectrum.faces import Face
from sparsenet.queries.spectrum.jumps import UnknownEdgeError
from sparsenet.solvers.spectral.tilting import Decay

_MOST_RETURNS = 64  # periods, by which an exit may be moved back to find a state


class Boundary:
    """Closes a box: each exit goes back to the nearest state that has its phase.

    Beyond a face with the tilt theta and the decay rate c, the slowest function grows as
    exp(theta n), and so is greater at the exit than where that lands by some factor r. Multiplying
    the exit's rate q by r, and slowing its state down by 1 + q (r - 1) / c, gives a chain in which
    that function still decays at the rate c. For a reversible model its eigenvalues below c are
    at most the model's.
    """

    def __init__(
        self, chain: TruncatedChain, caps: Ints, faces: list[Face], decays: list[Decay]
    ) -> None:
        self.open = chain
        self.landing = np.full(len(chain.exits.rate), -1)
        exits = chain.exits
        lengths = exits.lengths.copy()
        step = np.zeros_like(lengths)
        tilts = np.zeros(len(caps))
        self.decay = np.full(len(lengths), np.inf)
        for face, decay in zip(faces, decays, strict=True):
            j = face.queue
            over = np.maximum(lengths[:, j] - caps[j], 0)
            lengths[:, j] -= -(-over // face.period) * face.period
            step[:, j] = face.period * (over > 0)
            tilts[j] = decay.root.theta
            self.decay = np.where(over > 0, np.minimum(self.decay, decay.rate), self.decay)
        for _ in range(_MOST_RETURNS):
            is_lost = (self.landing < 0) & (lengths >= 0).all(axis=1)
            keys = chain.states.lattice.encode(lengths[is_lost], exits.environment[is_lost])
            distinct, place = np.unique(keys, return_inverse=True)
            self.landing[is_lost] = chain.states.locate(distinct)[place]
            if not chain.comm.max(int((self.landing < 0).any())):
                break
            lengths[self.landing < 0] -= step[self.landing < 0]
        else:
            raise UnknownEdgeError("the states far out do not repeat those of a box")
        self.excess = np.expm1(np.minimum((exits.lengths - lengths) @ tilts, 500.0))

    def chain(self, *, is_delayed: bool) -> FiniteChain:
        """The closed chain. A delayed one is in continuous time, as only its gap is used."""
        from scipy.sparse import csr_array, diags_array

        chain = self.open
        exits = chain.exits
        rates = chain.rates
        excess: Floats = self.excess if is_delayed else 0 * self.excess
        is_loop = self.landing == exits.source + rates.first
        ends = (exits.source[~is_loop], self.landing[~is_loop])
        returns = csr_array(
            ((exits.rate * (1 + excess))[~is_loop], ends), (rates.owned, rates.size)
        )
        delay = np.bincount(exits.source, exits.rate * excess / self.decay, rates.owned)
        closed = csr_array(diags_array(1 / (1 + delay)) @ (rates.to_scipy() + returns))
        closed.sort_indices()
        loops = None
        if chain.loops is not None and not is_delayed:
            loops = chain.loops + np.bincount(exits.source, exits.rate * is_loop, rates.owned)
        return FiniteChain(RowBlock.from_scipy(closed, chain.comm), loops)
