"""Looking far past a truncation of a model whose rates can be any functions of the state.

One variable at a time is moved out, with the others as they are distributed in the set. This is
evidence, not proof: it cannot see what only happens far out along several variables at once.
"""

from collections.abc import Iterable

import numpy as np

from sparsenet.core.compiled import Floats, Ints
from sparsenet.generators.expressions.formulas import is_tabulated
from sparsenet.generators.expressions.program import evaluate
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED

_SAMPLES = 64
_STEPS = np.unique(np.append(np.arange(1024), np.geomspace(1024, 1e9, 400)).astype(np.int64))
_TABULATED = 1 << 14  # how far a function that could not be traced is followed


def sample(states: StateSet, weights: Floats) -> tuple[Ints, Ints]:
    """States at even steps of the weights' distribution, on every rank. Collective."""
    comm, total = states.comm, np.cumsum(weights)
    ends = np.cumsum([0.0, *comm.allgather(float(total[-1]) if len(total) else 0.0)])
    wanted = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * ends[-1]
    own = wanted[(wanted > ends[comm.rank]) & (wanted <= ends[comm.rank + 1])] - ends[comm.rank]
    keys = states.keys[np.minimum(np.searchsorted(total, own), len(total) - 1)]
    return states.lattice.decode(comm.concatenate(keys))


def runs_off(model: Model, points: Ints, j: int) -> bool:
    """Whether variable j has no downward drift anywhere from these states on."""
    if j in model.capacities:
        return False
    _, rates, steps = _along(model, points, j, int(points[:, j].max()), UNLIMITED)
    return bool((steps.sum(axis=0) >= -1e-12 * np.abs(steps).sum(axis=0)).all() and rates.any())


def far_side(
    model: Model, states: StateSet, points: Ints, wide: Iterable[int], ceiling: Ints
) -> dict[int, int]:
    """For each variable that needs it, a length that a truncation must span. Collective.

    That is where the drift turns outward again, the way back closes, or a new event begins,
    on the lines through the `points`, a sample of the distribution.
    """
    needed, seen = {}, np.zeros(len(model.events), bool)
    for _, lengths, _ in states.chunks():
        seen |= evaluate([event.formula for event in model.events], lengths).any(axis=1)
    seen = states.comm.max(seen.astype(int)) > 0
    for j in wide:
        if (edge := int(states.extent[j])) >= ceiling[j]:
            continue
        lengths, rates, steps = _along(model, points, j, edge, ceiling[j])
        drift, back = steps.sum(axis=0), steps.min(axis=0) < 0
        # The sample's noise is the same at every length, so only a rise in the drift counts.
        within = _along(model, points, j, int(points[:, j].min()), edge)[2].sum(axis=0)
        is_outward = drift > max(min(drift[0], within.min()), 0) + 1e-9 * np.abs(steps).sum(axis=0)
        if (odd := np.flatnonzero(is_outward | (back[0] & ~back) | rates[~seen].any(axis=0))).size:
            needed[j] = int(lengths[odd[0]])
    return needed


def _along(model: Model, points: Ints, j: int, edge: int, most: int) -> tuple[Ints, Floats, Floats]:
    """The lengths probed; and for each event at each, its mean rate, and that times its step."""
    formulas = [event.formula for event in model.events]
    reach = _TABULATED if any(map(is_tabulated, formulas)) else UNLIMITED
    lengths = edge + _STEPS[(most - edge >= _STEPS) & (reach >= _STEPS)]
    others = points * (np.arange(points.shape[1]) != j)
    others, counts = np.unique(others, axis=0, return_counts=True)
    far = np.repeat(others, len(lengths), axis=0)
    far[:, j] = np.tile(lengths, len(others))
    rates = evaluate(formulas, far)
    moved = rates * np.nan_to_num(model.steps(j, far), posinf=0, neginf=0)
    rates, moved = (
        counts @ x.reshape(len(x), len(others), -1) / counts.sum() for x in (rates, moved)
    )
    return lengths, rates, moved
