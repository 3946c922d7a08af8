"""Tables as people keep them: each is read rightly, or refused with advice that works."""

import re

import numpy as np
import pytest
from support import ROOT, tables
from support.commands import answer, refusal

import sparsenet as sn

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
FILES = ROOT / "tests/io/files"
WEATHER, REPAIR = {"sun": 0.8, "rain": 0.2}, {"up": 0.8, "down": 0.2}
THREE = {"a": 17 / 38, "b": 11 / 38, "c": 10 / 38}


@pytest.fixture
def table(tmp_path):
    return lambda text: tables.written(tmp_path, text)


def law(path, **options):
    return sn.stationary(sn.load(path, **options)).likeliest


@pytest.mark.parametrize(
    ("text", "right", "kind"),
    [
        ("edges-count.csv", WEATHER, "discrete"),
        ("edges-percent.csv", WEATHER, "discrete"),
        ("prefixed.csv", WEATHER, "discrete"),
        ("percent-signs.csv", WEATHER, "discrete"),
        ("r-matrix.csv", {"1": 0.8, "2": 0.2}, "discrete"),
        ("to-from.csv", REPAIR, "continuous"),
        ("totals.csv", THREE, "continuous"),
        ("pandas-header.csv", {"0": 7 / 26, "1": 9 / 26, "2": 10 / 26}, "continuous"),
        ("mean-time.csv", {"up": 100 / 101, "down": 1 / 101}, "continuous"),
        ("zero-padded.csv", {"1": 4 / 7, "01": 2 / 7, "001": 1 / 7}, "continuous"),
        ("thousands.csv", {"up": 2400 / 2401, "down": 1 / 2401}, "continuous"),
        ("Rate,Target,Source / 0.1,down,up / 0.4,up,down", REPAIR, "continuous"),
        ("id,to_state,from_state,lambda / 1,down,up,0.1 / 2,up,down,0.4", REPAIR, "continuous"),
        (",from,to,rate / 0,up,down,0.1 / 1,down,up,0.4", REPAIR, "continuous"),
        ('"from","to","rate" / "1","up","down",0.1 / "2","down","up",0.4', REPAIR, "continuous"),
        ("von;nach;Rate / up;down;0,1 / down;up;0,4", REPAIR, "continuous"),
        ("from,to,rate,note / up,down,0.1,wear / down,up,0.4,", REPAIR, "continuous"),
        ("from,to,rate / ,,1/h / up,down,0.1 / down,up,0.4", REPAIR, "continuous"),
        ("from,to,rate / up,down,1/10 / down,up,2/5 / Total,,0.5", REPAIR, "continuous"),
        ("from,to,MTTF (h) / up,down,40 / down,up,10", REPAIR, "continuous"),
        ('from,to,rate / up,down,"1,000.0" / down,up,"4,000.0"', REPAIR, "continuous"),
        ("| from | to | rate | / |--|---|--:| / |up|down|1| / |down|up|4|", REPAIR, "continuous"),
        ("up,down,0.1 / down,up,0.4", REPAIR, "continuous"),
        (",up,down / up,-,0.1 / down,0.4,-", REPAIR, "continuous"),
        (",up,down / up,\u22120.1,0.1 / down,0.4,\u22120.4", REPAIR, "continuous"),
        ("to\\from,up,down / up,0,0.4 / down,0.1,0", REPAIR, "continuous"),
        ("from,to,N / sun,sun,9 / sun,rain,1 / rain,sun,2 / rain,rain,3", WEATHER, "discrete"),
        ("from,to,% / sun,sun,90 / sun,rain,10 / rain,sun,40 / rain,rain,60", WEATHER, "discrete"),
        ("sun,sun,90% / sun,rain,10% / rain,sun,40% / rain,rain,60%", WEATHER, "discrete"),
        (",rain,sun / sun,0.1,0.9 / rain,0.6,0.4", WEATHER, "discrete"),
        (",RAIN,Sun / sun,0.1,0.9 / rain,0.6,0.4", WEATHER, "discrete"),
        ("sun,rain / 0.9,0.1 / 0.4,0.6", WEATHER, "discrete"),
        ("sun,rain / sun,0.9,0.1 / rain,0.4,0.6", WEATHER, "discrete"),
        ("sun,0.9,0.1 / rain,0.4,0.6", WEATHER, "discrete"),
        (",From sun,From rain / To sun,0.9,0.4 / To rain,0.1,0.6", WEATHER, "discrete"),
        ("Today,sun,rain,Sum / sun,0.9,0.1,1 / rain,0.4,0.6,1", WEATHER, "discrete"),
        ("Weather /  / ,sun,rain / sun,.9,.1 / rain,.4,.6 / Source: us", WEATHER, "discrete"),
        ("Shares in percent / ,sun,rain / sun,90,10 / rain,40,60", WEATHER, "discrete"),
        (",sun,rain,cost / sun,0.9,0.1,5 / rain,0.4,0.6,7", WEATHER, "discrete"),
        (",2,1 / 1,0.1,0.9 / 2,0.6,0.4", {"1": 0.8, "2": 0.2}, "discrete"),
        (",0,1 / 0,0.9,0.1 / 1,0.4,0.6", {"0": 0.8, "1": 0.2}, "discrete"),
        ("0,1 / 0.9,0.1 / 0.4,0.6", {"0": 0.8, "1": 0.2}, "discrete"),
        (
            "0.0,1.0,2.0 / 0,2,1 / 1,0,3 / 4,1,0",
            {"0": 17 / 38, "1": 11 / 38, "2": 10 / 38},
            "continuous",
        ),
        ("from,to,rate / 0E+00,\uff11,1 / 1.0,0,4", {"0": 0.8, "1": 0.2}, "continuous"),
        (",up,down / up,0,1 / down,4,0 / Subtotal,4,1 / Total,4,1", REPAIR, "continuous"),
        ("V2,V1, / 0.1,0.9,1 / 0.6,0.4,2", {"1": 0.8, "2": 0.2}, "discrete"),
        (",from,to,rate / 7,up,down,0.1 / 3,down,up,0.4", REPAIR, "continuous"),
        (",state1,state2,count / 0,0,0,3 / 1,0,1,1 / 2,1,0,5", {"0": 0.8, "1": 0.2}, "discrete"),
        ("%,From,To / 75,up,up / 25,up,down / 100,down,up", REPAIR, "discrete"),
        ("a,b,rate / i,j,1 / j,i,4", {"i": 0.8, "j": 0.2}, "continuous"),
        ("i,j,1 / j,i,4", {"i": 0.8, "j": 0.2}, "continuous"),
        ("i,j / 0,0.1 / 0.4,0", {"i": 0.8, "j": 0.2}, "continuous"),
        ("0,1+ / 0.9,0.1 / 0.4,0.6", {"0": 0.8, "1+": 0.2}, "discrete"),
        (",up,down,All / up,-1,1,0 / down,4,-4,0", REPAIR, "continuous"),
        (",all,none,Sum / none,4,0,4 / all,0,1,1", {"all": 0.8, "none": 0.2}, "continuous"),
        (",Total,Part / Total,0.9,0.1 / Part,0.4,0.6", {"Total": 0.8, "Part": 0.2}, "discrete"),
        (",start,end / start,0.9,0.1 / end,0.4,0.6", {"start": 0.8, "end": 0.2}, "discrete"),
        (",NA,EU / NA,0.9,0.1 / EU,0.4,0.6", {"NA": 0.8, "EU": 0.2}, "discrete"),
    ],
)
def test_an_ordinary_table(table, text, right, kind):
    found = sn.stationary(sn.load(table(text)))
    assert (found.likeliest, found.chain) == (pytest.approx(right, rel=1e-12), kind)


@pytest.mark.parametrize(
    ("text", "cause", "right"),
    [
        ("table-count.csv", "sums to 100", WEATHER),
        ("table-percent.csv", "sums to 100", WEATHER),
        (",sun,rain,All / sun,90,10,100 / rain,8,12,20 / All,98,22,120", "sums to", WEATHER),
        ("sun,sun,9 / sun,rain,1 / rain,sun,2 / rain,rain,3", "sums to 10", WEATHER),
        ("from,to,flux / up,down,1 / down,up,4", "'flux'", REPAIR),
        ("from,to / a,a / a,b / b,a / a,a", "no column of values", {"a": 0.75, "b": 0.25}),
        ("Mean times / ,up,down / up,,40 / down,10,", "'Mean times'", REPAIR),
        ("Observed counts / ,a,b / a,0,7 / b,3,0", "'Observed counts'", {"a": 0.5, "b": 0.5}),
        (
            ",a,b,c / a,.33,.33,.33 / b,.33,.33,.33 / c,.33,.33,.33",
            "0.99",
            dict.fromkeys("abc", 1 / 3),
        ),
        ("from,to,rate / up,down,1 / Down,up,4", "'down' and 'Down'", REPAIR),
        ("from;to;rate / up;down;1.000 / down;up;4.000", "'1.000'", REPAIR),
        (
            "from,to,mean time / a,b,6 / a,c,12 / b,a,12 / b,c,4 / c,a,3 / c,b,12",
            "'mean time'",
            THREE,
        ),
    ],
)
def test_the_first_advice_gives_the_right_answer(table, text, cause, right):
    with pytest.raises(sn.InputError, match=cause) as refused:
        law(table(text))
    assert "chain=" not in str(refused.value)
    keyword, value = re.search(r"(\w+)='(\w+)'", str(refused.value)).groups()
    assert law(table(text), **{keyword: value}) == pytest.approx(right)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("edges-prob.csv", {}, r"row 1 \('rain'\) sums to 0.64, not 1; correct that row$"),
        ("from,to,percent / a,a,90 / a,b,10 / b,a,4 / b,b,60", {}, "'b'.*64, not 100"),
        (",a,b,Total / a,0,2,2 / b,1,0,5", {}, "'Total' is not the sum of the row 'b'"),
        (",sun,rain / sun,0.9,0.1 / rian,0.4,0.6", {}, "'rain', 'rian'"),
        ("from,to,rate,lambda / a,b,1,2 / b,a,3,4", {}, "column='NAME'|column="),
        ("from,to,rate,unit / a,b,1,1/h / b,a,3,1/s", {}, "one unit"),
        ("from,to,rate / a,b,1 / b,a,", {}, "line 3"),
        ("from,to,mean time / a,b,0 / b,a,1", {}, "mean time is 0"),
        (",a,b / a,-1,1 / b,2,-2", {"values": "counts"}, "values='rates'"),
        ("three.csv", {"sheet": "Q"}, "does not apply"),
        ("three.csv", {"values": "odds"}, "unknown values"),
    ],
)
def test_a_fault_is_named(table, text, options, cause):
    with pytest.raises(sn.InputError, match=cause):
        law(table(text), **options)


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("totals.csv", {}, "'Total'"),
        ("thousands.csv", {}, "'1.200'"),
        ("migration.csv", {}, "'Default'"),
        ("edges-count.csv", {"values": "rates"}, "'count' was taken as rates"),
        ("from,to,rate,note / a,b,1,wear / b,a,4,", {}, "'note'"),
        ("from,to,rate,cost / a,b,1,3 / b,a,4,2", {}, "'cost'"),
        ("from,to,weight / a,b,1 / b,a,4", {}, "'weight' was taken as rates"),
        ("from,to,rate / a,a,.9 / a,b,.1 / b,a,1", {}, "values='probabilities'"),
        ("from,to,rate / a,b,1 / b,a,4 / a,b,1", {}, "repeat a pair"),
        ("A title / from,to,rate / a,b,1 / b,a,4", {}, "'A title'"),
        (",a,b / a,3,1 / b,0,0", {"values": "counts"}, "'b' has only zeros"),
    ],
)
def test_nothing_is_passed_over_in_silence(table, text, options, said):
    assert said in " ".join(sn.stationary(sn.load(table(text), **options)).warnings)


@pytest.mark.parametrize(
    ("text", "options", "start", "target", "time"),
    [
        ("edges-percent.csv", {}, "sun", "rain", 10),
        ("table-percent.csv", {"values": "percent"}, "sun", "rain", 10),
        ("migration.csv", {}, "A", "Default", 70 / 3),
        (",A,B,D / A,90,8,2 / B,10,80,10", {"values": "percent"}, "A", "D", 70 / 3),
        (",D,A,B,Total / A,1,45,4,50 / B,2,2,16,20", {"values": "counts"}, "A", "D", 70 / 3),
        (",A,B,D / A,.9,.08,.02 / B,.1,.8,.1 / D,0,0,0", {}, "A", "D", 70 / 3),
        (",a,b,c / a,33%,33%,33% / b,50%,0%,50%", {}, "a", "c", 8 / 3),
        ("from,to,rate (%) / a,b,5 / b,a,20", {"values": "rates"}, "a", "b", 20),
        ("from,to,mean time (days) / a,b,5 / b,a,20", {}, "a", "b", 5),
    ],
)
def test_times(table, text, options, start, target, time):
    found = sn.passage(sn.load(table(text), **options), target, start=start)
    assert found.mean_time == pytest.approx(time, rel=1e-12)


def test_sums_of_100_matter_only_for_times(table):
    chain = sn.load(table(",a,b / a,0,100 / b,100,0"))
    assert sn.stationary(chain).probability == pytest.approx([0.5, 0.5])
    with pytest.raises(sn.InputError, match="values='percent'"):
        sn.passage(chain, "b", start="a")
    assert sn.passage(chain, "b", start="a", values="percent").mean_time == 1


def test_labels_that_turn_a_table_are_not_undone_by_transposing(table):
    chain = sn.load(table(",From sun,From rain / To sun,0.9,0.4 / To rain,0.1,0.6"))
    assert sn.stationary(chain, transpose=True).likeliest == pytest.approx(WEATHER)


def test_counts_of_any_matrix():
    counts = np.array([[90, 10], [8, 12]])
    with pytest.raises(sn.InputError, match="values='counts'"):
        sn.stationary(counts)
    assert sn.transient(counts, 1, start=1, values="counts").probability[0] == pytest.approx(
        [0.4, 0.6]
    )
    with pytest.raises(sn.InputError, match="remove chain="):
        sn.stationary(counts, values="counts", chain="continuous")
    with pytest.raises(sn.InputError, match="values= does not apply to a model"):
        sn.stationary(sn.example("retrial"), values="counts")


def test_the_command_line():
    assert "--values counts" in refusal("solve", FILES / "table-count.csv")
    found = answer("solve", FILES / "table-count.csv", "--values", "counts")
    assert found["likeliest"] == pytest.approx(WEATHER)
    assert "--sheet does not apply" in refusal("solve", "examples/retrial.toml", "--sheet", "a")
