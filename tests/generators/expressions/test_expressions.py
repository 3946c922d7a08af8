import numpy as np
import pytest

import sparsenet as sn
from sparsenet.generators.expressions import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/3", 1 / 3),
        ("5 * N ** alpha", 5 * 4**0.5),
        ("lambda * 1e-3", 0.002),
        ("min(N, 3, 7) + sqrt(N)", 5),
        ("1 < N <= 4 and not alpha > 1", 1),
        ("7 // 2 if `a b` else 0", 3),
        ("9 ** 9 ** 9", np.inf),
    ],
)
def test_values(text, value):
    assert parse(text)({"N": 4, "alpha": 0.5, "lambda": 2, "a b": 1}) == value


@pytest.mark.parametrize(
    "text",
    [
        "open(1)",
        "N[0]",
        "'a'",
        "(1).real",
        "2 ^ 3",
        "1,5",
        "1 +",
        "1 # 2",
        "(" * 500,
        "-" * 5000 + "1",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(sn.InputError):
        parse(text)


@pytest.mark.parametrize("count", [201, 1000, 2000])
def test_long_runs_of_terms(count):
    signs = np.random.default_rng(count).choice([-1, 1], count)
    terms = "".join(f" {'+' if s > 0 else '-'} {k} * N // 2" for k, s in enumerate(signs))
    assert parse("7" + terms)({"N": 3}) == 7 + signs @ (np.arange(count) * 3 // 2)
    factors = "".join(" * 1.01" if s > 0 else " / 1.01" for s in signs)
    assert parse(f"min(1e9, 2{factors})")({}) == pytest.approx(2 * 1.01 ** signs.sum(), rel=1e-12)


@pytest.mark.parametrize(
    "rate",
    [
        " + ".join(["0.002 * min(n, 1)"] * 1000),
        "2 * (" + " or ".join(f"n == {k}" for k in range(1, 1001)) + ")",
        "min(2, " + ", ".join(f"{k} * n" for k in range(2, 1002)) + ")",
    ],
    ids=["sum", "or", "min"],
)
def test_a_long_expression_is_a_rate(rate):
    events = [{"rate": 1, "change": {"n": 1}}, {"rate": rate, "change": {"n": -1}}]
    model = sn.events(variables={"n": {"max": 3}}, events=events)
    assert sn.stationary(model).marginal("n") == pytest.approx(np.array([8, 4, 2, 1]) / 15)


def test_a_word_processors_signs():
    assert parse("6 \u00f7 2 \u00d7 `a\u2013b` \u2212 1 \u2264 5")({"a\u2013b": 2}) == 1
