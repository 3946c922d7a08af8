"""A distribution seen one queue at a time."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core import threads
from sparsenet.core.compiled import Floats, Ints, Mask, leaf_kernel
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import Moves, enter, jump, move_rate, tabulate

_SHORT = 16  # a longer jump is not added to each level that it crosses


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
    is_jump = ~moves.plain | bool(len(moves.code))
    service = _service(moves, ~is_jump)

    def tally(run: slice) -> Floats:
        own, table = moves.for_thread(), np.zeros((4, start[-1]))
        _tally(own, service, states.keys[run], probability[run], start, table)
        if is_jump.any():
            _tally_jumps(own, is_jump, states.keys[run], probability[run], start, table)
        return table

    tables = threads.over(comm, len(probability), tally)
    marginal, single, long = comm.sum(sum(table[:3] for table in tables))
    peak = comm.max(np.max([table[3] for table in tables], axis=0))
    rows = (np.split(row, start[1:-1]) for row in (marginal, peak, single, long))
    return [
        Levels(marginal, peak, single + _from_top(long))
        for marginal, peak, single, long in zip(*rows, strict=True)
    ]


def _from_top(differences: Floats) -> Floats:
    """Summed so that the tail keeps its digits. In a valley it is no less than its rounding."""
    total, size = np.cumsum([differences[::-1], np.abs(differences[::-1])], axis=1)[:, ::-1]
    return np.maximum(total, 1e-15 * size)


def _service(moves: Moves, is_step: Mask) -> Floats:
    """For each environment and load: the rate of the steps that shorten the load's queue."""
    steps, table = np.flatnonzero(is_step), np.zeros((len(moves.start) - 1, len(moves.load_queue)))
    loads, sources = moves.load[steps], np.searchsorted(moves.start, steps, side="right") - 1
    shortens = moves.shift[moves.event[steps], moves.load_queue[loads]] < 0
    np.add.at(table, (sources, loads), moves.rate[steps] * shortens)
    return table


@leaf_kernel
def _tally(
    moves: Moves, service: Floats, keys: Ints, probability: Floats, start: Ints, table: Floats
) -> None:
    """The states with the same lengths are neighbours, and are taken together."""
    lengths, stop = moves.lengths, 0
    while stop < len(keys):
        base, first, total, peak = keys[stop] - enter(moves, keys[stop])[0], stop, 0.0, 0.0
        while stop < len(keys) and keys[stop] - base < len(service):
            total, peak, stop = total + probability[stop], max(peak, probability[stop]), stop + 1
        for j in range(len(lengths)):
            at = np.uint64(start[j] + lengths[j])
            table[0, at], table[3, at] = table[0, at] + total, max(table[3, at], peak)
        for load in range(1, service.shape[1]):
            j, flux = moves.load_queue[load], 0.0
            for i in range(np.uint64(first), np.uint64(stop)):
                flux += probability[i] * service[np.uint64(keys[i] - base), load]
            table[1, np.uint64(start[j] + lengths[j])] += flux * moves.loads[load]


@leaf_kernel
def _tally_jumps(
    moves: Moves, is_jump: Mask, keys: Ints, probability: Floats, start: Ints, table: Floats
) -> None:
    lengths, target = moves.lengths, moves.target
    for i in range(len(keys)):
        k, _ = enter(moves, keys[i])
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
