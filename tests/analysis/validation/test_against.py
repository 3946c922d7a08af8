"""Scoring an approximation that is given in Python, and the exit status of a scoring run."""

from decimal import Decimal

import numpy as np
import pytest
from support.commands import answer

import sparsenet as sn

pd = pytest.importorskip("pandas")

# The queues are independent and geometric, with the ratios 1/2 and 1/3: their means are 1 and 1/2.
LINE = sn.jackson(
    queues={"a": {"arrival": 1, "service": 2, "routes": {"b": 1}}, "b": {"service": 3}}
)
MEANS = {"a": 1.25, "b": 0.25}
HALVES = {"a": [0.5, 0.5]}


def score(against, model=LINE):
    (found,) = sn.validate(model, against=against, prove=False).approximations
    return found


@pytest.mark.parametrize(
    "against",
    [
        MEANS,
        {"a": np.float32(1.25), "b": np.array(0.25)},
        {"a": Decimal("1.25"), "b": Decimal("0.25")},
        pd.Series(MEANS),
        pd.DataFrame({"Queue": ["a", "b"], "Mean": [1.25, 0.25]}),
        pd.DataFrame({"mean": MEANS}),
        lambda model: {queue: MEANS[queue] for queue in model.queues},
    ],
)
def test_means(against):
    found = score(against)
    assert found.mean_error == pytest.approx({"a": 0.25, "b": -0.25}, abs=1e-6)
    assert (found.total_variation, found.kolmogorov, found.variance_error) == (None, None, {})


@pytest.mark.parametrize(
    "against",
    [
        HALVES,
        {"a": np.array([0.5, 0.5, 0])},
        {"a": {1: 0.5, 0: 0.5}},
        {"a": [Decimal("0.5"), Decimal("0.5")]},
        {"a": pd.Series([0.5, 0.5], [1, 0])},
        pd.DataFrame({"a": [0, 1], "probability": [0.5, 0.5]}),
        pd.DataFrame({"a": [0, 1], "probability": [0.5, 0.5]}).convert_dtypes(),
        pd.DataFrame({"n": [0, 1], **HALVES}),
        pd.DataFrame(HALVES).rename_axis("n"),
        pd.DataFrame({"queue": "a", "n": [0, 1], "probability": 0.5}).set_index(["queue", "n"]),
        pd.DataFrame({"a": [0, 1, 1, 0]}),
        lambda model: pd.DataFrame({"n": [0, 1], **HALVES}),
    ],
)
def test_laws(against):
    found = score(against)
    assert found.total_variation == pytest.approx(0.25, abs=1e-7)  # P(a > 1)
    assert found.mean_error == pytest.approx({"a": -0.5}, abs=1e-6)
    assert found.variance_error == pytest.approx({"a": 0.25 - 2}, abs=1e-5)


def test_a_mean_beside_a_marginal():
    found = score({"b": 1, **HALVES})
    assert found.total_variation == pytest.approx(0.25, abs=1e-7)
    assert found.mean_error == pytest.approx({"a": -0.5, "b": 0.5}, abs=1e-6)


def test_our_own_table_scores_nothing(example):
    model = example("modulated-queue")
    assert score(sn.stationary(model).to_pandas(), model).total_variation < 1e-8


@pytest.mark.parametrize("low", [2, -1, -5])
def test_a_variable_that_does_not_start_from_0(tmp_path, low):
    commands = "[] x=L -> 1:(x'=L+1); [] x>L -> 3:(x'=L);"
    (tmp_path / "m.sm").write_text(f"ctmc const L={low}; module m x:[L..L+1]; {commands} endmodule")
    model = sn.load(tmp_path / "m.sm")
    found = score({"x": {low: 0.5, low + 1: 0.5}}, model)
    assert (found.total_variation, found.kolmogorov) == pytest.approx((0.25, 0.25))
    assert found.mean_error == pytest.approx({"x": 0.25})
    assert score(sn.stationary(model).to_pandas(), model).kolmogorov < 1e-12


def test_a_file_of_means_is_printed_saved_and_opened(tmp_path):
    (tmp_path / "means.csv").write_text("queue,mean\na,1.25\nb,0.4\n")
    found = sn.validate(LINE, against=tmp_path / "means.csv")
    assert "+0.25" in repr(found)
    assert found.to_pandas()["mean_error.b"][0] == pytest.approx(-0.1, abs=1e-6)
    found.save(tmp_path / "scores.json")
    assert sn.load_result(tmp_path / "scores.json").to_dict() == found.to_dict()


@pytest.mark.parametrize(
    ("against", "cause"),
    [
        (3, "not int"),
        (False, "not bool"),
        ([0.5, 0.5], "not list"),
        (np.eye(2), "not ndarray"),
        ({}, "empty"),
        ({"c": 1}, "unknown queue 'c'"),
        ({0: 0.5, 1: 0.5}, "unknown queue 0"),
        ({"a": "1"}, "finite numbers"),
        ({"a": None}, "finite numbers"),
        ({"a": np.nan}, "finite numbers"),
        ({"a": []}, "finite numbers"),
        ({"a": [[0.5], [0.25, 0.25]]}, "finite numbers"),
        ({"a": {"mean": 1}}, "finite numbers"),
        ({"a": {0.5: 1}}, "whole numbers"),
        ({"a": [0.5, 0.4]}, "sum to 0.9"),
        ({"a": [1.5, -0.5]}, "negative, -0.5"),
        ({"a": {0: 0.5, 10**12: 0.5}}, "too large"),
        ({"a": Decimal("sNaN")}, "finite numbers"),
        (pd.DataFrame(), "no column is known"),
        (pd.DataFrame(HALVES), "need a column 'n'"),
        (pd.DataFrame({"a": [[0], [1]]}), "not a plain number"),
        (pd.DataFrame({"a": [0, 1], "probability": [1, None]}), "not a plain number"),
        (pd.DataFrame({"queue": ["a", "a"], "mean": [1, 2]}), "twice"),
        (pd.DataFrame({"mean": [1, 2]}), "'queue' and 'mean'"),
        (lambda model: None, "not NoneType"),
        (lambda: MEANS, "the function raised TypeError"),
    ],
)
def test_anything_else_is_refused(against, cause):
    with pytest.raises(sn.InputError, match=f"^against=: .*{cause}"):
        score(against)


def test_scoring_does_not_ask_for_a_product_form_that_no_theorem_predicts(tmp_path):
    (tmp_path / "means.csv").write_text("queue,mean\na,1\n")
    text = 'kind = "jackson"\nqueues.a = { arrival = 1, service = 2, routes = { b = 1 } }\n'
    (tmp_path / "m.toml").write_text(
        text + "queues.b = { service = 1, capacity = 1, routes = { a = 0.5 } }\n"
    )
    found = answer("validate", "m.toml", "--against", "means.csv", cwd=tmp_path)
    assert found["holds"]
    assert [(check["holds"], check["predicted"]) for check in found["checks"]] == [(False, False)]
    assert not sn.validate(sn.load(tmp_path / "m.toml")).holds


@pytest.mark.filterwarnings("ignore:.* is left out")
def test_nor_does_scaling(example):
    found = sn.validate(example("reflection-tandem"), scale=2, tol=1e-4, prove=False)
    assert found.holds
    assert not found.check("product-form").holds


def test_a_predicted_check_that_fails_still_counts(monkeypatch):
    monkeypatch.setattr("sparsenet.analysis.validation.checks._distance", lambda *_: 0.5)
    assert not sn.validate(LINE, against=MEANS).holds
