"""What the events conserve: parities, and the queues that the others determine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.states.conservation import step_lattice
from sparsenet.proofs.walk import Walk


@dataclass(frozen=True, eq=False)
class Closure:
    """Every state that is reached is the start plus some `steps`, and so has forms @ n = totals.
    Then f need not count the `dependent` variables, and V is checked for all their values."""

    walk: Walk
    steps: Ints
    forms: Floats
    totals: Floats
    dependent: Mask

    @classmethod
    def of(cls, walk: Walk, means: Floats) -> Closure:
        """The longest queues are taken as dependent, since they feed the others."""
        steps = step_lattice(walk.model)
        dependent = np.zeros(len(walk.wide), bool)
        rows = np.vstack([steps, 0 * np.array(walk.start.lengths)])
        forms = np.linalg.svd(rows)[2][np.linalg.matrix_rank(rows) :]  # the null space
        for i in np.argsort(-means, kind="stable") if len(forms) else ():
            dependent[i] = walk.tops[i] < np.inf
            columns = forms[:, walk.wide][:, dependent]
            dependent[i] &= columns.size and np.linalg.matrix_rank(columns, 1e-6) == dependent.sum()
        return cls(walk, steps, forms, forms @ walk.start.lengths, dependent)

    def states(self, phase: Ints, variables: Ints) -> tuple[Ints, Ints]:
        """The model's states with these variables, whose dependent ones are given as 0."""
        lengths, environment = self.walk.states(phase, variables)
        own = np.array(self.walk.wide)[self.dependent]
        tops = np.array(self.walk.tops)[self.dependent]
        if len(own):
            lengths[:, own] = np.rint(
                (self.totals - lengths @ self.forms.T) @ np.linalg.pinv(self.forms[:, own]).T
            )
        rest = lengths - self.walk.start.lengths
        for step in self.steps:
            j = np.flatnonzero(step)[0]
            rest -= np.outer(rest[:, j] // step[j], step)
        is_state = ~rest.any(axis=1) & ((lengths[:, own] >= 0) & (lengths[:, own] <= tops)).all(
            axis=1
        )
        return lengths[is_state], environment[is_state]
