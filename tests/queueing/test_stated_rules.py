"""Two rules of the manual, each against a chain that is solved by hand."""

import math

import pytest

import sparsenet as sn


def test_under_random_order_one_who_comes_straight_back_is_not_yet_in_the_line():
    """So two customers take turns. If it were in the line, the turns would change half as fast."""
    queue = {"discipline": "random", "service": {"x": 1, "y": 3}, "routes": {"a": 1}}
    model = sn.network(
        classes={"x": {"population": 1}, "y": {"population": 1}},
        queues={"a": queue},
        measures={"x_is_served": "`a.x.serving`"},
    )
    (found,) = sn.transient(model, 0.25).times
    assert found.measures["x_is_served"] == pytest.approx(3 / 4 + math.exp(-4 * 0.25) / 4, abs=1e-8)


def test_a_blocked_closed_customer_does_not_count_in_the_loss_probability():
    """The desk is empty half of the time, and has each class for a quarter. So customers get in at
    the rate 1 and are lost at the rate 1/2, while the closed one is blocked at the rate 1/4."""
    queues = {
        "home": {"service": 1, "routes": {"closed": {"desk": 1}}},
        "desk": {
            "arrival": {"open": 1},
            "service": 2,
            "capacity": 1,
            "routes": {"closed": {"home": 1}},
        },
    }
    found = sn.stationary(
        sn.network(classes={"open": {}, "closed": {"population": 1}}, queues=queues)
    )
    assert found.performance["desk"]["loss_probability"] == pytest.approx(1 / 3)
    assert found.performance["home"]["loss_probability"] == 0
    assert found.system["loss_probability"] == pytest.approx(1 / 2)
