"""Looking far past a set of states for another mode, or for a way to run off.

Scouts are pushed from the bulk along moves that can happen, however rarely, in many directions and
to ever greater distances. Then they are let go. Most come home; the rest show where else the chain
can stay. Far out, a scout follows the fluid flow: it measures its drift, and leaps along it.
This is evidence, not proof.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sparsenet.core.compiled import Floats, Ints, Mask
from sparsenet.generators.model import State
from sparsenet.generators.states.bursts import GONE, HOME, LOST, MOVING, STUCK, Burst, Walkers
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.truncation.stage import Job

_BURST, _LONG = 256, 50_000  # events
_WALKED, _LEAPS = 8, 11  # doublings of a push that are really walked; then fourfold leaps
_MOST_BURSTS, _MOST_DIRECTIONS, _MOST_FOLLOWED = 150, 32, 12
_ENDLESS = 10**8  # a length that no set of states could span
_SURE = 4.5  # standard deviations of a drift
_STRIDE, _CLOSE = 0.3, 0.005  # of a length: the longest leap along the flow, and the shortest
_PATIENCE = 8  # bursts in a row with no clear drift


@dataclass(frozen=True, eq=False)
class Findings:
    """wells:   for each other place where scouts stay, two corners of a box around it.
    runaway: a queue that grows without end, and the lengths from which it was seen to.
    """

    wells: list[Floats]
    runaway: tuple[int, Ints] | None


def search(job: Job, origins: list[State], home: Floats) -> Findings:
    """`home` has two corners of the bulk. Every rank does the same, with the same result."""
    walkers = Walkers(job.model)
    origin = np.array([[*state.lengths, state.environment] for state in dict.fromkeys(origins)])
    states = np.vstack([np.repeat(origin, 8, axis=0), *_pushed(job, walkers, origin)])
    starts, (outcome, drifted, has_turned) = (
        states[:, :-1].copy(),
        _released(job, walkers, states, home),
    )
    wells = [np.array([row[:-1]] * 2, float) for row in np.unique(states[outcome == STUCK], axis=0)]
    rising, is_open = None, job.ceiling == UNLIMITED
    for i in _distinct(states, starts, np.isin(outcome, (MOVING, GONE))):
        state = np.minimum(states[i : i + 1], 10**10)
        first, last = (walkers.run(state, _LONG, home) for _ in range(2))
        if {HOME, LOST} & {first.outcome[0], last.outcome[0]}:
            continue
        lengths, sign = state[0, :-1], _sign(last)[0]
        is_rising = is_open & ((sign + _sign(first)[0] == 2) | (last.outcome[0] == GONE))
        rising = starts[i] if rising is None and is_rising.any() else rising
        if (is_rising & (lengths > _ENDLESS)).any():
            return Findings(wells, (int(np.argmax(lengths * is_rising)), rising))
        is_away = (lengths < home[0]) | (lengths > home[1])
        is_held = (last.high - last.low <= last.jitter / 3)[0] | (drifted[i] & (sign == 0))
        if (
            is_held[is_away].all()
            or has_turned[i]
            or (sign * (lengths - home[0]) > 0)[is_away].all()
        ):
            wells.append(np.array([last.low[0], last.high[0]]))
    return Findings(wells, None)


def settled(job: Job, state: State, events: int) -> tuple[State, Floats] | None:
    """Where one path ends, followed so many events at a time while it drifts, and its spread, if it clearly travelled to get there."""
    walkers, states = Walkers(job.model), np.array([[*state.lengths, state.environment]])
    way = walkers.run(states, events)
    for _ in range(_MOST_FOLLOWED):
        if not _sign(way).any():
            break
        way = walkers.run(states, events)
    stay = walkers.run(states, events // 8)
    apart = np.abs(states[0, :-1] - state.lengths)
    if (
        way.outcome[0] + stay.outcome[0] != MOVING
        or not (apart > 8 * (stay.high - stay.low)[0] + 30).any()
    ):
        return None
    return State(tuple(states[0, :-1].tolist()), int(states[0, -1])), (stay.high - stay.low)[0] / 8


def _directions(job: Job) -> Floats:
    """Each queue up and down; all up; pairs up; and one up against all the others."""
    unit = np.eye(len(job.ceiling))[job.ceiling > 0]
    pairs = [a + b for a, b in combinations(unit, 2)]
    rest = np.array([*pairs, *(2 * a - unit.sum(axis=0) for a in unit), -unit.sum(axis=0)])
    rest = np.random.default_rng(0).permutation(np.unique(rest, axis=0))[
        : max(_MOST_DIRECTIONS - 2 * len(unit), 0)
    ]
    return np.unique(np.vstack([unit, -unit, unit.sum(axis=0), rest]), axis=0)


def _pushed(job: Job, walkers: Walkers, origin: Ints) -> list[Ints]:
    """Where pushes of ever greater length end. A leap counts only if the push can go on from it."""
    directions = _directions(job)
    states, found = np.repeat(origin, len(directions), axis=0), []
    first, push = states[:, :-1].copy(), np.tile(directions, (len(origin), 1))
    for k in range(_WALKED):
        is_on = walkers.run(states, 4 << k, push=push).outcome
        found.append(states[is_on != LOST])
        states, first, push = (part[is_on == MOVING] for part in (states, first, push))
    for _ in range(_LEAPS):
        gone = states[:, :-1] - first
        is_far = (np.abs(gone) >= 1 << (_WALKED - 2)) & ~job.is_conserved
        states[:, :-1] = np.clip(states[:, :-1] + 3 * gone * is_far, 0, job.ceiling)
        burst = walkers.run(states, 64, push=push)
        is_edge = (is_far & ((states[:, :-1] < 64) | (states[:, :-1] > job.ceiling - 64))).any(
            axis=1
        )
        is_on = (burst.outcome == MOVING) & ((burst.change * gone * is_far).sum(axis=1) > 0)
        found.append(states[(is_on | is_edge) & (burst.outcome != LOST)])
        states, first, push = (part[is_on & ~is_edge] for part in (states, first, push))
    return found


def _released(job: Job, walkers: Walkers, states: Ints, home: Floats) -> tuple[Ints, Mask, Mask]:
    """How each scout ends; the queues that have had a clear drift; and whether it has closed in on
    a rest point. One from far out that has come most of the way is as good as home, since nearer
    ones cover the rest."""
    outcome, idle = np.zeros((2, len(states)), np.int64)
    stride, heading = np.full(len(states), _STRIDE), np.zeros(states[:, :-1].shape)
    near = np.abs(states[:, :-1] - home.mean(axis=0)).sum(axis=1) / 5
    for _ in range(_MOST_BURSTS):
        if not len(
            on := np.flatnonzero((outcome == MOVING) & (idle < _PATIENCE) & (stride > _CLOSE))
        ):
            break
        own = states[on]
        burst = walkers.run(own, _BURST, home)
        sign, is_moving = _sign(burst), burst.outcome == MOVING
        pace = np.abs(burst.drift * sign) / np.maximum(own[:, :-1], 1)
        leaps = (
            (own[:, :-1] > _BURST**0.5) & (pace < _STRIDE) & ~job.is_conserved & is_moving[:, None]
        )
        # A scout that has overshot in its longest queue takes shorter leaps.
        has_turned = (sign * heading[on] < 0)[np.arange(len(on)), own[:, :-1].argmax(axis=1)]
        stride[on] = np.where(has_turned, stride[on] / 2, np.minimum(stride[on] * 1.1, _STRIDE))
        times = stride[on] / np.maximum((pace * leaps).max(axis=1), 1e-300)
        own[:, :-1] = np.clip(
            own[:, :-1] + times[:, None] * (burst.drift * np.abs(sign) * leaps), 0, job.ceiling
        )
        is_back = np.abs(own[:, :-1] - home.mean(axis=0)).sum(axis=1) < near[on] * (
            near[on] > _BURST
        )
        states[on], outcome[on] = own, np.where(is_back & is_moving, HOME, burst.outcome)
        heading[on], idle[on] = (
            np.where(sign != 0, sign, heading[on]),
            (idle[on] + 1) * ~sign.any(axis=1),
        )
    return outcome, heading != 0, stride <= _CLOSE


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
