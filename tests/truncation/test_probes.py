"""What simulated paths find in birth-and-death chains, whose modes are the zeros of the drift."""

import numpy as np
import pytest
from support.truncations import birth_death

from sparsenet.sources.model import state_space
from sparsenet.truncation import probes

HOME = np.array([[0.0], [6.0]])


def search(birth, death):
    space = state_space(birth_death(birth, death))
    return probes.search(space, [space.start], HOME, np.array([True]))


def test_a_queue_with_one_mode_has_no_well():
    assert search(1, "2 + 1 / (n + 1)") == ([], None)


def test_a_far_mode_is_boxed():
    wells, escape = search(1, "0.5 if 3000 < n <= 9000 else 2")
    assert escape is None
    assert wells
    assert all(8900 < well.low[0] <= 9000 <= well.high[0] < 9100 for well in wells)


def test_a_trap_of_one_state_is_found_by_its_threshold():
    wells, _ = search(1, "2 * (n != 123457)")
    assert {well.low[0] for well in wells} == {123457}


def test_a_drift_outwards_far_from_the_bulk_is_an_escape():
    _, escape = search(1, "2 if n < 50000 else 0.5")
    assert escape.queue == 0
    assert escape.origin[0] > 40_000


def test_a_path_comes_to_rest_in_a_poisson_bulk():
    space = state_space(birth_death(10_000, "n"))
    state, spread = probes.follow_to_rest(space, space.start, 200_000)
    assert state.lengths[0] == pytest.approx(10_000, abs=500)
    assert 20 < spread[0] < 200


def test_a_path_that_starts_in_the_bulk_has_not_travelled():
    space = state_space(birth_death(1, 2))
    assert probes.follow_to_rest(space, space.start, 10_000) is None
