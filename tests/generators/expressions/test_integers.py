"""Whole numbers past 2^53 in expressions: the exact value, or an error that names the overflow."""

import json
import math
import operator

import numpy as np
import pytest

import sparsenet as sn
from sparsenet.generators.expressions import overflow, parse
from sparsenet.generators.expressions.formulas import apply, value_of
from sparsenet.generators.states import exactness

ODD = 2**53 + 1
OVERFLOW = "integer overflow"
TOO_LARGE = "past 1.8e308"
TOP = 100
LAW = 0.5 ** np.arange(TOP + 1) / (0.5 ** np.arange(TOP + 1)).sum()


def queue(service=2, arrival=1, when=1, top=TOP, **keys):
    events = [
        {"rate": arrival, "when": when, "change": {"n": 1}},
        {"rate": service, "change": {"n": -1}},
    ]
    return sn.events(variables={"n": {"max": top}}, events=events, **keys)


def two_queues(**keys):
    own = {"arrival": 1, "service": 2}
    return sn.jackson(queues={"n": own, "m": own}, **keys)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (f"{ODD} % 10", 3),
        (f"{ODD} - {ODD - 1}", 1),
        (f"{ODD} == {ODD - 1}", 0),
        ("(1103515245 * 1103515245 + 12345) % 1000", 370),
        ("3 ** 1000 % 7", pow(3, 1000, 7)),
        ("3 ** 40 // 7 % 10", 3**40 // 7 % 10),
        ("floor(3 ** 40 / 7) % 10", 3**40 // 7 % 10),
        ("ceil(3 ** 40 / 7) % 10", (3**40 // 7 + 1) % 10),
        ("1e23 % 7", 10**23 % 7),
        ("floor(2 ** -60 * 2 ** 61)", 2),
        (f"(-1) ** {ODD}", -1),
        (f"max({ODD}, {ODD - 1}) % 2", 1),
        ("7 % 0 if 0 else 5", 5),
        ("0 and 7 % 0", 0),
        ("-1 % 2 ** 64 % 10", 5),
        ("min(9 ** 9 ** 9, 5) + 1 / 9 ** 9 ** 9", 5),
        ("floor(exp(41)) - floor(exp(40)) > 1", 1),
    ],
)
def test_constants_are_exact(text, truth):
    assert parse(text)({}) == truth


@pytest.mark.parametrize("given", [ODD, str(ODD), "2 ** 53 + 1", np.int64(ODD)])
def test_a_parameter_keeps_its_digits(given, tmp_path):
    model = queue(arrival="b", service=6, parameters={"a": given, "b": "a % 10"})
    found = sn.stationary(model)
    assert found.mean("n") == pytest.approx(1)
    found.save(tmp_path / "found.json")
    saved = json.loads((tmp_path / "found.json").read_text())
    assert saved["provenance"]["parameters"]["a"] == ODD
    assert sn.load_result(tmp_path / "found.json").mean("n") == found.mean("n")


def test_a_sweep_keeps_its_digits():
    model = queue(arrival="a % 10", service=10, parameters={"a": 1})
    rows = sn.sweep(model, f"a={ODD}:{ODD + 2}:3").rows
    assert [row["mean.n"] for row in rows] == pytest.approx([3 / 7, 4 / 6, 5 / 5])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("3 ** 100000 % 7", OVERFLOW),
        ("3 ** 100000 > 3 ** 99999", OVERFLOW),
        ("ceil(exp(40)) + 1 - ceil(exp(40))", OVERFLOW),
        ("7 % 0 == 0", "divisor is 0"),
        ("9 ** 9 ** 9", TOO_LARGE),
        ("-(9 ** 9 ** 9)", TOO_LARGE),
        ("1e308 * 10", TOO_LARGE),
        ("exp(1000)", TOO_LARGE),
        ("exp(1000) / exp(999)", TOO_LARGE),
        ("3 ** 1000", TOO_LARGE),
    ],
)
def test_a_constant_with_no_value_is_refused(text, reason):
    with pytest.raises(sn.InputError, match=reason):
        two_queues(parameters={"a": text})
    with pytest.raises(sn.InputError, match=reason):
        sn.stationary(queue(measures={"it": text}))
    events = [{"rate": 1, "change": {"n": 1}}, {"rate": "n", "change": {"n": -1}}]
    with pytest.raises(sn.InputError, match=reason):
        sn.moments(sn.events(variables={"n": {}}, events=events, measures={"it": text}))


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("n ** 12", lambda n: n**12),
        ("1e20 * n", lambda n: 10**20 * n),
        ("floor(1e20 * n)", lambda n: 10**20 * n),
        ("(3 ** n + 1) // 2", lambda n: (3**n + 1) // 2),
        ("2 ** n % 3", lambda n: 2**n % 3),
        ("(n + 1) ** 9 - n ** 9", lambda n: (n + 1) ** 9 - n**9),
        ("n ** 12 >= n ** 11 * n - 10 ** 20", lambda n: 1),
        ("1 - 2 ** n / (2 ** n + 1)", lambda n: 1 / (2**n + 1)),
        ("log(1 + exp(n)) - n", lambda n: math.log1p(math.exp(-n))),
        ("min(3 ** n, 5) + (3 ** n > 1000)", lambda n: min(3**n, 5) + (3**n > 1000)),
        ("-n % 2 ** 64", lambda n: -n % 2**64),
        ("floor(exp(n / 2)) + 1", lambda n: math.floor(math.exp(n / 2)) + 1),
        ("min(n, 9 ** 9 ** 9)", lambda n: n),
        ("n + 3 ** 40 % 7", lambda n: n + 4),
        ("3 ** n % 2 if n < 30 else 0", lambda n: n < 30),
        ("7 % n == 0 and n > 0", lambda n: n in (1, 7)),
    ],
)
def test_harmless_measures_are_answered(text, function):
    truth = LAW @ [float(function(n)) for n in range(TOP + 1)]
    found = sn.stationary(queue(measures={"it": text})).measures["it"]
    assert found == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("base", [2, 3])
def test_a_large_rate_is_a_real_number(base):
    weights = np.array([float(base) ** -(n * (n + 1) / 2) for n in range(20)])
    truth = weights @ np.arange(20) / weights.sum()
    assert sn.stationary(queue(f"{base} ** n")).mean("n") == pytest.approx(truth, rel=1e-9)


PARITY = "(n + 2 ** 53) % 2"


@pytest.mark.parametrize(
    "ask",
    [
        lambda: sn.stationary(queue("2 + 3 ** n % 2")),
        lambda: sn.stationary(queue(lambda n: 2 + n * 3**40 % 2)),
        lambda: sn.stationary(queue(when="n + 2 ** 53 != 2 ** 53 + 1")),
        lambda: sn.stationary(queue(measures={"it": "(2 ** n + 1) - 2 ** n"})),
        lambda: sn.stationary(queue("1 + (n - 2) % 2 ** 64 % 4")),
        lambda: sn.stationary(queue()).expect(PARITY),
        lambda: sn.stationary(queue(f"a + {PARITY}", parameters={"a": 2}), sensitivity="a"),
        lambda: sn.transient(queue(measures={"it": PARITY}), [5]),
        lambda: sn.simulate(queue(f"2 + {PARITY}"), [5], runs=20, seed=1),
        lambda: sn.simulate(queue(measures={"it": PARITY}), [5], runs=20, seed=1),
        lambda: sn.passage(queue(), "n + 2 ** 53 == 2 ** 53 + 3"),
        lambda: sn.passage(queue(), "n == 3", reward=PARITY),
        lambda: sn.product_form(two_queues()).expect(PARITY),
        lambda: sn.product_form(two_queues()).expect("(n + 2 ** 53) - (m + 2 ** 53)"),
        lambda: sn.stationary(np.ones((2, 2)), values="rates").expect("(state + 2 ** 53) % 2"),
        lambda: sn.transient(np.eye(2)[::-1], [ODD], start=0, chain="discrete"),
    ],
)
def test_an_overflow_is_named_wherever_it_is(ask):
    with pytest.raises(sn.InputError, match=OVERFLOW):
        ask()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("-n % 2 ** 64 % 2", OVERFLOW),
        ("n % -2 ** 60 % 2", OVERFLOW),
        ("2 ** 60 - -n % 2 ** 60 if n else 0", OVERFLOW),
        ("ceil(exp(40 * n)) + 1 - ceil(exp(40 * n))", OVERFLOW),
        ("floor(exp(40 * n)) + 1 > floor(exp(40 * n))", OVERFLOW),
        ("exp(40 * n) // 1 + 1 == exp(40 * n) // 1", OVERFLOW),
        ("(-1) ** floor(exp(40 * n))", OVERFLOW),
        ("n + 9 ** 9 ** 9", TOO_LARGE),
        ("1e308 * 10 if n else 0", TOO_LARGE),
    ],
)
def test_refused_measures(text, reason):
    with pytest.raises(sn.InputError, match=reason):
        sn.stationary(queue(top=1, measures={"it": text}))
    with pytest.raises(sn.InputError, match=reason):
        sn.stationary(queue(top=1)).expect(text)


def test_an_affine_measure_is_exact():
    events = [{"rate": 1, "change": {"n": 1}}, {"rate": "n", "change": {"n": -1}}]
    measures = {"it": "(n + 2 ** 53 + 1) - 2 ** 53"}
    found = sn.moments(sn.events(variables={"n": {}}, events=events, measures=measures))
    assert found.measures["it"] == pytest.approx(2)


@pytest.mark.parametrize("factor", [2, 3])
def test_a_variable_that_outgrows_doubles_is_not_blocked(factor):
    event = {"rate": 1, "set": {"x": f"{factor} * x"}, "change": {"k": 1}}
    model = sn.events(variables={"x": {"start": 1}, "k": {"max": 70}}, events=[event])
    with pytest.raises(sn.InputError, match=OVERFLOW):
        sn.check(model, "filter(max, k)")
    with pytest.raises(sn.InputError, match=OVERFLOW):
        sn.simulate(model, [200], runs=2, seed=1)


def test_long_names_of_states_serve_only_as_real_numbers():
    pandas = pytest.importorskip("pandas")
    names = [str(ODD - 1), str(ODD)]
    chain = pandas.DataFrame([[-1.0, 1.0], [2.0, -2.0]], index=names, columns=names)
    assert sn.stationary(chain).expect("state").value == pytest.approx(ODD)
    for ask in (
        lambda: sn.stationary(chain).expect(f"state == {ODD}"),
        lambda: sn.passage(chain, f"state = {ODD}", start=names[0]),
        lambda: sn.check(chain, "filter(max, state)"),
    ):
        with pytest.raises(sn.InputError, match=OVERFLOW):
            ask()


def test_ordinary_formulas_need_no_check_of_each_state(monkeypatch):
    monkeypatch.setattr(overflow, "_Doubts", None)
    model = queue("min(2 ** n, 1e30) + n % 3", when="n * n < 5000", measures={"it": "n ** 12"})
    assert not exactness.risks_of(model, [TOP])
    assert sn.stationary(model).measures["it"] > 0


CONSTANTS = [0, 1, 2, 3, 7, 1103515245, 2**31 - 1, 2**53 - 1, 2**53, ODD, 2**60, 2**64, 3**40]
FORMS = {
    "{} + {}": operator.add,
    "{} - {}": operator.sub,
    "{} * {}": operator.mul,
    "{} == {}": operator.eq,
    "{} < {}": operator.lt,
    "{} % (abs({}) + 1)": lambda a, b: a % (abs(b) + 1),
    "{} // (abs({}) + 1)": lambda a, b: a // (abs(b) + 1),
    "{0} % ({1} if {1} else 3)": lambda a, b: a % (b or 3),
    "{0} // ({1} if {1} else 3)": lambda a, b: a // (b or 3),
    "({} - {}) % 2 ** 64": lambda a, b: (a - b) % 2**64,
    "floor({} / 7) + {} ** 2": lambda a, b: a // 7 + b**2,
    "min({}, {})": min,
    "{} if {} else 1": lambda a, b: a if b else 1,
}


def random_expression(rng, depth, state):
    """A text, and its value in Python's integers."""
    if not depth:
        choices = [*state.items()] * 6 + [(str(c), c) for c in CONSTANTS]
        text, value = choices[rng.integers(len(choices))]
        return (f"(-{text})", -value) if rng.random() < 0.4 else (text, value)
    form = list(FORMS)[rng.integers(len(FORMS))]
    texts, values = zip(*(random_expression(rng, depth - 1, state) for _ in "ab"), strict=True)
    return f"({form.format(*texts)})", int(FORMS[form](*values))


def test_random_expressions_against_pythons_integers():
    """A whole number is refused exactly when doubles get it wrong."""
    rng = np.random.default_rng(1)
    refused = 0
    for _ in range(600):
        state = {name: int(rng.choice([0, 1, 5, 94906267, 2**52 + 1])) for name in "nm"}
        text, truth = random_expression(rng, rng.integers(1, 4), state)
        constant = parse(text)(state)
        assert getattr(constant, "exact", constant) == truth, text
        formula = parse(text).fold({"n": ("variable", 0), "m": ("variable", 1)}, apply)
        column = np.array([[state["n"]], [state["m"]]]).__getitem__
        is_wrong = np.asarray(value_of(formula, column)).item() != truth
        assert bool(overflow.first_flaw(formula, column, is_whole=True)) == is_wrong, text
        refused += is_wrong
    assert 30 < refused < 300
