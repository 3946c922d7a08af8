"""The long-run means of a matrix's reward and labels: their digits, and proved intervals."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.poisson import Poisson
from sparsenet.solvers.graph.blocks import totals
from sparsenet.solvers.graph.classes import TRANSIENT, reach_from
from sparsenet.solvers.stationary import weighted
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.solvers.stationary.methods import Solution

Interval = tuple[float, float]
_UNDERFLOW = 1e-250  # what an elimination may lose of a probability


@dataclass(frozen=True)
class Mean:
    """`size` is the mean of |f|. `error` is an estimate, and `interval` is proved."""

    value: float
    size: float
    error: float
    interval: Interval | None

    def has_digits(self, rtol: float) -> bool:
        return self.error <= rtol * self.size

    def within(self, interval: Interval) -> "Mean":
        """With what a second proved interval adds."""
        low, high = self.interval or interval
        low, high = max(low, interval[0]), min(high, interval[1])
        value = min(max(self.value, low), high)
        return Mean(value, self.size, min(self.error, high - low), (low, high))


def mean_of(chain: Classified, found: Solution, f: Floats) -> Mean:
    """Collective."""
    comm, x = chain.comm, found.probability
    low, high = _range(comm, f[chain.label != TRANSIENT])
    value, size = (sum(comm.allgather(float((x * g).sum()))) for g in (f, np.abs(f)))
    rounding, greatest = (32 + comm.size) * EPSILON * size, max(abs(low), abs(high))
    error = found.error * (high - low) + 2 * EPSILON * size
    if found.proof is None:
        return Mean(value, size, error, None)
    reach = found.bound * (high - low) + 64 * EPSILON * greatest
    if found.is_entrywise:
        reach = min(reach, 2 * found.proof.relative * size + _UNDERFLOW * greatest)
    reach = reach * (1 + 1e-6) + rounding
    mean = Mean(value, size, min(error, reach), (low, high))
    return mean.within((value - reach, value + reach))


def _range(comm: Comm, f: Floats) -> Interval:
    return comm.min(float(f.min(initial=np.inf))), comm.max(float(f.max(initial=-np.inf)))


def sharpened(
    chain: Classified, found: Solution, rare: list[tuple[Mean, Floats]], rtol: float, method: str
) -> list[Mean]:
    """The means that lack their digits, from a solve in which they weigh as much as the bulk.

    They are returned unchanged if that cannot be done. Collective.
    """
    keep, means = chain.label != TRANSIENT, [mean for mean, _ in rare]
    seen = [k for k, mean in enumerate(means) if mean.size > weighted.LEAST_SUM]
    if not seen or chain.count() > 1:
        return means
    weights = [np.ones(keep.sum()), *(np.abs(rare[k][1][keep]) for k in seen)]
    rough = replace(found, probability=found.probability[keep], proof=None)
    with suppress(ConvergenceError):
        finer = weighted.solve(chain.restricted(keep), weights, rtol / 2, method, rough)
        for k, w in zip(seen, weights[1:], strict=True):
            value, size = (
                chain.comm.sum(float(finer.probability @ g)) for g in (rare[k][1][keep], w)
            )
            sharp = Mean(value, size, 2 * finer.error * size, None)
            means[k] = sharp.within(interval) if (interval := means[k].interval) else sharp
    return means


def enclosure(chain: Classified, x: Floats, f: Floats, start: Floats | None) -> Interval:
    """The least and greatest entries of f + Q h, on the closed classes that can be reached, where
    h solves Poisson's equation; or failing that is 0. Collective."""
    comm, keep = chain.comm, chain.label != TRANSIENT
    if start is not None:
        keep &= reach_from(chain.rates, start > 0)
    law, (low, high) = x[keep] + 1e-300, _range(comm, f[keep])
    law /= totals(comm, chain.label[keep], law)
    with suppress(ConvergenceError):
        found = Poisson(chain.rates.restrict(keep), chain.label[keep], law).solve(f[keep])
        low, high = max(low, _range(comm, found.lower)[0]), min(high, _range(comm, found.upper)[1])
    return low, high
