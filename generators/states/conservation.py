"""Limits on variables that follow from what the events conserve, as in a closed network."""

import numpy as np

from sparsenet.generators.model import Model, State

_MOST_VARIABLES = 200


def conserved_limits(model: Model, start: State) -> dict[int, int]:
    """If no event raises y . n, with y >= 0 and y_j = 1, then n_j is at most y . start.

    The least such bound is a linear programme. For models whose events have formulas.
    """
    queues = len(model.queues)
    steps = np.array([event.vector(queues) for event in model.events])
    assigned = {j for event in model.events for j in event.assign}
    fed = {j for e in model.events if min(e.shift.values(), default=0) > 0 for j in e.shift}
    open_ended = [j for j in range(queues) if j not in assigned | fed]
    if not open_ended or queues > _MOST_VARIABLES:
        return {}
    from scipy.optimize import linprog

    limits = {}
    for j in open_ended:
        bounds = [(1, 1) if i == j else (0, 0 if i in assigned else None) for i in range(queues)]
        found = linprog(start.lengths, steps, np.zeros(len(steps)), bounds=bounds)
        if found.status == 0:
            limits[j] = int(found.fun * (1 + 1e-7) + 1e-4)
    return limits
