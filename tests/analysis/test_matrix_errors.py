"""Every number of a matrix's long run lies within its own error."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparsenet as sn


def line(size, load):
    return sp.diags_array([np.full(size - 1, load), np.ones(size - 1)], offsets=[1, -1])


def geometric(size, load):
    return load ** np.arange(size) * (1 - load) / (1 - load**size)


def test_a_rare_state_has_its_digits_and_a_transient_one_is_exactly_0():
    found = sn.stationary([[0, 1, 0], [0, 0, 1e-40], [0, 3, 0]], chain="continuous")
    errors = found.errors["likeliest"]
    assert abs(found.likeliest["2"] - 1e-40 / 3) <= errors["2"] < 1e-53
    assert errors["0"] == 0
    assert found.errors["classes"] == ({"probability": 0.0},)
    assert "3.3333333e-41" in repr(found)


def test_a_state_past_the_range_of_a_double_is_shown_as_a_bound():
    with pytest.warns(sn.SparsenetWarning, match="past the range of a double"):
        found = sn.stationary(line(3, 1e-200), reward=[0, 0, 1])
    assert found.reward == 0 < found.errors["reward"] == found.reward_error
    assert found.errors["likeliest"]["2"] > 0
    assert "reward is < " in repr(found)
    with pytest.raises(sn.NoAnswerError, match="too small"):
        sn.stationary(line(3, 1e-200), reward=[0, 0, 1], rtol=1e-3)


def test_a_rare_class_has_its_digits_and_one_out_of_reach_is_exactly_0():
    rates = np.zeros((4, 4))
    rates[0, 1:3] = 1, 1e-30
    found = sn.stationary(rates, start=0, chain="continuous", reward=[0, 5, 5, 9])
    errors = [own["probability"] for own in found.errors["classes"]]
    assert abs(found.classes[1].probability - 1e-30) <= errors[1] < 1e-42
    assert found.classes[2].probability == errors[2] == 0
    assert (found.reward, found.reward_error) == (5, 0)


@pytest.mark.parametrize("prove", [None, False])
def test_a_reward_that_an_iteration_rounds_to_0_gets_its_digits(prove):
    rates = sp.kronsum(line(40, 1e-3), line(40, 1e-3))
    reward = np.arange(1600) == 1599
    found = sn.stationary(rates, reward=reward, method="multilevel", prove=prove, threads=1)
    exact = geometric(40, 1e-3)[-1] ** 2
    assert abs(found.reward - exact) <= found.reward_error <= 1e-6 * exact


def test_a_reward_whose_signs_cancel_gets_the_digits_of_its_mean():
    law = np.kron(*[geometric(40, 0.8)] * 2)
    reward = (np.arange(1600) == 0) - law[0] * (1 - 1e-3)
    rates = sp.kronsum(line(40, 0.8), line(40, 0.8))
    found = sn.stationary(rates, reward=reward, method="multilevel", tol=1e-6, prove=False)
    assert abs(found.reward - 1e-3 * law[0]) <= found.reward_error <= 1e-9 * law[0]
    with pytest.raises(sn.NoAnswerError, match="its terms cancel"):
        sn.stationary([[-1, 1], [1, -1]], reward=[1, -1], rtol=1e-6)


def test_a_rare_state_of_a_rare_class_gets_its_digits_by_iteration():
    """The start leads to a plane, or with the chance 1e-15 to a second one."""
    plane = sp.kronsum(line(150, 0.8), line(150, 0.8))
    size = plane.shape[0]
    rates = sp.block_diag([[[0.0]], plane, plane], format="lil")
    rates[0, 1] = 1
    rates[0, 1 + size] = 1e-15
    reward = np.arange(1 + 2 * size) == 2 * size
    found = sn.stationary(
        rates.tocsr(), start=0, reward=reward, method="multilevel", prove=False, threads=1
    )
    exact = 1e-15 * geometric(150, 0.8)[-1] ** 2
    assert abs(found.reward - exact) <= found.reward_error <= 1e-6 * exact


def test_the_error_of_a_saved_start_is_in_the_chances_of_the_classes(tmp_path):
    """The start is a rough law of a line, each of whose states then absorbs."""
    rates = sp.kronsum(line(30, 0.9), line(30, 0.9))
    rough = sn.stationary(rates, method="multilevel", tol=1e-4, prove=False, threads=1)
    rough.save(tmp_path / "rough.npz")
    exact = geometric(30, 0.9)[0] ** 2
    assert abs(rough.probability[0] - exact) > 1e-12
    for start in (rough, tmp_path / "rough.npz"):
        found = sn.stationary(sp.eye_array(900), start=start)
        assert abs(found.likeliest["0"] - exact) <= found.errors["likeliest"]["0"] <= 1e-4
        assert found.accuracy.bound is None


def test_the_error_of_a_saved_start_is_in_every_number_of_a_passage():
    target = [29, 899]
    rates = sp.kronsum(line(30, 0.9), line(30, 0.9))
    rough = sn.stationary(rates, method="multilevel", tol=1e-4, prove=False, threads=1)
    asked = {"times": 50, "percentiles": [1, 50], "reward": np.arange(900.0), "threads": 1}
    exact = sn.passage(rates, target, start=np.kron(*[geometric(30, 0.9)] * 2), **asked)
    found = sn.passage(rates, target, start=rough, **asked)
    assert abs(found.mean_time - exact.mean_time) > exact.errors["mean_time"]
    for name in ("mean_time", "conditional_mean_time", "variance", "reward"):
        truth = getattr(exact, name)
        assert abs(getattr(found, name) - truth) <= found.errors[name] < 1e-2 * truth
    for key, time in exact.percentiles.items():
        assert abs(found.percentiles[key] - time) <= found.errors["percentiles"][key] < 0.1 * time
    assert abs(found.cdf[0].probability - exact.cdf[0].probability) <= found.cdf[0].error
    for key, chance in exact.fates.items():
        assert abs(found.fates[key] - chance) <= found.errors["fates"][key]
    every = sn.passage(rates, target, start=rough, all_starts=True)
    assert abs(every.start["mean_time"] - exact.mean_time) <= every.errors["start"]["mean_time"]
    assert "reached" in repr(found)
    assert repr(every)
