"""The edge of the continuous spectrum, from the faces at infinity.

On the face of a queue, that queue is so long that its rates have stopped changing, and the rest of
the state is a phase. The model is then a `PhaseWalk`, which has a decay rate. The edge is the least
of these rates over the faces. Other unbounded queues are cut off in the phase, at lengths that grow
until the rate settles; that also covers the paths on which several queues are long.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from sparsenet.core.errors import UnstableError
from sparsenet.core.kernels.compiled import Ints, Mask
from sparsenet.queries.spectrum.jumps import Jumps, UnknownEdgeError, row_numbers
from sparsenet.queries.spectrum.profile import FARTHEST, LONG_JUMP, compares, profile_of
from sparsenet.solvers.spectral.tilting import Decay, PerronRoot, PhaseWalk

# The most phases of a face beside no, one, two, or more other unbounded queues.
_MOST_PHASES = (40_000, 40_000, 20_000, 1000)
# The lengths at which the local decay rate is found; fewer if other queues make that costly.
_LEVELS = tuple(4**k for k in range(1, 26))
_FEWER_LEVELS = (*_LEVELS[:8], *_LEVELS[9::3])
_INNER_SHARE = 0.75  # of each cut, for the second value that shows what the cut costs
# If the rate converges as 1 / cut^2, what remains is 1.3 times the change between the two cuts.
_CUT_MARGIN = 4.0
_LIMIT_MARGIN = 3.0  # on the extrapolation of a decay rate to its limit
_SETTLED = 0.05  # the relative error of a decay rate at which the sign of its tilt is believed
_GREAT = 100.0  # times the decay rate at the side of the box
_WINDOW = 100.0  # rates count as constant over 1 / this of the length
_CRITICAL_LEVELS = (2**22, 2**28)  # at which a drift that tends to 0 is examined
_CRITICAL_MARGIN = 0.02  # by which the exponent of a heavy tail must differ from 1
_NEGLIGIBLE = 1e-9  # a gap under this share of the rates in the box may be given as 0

Known = dict[bytes, Decay]  # the decay rates found so far, by the walk's moves


@dataclass(frozen=True)
class _Local:
    """The decay rate with the rates frozen at one `level`, and how much less it may be but for the
    `cuts` of the other queues."""

    level: int
    decay: Decay
    cuts: Ints
    cut_error: float

    @property
    def low(self) -> float:
        return self.decay.rate - self.decay.error - self.cut_error


class Face:
    """The face of one queue, as seen from a box. No method is collective.

    caps:    the greatest length of each queue in the box.
    is_open: the queues that can pass their caps.
    inside:  the phases of the box: rows of the lengths and the environment, with 0 for open queues.
    exits:   the states just past this queue's cap, as such rows.
    """

    def __init__(
        self,
        jumps: Jumps,
        queue: int,
        caps: Ints,
        is_open: Mask,
        inside: Ints,
        exits: Ints,
        known: Known,
    ) -> None:
        self.jumps = jumps
        self.queue = queue
        self.name = jumps.model.queues[queue]
        self.caps = caps
        self.others = [j for j in np.flatnonzero(is_open).tolist() if j != queue]
        self.most_phases = _MOST_PHASES[min(len(self.others), len(_MOST_PHASES) - 1)]
        self.inside = inside
        self.exits = exits
        self.known = known
        self.first = int(caps[queue]) + 1
        self.period = 1
        phases, walk, seeds = self._walk_among(self.first, caps)
        # Far out, events may lead to phases that they do not lead to here.
        others = phases[walk.reached_from(seeds)] if self.others else phases
        self.profile = profile_of(jumps, queue, self.first, others[:, :-1])
        self.period = self.profile.period
        self.top = int(self.profile.levels[-1])
        self.locals: dict[int, _Local] = {}

    def has_all_phases(self) -> bool:
        """Whether the box shows every phase that a path far out can come to.

        Raises UnknownEdgeError unless the model is a walk of short steps on this face, and its
        corners with the other faces hide nothing.
        """
        phases, _ = self.walk(self.top, self.caps)
        far = self.at(phases, self.top)
        source, _, after = self.jumps.moves(far)
        if (after - far[source] > min(LONG_JUMP, self.top // 4))[:, :-1].any():
            raise UnknownEdgeError(f"a jump grows with the length of {self.name!r}")
        new = after[self._numbers(phases, after) < 0, :-1]
        growing = set(np.flatnonzero((new > phases[:, :-1].max(axis=0)).any(axis=0)).tolist())
        for j in sorted(growing - {self.queue}):
            longest = phases[phases[:, j] == phases[:, j].max(), :-1]
            is_unlimited = self.jumps.limits[j] == math.inf
            if is_unlimited and compares(self.jumps, self.queue, j, self.first, longest):
                names = f"{self.name!r} and {self.jumps.model.queues[j]!r}"
                raise UnknownEdgeError(f"a rate compares {names}, however long they are")
        return bool((new > self.caps)[:, self.others].any(axis=1).all())

    def drifts_back(self) -> bool:
        """Whether the tilt far out is positive. Near cuts of the other queues can hide that."""
        while self.far.root.theta == 0:
            far = self.local(self.top)
            if far.cut_error <= _SETTLED * far.decay.rate or not self.refine(self.top):
                return False
        return True

    @property
    def far(self) -> Decay:
        """The decay rate with the rates of the greatest length."""
        return self.local(self.top).decay

    def far_roots(self) -> PerronRoot:
        """The Perron root with those rates, at any tilt."""
        return PerronRoot(self.walk(self.top, self.local(self.top).cuts)[1])

    @property
    def is_bounded(self) -> bool:
        """Whether the decay rate has stopped growing far out, as it has with limited servers."""
        return self.far.rate < 2 * self.local(self._last_levels[1]).decay.rate

    @property
    def is_constant(self) -> bool:
        """Whether the rates are the same in every period beyond the box."""
        return self.is_regular and len(self.profile.levels) <= 2

    @property
    def is_steep(self) -> bool:
        """Whether the tilt far out stays well above 0, as it does with a drift back."""
        return self.far.root.theta * FARTHEST > _WINDOW

    @property
    def is_regular(self) -> bool:
        """Whether the box covers every length at which the rates do anything but drift."""
        return self.profile.irregular <= self.first and self.profile.is_sampled

    @cached_property
    def levels(self) -> list[int]:
        """The lengths at which the local decay rate is found; the last three show its limit."""
        last_change = int(self.profile.levels[-2]) if len(self.profile.levels) > 1 else 0
        levels = [self.first]
        for level in _FEWER_LEVELS if self.others else _LEVELS:
            if levels[-1] <= last_change and level > self.first:
                levels.append(level)
        return sorted({*(x for x in levels if x < self.top), *self._last_levels})

    @property
    def _last_levels(self) -> list[int]:
        ratio = min(64.0, (self.top / self.first) ** 0.25)
        return [int(self.top / ratio**2), int(self.top / ratio), self.top]

    def inherit(self, smaller: Face) -> None:
        """Keep those local decay rates of the same face of a smaller box whose cuts still hold the
        box, or that are too great to matter."""
        if not self.others or (self.others, self.period) != (smaller.others, smaller.period):
            return
        great = _GREAT * smaller.local(smaller.first).decay.rate
        for level, own in smaller.locals.items():
            holds_box = (own.cuts >= self.caps)[self.others].all()
            if level >= self.first and (holds_box or own.low > great > 0):
                self.locals[level] = own

    def local(self, level: int) -> _Local:
        if level not in self.locals:
            self._find_local(level, self.caps)
        return self.locals[level]

    def unseen_slowing(self) -> float:
        """How much the decay rate at the side of the box owes to phases that lie outside it."""
        best = self.local(self.first).decay
        within = self._decay(self.walk(self.first, self.caps)[1], best.root.theta)
        return within.rate - best.rate

    def refine(self, level: int) -> bool:
        """Double the cuts of the other queues at this level; False if the phases are too many."""
        cuts = 2 * self.locals[level].cuts
        if len(self.inside) * self.period * np.prod(cuts[self.others] + 1.0) > self.most_phases:
            return False
        self._find_local(level, cuts)
        return True

    def _find_local(self, level: int, cuts: Ints) -> None:
        phases, walk = self.walk(level, cuts)
        guess = next((x.decay.root.theta for x in reversed(self.locals.values())), 0.0)
        decay = self._decay(walk, guess)
        is_near = phases[:, self.others] <= _INNER_SHARE * cuts[self.others]
        is_inner = np.asarray(is_near.all(axis=1))
        cut_error = 0.0
        if not is_inner.all():
            cut_error = math.inf
            if is_inner.any():
                inner = self._decay(walk.within(is_inner), decay.root.theta)
                cut_error = _CUT_MARGIN * abs(inner.rate - decay.rate)
        self.locals[level] = _Local(level, decay, cuts, cut_error)

    def _decay(self, walk: PhaseWalk, guess: float) -> Decay:
        key = b"".join(part.tobytes() for part in (walk.source, walk.target, walk.step, walk.rate))
        if key not in self.known:
            self.known[key] = walk.decay(guess)
        return self.known[key]

    def _limit_error(self) -> float:
        """How far the decay rate may still move past the last level: a margin times the rest of the
        geometric series of its changes. That is any distance unless they shrink at least by half.
        """
        early, middle, late = (self.local(level) for level in self._last_levels)
        before = abs(middle.decay.rate - early.decay.rate)
        change = abs(late.decay.rate - middle.decay.rate)
        noise = sum(x.decay.error + x.cut_error for x in (early, middle, late))
        if change <= 2 * noise:
            return 2 * change
        return _LIMIT_MARGIN * change**2 / (before - change) if 2 * change <= before else math.inf

    def _window_error(self, level: int) -> float:
        """What it costs a path to stay where the rates are those of this level."""
        is_constant = len(self.profile.levels) < 3 or self.profile.levels[-2] < level / 2
        room = level
        if is_constant and self.is_steep:  # the profile may end early, where a formula overflows
            room = FARTHEST
        return self.local(level).decay.root.variance * (_WINDOW / room) ** 2

    def ceiling(self) -> float:
        """The most that the gap can be, since a path may linger on this face."""
        late = self.far
        if not late.is_attained:
            return math.inf
        rises = late.rate > self.local(self._last_levels[1]).decay.rate
        error = late.error + self._window_error(self.top) + (self._limit_error() if rises else 0.0)
        return late.rate + error

    def floor(self) -> tuple[float, Decay]:
        """A rate that nothing beyond the box is slower than, and the tilt and the rate with which
        to close the box."""
        options = []
        if self.is_regular:
            options.append((self._least_local_rate(), self.local(self.first).decay))
        if not self.others and self.profile.is_sampled and not self.is_constant:
            options.append(self._drift_rate())
        return max(options, key=lambda x: x[0], default=(0.0, self.local(self.first).decay))

    def _least_local_rate(self) -> float:
        """The least of the local decay rates. Between the levels, a dip is taken to be convex."""
        lows = [self.local(level).low for level in self.levels]
        rates = [self.local(level).decay.rate for level in self.levels]
        for k in range(1, len(lows) - 1):
            if rates[k] < min(rates[k - 1], rates[k + 1]):
                lows[k] -= max(rates[k - 1], rates[k + 1]) - rates[k]
        if rates[-1] <= rates[-2]:
            lows[-1] -= self._limit_error()
        if not self.is_steep:  # the rates change over the length of a mode
            lows[-1] -= self._window_error(self.top)
        return min(lows)

    def _drift_rate(self) -> tuple[float, Decay]:
        """The greatest c with QV <= -c V at all the levels of the profile, for V = exp(theta n) u.

        V is taken from the rates at the first level and at the last, and then from those at the
        level where it does worst.
        """
        phases, _ = self.walk(self.first, self.caps)
        levels = self.profile.levels
        walks = self._moves(phases, levels)
        candidates = [self.first, self.top]
        options = []
        for level in candidates:
            decay = self.local(level).decay
            own = self._moves(phases, np.array([level]))
            if decay.rate <= decay.error or decay.root.theta == 0:
                continue
            with np.errstate(all="ignore"):
                logs = np.tile(own.excessive_logs(decay), len(levels))
                growth, rounding = walks.growth(decay.root.theta, logs)
            worst = np.nan_to_num(growth + rounding, nan=np.inf).reshape(len(levels), -1).max(1)
            rate = -float(worst.max())
            if worst[-1] >= worst[-2] and self._is_falling():
                rate -= self._limit_error()
            options.append((rate, Decay(rate, 0.0, decay.root, is_attained=False)))
            if len(candidates) < 4 and int(levels[worst.argmax()]) not in candidates:
                candidates.append(int(levels[worst.argmax()]))
        return max(options, key=lambda x: x[0], default=(0.0, self.local(self.first).decay))

    def _is_falling(self) -> bool:
        return self.far.rate <= self.local(self._last_levels[1]).decay.rate

    def has_no_gap(self) -> bool:
        """Whether the decay rate tends to 0 in a stable model with no other unbounded queue.

        Raises UnstableError if the queue grows without limit. With a drift that tends to 0, the
        stationary weight of the length n falls as n^-p, with p = 2 n drift / variance + the power
        of n in the variance. It is summable if p > 1.
        """
        late = self.far
        fading = self._limit_error() if self._is_falling() else 0.0
        if not late.rate <= late.error + fading < math.inf:
            return False
        powers = []
        for level in _CRITICAL_LEVELS:
            here = self.local(min(level, self.top // 2)).decay.root
            further = self.local(min(2 * level, self.top)).decay.root
            growth = math.log2(further.variance / here.variance) if here.variance else 0.0
            inward = here.theta or -here.slope / (here.variance or math.inf)
            powers.append(2 * level * inward + growth)
        if min(powers) > 1 + _CRITICAL_MARGIN:
            return self.ceiling() <= _NEGLIGIBLE * self.local(self.first).decay.root.variance
        if max(powers) < 1 - _CRITICAL_MARGIN and not self.is_steep:
            raise UnstableError(
                f"{self.name!r} does not drift back fast enough when it is large, so there is no "
                "stationary distribution, and no gap"
            )
        raise UnknownEdgeError(f"{self.name!r} is on the edge of stability when it is large")

    def walk(self, level: int, cuts: Ints) -> tuple[Ints, PhaseWalk]:
        """The phases that the exits lead to, and the walk on them with the rates of this level."""
        phases, walk, seeds = self._walk_among(level, cuts)
        is_reached = walk.reached_from(seeds)
        return phases[is_reached], walk.within(is_reached)

    def _walk_among(self, level: int, cuts: Ints) -> tuple[Ints, PhaseWalk, Ints]:
        """All phases up to the cuts, the walk on them, and the phases of the exits."""
        sides = [range(self.period), *(range(cuts[j] + 1) for j in self.others)]
        if len(self.inside) * math.prod(map(len, sides)) > 4 * self.most_phases:
            raise UnknownEdgeError(
                f"too many queues or phases are linked with {self.name!r} to follow it far out"
            )
        grid = np.array(list(product(*sides)))
        phases = np.repeat(self.inside, len(grid), axis=0)
        phases[:, [self.queue, *self.others]] = np.tile(grid, (len(self.inside), 1))
        seeds = self._numbers(phases, self.exits)
        return phases, self._moves(phases, np.array([level])), seeds[seeds >= 0]

    def at(self, phases: Ints, level: int) -> Ints:
        """The states that have these phases, in the first whole period from this level on."""
        states = phases.copy()
        states[:, self.queue] += -(-level // self.period) * self.period
        return states

    def _moves(self, phases: Ints, levels: Ints) -> PhaseWalk:
        """The walks with the rates of each of these levels, as one walk with so many copies of the
        phases. A move to none of the phases kills."""
        states = np.vstack([self.at(phases, level) for level in levels.tolist()])
        source, rates, after = self.jumps.moves(states)
        target = self._numbers(phases, after)
        target = np.where(target < 0, -1, target + source - source % len(phases))
        step = after[:, self.queue] - states[source, self.queue]
        return PhaseWalk(len(states), source, target, step.astype(float), rates)

    def _numbers(self, phases: Ints, states: Ints) -> Ints:
        """The number of each state's phase, or -1."""
        states = states.copy()
        states[:, self.queue] %= self.period
        return row_numbers(phases, states)


def sharpen(faces: list[Face], tol: float, enough: float) -> bool:
    """Move the cuts out where they decide the least decay rate, until it has the relative error
    `tol`, or is surely above `enough`. False if the phases become too many first."""
    while True:
        pairs = [(face, face.local(level)) for face in faces for level in face.levels]
        face, lowest = min(pairs, key=lambda pair: pair[1].low)
        is_sharp = lowest.cut_error <= tol * lowest.decay.rate or lowest.low > enough
        if is_sharp or not face.refine(lowest.level):
            return is_sharp
