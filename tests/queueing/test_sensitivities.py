"""Derivatives of the means, against closed forms and against differences of whole solves."""

import numpy as np
import pytest

import sparsenet as sn
from sparsenet.results.views.performance import flattened


def queue(measures=None, **changes):
    node = {"arrival": "load", "service": "1 / mean", "servers": "m", "routes": {"a": "back"}}
    parameters = {"load": 0.9, "mean": 1, "m": 1, "back": 0, "level": 3}
    return sn.jackson(parameters=parameters, queues={"a": node | changes}, measures=measures or {})


def test_one_queue_near_saturation():
    model = queue({"far": "a >= 400", "cost": "load * a"})
    found = sn.stationary(model, sensitivity="load,mean,back")
    expected = {
        "queues.a": 100,
        "rates.served": 1,
        "measures.far": 400 * 0.9**399,
        "measures.cost": 9 + 90,
        "performance.a.mean_wait": 100,
        "performance.a.utilisation": 1,
    }
    slopes, errors = (
        dict(flattened(x["load"])) for x in (found.sensitivities, found.errors["sensitivities"])
    )
    for name, slope in expected.items():
        assert abs(slopes[name] - slope) <= errors[name] <= 1e-4 * slope
        assert slopes[name] == pytest.approx(slope, rel=1e-7, abs=0)
    assert found.sensitivities["mean"]["queues"]["a"] == pytest.approx(90)
    assert found.sensitivities["back"]["queues"]["a"] == pytest.approx(90)  # from one side
    assert "derivative of" in repr(found)


@pytest.mark.parametrize(
    ("name", "settings", "parameter", "options"),
    [
        ("web-tier", {"requests": 20}, "query", {}),
        ("users-and-disks", {"clerks": 3}, "seek", {}),
        ("retrial", {"load": 3}, "repair", {}),
        ("degraded-jackson", {}, "load", {"max_queue": 4}),
    ],
)
def test_against_differences(example, name, settings, parameter, options):
    def means(**more):
        found = sn.stationary(example(name, **settings | more), tol=1e-12, prove=False, **options)
        return np.array([*(q.mean for q in found.queues.values()), *found.rates.values()])

    model = example(name, **settings)
    value = model.parameters[parameter]
    above, below = (means(**{parameter: value * (1 + step)}) for step in (1e-4, -1e-4))
    found = sn.stationary(model, sensitivity=[parameter], **options).sensitivities[parameter]
    slopes = np.array([*found["queues"].values(), *found["rates"].values()])
    assert slopes * value == pytest.approx((above - below) / 2e-4, rel=1e-5, abs=1e-6)


def test_a_change_that_breaks_the_product_form():
    def model(rate):
        queues = {
            "away": {"servers": "inf", "service": 1, "routes": {"a": 1}},
            "a": {"service": {"x": "rate", "y": 2}, "routes": {"away": 1}},
        }
        classes = {"x": {"population": 2}, "y": {"population": 2}}
        return sn.network(parameters={"rate": rate}, classes=classes, queues=queues)

    above, below = (sn.stationary(model(2 + h)).by_class["x"]["a"]["mean"] for h in (1e-4, -1e-4))
    found = sn.stationary(model(2), sensitivity="rate").sensitivities["rate"]
    assert found["by_class"]["x"]["a"]["mean"] == pytest.approx((above - below) / 2e-4)


def test_a_change_of_the_unit_of_time_changes_no_length():
    node = {"arrival": "pace", "service": "2 * pace"}
    found = sn.stationary(
        sn.jackson(parameters={"pace": 3}, queues={"a": node}), sensitivity="pace"
    )
    assert found.sensitivities["pace"]["queues"]["a"] == pytest.approx(0, abs=1e-9)
    assert found.sensitivities["pace"]["rates"]["served"] == pytest.approx(1)


def test_a_chain_too_large_to_eliminate():
    nodes = {"a": {"arrival": "load", "routes": {"b": 1}}, "b": {"routes": {"c": 1}}, "c": {}}
    queues = {name: {**node, "service": 1} for name, node in nodes.items()}
    found = sn.stationary(sn.jackson(parameters={"load": 0.55}, queues=queues), sensitivity="load")
    assert found.method != "gth"
    assert list(found.sensitivities["load"]["queues"].values()) == pytest.approx([0.45**-2] * 3)


def test_what_has_no_derivative():
    with pytest.raises(sn.InputError, match="no derivative by 'm'"):
        sn.stationary(queue(), sensitivity="m")
    with pytest.raises(sn.InputError, match="kink"):
        sn.stationary(queue(service="max(mean, 1)"), sensitivity="mean")
    with pytest.raises(sn.InputError, match="did you mean 'load'"):
        sn.stationary(queue(), sensitivity="lood")
    found = sn.stationary(queue({"long": "a >= level"}), sensitivity="level")
    assert np.isnan(found.sensitivities["level"]["measures"]["long"])
    assert found.warnings == ("the measure 'long' has no derivative by 'level'",)


def test_a_change_that_leads_to_new_states_is_refused(example):
    with pytest.raises(sn.InputError, match="never reached now"):
        sn.stationary(example("web-tier", failovers=0, requests=10), sensitivity="failovers")
