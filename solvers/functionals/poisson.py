"""Poisson's equation Q h = -(f - its mean), and the enclosure of that mean which it proves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import multilevel
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.linear import subgenerator
from sparsenet.solvers.linear.inverse import Inverse, can_factorize
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.solvers.stationary.proof import drift

_MOST_ROUNDS = 12
_REDUCTION = 1e-5


@dataclass(frozen=True, eq=False)
class Solved:
    """`solution` is h with mean 0, and `error` estimates that of its entries.

    `lower` and `upper` are proved to be below and above f + Q h' for some h'. So each class's mean
    of f is between the least of the one and the greatest of the other.
    """

    solution: Floats
    error: float
    lower: Floats
    upper: Floats


class Poisson:
    """For closed classes side by side, each with its own `law`. Everything is collective.

    Each solve holds the likeliest state of each class fixed. Then f + Q h has the mean of f,
    whatever the error of h, so that it can take the place of f in the next round.
    """

    def __init__(self, rates: RowBlock, label: np.ndarray, law: Floats) -> None:
        self.rates = rates
        self.label = label
        self.law = law
        comm = rates.comm
        self.is_single = comm.min(int(label.min(initial=2**62))) == comm.max(
            int(label.max(initial=0))
        )
        self.free = ~self._likeliest()
        inner = rates.restrict(self.free)
        outflow = rates.multiply(1.0 * ~self.free)[self.free]
        factors = inner.size and subgenerator.Factors.of(inner, outflow)
        self._inverse = Inverse(subgenerator.matrix_of(inner, outflow), uses=4)
        self._solve = factors.solve if factors else self._inverse.rough if inner.size else np.copy
        if self.is_single and not factors and not can_factorize(self._inverse.matrix):
            self._solve = self._by_cycles

    @cached_property
    def _cycles(self) -> Callable[[Floats, float], Floats]:
        held = self.rates.comm.argmax(self.law)
        return multilevel.cost_solver(self.rates, np.zeros(len(self.law)), self.law + 1e-300, held)

    def _by_cycles(self, b: Floats) -> Floats:
        """Multilevel cycles, for a chain that mixes too slowly for a Krylov method alone."""
        whole = np.zeros(len(self.law))
        scale = self.rates.comm.max(float(np.abs(b).max(initial=0)))
        whole[self.free] = b / (scale or 1.0)
        try:
            return scale * self._cycles(whole, _REDUCTION)[self.free]
        except ConvergenceError:
            self._solve = self._inverse.rough
            return self._solve(b)

    def _likeliest(self) -> np.ndarray:
        comm = self.rates.comm
        numbers = self.rates.numbers
        if self.is_single:
            return numbers == comm.argmax(self.law)
        labels, states, law = comm.send(self.label % comm.size, self.label, numbers, self.law)
        order = np.lexsort((-law, labels))
        best = states[order][np.unique(labels[order], return_index=True)[1]]
        return np.isin(numbers, comm.concatenate(best))

    def mean(self, f: Floats) -> Floats | float:
        """For each state, that of its class."""
        comm = self.rates.comm
        return (
            comm.sum(float(self.law @ f))
            if self.is_single
            else totals(comm, self.label, self.law * f)
        )

    def solve(self, f: Floats) -> Solved:
        rates = self.rates
        comm = self.rates.comm
        h = np.zeros(len(f))
        g = f.astype(float)
        slack = np.zeros(len(f))
        width = np.inf
        noise = 4 * EPSILON * comm.max(float(np.abs(self.mean(np.abs(f))).max(initial=0)))
        for _ in range(_MOST_ROUNDS):
            step = np.zeros(len(f))
            step[self.free] = self._solve((g - self.mean(g))[self.free])
            with np.errstate(all="ignore"):
                new, lost = drift(
                    rates.indptr, rates.columns, rates.values, rates.with_ghosts(step), g
                )
                spread = comm.max(
                    float(np.nan_to_num(np.abs(new - self.mean(new)), nan=np.inf).max(initial=0))
                )
            if not spread < width:
                break
            h, g, slack, width, gain = h + step, new, slack + lost, spread, spread / width
            if width <= noise or gain > 0.5:
                break
        if width == np.inf:
            raise ConvergenceError(
                "the solution of Poisson's equation is past the range of a double"
            )
        step[self.free] = self._solve((g - self.mean(g))[self.free])
        error = comm.max(float((2 * np.abs(step) + 4 * EPSILON * np.abs(h)).max(initial=0)))
        slack *= 1 + 1e-9
        lower = np.nextafter(g - slack, -np.inf)
        upper = np.nextafter(g + slack, np.inf)
        return Solved(h - self.mean(h), error, lower, upper)


def poisson_solutions(chain: Classified, law: Floats, rewards: Floats) -> Floats:
    """h for each row of `rewards`, on the closed class of `law`, which one process holds."""
    keep = chain.label == chain.label[np.argmax(law)]
    solutions = np.zeros(rewards.shape)
    equation = Poisson(chain.rates.restrict(keep), chain.label[keep], law[keep])
    for reward, h in zip(rewards, solutions, strict=True):
        h[keep] = equation.solve(reward[keep]).solution
    return solutions
