"""Anderson acceleration of a fixed-point iteration x <- g(x) on positive vectors (Walker and Ni,
2011).

The next iterate combines the last few images g(x), with the weights that minimise the 2-norm of the
same combination of the residuals g(x) - x.

The history holds relative changes, in low precision. Extrapolating them multiplies the iterate by a
positive factor, so rare states are accelerated like the rest and none turns negative. Vectors need
room for whole blocks of eight, and an entry that is 0 stays so.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, inline, leaf_kernel, prefetch
from sparsenet.core.kernels.lanes import (
    AHEAD,
    LANES,
    Lanes,
    above,
    aligned,
    greater,
    lesser,
    load,
    magnitude,
    masked,
    root,
    splat,
    store,
    streamed,
    total,
)
from sparsenet.core.parallel.comm import Comm

_NEAR = 0.25  # the L1 length of a step above which g is too far from linear to extrapolate
_UNSEEN = 1e-170  # states that are rarer than this get no more weight for being so
_TINY = 1e-300  # keeps a denominator from being 0
_PIECE = 1024  # entries that stay in the cache while every vector of the history passes by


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
    """Holds the iterate x, with `owned` entries and then room for ghosts. g must be homogeneous.

    With a `unit`, the step of a state of probability p is weighted by about 1 + unit / (2 p), so
    that rarer states count by their relative changes. A `lean` history is shorter and has 16 bits,
    which serves where each step gains a good part of a digit.
    """

    def __init__(
        self, comm: Comm, x: Floats, owned: int, unit: float = 0.0, *, lean: bool = False
    ) -> None:
        blocks = -(-len(x) // LANES)
        depth = 2 if lean else 5
        kind = np.uint16 if lean else np.float32
        self.comm = comm
        self.owned = owned
        self.unit = unit
        self.steps = 0
        self.x = aligned(blocks)
        self.mass = comm.sum(float(x[:owned].sum()))
        self.x[:owned] = x[:owned]
        self.step = aligned(blocks, np.float32)  # the last g(x) - x
        self.stretch = aligned(blocks, kind)  # h, where x is (1 + h) / (1 - h) times the last g(x)
        # For each earlier step, the relative change of the image and the change of the residual.
        self.history = aligned(2 * depth * blocks, kind).reshape(depth, 2, -1)
        self.gram = np.zeros((depth, depth))
        self.products = np.zeros(depth)

    def restart(self) -> None:
        """Forget the history, because g has changed."""
        self.steps = 0

    @property
    def _next_row(self) -> int:
        """The row of the history that the next `record` overwrites."""
        return (self.steps - 1) % len(self.gram)

    def spare(self) -> Floats:
        """A local vector to work in until the next `record`, unless the history is lean."""
        return self.history[self._next_row].reshape(-1).view(np.float64)

    def image(self, into: Floats) -> Floats:
        """The last g(x), scaled to mass 1 and written `into` a vector."""
        _undo(self.x, self.stretch, self.owned, into)
        return into[: self.owned]

    def record(self, y: Floats, mass: float) -> Step:
        """Add y = g(x), whose entries sum to `mass`, to the history. Collective."""
        depth = len(self.gram)
        row = self._next_row
        held = min(self.steps, depth)
        sums = np.zeros(2 * depth + 6)
        self.scale = 1 / mass
        past = (self.step, self.stretch, self.history, row, held)
        _record(self.x, y, self.owned, 1 / self.mass, self.scale, self.unit, *past, sums)
        sums = self.comm.sum(sums)
        self.gram[row, :] = sums[:depth]
        self.gram[:, row] = sums[:depth]
        self.products = sums[depth : 2 * depth]
        change, relative, weight, moved, turned, large_changes = sums[2 * depth :].tolist()
        self.steps = self.steps + 1 if change < _NEAR else 1
        gain = moved / turned if held and turned > 0 else 0.0
        return Step(change, relative / weight, large_changes, gain)

    def extrapolate(self, y: Floats) -> float:
        """Make both x and the recorded y the next iterate; returns its L1 distance from g(x).
        Collective."""
        held = min(self.steps - 1, len(self.gram))
        scale = 1 / np.sqrt(np.maximum(self.gram.diagonal()[:held], 1e-100))
        gram = self.gram[:held, :held] * scale * scale[:, None] + 1e-9 * np.eye(held)
        weights = scale * np.linalg.solve(gram, scale * self.products[:held])
        self.mass, moved, along = self._move(weights, y, self.scale)
        if along < 0:
            # The move opposes the step. A mode that is filling grows in proportion to its mass, so
            # extrapolation heads for the fixed point at which it is empty. Go the other way.
            self.image(y)
            self.mass, moved, _ = self._move(-weights, y, 1.0)
        return moved

    def _move(self, weights: Floats, y: Floats, scale: float) -> list[float]:
        """Set x and y to the extrapolation of `scale` * y. Returns its mass, the L1 length of the
        move from the image, and the inner product of the step with the whole move from the old
        x."""
        masses = np.zeros(self.owned // _PIECE + 1)  # one running sum would drop its tail
        past = (self.step, self.stretch, self.history, weights)
        rest = _extrapolate(self.x, y, self.owned, scale, self.unit, *past, masses)
        return self.comm.sum(np.array([masses.sum(), *rest])).tolist()


@inline
def _load_owned(x: Floats, at: int, owned: int) -> Lanes:
    """The block of x from `at`, with 0 in the lanes past the `owned` entries."""
    return masked(streamed(x, at), 255 >> max(at + LANES - owned, 0))


@inline
def _weight_of(unit: float, twice: Lanes) -> Lanes:
    """The weight of a state's step, from `twice` its probability."""
    return splat(1.0) + splat(unit) / (twice + splat(_UNSEEN)) if unit else splat(1.0)


@leaf_kernel
def _record(
    x: Floats,
    y: Floats,
    owned: int,
    x_scale: float,
    y_scale: float,
    unit: float,
    steps: Array,
    stretches: Array,
    history: Array,
    row: int,
    held: int,
    sums: Floats,
) -> None:
    """Store one `row` of the history, from the iterate x and its image y.

    `sums` receives the inner products of the new row with the `held` rows; those of the residual
    with them; and the six sums from which `Anderson.record` makes a `Step`.
    """
    depth = len(history)
    images = history[row, 0]
    residuals = history[row, 1]
    zero = splat(0.0)
    one = splat(1.0)
    two = splat(2.0)
    tiny = splat(_TINY)
    change = zero
    relative = zero
    weight = zero
    moved = zero
    turned = zero
    large_changes = zero
    for start in range(0, owned, _PIECE):
        stop = min(start + _PIECE, owned)
        for at in range(start, stop, LANES):
            raw = _load_owned(x, at, owned)
            h = streamed(stretches, at)
            last = streamed(steps, at)
            new = splat(y_scale) * _load_owned(y, at, owned)
            old = splat(x_scale) * raw
            step = new - old
            size = _weight_of(unit, old + new)
            spread = root(old + new)
            relative = relative + magnitude(step) / (spread + tiny)
            weight = weight + spread
            is_large = above(splat(20.0) * magnitude(step), old + new)
            large_changes = large_changes + masked(one, is_large)
            step = step * size
            after = new * (one + h)
            before = raw * (one - h)
            prefetch(images, at + AHEAD)
            prefetch(residuals, at + AHEAD)
            store(images, at, two * (after - before) / (after + before + tiny))
            store(residuals, at, step - last)
            store(steps, at, step)
            change = change + magnitude(step)
            turned = turned + magnitude(step - last)
            moved = moved + magnitude(size * (old - before / (one + h)) + last)
        for k in range(held):
            gram = zero
            product = zero
            others = history[k, 1]
            for at in range(start, stop, LANES):
                gram = gram + streamed(others, at) * load(residuals, at)
                product = product + load(others, at) * load(steps, at)
            sums[k] += total(gram)
            sums[depth + k] += total(product)
    at = 2 * depth
    sums[at] = total(change)
    sums[at + 1] = 2 * total(relative)
    sums[at + 2] = total(weight)
    sums[at + 3] = total(moved)
    sums[at + 4] = total(turned)
    sums[at + 5] = total(large_changes)


@leaf_kernel
def _extrapolate(
    x: Floats,
    y: Floats,
    owned: int,
    scale: float,
    unit: float,
    steps: Array,
    stretches: Array,
    history: Array,
    weights: Floats,
    masses: Floats,
) -> tuple[float, float]:
    """Multiply the image by (1 + h) / (1 - h), where -2 h is the weighted sum of the relative
    changes in the history. As |h| is cut to 0.6, the factor is from 1/4 to 4.

    `masses` receives the mass of each piece. Returns the last two results of `Anderson._move`.
    """
    one = splat(1.0)
    moved = splat(0.0)
    along = splat(0.0)
    for start in range(0, owned, _PIECE):
        mass = splat(0.0)
        for at in range(start, min(start + _PIECE, owned), LANES):
            h = splat(0.0)
            for k in range(len(weights)):
                h = h - splat(weights[k] / 2) * streamed(history[k, 0], at)
            store(stretches, at, lesser(greater(h, splat(-0.6)), splat(0.6)))
            h = load(stretches, at)
            image = splat(scale) * _load_owned(y, at, owned)
            step = streamed(steps, at)
            new = image * ((one + h) / (one - h))
            prefetch(x, at + AHEAD)
            prefetch(stretches, at + AHEAD)
            store(x, at, new)
            store(y, at, new)
            move = (new - image) * _weight_of(unit, image + image)
            mass = mass + new
            moved = moved + magnitude(move)
            along = along + (move + step) * step
        masses[start // _PIECE] = total(mass)
    return total(moved), total(along)


@leaf_kernel
def _undo(x: Floats, stretches: Array, owned: int, image: Floats) -> None:
    """Recover the image from the iterate that was extrapolated from it."""
    for at in range(0, owned, LANES):
        h = load(stretches, at)
        store(image, at, load(x, at) / ((splat(1.0) + h) / (splat(1.0) - h)))
