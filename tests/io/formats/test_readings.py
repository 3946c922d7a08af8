"""No reading of a table is guessed: one with two is refused, and either advice is then right."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import ROOT, tables
from support.commands import answer, refusal

import sparsenet as sn

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
FILES = ROOT / "tests/io/files"
COUNTS = {"values": "counts"}
WEATHER = {"sun": 0.8, "rain": 0.2}
SEEN = {"0": 5 / 9, "1": 1 / 3, "2": 1 / 9}
MOVES = pd.read_csv(FILES / "moves-with-id.csv")


@pytest.fixture
def table(tmp_path):
    return lambda text: tables.written(tmp_path, text)


def law(path, **options):
    return sn.stationary(sn.load_chain(path, **options)).likeliest


def test_each_row_is_one_move_that_was_seen():
    for options in (["--values", "counts"], ["--column", "none"]):
        found = answer("solve", FILES / "moves-with-id.csv", *options)
        assert found["likeliest"] == pytest.approx(SEEN)


@pytest.mark.parametrize("name", ["ID", "Year", "patient_id", "Unnamed: 0", "cost"])
def test_a_column_that_is_understood_is_not_taken_for_counts(name):
    assert law(MOVES.rename(columns={"ID": name}), **COUNTS) == pytest.approx(SEEN)


@pytest.mark.parametrize(
    "name", ["time", "Years", "patient", "Order number", "size", "x", "rate", "CD4 count"]
)
def test_any_other_column_is_named(name):
    moves = MOVES.rename(columns={"ID": name})
    with pytest.raises(sn.InputError, match=f"column='{name}'.*column='none'"):
        law(moves, **COUNTS)
    assert law(moves, column="none") == pytest.approx(SEEN)


def test_a_column_n_that_numbers_the_moves():
    with pytest.raises(sn.InputError, match="column='none'"):
        law(MOVES.rename(columns={"ID": "n"}).assign(n=range(1, 10)))


def test_values_that_are_given_after_loading_choose_no_column():
    chain = sn.load_chain(MOVES.rename(columns={"ID": "patient"}))
    with pytest.raises(sn.InputError, match="column='none'"):
        sn.stationary(chain, values="counts")
    assert sn.stationary(sn.load_chain(MOVES), values="counts").likeliest == pytest.approx(SEEN)


def test_volumes_beside_delays():
    words = ["passage", FILES / "volumes.csv", "--start", "Order placed", "--target"]
    words += ["Price change", "--values", "counts"]
    assert re.search("--column volume .*--column avg_delay_hours", refusal(*words))
    assert answer(*words, "--column", "volume")["probability"] == pytest.approx(0.2)


def test_advice_can_be_pasted_into_a_shell(table):
    path = table("from,to,cars seen,age / a,b,1,2 / b,a,3,4")
    assert "--column 'cars seen'" in refusal("solve", path)
    found = answer("solve", table("k,u,v / 1,1,2 / 1,2,1"), "--ends", "u,v", "--column", "none")
    assert found["likeliest"] == pytest.approx({"1": 0.5, "2": 0.5})


@pytest.mark.parametrize(
    ("text", "options", "readings"),
    [
        (
            "1,2,5 / 2,3,7 / 3,1,2",
            {"values": "rates"},
            {
                "layout='list'": {"1": 14 / 59, "2": 10 / 59, "3": 35 / 59},
                "layout='square'": {"0": 29 / 101, "1": 13 / 101, "2": 59 / 101},
            },
        ),
        (
            "0,1,2 / 1,2,1 / 2,1,1 / 1,1,2",
            COUNTS,
            {
                "layout='list'": {"0": 0, "1": 3 / 4, "2": 1 / 4},
                "layout='square'": dict.fromkeys("012", 1 / 3),
            },
        ),
        (
            "from,to,count,rate / a,a,3,2 / a,b,1,1 / b,a,1,3",
            {},
            {"column='count'": {"a": 0.8, "b": 0.2}, "column='rate'": {"a": 0.75, "b": 0.25}},
        ),
        (
            "k,u,v,rate / 1,2,1,1 / 2,1,2,3 / 1,2,2,1",
            {},
            {"ends='k,u'": {"1": 0.6, "2": 0.4}, "ends='u,v'": {"1": 0.25, "2": 0.75}},
        ),
        (
            ",a,b,All / a,3,1,4 / b,2,2,4",
            COUNTS,
            {
                "names='exact'": {"a": 0, "b": 0, "All": 1},
                "names='loose'": {"a": 2 / 3, "b": 1 / 3},
            },
        ),
        (
            ",None,Some,All / None,0,1,1 / Some,1,0,1 / All,2,2,0",
            {},
            {
                "names='exact'": {"None": 0.4, "Some": 0.4, "All": 0.2},
                "names='loose'": {"None": 0.5, "Some": 0.5},
            },
        ),
        (
            ",up,down,cost / up,0,1,5 / down,4,0,7",
            {},
            {
                "names='exact'": {"up": 0, "down": 0, "cost": 1},
                "names='loose'": {"up": 0.8, "down": 0.2},
            },
        ),
        (
            "page,referrer,rate / a,b,1 / b,a,4",
            {},
            {
                "ends='page,referrer'": {"a": 0.8, "b": 0.2},
                "ends='referrer,page'": {"a": 0.2, "b": 0.8},
            },
        ),
        (
            "from,to,estimate,rate_se / a,b,1,0.3 / b,a,4,0.1",
            {"values": "rates"},
            {"column='estimate'": {"a": 0.8, "b": 0.2}, "column='rate_se'": {"a": 0.25, "b": 0.75}},
        ),
        (
            ";a;b / a;9,000;1 / b;2;3",
            COUNTS,
            {
                "decimal='comma'": {"a": 0.8, "b": 0.2},
                "decimal='point'": {"a": 18002 / 18007, "b": 5 / 18007},
            },
        ),
        (
            ",a,b,Active / a,9,1,10 / b,2,3,5",
            COUNTS,
            {"names='exact'": {"a": 0, "b": 0, "Active": 1}, "names='loose'": {"a": 0.8, "b": 0.2}},
        ),
        (
            ",a,b,year / a,9,1,2020 / b,2,3,2020",
            COUNTS,
            {"names='exact'": {"a": 0, "b": 0, "year": 1}, "names='loose'": {"a": 0.8, "b": 0.2}},
        ),
        (
            "from,to,rate / a,b,1 / a,total loss,1 / b,a,1 / b,total loss,1 / total loss,a,2",
            {},
            {
                "names='exact'": {"a": 4 / 9, "b": 2 / 9, "total loss": 1 / 3},
                "names='loose'": {"a": 0.5, "b": 0.5},
            },
        ),
        (
            ",a,b,dead / a,0,1,0.3 / b,1,0,0.2",
            {},
            {"names='exact'": {"a": 0, "b": 0, "dead": 1}, "names='loose'": {"a": 0.5, "b": 0.5}},
        ),
    ],
)
def test_two_readings(table, text, options, readings):
    with pytest.raises(sn.InputError) as refused:
        law(table(text), **options)
    for advice, right in readings.items():
        assert advice in str(refused.value)
        keyword, value = advice.replace("'", "").split("=")
        assert law(table(text), **options, **{keyword: value}) == pytest.approx(right)


@pytest.mark.parametrize(
    ("text", "options", "right"),
    [
        ("> P /    [,1] [,2] / sun  0.9  0.1 / rain 0.4  0.6", {}, WEATHER),
        ("     sun rain / [1,] 0.9  0.1 / [2,] 0.4  0.6", {}, WEATHER),
        ("      to / from   sun rain /   sun    9    1 /   rain   4    6", COUNTS, WEATHER),
        ("next  rain  sun / today / rain     6    4 / sun      1    9", COUNTS, WEATHER),
        ("  from   to rate / 1  sun rain  0.1 / 2 rain  sun  0.4", {}, WEATHER),
        ("P = /  /  0.9000  0.1000 /  0.4000  0.6000", {}, {"0": 0.8, "1": 0.2}),
        (
            "3x3 Matrix{Int64}: / 0 1 0 / 0 0 2 / 2 0 0",
            {},
            {"0": 0.5, "1": 0.25, "2": 0.25},
        ),
        ("// by hand / ,sun,rain / sun,.9,.1 / rain,.4,.6", {}, WEATHER),
        ("# A chain / # to from rate / rain sun 1 / sun rain 4", {}, WEATHER),
        (
            "        State 1 State 2 / State 1    -0.1     0.1 / State 2     0.4    -0.4",
            {},
            {"State 1": 0.8, "State 2": 0.2},
        ),
        ("state,lag_state,rate / rain,sun,1 / sun,rain,4", {}, WEATHER),
        ("current,previous,rate / rain,sun,1 / sun,rain,4", {}, WEATHER),
        ("Var1,Var2,rate / sun,rain,1 / rain,sun,4", {}, WEATHER),
        ("source,page,next page,rate / ad,sun,rain,1 / mail,rain,sun,4", {}, WEATHER),
        ("state\\next state,sun,rain / sun,.9,.1 / rain,.4,.6", {}, WEATHER),
        ("current\\previous,sun,rain / sun,.9,.4 / rain,.1,.6", {}, WEATHER),
        (",sun,rain,Total (ha) / sun,9,1,10 / rain,2,3,5 / Total (ha),11,4,15", COUNTS, WEATHER),
        (",sun,rain,Total 2000 / sun,9,1,10 / rain,2,3,5 / Total 2010,11,4,15", COUNTS, WEATHER),
        (",from,1,2 / 0,1,9,1 / 1,2,2,3", COUNTS, {"1": 0.8, "2": 0.2}),
        ("from,1,2 / 1,.9,.1 / 2,.4,.6 / All,.8,.2", {}, {"1": 0.8, "2": 0.2}),
        ("R,Issuers,a,D / a,120,90,10", {"values": "percent"}, {"a": 0, "D": 1}),
        ("7,a,a / 8,a,b / 9,b,a", {"column": "none"}, {"a": 2 / 3, "b": 1 / 3}),
        (",V1,V2 / None,0,1 / All,4,0", {}, {"None": 0.8, "All": 0.2}),
        ("<5,>5 / .9,.1 / .4,.6", {}, {"<5": 0.8, ">5": 0.2}),
        ("return.xlsx", {}, {"up": 0.75, "down": 0.25}),
        ("from,to,n,p / sun,sun,3,.75 / sun,rain,1,.25 / rain,sun,7,1", {}, WEATHER),
        ("from,to,rate,rate low / sun,rain,1,.5 / rain,sun,4,3", {}, WEATHER),
        ("from,to,flux / sun,rain,1 / rain,sun,4", {"values": "rates"}, WEATHER),
        ("ID,from,to,rate / 1,1,2,1 / 2,2,1,4 / Total,3,3,5", {}, {"1": 0.8, "2": 0.2}),
        ("sun,rain,Remarks / 0,1,seen / 4,0,seen", {}, WEATHER),
        ("Grade,1,2 / 1,0,1 / 2,4,0 / Total,4,1", {}, {"1": 0.8, "2": 0.2}),
        (",a,D,cost / a,.9,.1,3", {}, {"a": 0, "D": 1}),
        ("from,to / NA,EU / EU,NA / NA,NA", COUNTS, {"NA": 2 / 3, "EU": 1 / 3}),
    ],
)
def test_one_reading(table, text, options, right):
    assert law(table(text), **options) == pytest.approx(right, abs=1e-8)


def test_many_comments_that_end_in_spaces(table):
    text = "// a remark \n" * 40 + ",sun,rain / sun,.9,.1 / rain,.4,.6"
    assert law(table(text)) == pytest.approx(WEATHER)


def test_a_matrix_as_r_prints_it():
    assert law(FILES / "r-console.txt")["1"] == pytest.approx(0.99517318, abs=1e-8)


SQUARE = ",A,B / A,.9,.1 / B,.4,.6"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("deviations.csv", "line 3, 5, 7, 9: the row has no label.*deviations"),
        ("State,A,B / A,.9,.1 / SE,.01,.01 / B,.4,.6 / SE,.02,.02", "line 3, 5: .*'SE'"),
        ("intervals.csv", r"line 2: '-0.0386 \(-0.05,-0.03\)' is not a number"),
        (f"{SQUARE} /  / {SQUARE}", "line 5: this is one of two tables"),
        (f"Summer / {SQUARE} / Winter / ,X,Y / X,.5,.5 / Y,.2,.8", "line 6: .*two tables"),
        (f"{SQUARE} /  / ,X,Y,Z / X,.5,.5,0 / Y,.2,.8,0 / Z,0,0,1", "two tables"),
        ("A,1,2 / B,3,4 / ,X,Y,Z / X,0,1,1 / Y,1,0,1 / Z,1,1,0", "line 1: .*two tables"),
        (",A,B,,,X,Y / A,0,1,,X,0,5 / B,4,0,,Y,2,0", "two tables"),
        ("from,to,rate,,from,to,rate / a,b,1,,a,b,2 / b,a,4,,b,a,5", "two tables"),
        (".9,.1 / .4,.6 /  / .5,.5 / .2,.8", "line 4: .*two tables"),
        ("from,to / a,b / b,a / from,to / a,a", "line 4: the header comes again"),
        ("State,A,B / ,.9,.1 / ,.4,.6", "column 1, which should label the rows, is blank"),
        (",0,1,2 / ,5,2,1 / ,1,7,3 / ,2,1,6", "should label the rows"),
        (",A,B,D / ,.9,.05,.05 / ,.4,.5,.1", "no row has a label"),
        ("from,to / a,b / b,a / b,NA", "line 4: 'NA' marks a missing state"),
        ("from,to,rate / 1,2,0,5 / 2,3,0,25 / 3,1,1,5", "line 2: '5' is a cell too many"),
        ("#DIV/0!,0.2,0.1 / 0.4,0.5,0.1 / 0.25,0.25,0.5", "line 1: '#DIV/0!'"),
        ("P = / 1.0e+03 * /  / -0.1 0.1 / 0.4 -0.4", "line 2 has a factor"),
    ],
)
def test_the_cause_is_named(table, text, cause):
    with pytest.raises(sn.InputError, match=cause):
        law(table(text))


@pytest.mark.parametrize("options", [{}, COUNTS])
@pytest.mark.parametrize(
    "text",
    [
        "reactions.xml",
        "<table> / <tr><td>1</td><td>2</td></tr> / </table>",
        '{"rates": [[0, 1], / [2, 0]]}',
        "[[0.9, 0.1], / [0.4, 0.6]]",
        "We went from the hill to the sea in 2019. / The sea was cold, the hill was not. / It is.",
        "states: /   - a: 1 /   - b: 2",
        "Notes on the model / Chapter / 1",
        "name,surname,age / Ann,Lee,34 / Bo,Kay,28",
        "// a program / int main() { / return 0; / }",
    ],
)
def test_what_is_no_chain(table, text, options):
    with pytest.raises(sn.InputError, match="is not a chain"):
        law(table(text), **options)


@pytest.mark.parametrize("options", [{}, {"values": "percent"}])
def test_rows_that_lack_a_column_are_offered_counts(options):
    with pytest.raises(sn.InputError, match="values='counts'"):
        law(FILES / "short-rows.csv", **options)
    found = sn.transient(sn.load(FILES / "short-rows.csv", **COUNTS), 1, start="BB", reward="D")
    assert found.times[0].reward == pytest.approx(1.15 / 90.15)


def test_the_advice_on_deviations_gives_the_right_answer(tmp_path):
    lines = (FILES / "deviations.csv").read_text().splitlines(keepends=True)
    (tmp_path / "t.csv").write_text("".join(line for line in lines if line[0] != ","))
    found = sn.transient(sn.load(tmp_path / "t.csv", values="percent"), 5, start="BB", reward="D")
    assert found.times[0].reward == pytest.approx(0.11384379, abs=1e-8)


def test_a_misspelt_state_is_named(table):
    found = sn.stationary(sn.load(table("from,to,rate / a,b,1 / b,a,3 / a,bb,1 / aa,b,1")))
    said = " ".join(found.warnings)
    assert "'bb' has no row, so it is never left" in said
    assert "no row leads to 'aa'" in said


def test_a_strict_workbook_is_refused_by_that_name(tmp_path):
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
    with (
        zipfile.ZipFile(FILES / "one.xlsx") as old,
        zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(usual, b"purl.oclc.org/ooxml/spreadsheetml/main")
            )
    with pytest.raises(sn.InputError, match="Strict OOXML"):
        sn.load(tmp_path / "t.xlsx")


@pytest.mark.parametrize("corner", ["", "State"])
def test_a_frame_with_numbers_for_labels_in_its_first_column(table, corner):
    frame = pd.read_csv(table(f"{corner},0,1 / 0,9,1 / 1,4,6"))
    assert law(frame, **COUNTS) == pytest.approx({"0": 0.8, "1": 0.2})


def test_a_cross_tabulation_of_three_states_is_no_list():
    moves = pd.DataFrame([(i, j) for i in range(3) for j in range(3)], columns=["now", "next"])
    table = pd.crosstab(moves["now"], moves["next"])
    assert law(table, **COUNTS) == pytest.approx(dict.fromkeys("012", 1 / 3))


def test_a_frame_is_told_where_the_option_goes():
    with pytest.raises(sn.InputError, match=r"layout='list'.*sn\.load_chain"):
        sn.stationary(pd.DataFrame([[1, 2, 5], [2, 3, 7], [3, 1, 2]]))


def test_archives_and_files_of_rewards(tmp_path):
    (tmp_path / "q.lab").write_text('0="init" 1="down"\n1: 1\n')
    (tmp_path / "q.trans.rew").write_text("0 1 5\n1 0 7\n")
    with zipfile.ZipFile(tmp_path / "q.zip", "w") as archive:
        archive.writestr("Q.TRA", "2 2\n0 1 1\n1 0 4\n")
    assert sn.stationary(sn.load(tmp_path / "q.zip")).labels["down"] == pytest.approx(0.2)
    with pytest.raises(sn.InputError, match="has rewards"):
        sn.load(tmp_path / "q.trans.rew")
    with zipfile.ZipFile(tmp_path / "q.zip", "a") as archive:
        archive.writestr("q.lab", "")
    with pytest.raises(sn.InputError, match="holds 2 files"):
        sn.load(tmp_path / "q.zip")


def test_tables_drawn_at_random(table):
    """The truth comes from the numbers that were written, by least squares."""
    asked = 0
    for seed in range(400):
        drawn = tables.drawn(np.random.default_rng(seed))
        path = table(drawn.text())
        given = COUNTS if drawn.truth["values"] == "counts" else {}
        found, options = tables.solved_by_advice(path, drawn.truth, **given)
        assert found == pytest.approx(drawn.law(), abs=1e-8), drawn.text()
        asked += options != given
    assert 0 < asked < 100
