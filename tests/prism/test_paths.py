"""Path formulas, the words that may be operators or names, and the states that a filter takes."""

import math

import numpy as np
import pytest
from support.prism import model, value, walk

import sparsenet as sn

# x climbs to 3 or falls back to 0. It first comes to 2 after 6 steps, and to 3 after 14.
CLIMB = """dtmc module m x : [0..3]; [] x<3 -> 0.5 : (x'=x+1) + 0.5 : (x'=0); endmodule
    rewards "steps" true : 1; endrewards"""
# From 0 it goes to 1 at the rate 2, to 2 at the rate 1, and round a loop at the rate 5.
FORK = """ctmc module m x : [0..2];
    [a] x=0 -> 2 : (x'=1) + 1 : (x'=2); [b] x=0 -> 5 : true; [] x=1 -> 4 : (x'=2); endmodule
    rewards x=0 : 6; x>0 : -3; [b] true : 2; endrewards"""


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("P=? [ x=0 ]", 1),
        ("P=? [ x=1 ]", 0),
        ("P>0.5 [ P>=1 [ F x=3 ] ]", True),
        ("P=? [ (X x=1) & true ]", 0.5),
        ("P=? [ x=0 & X x=1 ]", 0.5),
        ("P=? [ x=0 | X x=1 ]", 1),
        ("P=? [ x=0 => F<=2 x=2 ]", 0.25),
        ("P=? [ (F<=2 x=2) => x=1 ]", 0.75),
        ("P=? [ x=1 <=> (F<=2 x=2) ]", 0.75),
        ("P=? [ x=0 ? (F<=2 x=2) : false ]", 0.25),
        ("P=? [ !F<=2 x=2 ]", 0.75),
        ("P=? [ !!((G<=2 x<2)) ]", 0.75),
        ("P=? [ !x=2 U<=2 x=2 ]", 0.25),
        ("P=? [ F<=2 x=1 | x=2 ]", 0.75),
        ("P>=1 [ x=0 & F x=3 ]", True),
        ("P>=1 [ x=0 & F<=900 x=3 ]", False),
        ("P<=0.5 [ x=0 & X x=1 ]", True),
        ("filter(sum, P=? [ x>0 & X x=0 ])", 1),
        ("filter(count, P>=1 [ x=1 | X x=3 ])", 2),
        ("P=? [ F<=true?2:3 x=2 ]", 0.25),
        ("P=? [ F<=1>2?2:3 (x=2) ]", 0.375),
        ("P=? [ F=1+1 !x<2 ]", 0.25),
        ("P>true?0.2:0.3 [ F<=2 x=2 ]", True),
        ("P min=? [ X x=1 ] + Pmax=? [ X x=1 ]", 1),
        ("R=? [ (F x=2) ]", 6),
        ("R=? [ x<3 U x=2 ]", 6),
        ("R=? [ x=0 U x=2 ]", math.inf),
        ("R=? [ !(G x<3) ]", 14),
        ("R=? [ !(x<2 W x=3) ]", 6),
        ("R=? [ !(x=3 R x<2) ]", 6),
        ("R=? [ x=0 & F x=2 ]", 6),
        ("R=? [ x=1 & F x=2 ]", math.inf),
        ("R=? [ x=0 | F x=2 ]", 0),
        ("R=? [ x=0 ]", 0),
        ("R=? [ x=1 ]", math.inf),
        ("R=? [ S>0.5 [ x=3 ] ]", 0),
        ("R=? [ X true ]", 1),
        ("R=? [ X x<2 ]", 1),
        ("R=? [ !X x=2 ]", 1),
        ("R=? [ X x=1 ]", math.inf),
        ("R<=6 [ x<3 U x=2 ]", True),
        ("R<100 [ x=0 U x=2 ]", False),
        ("R>=1 [ X true ]", True),
        ("R=? [ X true ] = 1", True),
        ("R<7 [ x<3 U x=2 {x<2} ]", True),
        ("T=? [ x<3 U x=2 ]", 6),
        ("filter(max, R=? [ x<3 U x=2 ], x<3)", 6),
    ],
)
def test_a_path_formula(asked, truth):
    assert value(CLIMB, asked) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("R=? [ X true ]", (6 + 5 * 2) / 8),
        ("R>=2 [ X true ]", True),
        ("T=? [ X true ]", 1 / 8),
        ("R=? [ X x>0 ]", math.inf),
        ("filter(state, R=? [ X x=2 ], x=1)", -3 / 4),
        ("filter(state, R=? [ X true ], x=2)", -3),  # a deadlock has a loop of rate 1
        ("R=? [ x<2 U x=2 ]", 16 / 3 - 2 / 3 * 3 / 4),
    ],
)
def test_a_reward_along_a_path_in_continuous_time(asked, truth):
    assert value(FORK, asked) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("R=? [ X true ]", 1 / 3),
        ("R=? [ X x=0 ]", math.inf),
        ("R=? [ x>0 U x=0 ]", 2),
        ("R=? [ x<5 U x=0 ]", math.inf),
        ("P=? [ x=1 & (x<3 U x=0) ]", 6 / 7),
    ],
)
def test_a_path_formula_on_an_unbounded_queue(asked, truth):
    assert value(walk(top=None, start=1), asked) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("T>1 & P>0.5 [ F x=3 ]", True),
        ("Smax>x & P>0.5 [ F x=3 ]", True),
        ("T<1 | R<7 [ F x=2 ]", True),
        ("T>P=? [ F x=3 ]", True),
        ("T<T=? [ F x=2 ]", True),
        ("T>5 [ F x=2 ] & T<5", True),
        ("(T>1) => S>0.5 [ x=3 ]", True),
        ("LRA>0 ? P=? [ F<=T x=2 ] : 0", 0.25),
        ("P>(T>1 ? 0.2 : 0.3) [ F<=T x=2 ]", True),
        ("P=? [ Smax>x U[T,T] x=2 ]", 0.25),
        ("P=? [ T>x U<=T P>0.9 [ x=2 ] ]", 0.25),
        ("P=? [ F<=T R<1 [ F x=2 ] ]", 0.25),
        ("P=? [ false R<=T P<1 [ x=2 ] ]", 0.75),
        ("P=? [ F<=T min(x, 2)=2 ]", 0.25),
        ("const round = 2; P=? [ F<=round (x=round(1.8)) ]", 0.25),
        ("P=? [ F<=G x=G ]", 0.25),
        ("P=? [ G<=G G>x ]", 0.75),
    ],
)
def test_a_name_that_could_be_an_operator(asked, truth):
    names = "const double T = 2; const Smax = 3; const LRA = 1; const G = 2;"
    assert value(CLIMB, names + asked) == pytest.approx(truth)


def test_letters_as_the_names_of_a_model():
    text = CLIMB.replace("x", "X")
    asked = ["P=? [ X X=1 ]", "P=? [ F<=2 X=2 ]", "S=? [ X>2 ]", "P=? [ true U<=2 (X=2) ]"]
    found = [own.value for own in sn.check(model(text), asked).properties]
    assert found == pytest.approx([0.5, 0.25, 1, 0.25])


def test_properties_need_no_semicolon_and_no_line_of_their_own():
    text = 'const int\n k = 2; P=? [ X x=1 ] "b": filter(max, x) R=? [ F x=k ] label "a" = x=0;'
    found = [own.value for own in sn.check(model(CLIMB), text).properties]
    assert found == pytest.approx([0.5, 3, 6])


@pytest.mark.parametrize(
    "asked",
    [
        *(f"filter({name}, x=0, x=9)" for name in ("forall", "exists", "count", "&", "|")),
        *(f"filter({name}, x, x=9)" for name in ("sum", "avg", "min", "max", "range", "argmin")),
        *(f"filter({name}, x, false)" for name in ("first", "state", "print", "printall", "store")),
        "P>0.5 [ F x=3 {x=9} ]",
        "P=? [ F filter(exists, true, P<0.1 [ F x=3 ]) ]",
    ],
)
def test_a_filter_over_no_state_is_refused(asked):
    with pytest.raises(sn.InputError, match="meets no state"):
        value(CLIMB, asked)


@pytest.mark.parametrize("seed", range(3))
def test_the_first_state_is_the_least_by_its_values(seed):
    """Globals come first, wherever they are declared, and false is before true."""
    rng = np.random.default_rng(seed)
    states = {(0, 0, 0, 0), *map(tuple, rng.integers([-2, 0, -3, 0], [2, 2, 3, 3], (25, 4)))}
    updates = (f"1 : (g'={g}) & (b'={b}=1) & (x'={x}) & (y'={y})" for g, b, x, y in states)
    text = f"""ctmc module m b : bool; x : [-3..2] init 0; y : int; [] true -> {"+".join(updates)};
        endmodule global g : [-2..1] init 0; formula code = 1000*g + (b ? 100 : 0) + 10*x + y;"""
    tests = {
        "true": lambda g, b, x, y: True,
        "g>=0": lambda g, b, x, y: g >= 0,
        "b & y>0": lambda g, b, x, y: b and y > 0,
        "g>-2 & x<0": lambda g, b, x, y: g > -2 and x < 0,
    }
    found = sn.check(model(text), [f"filter(first, code, {test})" for test in tests])
    firsts = [min(state for state in states if test(*state)) for test in tests.values()]
    assert [own.value for own in found.properties] == list(np.dot(firsts, [1000, 100, 10, 1]))


def test_a_tie_is_settled_in_the_first_state(tmp_path):
    text = """dtmc module m x : [-2..2] init 0;
        [] x=0 -> 0.5 : (x'=-2) + 0.5 : (x'=1); [] x=-2 -> 0.3 : (x'=2) + 0.7 : (x'=1); endmodule"""
    assert value(text, "filter(first, x)") == -2
    assert value(text, "filter(first, P=? [ F x=2 ]) = 0.3") is True
    sn.export(model(text), tmp_path / "signed.tra")
    assert sn.check(tmp_path / "signed.tra", "filter(first, x)")[0].value == -2
