"""Models that look settled at first, and do something else at lengths that no set can span."""

import numpy as np
import pytest
from support.truncations import birth_death

import sparsenet as sn
from sparsenet.sources.model import state_space
from sparsenet.truncation.landmarks import Landmarks


def solve(model):
    return sn.stationary(model, tol=1e-5, max_states=200_000, threads=1)


def events(*rules, **variables):
    steps = [{"rate": rate, "change": change} for rate, change in rules]
    return sn.events(variables=variables, events=steps)


@pytest.mark.parametrize(
    ("death", "lengths"),
    [
        ("2 if n * n < 1e20 else 1", [1e10]),
        ("1 - exp(-(n - 123456789) ** 2)", [123456789]),
        ("2 * (n * (n - 20002) + 100020001 > 0)", [10001]),
        ("n + 1e-40 * n ** 2", [1e40]),
    ],
)
def test_the_landmarks_of_a_rate(death, lengths):
    space = state_space(birth_death(1, death))
    (found,) = Landmarks.of(space, np.array([0]), np.array([True])).lengths
    for length in lengths:
        assert np.abs(found - length).min() <= 1e-15 * length


@pytest.mark.parametrize(
    ("birth", "death"),
    [
        (1, "0.997 + 1 / sqrt(1 + n / 1e5)"),  # the drift turns at 1e10
        (1, "2 if n < 1e20 else 0.5"),
        (1, "2 if n < 1e4 else 1"),  # null recurrent
        (1, "2 if n < 1e40 else 1"),
        (1, "1 - 1e-9 + 20 / (n + 1)"),
        ("1 + 1e-25 * n * n", "n"),
        ("1 + log(1 + n) / 100", 2),  # it turns at 3e43
    ],
)
def test_a_queue_that_is_unstable_only_very_far_out(birth, death):
    with pytest.raises(sn.UnstableError):
        solve(birth_death(birth, death))


def test_an_overload_far_out_that_shows_only_on_average_over_another_queue():
    """The long queue is served only while the short one is empty, which is half of the time."""
    slow = "(4 if a < 1e15 else 1.5) * (b == 0)"
    model = events(
        (1, {"a": 1}), (slow, {"a": -1}), (1, {"b": 1}), ("1.44 * b", {"b": -1}), a={}, b={}
    )
    with pytest.raises(sn.UnstableError):
        solve(model)


@pytest.mark.parametrize(
    "death",
    [
        "0.5 if 1e12 < n < 1e13 else 2",
        "0.5 if 1e3 < n < 1e30 else 2",
        "2 * (n != 5e9)",
        "2 * (n != 7e13)",
        "2 * (n * n != 1e40)",
        "2 * ((n - 3e7) ** 2 > 4)",
        "2 - 2 * exp(-(n - 3e7) ** 2)",
    ],
)
def test_a_mode_that_no_set_can_span_is_refused(death):
    with pytest.raises(sn.TooManyStatesError):
        solve(birth_death(1, death))


def test_a_switch_that_only_a_very_long_queue_throws_is_refused():
    rules = (("1 + b", {"a": 1}), ("a", {"a": -1}), ("a > 1e13", {"b": 1}))
    with pytest.raises(sn.TooManyStatesError):
        solve(events(*rules, a={}, b={"max": 1}))


def test_a_narrow_well_with_no_linear_threshold_is_found():
    found = solve(birth_death(1, "2 * ((n - 50000) ** 2 > 0.5)"))
    assert found.mean("n") == pytest.approx(50_001, abs=1e-3)


@pytest.mark.parametrize(
    "death",
    [
        "2 if n < 1e12 else 1.1 + sqrt(n) / (1 + sqrt(n))",
        "2 * exp(max(n - 1e6, 0) / 10 - max(n - 1e6 - 1, 0) / 10)",  # its terms cancel past 1e16
        "2 if n < 1e6 else 1 + 1 / sqrt(n)",
        "2 if n < 1e12 else (0.5 + 9 * (n % 2)) * log(n) / log(n + 1)",
    ],
)
def test_a_queue_that_changes_far_out_and_stays_stable_is_answered(death):
    assert solve(birth_death(1, death)).mean("n") == pytest.approx(1, rel=1e-3)
