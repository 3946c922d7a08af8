"""Comparisons that are near or exact ties, and arithmetic that would lose a value's digits."""

import itertools
import json
import math
import operator
from fractions import Fraction

import numpy as np
import pytest
from support.commands import answer, sparsenet
from support.prism import model, value, walk

import sparsenet as sn
from sparsenet.queries.properties.brackets import Bracket, applied
from sparsenet.queries.stopped import backward

FORK = """dtmc module m x : [0..4];
    [] x=0 -> 0.1 : (x'=1) + 0.2 : (x'=2) + 1-0.3 : (x'=3);
    [] x=1 -> 0.1 : (x'=4) + 0.9 : true; endmodule rewards x<2 : 0.3; endrewards"""
# The chance of x=1 within a time tends to 1/2, and never gets there.
RACE = "ctmc module m x : [0..2]; [] x=0 -> 1 : (x'=1) + 1 : (x'=2); endmodule"
OPEN = "P>=0.5 [ F<=1000 x=1 ]"


def fair(top, rate=1.0):
    return f"""ctmc module m x : [0..{top}] init 1;
        [] x>0 & x<{top} -> {rate} : (x'=x+1) + {rate} : (x'=x-1); endmodule"""


@pytest.mark.parametrize(
    ("text", "asked"),
    [
        (FORK, "P@0.3 [ X x=1 | x=2 ]"),
        (FORK, "P@0.01 [ F<=2 x=4 ]"),
        (FORK, "P@0.1*0.19 [ F[3,3] x=4 ]"),
        (FORK, "S@0.1 [ x=4 ]"),
        (FORK, "R@0.6 [ F x>1 ]"),
        (FORK, "R@0.33 [ C<=2 ]"),
        (FORK, "2 * P=? [ F x=1 ] @ P=? [ F x=2 ]"),
        (fair(3, 0.7 * 1e-12), "P@1/3 [ F x=3 ]"),
        (fair(2, math.pi), "P@0.5 [ F x=2 ]"),
        (walk(top=2), "S@1/7 [ x=2 ]"),
        (RACE + " rewards true : 0.1; endrewards", "R@0.3 [ C<=3 ]"),
        (walk(top=None, start=1), "P@1/7 [ x>0 U x=3 ]"),
        (walk(top=None, start=1), "P@2/3 [ X x=0 ]"),
    ],
)
def test_a_true_tie_is_settled_exactly(text, asked):
    found = sn.check(model(text), [asked.replace("@", sign) for sign in (">=", "<=", ">", "<")])
    assert [own.value for own in found.properties] == [True, True, False, False]
    assert not found.warnings


@pytest.mark.parametrize(
    ("text", "asked", "truth"),
    [
        (fair(3), "P>0.3333333333333333 [ F x=3 ]", True),
        (fair(2), "P>=0.5+1e-40 [ F x=2 ]", False),
        (walk(top=200, start=1), "P>0.5 [ x>0 U x=0 ] & S>0.5 [ x=0 ]", True),
        (RACE, "P>=1-1e-20 [ F<=24 x>0 ]", True),
        (RACE, "P>=0.99999999999999999999 [ F<=23 x>0 ]", False),
        (RACE, "P=? [ F<=100 x>0 ] < P=? [ F<=101 x>0 ]", True),
        (RACE, "floor(10 * P=? [ F x=1 ])", 5),
        (RACE, "filter(state, x, filter(argmin, P=? [ F<=100 x>0 ]))", 0),
        (fair(8), "filter(sum, x, filter(argmax, P=? [ F<=1 x=0 | x=8 ], x>1 & x<7))", 8),
        (walk(top=3000), "filter(count, filter(argmax, S=? [ x=1 ]))", 3001),
        (fair(10), "filter(count, P>=0.3 [ F x=10 ])", 8),
        (fair(10), "P=? [ F P>0.3 [ F x=10 ] ]", pytest.approx(1 / 4)),
    ],
)
def test_a_near_tie_is_settled(text, asked, truth):
    found = sn.check(model(text), asked)
    assert (found[0].value, found.warnings) == (truth, ())


def test_rounding_alone_decides_nothing():
    text = RACE.replace("1 : (x'=1) + 1 :", f"{math.e} : (x'=1) + 3*{math.e} :")
    with pytest.raises(sn.ConvergenceError, match="not settled"):
        value(text, "P>=0.25 [ F x=1 ] & P<=0.25 [ F x=1 ]")
    apart = RACE.replace("+ 1 :", "+ 1.0000000000000002 :")
    with pytest.raises(sn.ConvergenceError, match="not settled"):
        value(apart, "P>=0.5 [ F x=1 ]")


def test_an_open_comparison_matters_only_if_the_result_depends_on_it():
    asked = [f"{OPEN} | x=0", f"P=? [ F<=1 x>0 & {OPEN} ]", f"filter(count, {OPEN}, x>0)"]
    found = sn.check(model(RACE), asked)
    assert [own.value for own in found.properties] == [
        True,
        pytest.approx(-math.expm1(-2) / 2),
        1,
    ]
    assert found.is_answered
    with pytest.warns(sn.SparsenetWarning, match="spans both outcomes"):
        spanned = sn.check(model(RACE), [f"filter(count, {OPEN})", f"P=? [ F {OPEN} ]"])
    for own, outcomes in zip(spanned.properties, [(1, 2), (0.5, 1)], strict=True):
        assert all(abs(own.value - outcome) <= own.error for outcome in outcomes)
    assert not spanned.is_answered


def test_an_unsettled_property_keeps_the_results_of_the_others(tmp_path):
    path = tmp_path / "race.sm"
    path.write_text(RACE)
    saved = tmp_path / "race.json"
    ranged = "filter(range, T=? [ F x>0 ])"
    done = sparsenet("check", path, "--property", OPEN, "--property", ranged, "--out", saved)
    assert done.returncode == 3
    assert "not settled" in done.stderr
    first, second = json.loads(saved.read_text())["properties"]
    assert first["value"] is first["errors"]["value"] is None
    assert second["value"] == [0, 0.5]
    assert second["errors"]["value"] == [0, second["error"]]
    opened = sn.load_result(saved)
    assert opened[0].value is None
    assert "no answer" in repr(opened)


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("P>0 [ F<=1 x=5000 ]", True),
        ("P>=1 [ x<900 U x=0 ]", False),
        ("P>=1 [ G<=1 x<5000 ]", False),
        ("S>0 [ x=5000 ]", True),
        ("P=? [ F x<0 ]", 0),
        ("P=? [ x<5000 U x=5001 ]", 0),
        ("P=? [ G x>=0 ]", 1),
        ("T=? [ F x<0 ]", math.inf),
    ],
)
def test_0_and_1_on_an_infinite_model(asked, truth):
    found = sn.check(model(walk(top=None, start=1)), asked)
    assert (found[0].value, found[0].error, found.warnings) == (truth, 0, ())


def test_the_graph_counts_steps_whose_chance_underflows():
    text = "dtmc module m x : [0..9]; [] x<9 -> 1e-99 : (x'=x+1) + 1 : true; endmodule"
    assert value(text, "P>0 [ F<=9 x=9 ] & !P>0 [ F<=8 x=9 ]") is True


@pytest.mark.parametrize(
    ("text", "asked", "truth"),
    [
        (RACE, "1 - P=? [ F<=50 x>0 ]", math.exp(-100)),
        (RACE, "1 - P=? [ F<=50 x>0 ] * P=? [ F<=50 x>0 ]", 2 * math.exp(-100)),
        (RACE, "1 - filter(min, P=? [ F<=50 x>0 ])", math.exp(-100)),
        (RACE, "P=? [ G<=200 x=0 ] / P=? [ G<=199 x=0 ]", math.exp(-2)),
        (RACE, "filter(count, x>0) / 3", 2 / 3),
        (walk(top=None, start=1), "1 - P=? [ x<300 U x=0 ]", 2.0**-300),
        (walk(top=None), "1 - S=? [ x<100 ]", 2.0**-100),
    ],
)
def test_arithmetic_keeps_the_digits(text, asked, truth):
    found = sn.check(model(text), asked)[0]
    assert abs(found.value - truth) <= found.error <= 1e-6 * truth
    assert found.error > 0


def test_what_underflows_is_a_bound_and_is_no_divisor():
    with pytest.warns(sn.SparsenetWarning, match="too small to be known"):
        found = sn.check(model(RACE), "P=? [ G<=500 x=0 ]")
    assert 0 < found[0].error < 1e-240
    assert "< " in repr(found)
    with pytest.raises(sn.ConvergenceError, match="no finite error"):
        value(RACE, "P=? [ G<=600 x=0 ] / P=? [ G<=500 x=0 ]")


def test_a_penalty_that_only_paths_beyond_the_states_pay():
    text = walk(top=None, down=0) + 'rewards "far" x>=60 : 1e80; endrewards'
    truth = 1e80 * sum(math.exp(-1) / math.factorial(n) for n in range(60, 100))
    found = sn.check(model(text), 'R{"far"}=? [ I=1 ]')[0]
    assert abs(found.value - truth) <= found.error <= 1e-6 * truth


def test_two_routes_that_disagree_give_no_answer(monkeypatch):
    solve = backward.values_from

    def spoilt(*arguments):
        values, errors = solve(*arguments)
        return values * (1 - 1e-9), errors

    monkeypatch.setattr(backward, "values_from", spoilt)
    for asked in ("P=? [ F<=1 x=1 ]", "filter(avg, P=? [ F x=1 ])"):
        with pytest.raises(sn.ConvergenceError, match="two ways"):
            value(RACE, asked)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("add", operator.add),
        ("subtract", operator.sub),
        ("multiply", operator.mul),
        ("divide", operator.truediv),
    ],
)
def test_a_bracket_holds_the_exact_result(name, exact):
    sizes = [Fraction(text) for text in ("1", "3", "1/3", "0.1", "1e-200", "1e-400", "1e200")]
    numbers = [Fraction(0), *sizes, *(-size for size in sizes)]
    pairs = [(a, b) for a, b in itertools.product(numbers, repeat=2) if b or name != "divide"]
    sides = (np.transpose([Bracket.of_rational(pair[k]) for pair in pairs]) for k in (0, 1))
    found = applied(name, *(Bracket(*side) for side in sides))
    for pair, low, high in zip(pairs, found.low.tolist(), found.high.tolist(), strict=True):
        truth = exact(*pair)
        assert low <= truth or (0 < low < 1e-300 and truth > 0), pair
        assert truth <= high or (-1e-300 < high < 0 and truth < 0), pair


@pytest.mark.petsc
def test_ranks_settle_the_same_ties(tmp_path):
    truths = {
        "filter(count, P>=0.3 [ F x=10 ])": 8,
        "filter(first, x, P>0.3 [ F x=10 ])": 4,
        "filter(sum, x, filter(argmax, P=? [ F<=1 x=0 | x=10 ], x>1 & x<9))": 10,
        "S>=0.1 [ x=10 ] & P>=1-1e-20 [ F<=1000 x=0 | x=10 ]": True,
    }
    endless = {"P>0 [ F<=1 x=500 ] & P>=1/7 [ x>0 U x=3 ]": True, "P=? [ x<500 U x=501 ]": 0}
    for text, asked in ((fair(10), truths), (walk(top=None, start=1), endless)):
        path = tmp_path / "walk.sm"
        path.write_text(text)
        words = [word for own in asked for word in ("--property", own)]
        found = answer("check", path, *words, ranks=2)
        assert [own["value"] for own in found["properties"]] == list(asked.values())
