"""What an event does to the generating function G(y) = E prod_j (1 + y_j)^n_j.

The coefficient of y^a in G is the binomial moment E prod_j C(n_j, a_j). An event with an affine
rate maps these coefficients linearly, from no higher degree, and with no negative weight.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
import scipy.sparse as sp

from sparsenet.generators.event import Event

# The variable of each factor, in order: (0, 0, 2) is y_0^2 y_2.
Monomial = tuple[int, ...]


class Basis:
    """The monomials up to `order` in the queues, by degree, and operators on their coefficients.

    After the queues come `counters`, which get their first two moments, and `extras`, which get
    their means.
    """

    def __init__(self, queues: int, order: int, counters: int = 0, extras: int = 0) -> None:
        self.order = order
        self.monomials = list[Monomial]([()])
        self.starts = [0, 1]  # the position of the first monomial of each degree
        # Each run of monomials is y_j times some earlier ones, its parents: (j, parents).
        self._pieces: list[tuple[int, list[int]]] = []
        for degree in range(1, order + 1):
            variables = queues
            if degree <= 2:
                variables += counters
            if degree == 1:
                variables += extras
            lasts = np.array([m[-1] if m else 0 for m in self.monomials[self.starts[-2] :]])
            for j in range(variables):
                is_parent = (lasts == j) | (lasts < min(j, queues))
                parents = (self.starts[-2] + np.flatnonzero(is_parent)).tolist()
                self._pieces.append((j, parents))
                self.monomials += [(*self.monomials[parent], j) for parent in parents]
            self.starts.append(len(self.monomials))
        self.index = {monomial: i for i, monomial in enumerate(self.monomials)}
        self.identity = sp.eye_array(len(self), format="csc")
        # For each variable j: (a monomial that has it, that monomial over y_j, the power of y_j).
        self._factors: dict[int, list[tuple[int, int, int]]] = {}
        for i, monomial in enumerate(self.monomials):
            for j in set(monomial):
                at = monomial.index(j)
                rest = self.index[monomial[:at] + monomial[at + 1 :]]
                self._factors.setdefault(j, []).append((i, rest, monomial.count(j)))
        self._operators = cache(self._times_and_derivative)

    def __len__(self) -> int:
        return len(self.monomials)

    def degree(self, order: int) -> slice:
        """The positions of the monomials of one degree."""
        return slice(self.starts[order], self.starts[order + 1])

    def effect(self, event: Event) -> tuple[sp.csc_array, sp.csc_array]:
        """The matrices of gain and loss in dG/dt by an event, per unit of rate.

        At a constant rate, the gain is G after the jump's substitution, times (1 + y)^shift, and
        the loss is G. At a rate n_j, G is replaced in both by (1 + y_j) dG/dy_j. Columns are the
        source monomials.
        """
        if event.load is None:
            return self._power(event.shift) @ self._substitution(event.move), self.identity
        j = event.load.queue
        times, derivative = self._operators(j)
        after = self._power({**event.shift, j: event.shift.get(j, 0) + 1})
        return after @ derivative, (self.identity + times) @ derivative

    def _times_and_derivative(self, j: int) -> tuple[sp.csc_array, sp.csc_array]:
        """Multiplication by y_j, and d / dy_j."""
        whole, rest, power = np.array(self._factors.get(j, []), dtype=int).reshape(-1, 3).T
        shape = self.identity.shape
        times = sp.csc_array((np.ones(len(whole)), (whole, rest)), shape)
        return times, sp.csc_array((power.astype(float), (rest, whole)), shape)

    def _power(self, exponents: Mapping[int, float]) -> sp.csc_array:
        """Multiplication by prod_j (1 + y_j)^exponents[j]."""
        result = self.identity
        for j, exponent in exponents.items():
            term = result
            for k in range(int(min(exponent, self.order))):
                term = self._operators(j)[0] @ term * (exponent - k) / (k + 1)
                result = result + term
        return result

    def _substitution(self, move: Mapping[int, Mapping[int, int]]) -> sp.csc_array:
        """Replacing each 1 + y_j by the product of the 1 + y_i of a customer's copies."""
        if not move:
            return self.identity
        images = {j: self._power(copies) - self.identity for j, copies in move.items()}
        done = self.identity[:, [0]]
        columns = list[sp.csc_array]()
        for j, parents in self._pieces:
            if parents and parents[-1] >= done.shape[1]:
                done = sp.hstack([done, *columns], format="csc")
                columns = []
            columns.append((images[j] if j in move else self._operators(j)[0]) @ done[:, parents])
        return sp.hstack([done, *columns], format="csc")
