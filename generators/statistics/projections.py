"""The joint law of each queue with the environment. Most statistics need no more than these."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask, leaf_kernel
from sparsenet.core.parallel import threads
from sparsenet.generators.states.lattice import Listing, StateSet

_SMALL = 2**16  # tables with up to this many entries are always made


@dataclass(frozen=True, eq=False)
class Projection:
    """The joint law of one queue and the environment, indexed by (length, environment state).

    `is_state` marks the pairs that occur in the set of states, even if their `mass` is 0.
    """

    mass: Floats
    is_state: Mask


def projections_of(states: StateSet, probability: Floats) -> list[Projection] | None:
    """The `Projection` of `probability` on each queue. Collective.

    None for a `Listing`, or if the tables would be about as large as a rank's share of the states.
    """
    lattice = states.lattice
    comm = states.comm
    start = np.cumsum([0, *(states.extent + 1)]) * lattice.environments
    if isinstance(lattice, Listing) or start[-1] > max(_SMALL, states.size / comm.size / 4):
        return None

    def tally(run: slice) -> Floats:
        table = np.zeros((start[-1], 2))
        line = np.zeros((lattice.environments, 2))
        _project(states.keys[run], probability[run], lattice.strides, start, line, table)
        return table

    whole = comm.sum(sum(threads.over(comm, len(probability), tally)))
    tables = (part.reshape(-1, lattice.environments, 2) for part in np.split(whole, start[1:-1]))
    return [Projection(table[..., 0], table[..., 1] > 0) for table in tables]


@leaf_kernel
def _project(
    keys: Ints, probability: Floats, strides: Ints, start: Ints, line: Floats, table: Floats
) -> None:
    """Add each state's mass to column 0 of `table`, and make column 1 positive where there is one.

    States that differ only in the last queue and the environment are neighbours, so the other
    queues are updated once for each such `line`.
    """
    i = 0
    last = len(strides) - 1
    environments = len(line)
    while i < len(keys):
        span = strides[last - 1] if last else keys[-1] + 1
        base = keys[i] - np.int64(np.uint64(keys[i]) % np.uint64(span))
        first = 0
        while i < len(keys) and keys[i] - base < span:
            at = keys[i] - base
            while at >= first + environments:
                first += environments
            own = np.uint64(start[last] + at)
            k = np.uint64(at - first)
            table[own, 0] = table[own, 0] + probability[i]
            table[own, 1] = 1.0
            line[k, 0] = line[k, 0] + probability[i]
            line[k, 1] = 1.0
            i = i + 1
        for j in range(last):
            length = np.int64(np.uint64(base) // np.uint64(strides[j]))
            base -= length * strides[j]
            for e in range(environments):
                own = np.uint64(start[j] + length * environments + e)
                table[own, 0] += line[e, 0]
                table[own, 1] += line[e, 1]
        line[:] = 0.0
