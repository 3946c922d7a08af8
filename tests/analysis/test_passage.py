"""Passages from every start, returns, and fates."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT, exact
from support.chains import birth_death, independent, ruin, shuffled
from support.commands import answer

import sparsenet as sn

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
FILES = ROOT / "tests/io/files"


def test_the_gamblers_ruin_on_the_command_line(tmp_path):
    words = ["passage", FILES / "ruin.csv", "--all-starts", "--target"]
    answer(*words, "rich", "--out", tmp_path / "x.csv")
    table = pd.read_csv(tmp_path / "x.csv", index_col="state")
    assert table.probability.to_dict() == pytest.approx(
        {"one": 4 / 19, "two": 10 / 19, "broke": 0, "rich": 1}
    )
    assert table.mean_time.to_dict() == {"one": np.inf, "two": np.inf, "broke": np.inf, "rich": 0}
    found = answer(*words, "rich,broke", "--start", "two", "--out", tmp_path / "x.npz")
    assert found["mean_time"] == pytest.approx(40 / 19)
    with np.load(tmp_path / "x.npz") as saved:
        assert saved["names"].tolist() == ["one", "broke", "two", "rich"]
        assert saved["mean_time"] == pytest.approx([35 / 19, 0, 40 / 19, 0])
        assert saved["fate.rich"] == pytest.approx([4 / 19, 0, 10 / 19, 1])


def test_a_return_on_the_command_line():
    found = answer("passage", FILES / "three.csv", "--start", 0, "--target", 0, "--return")
    assert found["mean_time"] == pytest.approx(1.75)


@pytest.mark.parametrize("seed", range(12))
def test_all_starts_against_mpmath(seed):
    rates = exact.random_rates(seed)
    found = sn.passage(rates, 0, all_starts=True, chain="continuous")
    right = np.array([exact.passage(rates, start, 0) for start in range(1, len(rates))])
    error = found.accuracy["solver"]
    np.testing.assert_allclose(found.probability[1:], right[:, 0], rtol=error)
    np.testing.assert_allclose(found.conditional_mean_time[1:], right[:, 1], rtol=error)


def test_a_long_fair_walk():
    size, k = 30_000, np.arange(30_001.0)
    found = sn.passage(ruin(size), [0, size], all_starts=True)
    np.testing.assert_allclose(found.mean_time, k * (size - k) / 2, rtol=1e-9)
    np.testing.assert_allclose(found.fates[str(size)], k / size, rtol=1e-9)
    one = sn.passage(ruin(size), [0, size], start=300)
    assert one.fates == pytest.approx({"0": 0.99, str(size): 0.01})


def test_chances_too_small_for_a_double_are_named():
    rates = birth_death(400, 1, 10)[0].tolil()
    rates[0, 1] = 0
    found, k = sn.passage(rates, 399, all_starts=True), np.arange(120, 400.0)
    np.testing.assert_allclose(found.probability[120:], 10 ** (k - 399), rtol=1e-11)
    assert "below 1e-290" in found.warnings[0]


@pytest.mark.parametrize("method", ["auto", "multilevel", "bicgstab"])
def test_returns_have_kacs_mean(method):
    rates, law = shuffled(independent(*(birth_death(n, 1, 1.1) for n in (30, 30, 25))), 0)
    right = 1 / (law[7] * rates.sum(axis=1)[7])
    assert sn.passage(rates, 7, returning=True, method=method).mean_time == pytest.approx(
        right, rel=1e-8
    )
    found = sn.passage(rates, 7, returning=True, all_starts=True, method=method)
    assert found.mean_time[7] == pytest.approx(right, rel=1e-8)


def test_an_iterate_that_lacks_its_digits_is_refused():
    rates = independent(*(birth_death(n, 1, 6) for n in (40, 40)))[0]
    with pytest.raises(sn.ConvergenceError, match="one start="):
        sn.passage(rates, 1599, all_starts=True, method="bicgstab")
    right = sn.passage(rates, 1599, start=0).mean_time
    assert sn.passage(rates, 1599, all_starts=True).mean_time[0] == pytest.approx(right)


def test_returns_in_steps_and_to_a_set():
    weather = [[0.9, 0.1], [0.4, 0.6]]
    found = sn.passage(weather, 0, start=0, returning=True)
    assert found.mean_time == pytest.approx(1 / 0.8)
    assert "12.5 steps" in found.warnings[0]
    cycle = sn.load(FILES / "three.csv")
    assert sn.passage(cycle, [0, 1], start=0, returning=True).mean_time == pytest.approx(1.75)
    assert sn.passage(cycle, [0, 1], start=1, returning=True).mean_time == pytest.approx(0.75)
    assert sn.passage(cycle, 0, start=1, returning=True).mean_time == pytest.approx(0.75)


def test_a_return_that_may_not_happen():
    found = sn.passage(sn.load(FILES / "ruin.csv"), "one", returning=True, reward="1")
    assert (found.probability, found.conditional_mean_time) == pytest.approx((0.24, 2))
    assert found.mean_time == found.reward == np.inf


def test_a_queues_busy_cycle():
    queue = sn.jackson(queues={"a": {"arrival": 1, "service": 3}})
    assert sn.passage(queue, "a == 0", returning=True).mean_time == pytest.approx(1.5, rel=1e-8)
    with pytest.raises(sn.InputError, match="max_queue="):
        sn.passage(queue, "a == 0", all_starts=True)
    table = sn.passage(queue, "a == 0", all_starts=True, max_queue=60).to_pandas()[:20]
    assert table.mean_time.to_numpy() == pytest.approx(table.a / 2)
