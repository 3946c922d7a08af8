"""What a PRISM file means, against values worked out by hand, and how a wrong one is refused."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.stats
from support import EXAMPLES, prism
from support.damage import damaged
from support.prism import model, value

import sparsenet as sn

STILL = "dtmc module m x : [0..9] init 3; endmodule"


def module(body, head="ctmc", tail=""):
    return f"{head}\nmodule m\n{body}\nendmodule\n{tail}"


def rates(text, **constants):
    """{(state, state): rate}, off the diagonal."""
    found = sn.generator(own := model(text, **constants))
    states, q = list(zip(*own.shown(found.queue_lengths), strict=True)), found.matrix.tocoo()
    return {
        (states[i], states[j]): x for i, j, x in zip(q.row, q.col, q.data, strict=True) if i != j
    }


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("7/2", 3.5),
        ("1 - 2 - x", -4),
        ("12/x/2", 2.0),
        ("-x^2", 9),
        ("2^x^2", 512),
        ("2^-1.0^2", 2.0),
        ("min(4) + max(x)", 7),
        ("true = !x=2", True),
        ("true = !false & false", False),
        ("2*x^2 + -1", 17),
        ("min(5, x, 4) + max(1, 2.5)", 5.5),
        ("floor(-x/2) * 10 + ceil(x/2)", -18),
        ("round(-x/2) * 10 + round(x/2)", -8),
        ("mod(-x, 5)", 2),
        ("pow(2, x) + func(max, x, 7)", 15),
        ("log(8, 2)", 3.0),
        ("1e-1 + .5 + 2.", 2.6),
        ("x>2 ? x>3 ? 1 : 2 : 3", 2),
        ("x=1 ? 10 : x=3 ? 30 : 0", 30),
        ("!x=2", True),
        ("true | false & false", True),
        ("false => false => false", True),
        ("false <=> true | true", False),
        ("x<4 = x>2", True),
        ("+".join(["x"] * 3000) + "-x", 8997),
        ("*".join(["x/x"] * 1000), 1.0),
        ("".join(f"x>{k} ? {k} : " for k in range(1000, -500, -1)) + "7", 2),
        ("&".join(["x>0"] * 3000), True),
    ],
    ids=lambda text: str(text)[:30],
)
def test_an_expression(text, truth):
    found = value(STILL, text)
    assert found == pytest.approx(truth)
    assert type(found) is type(truth)


def test_constants_in_any_order_and_spelling():
    text = module(
        "x : [0..top] init top; b : bool init flag; [] x>0 -> r*p : (x'=x-1);",
        "const top = 2*n; const int n; stochastic rate r = 3; prob p = 1/n; const bool flag;",
    )
    assert rates(text, n="3-2", flag="true") == {((2, 1), (1, 1)): 3, ((1, 1), (0, 1)): 3}
    assert rates(text, n=1.0, flag=False, top=1, r=0.5) == {((1, 0), (0, 0)): 0.5}


def test_synchronised_rates_multiply_and_an_action_waits_for_every_module():
    text = """ctmc
        module a x : [0..2]; [go] x=0 -> 2 : (x'=1) + 3 : (x'=2); endmodule
        module b y : [0..2]; [go] y=1 -> 5 : (y'=2); [go] y=1 -> 7 : true;
        [] y=0 -> (y'=1); endmodule"""
    assert rates(text) == {
        ((0, 0), (0, 1)): 1,
        **{((0, 1), (x, y)): a * b for x, a in ((1, 2), (2, 3)) for y, b in ((2, 5), (1, 7))},
    }


def test_a_dtmc_picks_among_its_enabled_commands_evenly():
    text = """probabilistic
        module a x : [0..3]; [] x=0 -> 0.25 : (x'=1) + 0.75 : true; [s] x=0 -> (x'=2);
        [s] x=0 -> (x'=3); endmodule
        module b y : bool; [s] true -> (y'=true); [s] x=0 -> true; [s] x>5 -> true; endmodule"""
    chances = {to: p for (_, to), p in rates(text).items()}
    assert chances == pytest.approx({(1, 0): 0.05, **{(x, y): 0.2 for x in (2, 3) for y in (0, 1)}})
    assert value(text, "P=? [ X x=0 ]") == pytest.approx(0.15)
    assert value(text, 'P=? [ F=7 "deadlock" ]') == pytest.approx(1 - 0.15**7)


def test_formulas_are_expanded_before_a_module_is_renamed():
    text = """ctmc const slow = 1; const fast = 4; formula free = x=0;
        module a x : [0..1]; [one] free -> slow : (x'=1); endmodule
        module b = a [x=y, slow=fast, one=two] endmodule
        module c = b [y=z, two=three, fast=slow] endmodule"""
    first = {to: rate for (at, to), rate in rates(text).items() if at == (1, 0, 0)}
    assert first == {(1, 1, 0): 4, (1, 0, 1): 1}


def test_updates_are_simultaneous_and_globals_are_shared():
    text = """ctmc global g : [1..3] init 3;
        module a x : [1..3]; [] x<g -> (x'=g) & (g'=x); endmodule
        module b [] g=1 -> 2 : (g'=2); endmodule"""
    assert rates(text) == {((3, 1), (1, 3)): 1, ((1, 3), (2, 3)): 2}


@pytest.mark.parametrize(
    ("system", "moves"),
    [
        ("a || b || c", {(1, 1, 1): 30}),
        ("(a || b) ||| c", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("(a ||| b) |[s]| c", {(1, 0, 1): 10, (0, 1, 1): 15}),
        ("a ||| b || c", {(1, 0, 0): 2, (0, 1, 1): 15}),
        ("a || b ||| c", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("a | | b | | | c", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("a ||| b |[s]| c", {(1, 0, 0): 2, (0, 1, 1): 15}),
        ("a | [s] | b ||| c", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("a || b{s<-t} |[t]| c{s<-t}", {(1, 0, 0): 2, (0, 1, 1): 15}),
        ("a |[t]| b{s<-t} |[s]| c", {(1, 0, 1): 10}),
        ("(a |[s]| b{s<-t}) || c", {(0, 1, 0): 3}),  # s is blocked, and so blocks c
        ("a || b || c/{s}", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("(a || b)/{s} || c", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("a{s<-t}{t<-u} || b{s<-u} || c", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ('"ab" a ||| b endsystem system "ab" || c', {(1, 0, 1): 10, (0, 1, 1): 15}),
        ('"all" "ab" ||| c endsystem system "ab" a || b', {(1, 1, 0): 6, (0, 0, 1): 5}),
        ('"all" endsystem system "all" a || b || c', {(1, 1, 1): 30}),
        ("a/{s} || b || c", {(1, 0, 0): 2, (0, 1, 1): 15}),
        ("a{s<-t} || b || c{s<-t}", {(1, 0, 1): 10, (0, 1, 0): 3}),
    ],
)
def test_a_system_block(system, moves):
    parts = (
        f"module {name} x{name} : bool; [s] !x{name} -> {rate} : (x{name}'=true); endmodule\n"
        for name, rate in zip("abc", (2, 3, 5), strict=True)
    )
    found = rates(f"ctmc {''.join(parts)} system {system} endsystem")
    assert {to: rate for (at, to), rate in found.items() if not any(at)} == moves


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_a_large_action_is_one_event(kind):
    own = model(prism.coins(9, kind))
    assert len(own.events) == 1
    found = sn.check(own, ["R=? [ S ]", "P=? [ X heads=9 ]"])
    assert (found.states, found.transitions) == (2**9, 4**9)
    assert [answer.value for answer in found.properties] == pytest.approx([9 * 0.75, 0.3**9])
    assert sn.check(own).transitions == 4**9
    assert sn.validate(own).holds


def test_forty_modules_in_one_action_cost_nothing_ahead_of_time():
    copies = "".join(f"module c{k} = c0 [x0=x{k}] endmodule " for k in range(1, 40))
    steps = "".join(f"[tick] x0={k} -> (x0'={(k + 1) % 5});" for k in range(5))
    found = sn.check(
        model(f"dtmc module c0 x0 : [0..4]; {steps} endmodule {copies}"), "S=? [ x39=2 ]"
    )
    assert (found.states, found[0].value) == (5, pytest.approx(0.2))


def test_a_state_of_more_than_64_bits(tmp_path):
    own = model(prism.ring(150))
    stays = 1 / (1 + np.arange(150) % 3)
    found = sn.stationary(own, checkpoint=tmp_path / "saved")
    assert found.states == 150
    assert [law.mean for law in found.queues.values()] == pytest.approx(stays / stays.sum())
    assert (found.queue_lengths == np.eye(150)[::-1]).all()
    again = sn.stationary(own, checkpoint=tmp_path / "saved")
    assert again.probability == pytest.approx(found.probability)
    assert sn.check(own, "T=? [ F t149 ]")[0].value == pytest.approx(stays[:-1].sum())
    later = sn.transient(own, [30, 40], rtol=1e-6)
    # By uniformization at rate 3. Over half of this tiny mean is from a second lap.
    law, exact = np.eye(150)[0], 0.0
    for chance in scipy.stats.poisson.pmf(np.arange(500), 3 * 40):
        exact, moved = exact + chance * law[1], law / (3 * stays)
        law = law - moved + np.roll(moved, 1)
    assert later.times[1].mean("t1") == pytest.approx(exact, rel=1e-6, abs=0)
    assert later.probability[1, -2] == later.times[1].mean("t1")


def test_a_wide_state_with_an_unbounded_variable():
    text = (
        prism.ring(70) + "module q n : int; [] true -> (n'=n+1); [] n>0 -> 2 : (n'=n-1); endmodule"
    )
    assert sn.stationary(model(text)).mean("n") == pytest.approx(1)
    assert value(text, "P=? [ F<=1 t1 & n=0 ]") > 0


def test_negative_values():
    text = module("x : [-3..2] init -1; [] x<2 -> (x'=x+1); [] x>-3 -> 2 : (x'=x-1);")
    law = 0.5 ** np.arange(6) / (2 - 0.5**5)
    found = sn.stationary(model(text))
    assert found.queues["x"].first == -3
    assert found.marginal("x") == pytest.approx(law)
    assert found.mean("x") == pytest.approx(law @ np.arange(-3, 3))
    assert found.intervals["queues"]["x"] == pytest.approx((found.mean("x"),) * 2)
    assert sorted(found.to_pandas()["x"]) == list(range(-3, 3))
    assert sn.transient(model(text), 0, start="x=-2").times[0].mean("x") == -2


def test_an_unbounded_variable_is_a_queue():
    found = sn.stationary(model(prism.walk(top=None, up=4, down=5)))
    assert found.mean("x") == pytest.approx(4)
    assert found.labels == {"empty": pytest.approx(0.2)}
    assert found.accuracy.bound < 1e-8
    with pytest.raises(sn.UnstableError):
        sn.stationary(model(prism.walk(top=None, up=5, down=4)))


def test_an_unbounded_variable_of_either_sign():
    text = module(
        "x : int; [] true -> 1 : (x'=x+1) + 3 : (x'=x-1);", tail="rewards true : x; endrewards"
    )
    at = sn.transient(model(text), 2).times[0]
    assert (at.mean("x"), at.variance("x")) == pytest.approx((-4, 8))
    assert value(text, "R=? [ I=2 ]") == pytest.approx(-4)
    assert value(text, "P=? [ x>-2 U x=1 ]") == pytest.approx((1 - 1 / 9) / (3 - 1 / 9))


def test_several_initial_states():
    text = module(
        "x : [1..6]; y : int; [] x<6 & x>1 -> 0.5 : (x'=x+1) + 0.5 : (x'=x-1);",
        "dtmc",
        "init x<4 & y>=0 & y<=1 endinit",
    )
    found = sn.check(model(text), ["P=? [ F x=6 ]", "P<0.5 [ F x=6 ]", "P>0 [ F x=6 ]"])
    assert (found.states, found.initial_states) == (12, 6)
    assert [own.value for own in found.properties] == [pytest.approx((0, 0.4)), True, False]
    assert sn.stationary(model(text)).mean("x") == pytest.approx(2)
    assert sn.transient(model(text), 0).times[0].mean("y") == pytest.approx(0.5)
    assert value(text, "P=? [ F x=6 ]", start="x=5") == pytest.approx(0.8)


def test_a_reward_is_earned_on_a_loop_but_not_in_a_deadlock():
    text = module(
        "x : bool; [a] !x -> 3 : true; [] !x -> 2 : (x'=true);",
        tail="rewards [a] true : 10; [] true : 1; x : 0; endrewards "
        'rewards "two" !x : 4; endrewards',
    )
    found = sn.check(model(text), ["R=? [ C ]", "R{2}=? [ F x ]", "R{1}=? [ I=0 ]", "P=? [ X x ]"])
    assert [own.value for own in found.properties] == pytest.approx([16, 2, 0, 0.4])
    assert found.transitions == 3
    assert sn.transient(model(text), 0).times[0].rewards == {"1": 32, "two": 4}


def test_a_model_and_its_result_can_be_pickled():
    found = pickle.loads(pickle.dumps(sn.stationary(sn.load(EXAMPLES / "replicas.sm"))))
    assert sn.check(found.model, 'S=? [ "writable" ]')[0].value == pytest.approx(
        found.labels["writable"]
    )


X = "x : [0..2];"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (module(X, "// a ctmc\nmdp"), "line 2, column 1: models of type mdp are not supported"),
        (module("c : clock; invariant c<1 endinvariant", "pta"), "type pta are not"),
        (module(X, "nondeterministic"), "type nondeterministic are not"),
        ("// ctmc", "it is empty"),
        (module(X, ""), "no type, which makes it an mdp"),
        ('{"jani-version": 1, "type": "ctmc"}', "JANI files are not supported"),
        (module("x : [0..2]\n[] x=0 -> true;"), "line 4, column 1: expected ';' or 'init'"),
        (module(X + "\n[] x=0 -> 1 : (x'=1) endmodule"), "line 4, column 22: expected '&' or"),
        (module(X + "\n[] x=0 -> 1 : (x=1);"), "line 4, column 16: expected a variable with a"),
        (module(X + "\n[] x=0 -> # ;"), "line 4, column 11: '#' has no meaning"),
        (module(X + "\n[] x=0 -> exp(2) : true;"), "If 'exp' is meant as a function"),
        ("ctmc module m x : bool;", "line 1, column 24: expected .* not the end"),
        (module(X + "\n[] y=0 -> true;"), "line 4, column 4: unknown name 'y'"),
        (module(X + "\n[] x -> true;"), "line 4, column 4: this is an int, and must be true or"),
        (module(X + "\n[] true -> (x'=x/1);"), "column 16: this is a double, .* floor or ceil"),
        (module(X + "\n[] true -> (x'=1) & (x'=2);"), "'x' is set twice"),
        (module(X + "\n[] true -> 3;"), "this updates nothing"),
        (module(X + "\n[] 0<x<2 -> true;"), "cannot be chained"),
        (module(X + "\n[] true -> pow(1) : true;"), "pow takes two arguments"),
        (module(X + "\n[] true -> [0.4,0.6] : true;", "dtmc"), "line 4, column 12: intervals of"),
        (module(X + "[] true -> 1 : true + [min(x,1), 2] : true;"), "intervals of probabilities"),
        (module(X + "c : clock;"), "the clocks and invariants of timed automata are not"),
        (module(X, tail="observables x endobservables"), "partially observable models are not"),
        (module(X, tail='observable "o" = x>0;'), "partially observable models are not"),
        (module("x : [0..#N#];"), "preprocessor are not"),
        (module(X + '[] !"a" -> true;', tail='label "a" = x=0;'), "labels in the expressions"),
        (module(X, tail="system m/{go} endsystem"), "unknown action 'go'"),
        (module(X, tail="system m{go<-on} endsystem"), "unknown action 'go'"),
        (module(X, tail="module n endmodule system m |[go]| n endsystem"), "unknown action 'go'"),
        (module(X, tail="system m endsystem system m endsystem"), "already a system"),
        (module(X, tail='system "a" "a" endsystem'), "is not defined, or is used twice"),
        (module(X + X), "'x' is already declared, at line 3, column 1"),
        (module("x : [2..1];"), r"the range of 'x' is \[2..1\]"),
        (module("x : [0..1] init 2;"), "line 3, column 17: 'x' would start at 2"),
        (module(X + "y : [0..x];"), "'x' is a variable; only constants"),
        (module("x : [0..N];", "ctmc const N; const M;"), "'N' has no value; give N=VALUE. Also"),
        (module("x : [0..N];", "ctmc const N = M; const M = N;"), "N -> M -> N define each other"),
        (module("x : [0..N];", "ctmc const N = 1.5;"), "this is a double, and must be a whole"),
        (module(X, tail="module n [] true -> (x'=1); endmodule"), "only module m may set 'x'"),
        (module(X, tail="module n = m [a=b] endmodule"), "must rename the variable 'x'"),
        (module(X, tail="module n = k [x=y] endmodule"), "unknown module 'k'"),
        (module(X, tail="init x>5 endinit"), "no state meets this condition"),
        (module("x : int;", tail="init x>5 endinit"), "'x' may start at any value"),
        (module("x : bool init true;", tail="init x endinit"), "init block already gives"),
        (module(X, tail='label "init" = true;'), "already a label 'init'"),
        (module(X, tail="rewards [go] true : 1; endrewards"), "unknown action 'go'"),
        (module(X, tail="module n endmodule system m endsystem"), "lacks the module n"),
        (module(X, tail="dtmc"), "already has a type"),
        (module(X + "[] " + "!" * 5000 + "true -> true;"), "nested too deeply"),
        (
            module("[a] true -> (g'=true);", "ctmc global g : bool;", "module n = m [] endmodule"),
            "sets a global variable that another module sets",
        ),
    ],
    ids=lambda text: text[-30:],
)
def test_a_wrong_file(text, message):
    with pytest.raises(sn.InputError, match=message):
        model(text)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"N": 2.5}, "give a whole number"), ({"N": "true"}, "whole"), ({"n": 2}, "did you mean 'N'")],
)
def test_a_wrong_constant(given, message):
    with pytest.raises(sn.InputError, match=message):
        model(module("x : [0..N];", "ctmc const N = 1;"), **given)


@pytest.mark.parametrize("run", [sn.check, sn.stationary, lambda own: sn.simulate(own, 50)])
@pytest.mark.parametrize(
    ("head", "command", "message"),
    [
        (
            "ctmc",
            "[up] true -> (x'=x+1);",
            r"x=2, b=false\): it would set x to 3, outside .*\[0..2\]",
        ),
        ("ctmc", "[up] x=0 -> (x'=pow(2,x-1));", "x=0, b=false.: it would set x to 0.5"),
        ("ctmc", "[up] x<2 -> 1-2*x : (x'=x+1);", "x=1, b=false.: a rate is -1"),
        ("ctmc", "[up] x<2 -> 1/x : (x'=x+1);", "x=0, b=false.: a rate is inf"),
        ("dtmc", "[up] x<2 -> 1-x/4 : (x'=x+1);", "x=1, b=false.: its probabilities sum to 0.75"),
        ("dtmc", "[up] true -> 1.5 : true + -0.5 : (b'=true);", "a probability is -0.5"),
    ],
)
def test_a_fault_names_the_command_and_the_state(run, head, command, message):
    where = r"line 4, column 1: the command \[up\] of module m, in the state .*"
    with pytest.raises(sn.InputError, match=where + message):
        run(model(module(f"{X} b : bool;\n{command}", head)))


def test_a_fault_in_a_large_action():
    text = prism.coins(8).replace("0.1 : (x0'=0)", "0.1 : (x0'=2)")
    with pytest.raises(sn.InputError, match=r"of module c7, .* x7=1\): it would set x7 to 2"):
        sn.check(model(text))


def test_what_is_never_reached_is_no_fault():
    text = module(
        X + "[] x=0 -> (x'=1); [] x=2 -> (x'=x+1); [] x=1 -> 0 : (x'=7); [a] true -> (x'=9);"
    )
    assert sn.check(model(text + "module n [a] false -> true; endmodule")).states == 2


@pytest.mark.parametrize("seed", range(4))
def test_damaged_files_get_an_answer_or_a_message(seed, tmp_path):
    rng, names = np.random.default_rng(seed), ("replicas.sm", "replicas.props")
    for k in range(60):
        for name in names:
            whole = (EXAMPLES / name).read_bytes()
            (tmp_path / name).write_bytes(damaged(whole, rng) if name == names[k % 2] else whole)
        message = ""
        try:
            with warnings.catch_warnings(action="ignore", category=sn.SparsenetWarning):
                found = sn.check(*(tmp_path / name for name in names), constants={"T": 2, "N": 3})
            assert found.states <= 8
        except sn.SparsenetError as error:
            message = str(error)
        assert "Token(" not in message
