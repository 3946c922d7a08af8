"""The results that the manual quotes, and that running its code blocks does not compare.

Each is computed, and then looked for in the page's text.
"""

import re
import tomllib

import pytest
from support import ROOT
from support.papers import tandem

import sparsenet as sn
from sparsenet.results.views.layout import rounded_up


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def file_in(text, name):
    """The code block that starts with this file's name."""
    return re.search(rf"(?s)```\w+\n(?:#|//) {re.escape(name)}\n(.*?)```", text)[1]


def test_the_tutorial_s_states_and_errors():
    text = page("tutorial.md")
    found = sn.stationary(sn.from_dict(tomllib.loads(file_in(text, "line.toml"))), tol=1e-10)
    assert f"{found.states:,} states, {found.transitions:,} transitions; {found.method} on" in text
    assert f"at most {rounded_up(found.accuracy.bound)}, proved by {found.proof.method}." in text
    solver, truncation = re.search(r"Estimated: (\S+) from the solver, (\S+) from", text).groups()
    assert f"{found.accuracy.truncation:.1e}" == truncation
    assert 0.1 < found.accuracy.solver / float(solver) < 10  # rounding differs among machines


def test_the_tutorial_s_call_centre(example):
    text, model = page("tutorial.md"), example("call-centre")
    agents = sn.stationary(model).performance["agents"]
    assert f"busy {agents['utilisation']:.0%} of the time" in text
    assert round(agents["mean_wait"], 1) == 1.5
    assert "the mean wait is a minute and a half" in text
    (in_time,) = sn.response(model, customer_class="standard", wait=True, times=1 / 3, tol=1e-4).cdf
    assert f"Only {in_time.probability:.0%} are answered in time" in text


def test_the_properties_of_the_store(tmp_path):
    text = page("prism.md")
    for name in ("store.sm", "store.props"):
        (tmp_path / name).write_text(file_in(text, name))
    found = sn.check(tmp_path / "store.sm", tmp_path / "store.props", constants={"N": 15, "T": 24})
    assert f"{found.states} states, {found.transitions} transitions;" in text
    for answer in found.properties:
        value, error = re.search(rf"(?m)^{answer.name} +(\S+) +(\S+)", text).groups()
        assert f"{answer.value:.8g}" == value
        assert answer.error <= 10 * float(error)


def graph(**keys):
    shared = {"service": 3, "onward": "2/3", "failure": 1, "repair": 1}
    return sn.unreliable_links(graph=shared | keys)


def pair_mean():
    return sn.moments(graph(shape="complete", size=2, arrival=0.5)).mean("n1")


def time_to_loss():
    return sn.moments(tandem(1, 1, 1, 1, 1, 1)).loss.partial_time


def limiting_variance():
    return sn.limit(tandem(25, 10, 20, 20, 30, 0), times=2).times[0].covariance[0, 0]


def mean_with_retries():
    return sn.moments(tandem(2, 1, 1, 1, 1, 0.5)).mean("a")


def ring_covariance():
    ring = graph(shape="ring", size=3, arrival=1, together=True)
    return sn.limit(ring, times=1).times[0].covariance[0, 1]


def centring():
    return sn.limit(sn.example("common-batches"), times=2).times[0].fluid["a"]


def input_covariance():
    (at,) = sn.limit(sn.example("common-batches"), times=2, parts=True).times
    return at.parts["input"].covariance[0, 1]


def modulated_variance():
    return sn.moments(sn.example("modulated-queue")).variance("jobs")


def lagged_types():
    return sn.moments(sn.example("modulated-types"), lag=0.5).lagged_covariance[0, 0]


def departure(place):
    """The last cell of that row."""
    (row,) = (row for row in page("departures.md").splitlines() if row.startswith(f"| {place} |"))
    return row.split("|")[-2].strip()


@pytest.mark.parametrize(
    ("place", "ours"),
    [
        ("Remark 3, the mean", pair_mean),
        ("Section 3.4, time to loss", time_to_loss),
        ("Remark 4 and (8)", limiting_variance),
        ("Section 5.2, retries", mean_with_retries),
        ("Section 6.5, ring", ring_covariance),
        ("the centring before Theorem 1", centring),
        ("R1, R2 and Lemma 1", input_covariance),
        ("Proposition 1, stationary variance", modulated_variance),
        ("(9), Model II at a lag", lagged_types),
    ],
)
def test_our_side_of_a_departure(place, ours):
    assert departure(place) == f"{ours():.6f}".rstrip("0")


def test_the_correction_of_the_modulated_mean(example):
    """With alpha = 1, the mean less N times the fluid tends to the constant."""
    scale, fluid = 1e6, sn.limit(example("modulated-queue")).fluid["jobs"]
    mean = sn.moments(example("modulated-queue", N=scale), order=1).mean("jobs")
    above, below = map(int, departure("Appendix C").split("/"))
    assert mean - scale * fluid == pytest.approx(above / below, rel=1e-5)


def test_the_retrial_threshold(example):
    text, target = departure("retrial Experiment 1"), "loss.probability <= 0.1"
    least = sn.design(example("retrial"), "repair=2:3", "repair", subject_to=target)
    assert text.endswith(f"the threshold is {least.parameters['repair']:.9f}")
    printed = float(re.search(r"printed repair rate (\S+)", text)[1])
    assert sn.moments(example("retrial", repair=printed)).loss.probability > 0.1


def test_the_storage_failure_rate_gives_the_breakpoints(example):
    """The paper has the least premium shares 0.5 and 0.8, at the repair rates 24 and 0."""
    failure = float(re.search(r"; (\S+) yields", departure("storage Experiment 3"))[1])
    target = "counts.lost <= 0.05 * counts.arrived"
    for repair, share in ((24, 0.5), (0, 0.8)):
        model = example("storage", failure=failure, repair=repair)
        assert (
            round(sn.design(model, "p=0:1", "p", subject_to=target, time=2).objective, 1) == share
        )
