"""Properties of TOML models and of matrices: against closed forms, the other commands, and the
same chain in the PRISM language."""

import math

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, prism
from support.commands import answer, refusal

import sparsenet as sn

QUEUE = """kind = "jackson"
[parameters]
load = 1
[queues.a]
arrival = "load"
service = 3
{capacity}
[environment.normal]
switch = {{ broken = 0.1 }}
[environment.broken]
speed = {{ a = 0.25 }}
switch = {{ normal = 0.5 }}
[measures]
waiting = "max(a - 1, 0)"
long = "a > 5"
"""
IN_PRISM = """ctmc const double load = 1;
module queue a : {range} init 0; down : bool;
    [in] {room} -> load : (a'=a+1); [out] a>0 -> (down ? 0.75 : 3) : (a'=a-1);
    [] !down -> 0.1 : (down'=true); [] down -> 0.5 : (down'=false);
endmodule
formula broken = down;
label "broken" = down; label "long" = a>5; label "waiting" = a>1;
rewards "waiting" true : max(a-1, 0); endrewards rewards "served" [out] true : 1; endrewards
"""
FROM_THE_START = [
    'S=? [ "long" & "broken" ]',
    'S=? [ "waiting" ]',
    'R{"served"}=? [ S ]',
    "R=? [ S ]",
    'P=? [ F<=4 "long" ]',
    "P=? [ !broken U a>=4 ]",
    "P=? [ G[1,3] a<=load+1 ]",
    'P=? [ X "broken" ]',
    'R{"waiting"}=? [ I=2 ]',
    'R{"served"}=? [ C<=5 ]',
    'R{"waiting"}=? [ F "broken" & a=0 ]',
    'T=? [ F "long" ]',
    'P>0.5 [ F<=1 a>0 ] & "init"',
]
ON_ALL_STATES = ['filter(max, T=? [ F a=0 ], "broken")', "P=? [ F<=3 P<0.5 [ F<=1 a=0 ] ]"]
PUMP = "from,to,rate\nup,worn,0.1\nworn,up,0.5\nworn,down,0.2\ndown,up,1\n"


def written(path, text):
    path.write_text(text)
    return path


@pytest.fixture
def queue(tmp_path):
    return written(tmp_path / "queue.toml", QUEUE.format(capacity=""))


@pytest.fixture
def pump(tmp_path):
    return written(tmp_path / "pump.csv", PUMP)


def agree(ours, theirs):
    for own, other in zip(ours.properties, theirs.properties, strict=True):
        assert abs(own.value - other.value) <= own.error + other.error, (own, other)
        assert own.error <= 1e-6 * own.value, own


def value(subject, text, **options):
    return sn.check(subject, text, **options)[0].value


def test_an_infinite_model_agrees_with_a_large_box_in_prism(queue):
    ours = sn.check(queue, FROM_THE_START, constants={"load": 1.5})
    twin = prism.model(IN_PRISM.format(range="[0..600]", room="a<600"))
    assert ours.is_truncated
    agree(ours, sn.check(twin, FROM_THE_START, constants={"load": 1.5}))


def test_a_finite_model_and_a_box_agree_with_prism(queue, tmp_path):
    asked = FROM_THE_START + ON_ALL_STATES
    theirs = sn.check(prism.model(IN_PRISM.format(range="[0..9]", room="a<9")), asked)
    finite = sn.check(written(tmp_path / "k.toml", QUEUE.format(capacity="capacity = 9")), asked)
    assert (finite.states, finite.transitions) == (theirs.states, theirs.transitions)
    agree(finite, theirs)
    with pytest.warns(sn.SparsenetWarning, match="those of the box"):
        agree(sn.check(queue, asked, max_queue=9), theirs)
    with pytest.raises(sn.TooManyStatesError, match="needs all the states"):
        sn.check(queue, ON_ALL_STATES)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("S=? [ a>=60 ]", 0.5**60),
        ('R{"a"}=? [ F a=0 ]', 2),
        ('R{"served"}=? [ F a=0 ]', 2),
        ('R{"arrived"}=? [ C<=7 ]', 7),
        ('R{"arrived"}=? [ I=7 ]', 1),
        ("P=? [ a>0 U a=80 ]", 1 / (2**80 - 1)),
        ("P=? [ X a=2 ]", 1 / 3),
        ('R{"far"}=? [ F a=0 ]', 1e100 * 0.5**400),
    ],
)
def test_a_single_queue_against_closed_forms(text, truth):
    model = sn.jackson(
        queues={"a": {"arrival": 1, "service": 2}}, measures={"far": "1e100 * (a > 400)"}
    )
    found = sn.check(model, text, start="a=1")[0]
    assert abs(found.value - truth) <= found.error + 1e-14 * truth
    assert found.error <= 1e-6 * truth


def test_a_passage_that_may_fail_far_past_the_states_is_not_called_certain():
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    assert value(model, "P>=1 [ a>0 U a=0 ]", start="a=1") is True
    failure = sn.check(model, "P=? [ !(a<700 U a=0) ]", start="a=1")[0]
    assert abs(failure.value - 2.0**-700) <= failure.error < 1e-6 * failure.value
    assert value(model, "P>=1 [ a<9000 U a=0 ]", start="a=1") is False


def test_a_cap_on_one_queue_leaves_the_other_infinite():
    model = sn.jackson(queues={name: {"arrival": 1, "service": 2} for name in "ab"})
    with pytest.warns(sn.SparsenetWarning, match="those of the box"):
        found = sn.check(model, ["S=? [ a=2 & b=3 ]", "P=? [ F<=1 b>0 ]"], max_queue={"a": 2})
    assert found[0].value == pytest.approx(1 / 7 / 16, rel=1e-7)
    assert found[1].value == pytest.approx(1 - math.exp(-1))


def test_the_states_of_a_links_environment_are_labels():
    model = sn.example("rerouting-triangle")
    down = next(name for name in model.indicators() if name.endswith(".down"))
    truth = sn.stationary(model).expect(down)
    assert value(model, f'S=? [ "{down}" ]') == pytest.approx(truth.value, rel=1e-7)
    time = sn.passage(model, down).mean_time
    assert value(model, f'P=? [ F<=1 "{down}" ]') == pytest.approx(-math.expm1(-1 / time))


def test_a_class_is_named_in_quotes_and_its_line_keeps_its_order():
    queues = {"a": {"arrival": {"x": 0.2, "y": 0.3}, "service": 1, "capacity": 4}}
    model = sn.network(queues=queues, classes={"x": {}, "y": {}})
    time = sn.passage(model, "a.x >= 2").mean_time
    assert value(model, 'T=? [ F "a.x">=2 ]') == pytest.approx(time)


def test_the_counter_of_an_events_model_in_the_long_run():
    events = [
        {"rate": "1", "change": {"n": 1}},
        {"rate": "2 * n", "change": {"n": -1}, "count": "left"},
    ]
    model = sn.events(variables={"n": {}}, events=events)
    assert value(model, 'R{"left"}=? [ S ]') == pytest.approx(1)


def test_a_model_on_the_command_line(queue, tmp_path):
    asked = written(tmp_path / "q.props", 'const double T;\n"soon": P=? [ F<=T a>0 ];')
    found = answer("check", queue, asked, "--set", "load=2,T=0.5")
    assert found["properties"][0]["value"] == pytest.approx(1 - math.exp(-1))
    assert "did you mean 'load'" in refusal("check", queue, asked, "--set", "T=1,laod=2")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('S=? [ "lnog" ]', {}, "unknown label 'lnog'; did you mean 'long'"),
        ("S=? [ b>0 ]", {}, "unknown name 'b'"),
        ('R{"serve"}=? [ S ]', {}, "did you mean 'served'"),
        ("const int a = 2; S=? [ a>0 ]", {}, "already has the name 'a'"),
        ("S=? [ a>0 ]", {"constants": {"a": 2}}, "cannot set a"),
        ("S=? [ a>0 ]", {"start": "stationary"}, "starts from one state"),
        ("S=? [ a>0 ]", {"transpose": True}, "transpose"),
    ],
)
def test_what_a_model_refuses(queue, text, options, message):
    with pytest.raises(sn.InputError, match=message):
        sn.check(queue, text, **options)


def test_a_table_against_the_other_commands(pump):
    table = sn.load(pump)
    asked = ['S=? [ "down" ]', "T=? [ F down ]", 'P=? [ F=2 "worn" ]', 'R{"worn"}=? [ F "down" ]']
    found = [own.value for own in sn.check(pump, asked, start="up").properties]
    passage = sn.passage(table, "down", start="up", reward="worn")
    at_two = sn.transient(table, 2, start="up").probability[0, 1]
    assert found == pytest.approx([1 / 41, passage.mean_time, at_two, passage.reward])
    assert value(pd.read_csv(pump), 'P=? [ X "down" ]', start="worn") == pytest.approx(2 / 7)


def test_a_matrix_with_no_start(pump):
    found = sn.check(pump, ['S=? [ "down" ]', 'P>=1 [ F "down" ]'])
    assert [own.value for own in found.properties] == [pytest.approx(1 / 41), True]
    assert not found.warnings
    with pytest.warns(sn.SparsenetWarning, match="ranges over all states; give start="):
        assert value(pump, 'T=? [ F "down" ]') == pytest.approx((0, 40))
    with pytest.warns(sn.SparsenetWarning, match="holds in only some states"):
        assert value(pump, 'P>0.1 [ X "down" ]') is False
    with pytest.raises(sn.InputError, match="not of a distribution"):
        value(pump, 'S=? [ "down" ]', start=[0.5, 0.5, 0])


def test_the_options_of_a_matrix(pump):
    steps = np.array([[0.9, 0.1], [0, 1]])
    assert value(steps.T, "P=? [ F<=2 state=1 ]", start=0, transpose=True) == pytest.approx(0.19)
    assert value([[-1, 1], [0, 0]], 'P=? [ X "deadlock" ]') == 1
    either = [[0, 1], [1, 0]]
    assert value(either, "S=? [ state=1 ]") == pytest.approx(0.5)
    with pytest.raises(sn.InputError, match="probabilities or rates"):
        value(either, "P=? [ F<=0.5 state=1 ]", start=0)
    found = value(either, "P=? [ F<=0.5 state=1 ]", start=0, chain="continuous")
    assert found == pytest.approx(1 - math.exp(-0.5))
    times = written(pump.with_name("times.csv"), "from,to,value\na,b,4\nb,a,1\n")
    words = ["--values", "times", "--start", "a", "--property", 'T=? [ F "b" ]']
    assert answer("check", times, *words)["properties"][0]["value"] == pytest.approx(4)


@pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
@pytest.mark.parametrize("seed", range(4))
def test_an_exported_model_has_the_same_values(seed, tmp_path):
    model = prism.model(prism.Random(seed).text)
    sn.export(model, tmp_path / "chain.tra")
    asked = [
        'S=? [ "a" ]',
        'P=? [ "a" U<=3 "b" ]',
        'P=? [ X "b" ]',
        "R=? [ C<=4 ]",
        'R{"r"}=? [ I=2 ]',
        'filter(avg, P=? [ F "a" & g=0 ])',
    ]
    ours = sn.check(tmp_path / "chain.tra", asked)
    for own, other in zip(ours.properties, sn.check(model, asked).properties, strict=True):
        assert own.value == pytest.approx(other.value, rel=1e-9)


@pytest.mark.petsc
@pytest.mark.parametrize("name", ["repair-shop.toml", "pump.csv"])
def test_ranks_agree_with_one_process(name, pump):
    path, start, asked = {
        "pump.csv": (pump, "up", ['S=? [ "down" ]', 'P=? [ X "worn" ]', "T=? [ F down ]"]),
        "repair-shop.toml": (
            EXAMPLES / name,
            "waiting=3",
            ['R{"waiting"}=? [ F waiting=0 ]', "P=? [ X waiting=4 ]", "P=? [ F<=2 waiting>6 ]"],
        ),
    }[name]
    words = [word for text in asked for word in ("--property", text)]
    found = answer("check", path, "--start", start, *words, ranks=2)
    alone = sn.check(path, asked, start=start)
    assert [own["value"] for own in found["properties"]] == pytest.approx(
        [own.value for own in alone.properties], rel=1e-7
    )
