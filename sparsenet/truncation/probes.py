"""Looking far past a set of states for another mode, or for a way to run off.

Scouts are pushed from the bulk along moves that can happen, however rarely, in many directions and
to ever greater distances. Then they are let go. Most come home; the rest show where else the chain
can stay. Far out, a scout follows the fluid flow: it measures its drift, and leaps along it.
A narrow trap could lie between its leaps, so others are set down wherever a rate changes its
formula. This is evidence, not proof.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.model import State
from sparsenet.generators.sampling.bursts import GONE, HOME, LOST, MOVING, STUCK, Burst, Walkers
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.proofs import NoProofError
from sparsenet.proofs.cells import Cell
from sparsenet.proofs.pieces import pieces
from sparsenet.truncation.space import StateSpace

# events
_BURST = 256
_LONG = 200_000
_WORK = 1 << 22  # events, of all the walks from thresholds
# doublings of a push that are really walked; then fourfold leaps
_WALKED = 8
_LEAPS = 11
_MOST_BURSTS = 150
_MOST_DIRECTIONS = 32
_MOST_FOLLOWED = 12
ENDLESS = 10**8  # a length that no set of states could span
_SURE = 4.5  # standard deviations of a drift
_STRIDE = 0.3  # of a length, the longest leap along the flow
_CROWD = 12  # scouts, that test a well from each of two places
_PATIENCE = 8  # bursts in a row with no clear drift


@dataclass(frozen=True, eq=False)
class Findings:
    """wells:   for each other place where scouts stay, two corners of a box around it; and in a
             third row, the lengths from which one came there.
    runaway: a queue that grows without end, and the lengths from which it was seen to.
    """

    wells: list[Floats]
    runaway: tuple[int, Ints] | None


def search(space: StateSpace, origins: list[State], home: Floats, is_cut: Mask) -> Findings:
    """`home` has two corners of the bulk, and `is_cut` marks the queues that the set cuts off.
    Every rank does the same, with the same result."""
    walkers = Walkers(space.model)
    origin = np.array([[*state.lengths, state.environment] for state in dict.fromkeys(origins)])
    states = np.vstack([np.repeat(origin, 8, axis=0), *_pushed(space, walkers, origin)])
    starts = states[:, :-1].copy()
    outcome = _released(space, walkers, states, home)
    stuck = np.flatnonzero(outcome == STUCK)
    stuck = stuck[np.unique(states[stuck], axis=0, return_index=True)[1]]
    wells = [np.array([states[i, :-1], states[i, :-1], starts[i]], float) for i in stuck]
    wells += _traps(walkers, _at_thresholds(space, origin[0], home, is_cut), home)
    rising = None
    for i in _distinct(states, starts, np.isin(outcome, (MOVING, GONE))):
        if (
            outcome[i] == MOVING
            and (well := _attractor(space, walkers, states[i], home)) is not None
        ):
            wells.append(np.vstack([well, starts[i]]))
            continue
        state = np.minimum(states[i : i + 1], ENDLESS * 100)
        burst = walkers.run(state, _LONG, home)
        lengths = state[0, :-1]
        sign = _sign(burst)[0] + (burst.outcome[0] == GONE) * np.sign(burst.change[0])
        is_away = (lengths < home[0]) | (lengths > home[1])
        is_outward = (sign * (lengths - home[0]) > 0) & is_away
        if burst.outcome[0] in (HOME, LOST) or not is_outward.any():
            continue
        if outcome[i] == GONE or not (sign != 0)[is_away & ~is_outward].any():
            rising = starts[i] if rising is None else rising
            if (is_outward & (space.ceiling == UNLIMITED) & (lengths > ENDLESS)).any():
                return Findings(wells, (int(np.argmax(lengths * is_outward)), rising))
            wells += [np.array([burst.low[0], burst.high[0], starts[i]])] * bool(
                (np.abs(burst.drift) > _SURE * burst.jitter)[0, is_outward].any()
            )
    return Findings(wells, None)


def _at_thresholds(space: StateSpace, origin: Ints, home: Floats, is_cut: Mask) -> Ints:
    """The corners of the rates' pieces that lie past the bulk; other variables as at `origin`."""
    corners: set[tuple[int, ...]] = set()
    whole = Cell.box([top for _, top in space.ranges[:-1]])
    with suppress(NoProofError):
        for cell, _ in pieces([whole], [e.formula for e in space.model.events if e.formula]):
            corners.add(cell.corner)
    lengths = np.array(sorted(corners), float).reshape(-1, len(space.ceiling))
    lengths = np.where((lengths > 0) & is_cut & ~space.is_conserved, lengths, origin[:-1])
    is_past = (lengths > home[1]).any(axis=1) & (lengths < ENDLESS).all(axis=1)
    lengths = np.unique(lengths[is_past], axis=0).astype(np.int64)
    return np.column_stack([lengths, np.full(len(lengths), origin[-1])])


def _traps(walkers: Walkers, states: Ints, home: Floats) -> list[Floats]:
    """The wells in which walks from these states stay, far more closely than their steps would."""
    starts = states[:, :-1].copy()
    events = max(_WORK // max(len(states), 128), _BURST)
    is_on = np.isin(walkers.run(states, events, home).outcome, (MOVING, STUCK))
    burst = walkers.run(states[is_on], events, home)
    is_away = (burst.low > home[1]) | (burst.high < home[0])
    is_confined = (burst.high - burst.low <= burst.jitter / 3) | ~is_away
    stays = np.isin(burst.outcome, (MOVING, STUCK)) & is_away.any(axis=1) & is_confined.all(axis=1)
    return list(np.stack([burst.low, burst.high, starts[is_on]], axis=1)[stays])


def _attractor(space: StateSpace, walkers: Walkers, state: Ints, home: Floats) -> Floats | None:
    """A box around the place, if scouts stay there and others from further out join them. Those
    that are merely slow, or slide along a face, stay as far apart as they began."""
    away = state[:-1] - np.clip(state[:-1], *home)
    further = np.clip(state[:-1] + _STRIDE * away * ~space.is_conserved, 0, space.ceiling).astype(
        np.int64
    )
    states = np.repeat([state, [*further, state[-1]]], _CROWD, axis=0)
    is_lost = _released(space, walkers, states, home) != MOVING
    burst = walkers.run(states, 16 * _BURST, home)
    j = int(np.argmax(np.abs(away)))
    stays = (burst.outcome == MOVING) & ~is_lost
    first, second = (states[half, j][stays[half]] for half in (slice(_CROWD), slice(_CROWD, None)))
    if min(len(first), len(second)) < _CROWD / 2:
        return None
    spread = np.hypot(first.std(), second.std())
    is_confined = spread <= burst.jitter[stays, j].mean() / 3
    doubt = 3 * spread / _CROWD**0.5 * (1 if is_confined else -1)
    gap = abs(further[j] - state[j])
    moved = abs(first.mean() - state[j])
    if (
        abs(first.mean() - second.mean()) > gap / 2 + doubt
        or moved > gap / 4 + 2 * burst.jitter[stays, j].mean()
    ):
        return None
    return np.array([burst.low[stays].min(axis=0), burst.high[stays].max(axis=0)])


def settled(space: StateSpace, state: State, events: int) -> tuple[State, Floats] | None:
    """Where one path comes to rest and its spread there, if it clearly travelled. It is followed
    for so many `events` at a time."""
    walkers = Walkers(space.model)
    states = np.array([[*state.lengths, state.environment]])
    way = walkers.run(states, events)
    for _ in range(_MOST_FOLLOWED):
        if not _sign(way).any():
            break
        way = walkers.run(states, events)
    stay = walkers.run(states, events // 8)
    apart = np.abs(states[0, :-1] - state.lengths)
    if (
        way.outcome[0] + stay.outcome[0] != MOVING
        or not (apart > 1.5 * (stay.high - stay.low)[0] + 30).any()
    ):
        return None
    return State(tuple(states[0, :-1].tolist()), int(states[0, -1])), (stay.high - stay.low)[0] / 8


def _directions(space: StateSpace) -> Floats:
    """Each queue up and down; all up; pairs up; and one up against all the others."""
    unit = np.eye(len(space.ceiling))[space.ceiling > 0]
    pairs = [a + b for a, b in combinations(unit, 2)]
    rest = np.array([*pairs, *(2 * a - unit.sum(axis=0) for a in unit), -unit.sum(axis=0)])
    rest = np.random.default_rng(0).permutation(np.unique(rest, axis=0))[
        : max(_MOST_DIRECTIONS - 2 * len(unit), 0)
    ]
    return np.unique(np.vstack([unit, -unit, unit.sum(axis=0), rest]), axis=0)


def _pushed(space: StateSpace, walkers: Walkers, origin: Ints) -> list[Ints]:
    """Where pushes of ever greater length end. A leap counts only if the push can go on from it."""
    directions = _directions(space)
    states = np.repeat(origin, len(directions), axis=0)
    found = []
    first = states[:, :-1].copy()
    push = np.tile(directions, (len(origin), 1))
    for k in range(_WALKED):
        is_on = walkers.run(states, 4 << k, push=push).outcome
        found.append(states[is_on != LOST])
        states, first, push = (part[is_on == MOVING] for part in (states, first, push))
    for _ in range(_LEAPS):
        gone = states[:, :-1] - first
        is_far = (np.abs(gone) >= 1 << (_WALKED - 2)) & ~space.is_conserved
        states[:, :-1] = np.clip(states[:, :-1] + 3 * gone * is_far, 0, space.ceiling)
        burst = walkers.run(states, 64, push=push)
        is_edge = (is_far & ((states[:, :-1] < 64) | (states[:, :-1] > space.ceiling - 64))).any(
            axis=1
        )
        is_on = (burst.outcome == MOVING) & ((burst.change * gone * is_far).sum(axis=1) > 0)
        has_ended = (burst.outcome == STUCK) & burst.jitter.any(axis=1)
        found.append(states[(is_on | is_edge | has_ended) & (burst.outcome != LOST)])
        states, first, push = (part[is_on & ~is_edge] for part in (states, first, push))
    return found


def _released(space: StateSpace, walkers: Walkers, states: Ints, home: Floats) -> Ints:
    """How each scout ends. It stops where it has no clear drift, or has closed in on a rest point.
    One from far out that has come most of the way counts as home, since nearer ones cover the
    rest; but not while some variable stands still elsewhere."""
    outcome, idle = np.zeros((2, len(states)), np.int64)
    stride = np.full(len(states), _STRIDE)
    heading = np.zeros(states[:, :-1].shape)
    near = np.abs(states[:, :-1] - home.mean(axis=0)).sum(axis=1) / 5
    for _ in range(_MOST_BURSTS):
        can_leap = stride * (states[:, :-1].max(axis=1) + 16) > 1
        if not len(on := np.flatnonzero((outcome == MOVING) & (idle < _PATIENCE) & can_leap)):
            break
        own = states[on]
        burst = walkers.run(own, _BURST, home)
        sign = _sign(burst)
        is_moving = burst.outcome == MOVING
        pace = np.abs(burst.drift * sign) / np.maximum(own[:, :-1], 1)
        leaps = (
            (own[:, :-1] > _BURST**0.5)
            & (pace < _STRIDE)
            & ~space.is_conserved
            & is_moving[:, None]
        )
        # A scout that has overshot in its longest queue takes shorter leaps.
        has_turned = (sign * heading[on] < 0)[np.arange(len(on)), own[:, :-1].argmax(axis=1)]
        stride[on] = np.where(has_turned, stride[on] / 2, np.minimum(stride[on] * 1.1, _STRIDE))
        times = stride[on] / np.maximum((pace * leaps).max(axis=1), 1e-300)
        own[:, :-1] = np.clip(
            own[:, :-1] + times[:, None] * (burst.drift * np.abs(sign) * leaps), 0, space.ceiling
        )
        apart = np.abs(own[:, :-1] - home.mean(axis=0)).sum(axis=1)
        is_frozen = (burst.jitter == 0) & (own[:, :-1] != np.clip(own[:, :-1], *home))
        is_back = (apart < near[on]) & (near[on] > _BURST) & ~is_frozen.any(axis=1)
        states[on], outcome[on] = own, np.where(is_back & is_moving, HOME, burst.outcome)
        heading[on] = np.where(sign != 0, sign, heading[on])
        idle[on] = (idle[on] + 1) * ~sign.any(axis=1)
    return outcome


def _sign(burst: Burst) -> Floats:
    """Of each clear drift; else 0."""
    return np.sign(burst.drift) * (np.abs(burst.drift) > _SURE * burst.doubt)


def _distinct(states: Ints, starts: Ints, chosen: Mask) -> list[int]:
    """One scout of each kind of place, from the nearest start to the farthest."""
    order = [i for i in np.argsort(starts.sum(axis=1), kind="stable").tolist() if chosen[i]]
    kinds = {tuple(np.log(states[i, :-1] + 16).astype(int)): i for i in reversed(order)}
    found = sorted(kinds.values(), key=order.index)
    spaced = np.linspace(0, len(found) - 1, min(len(found), _MOST_FOLLOWED))
    return [found[k] for k in np.round(spaced).astype(int)]
