"""The values of properties against closed forms and mpmath, and their errors against the truth."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy.stats import binom, poisson
from support import prism
from support.prism import model, value, walk

import sparsenet as sn
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.functionals.sweeps import by_sweeps

# It goes from 0 to 1 at the rate 2, and on to 2 at the rate 3.
TWO_STEPS = """ctmc module m x : [0..2]; [a] x=0 -> 2 : (x'=1); [b] x=1 -> 3 : (x'=2); endmodule
    rewards "r" x=1 : 5; [a] true : 7; endrewards rewards "signed" true : x-1; endrewards"""
COUNTER = """dtmc module m x : [0..400]; [] x<400 -> 0.25 : (x'=x+1) + 0.75 : true; endmodule
    rewards true : x; endrewards"""


def holds(text, asked, truth, **options):
    """From the start alone, and as one of all the states, which is solved backwards."""
    both = [asked, f'filter(sum, "init" ? {asked} : 0)']
    for found in sn.check(model(text), both, **options).properties:
        assert abs(found.value - truth) <= found.error + 8e-16 * abs(truth), found
        assert found.error <= 1e-6 * abs(truth), found


def at_one(t):
    return 2 * (mp.exp(-2 * t) - mp.exp(-3 * t))


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("P=? [ F<=0.5 x=1 ]", 1 - mp.exp(-1)),
        ("P=? [ F=0.5 x=1 ]", at_one(0.5)),
        ("P=? [ F[0.5,1] x=1 ]", at_one(0.5) + mp.exp(-1) - mp.exp(-2)),
        ("P=? [ F>=0.5 x=1 ]", at_one(0.5) + mp.exp(-1)),
        ("P=? [ x=0 U[0.5,1] x=1 ]", mp.exp(-1) - mp.exp(-2)),
        ("P=? [ x=0 U>1 x=1 ]", mp.exp(-2)),
        ("P=? [ G<=100 x=0 ]", mp.exp(-200)),
        ("P=? [ G[20,30] x<2 ]", mp.exp(-60) + at_one(30)),
        ("P=? [ !(F<=50 x=1) ]", mp.exp(-100)),
        ("P=? [ x=0 W<=1 x=2 ]", mp.exp(-2)),
        ("P=? [ x=2 R<=1 x=0 ]", mp.exp(-2)),
        ("P=? [ x=1 R x<2 ]", 1),
        ("P=? [ F<=1e-30 x=2 ]", 3e-60),
        ("R=? [ I=0.5 ]", 5 * at_one(0.5)),
        ("R=? [ C<=1 ]", 7 * (1 - mp.exp(-2)) + 5 * mp.quad(at_one, [0, 1])),
        ("R=? [ F x=2 ]", 7 + 5 / 3),
        ("R=? [ C ]", 7 + 5 / 3),
        ("T=? [ F x=2 ]", 5 / 6),
        ('R{"signed"}=? [ F x=2 ]', -0.5),
        ('R{"signed"}=? [ S ]', 1),
        ("1 - P=? [ F<=1 x=1 ] / 2", (1 + mp.exp(-2)) / 2),
        ("max(P=? [ X x=1 ], 0.5) + (P>0.9 [ F<=1 x=1 ] ? 10 : 20)", 21),
        ("P=? [ F<=1 P>0.9 [ F<=1 x=2 ] ]", 1 - mp.exp(-2)),
    ],
)
def test_continuous_time(asked, truth):
    holds(TWO_STEPS, asked, float(truth))


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("P=? [ F<=10 x=3 ]", binom.sf(2, 10, 0.25)),
        ("P=? [ F<10 x=3 ]", binom.sf(2, 9, 0.25)),
        ("P=? [ F<=300 x=300 ]", 0.25**300),
        ("P=? [ x=0 U[3,3] x=1 ]", 0.75**2 * 0.25),
        ("P=? [ x=0 U>2 x=1 ]", 0.75**2),
        ("P=? [ G<=500 x=0 ]", 0.75**500),
        ("P=? [ X x=0 ]", 0.75),
        ("R=? [ I=8 ]", 2),
        ("R=? [ C<=8 ]", 7),
        ("R=? [ F x=400 ]", 4 * 399 * 200),
        ("T=? [ F x=400 ]", 1600),
    ],
)
def test_discrete_time(asked, truth):
    holds(COUNTER, asked, truth)


def test_rare_events_have_their_digits():
    text, ratio = walk(top=300, start=1), mp.mpf(1) / 2
    holds(text, "P=? [ x>0 U x=300 ]", float(1 / (2 ** mp.mpf(300) - 1)))
    holds(text, "S=? [ x=300 ]", float(ratio**301 / (1 - ratio**301)))
    holds(text, "T=? [ F x=300 ]", float(2 ** mp.mpf(301) - 303))


def test_a_chance_that_underflows_on_a_finite_chain_is_a_bound():
    with pytest.warns(sn.SparsenetWarning, match="too small to be known"):
        found = sn.check(model(walk(top=3000, start=1)), "P=? [ x>0 U x=3000 ]")[0]
    assert found.value <= found.error < 1e-250


def test_a_filter_after_a_trillion_steps():
    text = """dtmc module m x : [0..2];
        [] x=0 -> 1e-12 : (x'=2) + 1-1e-12 : (x'=1); [] x=1 -> (x'=0); endmodule"""
    holds(text, "P=? [ F<=1000000000000 x=2 ]", -math.expm1(5e11 * math.log1p(-1e-12)))


def test_a_rare_long_run_value_in_a_chain_too_wide_to_eliminate():
    copies = "".join(f"module m{k} = m [x=x{k}, up=up{k}, down=down{k}] endmodule " for k in (1, 2))
    found = sn.check(model(walk(top=34, down=4) + copies), "S=? [ x=34 & x1=34 ]")[0]
    assert found.value == pytest.approx((0.75 * 0.25**34) ** 2, rel=1e-6, abs=0)


def test_several_closed_classes():
    text = """ctmc module m x : [0..4];
        [] x=0 -> 1 : (x'=1) + 3 : (x'=3); [] x=1 -> 1 : (x'=2); [] x=2 -> 4 : (x'=1);
        [] x=3 -> 1e-40 : (x'=4); [] x=4 -> (x'=3); endmodule rewards true : x; endrewards"""
    holds(text, "S=? [ x=2 ]", 0.05)
    holds(text, "S=? [ x=4 ]", 0.75e-40)
    holds(text, "R=? [ S ]", 0.25 * 1.2 + 0.75 * 3)
    assert value(text, "filter(count, S>0 [ x=4 ])") == 3
    assert value(text, "R=? [ F x=2 ]") == value(text, "R=? [ C ]") == math.inf


@pytest.mark.parametrize(
    ("text", "asked", "truth"),
    [
        (TWO_STEPS, "P>=1 [ F x=2 ]", True),
        (TWO_STEPS, "P>=1 [ F<=1000 x=2 ]", False),
        (TWO_STEPS, "P<1 [ F<=1000 x=2 ]", True),
        (TWO_STEPS, "P>0 [ F<=1e-200 x=2 ]", True),
        (TWO_STEPS, "P>0 [ x=0 U<=5 x=2 ]", False),
        (TWO_STEPS, "S>=1 [ x=2 ] & R<9 [ F x=2 ] & !P>0.5 [ X x=2 ]", True),
        (COUNTER, "P>0 [ F<=4 x=5 ]", False),
        (COUNTER, "P>=1 [ G<=4 x<5 ]", True),
    ],
)
def test_a_comparison_with_0_or_1_is_exact(text, asked, truth):
    found = sn.check(model(text), asked)
    assert (found[0].value, found.warnings) == (truth, ())


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("filter(min, T=? [ F x=2 ], x<2)", 1 / 3),
        ("filter(max, T=? [ F x=2 ])", 5 / 6),
        ("filter(avg, T=? [ F x=2 ], x<2)", 7 / 12),
        ("filter(+, x*x)", 5),
        ("filter(range, T=? [ F x=2 ])", (0, 5 / 6)),
        ("filter(first, T=? [ F x=2 ], x>0)", 1 / 3),
        ("filter(state, T=? [ F x=2 ], x=1)", 1 / 3),
        ("filter(count, P>0 [ F x=1 ])", 2),
        ("filter(forall, P>0 [ F x=1 ])", False),
        ("filter(&, P>0 [ F x=1 ], x<2)", True),
        ('filter(exists, "deadlock" & x=2)', True),
        ("filter(store, x+1)", 1),
        ("filter(state, x, filter(argmin, T=? [ F x=2 ], x<2))", 1),
        ("filter(print, x, x=2)", 0),
        ("P=? [ F<=1 x=2 {x=1} ]", 1 - math.exp(-3)),
        ("T=? [ F x=2 {true}{min}{max} ]", (0, 5 / 6)),
        ("T=? [ F x=2 ] / filter(max, x)", 5 / 12),
    ],
)
def test_a_filter(asked, truth):
    assert value(TWO_STEPS, asked) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("kind", "asked", "truth"),
    [
        ("ctmc", 'S=? [ "empty" ]', 0.5),
        ("ctmc", "S=? [ x>=60 ]", 0.5**60),
        ("ctmc", "R=? [ S ]", 1),
        ("ctmc", "P=? [ x>0 U x=80 ]", 1 / (2**80 - 1)),
        ("ctmc", 'T=? [ F "empty" ]', 1),
        ("ctmc", 'R=? [ F "empty" ]', 2),
        ("ctmc", "P=? [ X x=2 ]", 1 / 3),
        ("dtmc", "R=? [ S ]", 1),
        ("dtmc", "P=? [ F<=70 x=71 ]", 3.0**-70),
        ("dtmc", 'T=? [ F "empty" ]', 3),
    ],
)
def test_an_unbounded_queue(kind, asked, truth):
    rates = {"up": "1/3", "down": "2/3"} if kind == "dtmc" else {}
    found = sn.check(model(walk(kind, None, start=1, **rates)), asked)
    assert found.is_truncated
    assert abs(found[0].value - truth) <= found[0].error + 1e-14 * truth
    assert found[0].error <= 1e-6 * truth


@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ("P=? [ F<=10 x>=150 ]", poisson.sf(149, 30)),
        ("P=? [ G<=10 x<3 ]", poisson.cdf(2, 30)),
        ("P=? [ F[5,10] x=20 ]", poisson.cdf(20, 15) - poisson.cdf(19, 30)),
        ("R=? [ I=100 ]", 300),
        ("R=? [ C<=10 ]", 150),
    ],
)
def test_a_poisson_process(asked, truth):
    found = sn.check(model(walk(top=None, up=3, down=0)), asked)[0]
    assert abs(found.value - truth) <= found.error + 1e-12 * truth
    assert found.error <= 1e-6 * truth


def test_what_needs_every_state_of_an_infinite_model_is_refused(monkeypatch):
    monkeypatch.setattr("sparsenet.queries.properties.checker._SEARCH", 10_000)
    with pytest.raises(sn.TooManyStatesError, match=r"needs all the states.*max_queue"):
        value(walk(top=None), "filter(max, x)")
    with pytest.warns(sn.SparsenetWarning, match="those of the box"):
        assert value(walk(top=None), "filter(max, x)", max_queue=7) == 7
    for guard in ("x<90000", "x*x<810000"):  # only the first shows its end
        found = value(walk(top=None).replace("true -> 1", f"{guard} -> 1"), "filter(max, x)")
        assert found == (90_000 if guard == "x<90000" else 900)


def test_a_stiff_chain_over_a_long_time():
    """Two queues that ignore each other; one is fast, and the other's mean is known."""
    text = """ctmc
        module fast x : [0..59]; [] x<59 -> 900 : (x'=x+1); [] x>0 -> 1000 : (x'=x-1); endmodule
        module slow y : [0..60]; [] y<60 -> (60-y)/100 : (y'=y+1); endmodule
        rewards true : y; endrewards"""
    found = sn.check(model(text), ["R=? [ I=50 ]", "R=? [ C<=50 ]", "P=? [ F<=50 y=30 ]"])
    p = 1 - math.exp(-0.5)
    for own, truth in zip(
        found.properties, (60 * p, 3000 - 6000 * p, binom.sf(29, 60, p)), strict=True
    ):
        assert abs(own.value - truth) <= own.error + 1e-13 * truth
        assert own.error <= 1e-6 * truth


@pytest.mark.parametrize("seed", range(6))
def test_sweeps_enclose_the_truth(seed):
    rng, size = np.random.default_rng(seed), 60
    table = rng.random((size, size)) * (rng.random((size, size)) < 0.1) * (1 - np.eye(size))
    table = np.triu(table) if seed % 2 else table
    outflow, b = 0.01 + rng.random(size), 10.0 ** rng.uniform(-30, 0, size)
    with mp.workdps(60):
        matrix = mp.diag([mp.fsum([*row, out]) for row, out in zip(table, outflow, strict=True)])
        truth = np.array(mp.lu_solve(matrix - mp.matrix(table), mp.matrix(b)), float).ravel()
    rates = RowBlock.from_entries(SERIAL, size, *table.nonzero(), table[table > 0])
    x, error = by_sweeps(FiniteChain(rates, leak=outflow), b, np.ones(size, bool), 1e-9)
    assert (np.abs(x - truth) <= error).all()
    assert (error <= 1e-9 * x).all()


def test_sweeps_give_up_where_iteration_would_stop_early():
    """A long walk that is nearly always thrown back to its middle."""
    text = """dtmc module m x : [0..5000] init 2500;
        [] x=2500 -> 0.7 : (x'=x-1) + 0.3 : (x'=x+1);
        [] x>0 & x<2500 -> 0.99 : (x'=x-1) + 0.01 : (x'=2500);
        [] x>2500 & x<5000 -> 0.99 : (x'=x+1) + 0.01 : (x'=2500); endmodule"""
    holds(text, "P=? [ F x=0 ]", 0.7)


def test_a_file_of_properties(tmp_path):
    (path := tmp_path / "asked.csl").write_text(
        'const double T; const int K = 2*L; const L; // comment\nlabel "done" = x=K;\n'
        '"soon": P=? [ F<=T\n  "done" ]\n\n"half":\n "soon"\n / 2; '
        '"path": P=? [ G F x=1 ]\nS=? ["done"]'
    )
    found = sn.check(model(TWO_STEPS), path, name=["half", "soon"], constants={"T": 1, "L": 1})
    truth = 1 - math.exp(-2) - float(at_one(1))
    assert [(own.name, own.text) for own in found.properties] == [
        ("half", '"soon" / 2'),
        ("soon", 'P=? [ F<=T "done" ]'),
    ]
    assert found["half"].value == pytest.approx(truth / 2)
    with pytest.raises(sn.InputError, match=r"asked\.csl: line 8, column 21: LTL formulas"):
        sn.check(model(TWO_STEPS), path, constants={"T": 1, "L": 1})
    with pytest.raises(sn.InputError, match="line 1, column 1: the constant 'T' has no value"):
        sn.check(model(TWO_STEPS), path, name="soon", constants={"L": 1})
    with pytest.raises(sn.InputError, match="cannot set t: unknown constant 't'; did you mean 'T'"):
        sn.check(model(TWO_STEPS), path, constants={"t": 1})
    with pytest.raises(sn.InputError, match="unknown property 'son'"):
        sn.check(model(TWO_STEPS), path, name="son")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ("P=? [ F G x=1 ]", "LTL formulas"),
        ("P=? [ (F x=1) & (F x=2) ]", "LTL formulas"),
        ("P=? [ x=0 U x=1 U x=2 ]", "LTL formulas"),
        ("E [ F x=1 ]", "path quantifiers"),
        ("multi(P=? [ F x=1 ], P=? [ F x=2 ])", "multi-objective"),
        ("P=? [ F x=1 || F x=2 ]", "conditional probabilities"),
        ('P=? [ F{"r"}<=3 x=1 ]', "a bound on a reward"),
        ("P=? [ x=0 & G F x=1 ]", "LTL formulas"),
        ("R=? [ X X true ]", "LTL formulas"),
        ("R=? [ G x<2 ]", "not co-safe"),
        ("R=? [ x=1 | !F x=2 ]", "not co-safe"),
        ("R=? [ F<=2 x=2 ]", "a path with a time bound"),
        ("R=? [ C{discount=0.5} ]", "discounted rewards"),
        ("R=? [ F{discount=0.5} x=2 ]", "discounted rewards"),
        ('R{"r"}/{"signed"}=? [ S ]', "ratios of two rewards"),
        ("P(exact)=? [ F x=1 ]", "modifiers of an operator"),
        ("Pmaxmin=? [ F x=1 ]", "interval models"),
        ('R{"r"}minmax=? [ F x=1 ]', "interval models"),
        ("<<1>> P>0 [ F x=1 ]", "coalitions"),
        ("[[*]] P>0 [ F x=1 ]", "coalitions"),
        ("P=? [ F A [ G x=2 ] ]", "path quantifiers"),
        ('P=? [ HOA: {"a.hoa", "a" <- x=1} ]', "automata"),
        ("P=? [ X<=2 x=1 ]", "X takes no time bound"),
        ("P=? [ (F x=1) = true ]", "can be combined only by"),
        ("P=? [ filter(forall, F x=1) ]", "has no value in a state"),
        ("P=? [ F x=1", r"line 1, column 12: expected '\]'"),
        ('P=? [ F "up" ]', "column 9: unknown label 'up'"),
        ('R{"s"}=? [ S ]', "unknown reward structure 's'"),
        ("R{3}=? [ S ]", "has 2 reward structures"),
        ("P=? [ F x ]", "must be true or false"),
        ("P>2 [ F x=1 ]", "a probability cannot be 2"),
        ("P=? [ F[2,1] x=1 ]", "no time lies in this interval"),
        ("P=? [ F<=x x=1 ]", "depends on the state"),
        ("filter(median, x)", "unknown filter 'median'"),
        ("filter(state, x)", "the filter state meets 3 states"),
        ("filter(range, x) + 1", "this is a range"),
        ("filter(range, x) = 1", "this is a range"),
        ("true ? filter(range, x) : 0", "this is a range"),
        ('"a": 1; "a": 2; "a" + 1', '"a" is defined twice'),
        ("const T = 2; T>1 & E [ F x=1 ]", "path quantifiers"),
    ],
)
def test_a_property_that_is_refused(asked, message):
    with pytest.raises(sn.InputError, match=message):
        value(TWO_STEPS, asked)


def test_steps_are_whole():
    with pytest.raises(sn.InputError, match="give a whole number of steps"):
        value(COUNTER, "P=? [ F<=1.5 x=1 ]")
    with pytest.raises(sn.InputError, match="a dtmc counts steps"):
        sn.transient(model(prism.coins(2)), 1.5)


@pytest.mark.parametrize("creep", [0, 1e-7])
def test_a_chain_that_has_settled_or_only_seems_to(creep):
    """Beside a fast queue, a failure that is very rare, and a change that is very slow."""
    copy = "module n = m [x=y, up=a, down=b] endmodule"
    text = f"""{walk(top=33, up=50, down=150)} {copy}
        module rare f : bool; [] !f -> 1e-30 : (f'=true); endmodule
        module slow s : bool; [] !s -> {creep} : (s'=true); endmodule
        rewards "broken" f : 1; endrewards"""
    asked = [
        "P=? [ F<=60 f ]",
        'R{"broken"}=? [ C<=60 ]',
        "P=? [ F=60 f & s ]",
        "P=? [ F=60 x=20 ]",
    ]
    truths = (6e-29, 1.8e-27, -6e-29 * math.expm1(-60 * creep), 2 / 3**21)
    for found, truth in zip(sn.check(model(text), asked).properties, truths, strict=True):
        assert abs(found.value - truth) <= found.error + 1e-14 * truth
        assert found.error <= 1e-6 * truth


def test_a_small_chain_over_a_billion_jumps():
    text = """ctmc module fast x : bool; [] true -> 1000 : (x'=!x); endmodule
        module slow f : bool; [] !f & x -> 2e-20 : (f'=true); endmodule rewards x : 3; endrewards"""
    holds(text, "P=? [ F<=1e7 f ]", -math.expm1(-2e-20 * (5e6 - 1 / 4000)))
    holds(text, "R=? [ C<=1e7 ]", 3 * (5e6 - 1 / 4000))


def test_what_the_graph_gives_has_no_error():
    found = sn.check(model(TWO_STEPS), ["P=? [ F x=2 ]", "P=? [ F x=2 ] = 1", "P=? [ x=0 U x=2 ]"])
    assert [(own.value, own.error) for own in found.properties] == [(1, 0), (True, 0), (0, 0)]
    assert not found.warnings
