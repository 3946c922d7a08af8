"""Anderson acceleration of a fixed-point iteration on positive vectors (Walker and Ni, 2011).

The history holds relative changes, in single precision. Extrapolating them multiplies the
iterate by a positive factor, so rare states are accelerated like the rest and none turns negative.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Array, Floats, summing_kernel

_DEPTH = 5
_NEAR = 0.25  # while steps are longer, g is too far from linear to extrapolate
_UNSEEN = 1e-170
_BLOCK = 1024  # entries that stay in the cache while every vector of the history passes by


@dataclass(frozen=True)
class Step:
    """What one application y = g(x) showed. Distances are L1.

    change:          |y - x|.
    relative_change: its mean, weighted by the root of the probability, so that rare states count.
    large_changes:   the number of states that changed by over a tenth, however rare they are.
    gain:            the move of x since the last step, over the move of g(x) - x: how many times
                     the change the error can be.
    """

    change: float
    relative_change: float
    large_changes: float
    gain: float


class Anderson:
    def __init__(self, comm: Comm, owned: int, ghosts: int = 0, is_relative: bool = False) -> None:
        self.comm, self.unit = comm, is_relative / comm.sum(owned)
        self.last_y, self.last_step = np.ones(owned), np.zeros(owned, np.float32)
        self.history = np.zeros((_DEPTH, 2, owned + ghosts), np.float32)  # images and residuals
        self.gram, self.products = np.zeros((_DEPTH, _DEPTH)), np.zeros(_DEPTH)
        self.steps = 0

    def restart(self) -> None:
        """Forget the history, because g has changed."""
        self.steps = 0

    @property
    def _next_row(self) -> int:
        """Of the history: the one that the next `record` overwrites."""
        return (self.steps - 1) % _DEPTH

    def spare(self) -> Floats:
        """A local vector to work in until the next `record`."""
        return self.history[self._next_row].reshape(-1).view(np.float64)

    def record(self, x: Floats, y: Floats, scale: float) -> Step:
        """Take in g(x) = scale * y. Collective."""
        row, held = self._next_row, min(self.steps, _DEPTH)
        past = (self.last_y, self.last_step, self.history)
        sums = self.comm.sum(_record(x, y, scale, *past, row, held, self.unit))
        self.gram[row, :] = self.gram[:, row] = sums[:_DEPTH]
        self.products = sums[_DEPTH : 2 * _DEPTH]
        change, relative, weight, moved, turned, large_changes = sums[2 * _DEPTH :].tolist()
        self.steps = self.steps + 1 if change < _NEAR else 1
        gain = moved / turned if held and turned > 0 else 0.0
        return Step(change, relative / weight, large_changes, gain)

    def extrapolate(self, x: Floats, y: Floats) -> float:
        """Write the next iterate to both; returns its L1 distance from g(x). Collective."""
        held = min(self.steps - 1, _DEPTH)
        scale = 1 / np.sqrt(np.maximum(self.gram.diagonal()[:held], 1e-100))
        gram = self.gram[:held, :held] * scale * scale[:, None] + 1e-9 * np.eye(held)
        weights = scale * np.linalg.solve(gram, scale * self.products[:held])
        total, moved, along = self._move(weights, x)
        if along < 0:
            # A mode that is filling grows in proportion to its mass, so its root is at "empty".
            total, moved, _ = self._move(-weights, x)
        _scale_both(x, y, 1 / total)
        return float(moved)

    def _move(self, weights: Floats, x: Floats) -> Floats:
        totals, *rest = _extrapolate(
            self.last_y, self.last_step, self.history, weights, x, self.unit
        )
        return self.comm.sum(np.array([totals.sum(), *rest]))


@summing_kernel
def _record(
    x: Floats,
    y: Floats,
    scale: float,
    last_y: Floats,
    last_step: Array,
    history: Array,
    row: int,
    held: int,
    unit: float,
) -> Floats:
    """Store one row of the history. Returns its products with the others, the residual's, and
    then the sums that make a `Step`."""
    depth, image, residual = len(history), history[row, 0], history[row, 1]
    sums, now = np.zeros(2 * depth + 6), np.empty(_BLOCK)
    for start in range(0, len(x), _BLOCK):
        first, count = np.uint64(start), np.uint64(min(_BLOCK, len(x) - start))
        change = relative = weight = moved = turned = large_changes = 0.0
        for k in range(count):
            new, old = scale * y[first + k], x[first + k]
            step, root = new - old, np.sqrt(old + new)
            relative += 2 * abs(step) / root
            weight += root
            large_changes += 20 * abs(step) > old + new
            size = 1.0 + unit / (old + new + _UNSEEN)
            step *= size
            change += abs(step)
            moved += abs(size * (old - last_y[first + k]) + last_step[first + k])
            turned += abs(step - last_step[first + k])
            now[k] = step
        for k in range(count):
            residual[first + k] = now[k] - last_step[first + k]
            last_step[first + k] = now[k]
        for i in range(first, first + count):
            new = scale * y[i]
            image[i], last_y[i] = 2 * (new - last_y[i]) / (new + last_y[i]), new
        for h in range(held):
            gram = product = 0.0
            for k in range(count):
                gram += np.float64(history[h, 1, first + k]) * residual[first + k]
                product += history[h, 1, first + k] * now[k]
            sums[h] += gram
            sums[depth + h] += product
        for k, value in enumerate((change, relative, weight, moved, turned, large_changes)):
            sums[2 * depth + k] += value
    return sums


@summing_kernel
def _scale_both(x: Floats, y: Floats, scale: float) -> None:
    for i in range(len(x)):
        x[i] *= scale
        y[i] = x[i]


@summing_kernel
def _extrapolate(
    y: Floats, step: Array, history: Array, weights: Floats, x: Floats, unit: float
) -> tuple[Floats, float, float]:
    """Returns the sums of x by block, since one running sum would drop its tail; its distance
    from y; and its move's product with the step."""
    shift, totals = np.empty(_BLOCK), np.zeros(len(x) // _BLOCK + 1)
    moved = along = 0.0
    for start in range(0, len(x), _BLOCK):
        first, count = np.uint64(start), np.uint64(min(_BLOCK, len(x) - start))
        shift[:] = 0.0
        for h in range(len(weights)):
            weight = weights[h]
            for k in range(count):
                shift[k] -= weight * history[h, 0, first + k]
        total = 0.0
        for k in range(count):
            half = min(max(shift[k] / 2, -0.6), 0.6)
            x[first + k] = y[first + k] * (1 + half) / (1 - half)
            total += x[first + k]
            move = (x[first + k] - y[first + k]) * (1.0 + unit / (2 * y[first + k] + _UNSEEN))
            moved += abs(move)
            along += (move + step[first + k]) * step[first + k]
        totals[start // _BLOCK] = total
    return totals, moved, along
