"""Compiled search for the states that a model reaches, over all ranks.

The search is Dijkstra's, a page at a time. A state's depth predicts -log of its probability, and
states deeper than a limit are left out. With no costs, it finds everything reachable in a box.
"""

from typing import NamedTuple

import numpy as np

from sparsenet.core import progress, threads
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Array, Floats, Ints, inline, kernel, leaf_kernel
from sparsenet.core.errors import TooManyStatesError
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.frontier import (
    FOUND,
    OUTGOING,
    PAGE,
    PAGES,
    QUEUED,
    Frontier,
    allocate,
    drain,
    is_full,
    offer,
    pop,
    push,
    shallowest,
    slot,
    with_room,
)
from sparsenet.generators.states.lattice import Lattice, StateSet, distribute
from sparsenet.generators.states.moves import UNLIMITED, Moves, enter, jump, move_rate, tabulate

_SLABS_PER_RANK = 4
_TURN = 10_000  # states that a rank follows between exchanges, at least
LEAST_COST = 1e-3
# Sums of multiples of this are exact in single precision, so paths of equal cost stay equal.
_QUANTUM = 2.0**-17
_SLACK = 1 / 16  # of the limit: how far out of turn a state may be followed, to finish its page


class DepthModel(NamedTuple):
    """What a step costs: the rise of `sum_j height[start[j] + n_j]`, if it rises.

    It never costs more than -log of the step's chance, since the target gets at least that
    share of the source's visits. An empty `height` means a box: no costs; and if it `drops`,
    customers past a cap are dropped. No state has more customers in all than `population`.
    """

    height: Floats
    start: Ints
    limit: float
    drops: bool = False
    population: int = UNLIMITED


def explore_box(
    model: Model, comm: Comm, lattice: Lattice, start: State, most: int, drops: bool
) -> StateSet:
    """The states reachable from `start`, if a jump past a cap `drops` the excess or is left out."""
    keys = lattice.encode(np.array([start.lengths]), start.environment)[: comm.rank == 0]
    flat = DepthModel(np.empty(0), np.empty(0, np.int64), 0.0, drops)
    return explore(model, comm, lattice, flat, keys, np.zeros(len(keys)), most)[0]


def explore(
    model: Model,
    comm: Comm,
    lattice: Lattice,
    depth_model: DepthModel,
    seeds: Ints,
    depths: Floats,
    most: int,
) -> tuple[StateSet, Array]:
    """The states within the depth_model's limit, and their depths. Collective.

    A seed may get less than its given depth: a truncation starves the states downstream of its
    boundary, so they only look rare. A switch of the environment is free: a slow one matters too.
    """
    moves, near = tabulate(model, lattice), depths <= depth_model.limit
    depth_model = depth_model._replace(height=np.round(depth_model.height / _QUANTUM) * _QUANTUM)
    seeds, depths = seeds[near], depths[near].astype(np.float32)
    # A set is some times as large as its seeds, and a box may be full.
    count = threads.count_for(
        comm, 4 * len(seeds) if len(depth_model.height) else lattice.volume // 4
    )
    # Slabs of keys are dealt to the ranks in turn; a pure switch never leaves its slab.
    step = lattice.environments
    slab = step * max(1, lattice.volume // (step * _SLABS_PER_RANK * comm.size * count))
    if count == 1:
        keys, depths = comm.send(seeds // slab % comm.size, seeds, depths)
        return distribute(
            comm, lattice, *_search(moves, comm, depth_model, slab, keys, depths, most)
        )

    def work(team: Comm) -> tuple[Ints, Array]:
        own = seeds // slab % count == team.rank
        return _search(moves.for_thread(), team, depth_model, slab, seeds[own], depths[own], most)

    keys, depths = _interleaved(threads.run(count, work), np.arange(0, lattice.volume + slab, slab))
    return StateSet(comm, lattice, keys), depths


def _search(
    moves: Moves,
    comm: Comm,
    depth_model: DepthModel,
    slab: int,
    keys: Ints,
    depths: Array,
    most: int,
) -> tuple[Ints, Array]:
    """The sorted keys in this rank's slabs, and their depths, from the seeds in them."""
    ownership, room = (slab, comm.size, comm.rank), int(np.diff(moves.start).max())
    frontier, slack = allocate(), _SLACK * depth_model.limit / 2
    while True:
        done = 0
        while done < len(keys):
            frontier = with_room(frontier, room)
            done = _offer_all(frontier, keys, depths, done, slack)
        # The others may have nothing to do until they hear from this rank.
        turn = _TURN + frontier.used[FOUND] // 16
        while turn > 0 and frontier.used[QUEUED]:
            frontier = with_room(frontier, room)
            turn = _expand(moves, depth_model, frontier, ownership, room, turn)
        progress.report("finding the states")
        keys, depths = drain(frontier)
        found, left = comm.sum(np.array([frontier.used[FOUND], frontier.used[QUEUED] + len(keys)]))
        if found > most:
            raise TooManyStatesError(f"more than {most:,} states")
        if not left:
            return _collect(
                np.argsort(frontier.first_keys[: frontier.used[PAGES]]), frontier, ownership
            )
        keys, depths = comm.send(keys // slab % comm.size, keys, depths)


def _interleaved(parts: list[tuple[Ints, Array]], edges: Ints) -> tuple[Ints, Array]:
    """The threads' keys and depths, slab by slab."""
    pieces = []
    for k in range(len(edges) - 1):
        keys, depths = parts[k % len(parts)]
        run = slice(*np.searchsorted(keys, edges[k : k + 2]))
        pieces.append((keys[run], depths[run]))
    return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])


@leaf_kernel
def _offer_all(frontier: Frontier, keys: Ints, depths: Array, done: int, slack: float) -> int:
    """Enter seeds, or finds of other ranks, from `done` on; returns how far it got."""
    while done < len(keys) and not is_full(frontier, 0):
        at = slot(frontier, keys[done])
        if depths[done] < frontier.depths[at]:
            offer(frontier, at, depths[done], slack)
        done += 1
    return done


@leaf_kernel
def _expand(
    moves: Moves,
    depth_model: DepthModel,
    frontier: Frontier,
    ownership: tuple[int, int, int],
    room: int,
    turn: int,
) -> int:
    """Follow the moves of about `turn` waiting states; returns how many were left undone."""
    slack = _SLACK * depth_model.limit
    while turn > 0 and frontier.used[QUEUED] and not is_full(frontier, room):
        page, due = pop(frontier)
        if due != frontier.due[page]:
            continue  # it was queued again since
        place, depth = shallowest(frontier, page)
        while depth <= due + slack and not is_full(frontier, room):
            frontier.waiting[page] ^= 1 << place
            turn -= 1
            _follow(
                moves, depth_model, frontier, ownership, frontier.first_keys[page] + place, depth
            )
            place, depth = shallowest(frontier, page)
        frontier.due[page] = np.inf
        if depth < np.inf:
            push(frontier, page, depth)
    return turn


@inline
def _follow(
    moves: Moves,
    depth_model: DepthModel,
    frontier: Frontier,
    ownership: tuple[int, int, int],
    key: int,
    depth: np.float32,
) -> None:
    """Offer each state that this one leads to."""
    (slab, ranks, rank), (k, roomy) = ownership, enter(moves, key)
    exit_rate, height, box = 0.0, 0.0, len(depth_model.height) == 0
    if not box:
        height = _height(depth_model, moves.lengths)
        for m in range(moves.start[k], moves.start[k + 1]):
            exit_rate += move_rate(moves, m)
    for m in range(moves.start[k], moves.start[k + 1]):
        rate, is_simple = move_rate(moves, m), roomy and moves.plain[m]
        to, fits = key + moves.offset[m], True
        if rate > 0 and not is_simple:
            to, fits = jump(moves, m)
        if rate <= 0 or to < 0 or not (fits or depth_model.drops):
            continue
        at, reached = slot(frontier, to), np.float32(depth)
        if frontier.depths[at] <= depth:
            continue
        if not box:
            for j in range(len(moves.lengths) if is_simple else 0):
                moves.target[j] = moves.lengths[j] + moves.shift[moves.event[m], j]
            reached = np.float32(
                depth + _cost(_height(depth_model, moves.target) - height, rate, exit_rate)
            )
            if reached > depth_model.limit or reached >= frontier.depths[at]:
                continue
            if _total(moves.target) > depth_model.population:
                continue
        if ranks > 1 and to // slab % ranks != rank:
            count, frontier.depths[at] = frontier.used[OUTGOING], reached
            frontier.outgoing_keys[count], frontier.outgoing_depths[count] = to, reached
            frontier.used[OUTGOING] += 1
        else:
            offer(frontier, at, reached, _SLACK * depth_model.limit / 2)


@inline
def _height(depth_model: DepthModel, lengths: Ints) -> float:
    total = 0.0
    for j in range(len(lengths)):
        total += depth_model.height[np.uint64(depth_model.start[j] + lengths[j])]
    return total


@inline
def _total(lengths: Ints) -> int:
    total = 0
    for j in range(len(lengths)):
        total += lengths[j]
    return total


@inline
def _cost(rise: float, rate: float, exit_rate: float) -> float:
    # As log z >= 2 (z - 1) / (z + 1), most steps need no logarithm.
    if rise * (exit_rate + rate) <= 2 * (exit_rate - rate):
        return max(rise, 0.0)
    return min(rise, max(np.log(exit_rate / rate), LEAST_COST))


@kernel
def _collect(
    pages: Ints, frontier: Frontier, ownership: tuple[int, int, int]
) -> tuple[Ints, Array]:
    slab, ranks, rank = ownership
    keys = np.empty(frontier.used[FOUND], np.int64)
    depths = np.empty(frontier.used[FOUND], np.float32)
    count = 0
    for page in pages:
        for i in range(PAGE):
            key, depth = frontier.first_keys[page] + i, frontier.depths[page * PAGE + i]
            if depth < np.inf and (ranks == 1 or key // slab % ranks == rank):
                keys[count], depths[count] = key, depth
                count += 1
    return keys[:count], depths[:count]
