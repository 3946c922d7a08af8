"""A distribution seen one queue at a time."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core import threads
from sparsenet.core.compiled import Floats, Ints, leaf_kernel
from sparsenet.generators.lattice import StateSet
from sparsenet.generators.model import Model
from sparsenet.generators.moves import Moves, enter, jump, move_rate, tabulate


@dataclass(frozen=True, eq=False)
class Levels:
    """For each length n of one queue, up to the greatest in the set:

    marginal: its probability.
    peak:     the greatest probability of a state with that length.
    descent:  the long-run rate of jumps from n or more to less than n.
    """

    marginal: Floats
    peak: Floats
    descent: Floats


def levels_of(model: Model, states: StateSet, probability: Floats) -> list[Levels]:
    """Collective."""
    start = np.cumsum([0, *(states.extent + 1)])
    moves, comm = tabulate(model, states.lattice), states.comm

    def tally(run: slice) -> Floats:
        table = np.zeros((4, start[-1]))
        _tally(moves.for_thread(), states.keys[run], probability[run], start, table)
        return table

    tables = threads.over(comm, len(probability), tally)
    marginal, single, long = comm.sum(sum(table[:3] for table in tables))
    peak = comm.max(np.max([table[3] for table in tables], axis=0))
    rows = (np.split(row, start[1:-1]) for row in (marginal, peak, single, long))
    return [
        # Long jumps are kept as differences, summed from the top so that the tail keeps its digits.
        Levels(marginal, peak, single + np.maximum(np.cumsum(long[::-1])[::-1], 0))
        for marginal, peak, single, long in zip(*rows, strict=True)
    ]


@leaf_kernel
def _tally(moves: Moves, keys: Ints, probability: Floats, start: Ints, table: Floats) -> None:
    lengths, target = moves.lengths, moves.target
    for i in range(len(keys)):
        k, _ = enter(moves, keys[i])
        for j in range(len(lengths)):
            table[0, start[j] + lengths[j]] += probability[i]
            table[3, start[j] + lengths[j]] = max(table[3, start[j] + lengths[j]], probability[i])
        for m in range(moves.start[k], moves.start[k + 1]):
            flux = probability[i] * move_rate(moves, m)
            if moves.plain[m] and not len(moves.code):
                j = moves.load_queue[moves.load[m]]
                table[1, start[j] + lengths[j]] += flux * (moves.shift[moves.event[m], j] < 0)
            elif flux > 0 and jump(moves, m)[0] >= 0:
                for j in range(len(lengths)):
                    if target[j] < lengths[j]:
                        table[2, start[j] + lengths[j]] += flux
                        table[2, start[j] + target[j]] -= flux
