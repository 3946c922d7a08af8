"""What a model's events allow, whatever their rates: where customers can be, and if they leave.

A place is a pair (queue, environment state). Arrays over places have shape (queues, states).
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Ints, Mask
from sparsenet.generators.event import Event
from sparsenet.generators.model import Model, State


@dataclass(frozen=True, eq=False)
class Structure:
    """What the events allow from a given start.

    recurrent: the environment states that can be reached and are returned to.
    classes:   the number of closed classes that they form.
    occupied:  the places that can hold a customer.
    frozen:    the queues whose length never changes.
    lasting:   the places whose customers can never all be gone.
    trapped:   the queues that fill without limit, as customers enter and cannot leave.
    """

    recurrent: Mask
    classes: int
    occupied: Mask
    frozen: Mask
    lasting: Mask
    trapped: Mask

    @property
    def forgets_start(self) -> bool:
        """Whether there is one closed class, given the frozen queues."""
        kept = (self.occupied & self.lasting & self.recurrent).any(axis=1)
        return self.classes == 1 and not (kept & ~self.frozen).any()


@dataclass(frozen=True, eq=False)
class _Step:
    """An event, with the environment before and after each of its moves."""

    event: Event
    before: Ints
    after: Ints

    def where(self, mask: Mask) -> "_Step":
        return _Step(self.event, self.before[mask], self.after[mask])

    @property
    def affected(self) -> list[int]:
        """The queues whose customers may go to another queue, or leave."""
        return [*self.event.shift, *self.event.move]

    def bystanders(self, queues: int) -> Mask:
        """The other queues, whose customers change place only with the environment."""
        is_bystander = np.ones(queues, bool)
        is_bystander[self.affected] = False
        return is_bystander

    def descendants(self, queue: int) -> list[list[int]]:
        """Each thing that can become of a customer of `queue`: the queues that then hold it."""
        event = self.event
        if event.shift.get(queue, 0) < 0:
            return [[queue], [j for j, step in event.shift.items() if step > 0]]
        return [list(event.move.get(queue, [queue]))]

    @property
    def newcomers(self) -> list[int]:
        """The queues that get customers who come from no other queue."""
        steps = self.event.shift
        return list(steps) if min(steps.values(), default=0) > 0 else []


def analyse(model: Model, start: State) -> Structure:
    """The structure of the part of `model` that can be reached from `start`."""
    if model.has_formulas:  # nothing is ruled out: only a search of the states could tell
        everywhere = np.ones((len(model.queues), model.environment.size), bool)
        nowhere = ~everywhere[:, 0]
        return Structure(everywhere[0], 1, everywhere, nowhere, ~everywhere, nowhere)
    states = np.arange(model.environment.size)
    steps = []
    for event in model.events:
        before = states[model.environment.allows(states, event.when)]
        if event.load is None or any(event.load.table) or event.load.slope:
            steps.append(_Step(event, before, model.environment.after(before, event.switch)))
    occupied = np.zeros((len(model.queues), len(states)), dtype=bool)
    occupied[:, start.environment] = np.array(start.lengths) > 0
    steps = _possible(model, steps, states == start.environment, occupied)
    recurrent, classes = _closed_classes(steps, len(states), start.environment)
    changing = {j for s in steps for j in _changed(s, occupied)}
    lasting = ~_can_leave(model, steps, len(states), losses=False)
    return Structure(
        recurrent=recurrent,
        classes=classes,
        occupied=occupied,
        frozen=np.array([j not in changing for j in range(len(model.queues))]),
        lasting=lasting,
        trapped=_trapped(model, [s.where(recurrent[s.before]) for s in steps], recurrent),
    )


def _possible(model: Model, steps: list[_Step], reached: Mask, occupied: Mask) -> list[_Step]:
    """The moves that can happen. Fills in the states and places that they lead to."""
    open_queues = np.array([model.capacities.get(j) != 0 for j in range(len(model.queues))])
    count = -1
    while count < reached.sum() + occupied.sum():
        count = int(reached.sum() + occupied.sum())
        possible = []
        steps = steps[::-1]  # so that a long line of queues takes few passes, in either order
        for step in steps:
            load = step.event.load
            step = step.where((occupied[load.queue] if load else reached)[step.before])
            reached[step.after] = True
            _spread(step, occupied, open_queues)
            possible.append(step)
    return [step for step in possible if len(step.before)]


def _spread(step: _Step, occupied: Mask, open_queues: Mask) -> None:
    """Mark as occupied the places to which a step takes new or present customers."""
    before = {i: occupied[i, step.before] for i in step.affected}
    if step.event.switch:
        staying = step.bystanders(len(occupied)) & open_queues
        queues, moves = np.nonzero(occupied[:, step.before] & staying[:, None])
        occupied[queues, step.after[moves]] = True
    for j in step.newcomers:
        occupied[j, step.after] |= open_queues[j]
    for i in step.affected:
        for j in {j for queues in step.descendants(i) for j in queues if open_queues[j]}:
            occupied[j, step.after[before[i]]] = True


def _changed(step: _Step, occupied: Mask) -> list[int]:
    """The queues whose length a step can change, given the places that can hold customers."""
    event = step.event
    moves = event.move.items()
    moved = [(i, to) for i, to in moves if occupied[i, step.before].any() and to != {i: 1}]
    return [*event.shift, *event.assign, *(j for i, to in moved for j in (i, *to))]


def _closed_classes(steps: list[_Step], size: int, start: int) -> tuple[Mask, int]:
    """The environment states in closed classes that `start` reaches, and the number of classes."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    before = np.concatenate([[start], *(step.before for step in steps if step.event.switch)])
    after = np.concatenate([[start], *(step.after for step in steps if step.event.switch)])
    switches = csr_array((np.ones(len(before)), (before, after)), (size, size))
    label = connected_components(switches, connection="strong")[1]
    closed = np.setdiff1d(label[after], label[before[label[before] != label[after]]])
    return np.isin(label, closed), len(closed)


def _can_leave(model: Model, steps: list[_Step], size: int, *, losses: bool) -> Mask:
    """The places from which a customer and all its copies can be gone.

    With `losses`, a queue with a capacity counts as a way out.
    """
    can_leave = np.zeros((len(model.queues), size), dtype=bool)
    can_leave[[j for j, most in model.capacities.items() if losses or most == 0]] = True
    count = -1
    while count < can_leave.sum():
        count = int(can_leave.sum())
        steps = steps[::-1]  # as in `_possible`
        for step in steps:
            if step.event.switch:
                staying = step.bystanders(len(can_leave))
                can_leave[:, step.before] |= can_leave[:, step.after] & staying[:, None]
            for i in step.affected:
                for queues in step.descendants(i):
                    ends = can_leave[queues][:, step.after].all(axis=0)
                    can_leave[i, step.before[ends]] = True
    return can_leave


def _trapped(model: Model, steps: list[_Step], recurrent: Mask) -> Mask:
    """The queues of the places that recurrent arrivals reach, and customers never leave."""
    fed = np.zeros((len(model.queues), len(recurrent)), dtype=bool)
    _possible(model, steps, recurrent.copy(), fed)
    stuck = fed & ~_can_leave(model, steps, len(recurrent), losses=True)
    # Of these, name those that keep customers, not those that only pass them on.
    served = {j for step in steps if len(step.before) for j in step.event.move}
    served |= {step.event.load.queue for step in steps if len(step.before) and step.event.load}
    idle = stuck.any(axis=1) & ~np.isin(np.arange(len(fed)), list(served))
    return np.where(idle.any(), idle, stuck.any(axis=1))
