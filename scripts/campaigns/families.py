"""Hostile chains whose stationary laws are known exactly.

Each family takes a random generator and about how many states to have. Most choose the law first,
as exp(-energy), and lay cycles of constant flux over it: any such flux is balanced, and it is
reversible only if every cycle has two states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

Array = Any
Rng = np.random.Generator


@dataclass(frozen=True)
class Hostile:
    """The rates off the diagonal, and minus the logarithm of the law up to a constant."""

    rates: Any
    energy: Array

    @property
    def law(self) -> Array:
        weights = np.exp(np.longdouble(self.energy.min()) - self.energy)
        return (weights / weights.sum()).astype(float)

    def shuffled(self, rng: Rng) -> "Hostile":
        order = rng.permutation(len(self.energy))
        return Hostile(self.rates[order][:, order], self.energy[order])


def circulating(energy: Array, *sets: tuple[Array, Array | float]) -> Hostile:
    """Each set has cycles as rows, and for each its flux as a share of its rarest state's law."""
    rows = []
    columns = []
    rates = []
    for cycles, shares in sets:
        heights = energy[cycles].astype(np.longdouble)
        flux = np.exp(heights - heights.max(axis=1, keepdims=True)) * np.reshape(shares, (-1, 1))
        rows.append(cycles.ravel())
        columns.append(np.roll(cycles, -1, axis=1).ravel())
        rates.append(flux.ravel().astype(float))
    i, j, values = map(np.concatenate, (rows, columns, rates))
    assert values.min() > 1e-300
    matrix = sp.coo_array((values[i != j], (i[i != j], j[i != j])), (len(energy),) * 2)
    return Hostile(matrix.tocsr(), energy)


def side_by_side(*parts: Hostile) -> Hostile:
    rates = parts[0].rates
    energy = parts[0].energy.astype(np.longdouble)
    for part in parts[1:]:
        rates = sp.kronsum(part.rates, rates, format="csr")
        energy = np.add.outer(energy, part.energy).ravel()
    return Hostile(sp.csr_array(rates), energy)


def spread(rng: Rng, low: float, high: float, size: int | None = None) -> Any:
    """Uniform in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def grid(size: int, dimension: int) -> Array:
    side = max(round(size ** (1 / dimension)), 3)
    return np.arange(side**dimension).reshape((side,) * dimension)


def edges(index: Array) -> Array:
    lines = (np.moveaxis(index, axis, 0) for axis in range(index.ndim))
    return np.concatenate([np.column_stack([x[:-1].ravel(), x[1:].ravel()]) for x in lines])


def squares(index: Array) -> Array:
    """The unit squares of every plane, all turning one way."""
    planes = (
        np.moveaxis(index, (a, b), (0, 1))
        for a in range(index.ndim)
        for b in range(a + 1, index.ndim)
    )
    corners = ((x[:-1, :-1], x[1:, :-1], x[1:, 1:], x[:-1, 1:]) for x in planes)
    return np.concatenate([np.column_stack([c.ravel() for c in four]) for four in corners])


def landscape(rng: Rng, index: Array) -> Array:
    """Two to six bowls of about one depth, behind barriers from e^-10 to e^-3000."""
    points = np.indices(index.shape).reshape(index.ndim, -1).T / (len(index) - 1)
    centres = points[rng.choice(len(points), rng.integers(2, 7), replace=False)]
    squared = ((points[:, None] - centres) ** 2).sum(axis=2)
    nearest = np.sort(((centres[:, None] - centres) ** 2).sum(axis=2), axis=1)[:, 1]
    stiffness = min(4 * spread(rng, 10, 3000) / nearest.max(), 30 * len(index))
    return (stiffness * squared + rng.uniform(0, 2, len(centres))).min(axis=1)


def wells(dimension: int) -> Callable[[Rng, int], Hostile]:
    def metropolis(rng: Rng, size: int) -> Hostile:
        index = grid(size, dimension)
        return circulating(landscape(rng, index), (edges(index), 1.0))

    return metropolis


def whirling_wells(rng: Rng, size: int) -> Hostile:
    """Wells in which the flow turns around each unit square, at an uneven pace."""
    index = grid(size, rng.integers(2, 4))
    cycles = squares(index)
    return circulating(landscape(rng, index), (cycles, spread(rng, 0.3, 3, len(cycles))))


def _expanders(rng: Rng, index: Array) -> list[tuple[Array, Array]]:
    """Three random tours of each row."""
    return [(rng.permuted(index, axis=1), spread(rng, 0.5, 2, len(index))) for _ in range(3)]


def ring_of_clusters(rng: Rng, size: int) -> Hostile:
    """Clusters that mix fast, on a one-way ring of very small and unequal rates."""
    count = int(spread(rng, 2, min(size / 8, 300)))
    index = np.arange(size // count * count).reshape(count, -1)
    energy = (rng.uniform(0, spread(rng, 1, 40), (count, 1)) + rng.random(index.shape)).ravel()
    ring = (index[None, :, 0], spread(rng, 1e-60, 1e-3))
    return circulating(energy, *_expanders(rng, index), ring)


def weakly_joined_blocks(rng: Rng, size: int) -> Hostile:
    """Grids, joined in a tree and by a few more links, each of its own tiny rate."""
    count = int(spread(rng, 2, 60))
    block = grid(size // count, 2)
    starts = block.size * np.arange(count)
    energy = np.repeat(rng.uniform(0, 5, count), block.size)
    pairs = [(k, rng.integers(k)) for k in range(1, count)] + rng.integers(
        count, size=(3, 2)
    ).tolist()
    links = starts[np.array(pairs)] + rng.integers(block.size, size=(len(pairs), 2))
    inner = (starts[:, None, None] + edges(block)).reshape(-1, 2)
    weakest = spread(rng, 1e-100, 1e-4)
    return circulating(energy, (inner, 1.0), (links, spread(rng, weakest, 1e-2, len(links))))


def nested_time_scales(rng: Rng, size: int) -> Hostile:
    """Three to six independent rings, each far slower than the last."""
    count = rng.integers(3, 7)
    step = spread(rng, 1e-12, 1e-1)
    ring = grid(size, count).shape[0]
    parts = (
        circulating(rng.uniform(0, 3, ring), (np.arange(ring)[None], step**k))
        for k in rng.permutation(count)
    )
    return side_by_side(*parts)


def rough_landscape(rng: Rng, size: int) -> Hostile:
    """Independent energies, so that a good share of all states are traps."""
    index = grid(size, rng.integers(1, 4))
    return circulating(rng.uniform(0, spread(rng, 2, 100), index.size), (edges(index), 1.0))


def one_way_torus(rng: Rng, size: int) -> Hostile:
    """Every row and column is a one-way ring, and the holding times differ widely."""
    index = grid(size, 2)
    rings = [
        (lines, spread(rng, spread(rng, 1e-8, 0.5), 1, len(index))) for lines in (index, index.T)
    ]
    return circulating(rng.uniform(0, spread(rng, 0.1, 30), index.size), *rings)


def barbell(rng: Rng, size: int) -> Hostile:
    """Two expanders and a long corridor. The barrier is entropy alone: no rate is small."""
    length = int(spread(rng, 2, size / 2))
    halves = np.arange((size - length) // 2 * 2).reshape(2, -1)
    corridor = np.r_[0, halves.size + np.arange(length), halves.size - 1]
    energy = np.r_[np.repeat([0, rng.uniform(-2, 2)], halves.shape[1]), np.zeros(length)]
    return circulating(energy, *_expanders(rng, halves), (edges(corridor), 1.0))


def random_tree(rng: Rng, size: int) -> Hostile:
    """The energy walks at random along the branches, with a memory of their recent states."""
    reach = int(spread(rng, 2, size))
    steps = rng.normal(0, spread(rng, 0.1, 10), size)
    parent = np.maximum(np.arange(size) - rng.integers(1, reach + 1, size), 0)
    energy = np.zeros(size)
    for i in range(1, size):
        energy[i] = energy[parent[i]] + steps[i]
    return circulating(energy, (np.column_stack([np.arange(1, size), parent[1:]]), 1.0))


def thrashing_network(rng: Rng, size: int) -> Hostile:
    """A closed ring of three stations that slow down as they fill: Gordon and Newell's law, with
    a mode at each station."""
    jobs = int((2 * size) ** 0.5)
    a, b = np.nonzero(np.add.outer(*[np.arange(jobs + 1)] * 2) <= jobs)
    number = np.full((jobs + 2, jobs + 2), -1)
    number[a, b] = np.arange(len(a))
    slowing = spread(rng, 5, 1500) / jobs * np.arange(jobs + 1) / jobs
    speed = np.exp(rng.uniform(-1, 1, (3, 1)) / jobs - slowing)
    logs = np.cumsum(np.log(speed.astype(np.longdouble)), axis=1)
    lengths = (a, b, jobs - a - b)
    targets = (number[a - 1, b + 1], number[a, b - 1], number[a + 1, b])
    moves = [
        (np.flatnonzero(n > 0), to[n > 0], mu[n[n > 0]])
        for n, to, mu in zip(lengths, targets, speed, strict=True)
    ]
    i, j, rates = map(np.concatenate, zip(*moves, strict=True))
    energy = sum(log[n] for log, n in zip(logs, lengths, strict=True))
    return Hostile(sp.coo_array((rates, (i, j)), (len(a),) * 2).tocsr(), energy)


def magnet(rng: Rng, size: int) -> Hostile:
    """Curie and Weiss's spins in a field: two wells on a hypercube, too wide to eliminate."""
    count = int(np.log2(size) + 0.3)
    index = np.arange(2**count).reshape((2,) * count)
    spins = 2.0 * np.indices(index.shape).reshape(count, -1) - 1
    field = rng.normal(0, 1 / count, count) @ spins
    return circulating(field - spread(rng, 3, 300) * spins.mean(axis=0) ** 2, (edges(index), 1.0))


def percolation(rng: Rng, size: int) -> Hostile:
    """A mild law, and conductances over up to eighty orders of magnitude."""
    index = grid(size, rng.integers(2, 4))
    links = edges(index)
    shares = spread(rng, 10 ** -spread(rng, 2, 80), 1, len(links))
    return circulating(rng.random(index.size), (links, shares))


def hidden_pit(rng: Rng, size: int) -> Hostile:
    """A broad slope, and far up it a pit a few states wide that holds as much mass as its foot."""
    index = grid(size, rng.integers(2, 4))
    points = np.indices(index.shape).reshape(index.ndim, -1).T
    slope = spread(rng, 20, 550) * points.mean(axis=1) / len(index)
    centre = rng.integers(len(index) * 2 // 3, len(index), index.ndim)
    distance = np.abs(points - centre).max(axis=1) / rng.integers(1, max(len(index) // 6, 2) + 1)
    pit = rng.uniform(-6, 0) + slope.max() * distance
    return circulating(np.minimum(slope, pit), (edges(index), 1.0))


def egg_crate(rng: Rng, size: int) -> Hostile:
    """Tens to hundreds of wells in a tilted plane, with whirls at a pace of their own."""
    index = grid(size, 2)
    x, y = np.indices(index.shape).reshape(2, -1) / len(index)
    count = rng.integers(3, max(len(index) // 6, 4))
    barrier = spread(rng, 5, 150)
    energy = barrier * (np.sin(np.pi * count * x) ** 2 + np.sin(np.pi * count * y) ** 2)
    whirls = (squares(index), spread(rng, 0.01, 100))
    return circulating(energy + rng.normal(0, 5) * x * y, (edges(index), 1.0), whirls)


def shift_register(rng: Rng, size: int) -> Hostile:
    """The last bits of a source that seldom changes: a de Bruijn graph, with no way back."""
    count = int(np.log2(size) + 0.3)
    words = np.arange(2**count)
    change = spread(rng, spread(rng, 1e-15, 0.1), 0.3, 2)
    chance = np.array([[1 - change[0], change[0]], [change[1], 1 - change[1]]], np.longdouble)
    bits = words[:, None] >> np.arange(count)[::-1] & 1
    energy = np.log(change[bits[:, 0]]) - np.log(chance[bits[:, :-1], bits[:, 1:]]).sum(axis=1)
    i = np.tile(words, 2)
    new = np.repeat([0, 1], len(words))
    j = (2 * i + new) % len(words)
    rates = chance[i % 2, new].astype(float)
    return Hostile(sp.coo_array((rates[i != j], (i[i != j], j[i != j]))).tocsr(), energy)


def one_way_passes(rng: Rng, size: int) -> Hostile:
    """Bowls that are left by one long one-way road over a pass, and entered by another."""
    count = rng.integers(2, 7)
    length = int(spread(rng, 3, size / 20))
    bowl = grid(size // count - length, rng.integers(2, 4))
    own = spread(rng, 1, 100) * (np.indices(bowl.shape) ** 2).mean(axis=0).ravel() / len(bowl) ** 2
    road = spread(rng, 10, 900) * np.sin(np.linspace(0.1, 3, length)) ** 2
    road = np.minimum(road, 600) + own[-1]
    energy = (np.r_[own, road] + rng.uniform(0, 3, (count, 1))).ravel()
    starts = (bowl.size + length) * np.arange(count)[:, None]
    tour = (starts + np.arange(bowl.size - 1, bowl.size + length)).reshape(1, -1)
    return circulating(energy, ((starts[..., None] + edges(bowl)).reshape(-1, 2), 1.0), (tour, 1.0))


def hubs_and_traps(rng: Rng, size: int) -> Hostile:
    """One-way triangles on a graph with a few huge hubs, and depths with a heavy tail."""
    earlier = (np.arange(2, size) * rng.random((2, size - 2)) ** rng.uniform(1, 5)).astype(int)
    triangles = np.column_stack([np.arange(2, size), *earlier])
    energy = -np.minimum(rng.exponential(spread(rng, 0.5, 20), size), 500)
    return circulating(
        energy, (triangles, spread(rng, 1e-3, 1, len(triangles))), (np.array([[0, 1]]), 1.0)
    )


def flickering_wells(rng: Rng, size: int) -> Hostile:
    """Wells in a plane, beside a one-way ring that turns up to 1e12 times as fast."""
    ring = rng.integers(2, 9)
    fast = circulating(rng.uniform(0, 8, ring), (np.arange(ring)[None], spread(rng, 10, 1e12)))
    return side_by_side(*rng.permutation([fast, wells(2)(rng, size // ring)]))


FAMILIES: dict[str, Callable[[Rng, int], Hostile]] = {
    "wells-1d": wells(1),
    "wells-2d": wells(2),
    "wells-3d": wells(3),
    **{
        family.__name__.replace("_", "-"): family
        for family in (
            whirling_wells,
            ring_of_clusters,
            weakly_joined_blocks,
            nested_time_scales,
            rough_landscape,
            one_way_torus,
            barbell,
            random_tree,
            thrashing_network,
            magnet,
            percolation,
            hidden_pit,
            egg_crate,
            shift_register,
            one_way_passes,
            hubs_and_traps,
            flickering_wells,
        )
    },
}
