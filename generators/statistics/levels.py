"""A distribution seen one queue at a time."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask, leaf_kernel
from sparsenet.core.parallel import threads
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import Moves, enter, jump, move_rate, tabulate
from sparsenet.generators.statistics.projections import Projection

_SHORT = 16  # a longer jump is not added to each level that it crosses


@dataclass(frozen=True, eq=False)
class Levels:
    """For each length n of one queue, up to the greatest in the set:

    marginal: its probability.
    descent:  the long-run rate of jumps from n or more to less than n.
    """

    marginal: Floats
    descent: Floats


def levels_of(
    model: Model, states: StateSet, probability: Floats, laws: list[Projection] | None
) -> list[Levels]:
    """From the `laws` of each queue with the environment, as far as they serve. Collective."""
    start = np.cumsum([0, *(states.extent + 1)])
    moves = tabulate(model, states.lattice)
    comm = states.comm
    is_jump = ~moves.plain | bool(len(moves.code)) | (laws is None)

    def tally(run: slice) -> Floats:
        table = np.zeros((3, start[-1]))
        _tally(moves.for_thread(), is_jump, states.keys[run], probability[run], start, table)
        return table

    table = np.zeros((3, start[-1]))
    if laws is None or is_jump.any():
        table = comm.sum(sum(threads.over(comm, len(probability), tally)))
    marginals, single, long = (np.split(row, start[1:-1]) for row in table)
    if laws:
        marginals = [law.mass.sum(axis=1) for law in laws]
        service = _service(moves, ~is_jump)
        for k, j in enumerate(moves.load_queue.tolist()):
            single[j] += laws[j].mass @ service[:, k] * moves.load_at(k, np.arange(len(single[j])))
    return [
        Levels(marginal, short + _from_top(far))
        for marginal, short, far in zip(marginals, single, long, strict=True)
    ]


def _from_top(differences: Floats) -> Floats:
    """Summed so that the tail keeps its digits. In a valley it is no less than its rounding."""
    total, size = np.cumsum([differences[::-1], np.abs(differences[::-1])], axis=1)[:, ::-1]
    return np.maximum(total, 1e-15 * size)


def _service(moves: Moves, is_step: Mask) -> Floats:
    """For each environment and load: the rate of the steps that shorten the load's queue."""
    steps = np.flatnonzero(is_step)
    table = np.zeros((len(moves.start) - 1, len(moves.load_queue)))
    loads = moves.load[steps]
    sources = np.searchsorted(moves.start, steps, side="right") - 1
    shortens = moves.shift[moves.event[steps], moves.load_queue[loads]] < 0
    np.add.at(table, (sources, loads), moves.rate[steps] * shortens)
    return table


@leaf_kernel
def _tally(
    moves: Moves, is_jump: Mask, keys: Ints, probability: Floats, start: Ints, table: Floats
) -> None:
    lengths = moves.lengths
    target = moves.target
    for i in range(len(keys)):
        k, _ = enter(moves, keys[i])
        for j in range(len(lengths)):
            table[0, np.uint64(start[j] + lengths[j])] += probability[i]
        for m in range(moves.start[k], moves.start[k + 1]):
            flux = probability[i] * move_rate(moves, m) if is_jump[m] else 0.0
            if flux > 0 and jump(moves, m)[0] >= 0:
                for j in range(len(lengths)):
                    if lengths[j] - target[j] > _SHORT:
                        table[2, start[j] + lengths[j]] += flux
                        table[2, start[j] + target[j]] -= flux
                    else:
                        for n in range(target[j] + 1, lengths[j] + 1):
                            table[1, start[j] + n] += flux
