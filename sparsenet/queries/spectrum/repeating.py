"""A model with one unbounded queue, whose rates are constant beyond a box, as a quasi-birth-death
process."""

from __future__ import annotations

import numpy as np

from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.queries.spectrum.faces import Face
from sparsenet.queries.spectrum.jumps import row_numbers
from sparsenet.solvers.spectral.winding import QuasiBirthDeath

_MOST_STATES = 500  # of the box and one level, which are held densely


def as_quasi_birth_death(chain: TruncatedChain, face: Face) -> QuasiBirthDeath | None:
    """None if the model is not one, or is too large. Collective."""
    if face.others or not face.is_constant or chain.size > _MOST_STATES:
        return None
    queue = face.queue
    phases, walk = face.walk(face.first, face.caps)
    periods = int(-(-np.abs(walk.step).max() // face.period))
    width = periods * face.period
    if chain.size + periods * len(phases) > _MOST_STATES:
        return None
    level = np.tile(phases, (periods, 1))
    level[:, queue] = face.first + (level[:, queue] - face.first) % face.period
    level[:, queue] += np.repeat(face.period * np.arange(periods), len(phases))
    rise = width * np.eye(level.shape[1], dtype=np.int64)[queue]
    own = [np.column_stack(state) for _, *state in chain.states.chunks()]
    box = np.vstack(chain.comm.allgather(np.vstack([level[:0], *own])))
    states = np.vstack([box, level, level + rise, level + 2 * rise])
    head = len(box) + len(level)
    above = slice(head, head + len(level))

    source, rates, after = face.jumps.moves(states[: above.stop])
    target = row_numbers(states, after)
    if (target < 0).any() or (target[source < len(box)] >= head).any():
        return None
    steps = after[:, queue] - states[source, queue]
    matrix = np.zeros((len(states), len(states)))
    np.add.at(matrix, (source, target), rates * np.exp(face.far.root.theta * steps))
    np.add.at(matrix, (source, source), -rates)
    last = slice(len(box), head)
    return QuasiBirthDeath(matrix[:head, :head], matrix[last, above], matrix[above, last])
