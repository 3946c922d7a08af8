"""The queues of a closed network that the others determine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsenet.core.compiled import Floats, Ints, Mask
from sparsenet.generators.states.conservation import conserved_forms
from sparsenet.proofs.walk import Walk


@dataclass(frozen=True, eq=False)
class Closure:
    """Every state that is reached has forms @ n = totals. So f need not count the `dependent`
    variables, and V is checked for all their values."""

    walk: Walk
    forms: Floats
    totals: Floats
    dependent: Mask

    @classmethod
    def of(cls, walk: Walk, means: Floats) -> Closure:
        """The longest queues are taken as dependent, since they feed the others."""
        forms, dependent = conserved_forms(walk.model), np.zeros(len(walk.wide), bool)
        for i in np.argsort(-means, kind="stable") if len(forms) else ():
            dependent[i] = walk.tops[i] < np.inf
            columns = forms[:, walk.wide][:, dependent]
            dependent[i] &= columns.size and np.linalg.matrix_rank(columns, 1e-6) == dependent.sum()
        return cls(walk, forms, forms @ walk.start.lengths, dependent)

    def states(self, phase: Ints, variables: Ints) -> tuple[Ints, Ints]:
        """The model's states with these variables, whose dependent ones are given as 0."""
        lengths, environment = self.walk.states(phase, variables)
        if not len(self.forms):
            return lengths, environment
        own = np.array(self.walk.wide)[self.dependent]
        lengths[:, own] = np.rint(
            (self.totals - lengths @ self.forms.T) @ np.linalg.pinv(self.forms[:, own]).T
        )
        is_state = (np.abs(lengths @ self.forms.T - self.totals) < 1e-4).all(axis=1)
        is_state &= (
            (lengths[:, own] >= 0) & (lengths[:, own] <= np.array(self.walk.tops)[self.dependent])
        ).all(axis=1)
        return lengths[is_state], environment[is_state]
