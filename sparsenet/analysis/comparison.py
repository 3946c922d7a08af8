"""How far an approximation is from an exact distribution. Every function here is collective."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from sparsenet.core.compiled import Floats, Ints
from sparsenet.generators.lattice import StateSet, tabulated
from sparsenet.results import HIDDEN, Distribution


@dataclass(frozen=True, eq=False)
class Marginal:
    """An approximation of one queue: P(n) for the exact one's lengths, and the mass below 0."""

    law: Floats
    mean: float
    variance: float
    below: float = 0.0


@dataclass(frozen=True, eq=False)
class Approximation:
    """`total_variation` is of the queues jointly, and `kolmogorov` the greatest of one queue.

    The errors of mean and variance are the approximation's less the exact ones. `accuracy`
    estimates the error of the two distances, and `order` is their observed decay in the scale.
    For a sample, `noise` is the total variation to expect even from the exact law.
    """

    name: str
    scale: float
    total_variation: float
    kolmogorov: float
    mean_error: Mapping[str, float]
    variance_error: Mapping[str, float]
    accuracy: float
    marginals: Mapping[str, tuple[Floats, Floats]] = field(metadata=HIDDEN)
    order: float | None = None
    noise: float | None = None


def scored(
    name: str,
    scale: float,
    exact: Distribution,
    distance: float,
    marginals: Mapping[str, Marginal],
    error: float = 0.0,
) -> Approximation:
    pairs = {q: (exact.marginal(q), m.law) for q, m in marginals.items()}
    gaps = [
        np.abs(np.cumsum(np.append(m.below, m.law - exact.marginal(q)))).max()
        for q, m in marginals.items()
    ]
    return Approximation(
        name,
        scale,
        min(distance, 1.0),
        float(max(gaps)),
        {q: m.mean - exact.mean(q) for q, m in marginals.items()},
        {q: m.variance - exact.variance(q) for q, m in marginals.items()},
        exact.accuracy.total + error,
        pairs,
    )


def marginal_of(counts: Ints, chances: Floats, size: int) -> Marginal:
    """Of a law that every rank has whole. Not collective."""
    mean, inside = float(chances @ counts), (counts >= 0) & (counts < size)
    law = np.bincount(counts[inside], chances[inside], size).astype(float)
    return Marginal(
        law, mean, float(chances @ (counts - mean) ** 2), float(chances[counts < 0].sum())
    )


def columns_of(found: Distribution, names: Sequence[str]) -> Ints:
    """For each local state, the named groups' lengths, or the environment's state."""
    lengths, positions = found.queue_lengths, found.model.positions
    columns = [
        lengths[:, positions[q]].sum(axis=1) if q in positions else found.environment_index
        for q in names
    ]
    return np.column_stack(columns)


def collapsed(
    parts: Sequence[tuple[float, Distribution]], names: Sequence[str]
) -> tuple[StateSet, Floats]:
    """A mixture of distributions, on the named columns alone."""
    points = np.concatenate([columns_of(found, names) for _, found in parts])
    chances = np.concatenate([weight * found.probability for weight, found in parts])
    return tabulated(parts[0][1].state_set.comm, points, 0, 1, chances)


def with_mixture(
    name: str, scale: float, exact: Distribution, parts: Sequence[tuple[float, Distribution]]
) -> Approximation:
    names, marginals = list(exact.queues), {}
    states, chances = collapsed([(1.0, exact)], names)
    for q in names:
        laws = [weight * found.marginal(q) for weight, found in parts]
        counts = np.concatenate([np.arange(len(law)) for law in laws])
        marginals[q] = marginal_of(counts, np.concatenate(laws), len(exact.marginal(q)))
    error = sum(weight * found.accuracy.total for weight, found in parts)
    return scored(
        name, scale, exact, states.distance(chances, *collapsed(parts, names)), marginals, error
    )


def with_gaussian(
    scale: float, exact: Distribution, means: Floats, covariance: Floats
) -> Approximation:
    """The normal law is rounded to the integers queue by queue, each given the earlier ones."""
    states, chances = collapsed([(1.0, exact)], list(exact.queues))
    slopes, spreads = _regressions(covariance)
    excess = 0.0
    for part, lengths, _ in states.chunks():
        residuals = (lengths - means) @ slopes.T
        excess += float(np.maximum(chances[part] - _cell(residuals, spreads).prod(axis=1), 0).sum())
    marginals = {}
    for q, mean, variance in zip(
        exact.queues, means.tolist(), covariance.diagonal().tolist(), strict=True
    ):
        spread = math.sqrt(max(variance, 1e-200))
        law = _cell(np.arange(len(exact.marginal(q))) - mean, spread)
        marginals[q] = Marginal(law, mean, variance, float(ndtr((-0.5 - mean) / spread)))
    return scored("gaussian", scale, exact, states.comm.sum(excess), marginals)


def _regressions(covariance: Floats) -> tuple[Floats, Floats]:
    """The map to each variable's residual given the earlier ones, and its spread, maybe 0."""
    left, slopes = covariance.copy(), np.eye(len(covariance))
    for j in range(len(left)):
        if left[j, j] > 1e-12 * covariance[j, j]:
            share = left[j + 1 :, j] / left[j, j]
            slopes[j + 1 :] -= np.outer(share, slopes[j])
            left[j + 1 :] -= np.outer(share, left[j])
    return slopes, np.sqrt(np.maximum(left.diagonal(), 1e-200))


def _cell(residuals: Floats, spread: float | Floats) -> Floats:
    """P(|Z - residual| < 1/2), from the nearer tail so that it keeps its digits."""
    return ndtr((0.5 - np.abs(residuals)) / spread) - ndtr((-0.5 - np.abs(residuals)) / spread)
