"""One case of each family of the questions' campaign, and the campaign's own judgement."""

import math

import pytest
from campaigns.questions.case import Number, Verdict
from campaigns.questions.running import family_names, trial


@pytest.mark.parametrize("family", family_names())
def test_a_case_of_each_family_is_answered_within_its_errors(family):
    found = trial(1, [family], most_seconds=0)
    assert found.outcome == "right", found.detail


@pytest.mark.parametrize(
    ("claim", "outcome"),
    [
        (Number("x", 1.0, 0.1, 1.05), "right"),
        (Number("x", 1.0, 0.1, 1.11), "wrong"),
        (Number("x", 0.0, 0.0, 1e-200), "wrong"),
        (Number("x", 1.0, None, 1.0), "wrong"),
        (Number("x", 1.0, math.nan, 1.0), "wrong"),
        (Number("x", 1.0, 0.1, 1.05, interval=(0.9, 1.0)), "wrong"),
        (Number("x", 1.0, 0.1, 1.05, rtol=1e-6), "refused"),
        (Number("x", 5.0, 0.1, math.inf), "wrong"),
        (Number("x", None, None, 1.0), "refused"),
        (Verdict("x", False, True), "wrong"),
        (Verdict("x", None, True), "refused"),
    ],
)
def test_the_campaign_judges_a_claim(claim, outcome):
    assert claim.outcome() == outcome
