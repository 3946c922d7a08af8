"""The `Structure` of a network whose customers move one at a time, by searches of one graph.

The general analysis sweeps over the events until nothing changes, which takes minutes for
hundreds of nodes. Here the vertices are the places (queue, environment state), with the outside
as a last queue, and a customer's steps are the edges.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from sparsenet.core.kernels.compiled import Ints, Mask
from sparsenet.generators.event import Event
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.structure import Structure, analyse


@dataclass(frozen=True, eq=False)
class _Steps:
    """Each step's queue of origin and of destination, and the environment before and after."""

    rows: Ints
    shape: tuple[int, int]

    def where(self, mask: Mask) -> "_Steps":
        return replace(self, rows=self.rows[:, mask])

    def graph(self) -> sp.csr_array:
        """The graph on the places. A switch also carries the customers of every queue along."""
        source, target, before, after = self.rows
        queues, states = self.shape
        switches = np.unique(self.rows[2:, before != after], axis=1)
        carried = (switches[:, None] + states * np.arange(queues)[:, None]).reshape(2, -1)
        ends = np.hstack([[source * states + before, target * states + after], carried])
        return _graph(ends, queues * states)

    def possible(self, seeds: Mask) -> tuple["_Steps", Mask]:
        """The steps that can happen, and the places that these seeds then lead to."""
        source, _, before, after = self.rows
        held = seeds
        count = 0
        while count < held.sum():
            count = int(held.sum())
            held = _reach(self.where((before == after) | held[source, before]).graph(), held)
        return self.where(held[source, before]), held

    def can_leave(self) -> Mask:
        """The places from which a customer can leave."""
        outside = np.zeros(self.shape, bool)
        outside[-1] = True
        return _reach(self.graph().T, outside)


def structure_of(model: Model, start: State) -> Structure:
    """The same as `analyse`, which it calls unless the model is such a network."""
    if model.capacities or model.environment.parts[1:] or not all(map(_is_single, model.events)):
        return analyse(model, start)
    every = _steps(model)
    queues = len(model.queues)
    seeds = np.zeros(every.shape, bool)
    seeds[:, start.environment] = np.append(start.lengths, 1) > 0
    steps, held = every.possible(seeds)
    recurrent, classes = closed_classes(steps.rows[2:], held[-1])
    moving = steps.rows[:2, steps.rows[0] != steps.rows[1]]
    return Structure(
        recurrent=recurrent,
        classes=classes,
        occupied=held[:-1],
        frozen=~np.isin(np.arange(queues), moving),
        lasting=~steps.can_leave()[:-1],
        trapped=_trapped(steps.where(recurrent[steps.rows[2]]), recurrent),
    )


def closed_classes(edges: Ints, among: Mask) -> tuple[Mask, int]:
    """Which of some states lie in a closed class, and how many such classes there are."""
    label = connected_components(_graph(edges, len(among)), connection="strong")[1]
    tails, heads = label[edges]
    closed = np.setdiff1d(label[among], tails[tails != heads])
    return np.isin(label, closed), len(closed)


def _is_single(event: Event) -> bool:
    """Whether one customer at most arrives, or leaves the queue that sets the rate."""
    if event.formula or event.move or event.assign:
        return False
    steps = dict(event.shift)
    is_served = not (event.load and steps) or steps.pop(event.load.queue, 0) == -1
    return is_served and list(steps.values()) in ([], [1])


def _steps(model: Model) -> _Steps:
    outside = len(model.queues)
    states = range(model.environment.size)
    rows = []
    for event in model.events:
        if event.load is None or event.load.slope or any(event.load.table):
            source = event.load.queue if event.load else outside
            joined = (j for j, step in event.shift.items() if step > 0)
            target = next(joined, outside if event.shift else source)
            rows += [(source, target, k, event.switch.get(0, k)) for k in event.when.get(0, states)]
    return _Steps(np.array(rows, np.int64).reshape(-1, 4).T, (outside + 1, len(states)))


def _trapped(steps: _Steps, recurrent: Mask) -> Mask:
    """The queues that keep customers, if any do; else those that pass them round for ever."""
    seeds = np.zeros(steps.shape, bool)
    seeds[-1] = recurrent
    stuck = np.count_nonzero((steps.possible(seeds)[1] & ~steps.can_leave())[:-1], axis=1) > 0
    idle = stuck & ~np.isin(np.arange(len(stuck)), steps.rows[0])
    return idle if idle.any() else stuck


def _graph(edges: Ints, size: int) -> sp.csr_array:
    return sp.csr_array((np.ones(edges.shape[1]), tuple(edges.astype(np.int32))), (size, size))


def _reach(graph: sp.csr_array, seeds: Mask) -> Mask:
    """The vertices that can be reached from the `seeds`, in their shape."""
    steps = dijkstra(graph, indices=np.flatnonzero(seeds), unweighted=True, min_only=True)
    return np.isfinite(steps).reshape(seeds.shape)
