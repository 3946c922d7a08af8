"""The states of a region, against a plain list of the lattice points."""

from itertools import product

import numpy as np
import pytest
from support.truncations import birth_death, lengths_of, queues

import sparsenet as sn
from sparsenet.generators.model import State
from sparsenet.sources.model import state_space
from sparsenet.truncation.region import Region, box_states

FORMS = np.array([[1, 0], [0, 1], [1, 0.5], [1, -1]])


def points(states):
    return set(map(tuple, lengths_of(states).tolist()))


def test_a_polytope_has_exactly_its_lattice_points():
    space = state_space(queues(0.5, 0.5))
    region = Region(FORMS, np.array([1, 0, 0, -4]), np.array([9, 12, 10, 6]), State((2, 2)))
    inside = {
        (a, b) for a, b in product(range(1, 10), range(13)) if a + b / 2 <= 10 and -4 <= a - b <= 6
    }
    assert points(region.states(space)) == inside


def test_only_what_the_seed_leads_to_is_a_state():
    steps = [{"rate": 1, "change": {"n": 3}}, {"rate": 2, "change": {"n": -3}}]
    space = state_space(sn.events(variables={"n": {"start": 1}}, events=steps))
    assert points(Region.box(np.array([11]), space.start).states(space)) == {
        (1,),
        (4,),
        (7,),
        (10,),
    }


def test_faces_move_out_to_hold_a_box():
    region = Region(FORMS, np.zeros(4), np.full(4, 3.0), State((0, 0)))
    wider = region.holding(np.array([[1, 0], [2, 8]]))
    assert wider.low.tolist() == [0, 0, 0, -7]
    assert wider.high.tolist() == [3, 8, 6, 3]


def test_the_first_set_is_a_simplex_of_a_few_hundred_states():
    space = state_space(queues(0.5, 0.5))
    simplex = {(a, b) for a, b in product(range(27), repeat=2) if a + b <= 26}
    assert points(Region.around(space, space.start).states(space)) == simplex


def test_the_first_set_spans_two_standard_deviations_each_way():
    space = state_space(birth_death(1, 1))
    lengths = lengths_of(Region.around(space, State((10_000,)), np.array([500.0])).states(space))
    assert 8000 < lengths.min() <= 9000
    assert 11_000 <= lengths.max() < 12_000


def test_a_full_box_that_cannot_fit_is_refused_unexplored():
    space = state_space(queues(0.5, 0.5), max_states=10**7)
    with pytest.raises(sn.TooManyStatesError, match=r"up to 10,000,200,001 states"):
        box_states(space, np.array([10**5, 10**5]))


def test_a_vast_box_with_few_states_is_not_refused():
    space = state_space(birth_death("n < 20", 1), max_states=1000)
    assert box_states(space, np.array([10**7])).size == 21
