"""Anderson acceleration of a fixed-point iteration on positive vectors (Walker and Ni, 2011).

The history holds relative changes, in single precision. Extrapolating them multiplies the
iterate by a positive factor, so rare states are accelerated like the rest and none turns negative.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Array, Floats, summing_kernel

_DEPTH = 6
_BLOCK = 1024  # entries that stay in the cache while every vector of the history passes by


@dataclass(frozen=True)
class Step:
    """What one application y = g(x) showed. Distances are L1.

    change:   |y - x|.
    tempered: the mean relative change, weighted by the root of the probability, in which
              rare states count far more.
    gain:     the move of x since the last step, over the move of g(x) - x: how many times the
              change the error can be.
    """

    change: float
    tempered: float
    gain: float


class Anderson:
    def __init__(self, comm: Comm, owned: int) -> None:
        self.comm = comm
        self.last_x, self.last_y = np.ones((2, owned))
        self.images, self.residuals = np.zeros((2, _DEPTH, owned), np.float32)
        self.gram, self.products = np.zeros((_DEPTH, _DEPTH)), np.zeros(_DEPTH)
        self.steps = 0

    def restart(self) -> None:
        """Forget the history, because g has changed."""
        self.steps = 0

    def record(self, x: Floats, y: Floats) -> Step:
        """Take in y = g(x). Collective."""
        row, held = (self.steps - 1) % _DEPTH, min(self.steps, _DEPTH)
        products = _record(x, y, self.last_x, self.last_y, self.images, self.residuals, row, held)
        sums = _measure(x, y, self.last_x, self.last_y)
        self.last_x[:], self.last_y[:] = x, y
        sums = self.comm.sum(np.concatenate([*products, sums]))
        self.gram[row, :] = self.gram[:, row] = sums[:_DEPTH]
        self.products = sums[_DEPTH : 2 * _DEPTH]
        self.steps += 1
        change, relative, weight, moved, turned = sums[2 * _DEPTH :].tolist()
        return Step(change, relative / weight, moved / turned if held and turned > 0 else 0.0)

    def extrapolate(self, y: Floats, x: Floats) -> float:
        """Write the next iterate to x; returns its L1 distance from y. Collective."""
        held = min(self.steps - 1, _DEPTH)
        scale = 1 / np.sqrt(np.maximum(self.gram.diagonal()[:held], 1e-100))
        gram = self.gram[:held, :held] * scale * scale[:, None] + 1e-9 * np.eye(held)
        weights = scale * np.linalg.solve(gram, scale * self.products[:held])
        total, moved = self.comm.sum(_extrapolate(y, self.images, weights, x))
        x *= 1 / total
        return float(moved)


@summing_kernel
def _measure(x: Floats, y: Floats, last_x: Floats, last_y: Floats) -> Floats:
    change = relative = weight = moved = turned = 0.0
    for i in range(len(x)):
        step, root = y[i] - x[i], np.sqrt(x[i] + y[i])
        change += abs(step)
        relative += 2 * abs(step) / root
        weight += root
        moved += abs(x[i] - last_x[i])
        turned += abs(step - (last_y[i] - last_x[i]))
    return np.array([change, relative, weight, moved, turned])


@summing_kernel
def _record(
    x: Floats,
    y: Floats,
    last_x: Floats,
    last_y: Floats,
    images: Array,
    residuals: Array,
    row: int,
    held: int,
) -> Floats:
    """Store one row of the history; returns its products with the others, and the residual's."""
    products, now, image, residual = (
        np.zeros((2, _DEPTH)),
        np.empty(_BLOCK),
        images[row],
        residuals[row],
    )
    for start in range(0, len(x), _BLOCK):
        first, count = np.uint64(start), np.uint64(min(_BLOCK, len(x) - start))
        for k in range(count):
            now[k] = y[first + k] - x[first + k]
        for k in range(count):
            residual[first + k] = now[k] - (last_y[first + k] - last_x[first + k])
        for i in range(first, first + count):
            image[i] = 2 * (y[i] - last_y[i]) / (y[i] + last_y[i])
        for h in range(held):
            gram = product = 0.0
            for k in range(count):
                gram += np.float64(residuals[h, first + k]) * residual[first + k]
                product += residuals[h, first + k] * now[k]
            products[0, h] += gram
            products[1, h] += product
    return products


@summing_kernel
def _extrapolate(y: Floats, images: Array, weights: Floats, x: Floats) -> Floats:
    shift = np.empty(_BLOCK)
    total = moved = 0.0
    for start in range(0, len(x), _BLOCK):
        first, count = np.uint64(start), np.uint64(min(_BLOCK, len(x) - start))
        shift[:] = 0.0
        for h in range(len(weights)):
            weight = weights[h]
            for k in range(count):
                shift[k] -= weight * images[h, first + k]
        for k in range(count):
            half = min(max(shift[k] / 2, -0.6), 0.6)
            x[first + k] = y[first + k] * (1 + half) / (1 - half)
            total += x[first + k]
            moved += abs(x[first + k] - y[first + k])
    return np.array([total, moved])
