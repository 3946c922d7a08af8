"""A slice of scripts/campaign: small chains of every family."""

import pytest
from campaigns.chains import trial
from campaigns.families import FAMILIES


@pytest.mark.parametrize("task", ["solve", "passage"])
@pytest.mark.parametrize("family", FAMILIES)
def test_hostile_chains_are_solved(family, task):
    for number in range(2):
        found = trial(number, [family], 12_000, task)
        assert found.outcome == "right", found


@pytest.mark.parametrize("family", FAMILIES)
def test_multilevel_alone_is_right_or_refused(family):
    found = trial(2, [family], 3000, method="multilevel")
    assert found.outcome in ("right", "refused"), found
