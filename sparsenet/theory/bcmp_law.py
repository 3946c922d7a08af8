"""The product form of Baskett, Chandy, Muntz and Palacios (1975), for open and closed classes.

With n_qc customers of class c at queue q, and n_q in all,

    pi(n) = prod_q [n_q! / prod_{k <= n_q} min(k, m_q)] prod_c (v_qc s_qc)^n_qc / n_qc! / G,

where v has the visits, s the mean services and m the servers. It is computed from the model's
file, not from its events or its matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.kinds.network import Network
from sparsenet.theory.network_loads import mean_of, visits


@dataclass(frozen=True, eq=False)
class ProductLaw:
    """The BCMP law. `demands` has v s by queue and class, and `constant` is log G."""

    demands: Floats
    servers: list[int | None]
    constant: float

    @classmethod
    def of(cls, spec: Network) -> "ProductLaw":
        """The law of a stable network to which the theorem applies."""
        sites = spec.sites()
        classes = spec.customer_classes
        demands = np.array([visits(spec, c) for c in range(len(classes))]).T
        for site, row in zip(sites, demands, strict=True):
            row *= [mean_of(site.services[c]) if c in site.services else 0 for c in range(len(row))]
        servers = [site.servers for site in sites]
        populations = {c: k.population for c, k in enumerate(classes) if k.population is not None}
        return cls(demands, servers, _constant(demands, servers, populations))

    def at(self, counts: Ints) -> Floats:
        """The probability of each state, given its `counts` (states x queues x classes)."""
        logs = (xlogy(counts, self.demands) - gammaln(counts + 1)).sum(axis=(1, 2))
        for m, total in zip(self.servers, counts.sum(axis=2).T, strict=True):
            logs += _crowding(total, m)
        return np.exp(logs - self.constant)


def _crowding(n: Ints, servers: int | None) -> Floats:
    """The logarithm of n! over the product of the busy servers at each length up to n."""
    if servers is None:
        return np.zeros(np.shape(n))
    busy = np.minimum(n, servers)
    return gammaln(n + 1) - gammaln(busy + 1) - (n - busy) * np.log(servers)


def _constant(demands: Floats, servers: list[int | None], populations: dict[int, int]) -> float:
    """log G, by Buzen's convolution over the closed populations, in logarithms.

    The open classes are first summed out of each queue's factor.
    """
    shape = [n + 1 for n in populations.values()] or [1]
    grid = np.indices(shape)
    closed = np.isin(np.arange(demands.shape[1]), list(populations))
    factors = []
    for row, m in zip(demands, servers, strict=True):
        own = sum(xlogy(k, d) - gammaln(k + 1) for k, d in zip(grid, row[closed], strict=False))
        opened = _with_open(sum(populations.values()), float(row[~closed].sum()), m)
        factors.append(own + opened[grid.sum(axis=0)])
    total = factors[0]
    for factor in factors[1:-1]:
        total = _convolved(total, factor)
    return float(logsumexp(total + np.flip(factors[-1])) if factors[1:] else total.flat[-1])


def _with_open(most: int, demand: float, servers: int | None) -> Floats:
    """A queue's factor with its open customers summed out, for k = 0 to `most` closed ones.

    It is the logarithm of the sum over j of demand^j / j! times exp(_crowding(k + j)). Terms are
    added until the last is below exp(-60) of the sum.
    """
    k = np.arange(most + 1)
    count = 64 + 2 * int(demand)
    if servers is None or not demand:
        return demand + _crowding(k, servers)
    while True:
        j = np.arange(count)
        own = xlogy(j, demand) - gammaln(j + 1)
        rows = (own + _crowding(n + j, servers) for n in k)
        sums, lasts = np.array([(logsumexp(terms), terms[-1]) for terms in rows]).T
        if (lasts < sums - 60).all():
            return sums
        count *= 2


def _convolved(a: Floats, b: Floats) -> Floats:
    """The convolution of two arrays of logarithms, cut to the shape of `a`."""
    total = np.full(a.shape, -np.inf)
    for at in map(tuple, np.argwhere(b > -np.inf)):
        later = tuple(slice(i, None) for i in at)
        earlier = tuple(slice(n - i) for n, i in zip(a.shape, at, strict=True))
        total[later] = np.logaddexp(total[later], a[earlier] + b[at])
    return total
