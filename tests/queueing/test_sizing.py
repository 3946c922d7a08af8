"""Whole numbers of servers and places, against trying them all with Erlang's formulas."""

from itertools import product

import numpy as np
import pytest

import sparsenet as sn


def centre(**more):
    node = {"arrival": "load", "service": "rate", "servers": "m"} | more
    return sn.jackson(parameters={"load": 30, "rate": 1, "m": 40, "k": 50}, queues={"a": node})


def law(servers, places, load=30):
    weights = np.cumprod([1, *(load / min(n, servers) for n in range(1, places + 1))])
    return weights / weights.sum()


def waits(servers):
    return law(servers, 3000)[servers:].sum()


def test_the_fewest_servers_for_a_mean_wait():
    found = sn.design(
        centre(), "m=1:200", "m", subject_to="performance.a.mean_wait <= 0.01", integer="m"
    )
    best = next(m for m in range(31, 99) if waits(m) / (m - 30) <= 0.01)
    assert found.parameters == {"m": best}
    assert isinstance(found.parameters["m"], int)
    assert found.exhaustive
    assert not found.warnings
    assert f"m = {best}," in repr(found)


def test_the_fewest_servers_for_a_percentile():
    found = sn.design(centre(), "m=25:60", "m", subject_to="wait.a.p99 <= 0.25", integer=["m"])
    best = next(m for m in range(31, 99) if waits(m) * np.exp(-0.25 * (m - 30)) <= 0.01)
    assert found.parameters == {"m": best}
    assert found.results["wait.a.p99"] == pytest.approx(np.log(100 * waits(best)) / (best - 30))


def test_servers_and_places_together():
    def fits(m, k):
        own = law(m, k, 5)
        return own[-1] <= 0.01 and own @ np.arange(k + 1) / (5 * (1 - own[-1])) <= 1.2

    limits = ["system.loss_probability <= 0.01", "system.mean_response <= 1.2"]
    model = sn.from_dict(centre(capacity="k").document, load=5)
    found = sn.design(model, ["m=1:14", "k=1:24"], "5 * m + k", subject_to=limits, integer="m,k")
    pairs = (pair for pair in product(range(1, 15), range(1, 25)) if fits(*pair))
    assert found.objective == min(5 * m + k for m, k in pairs)
    assert found.exhaustive


def test_a_cost_that_needs_the_results():
    found = sn.design(centre(), "m=1:5000", "m + 3 * a", integer="m")
    assert found.parameters["m"] == min(range(31, 99), key=lambda m: m + 90 * waits(m) / (m - 30))
    assert found.evaluations < found.objective + 40  # no m above the least cost can be better
    assert found.exhaustive


def test_whole_and_continuous_together():
    model = sn.from_dict(centre().document, load=1)
    found = sn.design(model, ["m=1:2", "rate=0.1:4"], "m * rate", subject_to="a <= 1", integer="m")
    assert found.parameters == pytest.approx({"m": 1, "rate": 2})


def test_nothing_is_feasible_and_bad_names():
    assert not sn.design(centre(), "m=1:30", "m", subject_to="a <= 99", integer="m").feasible
    with pytest.raises(sn.InputError, match="unknown varied parameter 'k'"):
        sn.design(centre(), "m=1:30", "m", integer="k")
    with pytest.raises(sn.InputError, match="only whole values, give integer='m'"):
        sn.design(centre(), "m=35:40", "m")
    with pytest.raises(sn.InputError, match="no whole number"):
        sn.design(centre(), "m=1.2:1.8", "m", integer="m")
    with pytest.raises(sn.InputError, match=r"did you mean 'wait\.a\.p95'"):
        sn.design(centre(), "m=40:41", "wait.b.p95", integer="m")
