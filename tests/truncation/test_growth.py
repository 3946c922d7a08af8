"""The next set of states for a shortfall, and the refusals when there is none."""

from dataclasses import replace

import numpy as np
import pytest
from support.truncations import box, lengths_of, queues

from sparsenet.sources.model import state_space
from sparsenet.truncation import constants
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.growth import Growth, OutOfReachError, Shortfall, power_law_size
from sparsenet.truncation.region import Region

SPACE = state_space(queues(0.5))


def shortfall(cap, wanted):
    """Of the lengths up to `cap`, whose costs fall by e in 10 and meet the aim at `wanted`."""
    states = box(SPACE, cap)
    inside = np.exp(-lengths_of(states)[:, 0] / 10)
    budget = np.exp(-wanted / 10) / constants.FACE_AIM
    costs = Costs(states, inside, np.array([[cap + 1]]), inside[-1:], budget)
    return Shortfall(costs, 10.0, SPACE.start)


def longest(growth, refinement):
    return growth.next_states(refinement).extent[0]


def test_states_and_regions_are_taken_as_given():
    states = box(SPACE, 7)
    assert Growth(SPACE).next_states(states) is states
    assert longest(Growth(SPACE), Region.box(np.array([9]), SPACE.start)) == 9


def test_each_miss_halves_the_budget():
    growth = Growth(SPACE)
    faces = [longest(growth, shortfall(100, 200)) for _ in range(3)]
    assert faces == pytest.approx(200 + 10 * np.log([1, 2, 4]), abs=1.01)


def test_the_box_that_must_be_kept_is_held():
    short = replace(shortfall(100, 200), kept=np.array([[0.0], [555.0]]))
    assert longest(Growth(SPACE), short) == 555


def test_a_step_that_does_not_fit_is_shortened():
    assert longest(Growth(SPACE.limited_to(180)), shortfall(100, 200)) == pytest.approx(160, abs=1)


@pytest.mark.parametrize(("limit", "most"), [(110, np.inf), (10**6, 110)])
def test_no_step_that_is_worth_a_round_fits(limit, most):
    with pytest.raises(OutOfReachError):
        Growth(SPACE.limited_to(limit)).next_states(replace(shortfall(100, 200), most=most))


def test_a_power_law_is_extrapolated_to_the_size_that_would_do():
    trend = [(size, 1e14 / size**1.5) for size in (8896, 43832, 163468, 853224)]
    assert power_law_size(trend, is_expected=False) == pytest.approx(1e14 ** (1 / 1.5))
    assert power_law_size(trend[1:], is_expected=False) == 0


def test_the_slow_start_of_a_geometric_tail_is_no_power_law():
    """The rounds of a stable network of three queues, which four million states settle."""
    trend = [(8896, 1.006e8), (43832, 8.690e6), (163468, 7.896e5), (853224, 1.278e4)]
    assert power_law_size(trend, is_expected=False) == 0
    assert power_law_size(trend, is_expected=True) > 853224
