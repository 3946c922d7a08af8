"""Limits on variables that follow from what the events conserve, as in a closed network."""

import numpy as np

from sparsenet.core.kernels.compiled import Ints
from sparsenet.generators.model import Model, State

_MOST_VARIABLES = 200


def conserved_limits(model: Model, start: State, *, is_exact: bool = False) -> dict[int, int]:
    """If no event raises y . n, with y >= 0 and y_j = 1, then n_j is at most y . start.

    The least such bound is a linear programme. If it `is_exact`, no event may lower y . n either.
    """
    queues = len(model.queues)
    table = _steps(model)
    is_free = np.isin(np.arange(queues), [j for e in model.events for j in e.assign])
    count = -1
    # A queue is not conserved if something can enter it and none is taken from any that is.
    while count < (count := is_free.sum()):
        is_free |= (table[(table[:, ~is_free] >= 0).all(axis=1)] > 0).any(axis=0)
    limits = {j: start.lengths[j] for j in np.flatnonzero(~is_free & ~table.any(axis=0)).tolist()}
    is_free[list(limits)] = True
    if is_free.all() or queues > _MOST_VARIABLES:
        return limits
    from scipy.optimize import linprog

    table = np.vstack([table, -table]) if is_exact else table
    for j in np.flatnonzero(~is_free).tolist():
        is_own = np.arange(queues) == j
        high = np.where(is_own | is_free, is_own, np.inf)
        bounds = np.column_stack([is_own, high])
        least = linprog(start.lengths, table, np.zeros(len(table)), bounds=bounds)
        if least.success:
            limits[j] = int(least.x @ start.lengths * (1 + 1e-7) + 1e-4)
    return limits


def step_lattice(model: Model) -> Ints:
    """Rows in echelon form, of which the difference of any two states that are reached is a sum
    with whole coefficients. They show what is conserved, parities too."""
    queues = len(model.queues)
    free = [
        *(j for event in model.events for j in event.assign),
        *(() if model.has_formulas else model.capacities),
    ]
    rows = np.unique(np.vstack([_steps(model), np.eye(queues, dtype=int)[free]]), axis=0)
    found = []
    for j in range(queues):
        while len(used := np.flatnonzero(rows[:, j])):  # Euclid's algorithm
            least = used[np.abs(rows[used, j]).argmin()]
            pivot = rows[least].copy()
            rows -= np.outer(rows[:, j] // pivot[j], pivot)
            if rows[:, j].any():
                rows[least] = pivot
            else:
                found.append(pivot)
    return np.array(found, np.int64).reshape(-1, queues)


def _steps(model: Model) -> Ints:
    """Every change that an event can make is a sum of these rows."""
    queues = len(model.queues)
    steps = [event.vector(queues) for event in model.events]
    for event in model.events:
        steps += list((event.matrix(queues) - np.eye(queues, dtype=int)).T[list(event.move)])
    return np.array([np.zeros(queues, int), *steps])
