"""Kolmogorov's forward equation on one finite chain, with the mass that leaves its states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import Listing
from sparsenet.solvers.functionals.absorption import anywhere
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.linear.subgenerator import with_sink
from sparsenet.solvers.stencil.conversion import Grid
from sparsenet.solvers.transient.discrete import iterate
from sparsenet.solvers.transient.evolution import evolve
from sparsenet.solvers.transient.solution import TransientSolution


class ForwardEquation:
    """dx/dt = x Q, or in discrete time x' = x P. Every method is collective.

    The mass that leaves is found as a difference of sums, which loses whatever is below rounding.
    With `keeps_digits`, and always in discrete time, a further state collects it instead.
    """

    def __init__(self, chain: FiniteChain, method: str, keeps_digits: bool) -> None:
        self.comm = chain.comm
        self.method = method
        self.is_closed = not anywhere(chain, chain.escape)
        self.has_sink = not self.is_closed and (keeps_digits or chain.is_discrete)
        self.loops = chain.loops
        self.order = None
        rates = chain.rates
        if not isinstance(chain, TruncatedChain):  # a model's states are in a good order already
            self.order, rates = ordering.improved(rates)
        if self.has_sink:
            self.matrix = Metzler.generator(with_sink(rates, chain.escape)).transpose()
        else:
            self.matrix = Metzler.generator(rates).shifted(-chain.escape).transpose()
            if rates is chain.matrix:
                chain.keep_only(self.matrix.off)
        self.grid = self._grid(chain) if isinstance(chain, TruncatedChain) else None

    def mass(self, x: Floats) -> float:
        return self.comm.sum(float(x.sum()))

    def solve(
        self, x: Floats, times: list[float], tol: float, floor: float
    ) -> tuple[list[TransientSolution], list[float]]:
        """The distribution at each of some increasing times, and the mass that has left by then.

        `tol` and `floor` are as for `evolve`.
        """
        start = self._extended(x, 0.0)
        if self.loops is None:
            found = evolve(self.matrix, start, times, tol, self.method, floor=floor, grid=self.grid)
        else:
            loops = self._extended(self.loops, 1.0)
            found = iterate(self.matrix.off, loops, start, list(map(int, times)), tol, floor)
        if self.is_closed:
            losses = [0.0] * len(found)
        elif self.has_sink:
            losses = [self.mass(at.probability[len(x) :]) for at in found]
        else:
            # A difference of masses has the whole error in it.
            found = [replace(at, floor=at.error, relative=0.0) for at in found]
            losses = [self.mass(x) - self.mass(at.probability) for at in found]
        return [replace(at, probability=self._own(at.probability, len(x))) for at in found], losses

    def poissonized(self, x: Floats, steps: float, floor: float) -> Floats:
        """In discrete time, roughly the distribution after a Poisson number of steps."""
        (later,) = evolve(self.matrix, self._extended(x, 0.0), [steps], 1e-6, "auto", floor=floor)
        return self._own(later.probability, len(x))

    def _extended(self, values: Floats, in_sink: float) -> Floats:
        """Values of the chain's states, as the matrix has them."""
        values = self.order.forward(values) if self.order else values
        return np.pad(values, (0, self.matrix.off.owned - len(values)), constant_values=in_sink)

    def _own(self, values: Floats, count: int) -> Floats:
        return self.order.back(values) if self.order else values[:count]

    def _grid(self, chain: TruncatedChain) -> Grid | None:
        """Where the states lie in their lattice. A sink comes last, in a layer of its own."""
        lattice = chain.states.lattice
        keys = chain.states.keys
        if isinstance(lattice, Listing):
            return None
        keys = np.append(keys, np.full(self.matrix.off.owned - len(keys), lattice.volume))
        first, *rest = (cap + 1 for cap in lattice.caps)
        return Grid(keys, (first + 1, *rest, lattice.environments))
