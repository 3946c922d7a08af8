"""What the events conserve: parities, and the queues that the others determine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.states.conservation import step_lattice
from sparsenet.proofs.walk import Walk


@dataclass(frozen=True, eq=False)
class Closure:
    """What is known of the states that a model can reach.

    Each is the start plus a whole combination of the `steps`, and so has forms @ n = totals. These
    laws determine the `dependent` variables from the others. So f need not count those; V is still
    checked for all their values.
    """

    walk: Walk
    steps: Ints
    forms: Floats
    totals: Floats
    dependent: Mask

    @classmethod
    def of(cls, walk: Walk, means: Floats) -> Closure:
        """The laws of a walk. Of the bounded queues, those with the greatest `means` are taken as
        dependent, since they feed the others."""
        steps = step_lattice(walk.model)
        dependent = np.zeros(len(walk.wide), bool)
        rows = np.vstack([steps, 0 * np.array(walk.start.lengths)])
        forms = np.linalg.svd(rows)[2][np.linalg.matrix_rank(rows) :]  # the null space
        for i in np.argsort(-means, kind="stable"):
            if len(forms) and walk.tops[i] < np.inf:
                dependent[i] = True
                columns = forms[:, walk.wide][:, dependent]
                if np.linalg.matrix_rank(columns, 1e-6) < dependent.sum():
                    dependent[i] = False
        return cls(walk, steps, forms, forms @ walk.start.lengths, dependent)

    def states(self, phase: Ints, variables: Ints) -> tuple[Ints, Ints]:
        """The lengths and environments of the states with these phases and variables.

        The dependent variables are given as 0, and are filled in. Rows that break a conservation
        law or a queue's limit are dropped.
        """
        lengths, environment = self.walk.states(phase, variables)
        own = np.array(self.walk.wide)[self.dependent]
        tops = np.array(self.walk.tops)[self.dependent]
        if len(own):
            missing = self.totals - lengths @ self.forms.T
            lengths[:, own] = np.rint(missing @ np.linalg.pinv(self.forms[:, own]).T)
        # The steps are in echelon form, so a combination of them is reduced to 0 one step at a
        # time.
        rest = lengths - self.walk.start.lengths
        for step in self.steps:
            j = np.flatnonzero(step)[0]
            rest -= np.outer(rest[:, j] // step[j], step)
        is_within = ((lengths[:, own] >= 0) & (lengths[:, own] <= tops)).all(axis=1)
        is_state = ~rest.any(axis=1) & is_within
        return lengths[is_state], environment[is_state]
