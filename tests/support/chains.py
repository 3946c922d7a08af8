"""Chains whose stationary distribution is known, as rates off the diagonal."""

import numpy as np
import scipy.sparse as sp


def birth_death(size, up, down):
    """The rates and the stationary law of a birth-death chain; `up` and `down` may vary."""
    up = np.broadcast_to(up, size - 1) * 1.0
    down = np.broadcast_to(down, size - 1) * 1.0
    weights = np.append(0, np.cumsum(np.log(up.astype(np.longdouble) / down)))
    law = np.exp(weights - weights.max())
    rates = sp.diags_array([up, down], offsets=[1, -1], format="csr")
    return rates, (law / law.sum()).astype(float)


def ruin(size):
    """The rates of a fair walk from 0 to `size`, which stops at both ends."""
    steps = np.arange(size)
    return sp.diags_array([1.0 * (steps > 0), 1.0 * (steps < size - 1)], offsets=[1, -1])


def independent(*parts):
    """The rates and the law of independent chains, each given as (rates, law)."""
    rates, law = parts[0]
    for other, other_law in parts[1:]:
        rates = sp.kronsum(other, rates, format="csr")
        law = np.kron(law, other_law)
    return sp.csr_array(rates), law


def shuffled(chain, seed):
    """The same (rates, law), with the states in a random order."""
    rates, law = chain
    order = np.random.default_rng(seed).permutation(len(law))
    return rates[order][:, order], law[order]


def two_wells(size, slope):
    """A birth-death chain that drifts to both ends, to the lower a little more."""
    lower = np.arange(size - 1) < size // 2
    return birth_death(size, np.where(lower, 1, slope), np.where(lower, slope, 1))


def circulation(size, seed):
    """Random cycles laid over a chosen distribution: far from reversible."""
    rng = np.random.default_rng(seed)
    law = rng.lognormal(0, 2, size)
    flux = sp.csr_array((size, size))
    for length in (size, size // 2, size // 3):
        cycle = rng.permutation(size)[:length]
        flux += sp.csr_array(
            (np.full(length, rng.random()), (cycle, np.roll(cycle, 1))), flux.shape
        )
    return sp.csr_array(sp.diags_array(1 / law) @ flux), law / law.sum()


def total_variation(first, second):
    return np.abs(first - second).sum() / 2


def ring(size):
    """The rates and the law of a walk that goes one way round a ring, at rate 1."""
    rates = sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size)
    return sp.csr_array(rates), np.full(size, 1 / size)


def double_well(side, barrier):
    """The rates of Metropolis moves on a grid, in a tilted quartic potential; and Gibbs's law."""
    x, y = np.meshgrid(*[np.linspace(-1.5, 1.5, side)] * 2, indexing="ij")
    energy = (barrier * ((x**2 - 1) ** 2 + y**2) + 0.5 * x).ravel()
    rates = independent(*[birth_death(side, 1, 1)] * 2)[0].tocoo()
    rates.data = np.exp(np.minimum(energy[rates.row] - energy[rates.col], 0))
    law = np.exp(energy.min() - energy)
    return sp.csr_array(rates), law / law.sum()
