"""Raw, central and factorial joint moments, from the binomial ones."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise, product

import numpy as np

from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Floats

KINDS = ("raw", "central", "factorial")
Monomial = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Joint:
    """Joint binomial moments, with their `errors`.

    `values[index[a]]` is E prod_j C(n_j, a_j), where a lists each variable once per power.
    """

    index: Mapping[Monomial, int]
    values: Floats
    errors: Floats

    def mean(self, variable: int) -> float:
        return float(self.values[self.index[variable,]])

    def estimated_mean(self, variable: int) -> Estimate:
        return Estimate(self.mean(variable), float(self.errors[self.index[variable,]]))

    def moment(self, monomial: Monomial, kind: str) -> Estimate:
        """One of the KINDS of moment. The conversion is exact, and adds no error."""
        powers = Counter(sorted(monomial))
        top = self.index[tuple(sorted(monomial))]
        if kind == "factorial":
            factor = math.prod(map(math.factorial, powers.values()))
            return Estimate(factor * float(self.values[top]), factor * float(self.errors[top]))
        centres = [self.mean(j) if kind == "central" else 0.0 for j in powers]
        if not all(map(math.isfinite, centres)):
            is_spread = len(powers) == 1 and len(monomial) % 2 == 0
            return Estimate(centres[0] if is_spread else math.nan)
        expansions = [
            _differences(n, centre) for n, centre in zip(powers.values(), centres, strict=True)
        ]
        terms: dict[int, Fraction] = {}
        for choice in product(*expansions):
            lower = tuple(j for j, (k, _) in zip(powers, choice, strict=True) for _ in range(k))
            terms[self.index[lower]] = math.prod((w for _, w in choice), start=Fraction(1))
        if unbounded := [i for i in terms if not math.isfinite(self.values[i])]:
            is_clear = len(powers) == 1 or all(terms[i] > 0 for i in unbounded)
            return Estimate(float(np.fmax.reduce(self.values[unbounded])) if is_clear else math.nan)
        total = sum(weight * Fraction(self.values[i]) for i, weight in terms.items())
        error = sum(abs(weight) * Fraction(self.errors[i]) for i, weight in terms.items())
        if kind == "central" and len(monomial) == 1:
            return Estimate(0.0)
        return Estimate(_float(total), _float(error))


def _float(value: Fraction | int) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.nan


@lru_cache(maxsize=4096)
def _differences(power: int, centre: float) -> list[tuple[int, Fraction]]:
    """(n - centre)^power as a sum of weights times C(n, k), by Newton's forward differences."""
    row = [(n - Fraction(centre)) ** power for n in range(power + 1)]
    terms = []
    for k in range(power + 1):
        if row[0]:
            terms.append((k, row[0]))
        row = [later - earlier for earlier, later in pairwise(row)]
    return terms
