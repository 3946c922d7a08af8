"""Small chains in 120-digit arithmetic, by textbook formulas."""

import mpmath as mp
import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

DIGITS = 120


def random_rates(seed, orders=20):
    """The rates of a small, often reducible chain, spread over so many orders of magnitude."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 11)
    rates = 10 ** rng.uniform(-orders / 2, orders / 2, (size, size))
    rates *= rng.random((size, size)) < rng.uniform(0.15, 0.6)
    np.fill_diagonal(rates, 0)
    rates[0, 1] = rates[0, 1] or 1.5
    return rates


def generator(rates):
    matrix = mp.matrix(rates.tolist())
    for i in range(matrix.rows):
        matrix[i, i] = -sum(matrix[i, :])
    return matrix


@mp.workdps(2 * DIGITS)
def long_run(rates, start):
    """The limit of s (s - Q)^-1 as s goes to 0."""
    s = mp.mpf(10) ** -DIGITS
    resolvent = s * mp.inverse(s * mp.eye(len(rates)) - generator(rates))
    return np.array(resolvent[start, :].tolist()[0], float)


@mp.workdps(DIGITS)
def passage(rates, start, target):
    """The probability of reaching `target`, and the mean time on the paths that reach it."""
    reaches = np.isfinite(shortest_path(1.0 * (rates > 0))[:, target])
    if not reaches[start]:
        return 0.0, np.nan
    kept = [i for i in np.flatnonzero(reaches).tolist() if i != target]
    matrix = generator(rates)
    times = mp.inverse(-mp.matrix([[matrix[i, j] for j in kept] for i in kept]))
    chance = times * mp.matrix([matrix[i, target] for i in kept])
    at = kept.index(start)
    return float(chance[at]), float((times * chance)[at] / chance[at])


@mp.workdps(DIGITS)
def eigenvalues(rates):
    """The nonzero eigenvalues of the generator, slowest first."""
    count, label = connected_components(rates > 0, connection="strong")
    closed = sum(not rates[label == k][:, label != k].any() for k in range(count))
    values = sorted(mp.eig(generator(rates), right=False), key=abs)[closed:]
    return np.array(sorted(map(complex, values), key=lambda z: (-z.real, -z.imag)))
