"""Poisson's equation Q h = -(f - its mean), and the enclosure of that mean which it proves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers import multilevel
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.linear import subgenerator
from sparsenet.solvers.linear.inverse import Inverse, can_factorize
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.solvers.stationary.proof import drift

_MOST_ROUNDS = 12  # of iterative refinement
_REDUCTION = 1e-5  # of the residual, that one round of multilevel cycles aims at


@dataclass(frozen=True, eq=False)
class Solved:
    """`solution` is h with mean 0, and `errors` estimates those of its entries, but for a constant.

    `lower` and `upper` are proved to lie below and above f + Q h' for some h'. Since Q h' has the
    mean 0, each class's mean of f is between the least of the one and the greatest of the other.
    `rounding` bounds the change of f, in each state, that the rounding of the refinement
    amounts to. It is not among the `errors`.
    """

    solution: Floats
    errors: Floats
    lower: Floats
    upper: Floats
    rounding: Floats


class Poisson:
    """Poisson's equation on the closed classes with these labels, each with its own `law`.

    h is held at 0 in the likeliest state of each class, which leaves a nonsingular system. Whatever
    the error of h, f + Q h has the same mean as f. So it takes the place of f in the next round of
    refinement, and tends to that mean in every state. Every method is collective.
    """

    def __init__(self, rates: RowBlock, label: Ints, law: Floats) -> None:
        self.rates = rates
        self.label = label
        self.law = law
        least = rates.comm.min(int(label.min(initial=2**62)))
        self.is_single = least == rates.comm.max(int(label.max(initial=0)))
        self.free = ~self._likeliest()
        inner = rates.restrict(self.free)
        outflow = rates.multiply(1.0 * ~self.free)[self.free]
        self._inverse = Inverse(subgenerator.matrix_of(inner, outflow), uses=4)
        factors = subgenerator.Factors.of(inner, outflow) if inner.size else None
        self._is_entrywise = bool(factors)  # whether small entries of a solve have their digits
        self._solve: Callable[[Floats], Floats]
        if not inner.size:
            self._solve = np.copy
        elif factors:
            self._solve = factors.solve
        elif self.is_single and not can_factorize(self._inverse.matrix):
            self._solve = self._by_cycles
        else:
            self._solve = self._inverse.rough

    @cached_property
    def _cycles(self) -> Callable[[Floats, float], Floats]:
        held = self.rates.comm.argmax(self.law)
        return multilevel.cost_solver(self.rates, np.zeros(len(self.law)), self.law + 1e-300, held)

    def _by_cycles(self, b: Floats, reduction: float = _REDUCTION) -> Floats:
        """Multilevel cycles, for a chain that mixes too slowly for a Krylov method alone."""
        whole = np.zeros(len(self.law))
        scale = self._greatest(b)
        whole[self.free] = b / (scale or 1.0)
        try:
            return scale * self._cycles(whole, reduction)[self.free]
        except ConvergenceError:
            self._solve = self._inverse.rough
            return self._solve(b)

    def _likeliest(self) -> Mask:
        """Whether each local state is the likeliest of its class."""
        comm = self.rates.comm
        numbers = self.rates.numbers
        if self.is_single:
            return numbers == comm.argmax(self.law)
        labels, states, law = comm.send(self.label % comm.size, self.label, numbers, self.law)
        order = np.lexsort((-law, labels))
        best = states[order][np.unique(labels[order], return_index=True)[1]]
        return np.isin(numbers, comm.concatenate(best))

    def _greatest(self, values: Floats | float) -> float:
        """The greatest magnitude on any rank; infinite if a value is undefined."""
        sizes = np.abs(values)
        return self.rates.comm.max(float(np.where(np.isnan(sizes), np.inf, sizes).max(initial=0)))

    def mean(self, f: Floats) -> Floats | float:
        """The mean of f; if there are several classes, for each state that of its own."""
        if self.is_single:
            return self.rates.comm.dot(self.law, f)
        return totals(self.rates.comm, self.label, self.law * f)

    def _correction(self, g: Floats) -> Floats:
        """A rough solution for the reward g."""
        step = np.zeros(len(g))
        step[self.free] = self._solve((g - self.mean(g))[self.free])
        return step

    def rough(self, f: Floats, rtol: float) -> Floats:
        """The h of `solve`, without the further cycles that its errors would take."""
        if self._solve != self._by_cycles:
            return self.solve(f, rtol).solution
        h = np.zeros(len(f))
        h[self.free] = self._by_cycles((f - self.mean(f))[self.free], rtol)
        return h - self.mean(h)

    def earned(self, f: Floats) -> Floats:
        """Roughly, the mean integral of f >= 0 on the way to the likeliest state."""
        total = np.zeros(len(f))
        total[self.free] = np.abs(self._solve(f[self.free]))
        return total

    def solve(self, f: Floats, rtol: float = 4 * EPSILON) -> Solved:
        """Refine h until f + Q h is within `rtol` E|f| of its mean, or no longer comes nearer."""
        rates = self.rates
        h = np.zeros(len(f))
        g = f.astype(float)  # f + Q h
        rounding = np.zeros(len(f))  # a bound on that of g
        width = np.inf
        goal = rtol * self._greatest(self.mean(np.abs(f)))
        for _ in range(_MOST_ROUNDS):
            step = self._correction(g)
            with np.errstate(all="ignore"):
                flatter, lost = drift(
                    rates.indptr, rates.columns, rates.values, rates.with_ghosts(step), g
                )
                new_width = self._greatest(flatter - self.mean(flatter))
            if not new_width < width:
                break
            has_stalled = new_width > width / 2
            h += step
            g = flatter
            rounding += lost
            width = new_width
            if width <= goal or has_stalled:
                break
        if width == np.inf:
            raise ConvergenceError(
                "the solution of Poisson's equation is past the range of a double"
            )
        left = np.abs(self._correction(g))
        centred = h - self.mean(h)
        errors = 4 * EPSILON * np.maximum(np.abs(h), np.abs(centred))
        errors += 2 * (left if self._is_entrywise else self._greatest(left))
        rounding *= 1 + 1e-9  # for the rounding of its own sums
        lower = np.nextafter(g - rounding, -np.inf)
        upper = np.nextafter(g + rounding, np.inf)
        return Solved(centred, errors, lower, upper, rounding)


def poisson_solutions(chain: Classified, law: Floats, rewards: Floats) -> Floats:
    """h for each row of `rewards`, on the closed class of `law`, which one process holds."""
    keep = chain.label == chain.label[np.argmax(law)]
    solutions = np.zeros(rewards.shape)
    equation = Poisson(chain.rates.restrict(keep), chain.label[keep], law[keep])
    for reward, h in zip(rewards, solutions, strict=True):
        h[keep] = equation.solve(reward[keep]).solution
    return solutions
