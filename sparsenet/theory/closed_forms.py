"""Stationary laws of infinite-server models that are known in closed form.

Each function returns None if its model is not of the kind that the law is for.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.generators.event import Event
from sparsenet.generators.model import Model
from sparsenet.generators.moments import affine


def poisson(counts: Array, mean: float | Floats) -> Floats:
    """The Poisson probabilities of these counts; 0 for a negative count."""
    whole = np.maximum(counts, 0)
    return np.where(counts >= 0, np.exp(xlogy(whole, mean) - mean - gammaln(whole + 1)), 0.0)


def _unmodulated(model: Model) -> tuple[list[Event], Floats] | None:
    """The arrivals, and the generator of one customer, if the environment affects neither."""
    events = [event for event in model.events if event.shift or event.move]
    is_modulated = model.environment.size > 1 and any(e.when or e.switch for e in events)
    if affine.obstacle(model) or is_modulated or any(event.move for event in events):
        return None
    drift = np.zeros((len(model.queues),) * 2)
    for event in events:
        if event.load:
            drift[event.load.queue] += event.rate * event.load.slope * event.vector(len(drift))
    is_open = np.linalg.matrix_rank(drift) == len(drift)
    return ([event for event in events if not event.load], drift) if is_open else None


def poisson_means(model: Model) -> Floats | None:
    """The mean of each queue, for a model whose queues are independent and Poisson.

    They are if arrivals are single and Poisson, and the environment affects nothing.
    """
    found = _unmodulated(model)
    if found is None:
        return None
    arrivals, drift = found
    if any(sum(event.shift.values()) > 1 for event in arrivals):
        return None
    queues = len(model.queues)
    inflow = sum((event.rate * event.vector(queues) for event in arrivals), np.zeros(queues))
    return np.maximum(np.linalg.solve(-drift.T, inflow), 0)


def common_means(model: Model) -> Floats | None:
    """The covariance matrix of parallel queues with common inputs (Lebedev et al.).

    Entry (i, i) is the mean lambda_i / mu_i. Entry (i, j) is b_ij / (mu_i + mu_j), where b_ij is
    the rate of the inputs that feed both: the mean number of inputs with a customer still in each.
    """
    found = _unmodulated(model)
    if found is None or not any(len(event.shift) > 1 for event in found[0]):
        return None
    arrivals, drift = found
    service = -drift.diagonal()
    if (drift > 0).any() or any(max(event.shift.values()) > 1 for event in arrivals):
        return None
    batches = np.array([event.vector(len(service)) for event in arrivals])
    both = batches.T @ (batches * np.array([[event.rate] for event in arrivals]))
    return both / (np.add.outer(service, service) - np.diag(service))


def bivariate_poisson(means: Floats, i: int, j: int, shape: tuple[int, ...]) -> Floats:
    """The joint law of queues i and j, from the matrix of `common_means`, up to `shape`.

    It is that of (X + Z, Y + Z) for independent Poisson X, Y and Z, where Z has the mean (i, j).
    """
    shared = np.arange(min(shape))
    first, second = (
        poisson(np.arange(n)[:, None] - shared, means[k, k] - means[i, j])
        for k, n in zip((i, j), shape, strict=True)
    )
    return (first * poisson(shared, means[i, j])) @ second.T


@dataclass(frozen=True)
class RetryingNode:
    """A node with Poisson input alone, whose customers can only leave while one link is up."""

    queue: int
    arrival: float
    service: float
    failure: float
    repair: float

    def law(self, size: int) -> Floats:
        """The first `size` probabilities of its length (Mandjes et al., Section 6.2).

        The length is a Poisson variable plus an independent mixture of two negative binomials.
        """
        n = np.arange(size)
        odds = self.arrival / (self.arrival + self.repair)
        shape = self.failure / self.service
        backlog = np.zeros(size)
        for r, weight in ((shape, self.repair), (shape + 1, self.failure)):
            ways = gammaln(n + r) - gammaln(r) - gammaln(n + 1)
            backlog += weight * np.exp(ways + r * np.log1p(-odds) + n * np.log(odds))
        arrivals = np.trim_zeros(poisson(n, self.arrival / self.service), "b")
        return np.convolve(backlog / (self.failure + self.repair), arrivals)[:size]


def retrying_node(model: Model, j: int) -> RetryingNode | None:
    """Queue j as a `RetryingNode`, if its events and its link are of that form."""
    own = [
        e
        for e in model.events
        if j in e.shift or j in e.move or any(j in to for to in e.move.values())
    ]
    arrivals = [
        e for e in own if e.shift == {j: 1} and not (e.when or e.load or e.move or e.switch)
    ]
    services = [e for e in own if e.load and e.load.queue == j]
    gates = {frozenset(event.when.items()) for event in services}
    if affine.obstacle(model) or not arrivals or len(own) > len(arrivals) + len(services):
        return None
    if len(gates) != 1:
        return None
    gate = gates.pop()
    if len(gate) != 1:
        return None
    ((part, up),) = gate
    flips = [event for event in model.events if part in event.switch]
    if (
        len(model.environment.parts[part].states) != 2
        or len(up) != 1
        or any(set(e.when) - {part} for e in flips)
    ):
        return None
    (working,) = up
    failure, repair = (
        sum(e.rate for e in flips if e.switch[part] != state and state in e.when.get(part, {state}))
        for state in (working, 1 - working)
    )
    service = sum(event.rate * event.load.slope for event in services if event.load)
    node = RetryingNode(j, sum(event.rate for event in arrivals), service, failure, repair)
    return node if failure and repair and service else None
