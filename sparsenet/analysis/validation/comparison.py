"""How far an approximation is from an exact distribution. Every function here is collective."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from sparsenet.analysis.validation import comparison
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.states.lattice import StateSet, tabulated
from sparsenet.inputs.approximation import Law
from sparsenet.results.base import held
from sparsenet.results.distributions.model import Distribution
from sparsenet.results.validation import Approximation


@dataclass(frozen=True, eq=False)
class Marginal:
    """An approximation of one queue: P(n) for the exact one's lengths, and the mass below 0."""

    law: Floats
    mean: float
    variance: float
    below: float = 0.0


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
    mean = float(chances @ counts)
    inside = (counts >= 0) & (counts < size)
    law = np.bincount(counts[inside], chances[inside], size).astype(float)
    return Marginal(
        law, mean, float(chances @ (counts - mean) ** 2), float(chances[counts < 0].sum())
    )


def collapsed(
    parts: Sequence[tuple[float, Distribution]], names: Sequence[str]
) -> tuple[StateSet, Floats]:
    """A mixture of distributions, on the named columns alone."""
    points = np.concatenate([_columns_of(found, names) for _, found in parts])
    chances = np.concatenate([weight * found.probability for weight, found in parts])
    return tabulated(parts[0][1].state_set.comm, points, 0, 1, chances)


def with_mixture(
    name: str, scale: float, exact: Distribution, parts: Sequence[tuple[float, Distribution]]
) -> Approximation:
    names = list(exact.queues)
    marginals = {}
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
    left = covariance.copy()
    slopes = np.eye(len(covariance))
    for j in range(len(left)):
        if left[j, j] > 1e-12 * covariance[j, j]:
            share = left[j + 1 :, j] / left[j, j]
            slopes[j + 1 :] -= np.outer(share, slopes[j])
            left[j + 1 :] -= np.outer(share, left[j])
    return slopes, np.sqrt(np.maximum(left.diagonal(), 1e-200))


def _cell(residuals: Floats, spread: float | Floats) -> Floats:
    """P(|Z - residual| < 1/2), from the nearer tail so that it keeps its digits."""
    return ndtr((0.5 - np.abs(residuals)) / spread) - ndtr((-0.5 - np.abs(residuals)) / spread)


def score(name: str, laws: list[Law], exact: Distribution) -> Approximation:
    """For marginals, the total variation is the greatest of one queue. Collective."""
    comm = exact.state_set.comm
    distance = 0.0
    noise = None
    marginals = {}
    for law in laws:
        states, chances = comparison.collapsed([(1.0, exact)], list(law.columns))
        points = np.column_stack(list(law.columns.values()))
        inside = ((points >= 0) & (points <= states.lattice.caps)).all(axis=1)
        mine = np.flatnonzero(inside)[comm.rank :: comm.size]
        theirs = tabulated(comm, points[mine], 0, 1, law.chances[mine])
        distance = max(distance, states.distance(chances, *theirs) + law.chances[~inside].sum() / 2)
        if law.samples:
            spread = np.sqrt(2 / np.pi * np.abs(chances * (1 - chances)) / law.samples)
            noise = comm.sum(float(np.minimum(spread, 2 * chances).sum())) / 2
        for q in (q for q in law.columns if q in exact.queues):
            marginals[q] = comparison.marginal_of(
                law.columns[q], law.chances, len(exact.marginal(q))
            )
    return replace(comparison.scored(name, 1.0, exact, float(distance), marginals), noise=noise)


def _columns_of(found: Distribution, names: Sequence[str]) -> Ints:
    """For each local state, the lengths of the named queues, or the environment's state."""
    lengths = found.queue_lengths
    model = held(found.model, "model")
    positions = model.positions
    columns = [
        model.total(lengths, positions[q]) if q in positions else found.environment_index
        for q in names
    ]
    return np.column_stack(columns)
