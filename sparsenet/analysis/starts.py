"""The distribution at time 0 of a model, from what the user gave."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsenet import files, options, steady
from sparsenet.chains.states import is_saved, normalised
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Array, Floats, Ints
from sparsenet.core.errors import InputError
from sparsenet.generators import affine
from sparsenet.generators.model import Model, State
from sparsenet.generators.variants import is_steered
from sparsenet.results import Distribution
from sparsenet.theory.moment_system import environment_law

# This rank's share of some states: their lengths, environment and probability.
Points = tuple[Ints, Ints, Floats]


def of_model(model: Model, comm: Comm, start: Any) -> Points:
    """From a state, a result, a saved result, or a list of (state, probability). Collective."""
    if isinstance(start, Distribution):
        if (start.model.queues, start.model.environment) != (model.queues, model.environment):
            raise InputError("start: that result has other queues or another environment")
        points = (start.queue_lengths, start.environment_index, start.probability)
        is_spread = start.state_set.comm.size == comm.size
        return _checked(model, comm, *(points if is_spread else _share(comm, *points)))
    if is_saved(start):
        with files.reading(start):
            return _checked(
                model, comm, *_share(comm, *saved_points(model, files.read_arrays(start)))
            )
    if isinstance(start, list):
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in start):
            raise InputError('start: give pairs of a state and its probability, like ("a=3", 0.5)')
        parts = [
            (_of_state(model, comm, options.start_state(model, s)), options.real(p, "start", 0))
            for s, p in start
        ]
        joined = zip(*((n, k, share * p) for (n, k, share), p in parts), strict=True)
        return _checked(model, comm, *map(np.concatenate, joined))
    return _of_state(model, comm, options.start_state(model, start))


def saved_points(model: Model, arrays: Mapping[str, Array]) -> Points:
    """The states of a saved result; of one with several times, the last."""
    if not {"probability", "states"} <= set(arrays):
        raise InputError("needs the arrays 'probability' and 'states'; write it with solve --out")
    lengths, probability = arrays["states"], np.atleast_2d(arrays["probability"])[-1]
    environment = arrays.get("environment", np.zeros(len(probability), np.int64))
    names = arrays.get("queues", np.array(model.queues)).tolist()
    if (
        lengths.shape != (len(probability), len(model.queues))
        or environment.shape != probability.shape
        or names != list(model.queues)
    ):
        raise InputError(
            f"'states' needs a row for each probability, and the columns {', '.join(model.queues)}"
        )
    if (
        lengths.dtype.kind not in "iu"
        or environment.dtype.kind not in "iu"
        or probability.dtype.kind not in "iuf"
    ):
        raise InputError("'states' and 'environment' must hold integers, and 'probability' numbers")
    return lengths.astype(np.int64), environment.astype(np.int64), probability.astype(float)


def settled_environment(model: Model, comm: Comm, state: State) -> Floats:
    """The long-run law of the environment, on this rank's states of it. Collective."""
    if not is_steered(model):
        return environment_law(model, comm, state).probability
    solved = steady.solve(steady.prepare(model, state, None, "auto", comm.engine), 1e-11, {})
    law = np.bincount(solved.environment_index, solved.probability, model.environment.size)
    return comm.sum(law.astype(float))[affine.own_states(model, comm)]


def _of_state(model: Model, comm: Comm, state: State) -> Points:
    own = affine.own_states(model, comm)
    law = (
        settled_environment(model, comm, state)
        if state.is_settled
        else 1.0 * (own == state.environment)
    )
    return np.tile(np.array(state.lengths), (int((law > 0).sum()), 1)), own[law > 0], law[law > 0]


def _share(comm: Comm, *arrays: Array) -> tuple[Array, ...]:
    return tuple(np.array_split(array, comm.size)[comm.rank] for array in arrays)


def _checked(model: Model, comm: Comm, *points: Array) -> Points:
    lengths, environment, probability = points
    most = [model.capacities.get(j, options.MAX_COUNT) for j in range(len(model.queues))]
    is_valid = ((lengths >= 0) & (lengths <= most)).all() and (
        (environment >= 0) & (environment < model.environment.size)
    ).all()
    if not comm.min(int(is_valid)):
        raise InputError("start: it has a state that this model does not; check its capacities")
    keep = probability > 0
    return lengths[keep], environment[keep], normalised(comm, probability, "start")[keep]
