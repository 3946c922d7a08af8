"""pandas tables, Series and dictionaries go by their labels."""

import io

import numpy as np
import pandas as pd
import pytest

import sparsenet as sn
from sparsenet import randomization

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
STATES = ["sun", "rain"]
WEATHER = pd.DataFrame([[0.9, 0.1], [0.4, 0.6]], STATES, STATES)
CYCLE = pd.DataFrame([[-1, 1, 0], [0, -2, 2], [4, 0, -4]], [1, 2, 3], [1, 2, 3])
LONG = WEATHER.rename_axis(index="from", columns="to").stack().rename("probability")
SEEN = pd.DataFrame({"today": [*"aaaaabb"], "next": [*"aaaabab"]})


def law(table, **options):
    return sn.stationary(table, **options).to_pandas().set_index("state").probability.to_dict()


@pytest.mark.parametrize(
    "table",
    [
        WEATHER[STATES[::-1]],
        WEATHER.loc[STATES[::-1]],
        WEATHER[STATES[::-1]].rename(columns=str.title),
        WEATHER.add_prefix("To_").add_prefix("From_", axis=0),
        WEATHER.T.rename_axis(index="to", columns="from"),
        WEATHER.reset_index(),
        WEATHER.assign(Total=1.0),
        WEATHER.astype("Float64"),
        WEATHER.astype(pd.SparseDtype(float, 0)),
        WEATHER.map("{:.0%}".format),
        LONG,
        LONG.swaplevel(),
        LONG.to_frame(),
        LONG.reset_index(),
        LONG.reset_index().iloc[::-1, ::-1],
        LONG.reset_index().astype({"from": "category", "to": "category"}),
        LONG.reset_index().set_index("from"),
        LONG.reset_index().pivot(index="from", columns="to"),
        pd.DataFrame({"from": STATES, "to": STATES[::-1], "rate": [0.1, 0.4]}),
        pd.DataFrame({"from": STATES, "to": STATES[::-1], "rate": [1, 4]}).pivot_table(
            "rate", "from", "to"
        ),
    ],
    ids=range(20),
)
def test_a_table_in_any_shape(table):
    before = table.copy()
    assert law(table) == pytest.approx({"sun": 0.8, "rain": 0.2})
    assert table.equals(before)


def test_an_index_of_numbers_beside_columns_of_text():
    table = pd.read_csv(io.StringIO(",2,1\n1,0.1,0.9\n2,0.6,0.4\n"), index_col=0)
    assert law(table) == pytest.approx({"1": 0.8, "2": 0.2})
    assert law(pd.DataFrame([[0.1, 0.9], [0.6, 0.4]], columns=[1, 0])) == pytest.approx(
        {0: 0.8, 1: 0.2}
    )


def test_counts_with_margins():
    right = pytest.approx({"a": 5 / 7, "b": 2 / 7})
    assert law(pd.crosstab(SEEN.today, SEEN.next, margins=True), values="counts") == right
    assert law(pd.crosstab(SEEN.today, SEEN.next, normalize="index")) == right
    assert law(SEEN.value_counts()) == right
    assert law(SEEN, values="counts") == right


def test_a_state_with_no_row_absorbs():
    table = pd.DataFrame([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1]], ["A", "B"], ["A", "B", "Default"])
    assert sn.passage(table, "Default", start="A").mean_time == pytest.approx(70 / 3)


@pytest.mark.parametrize(
    "reward",
    [
        pd.Series({"rain": 10, "sun": 0}),
        pd.Series({"Rain": 10, "SUN": 0}),
        pd.Series([0, 10]),
        pd.DataFrame({"cost": [10, 0]}, STATES[::-1]),
        pd.DataFrame({"cost": [10, 0], "state": STATES[::-1]}),
        {"rain": 10},
        {1: 10},
    ],
    ids=range(7),
)
def test_a_reward_by_label(reward):
    assert sn.stationary(WEATHER, reward=reward).reward == pytest.approx(2)
    assert sn.poisson(WEATHER, reward).mean == pytest.approx(2)


@pytest.mark.parametrize(
    ("reward", "cause"),
    [
        ({"rian": 1}, "did you mean 'rain'"),
        (pd.Series({"rain": 1}), "correct 'sun'"),
        (pd.Series([1, 2], ["sun", "sun"]), "once"),
        (pd.Series({"rain": np.nan, "sun": 0}), "finite"),
    ],
)
def test_labels_that_do_not_fit(reward, cause):
    with pytest.raises(sn.InputError, match=cause):
        sn.stationary(WEATHER, reward=reward)


def test_a_start_by_label(tmp_path):
    earlier = sn.transient(WEATHER.loc[STATES[::-1]], 0, start="rain")
    earlier.save(tmp_path / "x.npz")
    series = pd.Series({"rain": 1.0, "sun": 0.0})
    for start in (series, series[:1], {"rain": 1}, earlier, tmp_path / "x.npz"):
        assert sn.transient(WEATHER, 1, start=start).probability[0] == pytest.approx([0.4, 0.6])


@pytest.mark.parametrize(
    "table", [CYCLE, CYCLE.rename(index=float, columns=float), CYCLE.loc[[3, 1, 2]]]
)
def test_whole_numbers_are_labels(table):
    for target, time in [(2, 1), (3, 1.5), (np.int64(3), 1.5), ("3", 1.5), ([2, 3], 1), ("2-3", 1)]:
        assert sn.passage(table, target, start=1).mean_time == pytest.approx(time)
    assert sn.passage(table, pd.Series({3: True}), start={1: 1}).mean_time == pytest.approx(1.5)
    assert sn.stationary(table, reward="state").reward == pytest.approx(11 / 7)
    with pytest.raises(sn.InputError, match="unknown state"):
        sn.passage(table, 2, start=0)


def test_positions_serve_where_no_label_is_a_number():
    assert sn.passage(WEATHER, 1, start=0).mean_time == pytest.approx(10)
    assert sn.stationary(
        WEATHER.to_numpy(), reward=pd.Series({1: 10, 0: 0})
    ).reward == pytest.approx(2)
    found = sn.stationary(WEATHER.to_numpy(), reward=pd.Series({"a": 0, "b": 10}))
    assert "by position" in found.warnings[0]


def test_states_that_are_pairs():
    index = pd.MultiIndex.from_tuples([(0, "a"), (1, "b")])
    table = pd.DataFrame(WEATHER.to_numpy(), index, index).iloc[:, ::-1]
    assert sn.passage(table, (1, "b"), start=(0, "a")).mean_time == pytest.approx(10)


def test_results_carry_the_labels():
    for found in (
        sn.stationary(WEATHER),
        sn.transient(WEATHER, 1, start="sun"),
        sn.passage(WEATHER, "rain", all_starts=True),
        sn.poisson(WEATHER, [0, 1]),
    ):
        assert list(found.names) == STATES
    assert list(sn.transient(WEATHER, 1, start="sun").to_pandas().state) == STATES


def test_other_functions_of_matrices():
    turned, alpha = WEATHER[STATES[::-1]], pd.Series({"rain": 1, "sun": 0.25})
    assert randomization.stationary_law(turned, [1, 1]) == pytest.approx([0.8, 0.2])
    assert randomization.stationary_law(turned, alpha) == pytest.approx([0.5, 0.5])
    assert randomization.peskun_dominates(WEATHER, WEATHER.loc[STATES[::-1]])
    assert randomization.peskun_dominates(WEATHER.loc[STATES[::-1]], WEATHER)
    assert sn.spectral_abscissa(CYCLE[[3, 1, 2]]).upper == pytest.approx(0, abs=1e-8)
    assert sn.deviation_matrix(turned) == pytest.approx(sn.deviation_matrix(WEATHER.to_numpy()))
    sigma = pd.DataFrame(np.diag([2.0, 0]), STATES, STATES)
    routing = pd.DataFrame([[0, 0], [1, 0]], STATES[::-1], STATES[::-1])
    found = sn.network_limit({"sun": 2}, sigma, pd.Series({"rain": 4, "sun": 1}), routing)
    plain = sn.network_limit([2, 0], np.diag([2.0, 0]), [1, 4], [[0, 1], [0, 0]])
    assert found.to_dict() | {"provenance": None} == plain.to_dict() | {"provenance": None}
