"""PRISM's arithmetic at its edges: large whole numbers, mod, pow and round."""

import math

import pytest
from support.prism import model, value, walk

import sparsenet as sn

WALK = "dtmc module m x : [0..3]; [] x<3 -> 0.5 : (x'=x+1) + 0.5 : (x'=0); endmodule"
OVERFLOW = "integer overflow"
DIVISOR = "divisor is 0"
FRACTION = "negative exponent"


def module(body, tail=""):
    return f"dtmc module m {body} endmodule {tail}"


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("pow(2,-1)", 0.5),
        ("filter(sum, 2^(x-1))", 7.5),
        ("mod(pow(3,40), 7)", 4),
        ("mod(1103515245*1103515245+12345, 1000)", 370),
        ("9007199254740993 - 9007199254740992", 1),
        ("9007199254740993 = 9007199254740992", False),
        ("filter(max, pow(2, 20*x))", 2**60),
        ("filter(count, pow(3, 20*x) > 1000)", 3),
        ("mod(filter(max, x) * 1103515245, 1000)", 735),
        ("mod(-7, 3)", 2),
        ("filter(sum, mod(pow(2, x), 3))", 6),
        ("mod(pow(2, filter(max, x)), 5)", 3),
        ("mod(4 * pow(2, -1), 3)", 2),
        ("false ? mod(7, 0) : 1", 1),
        ("filter(forall, mod(7, x) >= 0, x > 0)", True),
        ("filter(count, x > 0 & P>0.1 [ X x=0 ] & mod(7, x) = 0)", 1),
        ("P=? [ F x > 0 & mod(7, x) = 1 ]", 1.0),
        ("round(0.49999999999999994)", 0),
        ("filter(sum, round(x=1 ? 0.49999999999999994 : 0))", 0),
        ("round(4503599627370497.0)", 4503599627370497),
        ("round(-0.5)", 0),
        ("round(-1.5)", -1),
        ("round(2.5)", 3),
        ("round(P=? [ F x=3 ])", 1),
        ("pow(0, 0)", 1),
        ("1/0", math.inf),
        ("log(0, 2)", -math.inf),
    ],
)
def test_values(text, truth):
    found = value(WALK, text)
    assert found == truth
    assert type(found) is type(truth)


def test_large_whole_numbers_may_be_averaged():
    truth = sum(3 ** (20 * x) for x in range(4)) / 4
    assert value(WALK, "filter(avg, pow(3, 20*x))") == pytest.approx(truth, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("9007199254740993", OVERFLOW),
        ("filter(max, pow(3, 20*x))", OVERFLOW),
        ("filter(state, mod(pow(3, 33+x), 9000000000000000), x=1)", OVERFLOW),
        ("filter(sum, x=3 ? 9007199254740991 : x)", OVERFLOW),
        ("mod(filter(sum, 9007199254740991), 10)", OVERFLOW),
        ("filter(count, 9007199254740992 + x = 9007199254740992)", OVERFLOW),
        ("filter(count, filter(argmax, 9007199254740992 + mod(x, 2)))", OVERFLOW),
        ("filter(state, pow(-1, 9007199254740992 + x), x=1)", OVERFLOW),
        ("P=? [ F=9007199254740993 x=3 ]", OVERFLOW),
        ("filter(state, mod(mod(-x, pow(2, 60)), 10), x=3)", OVERFLOW),
        ("filter(state, mod(-x, pow(2, 60)), x=3)", OVERFLOW),
        ("filter(sum, x=0 ? pow(2,60) : x=1 ? 1 : x=2 ? -pow(2,60) : 0)", OVERFLOW),
        ("filter(sum, x<2 ? pow(2,52)+x : -pow(2,52))", OVERFLOW),
        ("mod(pow(2, -1), 2)", FRACTION),
        ("mod(3, pow(2, -1))", FRACTION),
        ("filter(count, mod(pow(2, -x), 2) > 0)", FRACTION),
        ("mod(pow(2, -filter(max, x)), 2) > 0", FRACTION),
        ("const int K = pow(3, 1000); mod(K, 7)", "past 1.8e308"),
        ("mod(7, x) = 0", DIVISOR),
        ("mod(7, -3)", DIVISOR),
        ("filter(count, mod(7, x-2) = 1, x != 2)", DIVISOR),
        ("mod(7, filter(min, x)) = 0", DIVISOR),
        ("P=? [ F mod(7, x) = 1 ]", DIVISOR),
        ("floor(0/0) = 0", "undefined number"),
        ("ceil(1/x)", "infinite or undefined"),
    ],
)
def test_refused_properties(text, reason):
    with pytest.raises(sn.InputError, match=reason):
        value(WALK, text)


@pytest.mark.parametrize("goal", ["mod(7, 0) = 0", "mod(7, x) = 1"])
def test_a_goal_is_checked_on_a_truncation(goal):
    with pytest.raises(sn.InputError, match=DIVISOR):
        value(walk(top=None), f"P=? [ F<=1 {goal} ]")


GENERATOR = "x : int init 1; n : [0..{0}]; [] n<{0} -> (x'={1}) & (n'=n+1);"


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (module(GENERATOR.format(3, "mod(1103515245*x+12345, 2147483647)")), OVERFLOW),
        (module(GENERATOR.format(40, "3*x")), OVERFLOW),
        (module(GENERATOR.format(60, "-2*x")), OVERFLOW),
        (
            module(GENERATOR.format(3, "x+1").replace("init 1", "init 9007199254740991")),
            OVERFLOW,
        ),
        (module("x : [0..9007199254740993];"), OVERFLOW),
        (module("x : [1..2]; [] x=1 & x*pow(2,53)+1 > x*pow(2,53) -> (x'=2);"), OVERFLOW),
        (module("x : [0..3];", "init mod(x*pow(3,40)+1, 2)=0 endinit"), OVERFLOW),
        (module("x : [0..3]; [] mod(7, x)=0 -> (x'=1);"), DIVISOR),
        (module("x : [-3..3] init 0; [] x=0 -> (x'=mod(7, -3));"), DIVISOR),
        (module("x : [0..3]; [] true -> (x'=pow(2, x-1));"), "negative exponent"),
        (module("x : [0..K];", "const int K = pow(2, -1);"), "negative exponent"),
    ],
)
def test_refused_models(text, reason):
    with pytest.raises(sn.InputError, match=reason):
        value(text, "filter(count, true)")


@pytest.mark.parametrize("domain", ["[0..9]", "[-9..9]", "int"])
@pytest.mark.parametrize(
    ("update", "reason"),
    [
        ("mod(mod(-y, pow(2,60)), 10)", OVERFLOW),
        ("pow(2,-1)", FRACTION),
        ("y + pow(2,-1)", FRACTION),
        ("max(y * pow(2,-1), 0)", FRACTION),
        ("pow(2,-y)", FRACTION),
        ("mod(pow(2,-y), 2)", FRACTION),
        ("mod(3, y-1)", DIVISOR),
    ],
)
def test_a_faulty_update_is_blamed_before_the_filter_that_it_empties(domain, update, reason):
    text = module(f"y : {domain} init 1; n : [0..1]; [] n=0 -> (y'={update}) & (n'=1);")
    with pytest.raises(sn.InputError, match=f"y=1, n=0.*{reason}"):
        value(text, "filter(max, y, n=1)")


def test_an_update_out_of_range_is_blamed_before_the_filter_that_it_empties():
    text = module("y : [0..9] init 1; n : [0..1]; [] n=0 -> (y'=y+20) & (n'=1);")
    with pytest.raises(sn.InputError, match="outside its range"):
        value(text, "filter(max, y, n=1)")


def test_numbers_up_to_the_limit_are_exact():
    assert value(module(GENERATOR.format(33, "3*x")), "filter(max, x)") == 3**33


def test_what_is_never_evaluated_is_no_error():
    commands = "[] x=0 -> (x'=1); [] x=2 -> (x'=mod(7, 0)); [] x>=2 -> (x'=mod(x*pow(3,40), 3));"
    text = module(f"x : [0..3]; {commands}", 'label "unused" = mod(7, x)=0;')
    assert value(text, "P=? [ F x=1 ]") == 1


@pytest.mark.parametrize("given", [9007199254740993, "9007199254740993"])
def test_a_given_constant_keeps_its_digits(given):
    text = module("x : [0..9] init mod(K, 10);", "const int K;")
    assert sn.check(model(text, K=given), "x")[0].value == 3
    assert value(WALK, "mod(K, 10)", constants={"K": given}) == 3


def test_the_property_of_a_file_that_has_no_value_is_named(tmp_path):
    (tmp_path / "m.pm").write_text("dtmc module m x : [0..1]; [] true -> (x'=1); endmodule")
    (tmp_path / "m.props").write_text('"fine": x = 0;\n"spoilt": mod(7, x) = 0;\n')
    with pytest.raises(sn.InputError, match=f"the property 'spoilt': .*{DIVISOR}"):
        sn.check(sn.load(tmp_path / "m.pm"), tmp_path / "m.props")
