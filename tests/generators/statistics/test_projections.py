"""Sums through the law of each queue with the environment, against sums over all the states."""

import numpy as np
import pytest

from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.states.lattice import Lattice, StateSet
from sparsenet.generators.statistics.observables import Reported, Sums, statistics
from sparsenet.generators.statistics.projections import projections_of


def scattered(caps, environments, seed):
    """Two thirds of a box, with no mass on the longest first queues."""
    rng = np.random.default_rng(seed)
    lattice = Lattice(caps, environments)
    states = StateSet(SERIAL, lattice, np.flatnonzero(rng.random(lattice.volume) < 2 / 3))
    lengths, environment = lattice.decode(states.keys)
    weight = rng.random(states.size) * (lengths[:, 0] < caps[0] - 1)
    return states, lengths, environment, weight / weight.sum()


@pytest.mark.parametrize("environments", [1, 3])
@pytest.mark.parametrize("caps", [(40,), (9, 0), (5, 7, 3), (3, 0, 2, 6)])
def test_projections_and_the_extent(caps, environments):
    states, lengths, environment, weight = scattered(caps, environments, 0)
    np.testing.assert_array_equal(states.extent, lengths.max(axis=0))
    for law, n in zip(projections_of(states, weight), lengths.T, strict=True):
        mass, count = np.zeros((2, n.max() + 1, environments))
        np.add.at(mass, (n, environment), weight)
        np.add.at(count, (n, environment), 1)
        np.testing.assert_allclose(law.mass, mass, rtol=1e-13)
        np.testing.assert_array_equal(law.is_state, count > 0)


def test_tables_as_large_as_the_set_are_not_made():
    states, *_, weight = scattered((100_000,), 1, 0)
    assert projections_of(states, weight) is None


@pytest.mark.parametrize("name", ["mesh", "triangle", "reflection-tandem", "repair-shop"])
def test_statistics_are_the_same_by_either_route(example, name):
    model = example(name)
    count = len(model.queues)
    size = model.environment.size
    caps = (round((2e4 / size) ** (1 / count)),) * count
    states, lengths, environment, weight = scattered(caps, size, 1)
    reported = Reported(model)
    whole = Sums.of(statistics(model), lengths, environment, weight)
    assert (reported.queue >= 0).any()
    found = reported.sums(states, weight, projections_of(states, weight))
    np.testing.assert_allclose(found, whole, rtol=1e-12)
    np.testing.assert_array_equal(reported.ends(lengths, environment), [-whole.low, whole.high])


@pytest.mark.parametrize("keys", [np.arange(5, 25), np.arange(0, 40, 2)])
def test_keys_that_were_set_aside_come_back_after_an_error(keys, monkeypatch):
    monkeypatch.setattr(memory, "LARGE", 10)
    states = StateSet(SERIAL, Lattice((40,), 1), keys.copy())
    with pytest.raises(KeyError), states.set_aside():
        raise KeyError(hasattr(states, "keys"))
    np.testing.assert_array_equal(states.keys, keys)
