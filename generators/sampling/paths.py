"""Sample paths of a model, event by event (Gillespie's direct method)."""

from collections.abc import Iterator

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.core.kernels.compiled import Floats, Ints, kernel
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import Lattice
from sparsenet.generators.states.moves import (
    Moves,
    fill_loads,
    jump,
    move_rate,
    refuse_fault,
    tabulate,
)

MOST_EVENTS = 1e12  # a run that would need more, at its present total rate, is refused
_EVENTS_PER_CALL = 2_000_000  # the kernel returns after so many, so that the user can interrupt
# The entries of `place`: the run, the times that it has recorded, its environment (-1 before the
# run starts), and the events so far.
_RUN, _SEEN, _STATE, _EVENTS = range(4)


class Sampler:
    """Simulates one model. `events` counts the jumps of all its runs."""

    def __init__(self, model: Model) -> None:
        # The kernel follows lengths, not keys, so any lattice will do.
        lattice = Lattice((0,) * len(model.queues), model.environment.size)
        self.model = model
        self.moves = tabulate(model, lattice, is_unbounded=True)
        factor = max([1, *(self.moves.matrices.sum(axis=2).ravel().tolist())])
        self.largest = 2**61 // factor  # a longer queue could overflow in one jump
        self.events = 0

    def fill(
        self, starts: Ints, times: Floats, paths: Ints, rng: np.random.Generator
    ) -> Iterator[int]:
        """Fill `paths` (runs x increasing times x columns), yielding the runs done now and then.

        The columns, as in `starts`, are the queues and then the environment.
        """
        place = np.array([0, 0, -1, 0])
        now = np.array([0.0, self.model.is_discrete])
        while place[_RUN] < len(starts):
            if not _sample(self.moves, starts, times, paths, place, now, self.largest, rng):
                raise NoAnswerError(
                    f"at time {now[0]:.4g} a run is on course for over {MOST_EVENTS:.0e} events, "
                    "or an overflow; use earlier times, or transient or moments"
                )
            refuse_fault(self.model, self.moves.fault)
            yield int(place[_RUN])
        self.events += int(place[_EVENTS])


@kernel
def _sample(
    moves: Moves,
    starts: Ints,
    times: Floats,
    paths: Ints,
    place: Ints,
    clock: Floats,
    largest: int,
    rng: np.random.Generator,
) -> bool:
    """Continue the runs from `place` for a while; return False if one has grown too large.

    `clock` has the current time, and then 1 if time is discrete.
    """
    lengths = moves.lengths
    run, seen, k, events = place
    now = clock[0]
    fits = True
    stop = events + _EVENTS_PER_CALL
    while run < len(starts) and events < stop and fits:
        if k < 0:
            lengths[:] = starts[run, :-1]
            k = starts[run, -1]
            seen = 0
            now = 0.0
        fill_loads(moves)
        total = 0.0
        for m in range(moves.start[k], moves.start[k + 1]):
            total += move_rate(moves, m)
        fits = total * (times[-1] - now) < MOST_EVENTS
        now += 1.0 if clock[1] and total else rng.standard_exponential() / total
        while seen < len(times) and times[seen] < now:
            paths[run, seen, :-1] = lengths
            paths[run, seen, -1] = k
            seen += 1
        if seen == len(times):
            run = run + 1
            k = -1
            continue
        left = rng.random() * total
        chosen = np.int64(0)
        for m in range(moves.start[k], moves.start[k + 1]):
            rate = move_rate(moves, m)
            if rate > 0 and left >= 0:
                chosen = np.int64(m)
                left = left - rate
        if jump(moves, int(chosen))[0] >= 0:
            k = moves.environment[chosen]
            for j in range(len(lengths)):
                lengths[j] = moves.target[j]
                fits &= lengths[j] < largest
        events += 1
    place[_RUN] = run
    place[_SEEN] = seen
    place[_STATE] = k
    place[_EVENTS] = events
    clock[0] = now
    return fits
