"""The decay rate of a random walk on the integers whose steps depend on a phase.

The tilted generator A(theta) is the generator of the phases, with the rate of each move multiplied
by exp(theta * step). Its Perron root phi(theta) is convex, and the chance that the walk is back at
its level at time t decays at the rate -min phi. For M/M/1 that is (sqrt(mu) - sqrt(lambda))^2.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.solvers.balance import EPSILON

_DENSE_PHASES = 80  # up to which linear systems are solved densely
_MOST_ROUNDS = 600  # of the search for one Perron vector
_MOST_TILTS = 200  # at which the Perron root is evaluated
_MOST_TILT = 40.0  # past this, a step down has no weight left in a double
_MOST_EXPONENT = 200.0  # of the tilt of one step up, which keeps it from overflowing
_LEAST_TILT = 1e-17  # a smaller tilt is taken as 0
_NEWTON_REACH = 2.0  # the most that a step of Newton's method may change the logarithm of a rate
_NEWTON_TRUST = 30.0  # if it asks for more than this, Noda's iteration takes the step
_AIM = 1e-13  # the relative error at which the search for the minimum stops


@dataclass(frozen=True)
class Root:
    """The Perron root `value` of A(`theta`), with its `error` and its derivative `slope`.

    variance: the mean of rate * step^2 under the tilt.
    phase:    a phase of the irreducible block that has this root.
    """

    theta: float
    value: float
    error: float
    slope: float
    variance: float
    phase: int


@dataclass(frozen=True)
class Decay:
    """The greatest -phi(theta) over theta >= 0, which is `rate`, at the tilt `root.theta`.

    is_attained: whether that is also the walk's own decay rate. If not, it is only a lower bound.
    """

    rate: float
    error: float
    root: Root
    is_attained: bool


@dataclass(frozen=True, eq=False)
class PhaseWalk:
    """Moves among `size` phases, each with a `step` in the level. A `target` of -1 kills.

    bias: what a fixed tilt of another level adds to the exponent of each move.
    """

    size: int
    source: Ints
    target: Ints
    step: Floats
    rate: Floats
    bias: Floats | float = 0.0

    def reached_from(self, seeds: Ints) -> Mask:
        """The phases that the moves lead to from the seeds."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import breadth_first_order

        lives = self.target >= 0
        rows = np.append(self.source[lives], np.full(len(seeds), self.size))
        columns = np.append(self.target[lives], seeds)
        graph = csr_array((np.ones(len(rows)), (rows, columns)), (self.size + 1, self.size + 1))
        is_reached = np.zeros(self.size + 1, bool)
        is_reached[breadth_first_order(graph, self.size, return_predecessors=False)] = True
        return is_reached[:-1]

    def within(self, keep: Mask) -> PhaseWalk:
        """The walk on some of the phases, killed when it leaves them."""
        number = np.append(np.where(keep, keep.cumsum() - 1, -1), -1)
        own = keep[self.source]
        source = number[self.source[own]]
        target = number[self.target[own]]
        bias = np.broadcast_to(self.bias, own.shape)[own]
        return PhaseWalk(int(keep.sum()), source, target, self.step[own], self.rate[own], bias)

    def growth(self, theta: float, logs: Floats) -> tuple[Floats, Floats]:
        """(A u)_i / u_i for u = exp(logs), and a bound on the rounding in each."""
        lives = self.target >= 0
        rise = np.where(lives, logs[self.target] - logs[self.source], -np.inf)
        change = self.rate * np.expm1(theta * self.step + self.bias + rise)
        is_other = lives & (self.target != self.source)
        sizes = np.abs(theta * self.step) + np.abs(self.bias) + is_other * 2 * np.abs(logs).max()
        rounding = 8 * EPSILON * (np.abs(change) + (self.rate + change) * sizes)
        return self._sums(change), self._sums(rounding)

    def decay(self, guess: float = 0.0) -> Decay:
        """Minimise the Perron root over theta >= 0, from the tilt `guess` if that is positive."""
        root_at = PerronRoot(self)
        longest = max(float(self.step.max(initial=0)), 1.0)
        most = min(_MOST_TILT, _MOST_EXPONENT / longest)
        low = root_at(min(guess or 0.5 / longest, most))
        high = low
        while high.slope < 0:
            if high.theta == most:
                return Decay(-high.value, high.error, high, is_attained=False)
            low = high
            high = root_at(min(2 * high.theta, most))
        if low.slope >= 0:
            untilted = PerronRoot(self)(0.0)
            if untilted.slope >= 0:
                return Decay(-untilted.value, untilted.error, untilted, is_attained=False)
            while low.slope >= 0:
                high = low
                low = root_at(low.theta / 4) if low.theta > _LEAST_TILT else untilted
        low, high, error = _narrowed(root_at, low, high)
        best = min(low, high, key=lambda root: root.value)
        # Where the roots of two blocks cross, a path goes out in one and must come back in the
        # other.
        is_attained = bool(self.reached_from(np.array([high.phase]))[low.phase])
        return Decay(-best.value, error, best, is_attained)

    def excessive_logs(self, decay: Decay) -> Floats:
        """log u for a positive u with A u <= (phi + a hair) u at the tilt of `decay`: the solution
        of (phi + that hair - A) u = 1, which exists for reducible phases too."""
        theta = decay.root.theta
        logs = np.zeros(self.size)
        shift = -decay.rate + 4 * decay.error + 1e-9 * abs(decay.rate)
        tilted = self._tilted(theta, logs)
        solve = self._solver(tilted, shift - self.growth(theta, logs)[0])
        return np.log(np.abs(solve(np.ones(self.size), False)))

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.source, values, self.size).astype(float)

    def _tilted(self, theta: float, logs: Floats) -> Floats:
        """The rate of each move in the chain that is twisted by exp(theta * level) u."""
        rise = np.where(self.target >= 0, logs[self.target] - logs[self.source], -np.inf)
        return self.rate * np.exp(theta * self.step + self.bias + rise)

    def _solver(self, tilted: Floats, extra: Floats | None) -> Callable[[Floats, bool], Floats]:
        """Solves with diag(extra) - G or its transpose, for the generator G with these rates.

        With no `extra` the first column is replaced by ones. The first unknown of a solution is
        then the mean of the right side, as in Poisson's equation.
        """
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        is_move = (self.target >= 0) & (self.target != self.source)
        diagonal = self._sums(tilted * is_move)
        phases = np.arange(self.size)
        if extra is not None:
            diagonal = diagonal + extra
        rows = np.append(self.source[is_move], phases)
        columns = np.append(self.target[is_move], phases)
        values = np.append(-tilted[is_move], diagonal)
        if extra is None:
            kept = columns > 0
            rows = np.append(rows[kept], phases)
            columns = np.append(columns[kept], 0 * phases)
            values = np.append(values[kept], np.full(self.size, diagonal.min()))
        scale = 1 / np.bincount(rows, np.abs(values), self.size)
        values = values * scale[rows]
        if self.size <= _DENSE_PHASES:
            dense = np.bincount(rows * self.size + columns, values, self.size**2)
            inverse = np.linalg.inv(dense.reshape(self.size, self.size))
            return lambda b, left: (b @ inverse) * scale if left else inverse @ (b * scale)
        factors = splu(csc_array((values, (rows, columns)), (self.size, self.size)))
        return lambda b, left: factors.solve(b, "T") * scale if left else factors.solve(b * scale)

    def _irreducible_root(self, theta: float, logs: Floats, phase: int) -> Root:
        """The Perron root of irreducible phases. `logs` is improved in place, until (A u)_i / u_i
        is the same in every phase but for rounding: the root lies between the least and the
        greatest of these (Collatz, Wielandt).

        Newton's method on log u is fast however widely u ranges. Where it would overshoot, a step
        of inverse iteration (Noda, 1971) is taken.
        """
        lives = self.target >= 0
        for _ in range(_MOST_ROUNDS):
            growth, rounding = self.growth(theta, logs)
            tilted = self._tilted(theta, logs)
            try:
                solve = self._solver(tilted, None)
                law = np.abs(solve(np.eye(1, self.size)[0], True))
                law /= law.sum()
                value = float(law @ growth)
                change = solve(growth - value, False)
            except (RuntimeError, np.linalg.LinAlgError):  # singular but for rounding
                reach = math.inf
            else:
                noise = float(law @ rounding)
                spread = float((np.abs(growth - value) - 4 * rounding).max())
                if spread <= 4 * noise + _AIM * abs(value):
                    slope = float(law @ self._sums(tilted * self.step))
                    variance = float(law @ self._sums(tilted * self.step**2))
                    return Root(theta, value, max(spread, 0) + 5 * noise, slope, variance, phase)
                change[0] = 0
                reach = float(np.abs(change[self.target] - change[self.source])[lives].max())
            if reach <= _NEWTON_TRUST:
                logs += change * (_NEWTON_REACH / max(reach, _NEWTON_REACH))
            else:
                shift = (growth - rounding).max()
                extra = np.maximum(shift - growth, 0) + rounding + EPSILON * self._sums(tilted)
                step = np.abs(self._solver(tilted, extra)(np.ones(self.size), False))
                logs += np.log(np.maximum(step / step.max(), 1e-30))
            logs -= logs[0]
        raise ConvergenceError("the rates of a long queue are too stiff to find their decay rate")


class PerronRoot:
    """phi(theta): the greatest of the roots of the irreducible blocks. Each block's Perron vector
    is kept as the start for the next theta."""

    def __init__(self, walk: PhaseWalk) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        lives = walk.target >= 0
        links = (np.ones(lives.sum()), (walk.source[lives], walk.target[lives]))
        _, label = connected_components(csr_array(links, (walk.size,) * 2), connection="strong")
        sizes = np.bincount(label)
        members = [label == k for k in np.flatnonzero(sizes > 1)]
        self.blocks = [(walk.within(own), np.zeros(own.sum()), own.argmax()) for own in members]
        self.singles = np.flatnonzero(sizes[label] == 1)
        alone = walk.within(sizes[label] == 1)
        stays = np.where(alone.target == alone.source, alone.target, -1)
        self.alone = replace(alone, target=stays)

    def __call__(self, theta: float) -> Root:
        with np.errstate(all="ignore"):
            roots = [walk._irreducible_root(theta, logs, k) for walk, logs, k in self.blocks]
            if self.alone.size:
                roots.append(self._of_single_phases(theta))
        return max(roots, key=lambda root: root.value)

    def _of_single_phases(self, theta: float) -> Root:
        walk = self.alone
        logs = np.zeros(walk.size)
        growth, rounding = walk.growth(theta, logs)
        k = int(growth.argmax())
        own = walk.source == k
        moved = (walk._tilted(theta, logs) * walk.step)[own]
        variance = float(moved @ walk.step[own])
        phase = int(self.singles[k])
        return Root(theta, float(growth[k]), float(rounding[k]), moved.sum(), variance, phase)


def _narrowed(root_at: Callable[[float], Root], low: Root, high: Root) -> tuple[Root, Root, float]:
    """Two tilts on either side of the minimum, and how far below both the minimum may be.

    A convex function lies above its tangents. The next tilt is by turns where the slope would
    vanish, which is fast at a smooth minimum, and where the tangents meet, which is fast at a kink.
    """
    error = math.inf
    for count in range(_MOST_TILTS):
        width = high.theta - low.theta
        bend = high.slope - low.slope
        meeting = min(max((low.value - high.value + high.slope * width) / bend, 0.0), width)
        best = min(low.value, high.value)
        under = max(best - low.value - low.slope * meeting, 0.0)
        noise = low.error + high.error
        error = under + 2 * noise
        if under <= _AIM * abs(best) + noise:
            break
        step = meeting if count % 2 else -low.slope * width / bend
        root = root_at(low.theta + min(max(step, 1e-3 * width), (1 - 1e-3) * width))
        if root.slope < 0:
            low = root
        else:
            high = root
    return low, high, error
