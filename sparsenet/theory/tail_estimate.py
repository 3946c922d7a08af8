"""What the first two moments tell a solve beforehand: where the mass is, and how heavy the tail."""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.model import Model, State
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.polynomials import Basis
from sparsenet.theory.moment_system import MomentSystem

_MOST_ROWS = 100_000  # every rank solves the system, so it must be small


@dataclass(frozen=True, eq=False)
class TailEstimate:
    """What the first two moments say about the long-run law.

    means, variances: of each queue; they may be inf or NaN.
    centre:           the mean state within the likeliest state of the environment, if all moments
                      are finite.
    bulk:             a low estimate of the number of states that any truncation must hold.
    chance:           the probability of that state of the environment.
    """

    means: Floats
    variances: Floats
    centre: State | None
    bulk: float = 1.0
    chance: float = 0.0


def tail_estimate(model: Model, start: State) -> TailEstimate | None:
    """The estimate; None if the model has no moment equations, or they are too much work."""
    queues = len(model.queues)
    if affine.obstacle(model) or model.environment.size * (queues + 1) ** 2 > _MOST_ROWS:
        return None
    try:
        table = MomentSystem(model, SERIAL, start, 2).steady()
    except NoAnswerError:
        return None
    total = table.values.sum(axis=0)
    k = int(np.argmax(table.values[:, 0]))
    means = total[1 : 1 + queues]
    pairs = total[[table.basis.index[j, j] for j in range(queues)]]
    with np.errstate(invalid="ignore"):
        variances = np.where(np.isinf(pairs), np.inf, np.maximum(2 * pairs + means - means**2, 0))
    if not np.isfinite(total).all() or means.max() > 1e15:
        return TailEstimate(means, variances, None)
    centre = np.round(table.values[k, 1 : 1 + queues] / table.values[k, 0]).astype(int)
    bulk = _bulk(table.basis, table.values[k] / table.values[k, 0])
    return TailEstimate(
        means, variances, State(tuple(centre.tolist()), k), bulk, table.values[k, 0]
    )


def _bulk(basis: Basis, binomial: Floats) -> float:
    """A low estimate of the states in the bulk of a law with these first two binomial moments.

    It is the product of each queue's width given the wider ones, by a pivoted Cholesky
    factorisation of the covariance. A width is two standard deviations, a tenth or so of what a
    truncation takes. A queue whose variance may come from rare bursts is left out.
    """
    means = binomial[basis.degree(1)]
    queues = range(len(means))
    pairs = np.array(
        [[binomial[basis.index[min(i, j), max(i, j)]] for j in queues] for i in queues]
    )
    # The covariance that the queues counted so far leave unexplained.
    left = pairs + np.diag(pairs.diagonal() + means) - np.outer(means, means)
    is_steady = left.diagonal() <= 4 * means**2
    bulk = 1.0
    left = left * np.outer(is_steady, is_steady)
    floor = max(0.25, 1e-12 * means.max() ** 2)
    while left.diagonal().max() > floor:
        variance = left.diagonal().max()
        column = left[:, np.argmax(left.diagonal())]
        left = left - np.outer(column, column) / variance
        bulk = min(bulk * 2 * variance**0.5, 1e100)
    return float(bulk)
