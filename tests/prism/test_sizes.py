"""Files that are long in one way: their values, and work that grows no faster than the text."""

import cProfile

import pytest
from support.prism import model, value

import sparsenet as sn


def joined(sign, count, pattern):
    return sign.join(pattern.format(k=k, next=k + 1, n=count) for k in range(count))


def fan(n, weight="1/{n}", low=0):
    """One command with n updates."""
    updates = joined("+", n, weight + " : (x'={k})")
    return f"""dtmc module m x : [0..{n}] init {n}; y : [{low}..1] init 0;
        [] x={n} -> {updates}; [] x=0 -> (y'=1) & (x'={n}); endmodule"""


def ladder(n, guard="x={k}", kind="dtmc", action=""):
    """n commands, each of which takes x to the next rung."""
    commands = joined("", n, f"[{action}] {guard} -> (x'={{next}});")
    return f"{kind} module m x : [0..{n}]; y : [-1..1] init 0; {commands} endmodule "


def rewards(n, item):
    return f"rewards {joined('', n, item)} endrewards"


def chain(n, word, first, step):
    """Definitions that each use the one before. The last is `d{n}`."""
    return f"{word} d0 = {first};" + joined("", n, f"{word} d{{next}} = {step};")


# For each kind of size: the model of size n, a property, and its value.
LONG = {
    "updates": (fan, "P=? [ X x=1 ]", lambda n: 1 / n),
    "updates that depend on the state": (
        lambda n: fan(n, "(y+2)/({n}*(y+2))", low=-1),
        "P=? [ F y=1 ]",
        lambda n: 1 / n,
    ),
    "updates in an action": (
        lambda n: fan(n).replace("[]", "[a]") + " module o [a] x>=0 -> true; endmodule",
        "P=? [ X x=1 ]",
        lambda n: 1 / n,
    ),
    "commands": (ladder, 'T=? [ F "deadlock" ]', lambda n: n),
    "commands whose guards are no boxes": (
        lambda n: ladder(n, "x+y={k}"),
        'T=? [ F "deadlock" ]',
        lambda n: n,
    ),
    "commands that overlap": (
        lambda n: ladder(n, "x<={k}") + rewards(1, "[] true : 3;"),
        "P=? [ X x=2 ] * R=? [ C<=1 ]",
        lambda n: 3 / n,
    ),
    "rewards on transitions": (
        lambda n: ladder(n, kind="ctmc") + rewards(n, "[] x={k} : {next};"),
        "R=? [ C ]",
        lambda n: n * (n + 1) / 2,
    ),
    "actions with rewards": (
        lambda n: ladder(n, action="a{k}") + rewards(n, "[a{k}] true : {next};"),
        "R=? [ C ]",
        lambda n: n * (n + 1) / 2,
    ),
    "modules": (
        lambda n: (
            "dtmc module m0 x0 : bool; [a] true -> (x0'=!x0); endmodule "
            + joined("", n, "module m{next} = m{k} [x{k}=x{next}] endmodule ")
        ),
        "P=? [ X x9 ]",
        lambda n: 1,
    ),
    "labels": (
        lambda n: ladder(9) + joined("", n, 'label "l{k}" = x={k};'),
        'T=? [ F "l7" ]',
        lambda n: 7,
    ),
}


@pytest.mark.parametrize("kind", LONG)
def test_the_work_is_linear(kind):
    text, asked, truth = LONG[kind]
    value(text(64), asked)  # which imports and compiles
    calls = []
    for n in (64, 192):
        profile = cProfile.Profile()
        assert profile.runcall(value, text(n), asked) == pytest.approx(truth(n))
        calls.append(sum(entry.callcount for entry in profile.getstats()))
    assert calls[1] < 3.3 * calls[0]


@pytest.mark.parametrize(
    ("head", "asked", "truth"),
    [
        (chain(1500, "const", "1", "d{k} + 2"), "d1500", 3001),
        (chain(1500, "formula", "x", "d{k} + x"), "d1500", 3 * 1501),
        (chain(1501, "formula", "x", "{k} - d{k}"), "d1501", 747),
        (chain(1500, "formula", "false", "d{k} | x={k}"), "d1500", True),
        (chain(1500, "formula", "x", "max(d{k}, {k} - x)"), "d1500", 1496),
        (chain(100, "formula", "0", "x={k} ? 7 : d{k} + 1"), "d100", 103),
        ("", "(" * 1500 + "x" + " - 1)" * 1500, -1497),
        ("", "(" * 1500 + "x" + " * x / 3)" * 1500, 3),
        ("", "(x>0 & " * 1500 + "x=3" + ")" * 1500, True),
        ("", joined("", 1500, "min({next} + x, ") + "9" + ")" * 1500, 4),
    ],
    ids=range(10),
)
def test_a_long_chain(head, asked, truth):
    assert value(f"dtmc {head} module m x : [0..9] init 3; endmodule", asked) == truth


def test_a_formula_that_is_too_deep_is_named():
    text = ladder(1, "d500>0") + chain(500, "formula", "x", "x={k} ? 7 : d{k} + 1")
    with pytest.raises(sn.InputError, match=r"'d\d+' is nested too deeply"):
        model(text)
